"""Bridges by solving for the transition kernel on a fine lattice, and sampling it step by step.

This serves where no proposal does: long intervals with ends far in a tail, several wells, stiff
drifts, and boundaries that reflect. A backward pass gives the probability of reaching the end from each
cell; a forward pass draws each shown point from the kernel times that probability. Points too close in
time for the cells to resolve are Brownian between the others. The draws are independent.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import brownian_fill, derive, reflect, uniforms
from ..._runtime import Array, BlockShape, compiled_for, in_chunks, is_traced, on_cpu, padded_indices, select_rows
from ..._scalar import Chart, Window, generator, lattice_cover, on_chart, walls, window_for
from ..._sde import Status, flagged
from ..request import Request, elapsed
from .interface import Draws, Job, Method

_TOLERANCE = 0.012  # for the error of a mean or a deviation, in deviations
_CHECKED_INTERVALS = 8
_TRACED_CELLS = 512
_SETUP_COST, _INTERVAL_COST, _POINT_COST, _DRAW_COST = 8e7, 5e6, 4e5, 30


class LatticeMethod(Method):
    """A job's `size` is its number of cells, and its `details` are the two ends."""

    name = "lattice"
    takes = ("weighted",)
    automatic = True

    def least_cost(self, request: Request) -> tuple[float, float]:
        return _SETUP_COST, _INTERVAL_COST + request.steps * (_POINT_COST + request.samples * _DRAW_COST)

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        if request.traced:
            return [self.prepare(request, rows, window_for(request.model, request.intervals, False), _TRACED_CELLS)]

        def attempt(rows: np.ndarray, window: Window, cells: int) -> tuple[Job, np.ndarray]:
            job, errors = self._job_and_errors(request, rows, window, cells)
            refine = _fills_by_a_wall(job, request.grid.fractions) & (cells < generator.MOST_CELLS // 2)
            return job, errors / _TOLERANCE + refine

        cover = lattice_cover(request.model, request.intervals, rows, attempt, generator.MOST_CELLS)
        return [job.only(served) for job, served in cover]

    def prepare(self, request: Request, rows: Array, window: Any, size: int) -> Job:
        return self._job_and_errors(request, rows, window, size)[0]

    def _job_and_errors(self, request: Request, rows: Array, window: Window, cells: int) -> tuple[Job, Array]:
        part = on_chart(request.model, request.intervals, rows, window, 2 * cells)
        # The lattice has a check of its own, and never reads the tables that `UNRESOLVED` is about.
        status = flagged(0, part.status == Status.OUTSIDE_PLAN, Status.OUTSIDE_PLAN)
        tables = part.chart, _lattice_on(part.chart, part.duration.max())
        job = self.job(request, rows, tables, status, tuple(part.ends), None, window, cells)
        errors = _errors(job, request.grid.fractions)
        return job.with_flag(~(errors < 2 * _TOLERANCE), Status.UNRESOLVED), errors

    def most_intervals(self, chains: int) -> int:
        return max(8 // chains, 1) if on_cpu() else 64

    def draw(self, seed: Array, job: Job, fractions: Array, shape: BlockShape) -> Draws:
        def draw_one(inputs: tuple[Array, ...]) -> Array:
            index, skipped, duration, start, goal = inputs
            return lax.cond(
                skipped,
                lambda: jnp.full((shape.samples, len(fractions) + 1), jnp.nan),
                lambda: _bridges(derive(seed, index), job.tables, start, goal, fractions, duration, shape.samples),
            )

        columns = (jnp.arange(shape.intervals), job.skipped, job.intervals.duration, *job.details)
        return Draws(lax.map(draw_one, columns))


def _bridges(
    seed: Array, tables: Any, start: Array, goal: Array, fractions: Array, duration: Array, count: int
) -> Array:
    (chart, lattice), times = tables, elapsed(fractions) * duration
    gaps = _anchor_gaps(fractions * duration, generator.MIN_STEP_IN_CELLS * lattice.width**2)
    last_gap = gaps[-1]

    def kernel_for(gap: Array, cached: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.cond(
            jnp.abs(gap - cached[0]) < 1e-3 * gap, lambda: cached, lambda: (gap, generator.log_kernel(lattice, gap))
        )

    def row_at(kernel: Array, y: Array) -> Array:
        position = jnp.clip(y / lattice.width - 0.5, 0, len(kernel) - 1)
        cell = jnp.minimum(position.astype(jnp.int32), len(kernel) - 2)
        return kernel[cell] + (position - cell) * (kernel[cell + 1] - kernel[cell])

    def look_back(carry: tuple[Array, tuple[Array, Array]], gap: Array) -> tuple[tuple, Array]:
        def through_gap() -> tuple[Array, tuple[Array, Array]]:
            cached = kernel_for(gap, carry[1])
            earlier = jax.nn.logsumexp(cached[1] + (carry[0] + lattice.log_mass)[:, None], axis=0)
            return jnp.maximum(earlier - earlier.max(), generator.LOG_ZERO), cached

        return lax.cond(gap > 0, through_gap, lambda: carry), carry[0] + lattice.log_mass

    cached = (last_gap, generator.log_kernel(lattice, last_gap))
    (_, cached), later_odds = lax.scan(look_back, (row_at(cached[1], goal), cached), gaps[:-1], reverse=True)

    def step(carry: tuple[Array, Array, tuple], inputs: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
        (cell, _, cached), (index, gap, log_odds) = carry, inputs

        def move() -> tuple[Array, Array, tuple]:
            fresh = kernel_for(gap, cached)
            # An extra row is the start itself, which lies between cells.
            rows = jnp.concatenate([fresh[1], row_at(fresh[1], start)[None]])
            landed = generator.jump(rows, log_odds, cell, uniforms(seed, index, (count,)))
            return landed, generator.place_in_cell(derive(seed, index + 1), chart, lattice, landed), fresh

        carry = lax.cond(gap > 0, move, lambda: carry)
        return carry, carry[1]

    begin = (jnp.full(count, len(lattice.log_mass), jnp.int32), jnp.full(count, start), cached)
    _, inner = lax.scan(step, begin, (jnp.arange(len(fractions) - 1), gaps[:-1], later_odds))
    known = jnp.concatenate([begin[1][None], inner, jnp.full((1, count), goal)])
    known_times = lax.cummax(jnp.where(jnp.pad(gaps, (1, 0)) > 0, times, 0))

    def filled() -> Array:
        return reflect(brownian_fill(derive(seed, 0), known_times[:, None], known, times[:, None]), 0, chart.span)

    paths = lax.cond(jnp.all(gaps > 0), lambda: known, filled)
    states = lax.cond(jnp.any(walls.below(chart, walls.APPROACHED)), chart.state_near_walls, chart.state_at, paths)
    return jnp.where(jnp.all(inner >= 0), states.T, jnp.nan)


def _anchor_gaps(steps: Array, shortest: Array) -> Array:
    """For each point after the first, the time since the last one drawn on the lattice; 0 if it is filled in."""

    def wait(waited: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        step, left = inputs
        anchored = ((waited + step >= shortest) & (left >= shortest)) | (left == 0)
        return jnp.where(anchored, 0, waited + step), jnp.where(anchored, waited + step, 0)

    left = jnp.append(lax.cumsum(steps[1:], reverse=True), 0)
    return lax.scan(wait, jnp.zeros(()), (steps, left))[1]


@compiled_for("stride", effort="least")
def _lattice_on(chart: Chart, horizon: Array, stride: int = 1) -> generator.Lattice:
    return generator.make_lattice(chart, horizon, stride)


@compiled_for(effort="least")
def _error(fine: generator.Lattice, coarse: generator.Lattice, ends: Any, duration: Array, fractions: Array) -> Array:
    """The error of the bridge's mean and deviation near each end and midway, from halving the cells."""
    shortest = jnp.minimum(4 * generator.MIN_STEP_IN_CELLS * fine.width**2 / duration, 0.5)
    early, late = (jnp.clip(fraction, shortest, 0.5) for fraction in (fractions[0], fractions[-1]))
    before = (jnp.stack([early, jnp.full_like(early, 0.5), 1 - late]) * duration).ravel()
    ends = jnp.tile(jnp.stack(ends), 3)
    durations = jnp.stack([before, jnp.tile(duration, 3) - before])
    one, other = generator.meet(fine, ends, durations), generator.meet(coarse, ends, durations)
    errors = jnp.maximum(jnp.abs(one.mean - other.mean), 2 * jnp.abs(one.deviation - other.deviation))
    errors = errors / (3 * jnp.maximum(one.deviation, 2 * fine.width))
    errors = jnp.where(jnp.isfinite(one.log_kernel + other.log_kernel), errors, jnp.inf)
    too_short = duration < 2 * generator.MIN_STEP_IN_CELLS * fine.width**2
    return jnp.where(too_short, jnp.inf, errors.reshape(3, -1).max(0))


def _errors(job: Job, fractions: Array) -> Array:
    """`_error` in chunks of one compiled shape. Under `jit`, skipped intervals cost nothing."""
    (chart, fine), columns, count = job.tables, (job.details, job.intervals.duration), len(job.status)
    error = functools.partial(_error, fine, _lattice_on(chart, fine.horizon, stride=2), fractions=fractions)
    if is_traced(job, fractions):

        def of_one(row: tuple) -> Array:
            return lax.cond(row[0][0], lambda: jnp.zeros(1), lambda: error(*row[1]))

        return lax.map(of_one, in_chunks((job.skipped, columns), 1))[:, 0]
    chunks = padded_indices(np.arange(count), count + -count % _CHECKED_INTERVALS).reshape(-1, _CHECKED_INTERVALS)
    return np.concatenate([error(*select_rows(columns, rows)) for rows in chunks])[:count]


def _fills_by_a_wall(job: Job, fractions: np.ndarray) -> np.ndarray:
    """Whether shown points would be filled in as Brownian where a wall makes them anything but."""
    (chart, lattice), duration = job.tables, job.intervals.duration
    filled = duration * np.median(fractions) < generator.MIN_STEP_IN_CELLS * float(lattice.width) ** 2
    return filled & (walls.visit_probability(chart, np.stack(job.details), duration, walls.GRAZED) > walls.NEGLIGIBLE)
