"""What a method of drawing bridges is. To add one, subclass `Method` in a file here and enter it in `table.py`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import Successes
from ..._runtime import Array, BlockShape, block_rows, hybrid, is_traced, record, select_rows, static, tuning, xp
from ..._scalar import Charted, Window, chart_cover, edge_probability, on_chart
from ..._sde import SKIPPED, Intervals, Model, Status, flagged, has_timed_ends, is_general, period_of
from ..request import Grid, Options, Request

LAST_RESORT = 1e12  # a factor on the cost of an interval that is to be drawn only if no other method can


@record
class Job:
    """One method, made ready for some of a call's intervals. Arrays from `rows` on have a row for each of those."""

    method: "Method" = static()
    options: Options = static()
    size: Any = static()  # a choice of the method's that fixes a shape, such as its number of cells
    window: Window | None  # the states that its tables cover. A plan keeps this and `size`.
    tables: Any  # whatever the method shares among the intervals
    rows: Array
    intervals: Intervals
    status: Array
    cost: Array  # in nanoseconds, of a CPU core or of a T4; only ratios matter
    details: Any  # whatever else the method has worked out about each interval
    # In a block, those arrays have a row for each slot, and this counts its interval's samples from that slot on.
    remaining: Array = None
    # One number: the slots up to the last that has anything to draw. It is None for a differentiable method inside the
    # user's program, whose loops must then have fixed lengths.
    slots_in_use: Array = None
    draws_in_use: Array = None  # one number: the draws that each chain is to make, of those it has room for

    @property
    def skipped(self) -> Array:
        """Whether nothing is to be drawn: the interval has failed already, or is `SKIPPED`."""
        return self.status >= Status.NO_MEETING

    @property
    def owners(self) -> Array:
        """In a block, the number of each slot's interval, counted from zero."""
        return jnp.cumsum(self.rows != jnp.append(self.rows[0], self.rows[:-1]))

    def mapped(self, function: Callable[[Array], Array]) -> "Job":
        """The job with `function` applied to every array that has a row for each interval."""
        columns = {name: getattr(self, name) for name in ("rows", "intervals", "status", "cost", "details")}
        return dataclasses.replace(self, **jax.tree.map(function, columns))

    def only(self, chosen: Array) -> "Job":
        """The job for the `chosen` intervals. Under `jit` shapes are fixed, so the others stay, and are skipped."""
        if is_traced(chosen):
            return dataclasses.replace(self, status=jnp.where(chosen, self.status, SKIPPED).astype(jnp.int8))
        return self if chosen.all() else self.mapped(lambda column: column[chosen])

    def with_flag(self, condition: Array, code: Status) -> "Job":
        return dataclasses.replace(self, status=flagged(self.status, condition, code))


class Draws(NamedTuple):
    """Bridges and their diagnostics. A method gives those that it has, and the runner fills in the rest."""

    paths: Array  # (slots, samples, points), and then any components
    status: Array = 0  # (slots, samples), or what broadcasts to it
    log_weights: Array = None
    tries: Array = None  # of rejection sampling. This and what follows is for each slot.
    successes: Array = None
    acceptance_rate: Array = None  # if the samples come from chains, laid out as `BlockShape` says
    effective_fraction: Array = None
    r_hat: Array = None
    evidence: Any = None  # arrays for the method's own `review`


def rejection_draws(paths: Array, found: Successes, failure: Status) -> Draws:
    """A block whose slots have one row each."""
    status = flagged(0, ~found.succeeded[:, None], failure)
    return Draws(paths, status, tries=found.tries, successes=found.succeeded)


class Method:
    """A way to draw bridges. Only `name` and `draw` have no default.

    `plan` and `prepare` are given concrete and traced requests alike. What they cannot know under `jit`, they
    must replace by a fixed choice, and flag in the status where that falls short.
    """

    name: str
    takes: tuple[str, ...] = ()  # the `Options` that mean something to it, besides `max_tries`
    automatic = False  # whether "auto" may choose it
    general_models = ""  # those with components or with time that it is for, in words for the user
    timed_ends = False  # whether those are the ones whose ends absorb, wrap around or move
    differentiable = False  # whether its paths have a derivative in the parameters and the ends
    takes_own_times = False  # whether it can show each interval at times of its own
    needs_finishing = True  # False if its paths are finite, inside the domain and exact at the ends as drawn
    effort = "full"  # of the compiler, for its blocks
    declines = ""  # why `plan` may leave intervals out, for the user

    def is_for(self, model: Model) -> bool:
        """Whether it is for this kind of model."""
        return not is_general(model)

    def check(self, model: Model) -> None:
        """Raise a ValueError if the method cannot serve this model at all."""

    def least_cost(self, request: Request) -> tuple[float, float]:
        """Of setting up, and of each interval. "auto" plans a method only where that could save time."""
        return 0, 1

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        """Jobs for those of the `rows` that it can serve. The default method draws the rest."""
        return [self.prepare(request, rows, None, 0)]

    def prepare(self, request: Request, rows: Array, window: Any, size: Any) -> Job:
        """The job that `plan` made with this size and window (or `findings`), for the request's parameters and ends."""
        return self.job(request, rows, request.model, size=size)

    def completed(self, request: Request, job: Job) -> Job:
        """A planned job that has won its intervals, with any tables that were too dear to make for a mere offer."""
        return job

    def refined(self, request: Request, job: Job, rows: np.ndarray) -> Iterable[Job]:
        """Jobs that try harder for these `rows`, which proved doubtful when they were drawn. They must run out."""
        return []

    def findings(self, request: Request, job: Job) -> Any:
        """What a plan is to keep of a job that has no window."""

    def seen_as(self, request: Request) -> Request:
        """The model and the intervals that its windows are for."""
        return request

    def edge_probability(self, request: Request, rows: Array, window: Window) -> Array:
        """Roughly, that each of these bridges would leave the window."""
        seen = self.seen_as(request)
        return edge_probability(on_chart(seen.model, seen.intervals, rows, window))

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        """By default each row has a slot of its own, so the shape depends on neither the batch nor the samples."""
        return BlockShape(block_rows(request.steps + 1))

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        """One block of bridges. It is compiled. Rows that are skipped or not wanted may hold anything."""
        raise NotImplementedError

    def review(self, job: Job, evidence: Any) -> Array:
        """Each interval's status, from the `evidence` of its slots, which has the shape (intervals, slots)."""
        raise NotImplementedError

    def job(
        self,
        request: Request,
        rows: Array,
        tables: Any,
        status: Array = 0,
        details: Any = None,
        cost: Array = None,
        window: Window | None = None,
        size: Any = 0,
    ) -> Job:
        intervals, known = request.intervals_at(rows), select_rows(request.status, rows)
        columns = _columns(known, status, float(self.least_cost(request)[1]) if cost is None else cost)
        return Job(self, request.options, size, window, tables, rows, intervals, *columns, details)


@hybrid
def _columns(known: Array, status: Array, cost: Array) -> tuple[Array, Array]:
    return xp.maximum(known, status).astype(xp.int8), xp.zeros(len(known)) + cost


class ChartMethod(Method):
    """A one-dimensional method that reads the model from a chart."""

    def job_on(self, request: Request, part: Charted, size: Any) -> Job:
        """The job for these intervals. A `size` of zero leaves that to the method."""
        raise NotImplementedError

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        return [self.job_on(request, part, 0) for part in chart_cover(request.model, request.intervals, rows)]

    def prepare(self, request: Request, rows: Array, window: Any, size: Any) -> Job:
        return self.job_on(request, on_chart(request.model, request.intervals, rows, window), size)


class AnyBoundaryMethod(Method):
    """A one-dimensional method that serves reflecting, absorbing and periodic ends alike. Its rows are independent."""

    takes = ("weighted",)
    automatic = True
    needs_finishing = False
    effort = "brisk"

    def edge_probability(self, request: Request, rows: Array, window: Window) -> Array:
        if period_of(request.model) is None:
            return super().edge_probability(request, rows, window)
        return np.zeros(len(rows), np.float32)


class GeneralMethod(Method):
    """A method for models with components or with time. A slot holds many rows, which share its interval's guide."""

    automatic = differentiable = takes_own_times = True
    general_models = "models with dimension= or time_dependent=True"
    needs_finishing = False
    effort = "brisk"

    def is_for(self, model: Model) -> bool:
        return is_general(model) and has_timed_ends(model) == self.timed_ends

    @staticmethod
    def slot_rows(samples: int, most: int) -> int:
        """One of a few numbers, so that few programs are compiled, and so that an interval takes up to four slots."""
        return next(rows for rows in (1, 16, 256, most) if rows >= min(samples / 4, most))

    def shape_of(self, request: Request, rows: int, scratch: int) -> BlockShape:
        """Slots of so many rows, each of which needs `scratch` numbers besides its paths."""
        values = rows * request.values + scratch
        return BlockShape(max(min(tuning().block_values // values, tuning().block_rows // 4 // rows), 1), 1, rows)

    def with_ends(self, inner: Array, job: Job, grid: Grid) -> Array:
        """The paths whose inner points are (slots, points, rows, components)."""
        first, last = (
            jnp.broadcast_to(end[:, None, None], (len(end), 1, *inner.shape[2:])) for end in job.intervals.ends
        )
        paths = jnp.concatenate([first, grid.inside(inner), last], 1).swapaxes(1, 2)
        return paths.reshape(*paths.shape[:3], *grid.state_shape)
