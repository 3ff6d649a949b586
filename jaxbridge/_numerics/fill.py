"""Brownian motion between known points."""

import jax.numpy as jnp
from jax import Array, lax

from .random import normals


def brownian_fill(seed: Array, known_times: Array, known: Array, times: Array) -> Array:
    """Values at `times`, (count, lanes), of Brownian paths through `known`, (points, lanes).

    Each lane has times of its own, sorted along the first axis. The known times enclose the others.
    """

    def pick(table: Array, index: Array) -> Array:
        return jnp.take_along_axis(table, index[None], axis=0, mode="promise_in_bounds")[0]

    def advance(last: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        row, time = now
        left = jnp.clip(jnp.sum(known_times <= time, axis=0) - 1, 0, len(known) - 2)
        passed = pick(known_times, left) >= last[0]
        since = jnp.where(passed, pick(known_times, left), last[0])
        value = jnp.where(passed, pick(known, left), last[1])
        fraction = jnp.clip((time - since) / jnp.maximum(pick(known_times, left + 1) - since, 1e-37), 0, 1)
        spread = jnp.sqrt(jnp.maximum(time - since, 0) * (1 - fraction))
        value += fraction * (pick(known, left + 1) - value) + spread * normals(seed, row, value.shape)
        return (time, value), value

    first = (jnp.zeros_like(times[0]), known[0])
    return lax.scan(advance, first, (jnp.arange(len(times)), times))[1]
