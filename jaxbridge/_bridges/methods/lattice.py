"""Many bridges of one interval, by sampling the generator's chain step by step.

A backward pass gives each node's probability of reaching the end, and a forward pass draws each shown point from the
transitions times that. The pass is dear and a draw is cheap, so this beats the table where an interval has many
samples. It also follows a jump in a coefficient. Points too close in time for the nodes are filled in between others.

The chain stops at an absorbing wall, so a bridge to an inner state survives, and one to the wall stops on the way. On a
circle, the winding is whatever the points make it.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._boundaries import Atlas, bounded_window, line_of, make_atlas
from ..._numerics import derive, filled, filling, reflect, uniforms
from ..._runtime import (
    Array,
    BlockShape,
    block_rows,
    branch,
    compiled_for,
    from_chunks,
    hybrid,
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
    xp,
)
from ..._scalar import Window, check_window, generator, lattice_cover, walls
from ..._scalar.generator import Lattice, Line
from ..._sde import Intervals, Model, Status, absorbed_side, flagged, period_of
from ..._tables import FEWEST_NODES, Landscape, is_unreachable, landscape_for
from ..request import Grid, Request
from .anchors import anchor_gaps, anchors_of
from .interface import AnyBoundaryMethod, Draws, Job
from .lattice_walks import Ends, Step, drawn_nodes, end_weights, meeting, place_near, steps_over

_TOLERANCE = 0.012  # for the error of a mean or a deviation, in deviations
_CHECKED_INTERVALS, _TRACED_INTERVALS = 8, 4096
_TRACED_NODES = 512
_FEWEST_TICKS = 2**16  # in an interval
_MOST_INTERVALS = 64  # that "auto" leaves to it for few draws. Each takes a pass of its own.
_MANY_SAMPLES = 10_000
_BATCHED_ENTRIES = 2**24  # of the transition matrices that an accelerator holds for one block
_MOST_VALUES = 2**24  # of the paths in one block on a CPU
# Of setting up, and of an interval, a point of it, and a draw of that point.
_CPU_COSTS, _ACCELERATOR_COSTS = (8e7, 5e6, 4e5, 30), (2e7, 3e5, 1e4, 0.3)


class _LatticeTables(NamedTuple):
    landscape: Landscape
    lattice: Lattice
    usual: tuple[Step, Step] | None = None  # for the usual duration


class LatticeMethod(AnyBoundaryMethod):
    """A job's `size` is its number of nodes, and its `details` are its `Ends`."""

    name = "lattice"

    def least_cost(self, request: Request) -> tuple[float, float]:
        setup, interval, point, draw = _CPU_COSTS if on_cpu() else _ACCELERATOR_COSTS
        return np.inf if request.traced else setup, interval + request.steps * (point + request.samples * draw)

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        if request.method == "auto" and len(rows) > max(_MOST_INTERVALS, request.samples):
            return []
        if request.traced:
            return [self.prepare(request, rows, _window_for(request.model, request.intervals), _TRACED_NODES)]

        def attempt(rows: np.ndarray, window: Window, nodes: int) -> tuple[Job, np.ndarray]:
            job, errors = self._job_and_errors(request, rows, window, nodes)
            refine = _fills_by_a_wall(job, request.grid.fractions) & (nodes < generator.MOST_CELLS // 4)
            return job, errors / _TOLERANCE + refine

        # The finest takes half a minute, which the table spares "auto" if it has many samples to draw.
        most = generator.MOST_CELLS // (4 if request.method == "auto" and request.samples > _MANY_SAMPLES else 1)
        cover = lattice_cover(request.model, request.intervals, rows, attempt, most, window_of=_window_for)
        return [_with_usual_steps(job.only(served), request.grid) for job, served in cover]

    def prepare(self, request: Request, rows: Array, window: Any, size: int) -> Job:
        return self._job_and_errors(request, rows, window, size)[0]

    def _job_and_errors(self, request: Request, rows: Array, window: Window, nodes: int) -> tuple[Job, Array]:
        model, intervals, fractions = request.model, request.intervals_at(rows), request.grid.fractions
        atlas, horizon = make_atlas(model, window), intervals.duration.max()
        fine, coarse = (_lattice_on(_line(model, atlas, nodes=count), horizon) for count in (nodes, nodes // 2))
        (ends, status), tables = (
            _placed(model, atlas, intervals),
            _LatticeTables(landscape_for(model, window, FEWEST_NODES), fine),
        )
        job = self.job(request, rows, tables, status, ends, None, window, nodes)
        errors = _in_chunks(functools.partial(_error, fine, coarse, fractions=fractions), job, fractions)
        return job.with_flag(~(errors < 2 * _TOLERANCE), Status.UNRESOLVED), errors

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        rows = block_rows(request.steps + 1)
        if on_cpu():
            # Each block makes its own backward pass, so a finer lattice needs more rows to repay that.
            growth = min((job.size // generator.FEWEST_CELLS) ** 2 // 2, _MOST_VALUES // (rows * (request.steps + 1)))
            return BlockShape(1, 1, rows * max(growth, 1))
        samples = min(power_of_two(request.samples), rows)
        return BlockShape(
            max(min(rows // samples, _BATCHED_ENTRIES // job.size**2, power_of_two(len(job.rows))), 1), 1, samples
        )

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        def draw_one(inputs: tuple[Any, ...]) -> tuple[Array, Array]:
            slot, skipped, remaining, interval, ends = inputs
            wanted = jnp.minimum(remaining, shape.samples)
            return branch(
                skipped | (ends.sides[0] != 0),
                lambda: (jnp.full((shape.samples, len(grid.elapsed)), interval.start), jnp.zeros((), bool)),
                lambda: _bridges(derive(seed, slot), job.tables, grid, interval, ends, shape.samples, wanted),
            )

        paths, lost = map_rows(
            draw_one, (jnp.arange(shape.slots), job.skipped, job.remaining, job.intervals, job.details)
        )
        return Draws(paths, flagged(0, lost[:, None], Status.NOT_FINITE))


_lattice_on = compiled_for(effort="least")(generator.make_lattice)


@hybrid
def _line(model: Model, atlas: Atlas, *, nodes: int = 0) -> Line:
    return line_of(model, atlas, nodes - (period_of(model) is None))


def _window_for(model: Model, intervals: Intervals) -> Window:
    check_window(window := _window_around(model, intervals))
    return window


@hybrid
def _window_around(model: Model, intervals: Intervals) -> Window:
    return bounded_window(model, intervals.ends, intervals.duration)


@hybrid
def _placed(model: Model, atlas: Atlas, intervals: Intervals) -> tuple[Ends, Array]:
    sides = xp.asarray(absorbed_side(model, intervals.ends))
    positions = xp.where(sides == 0, atlas.locate(model, intervals.ends), atlas.span * (sides > 0))
    beyond = (~atlas.walls[0] & (intervals.ends < atlas.states[0])) | (
        ~atlas.walls[1] & (intervals.ends > atlas.states[-1])
    )
    status = flagged(0, (beyond & (sides == 0)).any(0) & (period_of(model) is None), Status.OUTSIDE_PLAN)
    return Ends(positions.T, sides.T), flagged(status, is_unreachable(atlas.absorbs, sides), Status.UNREACHABLE)


def _gaps(lattice: Lattice, grid: Grid, duration: Array) -> Array:
    return anchor_gaps(grid, generator.MIN_STEP_IN_CELLS * lattice.width**2 / duration) * duration


@compiled_for(effort="least")
def _steps_for(lattice: Lattice, grid: Grid, duration: Array) -> tuple[Step, Step]:
    return steps_over(lattice, grid, _gaps(lattice, grid, duration))


def _with_usual_steps(job: Job, grid: Grid) -> Job:
    """On a CPU, a fine lattice's matrices take longer than the rest of a block. Most intervals can share them."""
    if not on_cpu() or job.size == generator.FEWEST_CELLS:
        return job
    duration = np.sort(job.intervals.duration)[len(job.rows) // 2]
    return dataclasses.replace(job, tables=job.tables._replace(usual=_steps_for(job.tables.lattice, grid, duration)))


def _bridges(
    seed: Array, tables: _LatticeTables, grid: Grid, interval: Intervals, ends: Ends, count: int, wanted: Array
) -> tuple[Array, Array]:
    """`count` rows of which the first `wanted` are bridges, and whether their probabilities underflowed."""
    (landscape, lattice, usual), duration, width, side = tables, interval.duration, tile_rows(count), ends.sides[1]
    line, gaps, walled = lattice.line, _gaps(lattice, grid, duration), any(landscape.walled)
    nodes = drawn_nodes(seed, lattice, steps_over(lattice, grid, gaps, usual), grid, gaps, ends, count, wanted)
    anchors = anchors_of(gaps)
    points, plan = jnp.arange(len(anchors))[:, None], filling(grid.elapsed[anchors], grid.fractions)

    def finish_tile(first: Array) -> Array:
        part = slice_of(nodes, first, width, 1)
        uniform = uniforms(seed, (len(gaps) + anchors[1:-1, None]), (width,), first)
        inner = jnp.where(anchors[1:-1, None] > 0, place_near(uniform, lattice, part, walled), ends.positions[0])
        known = jnp.concatenate(
            [jnp.full((1, width), ends.positions[0]), inner, jnp.full((1, width), ends.positions[1])]
        )

        def fill(index: int, known: Array) -> Array:
            padded = jnp.pad(known, [(1, 0), (0, 0)])
            return filled(derive(seed, index), plan, padded, lambda y: y, len(known), first, jnp.sqrt(duration))

        def between() -> Array:
            if line.periodic:
                turns = jnp.cumsum(jnp.round(jnp.diff(known, axis=0, prepend=known[:1]) / line.span), 0)
                return fill(0, known - turns * line.span)
            if not walled:
                return fill(0, known)
            noises = lax.map(lambda index: fill(index, known * (index == 0)), jnp.arange(3))
            return _filled_by_walls(line, side, grid.elapsed * duration, anchors, known, noises)

        y = branch(jnp.all(gaps > 0), lambda: known, lambda: jnp.where(anchors[:, None] == points, known, between()))
        states = grid.pinned(
            points,
            landscape.state_at((y % line.span if line.periodic else y) / landscape.unit),
            interval.start,
            interval.end,
        )
        return jnp.where((side != 0) & (y == ends.positions[1]) & (points > 0), interval.end, states).T

    lost = jnp.any((nodes[-1:] < 0) & (jnp.arange(count) < wanted))
    return in_tiles(finish_tile, jnp.zeros((count, len(gaps) + 1)), wanted), lost


def _filled_by_walls(line: Line, side: Array, times: Array, anchors: Array, known: Array, noises: Array) -> Array:
    """Points between `known` ones, from a Brownian filling of those and two Brownian bridges between zeros.

    A wall repels survivors like further dimensions do. A path that stops before the next anchor heads for the mean
    overshoot beyond the wall, and stops where it first passes the wall.
    """
    following = lax.cummin(jnp.where(anchors == jnp.arange(len(anchors)), anchors, len(anchors)), reverse=True)
    gap, wall = (times[following] - times[anchors])[:, None], line.span * (side > 0)
    stops = (side != 0) & (known[following] == wall)
    overshoot = (times - times[anchors])[:, None] / (jnp.abs(known - wall) + 1.25 * jnp.sqrt(gap) + 1e-30)
    passed = stops & ((side * (noises[0] - wall) + overshoot >= 0) | (known == wall))
    y = noises[0] + stops * side * overshoot
    upper = y > line.span / 2
    extra = jnp.where(line.absorbs, 3 - line.dimensions, jnp.maximum(line.dimensions - 1, 0)) / 2
    sideways = jnp.where(upper, extra[1], extra[0]) * ~stops * (noises[1] ** 2 + noises[2] ** 2)
    distance = jnp.sqrt(jnp.where(upper, line.span - y, y) ** 2 + sideways)
    y = reflect(jnp.where(upper, line.span - distance, distance), 0, line.span)
    return jnp.where(jnp.cumsum(passed, 0) > 0, wall, jnp.clip(y, 1e-7 * line.span, (1 - 1e-6) * line.span))


def _checked_times(width: Array, duration: Array, fractions: Array) -> Array:
    """(2, 3 × intervals): the times from either end to an early, a middle and a late point."""
    shortest = jnp.minimum(4 * generator.MIN_STEP_IN_CELLS * width**2 / duration, 0.5)
    early, late = (jnp.clip(fraction, shortest, 0.5) for fraction in (fractions[0], fractions[-1]))
    before = (jnp.stack([early, jnp.full_like(early, 0.5), 1 - late]) * duration).ravel()
    return jnp.stack([before, jnp.tile(duration, 3) - before])


@compiled_for(effort="least")
def _error(fine: Lattice, coarse: Lattice, ends: Ends, duration: Array, fractions: Array) -> Array:
    """The error of the bridge's mean and deviation near each end and midway, from halving the nodes."""

    def moments(lattice: Lattice) -> tuple[Array, Array]:
        first, last = (jnp.tile(x, (3, 1)) for x in jax.vmap(functools.partial(end_weights, lattice))(*ends))
        laws = meeting(lattice, first, last, _checked_times(fine.width, duration, fractions))
        radius = lattice.line.span / (2 * np.pi)
        points = radius * jnp.exp(1j * lattice.positions / radius) if lattice.line.periodic else lattice.positions
        mean = jnp.sum(laws * points, 1)
        return mean, jnp.sqrt(jnp.sum(laws * jnp.abs(points - mean[:, None]) ** 2, 1))

    (mean, deviation), other = moments(fine), moments(coarse)
    errors = jnp.maximum(jnp.abs(mean - other[0]), 2 * jnp.abs(deviation - other[1]))
    errors = (errors / (3 * jnp.maximum(deviation, 2 * fine.width))).reshape(3, -1).max(0)
    lost = jnp.isnan(errors) | (duration < 2 * generator.MIN_STEP_IN_CELLS * fine.width**2)
    # A far longer interval in the batch may have made the ladder's tick too coarse for this one's steps.
    lost |= (4 * fine.tick > fine.width**2) & (duration < _FEWEST_TICKS * fine.tick)
    return jnp.where(ends.sides[:, 0] != 0, 0, jnp.where(lost, jnp.inf, errors))


def _in_chunks(error: Callable[[Any, Array], Array], job: Job, fractions: Array) -> Array:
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
    """Whether shown points would be filled in beside a wall, which they then feel only roughly."""
    (landscape, lattice, _), duration, (ends, sides) = job.tables, job.intervals.duration, job.details
    is_filled = duration * np.median(fractions) < generator.MIN_STEP_IN_CELLS * float(lattice.width) ** 2
    products = np.stack([ends.prod(1), (float(lattice.line.span) - ends).prod(1)], 1)
    felt = landscape.walls & (np.asarray(lattice.line.dimensions) < walls.GRAZED)
    touched = np.sum(felt * np.exp(-2 * np.maximum(products, 0) / duration[:, None]), 1)
    return is_filled & (sides[:, 0] == 0) & (touched > walls.NEGLIGIBLE)
