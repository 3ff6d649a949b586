"""The drift of a bridge, which is what bridge matching learns."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._bridges import BridgePlan, as_intervals, as_request, check_plan, planned_jobs
from ..._general import drift_of, noise_matrix
from ..._numerics import applied, as_key
from ..._runtime import constant, hybrid, is_traced, verb, warn, xp
from ..._scalar import coefficients_at, default_centre
from ..._sde import (
    Intervals,
    Model,
    Status,
    absorbed_side,
    has_timed_ends,
    side_at,
    state_shape,
    valid_intervals,
    with_stand_ins,
)
from ..._tables import drift_from, unit_bridge_drift
from ..likelihoods import ExactLikelihood, serving
from ..problem import ExactProblem
from ..rounding import warn_of_rounding
from .likelihood import estimate

_PROPOSALS = 4096  # for each state of a nonlinear model with components or time


@verb
def bridge_drift(
    key: Array,
    model: Model,
    x: ArrayLike,
    end: ArrayLike,
    remaining: ArrayLike,
    *,
    start_time: ArrayLike = 0,
    plan: BridgePlan | None = None,
) -> Array:
    r"""The drift of a bridge that is at `x`, and must reach `end` in the time `remaining`.

    .. math:: b(x) + \sigma(x) \sigma(x)^\top \nabla_x \log p(x \to \text{end in remaining})

    In one dimension without time it is read from one table for the whole batch, within 0.02 sigma / √remaining. It is
    exact for a linear model, and else the slope of an estimated density. Under `jit`, a bad or unresolved value is NaN.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. Only nonlinear models with components or time use it.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        x: The state now. If the model has a `dimension`, its last axis holds the components.
        end: The state at the end, likewise.
        remaining: The time until then. It broadcasts with the two.
        start_time: The time now. It broadcasts too.
        plan: From `plan_bridges` with `at=`, for a batch of the same shape. Under `jit` its table is then made once,
            and not at every call. Beyond its range the drift is NaN.

    Returns:
        The drifts, in the shape of the batch, and then any components. An absorbed state has none.

    Raises:
        ValueError: If a state is outside the domain, `remaining` is not positive, or the plan is for another batch.

    Warns:
        AccuracyWarning: If no table or estimator resolves some of them.

    Example:
        >>> import jax, jaxbridge as jb
        >>> walk = jb.Diffusion(lambda x, p: 0.3, lambda x, p: 2.0)
        >>> [round(float(b), 2) for b in jb.bridge_drift(jax.random.key(0), walk, [0.0, 3.0], 1.0, 0.5)]
        [2.0, -4.0]
    """
    key, (batch, intervals) = as_key(key), as_intervals(model, x, end, remaining, start_time)
    if plan is not None:
        check_plan(plan, batch)
    if 0 in batch:
        return jnp.zeros(batch + state_shape(model))
    row = serving(problem := ExactProblem.of_batch(model, intervals))[0]
    is_tabled = issubclass(row, ExactLikelihood) and row.has_kernel_table
    drifts = _from_table(model, problem.intervals, plan) if is_tabled else _from_density(key, model, intervals)
    return jax.device_put(drifts.reshape(batch + state_shape(model)))


def _from_density(key: Array, model: Model, intervals: Intervals) -> Array:
    def log_density(start: Array) -> Array:
        moved = dataclasses.replace(intervals, start=start, change=intervals.change - (start - intervals.start))
        return estimate(key, ExactProblem.of_batch(model, moved, samples=_PROPOSALS))[0].sum()

    def of_one(t: Array, x: Array, slope: Array) -> Array:
        noise = noise_matrix(model, t, x)
        drift = drift_of(model, t, x) + applied(noise, applied(noise.T, slope))
        return jnp.where(side_at(model, t, x[0]) == 0, drift, 0) if has_timed_ends(model) else drift

    return jax.vmap(of_one)(intervals.start_time, intervals.start, jax.grad(log_density)(jnp.asarray(intervals.start)))


def _from_table(model: Model, intervals: Intervals, plan: BridgePlan | None) -> Array:
    warn_of_rounding(model, intervals)
    if is_traced(model, intervals):
        valid = valid_intervals(*constant((model, intervals)))
        intervals = with_stand_ins(intervals, valid, default_centre(model))
        slopes, doubtful = _traced_slopes(model, intervals, plan)
        return _in_states(model, intervals.start, slopes) * jnp.where(valid & ~doubtful, 1, jnp.nan)
    slopes, doubtful = unit_bridge_drift(model, intervals)
    if (doubtful := doubtful | np.isnan(slopes)).any():
        warn(
            f"The bridge's drift may be inaccurate at {doubtful.sum()} of {doubtful.size} states, first at "
            f"x = {intervals.start[doubtful][0]:g}: a coefficient jumps or changes too fast there, or the end cannot "
            "be reached. Check the parameters, or smooth the jump."
        )
    return _in_states(model, intervals.start, slopes)


def _traced_slopes(model: Model, intervals: Intervals, plan: BridgePlan | None) -> tuple[Array, Array]:
    if plan is None or [group.method for group in plan.groups] != ["table"]:
        return unit_bridge_drift(model, intervals)
    (job,) = planned_jobs(as_request(model, intervals.start, intervals.end, intervals.duration, 1), plan)
    slopes, doubtful = drift_from(job.tables, model, intervals)
    return slopes, doubtful | (job.status != Status.OK)


@hybrid
def _in_states(model: Model, x: Array, slopes: Array) -> Array:
    """By Itô's formula, from the drift in Lamperti space."""
    alive = absorbed_side(model, x) == 0
    at = coefficients_at(model, xp.where(alive, x, default_centre(model)))
    return xp.where(alive, at.sigma * (slopes + at.sigma_slope / 2), 0)
