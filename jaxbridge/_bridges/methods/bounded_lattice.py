"""Lattice bridges for a model that absorbs or wraps around.

As in `lattice.py`, a backward pass gives each node's probability of the end, and a forward pass draws the points. The
chain here stops at an absorbing wall, so a bridge to an inner state survives, and one to the wall stops on the way. On
a circle, the winding is whatever the points make it.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._boundaries import Atlas, bounded_window, make_atlas
from ..._boundaries.chain import Chain, end_weights, log_transitions, make_chain, meeting, place_near
from ..._numerics import derive, filled, filling, reflect, uniforms
from ..._runtime import (
    Array,
    branch,
    compiled_for,
    hybrid,
    in_tiles,
    select_rows,
    slice_of,
    tile_rows,
    xp,
)
from ..._scalar import Window, check_window, generator, lattice_cover
from ..._sde import Intervals, Model, Status, absorbed_side, flagged, period_of
from ..request import Grid, Request
from .anchors import anchor_gaps, anchors_of
from .interface import Job
from .lattice import TOLERANCE, TRACED_CELLS, LatticeMethod, checked_times, errors_in_chunks

_MOST_NODES, _FEWEST_TICKS = 1024, 2**16


class _Tables(NamedTuple):
    model: Model
    atlas: Atlas
    chain: Chain


class _Ends(NamedTuple):
    """(intervals, 2) each."""

    positions: Array
    sides: Array


class BoundedLattice(LatticeMethod):
    """A job's `size` is its number of nodes."""

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        if request.traced:
            return [self.prepare(request, rows, _window_for(request.model, request.intervals), TRACED_CELLS)]

        def attempt(rows: np.ndarray, window: Window, size: int) -> tuple[Job, np.ndarray]:
            job, errors = self._job_and_errors(request, rows, window, size)
            # Points that are filled in feel a wall only roughly.
            chain, steps = job.tables.chain, job.intervals.duration * np.median(request.grid.fractions)
            fills = (steps < generator.MIN_STEP_IN_CELLS * float(chain.width) ** 2) & (job.details.sides[:, 0] == 0)
            return job, errors / TOLERANCE + (fills & (not chain.periodic and size < _MOST_NODES // 2))

        cover = lattice_cover(request.model, request.intervals, rows, attempt, _MOST_NODES, window_of=_window_for)
        return [job.only(served) for job, served in cover]

    def _job_and_errors(self, request: Request, rows: Array, window: Window, cells: int) -> tuple[Job, Array]:
        model, intervals = request.model, select_rows(request.intervals, rows)
        atlas, periodic = make_atlas(model, window), period_of(model) is not None
        fine, coarse = (_chain_on(atlas, intervals.duration.max(), size, periodic) for size in (cells, cells // 2))
        ends, status = _placed(model, atlas, intervals)
        job = self.job(request, rows, _Tables(model, atlas, fine), status, ends, None, window, cells)
        fractions = request.grid.fractions
        errors = errors_in_chunks(functools.partial(_error, atlas, fine, coarse, fractions=fractions), job, fractions)
        return job.with_flag(~(errors < 2 * TOLERANCE), Status.UNRESOLVED), errors

    def edge_probability(self, request: Request, rows: Array, window: Window) -> Array:
        if period_of(request.model) is None:
            return super().edge_probability(request, rows, window)
        return np.zeros(len(rows), np.float32)

    def _stays(self, ends: _Ends) -> Array:
        return ends.sides[0] != 0

    def _bridges(self, *inputs: Any) -> tuple[Array, Array]:
        return _bridges(*inputs)


_chain_on = compiled_for("size", "periodic", effort="least")(make_chain)


def _window_for(model: Model, intervals: Intervals) -> Window:
    check_window(window := _window_around(model, intervals))
    return window


@hybrid
def _window_around(model: Model, intervals: Intervals) -> Window:
    return bounded_window(model, intervals.ends, intervals.duration)


@hybrid
def _placed(model: Model, atlas: Atlas, intervals: Intervals) -> tuple[_Ends, Array]:
    sides = xp.asarray(absorbed_side(model, intervals.ends))
    positions = xp.where(sides == 0, atlas.locate(model, intervals.ends), atlas.span * (sides > 0))
    unreached = (sides[0] == 0) & (sides[1] != 0) & ~xp.where(sides[1] < 0, atlas.absorbs[0], atlas.absorbs[1])
    return _Ends(positions.T, sides.T), flagged(0, unreached, Status.UNREACHABLE)


@compiled_for(effort="least")
def _error(atlas: Atlas, fine: Chain, coarse: Chain, ends: _Ends, duration: Array, fractions: Array) -> Array:
    """The error of the bridge's mean and deviation near each end and midway, from halving the nodes."""

    def moments(chain: Chain) -> tuple[Array, Array]:
        first, last = (jnp.tile(own, (3, 1)) for own in jax.vmap(functools.partial(end_weights, chain, atlas))(*ends))
        laws = meeting(chain, first, last, checked_times(fine.width, duration, fractions))
        radius = atlas.span / (2 * np.pi)
        points = radius * jnp.exp(1j * chain.positions / radius) if chain.periodic else chain.positions
        mean = jnp.sum(laws * points, 1)
        return mean, jnp.sqrt(jnp.sum(laws * jnp.abs(points - mean[:, None]) ** 2, 1))

    (mean, deviation), other = moments(fine), moments(coarse)
    errors = jnp.maximum(jnp.abs(mean - other[0]), 2 * jnp.abs(deviation - other[1]))
    errors = (errors / (3 * jnp.maximum(deviation, 2 * fine.width))).reshape(3, -1).max(0)
    lost = jnp.isnan(errors) | (duration < 2 * generator.MIN_STEP_IN_CELLS * fine.width**2)
    # A far longer interval in the batch may have made the ladder's tick too coarse for this one's steps.
    lost |= (4 * fine.tick > fine.width**2) & (duration < _FEWEST_TICKS * fine.tick)
    return jnp.where(ends.sides[:, 0] != 0, 0, jnp.where(lost, jnp.inf, errors))


def _log_product(log_matrix: Array, log_vector: Array) -> Array:
    terms = log_matrix + log_vector
    peaks = terms.max(-1)
    return jnp.maximum(peaks + jnp.log(jnp.exp(terms - peaks[..., None]).sum(-1)), generator.LOG_ZERO)


def _nodes(seed: Array, tables: _Tables, grid: Grid, gaps: Array, ends: _Ends, count: int, wanted: Array) -> Array:
    """(inner points, `count`). A point without a gap repeats the one before, and a lost path is negative."""
    chain = tables.chain
    first, last = (
        jnp.where(own > 0, jnp.log(own), generator.LOG_ZERO) for own in end_weights(chain, tables.atlas, *ends)
    )

    def kernel_for(gap: Array, cached: tuple[Array, Array]) -> tuple[Array, Array]:
        is_same = jnp.abs(gap - cached[0]) < 1e-3 * gap
        return branch(is_same, lambda: cached, lambda: (gap, log_transitions(chain, gap)))

    final = gaps[-1], log_transitions(chain, gaps[-1])
    # An even grid has one other gap, so its loops need not look for more.
    usual = kernel_for(gaps[:-1].max(initial=0), final) if grid.even else final

    def look_back(carry: tuple[Array, Any], gap: Array) -> tuple[Any, Array]:
        def through_gap() -> tuple[Array, Any]:
            cached = usual if grid.even else kernel_for(gap, carry[1])
            earlier = _log_product(cached[1], carry[0])
            return jnp.maximum(earlier - earlier.max(), generator.LOG_ZERO), None if grid.even else cached

        return branch(gap > 0, through_gap, lambda: carry), carry[0]

    carry = _log_product(final[1], last), None if grid.even else final
    (_, cached), later_odds = lax.scan(look_back, carry, gaps[:-1], reverse=True)

    def step(carry: tuple[Array, Any], inputs: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        index, gap, log_odds = inputs

        def move() -> tuple[Array, Any]:
            cached = usual if grid.even else kernel_for(gap, carry[1])
            # An extra row is the start itself, which lies between nodes.
            rows = jnp.concatenate([cached[1], _log_product(cached[1][around].T, first[around])[None]])
            return generator.jump(seed, index, rows, log_odds, carry[0], wanted), None if grid.even else cached

        carry = branch(gap > 0, move, lambda: carry)
        return carry, carry[0]

    around, begin = lax.top_k(first, 2)[1], jnp.full(count, len(first), jnp.int32)
    return lax.scan(step, (begin, cached), (jnp.arange(1, len(gaps), dtype=jnp.int32), gaps[:-1], later_odds))[1]


def _bridges(
    seed: Array, tables: _Tables, grid: Grid, interval: Intervals, ends: _Ends, count: int, wanted: Array
) -> tuple[Array, Array]:
    """`count` rows of which the first `wanted` are bridges, and whether their probabilities underflowed."""
    (model, atlas, chain), duration, width, side = tables, interval.duration, tile_rows(count), ends.sides[1]
    gaps = anchor_gaps(grid, generator.MIN_STEP_IN_CELLS * chain.width**2 / duration) * duration
    nodes, anchors = _nodes(seed, tables, grid, gaps, ends, count, wanted), anchors_of(gaps)
    points, plan = jnp.arange(len(anchors))[:, None], filling(grid.elapsed[anchors], grid.fractions)

    def finish_tile(first: Array) -> Array:
        own = slice_of(nodes, first, width, 1)
        uniform = uniforms(seed, (len(gaps) + anchors[1:-1, None]), (width,), first)
        inner = jnp.where(anchors[1:-1, None] > 0, place_near(uniform, chain, atlas, own), ends.positions[0])
        known = jnp.concatenate(
            [jnp.full((1, width), ends.positions[0]), inner, jnp.full((1, width), ends.positions[1])]
        )

        def fill(index: int, known: Array) -> Array:
            padded = jnp.pad(known, [(1, 0), (0, 0)])
            return filled(derive(seed, index), plan, padded, lambda y: y, len(known), first, jnp.sqrt(duration))

        def between() -> Array:
            if chain.periodic:
                turns = jnp.cumsum(jnp.round(jnp.diff(known, axis=0, prepend=known[:1]) / atlas.span), 0)
                return fill(0, known - turns * atlas.span)
            noises = lax.map(lambda index: fill(index, known * (index == 0)), jnp.arange(3))
            return _filled_by_walls(atlas, side, grid.elapsed * duration, anchors, known, noises)

        y = branch(jnp.all(gaps > 0), lambda: known, lambda: jnp.where(anchors[:, None] == points, known, between()))
        states = grid.pinned(
            points, atlas.state_at(y % atlas.span if chain.periodic else y, model), interval.start, interval.end
        )
        return jnp.where((side != 0) & (y == ends.positions[1]) & (points > 0), interval.end, states).T

    lost = jnp.any((nodes[-1:] < 0) & (jnp.arange(count) < wanted))
    return in_tiles(finish_tile, jnp.zeros((count, len(gaps) + 1)), wanted), lost


def _filled_by_walls(atlas: Atlas, side: Array, times: Array, anchors: Array, known: Array, noises: Array) -> Array:
    """Points between `known` ones, from a Brownian filling of those and two Brownian bridges between zeros.

    A wall repels survivors like further dimensions do. A path that stops before the next anchor heads for the mean
    overshoot beyond the wall, and stops where it first passes the wall.
    """
    following = lax.cummin(jnp.where(anchors == jnp.arange(len(anchors)), anchors, len(anchors)), reverse=True)
    gap, wall = (times[following] - times[anchors])[:, None], atlas.span * (side > 0)
    stops = (side != 0) & (known[following] == wall)
    overshoot = (times - times[anchors])[:, None] / (jnp.abs(known - wall) + 1.25 * jnp.sqrt(gap) + 1e-30)
    passed = stops & ((side * (noises[0] - wall) + overshoot >= 0) | (known == wall))
    y = noises[0] + stops * side * overshoot
    upper = y > atlas.span / 2
    extra = jnp.where(atlas.absorbs, 3 - atlas.dimensions, jnp.maximum(atlas.dimensions - 1, 0)) / 2
    sideways = jnp.where(upper, extra[1], extra[0]) * ~stops * (noises[1] ** 2 + noises[2] ** 2)
    distance = jnp.sqrt(jnp.where(upper, atlas.span - y, y) ** 2 + sideways)
    y = reflect(jnp.where(upper, atlas.span - distance, distance), 0, atlas.span)
    return jnp.where(jnp.cumsum(passed, 0) > 0, wall, jnp.clip(y, 1e-7 * atlas.span, (1 - 1e-6) * atlas.span))
