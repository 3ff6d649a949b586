"""Elementary functions for inner loops. In float32 they are polynomials, exact to rounding.

XLA does not vectorise sine and cosine, and its logarithm and exponential pay for special cases that
cannot occur here.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int, lower: float, upper: float) -> list[float]:
    series = np.polynomial.Chebyshev.interpolate(function, degree, (lower, upper))
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


_LOGARITHM = _fitted(lambda x: -2 * np.log1p(x) / x, 8, 0.5**0.5 - 1, 2**0.5 - 1)
_POWER = _fitted(np.exp2, 5, -0.5, 0.5)
_SINE = _fitted(lambda square: np.sinc(np.sqrt(square) / np.pi), 4, 0, np.pi**2 / 4)
_COSINE = _fitted(lambda square: np.cos(np.sqrt(square)), 4, 0, np.pi**2 / 4)
_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)
_ROUNDER = np.float32(1.5 * 2**23)  # a sum with this holds the other term, rounded, in its lowest bits


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule in x², on pairs of terms, which halves the chain of operations that wait for each other."""
    square = x * x
    terms = [a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    total = jnp.full_like(x, coefficients[-1]) if len(coefficients) % 2 else terms.pop()
    for term in reversed(terms):
        total = total * square + term
    return total


def minus_two_log(uniform: Array) -> Array:
    """For a uniform draw in (0, 1]."""
    if uniform.dtype != np.float32:
        return -2 * jnp.log(uniform)
    bits = lax.bitcast_convert_type(uniform, jnp.int32) - _ROOT_HALF
    fraction = lax.bitcast_convert_type((bits & 0x7FFFFF) + _ROOT_HALF, jnp.float32) - 1
    return (bits >> 23).astype(jnp.float32) * (-2 * math.log(2)) + fraction * _polynomial(_LOGARITHM, fraction)


def small_power_of_two(power: Array) -> Array:
    """2 to a `power` of at most zero. Powers below -100, and NaN, count as -100."""
    power = jnp.where(power > -100, power, -100)
    if power.dtype != np.float32:
        return jnp.exp2(power)
    whole = lax.bitcast_convert_type(power + _ROUNDER, jnp.int32) - _ROUNDER.view(np.int32)
    rest = _polynomial(_POWER, power - whole.astype(jnp.float32))
    return lax.bitcast_convert_type(lax.bitcast_convert_type(rest, jnp.int32) + (whole << 23), jnp.float32)


def decay(exponent: Array) -> Array:
    """exp(-exponent), for an exponent of at least zero."""
    return small_power_of_two(exponent * -math.log2(math.e))


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """For a float32 angle within a quarter turn of zero."""
    square = angle * angle
    return _polynomial(_COSINE, square), angle * _polynomial(_SINE, square)


def slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
