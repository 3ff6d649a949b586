"""From a verb's arguments to the problem that the tables are asked about."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._runtime import check_choice, check_effort, warn
from ..likelihoods import Likelihood, Purpose, choose, serving, simplest
from ..problem import ExactProblem, HiddenProblem


def simplified(problem: ExactProblem | HiddenProblem, methods: tuple[str, ...]) -> ExactProblem | HiddenProblem:
    """Its `simplest` form. Of the methods for exact values, each verb takes only some."""
    if isinstance(problem := simplest(problem), ExactProblem):
        check_choice("method", problem.method, methods)
    return problem


def checked_samples(num_samples: Any) -> int | None:
    return None if num_samples is None else max(check_effort("num_samples", num_samples), 4)


def warn_of(doubts: Any) -> None:
    for doubt in doubts:
        warn(doubt)


@contextlib.contextmanager
def at_known_parameters(
    problem: Any, widened: bool
) -> Iterator[tuple[type[Likelihood], Any, Callable[[], Likelihood]]]:
    """For paths and residuals: the row that serves, the problem in its precision, and a call that plans for it."""
    row = serving(problem)[0]
    with problem.in_enough_precision(widened and Purpose.VALUE in row.float64_for) as problem:
        problem.check()

        def planned() -> Likelihood:
            warn_of((plan := choose(problem, Purpose.VALUE)).doubts)
            if not plan.has_room(problem, strictly=False):
                warn_of(plan.faults(problem, plan.terms(np.zeros(2, np.uint32), problem)))
            return plan

        yield row, problem, planned
