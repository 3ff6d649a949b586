"""Bridges by solving for the transition kernel on a fine lattice, and sampling it step by step.

This serves where no proposal does: long intervals with ends far in a tail, several wells, stiff
drifts, and boundaries that reflect. A backward pass gives the probability of reaching the end from each
cell; a forward pass draws each shown point from the kernel times that probability. Points too close in
time for the cells to resolve are Brownian between the others. The draws are independent.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import derive, filled, filling, reflect, uniforms
from ..._runtime import (
    Array,
    BlockShape,
    block_rows,
    branch,
    compiled_for,
    from_chunks,
    in_chunks,
    in_tiles,
    is_traced,
    map_rows,
    on_cpu,
    padded_indices,
    power_of_two,
    select_rows,
    slice_of,
    tile_rows,
    tuning,
)
from ..._scalar import Chart, Window, generator, lattice_cover, on_chart, walls, window_for
from ..._sde import Intervals, Status, flagged
from ..request import Grid, Request
from .anchors import anchor_gaps, anchors_of
from .interface import Draws, Job, Method

TOLERANCE = 0.012  # for the error of a mean or a deviation, in deviations
_CHECKED_INTERVALS, _TRACED_INTERVALS = 8, 4096
TRACED_CELLS = 512
_MOST_INTERVALS = 64  # that "auto" leaves to it for few draws. Each takes a pass of its own.
_SAME_GAP = 1e-5  # a relative difference that is rounding, and far below a kernel's own resolution in time
_BATCHED_ENTRIES = 2**24  # of the transition matrices that an accelerator holds for one block
_MOST_VALUES = 2**24  # of the paths in one block on a CPU
# Of setting up, and of an interval, a point of it, and a draw of that point.
_CPU_COSTS, _ACCELERATOR_COSTS = (8e7, 5e6, 4e5, 30), (2e7, 3e5, 1e4, 0.3)


class _Kernels(NamedTuple):
    """Over a grid's last gap, and over its others if it is even, since they are then all equal."""

    gaps: Array
    last: Array
    others: Array


class _Tables(NamedTuple):
    chart: Chart
    lattice: generator.Lattice
    usual: _Kernels | None = None  # for the usual duration


class LatticeMethod(Method):
    """A job's `size` is its number of cells, and its `details` are the two ends."""

    name = "lattice"
    takes = ("weighted",)
    automatic = True
    needs_finishing = False
    effort = "brisk"

    def least_cost(self, request: Request) -> tuple[float, float]:
        setup, interval, point, draw = _CPU_COSTS if on_cpu() else _ACCELERATOR_COSTS
        return np.inf if request.traced else setup, interval + request.steps * (point + request.samples * draw)

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        if request.method == "auto" and len(rows) > max(_MOST_INTERVALS, request.samples):
            return []
        if request.traced:
            return [self.prepare(request, rows, window_for(request.model, request.intervals, False), TRACED_CELLS)]

        def attempt(rows: np.ndarray, window: Window, cells: int) -> tuple[Job, np.ndarray]:
            job, errors = self._job_and_errors(request, rows, window, cells)
            refine = _fills_by_a_wall(job, request.grid.fractions) & (cells < generator.MOST_CELLS // 2)
            return job, errors / TOLERANCE + refine

        cover = lattice_cover(request.model, request.intervals, rows, attempt, generator.MOST_CELLS)
        return [_with_usual_kernels(job.only(served), request.grid) for job, served in cover]

    def prepare(self, request: Request, rows: Array, window: Any, size: int) -> Job:
        return self._job_and_errors(request, rows, window, size)[0]

    def _job_and_errors(self, request: Request, rows: Array, window: Window, cells: int) -> tuple[Job, Array]:
        part = on_chart(request.model, request.intervals, rows, window, 2 * cells)
        # The lattice has a check of its own, and never reads the tables that `UNRESOLVED` is about.
        status = flagged(0, part.status == Status.OUTSIDE_PLAN, Status.OUTSIDE_PLAN)
        tables = _Tables(part.chart, _lattice_on(part.chart, part.duration.max()))
        job = self.job(request, rows, tables, status, tuple(part.ends), None, window, cells)
        errors = _errors(job, request.grid.fractions)
        return job.with_flag(~(errors < 2 * TOLERANCE), Status.UNRESOLVED), errors

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        rows = block_rows(request.steps + 1)
        if on_cpu():
            # Each block makes its own backward pass, so a finer lattice needs more rows to repay that.
            growth = min((job.size // generator.FEWEST_CELLS) ** 2 // 2, _MOST_VALUES // (rows * (request.steps + 1)))
            return BlockShape(1, 1, rows * max(growth, 1))
        if request.traced and request.method == "auto":
            rows = max(rows // 2, 1)  # a fallback's scratch is set aside beside the result, even if it never runs
        samples = min(power_of_two(request.samples), rows)
        return BlockShape(
            max(min(rows // samples, _BATCHED_ENTRIES // job.size**2, power_of_two(len(job.rows))), 1), 1, samples
        )

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        def draw_one(inputs: tuple[Any, ...]) -> tuple[Array, Array]:
            slot, skipped, remaining, interval, ends = inputs
            wanted = jnp.minimum(remaining, shape.samples)
            return branch(
                skipped | self._stays(ends),
                lambda: (jnp.full((shape.samples, len(grid.elapsed)), interval.start), jnp.zeros((), bool)),
                lambda: self._bridges(derive(seed, slot), job.tables, grid, interval, ends, shape.samples, wanted),
            )

        paths, lost = map_rows(
            draw_one, (jnp.arange(shape.slots), job.skipped, job.remaining, job.intervals, job.details)
        )
        return Draws(paths, flagged(0, lost[:, None], Status.NOT_FINITE))

    def _stays(self, ends: Any) -> Array:
        """Whether the bridges between these ends never leave their start."""
        return False

    def _bridges(self, *inputs: Any) -> tuple[Array, Array]:
        return _bridges(*inputs)


def _kernels(lattice: generator.Lattice, grid: Grid, gaps: Array, usual: _Kernels | None = None) -> _Kernels:
    pair = jnp.stack([gaps[-1], gaps[:-1].max(initial=0) if grid.even else gaps[-1]])

    def worked_out() -> _Kernels:
        last = generator.log_kernel(lattice, pair[0])
        return _Kernels(pair, last, generator.log_kernel(lattice, pair[1]) if grid.even else last)

    if usual is None:
        return worked_out()
    return lax.cond(jnp.all(jnp.abs(pair - usual.gaps) <= _SAME_GAP * pair), lambda: usual, worked_out)


@compiled_for(effort="least")
def _kernels_over(lattice: generator.Lattice, grid: Grid, duration: Array) -> _Kernels:
    return _kernels(lattice, grid, _gaps(lattice, grid, duration))


def _with_usual_kernels(job: Job, grid: Grid) -> Job:
    """On a CPU, a fine lattice's kernels take longer than the rest of a block. Most intervals can share them."""
    if not on_cpu() or job.size == generator.FEWEST_CELLS:
        return job
    duration = np.sort(job.intervals.duration)[len(job.rows) // 2]
    return dataclasses.replace(job, tables=job.tables._replace(usual=_kernels_over(job.tables.lattice, grid, duration)))


def _bridges(
    seed: Array, tables: _Tables, grid: Grid, interval: Intervals, ends: tuple[Array, Array], count: int, wanted: Array
) -> tuple[Array, Array]:
    """`count` rows of which the first `wanted` are bridges, and whether their probabilities underflowed."""
    (chart, lattice, usual), (start, goal), duration = tables, ends, interval.duration
    gaps, width, unroll = _gaps(lattice, grid, duration), tile_rows(count), tuning().unroll if grid.even else 1
    kernels = _kernels(lattice, grid, gaps, usual)
    cached = None if grid.even else (gaps[-1], kernels.last)

    def kernel_for(gap: Array, cached: Any) -> tuple[Array, Any]:
        """The kernel, and what to keep for the next gap."""
        if grid.even:
            return kernels.others, None
        is_same = jnp.abs(gap - cached[0]) < 1e-3 * gap
        cached = branch(is_same, lambda: cached, lambda: (gap, generator.log_kernel(lattice, gap)))
        return cached[1], cached

    def row_at(kernel: Array, y: Array) -> Array:
        position = jnp.clip(y / lattice.width - 0.5, 0, len(kernel) - 1)
        cell = jnp.minimum(position.astype(jnp.int32), len(kernel) - 2)
        return kernel[cell] + (position - cell) * (kernel[cell + 1] - kernel[cell])

    def look_back(carry: tuple[Array, Any], gap: Array) -> tuple[tuple, Array]:
        def through_gap() -> tuple[Array, Any]:
            kernel, cached = kernel_for(gap, carry[1])
            # The kernel is symmetric, and sums along its rows are the faster.
            log_terms = kernel + (carry[0] + lattice.log_mass)
            peaks = log_terms.max(1)
            earlier = peaks + jnp.log(jnp.exp(log_terms - peaks[:, None]).sum(1))
            return jnp.maximum(earlier, generator.LOG_ZERO), cached

        return branch(gap > 0, through_gap, lambda: carry), carry[0] + lattice.log_mass

    (_, cached), later_odds = lax.scan(
        look_back, (row_at(kernels.last, goal), cached), gaps[:-1], reverse=True, unroll=unroll
    )

    def step(carry: tuple[Array, tuple], inputs: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
        (cell, cached), (index, gap, log_odds) = carry, inputs

        def move() -> tuple[Array, tuple]:
            kernel, fresh = kernel_for(gap, cached)
            # An extra row is the start itself, which lies between cells.
            rows = jnp.concatenate([kernel, row_at(kernel, start)[None]])
            return generator.jump(seed, index, rows, log_odds, cell, wanted), fresh

        carry = branch(gap > 0, move, lambda: carry)
        return carry, carry[0]

    numbers, begin = jnp.arange(1, len(gaps), dtype=jnp.int32), jnp.full(count, len(lattice.log_mass), jnp.int32)
    (last, _), cells = lax.scan(step, (begin, cached), (numbers, gaps[:-1], later_odds), unroll=unroll)
    anchors = anchors_of(gaps)
    plan = filling(grid.elapsed[anchors], grid.fractions)

    def finish_tile(first: Array) -> Array:
        # Points that are filled in repeat the anchor before them, with its draw.
        uniform = uniforms(seed, (len(gaps) + anchors[1:-1, None]), (width,), first)
        inner = generator.place_in_cell(uniform, chart, lattice, slice_of(cells, first, width, 1))
        inner = jnp.where(anchors[1:-1, None] > 0, inner, start)
        known = jnp.concatenate([jnp.full((1, width), start), inner, jnp.full((1, width), goal)])

        def shown(point: Array, y: Array) -> Array:
            y = reflect(y, 0, chart.span)
            states = branch(near_walls, lambda: chart.state_near_walls(y), lambda: chart.state_at(y))
            return grid.pinned(point, states, interval.start, interval.end)

        def between() -> Array:
            return filled(
                seed, plan, jnp.pad(known, [(1, 0), (0, 0)]), lambda y: y, len(known), first, jnp.sqrt(duration)
            )

        near_walls, points = jnp.any(walls.below(chart, walls.APPROACHED)), jnp.arange(len(known))[:, None]
        # The filling may shift an anchor by a rounding error in its time, which beside a wall would show.
        positions = branch(
            jnp.all(gaps > 0), lambda: known, lambda: jnp.where(anchors[:, None] == points, known, between())
        )
        return shown(points, positions).T

    lost = jnp.any((last < 0) & (jnp.arange(count) < wanted))
    return in_tiles(finish_tile, jnp.zeros((count, len(gaps) + 1)), wanted), lost


def _gaps(lattice: generator.Lattice, grid: Grid, duration: Array) -> Array:
    return anchor_gaps(grid, generator.MIN_STEP_IN_CELLS * lattice.width**2 / duration) * duration


@compiled_for("stride", effort="least")
def _lattice_on(chart: Chart, horizon: Array, stride: int = 1) -> generator.Lattice:
    return generator.make_lattice(chart, horizon, stride)


def checked_times(width: Array, duration: Array, fractions: Array) -> Array:
    """(2, 3 × intervals): the times from either end to an early, a middle and a late point."""
    shortest = jnp.minimum(4 * generator.MIN_STEP_IN_CELLS * width**2 / duration, 0.5)
    early, late = (jnp.clip(fraction, shortest, 0.5) for fraction in (fractions[0], fractions[-1]))
    before = (jnp.stack([early, jnp.full_like(early, 0.5), 1 - late]) * duration).ravel()
    return jnp.stack([before, jnp.tile(duration, 3) - before])


@compiled_for(effort="least")
def _error(fine: generator.Lattice, coarse: generator.Lattice, ends: Any, duration: Array, fractions: Array) -> Array:
    """The error of the bridge's mean and deviation near each end and midway, from halving the cells."""
    ends, durations = jnp.tile(jnp.stack(ends), 3), checked_times(fine.width, duration, fractions)
    one, other = generator.meet(fine, ends, durations), generator.meet(coarse, ends, durations)
    errors = jnp.maximum(jnp.abs(one.mean - other.mean), 2 * jnp.abs(one.deviation - other.deviation))
    errors = errors / (3 * jnp.maximum(one.deviation, 2 * fine.width))
    errors = jnp.where(jnp.isfinite(one.log_kernel + other.log_kernel), errors, jnp.inf)
    too_short = duration < 2 * generator.MIN_STEP_IN_CELLS * fine.width**2
    return jnp.where(too_short, jnp.inf, errors.reshape(3, -1).max(0))


def _errors(job: Job, fractions: Array) -> Array:
    chart, fine, _ = job.tables
    return errors_in_chunks(
        functools.partial(_error, fine, _lattice_on(chart, fine.horizon, stride=2), fractions=fractions), job, fractions
    )


def errors_in_chunks(error: Callable[[Any, Array], Array], job: Job, fractions: Array) -> Array:
    """`error(details, durations)` in chunks of one compiled shape. Under `jit`, skipped intervals cost nothing."""
    columns, count = (job.details, job.intervals.duration), len(job.status)
    if is_traced(job, fractions):

        def of_one(row: tuple) -> Array:
            return lax.cond(row[0].all(), lambda: jnp.zeros(len(row[0])), lambda: error(*row[1]))

        size = 1 if on_cpu() else min(count, _TRACED_INTERVALS)
        if size == count:
            return error(*columns)
        return from_chunks(lax.map(of_one, in_chunks((job.skipped, columns), size)), count)
    chunks = padded_indices(np.arange(count), count + -count % _CHECKED_INTERVALS).reshape(-1, _CHECKED_INTERVALS)
    return np.concatenate([error(*select_rows(columns, rows)) for rows in chunks])[:count]


def _fills_by_a_wall(job: Job, fractions: np.ndarray) -> np.ndarray:
    """Whether shown points would be filled in as Brownian where a wall makes them anything but."""
    (chart, lattice, _), duration = job.tables, job.intervals.duration
    filled = duration * np.median(fractions) < generator.MIN_STEP_IN_CELLS * float(lattice.width) ** 2
    return filled & (walls.visit_probability(chart, np.stack(job.details), duration, walls.GRAZED) > walls.NEGLIGIBLE)
