"""The non-central chi-square law, free of cancellation for huge and tiny arguments alike."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

_SERIES_LIMIT = 20.0
_SERIES_TERMS = 40


def _log1p_minus_identity(x: Array, log1p: Array) -> Array:
    small = jnp.clip(x, -0.1, 0.1)
    series = small**2 * jnp.polyval(jnp.array([(-1) ** (k + 1) / k for k in range(15, 1, -1)]), small)
    return jnp.where(jnp.abs(x) < 0.1, series, log1p - x)


def log_poisson_gamma_density(v: Array, u: Array, shape: Array, excess: Array) -> Array:
    """The log density at `v` of Gamma(shape + K) with K ~ Poisson(u): half a non-central chi-square.

    It is exp(-u - v) (v / u)^(q / 2) I_q(2 sqrt(u v)) with q = shape - 1. `excess` is v - u - shape,
    which the caller can compute without cancellation.
    """
    v, u, shape, excess = jnp.broadcast_arrays(v, jnp.maximum(u, 1e-30), shape, excess)
    order = shape - 1
    near = order**2 + 4 * u * v < _SERIES_LIMIT**2

    k = np.arange(_SERIES_TERMS)
    terms = k * (jnp.log(u) + jnp.log(v))[..., None] - gammaln(k + 1.0) - gammaln(k + shape[..., None])
    series = logsumexp(terms, axis=-1) + order * jnp.log(v) - u - v

    # Debye's uniform expansion, written around the saddle point t, which solves v = q t + u t^2.
    v, u, order, excess = (jnp.where(near, _SERIES_LIMIT, x) for x in (v, u, order, excess))
    radius = jnp.sqrt(order**2 + 4 * u * v)
    saddle = 2 * v / (order + radius)
    offset = (excess + 1) / ((order + radius) / 2 + u)
    exponent = order * _log1p_minus_identity(offset, jnp.log(saddle)) - u * offset**2
    p = (order / radius) ** 2
    first = (3 - 5 * p) / 24
    second = (81 + p * (385 * p - 462)) / 1152
    third = (30375 + p * (p * (765765 - 425425 * p) - 369603)) / 414720
    correction = jnp.log1p((first + (second + third / radius) / radius) / radius)
    return jnp.where(near, series, exponent - 0.5 * jnp.log(2 * np.pi * radius) + correction)


def sample_poisson_gamma(key: Array, u: Array, shape: Array) -> Array:
    """A draw of that law for each `u`.

    JAX's Poisson sampler is inaccurate at large means, and none is needed: above a shape of 1/2, a
    squared normal carries the non-centrality. Below it, draw the first Poisson arrival, which raises
    the shape by one and leaves a Poisson count for the time that remains.
    """
    keys = jax.random.split(key, 3)
    waited = jnp.where(shape > 0.5, 0, jax.random.exponential(keys[0], u.shape))
    shape, u = shape + ((shape <= 0.5) & (waited < u)), u - waited
    normal = (jax.random.normal(keys[1], u.shape) + jnp.sqrt(2 * jnp.maximum(u, 1e-30))) ** 2 / 2
    split = shape > 0.5
    return jax.random.gamma(keys[2], shape - 0.5 * split, u.shape) + normal * split
