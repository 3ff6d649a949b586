"""Moves of so many deviations that no mesh holds them. Their paths run nearly straight.

The log density is then minus the action of the straight line in Lamperti space, with the factor of a normal law. The
density of a passage is that times the speed at which the line meets the end (Durbin 1985). Both are exact for Brownian
motion with a drift and a straight barrier. The error is estimated from how far the model departs from that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from .._general import breaks_within, has_breaks
from .._numerics import matmul, slope
from .._runtime import Array, constant
from .._sde import Model, finite_ends, period_of
from .accuracy import LogEstimate
from .frames import Launch, coefficients, first_ends, plain_ends

_NODES, _WEIGHTS = legendre.leggauss(10)
_SERIES = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_PARTIAL_SUMS = legendre.legval(_NODES, legendre.legint(_SERIES, lbnd=-1))
_LEFT = (1 - _NODES) / 2  # Its square is the share of the way that is left, so that a root at the end is smooth.
_HOPELESS = 1e30


class _StraightPath(NamedTuple):
    log_density: Array  # in Lamperti space
    length: Array  # likewise, with its sign
    error: Array
    noise_error: Array  # from the slope of the noise
    elapsed: Array  # the share of the duration at each node
    states: Array
    noise: Array
    drift: Array


def _line(model: Model, launch: Launch, end: Array) -> _StraightPath:
    start, duration, dtype = launch.start, launch.duration, launch.start.dtype
    left, weights, halfway = _LEFT.astype(dtype), _WEIGHTS.astype(dtype), launch.start_time + duration / 2
    states = end + (start - end) * left**2
    steady_drift, steady_noise = coefficients(model, halfway, states)
    total = jnp.sum(weights * (lengths := left / steady_noise))
    # The action is stationary, so its derivative needs none of the line's shape.
    length, (shares, pace) = total * (end - start), constant((weights * lengths / total, steady_noise * total))
    elapsed = constant(matmul(lengths, _PARTIAL_SUMS.astype(dtype)) / total)

    def at_node(t: Array, x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(lambda x: coefficients(model, t, x), (x,), (jnp.ones_like(x),))

    (drift, noise), (drift_slope, noise_slope) = jax.vmap(at_node)(launch.start_time + duration * elapsed, states)
    misfit = (pace * (end - start) / duration - drift) / noise
    action, depth = duration * jnp.sum(shares * (misfit**2 + drift_slope)) / 2, length**2 / (2 * duration)
    # Paths leave the line a short way before their end, where the noise may vanish.
    beside = coefficients(model, halfway, jnp.stack([start, end + (start - end) / constant(4 + 4 * depth**2)]))[1]
    value = -action - jnp.log(2 * np.pi * duration * beside[1] / beside[0]) / 2

    bend = duration * jnp.ptp((steady_drift / steady_noise) ** 2 + drift_slope) / 2
    gust, swell = drift / noise - steady_drift / steady_noise, jnp.abs(jnp.log(noise / steady_noise)).max()
    error = bend / (2 * depth) * (1 + bend / 24) + duration * jnp.sum(shares * gust**2) + jnp.exp(-depth)
    error += jnp.abs(gust).max() * duration / jnp.abs(length) + swell * (1 + 2 * depth * swell)
    error += depth * jnp.abs(jnp.sum(_SERIES[-1].astype(dtype) * lengths) / total) / 10
    if has_breaks(model):  # A pulse may fall between the nodes.
        error += _HOPELESS * (breaks_within(model, *constant((launch.start_time, duration)))[1] > 1)
    noise_error = duration * jnp.max(noise_slope**2 + jnp.abs(drift * noise_slope / noise))
    return _StraightPath(value, length, constant(error), constant(noise_error), elapsed, states, noise, drift)


def _clearances(model: Model, launch: Launch, line: _StraightPath) -> Array:
    """(2, nodes) from the lower and the upper end."""
    ends = jax.vmap(lambda t: plain_ends(model, t), 0, 1)(launch.start_time + launch.duration * line.elapsed)
    return np.array([[1], [-1]]) * (line.states - ends) / line.noise


def _touching(model: Model, launch: Launch, line: _StraightPath, clearances: Array) -> Array:
    """Roughly, the probability that a bridge along the line meets each end."""
    variance = launch.duration * jnp.maximum(line.elapsed * (1 - line.elapsed), 1e-6)
    chances = jnp.exp(-jnp.min(jnp.maximum(clearances, 0) ** 2 / (2 * variance), 1))
    return jnp.where(np.array(finite_ends(model)), jnp.where(chances < 0.5, chances, _HOPELESS), 0)


def _estimate(value: Array, error: Array, log_unit: Array) -> LogEstimate:
    error = jnp.where(jnp.isfinite(value + error), error, np.inf)
    return LogEstimate(value, *constant((error, -value - log_unit)))


def straight_density(model: Model, launch: Launch) -> LogEstimate:
    """At the target. On a circle, that is to be its likeliest winding."""
    line = _line(model, launch, launch.target)
    noise = coefficients(model, launch.start_time + launch.duration, launch.target)[1]
    error = line.error + line.noise_error + _touching(model, launch, line, _clearances(model, launch, line)).sum()
    if (period := period_of(model)) is not None:
        turn = (period[1] - period[0]) / noise
        miss = jnp.abs(line.length - launch.duration * jnp.mean(line.drift / line.noise))
        error += jnp.exp(-turn * (turn - 2 * miss) / (2 * launch.duration))
    return _estimate(line.log_density - jnp.log(noise), error, jnp.log(noise * jnp.sqrt(launch.duration)))


def _mills_ratio(z: Array) -> Array:
    """From its continued fraction, which serves from two on."""
    z = jnp.maximum(z, 1)
    return 1 / (z + 1 / (z + 2 / (z + 3 / (z + 4 / (z + 5 / (z + 6 / z))))))


def straight_passage(model: Model, launch: Launch, upper: Array) -> tuple[LogEstimate, LogEstimate, Array]:
    """At the lower or the `upper` end: the density at the last time, the probability by then, and whether it is closed.

    It is closed where the noise fades or the drift repels so fast that no path arrives.
    """
    time, duration = launch.start_time + launch.duration, launch.duration

    def of_side(pair: Array) -> Array:
        return jnp.where(upper, pair[1], pair[0])

    (end, velocity), outward = map(of_side, slope(lambda t: plain_ends(model, t), time)), jnp.where(upper, 1, -1)
    line = _line(model, launch, end)
    # The line starts this far from the end's tangent.
    distance = outward * (line.length - velocity * duration / line.noise[-1])
    is_open = (distance > 0) & (outward * (of_side(first_ends(model, launch.start_time, duration)) - launch.start) > 0)
    value = line.log_density + jnp.log((distance := jnp.where(is_open, distance, 1)) / duration)

    offset = jnp.maximum(1e-6 * jnp.abs(end - launch.start), 64 * jnp.finfo(end.dtype).eps * jnp.abs(end))
    drift, noise = constant(coefficients(model, time, end - outward * offset * np.array([1, 4], end.dtype)))
    fading, repulsion = jnp.log2(noise[1] / noise[0]) / 2, -2 * outward * offset * drift[0] / noise[0] ** 2
    is_closed = (fading > 0.99) | (repulsion > 0.999)

    clearances, depth = _clearances(model, launch, line), distance**2 / (2 * duration)
    straightness = jnp.abs(jnp.log(of_side(clearances) / (distance * (1 - line.elapsed))))[:-2].max()
    straightness = jnp.where(fading > 0.1, 0, straightness)
    noise_error = jnp.where(fading > 0.1, 0.5 + 3 * jnp.abs(repulsion), line.noise_error)
    error = line.error + noise_error + straightness + of_side(_touching(model, launch, line, clearances)[::-1])
    density = _estimate(value, jnp.where(is_open, error, np.inf), jnp.log(duration))

    # The probability is to the density as it would be for a constant drift.
    carried = outward * duration * (jnp.mean(line.drift / line.noise) - velocity / line.noise[-1])
    short, long = ((distance + sign * carried) / jnp.sqrt(duration) for sign in (-1, 1))
    ratio = jnp.log((_mills_ratio(short) + _mills_ratio(long)) * duration**1.5 / distance)
    error = jnp.where(jnp.minimum(short, long) > 2, density.error * jnp.maximum(4 * depth / short**2, 1), np.inf)
    return density, _estimate(value + ratio, error, 0.0), is_closed
