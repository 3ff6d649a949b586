"""What the survey knows of intervals that share a level and a number of routes."""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, joined_rows, select_rows
from .._sde import Status
from .budget import steps_of
from .grids import AnyGrid
from .guides import Routes, regridded
from .meshes import elapsed_at

SEED = np.array([0x726F7574, 0x65730000], np.uint32)  # of the survey, so that plans do not depend on the user's key
FEW_INTERVALS = 8  # so few get more care


class Verdict(NamedTuple):
    """For each interval."""

    status: Array
    efficiency: Array  # effective proposals for each one made
    proposals: Array  # for each row, so that few rows repeat another
    log_density: Array
    variance: Array  # of that
    lane_variance: Array  # of a log density from antithetic proposals, times their number
    bias: Array  # of that, by halving the step
    bias_variance: Array


class Group(NamedTuple):
    """Intervals with one level, one number of routes, and the same grid or none."""

    rows: np.ndarray
    level: int
    routes: Routes
    verdict: Verdict
    grid: AnyGrid | None = None

    @property
    def cost(self) -> float:
        """Of a proposal, in steps along a lone route."""
        return steps_of(self.level, self.routes.count)

    @property
    def kind(self) -> tuple[int, int]:
        """Groups of one kind can be joined."""
        return self.routes.count, id(self.grid)

    def only(self, chosen: np.ndarray) -> "Group":
        rows, routes, verdict = select_rows((self.rows, self.routes, self.verdict), chosen)
        return self._replace(rows=rows, routes=routes, verdict=verdict)

    def refined(self, level: int) -> "Group":
        return self._replace(level=level, routes=regridded(self.routes, elapsed_at(self.level), elapsed_at(level)))


def merged(groups: list[Group]) -> list[Group]:
    alike: dict[tuple[int, ...], list[Group]] = {}
    for group in groups:
        if len(group.rows):
            alike.setdefault((*group.kind, group.level), []).append(group)

    def joined(parts: list[Group]) -> Group:
        rows, routes, verdict = joined_rows((part.rows, part.routes, part.verdict) for part in parts)
        return parts[0]._replace(rows=rows, routes=routes, verdict=verdict)

    return list(map(joined, alike.values()))


def blank_verdict(count: int, status: int = Status.OK) -> Verdict:
    return Verdict(np.full(count, status, np.int8), *np.ones((7, count)))._replace(variance=np.full(count, np.inf))
