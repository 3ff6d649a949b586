"""Bridges from one table of the model's transitions, which serves all intervals of a call.

The work belongs to the model and is done once. An interval then costs only look-ups on the device, and each of its
points is a smooth function of the parameters, the ends and one normal number. `_tables` has the mathematics.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import _tables as tables
from ..._numerics import derive, normal_pairs, uniforms
from ..._runtime import (
    Array,
    BlockShape,
    block_rows,
    branch,
    constant,
    hybrid,
    in_tiles,
    materialised,
    on_cpu,
    slice_of,
    tile_rows,
    tuning,
    xp,
)
from ..._scalar import Window
from ..._sde import Intervals, Status, flagged, is_linear
from ..request import Grid, Request
from .interface import AnyBoundaryMethod, Draws, Job

_TILES = 4  # that are drawn together on a CPU. A point's loop is short, so it needs more lanes than others do.
_FEW_INTERVALS = 64  # Under `jit` no table can be refined, so these get a finer one at once.
# Of setting up, of a nearly normal point, and of one from the table.
_CPU_COSTS, _ACCELERATOR_COSTS = (3e7, 20, 900), (2e7, 0.3, 20)


class Tabulated(AnyBoundaryMethod):
    """A job's `details` are the `absorbed_side` of its ends, if any may be absorbed."""

    name = "table"
    differentiable = takes_own_times = True

    def least_cost(self, request: Request) -> tuple[float, float]:
        setup, point, _ = _CPU_COSTS if on_cpu() else _ACCELERATOR_COSTS
        return setup, request.samples * request.steps * point

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        is_finer, window = request.traced and request.size <= _FEW_INTERVALS, _window_for(request, rows)
        make = self.prepare if request.traced else self._offer
        return [make(request, rows, window, tables.Resolution(tables.FEWEST_NODES * (1 + is_finer)))]

    def refined(self, request: Request, job: Job, rows: np.ndarray) -> Iterable[Job]:
        parts = tables.refinements(request.model, request.intervals, rows, job.size)
        return [self.prepare(request, some, _window_for(request, some), size) for some, size in parts]

    def prepare(self, request: Request, rows: Array, window: Window, size: tables.Resolution) -> Job:
        return self.completed(request, self._offer(request, rows, window, size))

    def completed(self, request: Request, job: Job) -> Job:
        return dataclasses.replace(job, tables=tables.with_kernel(job.tables, job.intervals.duration.max()))

    def _offer(self, request: Request, rows: Array, window: Window, size: tables.Resolution) -> Job:
        """The cost follows from the landscape, which needs no compiling."""
        model, intervals = request.model, request.intervals_at(rows)
        made = tables.tables_for(model, window, None, size.nodes)
        sides, cost = tables.sides_of(model, intervals), None
        if not is_linear(model):
            lengths, log_speed = made.landscape.lengths * made.landscape.unit, made.landscape.log_speed[:-1]
            cost = _cost(
                *constant((lengths, log_speed, intervals.duration, float(request.samples), float(request.steps)))
            )
        details = None if sides is None else sides.T
        return self.job(request, rows, made, 0, details, cost, window, size)

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        if not on_cpu():
            return BlockShape(block_rows(max(request.steps + 1, job.size.nodes)))
        rows, width = block_rows(request.steps + 1), _TILES * tuning().tile_rows
        return BlockShape(rows // width * width or rows)

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        points, tile = len(grid.elapsed), tile_rows(shape.slots)
        width = tile * max(count for count in range(1, _TILES + 1) if shape.slots % (count * tile) == 0)

        def draw_tile(first: Array) -> tuple[Array, ...]:
            columns = job.intervals, job.details, job.skipped
            intervals, sides, skipped = jax.tree.map(lambda column: slice_of(column, first, width), columns)
            rows = jnp.arange(points // 2 + 1, dtype=jnp.int32)[:, None]
            pairs = materialised(lambda: normal_pairs(seed, rows, (width,), first), job.draws_in_use)
            normals = jnp.concatenate([pairs.real, pairs.imag])[: points + 1]
            uniform = uniforms(derive(seed, 2), 0, (width,), first)
            return _bridges(job, grid, intervals, None if sides is None else sides.T, skipped, normals, uniform)

        blank = jnp.zeros((shape.slots, 1, points)), jnp.zeros((shape.slots, 1), jnp.int8), jnp.zeros((shape.slots, 1))
        return Draws(*in_tiles(draw_tile, blank, job.slots_in_use, width))


def _window_for(request: Request, rows: np.ndarray) -> Window:
    return tables.window_of(request.model, request.intervals_at(rows))


def _times(grid: Grid, intervals: Intervals, unit: Array) -> tables.Times:
    if intervals.at is None:
        until = jnp.append(jnp.cumsum(grid.fractions[::-1])[::-1], 0)
        return tables.Times(grid.elapsed[:, None], until[:, None] / until[0], intervals.duration * unit)
    since = jnp.vstack([0 * intervals.duration, jnp.minimum(intervals.at.T, intervals.duration), intervals.duration])
    return tables.Times(since, intervals.duration - since, unit)


def _bridges(
    job: Job, grid: Grid, intervals: Intervals, sides: Array, skipped: Array, normals: Array, uniform: Array
) -> tuple[Array, ...]:
    """The paths, their status, and the scores of their windings."""
    landscape, kernel, period = job.tables
    ends, duration, doubtful, outside = tables.placed(job.tables, intervals, sides)
    times = _times(grid, intervals, landscape.unit**-2)
    status: Any = flagged(0, outside, Status.OUTSIDE_PLAN)
    score, stopped = jnp.zeros_like(duration), False
    if period is not None:
        end, score, is_cut = tables.winding(*tables.images(kernel, ends[0], ends[1], duration, period), uniform)
        ends, doubtful = ends.at[1].set(end), doubtful | is_cut
    if sides is not None:
        arrives = (sides[0] == 0) & (sides[1] != 0)
        status = flagged(status * (sides[0] == 0), tables.is_unreachable(landscape.absorbs, sides), Status.UNREACHABLE)
        drawn = functools.partial(tables.arrival, kernel, ends[0], ends[1], duration, uniform)
        arrival = branch(arrives.any(), drawn, lambda: duration)
        times = times._replace(arrival=jnp.where(arrives, arrival, duration * (sides[0] == 0)))
        stopped = (sides[1] != 0) & (times.since * times.unit >= times.arrival)
    # A lane that is not wanted should not ask for the table.
    times = times._replace(unit=jnp.where(skipped, 0, times.unit))
    positions, unresolved = tables.bridge_points(landscape, kernel, ends, times, normals, job.slots_in_use is None)

    def states() -> Array:
        return jnp.where(stopped, intervals.end, grid.inside(landscape.state_at(positions)))

    status = flagged(status, doubtful | unresolved, Status.UNRESOLVED)
    status = flagged(status, ~jnp.isfinite(positions[len(positions) // 2]), Status.NOT_FINITE)
    paths = states() if landscape.additive else materialised(states, job.draws_in_use)
    paths = paths.at[0].set(intervals.start).at[-1].set(intervals.end).T
    return paths[:, None], status[:, None], score[:, None]


@hybrid
def _cost(lengths: Array, log_speed: Array, duration: Array, samples: float, steps: float) -> Array:
    """About one point comes from the table for each squared length that the derivatives describe, where paths stay."""
    _, point, from_table = _CPU_COSTS if on_cpu() else _ACCELERATOR_COSTS
    weights = xp.exp(log_speed - log_speed.max())
    rate = 1.5 * (weights.sum() / xp.maximum(xp.sum(weights * lengths), 1e-12)) ** 2
    return samples * (steps * point + xp.minimum(rate * duration, steps) * from_table)
