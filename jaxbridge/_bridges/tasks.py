"""What every method is given and returns."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from .._runtime import Array, BlockShape, hybrid, record, xp
from .._scalar import Chart, moves
from .._sde import Intervals, Model, Status, flagged

METHODS = ("analytic", "guided", "crossing", "lattice", "ea1", "approximate", "mcwm")
SKIPPED = 127  # the status of an interval that pads a block, or that another job draws


@record
class Tasks:
    """Intervals with what a method has worked out about each. A field that it does not use is None."""

    intervals: Intervals
    status: Array
    origin: Any = None  # the start, on the chart
    move: Any = None  # from there to the end
    tilt: Any = None
    substeps: Any = None
    burn_in: Any = None
    thinning: Any = None

    @property
    def duration(self) -> Array:
        return self.intervals.duration

    @property
    def skipped(self) -> Array:
        """Whether nothing is to be drawn: the interval has failed already, or only pads a block."""
        return self.status >= Status.NO_MEETING


@hybrid
def on_chart(model: Model, chart: Chart, intervals: Intervals) -> Tasks:
    ends = intervals.ends
    origin, move, _ = moves(model, chart, ends, intervals.change)
    slack = 1e-3 * (chart.states[-1] - chart.states[0]) * chart.walls
    inside = xp.all((ends >= chart.states[0] - slack[0]) & (ends <= chart.states[-1] + slack[1]), axis=0)
    resolved = chart.resolves(origin, intervals.duration) & chart.resolves(origin + move, intervals.duration)
    status = flagged(flagged(0, ~resolved, Status.UNRESOLVED), ~inside, Status.OUTSIDE_PLAN)
    return Tasks(intervals, status, origin, move)


class Options(NamedTuple):
    """The user's settings. None leaves a choice to the method."""

    weighted: bool = False
    splice: str = "first"
    scheme: str = "euler"
    num_hits: int | None = None
    substeps: int | None = None
    burn_in: int | None = None
    thinning: int | None = None
    max_tries: int | None = None

    @property
    def time_order(self) -> slice:
        """The order in which to splice: the last meeting is the first one in reversed time."""
        return slice(None, None, -1 if self.splice == "last" else 1)

    def tries(self, steps: int) -> int:
        """The fruitless tries after which an interval is given up: by default, under a second's worth."""
        return min(self.max_tries or max(40_000_000 // steps, 4096), 2**30)


class Draws(NamedTuple):
    paths: Array  # (intervals, samples, steps + 1)
    status: Array  # (intervals, samples), or what broadcasts to it
    log_weights: Any = None
    tries: Any = None  # of rejection sampling, for each interval
    successes: Any = None
    acceptance_rate: Any = None
    finite: bool = False  # known to be, as spliced paths are: one that overflows meets no other
    pinned: bool = False  # inside the domain, and exact at the ends


class Sampler(Protocol):
    """A method with its tables: a pytree whose `draw` is pure."""

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: BlockShape) -> Draws:
        """One block of bridges whose steps are these `shares` of their duration."""

    def most_intervals(self, chains: int) -> int:
        """How many intervals a block may hold."""


def elapsed_shares(shares: Array) -> Array:
    """The share of the duration that has passed at each point of the grid."""
    return jnp.pad(jnp.cumsum(shares) / shares.sum(), (1, 0)).at[-1].set(1)
