"""Inverting the Laplace transform of a positive function, to a small relative error however small its value.

The trapezoid rule runs along a hyperbola (Weideman and Trefethen 2007) that passes by the saddle point of the
integrand on the real axis, where nothing cancels. It needs float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array

_MOST_STEPS, _NEAR = 60, 0.25  # of the search for a saddle, and how near it must come, in widths


class _Hyperbola(NamedTuple):
    """In widths of the saddle. These were fitted to normal, inverse Gaussian and gamma laws and their integrals."""

    shift: float
    size: float
    angle: float
    step: float
    error: float  # as a fraction of the sum of the terms' sizes


_HYPERBOLAS = {16: _Hyperbola(1.3186, 6.1021, 0.7138, 0.1639, 1e-8), 28: _Hyperbola(1.9345, 7.7407, 0.689, 0.0991, 1e-13)}


class Saddle(NamedTuple):
    place: Array
    width: Array


def find_saddle(log_transform: Callable[[Array], Array], time: Array, guess: Array) -> Saddle:
    """Of s time + log F(s), elementwise. `log_transform` is NaN left of its singularities, and `guess` right of them.

    There the function, tilted by exp(-s t), has the mean `time`. Newton's method runs on that mean's inverse square,
    which is linear in s for a Brownian passage time.
    """

    def slope(s: Array) -> tuple[Array, Array]:
        return jax.jvp(log_transform, (s,), (jnp.ones_like(s),))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, s, low, high, found, done = state
        (value, first), (_, variance) = jax.jvp(slope, (s,), (jnp.ones_like(s),))
        mean, valid = -first, jnp.isfinite(value + variance)
        width = 1 / jnp.minimum(jnp.sqrt(jnp.abs(variance) + (time - mean) ** 2), time)
        near = valid & ((time - mean) ** 2 < _NEAR**2 * jnp.minimum(variance, time**2))
        is_right = valid & (mean < time)
        low, high = jnp.where(is_right, low, s), jnp.where(is_right, s, high)
        found = jax.tree.map(lambda new, old: jnp.where(~done & (near | is_right), new, old), Saddle(s, width), found)
        newton = s + mean * ((mean / time) ** 2 - 1) / (2 * variance)
        fallback = jnp.where(jnp.isfinite(low + high), (low + high) / 2, s + jnp.where(is_right, -1, 1) * 4**count / time)
        s = jnp.where(valid & (newton > low) & (newton < high), newton, fallback)
        return count + 1, s, low, high, found, done | near | (high - low < _NEAR / time) | jnp.isnan(guess)

    far = jnp.full_like(guess, np.inf)
    state = jnp.zeros(()), guess, -far, far, Saddle(guess, 1 / time), jnp.zeros(guess.shape, bool)
    return lax.while_loop(lambda state: (state[0] < _MOST_STEPS) & ~state[-1].all(), advance, state)[4]


def log_inverse(
    transform: Callable[[Array], tuple[Array, Array]], time: Array, saddle: Saddle, nodes: int
) -> tuple[Array, Array]:
    """The log of the function at `time`, and its error. `nodes` is 16 or 28.

    `transform` takes (nodes, times) points s, whose first row is real. It gives F(s) |exp((s - s[0]) time)| over a
    factor for each time, and the log of that factor.
    """
    shift, size, angle, step, error = _HYPERBOLAS[nodes]
    turns = step * np.arange(nodes) + 1j * angle
    offsets = shift + size * (1j * np.sinh(turns) + np.sin(angle))
    weights = size * np.cosh(turns) * step / np.pi * np.where(np.arange(nodes), 1, 0.5)
    values, log_factor = transform(saddle.place + saddle.width * offsets[:, None])
    terms = values * weights[:, None] * jnp.exp(1j * saddle.width * time * offsets.imag[:, None])
    total, sizes = terms.real.sum(0), jnp.abs(lax.stop_gradient(terms))
    value = jnp.log(jnp.where(total > 0, total, 1) * saddle.width) + (saddle.place + saddle.width * shift) * time + log_factor
    return value, jnp.where(total > 0, (error * sizes.sum(0) + sizes[-1] / 10) / lax.stop_gradient(total), jnp.inf)
