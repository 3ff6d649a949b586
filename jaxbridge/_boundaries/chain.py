"""A birth-death chain on even nodes in Lamperti space, whose end nodes may stop it, or which runs round a circle.

It moves to a neighbour with the diffusion's own odds, from the scale function, at a rate from the speed measure around
the node. That is accurate to second order in the spacing. Unlike the `generator` of a reflecting model, it is not
reversible. Its transition matrices come from repeated squaring, with the survivors' part rescaled lest it underflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import log_cell_means, matmul
from .._runtime import Array, branch, record, static
from .._scalar import generator
from .atlas import Atlas


class Transitions(NamedTuple):
    """Between nodes. Those into a stop are as they stand, and the others are to be multiplied by exp(`log_scale`)."""

    matrix: Array
    log_scale: Array


@record
class Chain:
    width: Array
    stops: Array  # for each node: a wall that absorbs, or an edge beyond which nothing is known
    log_ratios: Array  # of the speed measure at the next node to that at each
    tick: Array
    ladder: Transitions  # over 2^k ticks, k = 0, ..., LEVELS
    periodic: bool = static()

    @property
    def positions(self) -> Array:
        return self.width * np.arange(len(self.stops))

    def probabilities(self, transitions: Transitions) -> Array:
        scale = jnp.exp(transitions.log_scale)[..., None, None]
        return jnp.where(self.stops, transitions.matrix, transitions.matrix * scale)


def _composed(stops: Array, first: Transitions, second: Transitions) -> Transitions:
    """Each row is made to add up to one again, or rounding would double with every squaring."""
    product = matmul(jnp.where(stops, 0, first.matrix), second.matrix)
    stopped = jnp.where(stops, first.matrix + jnp.exp(first.log_scale) * product, 0)
    alive, log_scale = jnp.where(stops, 0, product), first.log_scale + second.log_scale
    survival = alive.sum(1, keepdims=True)
    totals, peak = stopped.sum(1, keepdims=True) + jnp.exp(log_scale) * survival, lax.stop_gradient(survival.max())
    # Rescaling is put off until it is needed, since it too rounds.
    factor = jnp.where(peak < 0.01, peak, 1)
    return Transitions((stopped + alive / factor) / totals, log_scale + jnp.log(factor))


def _speeds_and_scales(atlas: Atlas, size: int, periodic: bool) -> tuple[Array, Array, Array, Array]:
    """The spacing; the log mean speed density about each node; and the log mean scale density up and down from it."""
    width = atlas.span / (cells := size - (not periodic))
    halves = np.clip(np.arange(2 * cells + 1), 1 - periodic, 2 * cells - 1 + periodic)  # a wall itself is singular
    log_speed = atlas.log_speed_at(width / 2 * halves)
    scales = log_cell_means(-log_speed)
    if periodic:
        rise = log_speed[-1] - log_speed[0]
        masses = log_cell_means(jnp.append(log_speed[-2] - rise, log_speed[:-1]))
        return width, masses, scales, jnp.append(scales[-1] + rise, scales[:-1])
    # Within the outer cells both densities are powers of the distance.
    dimensions, middles = atlas.dimensions, log_speed[np.array([1, -2])]
    excess = (1 - dimensions) * np.log(2) - jnp.log(jnp.maximum(2 - dimensions, 1e-4))  # of the mean over the middle
    to_wall = jnp.where(atlas.absorbs, excess, 0) - middles
    outer = middles - jnp.log(2 * jnp.maximum(dimensions, 1e-4))
    masses = jnp.concatenate([outer[:1], log_cell_means(log_speed[1:-1]), outer[1:]])
    scales = jnp.concatenate([to_wall[:1], scales[1:-1], to_wall[1:]])
    return width, masses, jnp.append(scales, 1e30), jnp.append(1e30, scales)


def make_chain(atlas: Atlas, horizon: Array, size: int, periodic: bool) -> Chain:
    """With so many nodes, for times up to `horizon`."""
    width, masses, *scales = _speeds_and_scales(atlas, size, periodic)
    tick, ends = lax.stop_gradient(horizon) / 2**generator.LEVELS, (atlas.absorbs | ~atlas.walls) & (not periodic)
    stops = jnp.zeros(size, bool).at[np.array([0, -1])].set(ends)
    log_up, log_down = (jnp.log(tick / (2 * width**2)) - masses - own for own in scales)
    # The cap keeps probabilities below one, and the odds between the neighbours as they are.
    excess = jnp.maximum(jnp.maximum(log_up, log_down) + 1, 0)
    up, down = (jnp.where(stops, 0, jnp.exp(own - excess))[:, None] for own in (log_up, log_down))
    stay = jnp.eye(size)
    first = (1 - up - down) * stay + up * jnp.roll(stay, 1, 1) + down * jnp.roll(stay, -1, 1)

    def square(own: Transitions, _: None) -> tuple[Transitions, Transitions]:
        return _composed(stops, own, own), own

    ladder = lax.scan(square, Transitions(first, jnp.zeros((), first.dtype)), length=generator.LEVELS + 1)[1]
    return Chain(width, stops, log_up - jnp.roll(log_down, -1), tick, ladder, periodic)


def log_transitions(chain: Chain, duration: Array) -> Array:
    """The log of the transition matrix."""
    ticks = generator.rounded_ticks(duration, chain.tick)
    highest = 31 - lax.clz(ticks)

    def rung(level: Array) -> Transitions:
        return Transitions(*(own[level] for own in chain.ladder))

    def extend(drop: Array, so_far: Transitions) -> Transitions:
        level = jnp.maximum(highest - drop, 0).astype(ticks.dtype)
        is_set = (highest >= drop) & (ticks >> level & 1 == 1)
        return branch(is_set, lambda: _composed(chain.stops, so_far, rung(level)), lambda: so_far)

    matrix, log_scale = lax.fori_loop(1, generator.DURATION_BITS + 1, extend, rung(highest))
    return jnp.where(
        matrix > generator.UNDERFLOW, jnp.log(matrix) + jnp.where(chain.stops, 0, log_scale), generator.LOG_ZERO
    )


def end_weights(chain: Chain, atlas: Atlas, ends: Array, sides: Array) -> tuple[Array, Array]:
    """For a bridge between these two positions: the law of its first node, and the weight of each as its last.

    `sides` marks an end that is absorbed, as `absorbed_side` does.
    """
    size, nodes = len(chain.stops), np.arange(len(chain.stops))
    below = jnp.clip(jnp.floor(ends / chain.width), 0, size - 2 + chain.periodic).astype(jnp.int32)
    above, share = (below + 1) % size, jnp.clip(ends / chain.width - below, 0, 1)
    # Next to a stop, a path gets away with the odds that the scale function gives.
    powers = jnp.maximum(2 - atlas.dimensions, 1e-3)
    down = jnp.where(chain.stops[above], (1 - share) ** powers[1], 1 - share)
    up = jnp.where(chain.stops[below], share ** powers[0], share)
    shares, stopped = jnp.stack([down, up]), chain.stops[jnp.stack([below, above])]
    shares = jnp.where(stopped, 1 - shares[::-1], jnp.maximum(shares, 1e-20))
    first = shares[0, 0] * (nodes == below[0]) + shares[1, 0] * (nodes == above[0])
    ratio = jnp.exp(jnp.clip(chain.log_ratios[below[1]], -20, 20))
    last = (shares[0, 1] * ratio * (nodes == below[1]) + shares[1, 1] * (nodes == above[1])) * ~chain.stops
    at_walls = [(nodes == jnp.where(side < 0, 0, size - 1)) * 1.0 for side in sides]
    return jnp.where(sides[0] == 0, first, at_walls[0]), jnp.where(sides[1] == 0, last / last.max(), at_walls[1])


def meeting(chain: Chain, first: Array, last: Array, durations: Array) -> Array:
    """The law of the bridges with these (bridges, nodes) `end_weights`, `durations[0]` and `[1]` from their ends.

    It is NaN where it underflows.
    """
    ticks = jnp.round(durations / chain.tick).astype(jnp.int32)
    stopped = jnp.any((last > 0) & chain.stops, 1, keepdims=True)

    def advance(pair: Array, rung: tuple[Array, Transitions]) -> tuple[Array, None]:
        (law, ahead), (level, (matrix, log_scale)) = pair, rung
        # Among survivors the scale cancels.
        scale = jnp.where(stopped, jnp.exp(log_scale), 1)
        moved = matmul(jnp.where(chain.stops, 0, law), matrix)
        law = jnp.where(chain.stops, stopped * (law + moved), scale * moved)
        moved = jnp.stack([law, matmul(jnp.where(chain.stops, ahead, scale * ahead), matrix.T)])
        return jnp.where((ticks >> level & 1 == 1)[..., None], moved / moved.max(-1, keepdims=True), pair), None

    first = jnp.where(chain.stops & ~stopped, 0, first)
    rungs = jnp.arange(generator.LEVELS + 1, dtype=ticks.dtype), chain.ladder
    pair = lax.scan(advance, jnp.stack([first / first.max(1, keepdims=True), last]), rungs)[0]
    logs = jnp.where(pair > generator.UNDERFLOW, jnp.log(pair), -jnp.inf).sum(0)
    joint = jnp.exp(logs - logs.max(1, keepdims=True))
    return joint / joint.sum(1, keepdims=True)


def place_near(uniform: Array, chain: Chain, atlas: Atlas, node: Array) -> Array:
    """A position about each node: uniform, or by the power law of a wall that is near. A stop keeps its own."""
    even = (node + uniform - 0.5) * chain.width
    if chain.periodic:
        return even
    last = len(chain.stops) - 1
    upper = node > last // 2
    rank = jnp.where(upper, last - node, node)
    powers = jnp.clip(jnp.where(atlas.absorbs, 4 - atlas.dimensions, atlas.dimensions), 0.02, 20)
    power = jnp.where(upper, powers[1], powers[0])
    base = jnp.where(rank == 0, uniform, 1 + uniform * (jnp.where(upper, 3 ** powers[1], 3 ** powers[0]) - 1))
    distance = jnp.where(chain.stops[node], 0, jnp.exp(jnp.log(base) / power) * chain.width / 2)
    return jnp.where(rank < 2, jnp.where(upper, atlas.span - distance, distance), even)
