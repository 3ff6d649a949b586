"""The passage of Brownian motion with a drift, through one end or either of two that stand still.

Early on the law is a sum over mirror images of the start, and later a sum over the modes of the interval. Either needs
only a few terms (Navarro and Fuss 2009). All is in logs, and in units of the noise.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from .._marching import PassageLogs
from .._runtime import Array, constant, either

_IMAGES, _MODES = np.arange(-2, 3, dtype=np.float32), np.arange(1, 6, dtype=np.float32)
_LATE = 0.25  # in squared widths
NEVER = -1e30  # in place of minus infinity, which would leave NaN in the derivative of a sum


def _log_sum(logs: Array, factors: Array = 1.0) -> Array:
    peak = constant(logs.max(-1))
    return peak + jnp.log(jnp.maximum(jnp.sum(factors * jnp.exp(logs - peak[..., None]), -1), 1e-30))


def _log_between(lower: Array, upper: Array) -> Array:
    """Of the standard normal law, from whichever tail is the nearer."""
    near, far = (log_ndtr(jnp.where(lower + upper > 0, -a, b)) for a, b in ((lower, upper), (upper, lower)))
    return near + jnp.log(jnp.maximum(-jnp.expm1(far - near), 1e-30))


def _by_images(distance: Array, images: Array, drift: Array, time: Array) -> tuple[Array, Array]:
    """The density and the probability, given the signed distances of the images. The `drift` is towards the end."""
    sizes, root = jnp.abs(images), jnp.sqrt(time)
    exponents = -((distance - drift * time) ** 2 + (images - distance) * (images + distance)) / (2 * time)
    halves = [drift * (distance - k * sizes) + log_ndtr((k * drift * time - sizes) / root) for k in (1, -1)]
    density = _log_sum(exponents, images) - jnp.log(2 * np.pi * time) / 2 - jnp.log(time)
    return density, _log_sum(jnp.logaddexp(*halves), jnp.sign(images))


def through_one_end(distance: Array, drift: Array, time: Array) -> PassageLogs:
    """The inverse Gaussian law. The time may be infinite."""
    is_ever, ever = jnp.isinf(time), jnp.minimum(2 * drift * distance, 0)
    root = jnp.sqrt(time := jnp.where(is_ever, 1, time))
    density, cdf = _by_images(distance, distance[None], drift, time)
    direct, mirrored = (log_ndtr((k * distance - drift * time) / root) for k in (1, -1))
    # Far into a strong drift the two nearly cancel, and their ratio is that of their arguments.
    is_far, gap = drift * time - distance > 30 * root, jnp.minimum(2 * drift * distance + mirrored - direct, -1e-30)
    left = jnp.where(is_far, 2 * distance / jnp.where(is_far, drift * time + distance, 1), -jnp.expm1(gap))
    never = jnp.where(ever < 0, jnp.log(-jnp.expm1(jnp.minimum(ever, -1e-30))), NEVER)
    return either(is_ever, PassageLogs(NEVER, ever, never), PassageLogs(density, cdf, direct + jnp.log(left)))


def _log_mean_exp(x: Array) -> Array:
    """Over the interval from 0 to x."""
    size = jnp.where(is_small := jnp.abs(x) < 0.01, 1, jnp.abs(x))
    return jnp.where(is_small, x / 2 + x**2 / 24, jnp.maximum(x, 0) + jnp.log(-jnp.expm1(-size) / size))


def _by_modes(distance: Array, other: Array, drift: Array, time: Array) -> tuple[Array, Array]:
    """The density, and the probability of arriving later."""
    width = distance + other
    rates = (drift**2 + (np.pi * _MODES / width) ** 2) / 2
    waves = jnp.sin(np.pi * _MODES * jnp.minimum(distance, other) / width)
    factors = np.pi / width**2 * _MODES * jnp.where(distance < other, waves, waves * (2 * (_MODES % 2) - 1))
    return _log_sum(drift * distance - rates * time, factors), _log_sum(
        drift * distance - rates * time, factors / rates
    )


def through_either_end(distance: Array, other: Array, drift: Array, time: Array) -> PassageLogs:
    """At the end that is `distance` away, if the `other` absorbs too. The time may be infinite."""
    width, is_ever = distance + other, jnp.isinf(time)
    early, late = jnp.minimum(time, switch := _LATE * width**2), jnp.where(is_ever | (time < switch), switch, time)
    ever = jnp.log(other / width) + _log_mean_exp(-2 * drift * other) - _log_mean_exp(-2 * drift * width)

    # With the end at zero, the survivors are the free paths from each image that lie within the interval.
    images = distance + 2 * width * _IMAGES
    sources = jnp.append(images, -images)
    edges = ((edge - sources + drift * early) / jnp.sqrt(early) for edge in (0, width))
    alive = _log_sum(
        drift * (distance - sources) + _log_between(*edges), np.repeat(np.array([1, -1], np.float32), len(images))
    )

    density, later = _by_modes(distance, other, drift, late)
    cdf = ever + jnp.log(-jnp.expm1(jnp.minimum(later - ever, -1e-30)))
    by_modes = PassageLogs(density, cdf, jnp.logaddexp(later, _by_modes(other, distance, -drift, late)[1]))
    by_then = either(time < switch, PassageLogs(*_by_images(distance, images, drift, early), alive), by_modes)
    return either(is_ever, PassageLogs(NEVER, ever, NEVER), by_then)
