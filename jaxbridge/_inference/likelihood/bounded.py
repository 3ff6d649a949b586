"""Log densities of a model that absorbs or wraps around, with or without a plan. They have no Monte Carlo error."""

import jax.numpy as jnp
import numpy as np

from ..._boundaries import Group, Solution, log_densities, merged, problem_of, settle
from ..._runtime import constant, is_traced, to_host, warn
from ..._sde import Intervals, Model, may_jump, valid_intervals
from .densities import Estimate
from .doubts import STALE_PLAN, doubting_derivative

_PLAN_STRICTNESS = 2.0  # so that a plan serves other parameters too
_RENEWED_ERROR = 0.005  # of one interval


def bounded_plan(model: Model, intervals: Intervals) -> tuple[Group, ...]:
    settled = settle(model, problem_of(model, intervals), _PLAN_STRICTNESS)
    for doubt in doubts_about(settled.solution, intervals):
        warn(doubt)
    return merged(settled.groups, len(intervals.duration))


def has_room(model: Model, intervals: Intervals, groups: tuple[Group, ...]) -> bool:
    return not log_densities(model, intervals, groups=groups).exceeds(_RENEWED_ERROR).any()


def doubts_about(solution: Solution, intervals: Intervals) -> list[str]:
    values, doubtful, doubts = solution.log_density, solution.doubtful, []
    if doubtful.any():
        doubts.append(
            f"The density of {doubtful.sum()} of {len(values)} intervals may be inaccurate, first that of number "
            f"{np.argmax(doubtful)}: no mesh resolves them. Check that the parameters suit the data."
        )
    if (unreached := values == -np.inf).any():
        doubts.append(
            f"At these parameters no path reaches the boundary at {intervals.end[np.argmax(unreached)]:g}, so a value "
            "on it has no probability. Check the parameters: the drift may repel too strongly there."
        )
    return doubts


def bounded_estimate(model: Model, intervals: Intervals, groups: tuple[Group, ...] | None) -> Estimate:
    """Where it cannot warn, it is NaN, in the gradient too."""
    solution, fixed = log_densities(model, intervals, groups=groups), constant((model, intervals))
    value = solution.log_density
    if is_traced(judged := constant(solution)):
        value = value * jnp.where(valid_intervals(*fixed) & ~judged.doubtful, 1, jnp.nan)
    elif groups is not None and judged.doubtful.any():
        warn(STALE_PLAN)
        return bounded_estimate(model, intervals, None)
    else:
        for doubt in doubts_about(to_host(judged), fixed[1]):
            warn(doubt)
    return Estimate(doubting_derivative(value) if may_jump(model) and is_traced(value) else value, judged.error**2)
