"""The hidden path behind integrated observations (Section 4.2): its energy, and a normal approximation.

Interval j has the nodes y[j, 0], ..., y[j, m] in Lamperti space, the last shared with the next
interval. The energy is minus the log of the joint density of the path and the data.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import linear_in_each, log_cell_means, quadratic, uniforms
from ..._observations import Integrals, integral_misfit, trapezoid_weights
from ..._runtime import Array
from ..._scalar import Chart, Window, locate, make_chart, smoothed_potential, step_action
from ..._sde import Model

CELLS = 1024
LONGEST_BLOCK = 100  # the greatest mean length, in observations
_OUTSIDE = 1e4  # the energy of a node beyond the chart


class ReferencePath(NamedTuple):
    """The path that the approximation is made around, and how far the posterior strays from it."""

    states: Array  # (m * intervals + 1,)
    spread: Array  # (intervals, 1), in Lamperti space


class PathTarget(NamedTuple):
    """The law of the path given the data, which the block sampler aims at."""

    chart: Chart
    data: Integrals
    noise_variance: Array
    centre: Array  # (intervals, m + 1): the reference on the chart
    spread: Array


def by_interval(path: Array, count: int) -> Array:
    """(..., m * count + 1) nodes as (..., count, m + 1)."""
    body = path[..., :-1].reshape(*path.shape[:-1], count, -1)
    ends = path[..., body.shape[-1] :: body.shape[-1]]
    return jnp.concatenate([body, ends[..., None]], axis=-1)


def joined(nodes: Array) -> Array:
    return jnp.concatenate([nodes[..., :-1].reshape(*nodes.shape[:-2], -1), nodes[..., -1, -1:]], axis=-1)


def make_target(
    model: Model, noise_variance: Array, window: Window, data: Integrals, reference: ReferencePath
) -> PathTarget:
    chart = make_chart(model, window, cells=CELLS)
    centre = by_interval(locate(model, chart, reference.states)[0], len(data.duration))
    return PathTarget(chart, data, noise_variance, centre, reference.spread)


def _read(chart: Chart, table: Array, y: Array) -> tuple[Array, Array, Array]:
    value, slope, curvature = quadratic(table, y / chart.spacing)
    return value, slope / chart.spacing, curvature / chart.spacing**2


def states_at(chart: Chart, y: Array) -> tuple[Array, Array]:
    """The state and the diffusion coefficient."""
    if chart.additive:
        return chart.state_at(y), jnp.broadcast_to((chart.states[-1] - chart.states[0]) / chart.span, y.shape)
    return _read(chart, chart.states, y)[:2]


def _action_and_force(target: PathTarget, y: Array) -> tuple[Array, Array]:
    """Each interval's ∫ V dt, and the force in each of its steps."""
    chart, step = target.chart, (target.data.duration / (y.shape[-1] - 1))[:, None]
    # One set of tables serves all steps. They are smoothed for the length at which their errors cancel in the sum.
    nodes = chart.spacing * jnp.arange(len(chart.potential))
    weights = (target.data.linked[:, None] + 1e-9) * (step / step.max()) ** 2
    tables = smoothed_potential(chart.potential, chart.spacing, nodes, jnp.sum(weights * step) / weights.sum())
    middle = (y[..., 1:] + y[..., :-1]) / 2
    actions, force = step_action(linear_in_each(tables, middle / chart.spacing), jnp.diff(y), step)
    return jnp.sum(jnp.maximum(actions, -3), axis=-1), force  # beside some walls V falls without bound


def observation_energy(target: PathTarget, y: Array, force: Array = None) -> Array:
    """Minus the log density of each interval's observation, given its nodes."""
    force = _action_and_force(target, y)[1] if force is None else force
    misfit, variance = integral_misfit(target.data, target.noise_variance, *states_at(target.chart, y), force)
    return target.data.seen * (misfit**2 / variance + jnp.log(2 * np.pi * variance)) / 2


def potential_energy(target: PathTarget, offsets: Array) -> Array:
    """Each interval's energy at `centre + offsets`, without that of Brownian motion."""
    chart, data, y = target.chart, target.data, target.centre + offsets
    action, force = _action_and_force(target, y)
    observation = observation_energy(target, y, force)
    # The stationary start and Girsanov's end terms leave half the log speed density at each end.
    log_total = jax.nn.logsumexp(log_cell_means(chart.log_speed)) + jnp.log(2 * chart.spacing)
    first, last = (chart.read(chart.log_speed, y[..., end]) - log_total for end in (0, -1))
    outside = jnp.sum((y < 0) | (y > chart.span), axis=-1) * _OUTSIDE
    return data.linked * (action + observation - (data.opens * first + data.closes * last) / 2 + outside)


def brownian_energy(target: PathTarget, offsets: Array) -> Array:
    steps = offsets.shape[-1] - 1
    step = target.data.duration / steps
    moves = jnp.diff(target.centre) + jnp.diff(offsets)
    chained = jnp.sum(moves**2, axis=-1) / (2 * step) + steps / 2 * jnp.log(2 * np.pi * step)
    # A filler row holds independent standard normals that nothing depends on.
    filler = jnp.sum(target.data.free_nodes(steps + 1) * (offsets**2 + np.log(2 * np.pi)), axis=-1) / 2
    return jnp.where(target.data.linked > 0, chained, filler)


class Quadratic(NamedTuple):
    """An energy gradient · offsets + offsets · hessian · offsets / 2 for each interval."""

    gradient: Array
    hessian: Array

    def at(self, offsets: Array) -> Array:
        return jnp.sum(offsets * (self.gradient + jnp.sum(self.hessian * offsets[..., None, :], axis=-1) / 2), axis=-1)


def approximate_potential(target: PathTarget) -> Quadratic:
    """The potential energy to second order, averaged over the spread. For an OU process it is all but exact."""
    chart, data, y = target.chart, target.data, target.centre
    nodes = y.shape[-1]
    mass = data.duration[:, None] * trapezoid_weights(nodes)
    gap = jnp.maximum(jnp.minimum(target.spread, jnp.minimum(y, chart.span - y) / 2), 2 * chart.spacing)
    below, here, above = _read(chart, chart.potential, y + jnp.array([-1.0, 0, 1])[:, None, None] * gap)[0]
    force, curvature = (above - below) / (2 * gap), jnp.maximum((above - 2 * here + below) / gap**2, 0)
    states, sigma = states_at(chart, y)
    misfit, variance = integral_misfit(data, target.noise_variance, states, sigma, (force[:, 1:] + force[:, :-1]) / 2)
    loadings, precision = mass * sigma, (data.seen / variance)[:, None]
    ends = jnp.zeros_like(y).at[:, 0].set(data.opens).at[:, -1].set(data.closes)
    drift, drift_slope, _ = _read(chart, chart.drift, y)
    gradient = mass * force - loadings * precision * misfit[:, None] - ends * drift
    diagonal = mass * curvature + ends * (jnp.maximum(-drift_slope, 0) + 10 / chart.span**2)
    hessian = diagonal[..., None] * jnp.eye(nodes) + (loadings * precision)[..., None] * loadings[:, None]
    return Quadratic(gradient * data.linked[:, None], hessian * data.linked[:, None, None])


@functools.cache
def _differences(nodes: int) -> np.ndarray:
    return np.diff(np.eye(nodes), axis=0)


def with_brownian(target: PathTarget, potential: Quadratic) -> Quadratic:
    nodes, data = target.centre.shape[-1], target.data
    stiffness = (data.linked * (nodes - 1) / data.duration)[:, None]
    moves = jnp.pad(jnp.diff(target.centre), [(0, 0), (1, 1)])
    filler = data.free_nodes(nodes)[..., None] * jnp.eye(nodes)
    hessian = stiffness[..., None] * (_differences(nodes).T @ _differences(nodes)) + filler
    return Quadratic(potential.gradient - stiffness * jnp.diff(moves), potential.hessian + hessian)


def random_cuts(seed: Array, count: int, mean_length: Array) -> Array:
    """Which of the `count + 1` ends are held. Block lengths are 1 + Poisson."""
    values = jnp.arange(2 * LONGEST_BLOCK + 60)
    below = jnp.cumsum(jax.scipy.stats.poisson.pmf(values, jnp.maximum(mean_length - 1, 1e-3)))
    lengths = 1 + jnp.searchsorted(below, uniforms(seed, 0, (count,)) * below[-1])
    places = jnp.cumsum(lengths) - jnp.floor(uniforms(seed, 1, ()) * lengths[0]).astype(lengths.dtype)
    return jnp.zeros(count + 1, bool).at[places].set(True, mode="drop").at[jnp.array([0, -1])].set(False)
