"""The part of the transition kernel that is known in closed form, and too sharp for a table.

The *kernel* is the transition density from x to y times the root of m(x) / m(y), for the speed density m. It is
symmetric. Over a short time t it is Brownian motion's, times a factor for each wall that makes it the kernel of a
Bessel process: B(u) = √(2πu) exp(-u) I(order, u), where u is the product of the ends' distances from the wall over t.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import log_poisson_gamma_density
from .._runtime import Array
from .landscape import Landscape

_TERMS = 12  # of a series
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_NEAREST = 1e-12, 1e-7  # of the span: the least distance from each wall, which the upper one's rounding limits


class WallFactors(NamedTuple):
    """log B is `powers` times the log of v = u / (u + `scales`), plus a Chebyshev series in v with these `terms`."""

    powers: Array
    scales: Array
    terms: Array


def wall_factors(landscape: Landscape) -> WallFactors:
    order = landscape.orders[:, None]
    scale, v = jnp.maximum(0.7 * order, jnp.clip(3 * jnp.sqrt(order + 1), 0.15, 1.5)), (1 + np.cos(_ANGLES)) / 2
    u = scale * (v / (1 - v))
    log_factor = jnp.log(2 * np.pi * u) / 2 + log_poisson_gamma_density(u / 2, u / 2, order + 1, -order - 1)
    rests = (log_factor - (order + 0.5) * np.log(v)) * landscape.walls[:, None]
    basis = np.cos(np.arange(_TERMS)[:, None] * _ANGLES) * (2 - (np.arange(_TERMS)[:, None] == 0)) / _TERMS
    basis[-1] = -basis[:-1].sum(0)  # Far from the wall the factor must be exactly 1, or every step would add its error.
    return WallFactors(order[:, 0] + 0.5, scale[:, 0], jnp.sum(rests[:, None] * basis, -1))


def distance_from(landscape: Landscape, side: int, y: Array) -> Array:
    return jnp.maximum(landscape.span - y if side else y, _NEAREST[side] * landscape.span)


def log_wall_factor(factors: WallFactors, side: int, *products: Array) -> Array:
    """The sum of log B over one or two values of u."""
    shares = [u / (u + factors.scales[side]) for u in products]
    total = factors.powers[side] * jnp.log(jnp.maximum(shares[0] * (shares[1] if len(shares) > 1 else 1), 1e-36))
    for x in (2 * v - 1 for v in shares):  # by Clenshaw's recursion
        later = last = 0.0
        for k in range(_TERMS - 1, 0, -1):
            later, last = factors.terms[side, k] + 2 * x * later - last, later
        total += factors.terms[side, 0] + x * later - last
    return total


def rough_log_wall_factor(factors: WallFactors, side: int, *products: Array) -> Array:
    """The same to within a slowly changing amount, at a fifth of the cost. A float's bits are nearly its logarithm."""

    def bits(x: Array) -> Array:
        return lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32) >> 1

    return factors.powers[side] * (np.log(2) / 2**22) * sum(bits(u) - bits(u + factors.scales[side]) for u in products)


def log_reference(landscape: Landscape, factors: WallFactors | None, time: Array, x: Array, y: Array) -> Array:
    total = -((x - y) ** 2 / time + jnp.log(2 * np.pi * time)) / 2
    for side in np.flatnonzero(landscape.walled).tolist():
        assert factors is not None
        product = distance_from(landscape, side, x) * distance_from(landscape, side, y) / time
        total += log_wall_factor(factors, side, product)
    return total
