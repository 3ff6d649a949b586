"""What follows from the drift and the diffusion coefficient at each point, in Lamperti space."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import slope
from .._runtime import Array, compiled, float_type, hybrid, on_host, tuning, where_faster
from .._sde import Model

_MANY_POINTS, _LARGE_CHUNK = 2**20, 2**19  # So many points repay compiling a second, larger shape.


def unit_drift(model: Model, x: Array) -> Array:
    """The drift mu of the Lamperti-transformed process, equation (4.3), at the original state `x`."""
    sigma, sigma_slope = slope(model._diffusion_at, x)
    return model._drift_at(x) / sigma - sigma_slope / 2


class Pointwise(NamedTuple):
    drift: Array
    sigma: Array
    sigma_slope: Array
    unit_drift: Array
    potential: Array  # V = (mu^2 + mu') / 2, whose integral weighs a path against Brownian motion


def pointwise(model: Model, x: Array) -> Pointwise:
    sigma, sigma_slope = slope(model._diffusion_at, x)
    mu, mu_slope = jax.jvp(lambda x: unit_drift(model, x), (x,), (sigma,))
    return Pointwise(model._drift_at(x), sigma, sigma_slope, mu, (mu**2 + mu_slope) / 2)


_compiled_pointwise = compiled(pointwise)


@hybrid
def coefficients_at(model: Model, x: Any) -> Pointwise:
    """The coefficients at each `x`. On the host, two compiled shapes serve every call."""
    if not on_host():
        return pointwise(model, jnp.asarray(x, float_type()))
    flat = np.ravel(x).astype(float_type())
    model = jax.tree.map(lambda leaf: leaf.astype(float_type()), model)
    with where_faster(True, model):
        size = tuning().planning_points if flat.size <= _MANY_POINTS else _LARGE_CHUNK
        chunks = np.pad(flat, (0, -flat.size % size), mode="edge").reshape(-1, size)
        columns = np.concatenate([np.asarray(_compiled_pointwise(model, chunk)) for chunk in chunks], axis=1)
    return Pointwise(*columns[:, : flat.size].astype(np.float64).reshape(-1, *np.shape(x)))


def sigma_at(model: Model, x: Array) -> Array:
    return coefficients_at(model, x).sigma if on_host() else model._diffusion_at(x)


def integrands(model: Model, x: Array) -> tuple[Array, Array]:
    """The derivatives of the Lamperti transform and of minus the log scale density."""
    drift, sigma = coefficients_at(model, x)[:2] if on_host() else (model._drift_at(x), model._diffusion_at(x))
    return 1 / sigma, 2 * (drift / sigma) / sigma
