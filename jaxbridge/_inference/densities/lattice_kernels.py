"""A reflecting model's transition density over its speed density at the end, from the lattice.

The lattice replaces the diffusion by a chain that jumps between neighbouring cells. Its transition matrices for all
powers of two of a shortest time are kept, so any duration is a few products. Divided by the speed density, the
transition density is symmetric in its two ends, so either may be taken as the start.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics import cubic_weights, matmul, take
from ..._runtime import Array
from ..._scalar.generator import LEVELS, LOG_ZERO, UNDERFLOW, Lattice

_OCTAVES = 10


def _stencil(lattice: Lattice, y: Array) -> tuple[Array, Array]:
    """Four nodes around each position, mirrored at the edges, and their weights."""
    (nodes, weights), last = cubic_weights(y / lattice.width), len(lattice.log_mass) - 1
    return last - jnp.abs(last - jnp.abs(nodes)), weights


def meet(lattice: Lattice, ends: Array, durations: Array) -> Array:
    """Its log: run the laws from `ends[0]` and `ends[1]` for `durations[0]` and `durations[1]`, and join them.

    By reversibility both follow the drift, so neither underflows when an end lies far in a tail.
    """
    cells = len(lattice.log_mass)
    nodes, weights = _stencil(lattice, ends)
    laws = sum((nodes[..., k, None] == jnp.arange(cells)) * weights[..., k, None] for k in range(4))
    exact_ticks = durations / lattice.tick
    ticks = jnp.floor(lax.stop_gradient(exact_ticks)).astype(jnp.int32)

    def advance(laws: Array, rung: tuple[Array, Array]) -> tuple[Array, None]:
        level, matrix = rung
        return jnp.where((ticks >> level & 1 == 1)[..., None], matmul(laws, matrix), laws), None

    laws, _ = lax.scan(advance, jnp.asarray(laws), (jnp.arange(LEVELS + 1), lattice.ladder.matrix))
    laws += (exact_ticks - ticks)[..., None] * (matmul(laws, lattice.ladder.matrix[0]) - laws)
    present = jnp.all(laws > UNDERFLOW, axis=0)
    log_joint = jnp.where(present, jnp.log(jnp.where(present, laws, 1)).sum(0) - lattice.log_mass, LOG_ZERO)
    return jnp.where(present.any(-1), jax.nn.logsumexp(log_joint, axis=-1), -jnp.inf)


def tabulated_log_kernel(lattice: Lattice, ends: Array, durations: Array) -> Array:
    """`meet`'s log kernel for many intervals at almost no cost each, but lost sooner in the far tails.

    Each octave of durations has five transition matrices, and their logs are interpolated.
    """
    # The law from the end that lies farther out follows the drift, and so underflows last.
    depth = take(lattice.log_mass, jnp.clip(ends / lattice.width, 0, len(lattice.log_mass) - 1).astype(jnp.int32))
    nodes, weights = _stencil(lattice, jnp.where(depth[0] < depth[1], ends, ends[::-1]))
    pairs = nodes[0, :, :, None] * len(lattice.log_mass) + nodes[1, :, None, :]
    ticks = durations / lattice.tick
    levels = jnp.clip(jnp.floor(jnp.log2(lax.stop_gradient(ticks))), 2, LEVELS - 1)
    place = 4 * (ticks / 2**levels - 1)
    in_time = jnp.stack([math.prod((place - j) / (i - j) for j in range(5) if j != i) for i in range(5)])

    @jax.checkpoint
    def in_octave(rungs: tuple[Array, Array, Array, Array, Array]) -> Array:
        level, quarter, half, whole, double = rungs

        def interpolated() -> Array:
            longer = matmul(whole, half)
            matrices = (whole, matmul(whole, quarter), longer, matmul(longer, quarter), double)
            entries = jnp.stack([take(matrix.ravel(), pairs) for matrix in matrices])
            logs = jnp.log(jnp.maximum(entries, UNDERFLOW)) - take(lattice.log_mass, nodes[1])[:, None, :]
            value = jnp.sum(
                logs * in_time[..., None, None] * weights[0, :, :, None] * weights[1, :, None, :], (0, 2, 3)
            )
            return jnp.where(levels == level, jnp.where(jnp.all(entries > UNDERFLOW, (0, 2, 3)), value, -jnp.inf), 0)

        return lax.cond(jnp.any(levels == level), interpolated, lambda: jnp.zeros_like(durations))

    lowest = LEVELS - _OCTAVES
    rungs = (lattice.ladder.matrix[lowest + shift : LEVELS + shift] for shift in (-2, -1, 0, 1))
    return jnp.where(levels < lowest, -jnp.inf, lax.map(in_octave, (jnp.arange(lowest, LEVELS), *rungs)).sum(0))
