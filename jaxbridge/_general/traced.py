"""What stands in for the host's checks and survey under `jit`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import product
from .._runtime import Array, compiled_for, constant
from .._sde import Intervals, Model, Status, flagged, has_timed_ends, lie_between_ends
from .checks import ROUNDING_OF_SPREAD, ROUNDING_OF_TIME
from .guides import Routes, guide_along
from .meshes import elapsed_at, level_mesh
from .pace import PLAN_REACH, varies_fast
from .pilots import cloud_of
from .routes import straight_routes
from .scheme import bounds, drift_of, noise_matrix

BLIND_LEVEL = 32
_ITERATIONS = 5
_LONGEST_BLIND = 3.0  # time scales. Over longer intervals other routes are likely, and only the host can look for them.


class Scales(NamedTuple):
    """What a plan's choices rest on, for each interval."""

    span: Array  # the duration in time scales, plus one
    deviation: Array  # (2, components): of the noise over the duration, at either end


def rate_at(model: Model, t: Array, x: Array) -> Array:
    """About the spectral radius of the drift's Jacobian, from traces of its powers."""
    slope = jax.jacfwd(drift_of, 2)(model, t, x)
    square = product(slope, slope)
    traces = jnp.stack([jnp.trace(square), jnp.sum(square * slope.T), jnp.sum(square * square.T)])
    return jnp.max(jnp.abs(traces) ** (1 / jnp.arange(2, 5)))


@compiled_for(effort="least")
def scales_of(model: Model, intervals: Intervals) -> Scales:
    def at(t: Array, x: Array) -> tuple[Array, Array]:
        deviation = jnp.sqrt(jnp.sum(noise_matrix(model, t, x) ** 2, 1))
        return rate_at(model, t, x), deviation + 0 * drift_of(model, t, x)

    def for_one(interval: Intervals) -> Scales:
        rates, deviations = jax.vmap(at)(
            interval.start_time + jnp.arange(2) * interval.duration, jnp.stack([interval.start, interval.end])
        )
        return Scales(1 + rates.max() * interval.duration, deviations * jnp.sqrt(interval.duration))

    model, intervals = constant((model, intervals))
    return jax.vmap(for_one)(intervals)


def within_reach(now: Scales, planned: Scales, load: float = 1) -> Array:
    reach = PLAN_REACH**load
    alike = (now.deviation <= reach * planned.deviation) & (planned.deviation <= reach * now.deviation)
    return (now.span <= reach * planned.span) & alike.all((1, 2))


def is_rounded(model: Model, intervals: Intervals, scales: Scales) -> Array:
    """Whether the working precision is too coarse for each interval's states or its clock."""
    size, deviation = jnp.maximum(jnp.abs(intervals.start), jnp.abs(intervals.end)), scales.deviation.max(1)
    precision = jnp.finfo(size.dtype).eps
    rounded = ((precision * size > ROUNDING_OF_SPREAD * deviation) & (deviation > 0)).any(1)
    if model.time_dependent:
        rounded |= precision * jnp.abs(intervals.start_time) > ROUNDING_OF_TIME * intervals.duration
    return rounded


def input_status(model: Model, intervals: Intervals) -> Array:
    """Of each interval: invalid, or too much rounded in its states or its clock."""
    (lower, upper), intervals = bounds(model), constant(intervals)
    ends, scales = jnp.stack([intervals.start, intervals.end], 1), scales_of(model, intervals)
    valid = ((ends >= lower) & (ends <= upper) & jnp.isfinite(scales.deviation + ends)).all((1, 2))
    valid &= (intervals.duration > 0) & jnp.isfinite(intervals.duration + intervals.start_time)
    if has_timed_ends(model):
        valid = lie_between_ends(model, intervals)
    return flagged(flagged(0, is_rounded(model, intervals, scales), Status.UNRESOLVED), ~valid, Status.INVALID_INPUT)


def blind_routes(model: Model, intervals: Intervals) -> tuple[Routes, Array]:
    """One route for each interval on the mesh of `BLIND_LEVEL`, and a status that says where that may not do."""
    model, intervals = constant((model, intervals))
    mesh, seed = jax.tree.map(jnp.asarray, level_mesh(BLIND_LEVEL, BLIND_LEVEL)), np.zeros(2, np.uint32)

    def move(_: Array, routes: Routes) -> Routes:
        guides = jax.vmap(guide_along, (None, 0, None, 0))(model, intervals, mesh, routes)
        taken = jax.vmap(cloud_of, (None, None, None, 0, 0, 0))(seed, model, mesh, intervals, routes, guides)
        return jax.tree.map(lambda old, new: jnp.where(jnp.isfinite(new), 0.3 * old + 0.7 * new, old), routes, taken)

    line = jax.tree.map(jnp.asarray, straight_routes(model, intervals, elapsed_at(BLIND_LEVEL)))
    routes = lax.fori_loop(0, _ITERATIONS, move, line)
    times = intervals.start_time[:, None] + intervals.duration[:, None] * mesh.elapsed[::4]
    rates = jax.vmap(jax.vmap(lambda t, x: rate_at(model, t, x)))(times, routes.centre[:, ::4, 0])
    too_long = (rates.max(1) * intervals.duration > _LONGEST_BLIND) | varies_fast(model, intervals, BLIND_LEVEL)
    return routes, flagged(0, too_long, Status.COARSE_STEP)
