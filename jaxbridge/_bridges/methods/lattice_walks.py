"""Bridges of the generator's chain: their ends, their laws, and the draws of their nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import matmul, take, uniforms
from ..._runtime import Array, branch, in_tiles, on_cpu, short_loop, slice_of, tile_rows, tuning, with_slice
from ..._scalar.generator import FEWEST_CELLS, LEVELS, LOG_ZERO, UNDERFLOW, Lattice, Transitions, log_transitions
from ..request import Grid

_FEW_PATHS = 64
_SAME_GAP = 1e-3  # a relative difference that a transition matrix does not resolve


class Ends(NamedTuple):
    """The last axis holds the start and the end."""

    positions: Array
    sides: Array  # as `absorbed_side` gives them


class Step(NamedTuple):
    duration: Array
    log_matrix: Array


def end_weights(lattice: Lattice, ends: Array, sides: Array) -> tuple[Array, Array]:
    """For a bridge between these two positions: the law of its first node, and the weight of each as its last."""
    size, nodes = len(lattice.stops), np.arange(len(lattice.stops))
    below = jnp.clip(jnp.floor(ends / lattice.width), 0, size - 2 + lattice.line.periodic).astype(jnp.int32)
    above, share = (below + 1) % size, jnp.clip(ends / lattice.width - below, 0, 1)
    # Next to a stop, a path gets away with the odds that the scale function gives.
    powers = jnp.maximum(2 - lattice.line.dimensions, 1e-3)
    down = jnp.where(lattice.stops[above], (1 - share) ** powers[1], 1 - share)
    up = jnp.where(lattice.stops[below], share ** powers[0], share)
    shares, stopped = jnp.stack([down, up]), lattice.stops[jnp.stack([below, above])]
    shares = jnp.where(stopped, 1 - shares[::-1], jnp.maximum(shares, 1e-20))
    first = shares[0, 0] * (nodes == below[0]) + shares[1, 0] * (nodes == above[0])
    seam = (above[1] == 0) * (lattice.line.log_speed[-1] - lattice.line.log_speed[0])
    ratio = jnp.exp(jnp.clip(lattice.log_mass[above[1]] + seam - lattice.log_mass[below[1]], -20, 20))
    last = (shares[0, 1] * ratio * (nodes == below[1]) + shares[1, 1] * (nodes == above[1])) * ~lattice.stops
    at_walls = [(nodes == jnp.where(side < 0, 0, size - 1)) * 1.0 for side in sides]
    return jnp.where(sides[0] == 0, first, at_walls[0]), jnp.where(sides[1] == 0, last / last.max(), at_walls[1])


def meeting(lattice: Lattice, first: Array, last: Array, durations: Array) -> Array:
    """The law of the bridges with these (bridges, nodes) `end_weights`, `durations[0]` and `[1]` from their ends.

    It is NaN where it underflows. Where the chain is reversible, the end's part is run as a law too. It then follows
    the drift, and does not underflow when that end lies far in a tail.
    """
    ticks, stops = jnp.round(durations / lattice.tick).astype(jnp.int32), lattice.stops
    stopped = jnp.any((last > 0) & stops, 1, keepdims=True)
    reverses = ~stopped & (not lattice.line.periodic)

    def advance(pair: Array, rung: tuple[Array, Transitions]) -> tuple[Array, None]:
        level, (matrix, log_scale) = rung
        # Among survivors the scale cancels.
        scale, moved = jnp.where(stopped, jnp.exp(log_scale), 1), matmul(jnp.where(stops, 0, pair), matrix)
        laws = jnp.where(stops, stopped * (pair + moved), scale * moved)
        ahead = matmul(jnp.where(stops, pair[1], scale * pair[1]), matrix.T)
        moved = jnp.stack([laws[0], jnp.where(reverses, laws[1], ahead)])
        return jnp.where((ticks >> level & 1 == 1)[..., None], moved / moved.max(-1, keepdims=True), pair), None

    log_mass = jnp.where(reverses & ~stops, lattice.log_mass, 0)
    logs = jnp.log(jnp.stack([jnp.where(stops & ~stopped, 0, first), last])).at[1].add(log_mass)
    rungs = jnp.arange(LEVELS + 1, dtype=ticks.dtype), lattice.ladder
    pair = lax.scan(advance, jnp.exp(logs - logs.max(-1, keepdims=True)), rungs)[0]
    logs = jnp.where(pair > UNDERFLOW, jnp.log(pair), -jnp.inf).sum(0) - log_mass
    joint = jnp.exp(logs - logs.max(1, keepdims=True))
    return joint / joint.sum(1, keepdims=True)


def _log_product(log_matrix: Array, log_vector: Array) -> Array:
    terms = log_matrix + log_vector
    peaks = terms.max(-1)
    return jnp.maximum(peaks + jnp.log(jnp.exp(terms - peaks[..., None]).sum(-1)), LOG_ZERO)


def _step(lattice: Lattice, duration: Array, known: Step | None) -> Step:
    if known is None:
        return Step(duration, log_transitions(lattice, duration))
    is_same = jnp.abs(duration - known.duration) < _SAME_GAP * duration
    return branch(is_same, lambda: known, lambda: _step(lattice, duration, None))


def steps_over(lattice: Lattice, grid: Grid, gaps: Array, usual: tuple[Step, Step] | None = None) -> tuple[Step, Step]:
    """Over the last of the `gaps`, and over the others if the grid is even, since those are then all equal."""
    final = _step(lattice, gaps[-1], usual and usual[0])
    return final, _step(lattice, gaps[:-1].max(initial=0), usual[1] if usual else final) if grid.even else final


def drawn_nodes(
    seed: Array,
    lattice: Lattice,
    steps: tuple[Step, Step],
    grid: Grid,
    gaps: Array,
    ends: Ends,
    count: int,
    wanted: Array,
) -> Array:
    """(inner points, `count`). A point without a gap repeats the one before, and a lost path is negative."""
    first, last = (jnp.where(law > 0, jnp.log(law), LOG_ZERO) for law in end_weights(lattice, *ends))
    unroll = tuning().unroll if grid.even else 1

    def matrix_for(gap: Array, known: Step | None) -> tuple[Array, Step | None]:
        """And what to keep for the next gap."""
        step = steps[1] if grid.even else _step(lattice, gap, known)
        return step.log_matrix, None if grid.even else step

    def look_back(carry: tuple[Array, Any], gap: Array) -> tuple[Any, Array]:
        def through_gap() -> tuple[Array, Any]:
            matrix, known = matrix_for(gap, carry[1])
            return _log_product(matrix, carry[0] - carry[0].max()), known

        return branch(gap > 0, through_gap, lambda: carry), carry[0]

    carry = _log_product(steps[0].log_matrix, last), None if grid.even else steps[0]
    (_, known), later_odds = lax.scan(look_back, carry, gaps[:-1], reverse=True, unroll=unroll)

    def advance(carry: tuple[Array, Any], inputs: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        index, gap, log_odds = inputs

        def move() -> tuple[Array, Any]:
            matrix, known = matrix_for(gap, carry[1])
            # An extra row is the start itself, which lies between nodes.
            rows = jnp.concatenate([matrix, _log_product(matrix[around].T, first[around])[None]])
            return _jump(seed, index, rows, log_odds, carry[0], wanted), known

        carry = branch(gap > 0, move, lambda: carry)
        return carry, carry[0]

    around = jnp.nonzero(first > LOG_ZERO, size=2, fill_value=len(first) // 2)[0]
    begin, numbers = jnp.full(count, len(first), jnp.int32), jnp.arange(1, len(gaps), dtype=jnp.int32)
    return lax.scan(advance, (begin, known), (numbers, gaps[:-1], later_odds), unroll=unroll)[1]


def _jump(seed: Array, index: Array, log_rows: Array, log_ahead: Array, row: Array, wanted: Array) -> Array:
    """Draw nodes with the log odds `log_rows[row] + log_ahead` from row `index` of the seed, for the `wanted` paths.

    The result is negative where every node has underflowed, or where `row` is.
    """
    size, count = log_rows.shape[1], len(row)

    def sampler(log_rows: Array) -> Callable[[Array, Array], Array]:
        log_odds = log_rows + log_ahead
        peaks = log_odds.max(1)
        totals = _running_totals(jnp.exp(log_odds - peaks[:, None])).ravel()

        def draw(row: Array, first: Array) -> Array:
            begin = jnp.maximum(row, 0) * size
            target = uniforms(seed, index, row.shape, first) * (1 - 1e-6) * take(totals, begin + size - 1)

            def halve(level: Array, found: Array) -> Array:
                step = size >> level
                return found + step * (take(totals, found + step - 1) < target)

            found = short_loop(1, size.bit_length(), halve, begin).astype(jnp.int32)
            return jnp.where((row >= 0) & (take(peaks, jnp.maximum(row, 0)) > LOG_ZERO / 2), found - begin, -1)

        return draw

    def by_own_rows(paths: int) -> Array:
        lanes = jnp.where(row[:paths] < 0, -1, jnp.arange(paths, dtype=jnp.int32))
        return with_slice(row, sampler(log_rows[row[:paths]])(lanes, 0), 0)

    def by_table() -> Array:
        draw = sampler(log_rows)
        return in_tiles(lambda first: draw(slice_of(row, first, tile_rows(count)), first), row, wanted)

    if count < size:
        return by_own_rows(count)
    return lax.cond(wanted <= _FEW_PATHS, lambda: by_own_rows(_FEW_PATHS), by_table) if on_cpu() else by_table()


def _running_totals(terms: Array) -> Array:
    """Along each row. An accelerator takes several kernels for a cumulative sum, and one for this product."""
    size = terms.shape[1]
    if on_cpu() or size > 2 * FEWEST_CELLS:
        return jnp.cumsum(terms, axis=1)
    return matmul(terms, np.triu(np.ones((size, size), terms.dtype)))


def place_near(uniform: Array, lattice: Lattice, node: Array, walled: bool) -> Array:
    """A position about each node: uniform, or by the power law of a wall that is near. A stop keeps its own."""
    even = (node + uniform - 0.5) * lattice.width
    if lattice.line.periodic or not walled:
        return even
    last = len(lattice.stops) - 1
    upper = node > last // 2
    rank = jnp.where(upper, last - node, node)
    powers = jnp.clip(jnp.where(lattice.line.absorbs, 4 - lattice.line.dimensions, lattice.line.dimensions), 0.02, 20)
    power = jnp.where(upper, powers[1], powers[0])
    base = jnp.where(rank == 0, uniform, 1 + uniform * (jnp.where(upper, 3 ** powers[1], 3 ** powers[0]) - 1))
    distance = jnp.where(lattice.stops[node], 0, jnp.exp(jnp.log(base) / power) * lattice.width / 2)
    return jnp.where(rank < 2, jnp.where(upper, lattice.line.span - distance, distance), even)
