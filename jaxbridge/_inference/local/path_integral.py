"""A transition density as an integral over paths, on a small grid that travels along the likeliest one.

By Girsanov's theorem the density is that of Brownian motion, times the exponential of the drift's integral, times the
mean over Brownian bridges of exp(-integral of the potential). Chin's (1997) fourth-order rule takes the integral in
time, and the trapezoid rule that over the state after each step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import matmul
from ..._runtime import Array, constant
from .potential import UnitInterval, unit_interval
from .window import UNUSABLE, JudgedDensity, Lanes, OwnWindow, combined, typed

# The times of the pairs of steps up to halfway. A path far from the drift's course changes fastest at its ends.
_PAIR_TIMES = (0, 0.04, 0.135, 0.3, 0.5)
_POINTS, _SPACING = 14, 0.97  # of the grid. At this many deviations of a step, the trapezoid rule is off by 5e-5.
_NEWTON_STEPS = 4


class _Rule(NamedTuple):
    steps: np.ndarray
    # For each inner time:
    weights: np.ndarray  # Simpson's
    lifts: np.ndarray  # Chin's factors on the square of the potential's slope
    spacings: np.ndarray
    offsets: np.ndarray  # (times, points)
    kernels: np.ndarray  # (times, points, points), to the next grid. The last one only sums.
    log_scale: float  # which makes it exact for Brownian motion


@functools.cache
def _rule(fineness: int) -> _Rule:
    half = np.repeat(np.diff(_PAIR_TIMES) / (2 * fineness), 2 * fineness)
    steps, points = np.append(half, half[::-1]), round(_POINTS * fineness**0.5)
    before, after, is_odd = steps[:-1], steps[1:], np.arange(1, len(steps)) % 2
    spacings = _SPACING * np.sqrt(2 * before * after / (before + after))
    offsets = spacings[:, None] * (np.arange(points) - (points - 1) / 2)
    kernels = np.exp(-((np.roll(offsets, -1, 0)[..., None] - offsets[:, None]) ** 2) / (2 * after[:, None, None]))
    kernels[-1] = 1
    pinned = np.exp(-(offsets[0] ** 2) / (2 * steps[0]))
    total = pinned @ functools.reduce(lambda mass, kernel: kernel @ mass, kernels[:-1], pinned)
    weights, log_scale = (before + after) * (1 + is_odd) / 3, -float(np.log(total * np.sqrt(2 * np.pi)))
    return _Rule(steps, weights, is_odd * before**2 / 12, spacings, offsets, kernels, log_scale)


def _solved(diagonal: Array, springs: np.ndarray, force: Array) -> Array:
    """The tridiagonal system of points that are joined by springs, by cyclic reduction."""

    def double_the_reach(level: Array, rows: Array) -> Array:
        padded, reach = jnp.pad(rows, ((0, 0), (count, count), (0, 0))), 1 << level
        before, after = (lax.dynamic_slice_in_dim(padded, count + shift, count, 1) for shift in (-reach, reach))
        left, right, own = rows
        merged = jnp.stack([left * before[0], right * after[1], own + left * before[2] + right * after[2]])
        return merged / (1 - left * before[1] - right * after[0])

    count, rows = len(force), jnp.stack(jnp.broadcast_arrays(springs[:-1, None], springs[1:, None], force))
    return lax.fori_loop(0, count.bit_length(), double_the_reach, rows / diagonal)[2]


def _likeliest_path(rule: _Rule, interval: UnitInterval) -> Array:
    """Its inner points, by Newton's method from the straight line."""
    potential, end, weights, apart = interval.potential, interval.end, typed(rule.weights, 1), 0.1
    springs, probes = 1 / rule.steps, typed([-apart, 0, apart], 2)

    def improve(path: Array, _: None) -> tuple[Array, None]:
        left, at, right = potential.at(potential.z(path + probes))
        curvature = jnp.maximum(right + left - 2 * at, 0) / apart**2
        factors = weights * (1 + 2 * typed(rule.lifts, 1) * curvature)
        speeds = jnp.diff(path, axis=0, prepend=0, append=end[None]) * typed(springs, 1)
        force = jnp.diff(speeds, axis=0) - factors * (right - left) / (2 * apart)
        diagonal = typed(springs[1:] + springs[:-1], 1) + factors * curvature
        step = _solved(diagonal, typed(springs), force)
        return jnp.clip(path + step, potential.low, potential.high), None

    return lax.scan(improve, typed(np.cumsum(rule.steps[:-1]), 1) * end, length=_NEWTON_STEPS)[0]


def _summed(rows: Array) -> Array:
    """As a product. Inside a user's `jit`, XLA would merge a sum with its neighbours into a far slower kernel."""
    return combined(np.ones((1, len(rows))), rows)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _over_paths(fineness: int, logs: Array) -> tuple[Array, Array]:
    """The log of the sum over paths with these log weights, and each point's share of it, which is its gradient."""

    def advance(mass: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(inputs[0], (weighed := mass * inputs[1]) / weighed.sum(0)), mass

    # The rule is the same backward, so one loop runs from both ends.
    both = jnp.concatenate([weights := jnp.exp(logs), weights[:, ::-1]], -1).swapaxes(0, 1)
    masses = lax.scan(advance, jnp.ones_like(both[0]), (typed(_rule(fineness).kernels), both))[1]
    forward, backward = jnp.split(masses.swapaxes(0, 1), 2, -1)
    visits = forward * weights * backward[:, ::-1] + 1e-35
    return jnp.log(_summed(forward * weights)).sum(0), visits / _summed(visits)


@_over_paths.defjvp
def _(fineness: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    log_total, visits = _over_paths.fun(fineness, *primals)
    return (log_total, visits), (jnp.sum(visits * tangents[0], (0, 1)), jnp.zeros_like(visits))


def path_integral(lanes: Lanes, window: OwnWindow, fineness: int = 1) -> JudgedDensity:
    """With `fineness` times the steps. Value and gradient stay finite where it fails, so another may take over."""
    interval, rule = unit_interval(lanes, window), _rule(fineness)
    path = _likeliest_path(rule, fixed := constant(interval))
    path += typed(np.cumsum(rule.steps[:-1]), 1) * (interval.end - fixed.end)
    # These arrays run over the grid's points, the times and the intervals.
    offsets, steps, points = typed(rule.offsets.T, 1), typed(rule.steps, 1), rule.offsets.shape[1]
    values = interval.potential.at(z := interval.potential.z(y := path + offsets))
    y, z = constant((y, z))
    slopes = combined(differencing := np.array(np.gradient(np.eye(points), axis=0)), values)
    logs = -typed(rule.weights, 1) * (values + typed(rule.lifts / rule.spacings**2, 1) * slopes**2)
    # Moving the grid tilts the steps' normal kernels, which is the same as a weight on each point.
    speeds = jnp.diff(path, axis=0, prepend=0, append=interval.end[None]) / steps
    pinned = np.isin(np.arange(len(path)), (0, len(path) - 1)) * rule.offsets.T**2 / (2 * rule.steps[0])
    logs += offsets * jnp.diff(speeds, axis=0) - typed(pinned, 1)

    # What a visit to each point may add to the error. The factors were fitted to closed forms.
    higher = (
        np.diff(np.eye(points), k, axis=0)[np.clip(np.arange(points) - k // 2, 0, points - k - 1)] for k in (2, 3)
    )
    orders = constant(slopes), *(combined(x, constant(values)) for x in higher)
    first, second, third = (jnp.abs(x) * typed(rule.spacings**2, 1) for x in orders)
    penalties = second * (0.003 * second + 0.1 * first**2) + 0.01 * third * (first + third)
    penalties += typed(rule.weights, 1) * fixed.potential.doubt(z)
    penalties += jnp.clip(1.5 - jnp.minimum(y - fixed.walls[0], fixed.walls[1] - y) / typed(rule.spacings, 1), 0, 1)
    # Paths that press against the grid's edge would gain the more beyond it, the steeper the weights rise there.
    at_edge = np.sign(np.arange(points) - 1.5) * np.isin(np.arange(points), (0, points - 1))
    rises = jnp.clip(combined(at_edge[:, None] * differencing, constant(logs)), 0, 1e6)
    penalties = jnp.minimum(penalties, UNUSABLE) + typed(np.abs(at_edge), 2) * (0.2 + len(steps) * rises**2)

    peaks = constant(logs).max(0)
    log_total, visits = _over_paths(fineness, jnp.maximum(logs - peaks, -30))
    action = jnp.sum(steps * speeds**2, 0) / 2 + steps[0] / 3 * interval.at_ends.sum(0) + interval.level
    log_density = rule.log_scale + log_total + peaks.sum(0) - action + interval.work

    burden = _summed(constant(visits) * penalties).sum(0)
    error = jnp.minimum(jnp.nan_to_num(burden + interval.error, nan=UNUSABLE), UNUSABLE)
    surprise = jnp.maximum(-log_density - 1 - error, 0)
    return JudgedDensity(log_density + interval.log_jacobian, *constant((error, surprise)))
