"""Many paths stepped together, two points at a time.

XLA's CPU back end gives a fused loop one output. Two successive points therefore travel as the real and
imaginary parts of one complex number, so that the random bits, both normals and both steps fuse into one
vector loop. A path in *pairs* holds its start twice, then points 1 and 2, 3 and 4, and so on. An odd number
of steps gains one that takes no time.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._runtime import power_of_two, tuning


def paired_steps(fractions: Array) -> Array:
    """(pairs, 2) of the steps' shares."""
    return jnp.pad(fractions, (0, len(fractions) % 2)).reshape(-1, 2)


def in_pairs(paths: Array) -> Array:
    """Rows of points as rows of pairs."""
    padded = jnp.pad(paths, [(0, 0), (1, 1 - paths.shape[-1] % 2)], mode="edge")
    return lax.complex(padded[:, ::2], padded[:, 1::2])


def from_pairs(pairs: Array, steps: int) -> Array:
    """Undo `in_pairs` along the last axis, for paths of so many steps."""
    points = jnp.where(jnp.arange(2) == 0, pairs.real[..., None], pairs.imag[..., None])
    return points.reshape(*pairs.shape[:-1], -1)[..., 1 : steps + 2]


def earlier(pairs: Array) -> Array:
    """The real parts. A loop that reads only one part of its pairs leaves its last vector to scalar code."""
    return pairs.real + 0 * pairs.imag


def later(pairs: Array) -> Array:
    """The imaginary parts, likewise."""
    return pairs.imag + 0 * pairs.real


def two_rows(walk: Array, first: Array) -> list[Array]:
    """Successive rows of a walk, which is (pairs, lanes)."""
    return [lax.dynamic_index_in_dim(walk, first + k, 0, False, allow_negative_indices=False) for k in (0, 1)]


def with_row(walk: Array, row: Array, pairs: Array) -> Array:
    return lax.dynamic_update_index_in_dim(walk, pairs, row, 0, allow_negative_indices=False)


def lanes_for(steps: int, slots: int) -> int:
    """The lanes of a walk: fewer when few paths are wanted, or very long ones, so that memory stays bounded."""
    most = tuning().walk_lanes
    lanes = min(power_of_two(max(8 * slots, most // 32)), most)
    while lanes > 32 and lanes * steps > 4 * tuning().block_values:
        lanes //= 2
    return lanes
