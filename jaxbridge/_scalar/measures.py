"""The speed measure, scale function and Lamperti transform of any model, by quadrature.

All integrals start at the model's centre and run over nodes that span every scale around it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics import find_cell, hermite, integrate, log_mean_exp_linear, slope, sum_outward
from .._runtime import Array, constant, hybrid, on_host, xp
from .._sde import Model, inner_domain
from .coefficients import coefficients_at, integrands, sigma_at
from .rays import Rays, has_finite_speed, log_tail, outward_nodes, survey

_RAY_NODES = 4097


def default_centre(model: Model) -> float:
    lower, upper = model.domain
    if np.isfinite(lower) and np.isfinite(upper):
        return (lower + upper) / 2
    if np.isfinite(lower):
        return lower + max(1, abs(lower))
    return upper - max(1, abs(upper)) if np.isfinite(upper) else 0.0


def _join(rays: Array) -> Array:
    return xp.concatenate([rays[0, :0:-1], rays[1]])


def _centre(model: Model) -> Array:
    """A mode of the speed measure, on a log scale toward finite bounds; a fixed point if there is none."""

    def ascent(x: Array) -> Array:
        at = coefficients_at(model, x)
        stretch = sum(1 / (x - bound) for bound in model.domain if np.isfinite(bound))
        return 2 * (at.drift / at.sigma - at.sigma_slope) / at.sigma + stretch

    default = default_centre(model)
    nodes = _join(outward_nodes(model, xp.full(2, float(default)), xp.full(2, 1e-12), 512))
    ascents = constant(ascent(nodes))
    peaks = (ascents[:-1] > 0) & (ascents[1:] <= 0)
    cell = xp.argmin(xp.where(peaks, xp.abs(xp.arange(len(peaks)) - 511), len(nodes)))
    for _ in range(3):
        nodes = xp.linspace(nodes[cell], nodes[cell + 1], 256)
        cell = xp.argmax(xp.append(constant(ascent(nodes[1:-1])) <= 0, True))
    root = xp.where(peaks.any(), nodes[cell + 1], default)
    if on_host():
        return root
    # The root moves with the parameters: give it the implicit derivative without changing its value.
    value, steepness = slope(ascent, root)
    simple = peaks.any() & (steepness < -1e-30)
    return root - xp.where(simple, (value - constant(value)) / constant(xp.where(simple, steepness, 1)), 0)


@hybrid
def central_rays(model: Model) -> tuple[Array, Rays]:
    origin = _centre(model)
    model, fixed = constant((model, origin))
    first_step = xp.maximum(1e-6 * xp.abs(fixed), 1e-9 * xp.minimum(sigma_at(model, fixed), 1))
    nodes = outward_nodes(model, xp.full(2, fixed), xp.full(2, constant(first_step)), _RAY_NODES, depth=0)
    return origin, constant(survey(model, nodes))


def _antiderivative(function: Callable[[Array], Array], origin: Array, nodes: Array) -> Callable[[Array], Array]:
    middle = len(nodes) // 2
    at_nodes = sum_outward(integrate(function, nodes[:-1], xp.diff(nodes)))
    at_nodes -= integrate(function, nodes[middle], origin - nodes[middle])

    def evaluate(x: Array) -> Array:
        nearest = find_cell(nodes, x) + (x < nodes[middle])
        return at_nodes[nearest] + integrate(function, nodes[nearest], x - nodes[nearest])

    return evaluate


def _nodes_reaching(rays: Rays, x: Array) -> Array:
    """The nodes, clipped to where they are needed: an overflow far out would poison the gradient."""
    x = constant(x)
    middle = rays.x[0, 0]
    return xp.clip(_join(rays.x), xp.fmin(xp.nanmin(x), middle), xp.fmax(xp.nanmax(x), middle))


def _log_scale(model: Model, origin: Array, nodes: Array) -> Callable[[Array], Array]:
    """Minus the log scale density."""
    return _antiderivative(lambda x: integrands(model, x)[1], origin, nodes)


def _log_speed(model: Model, origin: Array, nodes: Array) -> Callable[[Array], Array]:
    log_scale = _log_scale(model, origin, nodes)
    return lambda x: log_scale(x) - 2 * xp.log(sigma_at(model, x))


@hybrid
def lamperti(model: Model, x: Array) -> Array:
    origin, rays = central_rays(model)
    return _antiderivative(lambda x: 1 / sigma_at(model, x), origin, _nodes_reaching(rays, x))(x)


@hybrid
def inverse_lamperti(model: Model, y: Array) -> Array:
    origin, rays = central_rays(model)
    nodes, positions = _join(rays.x), _join(rays.distance * np.array([[-1], [1]]))
    x = hermite(xp.clip(y, positions[0], positions[-1]), positions, nodes, sigma_at(model, nodes))
    x = constant(xp.clip(x, nodes[0], nodes[-1]))
    forward = _antiderivative(lambda x: 1 / sigma_at(model, x), origin, _nodes_reaching(rays, x))
    for _ in range(2):  # Newton steps, which also carry the first two derivatives
        x = xp.clip(x - (forward(x) - y) * sigma_at(model, x), *inner_domain(model))
    return xp.where(xp.abs(forward(x) - y) < 0.01 * (1 + xp.abs(y)), x, xp.nan)


@hybrid
def log_speed_density(model: Model, x: Array) -> Array:
    origin, rays = central_rays(model)
    return _log_speed(model, origin, _nodes_reaching(rays, x))(x)


@hybrid
def scale_function(model: Model, x: Array) -> Array:
    origin, rays = central_rays(model)
    nodes = _nodes_reaching(rays, x)
    log_scale = _log_scale(model, origin, nodes)
    return _antiderivative(lambda x: xp.exp(-log_scale(x)), origin, nodes)(x)


class StationaryTable(NamedTuple):
    nodes: Array
    log_density: Array
    masses: Array  # below the first node, of each cell, and above the last node
    log_total: Array  # of the speed measure; NaN if that is infinite


@hybrid
def stationary_table(model: Model) -> StationaryTable:
    origin, rays = central_rays(model)
    fallen = xp.cumsum((rays.log_speed > rays.log_speed.max() - 80)[:, ::-1], axis=1)[:, ::-1] == 0
    edge = xp.minimum(xp.sum(~fallen, axis=1), rays.last)
    nodes = xp.clip(_join(rays.x), rays.x[0, edge[0]], rays.x[1, edge[1]])
    log_speed = _log_speed(model, origin, nodes)
    at_nodes = log_speed(nodes)
    peak = constant(xp.max(at_nodes[1:] + xp.log(xp.diff(nodes))))
    cells = integrate(lambda x: xp.exp(log_speed(x) - peak), nodes[:-1], xp.diff(nodes))
    total, rest = log_tail(rays, rays.log_speed)
    beyond = xp.where(rest < xp.inf, xp.exp(rest - xp.logaddexp(*total)), 0) * cells.sum()
    masses = xp.concatenate([beyond[:1], cells, beyond[1:]])
    log_total = xp.where(has_finite_speed(rays), peak + xp.log(masses.sum()), xp.nan)
    return StationaryTable(nodes, at_nodes - log_total, masses / masses.sum(), log_total)


@hybrid
def log_stationary_density(model: Model, x: Array) -> Array:
    return log_speed_density(model, x) - stationary_table(model).log_total


@hybrid
def stationary_quantiles(model: Model, levels: Array) -> Array:
    table = stationary_table(model)
    below = xp.cumsum(table.masses)[:-1]
    cell = find_cell(below, levels)
    fraction = xp.clip((levels - below[cell]) / xp.maximum(table.masses[cell + 1], 1e-30), 0, 1)
    tilt = xp.clip(xp.diff(table.log_density)[cell], -10, 10)
    tilt = xp.where(xp.abs(tilt) < 1e-4, 1e-4, tilt)
    x = table.nodes[cell] + xp.diff(table.nodes)[cell] * xp.log1p(fraction * xp.expm1(tilt)) / tilt
    return xp.where(xp.isnan(table.log_total), xp.nan, xp.clip(x, *inner_domain(model)))


@hybrid
def speed_measure_is_finite(model: Model) -> Array:
    return has_finite_speed(central_rays(model)[1])


@hybrid
def reachable_boundaries(model: Model) -> Array:
    """Feller's test: integrate the speed measure behind each point over the speed density there."""
    _, rays = central_rays(model)
    rises = xp.diff(rays.log_speed).T
    cells = log_mean_exp_linear(-rises, 0 * rises) + xp.log(rays.length.T)
    log_ratios = [cells[0]]
    for rise, cell in zip(rises, cells, strict=True):
        log_ratios.append(xp.logaddexp(log_ratios[-1] - rise, cell))
    return log_tail(rays, xp.stack(log_ratios, axis=1))[1] < xp.inf


@hybrid
def potential_is_bounded(model: Model) -> Array:
    """Whether the potential levels off toward both ends, and they lie infinitely far away."""
    _, rays = central_rays(model)
    half = xp.arange(_RAY_NODES) < rays.last[:, None] * 0.6
    sizes = xp.abs(rays.potential)
    levels_off = sizes.max(1) <= 1.5 * xp.max(sizes, axis=1, where=half, initial=0) + 1e-9
    endless = rays.distance[:, -1] > 1.2 * xp.max(rays.distance, axis=1, where=half, initial=0)
    return xp.all(levels_off & endless)
