"""Inverting the Laplace transform of a positive function, to a small relative error however small its value.

The trapezoid rule runs along a hyperbola (Weideman and Trefethen 2007) that passes by the saddle point of the
integrand on the real axis, where nothing cancels. It needs float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, either

_NUDGE = 1e-3  # an imaginary step, in inverse times, which gives two derivatives
_WIDE_NUDGE = 0.03  # in widths of the saddle
_MOST_STEPS, _NEAR = 60, 0.25  # of the search for a saddle, and how near it must come, in widths


class _Hyperbola(NamedTuple):
    """In widths of the saddle. These were fitted to normal, inverse Gaussian and gamma laws and their integrals."""

    shift: float
    size: float
    angle: float
    step: float
    error: float  # as a fraction of the sum of the terms' sizes


_HYPERBOLAS = {
    16: _Hyperbola(1.3186, 6.1021, 0.7138, 0.1639, 1e-8),
    28: _Hyperbola(1.9345, 7.7407, 0.689, 0.0991, 1e-13),
}


class Saddle(NamedTuple):
    place: Array
    width: Array


def find_saddle(
    transform: Callable[[Array], tuple[Array, Array]], time: Array, guess: Array, exponent: Array = None
) -> Saddle:
    """Of s time + log F(s), elementwise. `guess` lies right of the singularities of F.

    There the function, tilted by exp(-s t), has the mean `time`. Newton's method runs on that mean's inverse square,
    which is linear in s for a Brownian passage time. `transform` gives what `log_inverse` takes, and NaN as the
    factor left of the singularities. An `exponent` is the size of the terms of log F, if those may be huge. Their
    rounding asks for a longer step in s, and for the variance a longer one still.
    """
    nudge = _NUDGE / time * (1 if exponent is None else jnp.clip(jnp.sqrt(exponent / 10), 1, 100))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, s, low, high, width, found, done = state
        steps = jnp.stack([0 * nudge, nudge, *[jnp.fmax(_WIDE_NUDGE * width, nudge)] * (exponent is not None)])
        values, log_factor = transform(s + 1j * steps)
        changes = jnp.log(values[1:] / values[0])
        mean, variance = -changes[0].imag / nudge, -2 * changes[-1].real / steps[-1] ** 2
        valid = jnp.isfinite(log_factor + variance)
        width = 1 / jnp.minimum(jnp.sqrt(jnp.abs(variance) + (time - mean) ** 2), time)
        near = valid & ((time - mean) ** 2 < _NEAR**2 * jnp.minimum(variance, time**2))
        is_right = valid & (mean < time)
        low, high = jnp.where(is_right, low, s), jnp.where(is_right, s, high)
        found = either(~done & (near | is_right), Saddle(s, width), found)
        newton = s + mean * ((mean / time) ** 2 - 1) / (2 * variance)
        fallback = jnp.where(
            jnp.isfinite(low + high), (low + high) / 2, s + jnp.where(is_right, -1, 1) * 4**count / time
        )
        s = jnp.where(valid & (newton > low) & (newton < high), newton, fallback)
        return count + 1, s, low, high, width, found, done | near | (high - low < _NEAR / time) | jnp.isnan(guess)

    far = jnp.full_like(guess, np.inf)
    state = jnp.zeros(()), guess, -far, far, 1 / time, Saddle(guess, 1 / time), jnp.zeros(guess.shape, bool)
    return lax.while_loop(lambda state: (state[0] < _MOST_STEPS) & ~state[-1].all(), advance, state)[5]


def _offsets_and_weights(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    shift, size, angle, step, _ = _HYPERBOLAS[nodes]
    turns = step * np.arange(nodes)[:, None] + 1j * angle
    weights = size * np.cosh(turns) * step / np.pi * np.where(turns.real, 1, 0.5)
    return shift + size * (1j * np.sinh(turns) + np.sin(angle)), weights


def contour(saddle: Saddle, nodes: int) -> Array:
    """(nodes, times) points s, of which the first row is real. There are 16 or 28."""
    return saddle.place + saddle.width * _offsets_and_weights(nodes)[0]


def log_inverse(values: Array, log_factor: Array, time: Array, saddle: Saddle) -> tuple[Array, Array]:
    """The log of the function at `time`, and its error.

    `values` are F(s) |exp((s - s[0]) time)| on the `contour`, over a factor for each time.
    """
    offsets, weights = _offsets_and_weights(len(values))
    terms = values * weights * jnp.exp(1j * saddle.width * time * offsets.imag)
    total, sizes = terms.real.sum(0), jnp.abs(lax.stop_gradient(terms))
    value = (
        jnp.log(jnp.where(total > 0, total, 1) * saddle.width) + (saddle.place + saddle.width * offsets[0].real) * time
    )
    error = (_HYPERBOLAS[len(values)].error * sizes.sum(0) + sizes[-1] / 10) / lax.stop_gradient(total)
    # Every other node gives half as many digits, unless the contour is far too wide for the saddle.
    error += lax.stop_gradient(2 * terms.real[::2].sum(0) / total - 1) ** 4
    return value + log_factor, jnp.where(total > 0, error, jnp.inf)
