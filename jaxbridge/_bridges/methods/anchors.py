"""Which of a grid's points a lattice draws. Those too close in time for its cells are filled in between them."""

import jax.numpy as jnp
from jax import lax

from ..._runtime import Array
from ..request import Grid


def anchor_gaps(grid: Grid, shortest: Array) -> Array:
    """For each point after the first, the time since the last one drawn on the lattice; 0 if it is filled in."""
    steps, count = grid.fractions, len(grid.fractions)
    if grid.even:
        stride, point = jnp.clip(jnp.ceil(shortest * count), 1, count).astype(jnp.int32), jnp.arange(1, count + 1)
        last = count - jnp.maximum(count // stride - 1, 0) * stride
        inner = jnp.where((point % stride == 0) & (point <= count - stride), stride, 0)
        return jnp.where(point == count, last, inner) / count

    def wait(waited: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        step, left = inputs
        anchored = ((waited + step >= shortest) & (left >= shortest)) | (left == 0)
        return jnp.where(anchored, 0, waited + step), jnp.where(anchored, waited + step, 0)

    left = jnp.append(lax.cumsum(steps[1:], reverse=True), 0)
    return lax.scan(wait, jnp.zeros(()), (steps, left))[1]


def anchors_of(gaps: Array) -> Array:
    """For each point, the latest that is drawn on the lattice."""
    return lax.cummax(jnp.where(jnp.pad(gaps, (1, 0)) > 0, jnp.arange(len(gaps) + 1), 0))
