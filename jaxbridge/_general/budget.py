"""How much work planning may do. It is counted, not timed, so that a plan does not depend on the machine's speed.

The unit is one step of one component of one proposal. Two CPU cores take 50 to 200 million a second.
"""

import contextlib
import contextvars
from collections.abc import Iterator

from .._sde import Model
from .meshes import HALVINGS
from .scheme import sizes

SEARCH_SHARE = 0.7  # The rest is left for the steps.
_FOR_ANY_CALL, _FOR_AN_INTERVAL, _FOR_A_PATH = 2**31, 2**23, 2**15  # the second for each component
_ROUTES_A_PROPOSAL = 6  # Weighing a proposal by so many routes costs as much as making it.
_PROPOSALS_A_GUIDE = 256


class WorkBudget:
    def __init__(self, total: float) -> None:
        self.total, self.spent = total, 0.0

    def affords(self, work: float = 0, share: float = 1) -> bool:
        """Within this `share` of it. A stage that takes less than all leaves the rest to those after it."""
        return self.spent + work < share * self.total


_CURRENT = contextvars.ContextVar[WorkBudget]("budget")


def allowance(model: Model, intervals: int, paths: int) -> float:
    """For a request of so many intervals, and paths in all."""
    return _FOR_ANY_CALL + _FOR_AN_INTERVAL * max(sizes(model)[0], 2) * intervals + _FOR_A_PATH * paths


def steps_of(level: int, routes: int = 1) -> float:
    """Of one component of one proposal."""
    return (level + HALVINGS) * (1 + routes / _ROUTES_A_PROPOSAL)


def work_of(model: Model, lanes: float, level: int, routes: int = 1) -> float:
    return lanes * steps_of(level, routes) * max(*sizes(model), 2)


def route_work(model: Model, routes: int, level: int) -> float:
    """Of guiding along so many routes, with a few proposals on each."""
    return work_of(model, routes * _PROPOSALS_A_GUIDE, level)


@contextlib.contextmanager
def budget_of(total: float) -> Iterator[None]:
    token = _CURRENT.set(WorkBudget(total))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def spend(work: float) -> None:
    if budget := _CURRENT.get(None):
        budget.spent += work


def can_afford(work: float = 0, share: float = 1) -> bool:
    """Of the survey that is under way."""
    budget = _CURRENT.get(None)
    return budget is None or budget.affords(work, share)
