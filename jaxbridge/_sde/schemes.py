"""One step of a diffusion, from the square root of its duration and a standard normal draw."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import normal_pairs, reflect, seed_of, slope, uniforms
from .boundaries import wrapped
from .model import Model, diffusion_at, drift_at, period_of, reflects
from .states import absorbed_side, absorbing_ends, inner_domain

Step = Callable[[Array, Array, Array], Array]


def _kept_inside(model: Model, x: Array) -> Array:
    return reflect(x, *inner_domain(model)) if reflects(model) and np.isfinite(model.domain).any() else x


def euler_step(model: Model, t: Any, x: Array, root: Array, normal: Array) -> Array:
    """An Euler step of duration `root`² from each `x` at time `t`, mirrored at the ends of the domain."""
    return _kept_inside(model, x + root * (drift_at(model, t, x) * root + diffusion_at(model, t, x) * normal))


def milstein_step(model: Model, t: Any, x: Array, root: Array, normal: Array) -> Array:
    """Likewise, with Milstein's term."""
    sigma, sigma_slope = slope(functools.partial(diffusion_at, model, t), x)
    noise = normal + sigma_slope * root * (normal**2 - 1) / 2
    return _kept_inside(model, x + root * (drift_at(model, t, x) * root + sigma * noise))


def bounded_step(scheme: Callable[..., Array], model: Model, key: Array, x: Array, duration: Array) -> Array:
    """A step of either scheme for a model that absorbs or wraps around.

    A Brownian bridge with the noise at `x` decides whether the step met an end between its two states.
    """
    seed = seed_of(key)
    free = scheme(model, 0.0, x, jnp.sqrt(duration), normal_pairs(seed, 0, x.shape).real)
    if (period := period_of(model)) is not None:
        return wrapped(free, period)
    after, variance = reflect(free, *inner_domain(model)), model._diffusion_at(x) ** 2 * duration
    for row, (end, absorbs) in enumerate(zip(model.domain, absorbing_ends(model), strict=True), 1):
        if absorbs:
            after = jnp.where(
                variance * jnp.log(uniforms(seed, row, x.shape)) <= -2 * (x - end) * (free - end), end, after
            )
    return jnp.where(absorbed_side(model, x) == 0, after, x)


SCHEMES = {"euler": euler_step, "milstein": milstein_step}
