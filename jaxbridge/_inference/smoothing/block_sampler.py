"""Exact draws of the hidden path given integrated observations, by block updates.

Each sweep cuts the series into blocks of Poisson lengths and holds the path at the cuts; both edges of
the series are free. The blocks are then independent, so all of them move at once, in every chain. A
block's proposal is a bridge of the normal approximation that has already seen the block's data, and
the Metropolis-Hastings step makes it exact. A bridge that ignored the data would hardly ever be
accepted when the noise is small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics import derive, normals, systematic_picks, uniforms
from ..._runtime import Array
from .crossing import CrossingBlocks, crossing_sweep
from .energy import (
    LONGEST_BLOCK,
    PathTarget,
    Quadratic,
    approximate_potential,
    brownian_energy,
    joined,
    potential_energy,
    random_cuts,
    with_brownian,
)
from .gaussian_path import (
    GaussianPath,
    end_chain,
    ends_of,
    from_normals,
    gaussian_path,
    inner_nodes,
    log_volumes,
    to_normals,
)

_TARGET_ACCEPTANCE = 0.6
_SHORTEST = 2.0
_BESIDE_CROSSING = 4.0  # the mean length of these blocks, where they only fill in for crossing
_PARTICLES, _FILTERS = 256, 4


class Approximation(NamedTuple):
    target: PathTarget
    potential: Quadratic
    path: GaussianPath

    def excess(self, offsets: Array) -> Array:
        """Each interval's true energy less the approximate one."""
        return potential_energy(self.target, offsets) - self.potential.at(offsets)

    def noise(self, seed: Array, samples: int) -> Array:
        count, nodes = self.target.centre.shape
        return normals(seed, 0, (samples, count * (nodes - 1) + 1))


def approximation(target: PathTarget) -> Approximation:
    potential = approximate_potential(target)
    return Approximation(target, potential, gaussian_path(with_brownian(target, potential)))


def recentred(target: PathTarget, rounds: int = 12) -> PathTarget:
    """Move the reference to the approximation's own mean and spread, by damped Newton steps."""
    chart = target.chart

    def improve(index: Array, target: PathTarget) -> PathTarget:
        normal = approximation(target)
        noise = normal.noise(jnp.zeros(2, jnp.uint32), 9).at[0].set(0)
        draws = from_normals(normal.path, end_chain(normal.path), noise)
        mean, y = draws[0], target.centre
        moved = jnp.clip(y + jnp.where(index % 3 == 0, 1, 0.6) * mean, y / 2, (y + chart.span) / 2)
        spread = jnp.sqrt(jnp.mean((draws[1:] - mean) ** 2, axis=(0, 2)))[:, None]
        centre = jnp.clip(moved, 3 * chart.spacing, chart.span - 3 * chart.spacing)
        return target._replace(centre=centre, spread=(target.spread + 1.7 * spread) / 2)

    return lax.fori_loop(0, rounds, improve, target)


class Blocks(NamedTuple):
    offsets: Array  # (chains, intervals, m + 1)
    excess: Array


def _sweep(
    seed: Array, normal: Approximation, state: Blocks, mean_length: Array, memory: Array, wanted: Array = None
) -> tuple[Blocks, Array]:
    """Update every block, or those that hold a `wanted` interval.

    With `memory` above zero the proposal stays near the current path.
    """
    chains, count, _ = state.offsets.shape
    pinned = random_cuts(derive(seed, 0), count, mean_length)
    chain = end_chain(normal.path, pinned, ends_of(state.offsets))
    noise = normal.noise(derive(seed, 1), chains) * jnp.sqrt((1 + memory) / (1 - memory))
    offsets = state.offsets + (1 - memory) * (from_normals(normal.path, chain, noise) - state.offsets)
    excess = normal.excess(offsets)
    block = jnp.cumsum(pinned[:-1])
    gain = jax.ops.segment_sum((state.excess - excess).T, block, count, indices_are_sorted=True)
    if wanted is not None:
        gain = jnp.where(jax.ops.segment_max(wanted, block, count, indices_are_sorted=True)[:, None], gain, -jnp.inf)
    moves = (jnp.log(uniforms(seed, 0, gain.shape)) < gain)[block].T
    state = Blocks(jnp.where(moves[..., None], offsets, state.offsets), jnp.where(moves, excess, state.excess))
    return state, moves.mean(0)


class HiddenDraws(NamedTuple):
    normals: Array  # the paths, as the normals of the approximation
    positions: Array  # (chains, nodes), on the chart
    acceptance: Array  # of each interval
    mean_length: Array


def draw_paths(
    seed: Array,
    target: PathTarget,
    chains: int,
    sweeps: Array,
    mean_length: Array,
    adapts: Array,
    crossing: CrossingBlocks | None,
) -> HiddenDraws:
    """The last state of independent chains that start from the approximation."""
    normal = approximation(target)
    free = end_chain(normal.path)
    offsets = from_normals(normal.path, free, normal.noise(derive(seed, 0), chains))
    span = target.chart.span
    offsets = jnp.clip(offsets, -0.9 * target.centre, 0.9 * (span - target.centre))

    def advance(index: Array, carry: tuple[Blocks, Array, Array]) -> tuple[Blocks, Array, Array]:
        state, length, total = carry
        # Local moves reach the tails, where the approximation may be too thin for independent ones.
        local = index % 3 == 1
        stream, memory = derive(seed, index + 1), jnp.where(local, 0.8, 0)
        if crossing is None:
            state, moves = _sweep(stream, normal, state, length, memory)
        else:
            offsets, spliced = crossing_sweep(derive(stream, 2), target, crossing, state.offsets, length)
            # Crossing holds the first and the last point of a series, and whatever it cannot serve.
            left = ~crossing.served | (target.data.opens + target.data.closes > 0)
            state = Blocks(offsets, normal.excess(offsets))
            state, moves = _sweep(stream, normal, state, _BESIDE_CROSSING, memory, left)
            moves = jnp.where(crossing.served, spliced, moves)
        learning = adapts & (index < sweeps // 2) & ~local
        surplus = moves.mean(where=target.data.linked > 0) - _TARGET_ACCEPTANCE
        tuned = jnp.clip(length * jnp.exp(2 * surplus), _SHORTEST, LONGEST_BLOCK)
        return state, jnp.where(learning, tuned, length), total + moves * (index >= sweeps // 2)

    begin = (Blocks(offsets, normal.excess(offsets)), mean_length, jnp.zeros(offsets.shape[1]))
    state, length, total = lax.fori_loop(0, sweeps, advance, begin)
    positions = joined(target.centre + state.offsets)
    return HiddenDraws(to_normals(normal.path, free, state.offsets), positions, total / (sweeps - sweeps // 2), length)


def complete_terms(target: PathTarget, noise: Array) -> Array:
    """Each interval's term of the log joint density of the data and the normals behind a path.

    With the path written this way, its law hardly depends on the parameters, so little information is
    missing and EM takes long strides. The paper's centring leaves most of it missing.
    """
    normal = approximation(target)
    chain = end_chain(normal.path)
    offsets = from_normals(normal.path, chain, noise)
    return log_volumes(normal.path, chain) - potential_energy(target, offsets) - brownian_energy(target, offsets)


def filtered_terms(seed: Array, target: PathTarget) -> Array:
    """(filters, intervals) terms of the log-likelihood, by particle filters that propose from the approximation."""
    normal = approximation(target)
    chain = end_chain(normal.path)
    count, nodes = target.centre.shape
    middle = from_normals(normal.path, chain, jnp.zeros((1, count * (nodes - 1) + 1)))[0]
    exact_part = log_volumes(normal.path, chain) - normal.potential.at(middle) - brownian_energy(target, middle)
    exact_part = (exact_part + (nodes - 1) / 2 * jnp.log(2 * jnp.pi)).at[0].add(jnp.log(2 * jnp.pi) / 2)
    shape = (_FILTERS, _PARTICLES)

    def advance(before: Array, j: Array) -> tuple[Array, Array]:
        data, centre, spread, potential, path = jax.tree.map(
            lambda x: x[j][None], (target.data, target.centre, target.spread, normal.potential, normal.path)
        )
        local = Approximation(target._replace(data=data, centre=centre, spread=spread), potential, path)
        noise = normals(derive(seed, j + 1), 0, (*shape, 1, nodes - 1))
        after = chain.shift[j + 1] + chain.carry[j + 1] * before + chain.spread[j + 1] * noise[..., 0, 0]
        offsets = inner_nodes(path, jnp.stack([before, after], -1)[..., None, :], noise[..., 1:])
        log_weights = -local.excess(offsets)[..., 0]
        coins = uniforms(seed, j + 1, (_FILTERS,))
        # Sorted particles make systematic resampling nearly noiseless.
        after, log_weights = lax.sort_key_val(after, log_weights)
        chosen = jax.vmap(systematic_picks, (0, None, 0))(jax.nn.softmax(log_weights), _PARTICLES, coins)
        log_mean = jax.nn.logsumexp(log_weights, axis=-1, b=1 / _PARTICLES)
        return jnp.take_along_axis(after, chosen, -1, mode="clip"), log_mean

    first = chain.shift[0] + chain.spread[0] * normals(derive(seed, 0), 0, shape)
    return exact_part + lax.scan(advance, first, jnp.arange(count))[1].T
