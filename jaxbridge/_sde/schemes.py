"""One step of a diffusion, from the square root of its duration and a standard normal draw."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from .._numerics import reflect, slope
from .model import Model, diffusion_at, drift_at, inner_domain

Step = Callable[[Array, Array, Array], Array]


def _kept_inside(model: Model, x: Array) -> Array:
    return reflect(x, *inner_domain(model)) if np.isfinite(model.domain).any() else x


def euler_step(model: Model, t: Any, x: Array, root: Array, normal: Array) -> Array:
    """An Euler step of duration `root`² from each `x` at time `t`, mirrored at the ends of the domain."""
    return _kept_inside(model, x + root * (drift_at(model, t, x) * root + diffusion_at(model, t, x) * normal))


def milstein_step(model: Model, t: Any, x: Array, root: Array, normal: Array) -> Array:
    """Likewise, with Milstein's term."""
    sigma, sigma_slope = slope(functools.partial(diffusion_at, model, t), x)
    noise = normal + sigma_slope * root * (normal**2 - 1) / 2
    return _kept_inside(model, x + root * (drift_at(model, t, x) * root + sigma * noise))


SCHEMES = {"euler": euler_step, "milstein": milstein_step}
