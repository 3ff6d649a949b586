"""Cells of its own for each move, over the states that its bridges can reach."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import integrate, slope
from .._runtime import Array, constant
from .._scalar import integrands
from .._sde import Model
from .atlas import Atlas, wall_laws
from .green import Cells

_NEGLIGIBLE = 18.0  # minus the log of the probability that a bridge leaves its cells. Derivatives magnify it.
_TRIES, _GROWTH = 14, 1.35  # of the distances tried as a bridge's reach
_ROUNDINGS = 32  # of a position, that are added to the reach, lest an edge fall on an end
_ROUNDING_GAIN = 8  # A move's length and rise are each rounded, and four deviations out that counts fourfold.
_GAP = 0.03  # left between a wall and the cells, in the lengths over which a solution changes


class Moves(NamedTuple):
    start: Array
    end: Array
    change: Array  # end - start, taken before they were rounded
    duration: Array
    side: Array  # -1 or 1 for a move that ends on the lower or the upper wall, and else 0
    cumulative: Array  # whether such a move may arrive at any time before its duration is over


def _reach(atlas: Atlas, ends: Array, duration: Array) -> Array:
    """How far below and above its sorted `ends` a bridge goes: as far as a lower potential can pay for the trip."""
    move, root = ends[1] - ends[0], jnp.sqrt(duration)
    clearance = jnp.minimum(root / 2, atlas.span / 4) * atlas.walls

    def potential(y: Array) -> Array:
        return jnp.maximum(
            jnp.interp(jnp.clip(y, clearance[0], atlas.span - clearance[1]), atlas.positions, atlas.potential), 0
        )

    along = potential(ends[0] + move * np.linspace(0, 1, 5))
    least = _NEGLIGIBLE * duration / (move + jnp.sqrt(move**2 + 2 * _NEGLIGIBLE * duration))
    tried = least * _GROWTH ** np.arange(_TRIES)
    lowest = lax.cummin(potential(ends[:, None] + np.array([[-1], [1]]) * tried), axis=1)
    gain = duration * jnp.maximum(along.max() - jnp.minimum(lowest, along.min()), 0)
    # The cost of a trip r is 2 r (r + move) / duration, and this r is paid for if the potential falls no further.
    budget = (_NEGLIGIBLE + gain) * duration
    paid = budget / (move + jnp.sqrt(move**2 + 2 * budget))
    return jnp.max(paid, axis=1, where=tried <= _GROWTH * paid, initial=0)


def _outline(atlas: Atlas, move: Moves, cells: int) -> tuple[Array, Array, Array]:
    """(3, cells + 1) nodes for one move; and for its two edges, which side each is on and whether it has a wall."""
    rising, root = jnp.where(move.side == 0, move.change >= 0, move.side > 0), jnp.sqrt(move.duration)
    states = jnp.sort(jnp.stack([move.start, move.end]))
    arrives, outward = move.side == np.array([-1, 1]), np.array([-1, 1])
    ends = jnp.interp(states, atlas.states, atlas.positions)
    scale = jnp.minimum(jnp.minimum(root, move.duration / (ends[1] - ends[0])), atlas.span)
    gaps = jnp.minimum(_GAP * scale, atlas.layers)
    gaps *= jnp.clip(gaps / (_GAP * root), _GAP, 1)  # their error adds up over a long time
    reach = _reach(atlas, ends, move.duration) + _ROUNDINGS * jnp.finfo(ends.dtype).eps * atlas.span
    shores, edges = jnp.stack([gaps[0], atlas.span - gaps[1]]), ends + outward * reach
    walled = atlas.walls & (arrives | (outward * edges >= outward * shores))
    edges = jnp.interp(jnp.where(walled, shores, edges), atlas.positions, atlas.states)
    inner = jnp.where(arrives, states[::-1], states)
    edges = jnp.stack([jnp.minimum(edges[0], inner[0]), jnp.maximum(edges[1], inner[1])])
    sides = jnp.where(rising, np.array([1, 0]), np.array([0, 1]))
    end = jnp.where(move.side == 0, move.end, edges[sides[0]])
    firsts, lasts = jnp.append(edges[sides], move.start), jnp.stack([end, move.start, end])
    # Cells are even in a measure that grows with the distance, and with the changes of the coefficients.
    # Where a strong drift takes most of that measure, half of them go to the places at which paths linger.
    whole, lingering = (
        jnp.diff(jnp.interp(edges, atlas.states, table))[0] for table in (atlas.roughness, atlas.roughness_in_transit)
    )
    share = jnp.where(whole > lingering, lingering / whole, 1)
    measure = share * (atlas.positions / root + atlas.roughness) + (1 - share) * atlas.roughness_in_transit
    begins, stops = (jnp.interp(ends, atlas.states, measure)[:, None] for ends in (firsts, lasts))
    nodes = jnp.interp(begins + (stops - begins) * np.arange(1, cells) / cells, measure, atlas.states)
    nodes = jnp.clip(nodes, jnp.minimum(firsts, lasts)[:, None], jnp.maximum(firsts, lasts)[:, None])
    return jnp.concatenate([firsts[:, None], nodes, lasts[:, None]], axis=1), sides, walled[sides]


def _following(nodes: Array, moves: Moves) -> Array:
    """The same (cells + 1, 3, intervals) nodes, whose derivative stretches them evenly as the ends move."""
    start, end = (end - lax.stop_gradient(end) for end in (moves.start, moves.end))
    end, whole = jnp.where(moves.side == 0, end, 0), nodes[-1] - nodes[0]
    even = np.linspace(0, 1, len(nodes))[:, None, None]
    share = jnp.where(whole == 0, even, (nodes - nodes[0]) / jnp.where(whole == 0, 1, whole))
    return nodes + (1 - share) * jnp.stack([0 * end, 0 * end, start]) + share * jnp.stack([end, start, end])


class Meshed(NamedTuple):
    cells: Cells
    log_measure: Array  # of the factor that turns a density in Lamperti space into that of the state
    error: Array  # of the quadrature within the cells and of rounding a long move, which merging cells does not show


def meshed(model: Model, atlas: Atlas, moves: Moves, cells: int) -> Meshed:
    """With so many cells in each stretch."""
    atlas, fixed = constant((atlas, moves))
    nodes, sides, walled = jax.vmap(lambda move: _outline(atlas, move, cells), out_axes=-1)(fixed)
    nodes, inward = _following(nodes.swapaxes(0, 1), moves), 1 - 2 * sides
    rounded = lax.stop_gradient(nodes[-1, 2] - nodes[0, 2])
    is_kept = (rounded == 0) | (fixed.side != 0) | (jnp.abs(fixed.change - rounded) > jnp.abs(rounded) / 2)
    unrounding = jnp.where(is_kept, 1, fixed.change / jnp.where(is_kept, 1, rounded))
    widths = jnp.diff(nodes, axis=0) * jnp.stack([jnp.ones_like(rounded), jnp.ones_like(rounded), unrounding])
    lengths, rises = integrate(lambda x: integrands(model, x), nodes[:-1], widths)
    sigma = model._diffusion_at(nodes)
    growth = jnp.log(sigma[1:] / sigma[:-1])
    lengths, rises = lengths * jnp.concatenate([inward, inward[1:]]), rises - growth

    edges = nodes[0, :2]
    gaps, dimensions, _ = wall_laws(model, sides, edges, model._drift_at(edges), *slope(model._diffusion_at, edges))
    gaps, dimensions = jnp.where(walled, gaps, 0), jnp.where(walled, dimensions, 1)
    absorbs, arrives = atlas.absorbs[sides], moves.side != 0
    dimensions = jnp.where(absorbs, jnp.minimum(dimensions, 1.9999), jnp.maximum(dimensions, 1e-4))
    flags = [flag.astype(nodes.dtype) for flag in (absorbs, arrives, arrives & moves.cumulative)]
    meshed_cells = Cells(lengths, rises, gaps, dimensions, flags[0], flags[1], flags[2], moves.duration)
    error = jnp.sum(jnp.tanh(lax.stop_gradient(growth) / 2) ** 8, (0, 1))  # that of Gauss's rule for a square root
    deviations = lax.stop_gradient(lengths[:, 2].sum(0) / jnp.sqrt(moves.duration))
    error += _ROUNDING_GAIN * jnp.finfo(nodes.dtype).eps * deviations
    return Meshed(meshed_cells, jnp.where(arrives, 0, -jnp.log(sigma[-1, 2])), error)
