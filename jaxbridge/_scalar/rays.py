"""Surveying a model outward from a point, on nodes that span every scale."""

from typing import NamedTuple

import numpy as np

from .._numerics import endless_mesh, graded_mesh, integrate, log_mean_exp_linear, running_sum
from .._runtime import Array, float_type, log_sum_exp, xp
from .._sde import Model, is_additive
from .coefficients import coefficients_at, integrands

_TAIL_PARTS = 32  # a ray's tail is the last 1/32 of its nodes


class Rays(NamedTuple):
    """A model along the last axis of `x`. Past the last valid node, the others repeat it."""

    x: Array
    length: Array  # of each cell, in Lamperti space
    distance: Array  # likewise, from the first node
    log_speed: Array  # of the speed density in Lamperti space, against the first node
    drift: Array
    potential: Array
    last: Array  # the index of the last valid node
    fault: Array  # the next node if a coefficient is undefined there, or NaN if it merely overflows


def closest_approach(bound: float, floor: float = 1e-22) -> float:
    """How near to a finite bound the coefficients and their derivatives can still be evaluated."""
    return max(abs(bound) * 8 * float(np.finfo(float_type()).eps), floor)


def evaluable(model: Model, x: Array) -> Array:
    lower, upper = model.domain
    margins = [4 * closest_approach(bound) if np.isfinite(bound) else 0 for bound in model.domain]
    return xp.clip(x, lower + margins[0], upper - margins[1])


def outward_nodes(model: Model, origins: Array, first_steps: Array, size: int, depth: float = 1e-16) -> Array:
    """Nodes from `origins[0]` to the lower end of the domain, and from `origins[1]` to the upper.

    They stop short of a finite end by `depth` times its distance.
    """
    rays = []
    for side, bound in enumerate(model.domain):
        origin, step = origins[side], first_steps[side]
        if np.isfinite(bound):
            last_gap = xp.maximum(closest_approach(bound, 1e-36), depth * xp.abs(bound - origin))
            rays.append(graded_mesh(origin, xp.full_like(origin, bound), step, last_gap, size))
        else:
            rays.append(endless_mesh(origin, np.sign(bound) * step, size))
    return xp.stack(rays)


def survey(model: Model, x: Array) -> Rays:
    lengths, rises = integrate(lambda x: integrands(model, x), x[..., :-1], xp.diff(x))
    own_drift, sigma, _, drift, potential = coefficients_at(model, x)
    distance = xp.abs(x - x[..., :1]) / sigma if is_additive(model) else running_sum(xp.abs(lengths))
    log_speed = running_sum(rises) - xp.log(sigma / sigma[..., :1])
    valid = (sigma > 0) & xp.isfinite(distance + log_speed + drift)
    last = xp.maximum(xp.where(valid, x.shape[-1], xp.arange(x.shape[-1])).min(-1, keepdims=True) - 1, 0)

    def at(values: Array, index: Array) -> Array:
        return xp.take_along_axis(values, xp.minimum(index, x.shape[-1] - 1), axis=-1)

    undefined = ~(sigma > 0) | xp.isnan(own_drift)
    fault = xp.where(at(undefined, last + 1), at(x, last + 1), xp.nan)
    index = xp.minimum(xp.arange(x.shape[-1]), last)
    x, distance, log_speed, drift, potential = (at(v, index) for v in (x, distance, log_speed, drift, potential))
    length = xp.where(xp.diff(index) > 0, xp.abs(lengths), 0)
    potential = xp.clip(xp.nan_to_num(potential), -1e30, 1e30)
    return Rays(x, length, distance, log_speed, drift, potential, last[..., 0], fault[..., 0])


def log_tail(rays: Rays, log_density: Array) -> tuple[Array, Array]:
    """The log integral of a density in Lamperti space along each ray, and of the rest beyond it.

    The nodes are geometric, so the cells of a power law form a geometric series. The rest is
    infinite where they do not shrink.
    """
    cells = log_mean_exp_linear(log_density[..., :-1], log_density[..., 1:]) + xp.log(rays.length)
    from_end = (rays.last[..., None] - 1 - xp.arange(cells.shape[-1])) // (cells.shape[-1] // _TAIL_PARTS)
    final, before = (log_sum_exp(xp.where(from_end == k, cells, -xp.inf)) for k in (0, 1))
    total = log_sum_exp(cells)
    shrink = final - before
    rest = xp.where(shrink < -0.02, final + shrink - xp.log(-xp.expm1(xp.minimum(shrink, -0.02))), xp.inf)
    return total, xp.where(final < total - 60, -xp.inf, rest)


def has_finite_speed(rays: Rays) -> Array:
    """Whether the speed measure is finite, from the two outward rays."""
    _, rest = log_tail(rays, rays.log_speed)
    # A model whose domain was left undeclared ends at a fault. It counts if next to no mass is there.
    faded = ~xp.isnan(rays.fault) & (rays.log_speed[..., -1] < rays.log_speed.max(-1) - 15)
    return xp.all((rest < xp.inf) | faded)
