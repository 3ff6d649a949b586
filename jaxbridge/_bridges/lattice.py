"""Bridges by solving for the transition kernel on a fine lattice, and sampling it step by step.

This serves where no proposal does: long intervals with ends far in a tail, several wells, stiff
drifts, and boundaries that reflect. A backward pass gives the chance of reaching the end from each
cell; a forward pass draws each shown point from the kernel times that chance. Points too close in
time for the cells to resolve are Brownian between the others. The draws are independent.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import brownian_fill, derive, reflect, uniforms
from .._runtime import Array, BlockShape, compiled_for, on_cpu, record
from .._scalar import LOG_ZERO, MIN_STEP_IN_CELLS, Chart, Lattice, jump, log_kernel, make_lattice, meet, place_in_cell
from .._sde import Status, flagged
from .tasks import Draws, Tasks, elapsed_shares

TOLERANCE = 0.012  # for the error of a mean or a deviation, in deviations
_CHECKED_INTERVALS = 8


@record
class LatticeSampler:
    chart: Chart
    lattice: Lattice

    def most_intervals(self, chains: int) -> int:
        return max(8 // chains, 1) if on_cpu() else 64

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: BlockShape) -> Draws:
        def draw_one(inputs: tuple[Array, Tasks]) -> Array:
            index, task = inputs
            return lax.cond(
                task.skipped,
                lambda: jnp.full((shape.samples, len(shares) + 1), jnp.nan),
                lambda: self._bridges(derive(seed, index), task, shares, shape.samples),
            )

        paths = lax.map(draw_one, (jnp.arange(shape.intervals), tasks))
        return Draws(paths, jnp.int8(0))

    def _bridges(self, seed: Array, task: Tasks, shares: Array, count: int) -> Array:
        chart, lattice = self.chart, self.lattice
        goal, times = task.origin + task.move, elapsed_shares(shares) * task.duration
        gaps = _anchor_gaps(shares * task.duration, MIN_STEP_IN_CELLS * lattice.width**2)
        last_gap = gaps[-1]

        def kernel_for(gap: Array, cached: tuple[Array, Array]) -> tuple[Array, Array]:
            return lax.cond(
                jnp.abs(gap - cached[0]) < 1e-3 * gap, lambda: cached, lambda: (gap, log_kernel(lattice, gap))
            )

        def row_at(kernel: Array, y: Array) -> Array:
            position = jnp.clip(y / lattice.width - 0.5, 0, len(kernel) - 1)
            cell = jnp.minimum(position.astype(jnp.int32), len(kernel) - 2)
            return kernel[cell] + (position - cell) * (kernel[cell + 1] - kernel[cell])

        def look_back(carry: tuple[Array, tuple[Array, Array]], gap: Array) -> tuple[tuple, Array]:
            def through_gap() -> tuple[Array, tuple[Array, Array]]:
                cached = kernel_for(gap, carry[1])
                earlier = jax.nn.logsumexp(cached[1] + (carry[0] + lattice.log_mass)[:, None], axis=0)
                return jnp.maximum(earlier - earlier.max(), LOG_ZERO), cached

            return lax.cond(gap > 0, through_gap, lambda: carry), carry[0] + lattice.log_mass

        cached = (last_gap, log_kernel(lattice, last_gap))
        (_, cached), pulls = lax.scan(look_back, (row_at(cached[1], goal), cached), gaps[:-1], reverse=True)

        def step(carry: tuple[Array, Array, tuple], inputs: tuple[Array, Array, Array]) -> tuple[tuple, Array]:
            (cell, _, cached), (index, gap, pull) = carry, inputs

            def move() -> tuple[Array, Array, tuple]:
                fresh = kernel_for(gap, cached)
                # An extra row is the start itself, which lies between cells.
                rows = jnp.concatenate([fresh[1], row_at(fresh[1], task.origin)[None]])
                landed = jump(rows, pull, cell, uniforms(seed, index, (count,)))
                return landed, place_in_cell(derive(seed, index + 1), chart, lattice, landed), fresh

            carry = lax.cond(gap > 0, move, lambda: carry)
            return carry, carry[1]

        begin = (jnp.full(count, len(lattice.log_mass), jnp.int32), jnp.full(count, task.origin), cached)
        _, inner = lax.scan(step, begin, (jnp.arange(len(shares) - 1), gaps[:-1], pulls))
        known = jnp.concatenate([begin[1][None], inner, jnp.full((1, count), goal)])
        known_times = lax.cummax(jnp.where(jnp.pad(gaps, (1, 0)) > 0, times, 0))

        def filled() -> Array:
            return reflect(brownian_fill(derive(seed, 0), known_times[:, None], known, times[:, None]), 0, chart.span)

        paths = lax.cond(jnp.all(gaps > 0), lambda: known, filled)
        states = lax.cond(jnp.any(chart.walls & (chart.dimensions < 4)), chart.state_near_walls, chart.state_at, paths)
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
def lattice_on(chart: Chart, horizon: Array, stride: int = 1) -> Lattice:
    return make_lattice(chart, horizon, stride)


@compiled_for(effort="least")
def lattice_error(fine: Lattice, coarse: Lattice, tasks: Tasks, shares: Array) -> Array:
    """The error of the bridge's mean and deviation near each end and midway, from halving the cells."""
    shortest = jnp.minimum(4 * MIN_STEP_IN_CELLS * fine.width**2 / tasks.duration, 0.5)
    early, late = (jnp.clip(share, shortest, 0.5) for share in (shares[0], shares[-1]))
    before = (jnp.stack([early, jnp.full_like(early, 0.5), 1 - late]) * tasks.duration).ravel()
    ends = jnp.tile(jnp.stack([tasks.origin, tasks.origin + tasks.move]), 3)
    durations = jnp.stack([before, jnp.tile(tasks.duration, 3) - before])
    one, other = meet(fine, ends, durations), meet(coarse, ends, durations)
    errors = jnp.maximum(jnp.abs(one.mean - other.mean), 2 * jnp.abs(one.deviation - other.deviation))
    errors = errors / (3 * jnp.maximum(one.deviation, 2 * fine.width))
    errors = jnp.where(jnp.isfinite(one.log_kernel + other.log_kernel), errors, jnp.inf)
    too_short = tasks.duration < 2 * MIN_STEP_IN_CELLS * fine.width**2
    return jnp.where(too_short, jnp.inf, errors.reshape(3, -1).max(0))


def lattice_errors(chart: Chart, fine: Lattice, tasks: Tasks, shares: Array) -> np.ndarray:
    """`lattice_error` in chunks of one compiled shape."""
    coarse = lattice_on(chart, fine.horizon, stride=2)
    count = len(tasks.status)
    chunks = np.minimum(np.arange(count + -count % _CHECKED_INTERVALS), count - 1).reshape(-1, _CHECKED_INTERVALS)
    parts = [lattice_error(fine, coarse, jax.tree.map(lambda x, rows=rows: x[rows], tasks), shares) for rows in chunks]
    return np.concatenate(parts)[:count]


def flag_lattice_error(status: Array, error: Array) -> Array:
    return flagged(status, ~(error < 2 * TOLERANCE), Status.UNRESOLVED)
