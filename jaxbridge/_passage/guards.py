"""What no mesh would show: a start or a clock that the working precision cannot hold, and a pulse between steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._general import hides_pulses, is_rounded, local_at, rounding_faults, scales_of
from .._runtime import Array, constant, is_traced, warn
from .._sde import Model, absorbing_ends, ends_and_sides, flat_intervals
from .laws import at_strongest, has_formula, probed
from .sharing import Conditions


def warn_of_rounding(model: Model, conditions: Conditions, horizon: Any) -> None:
    """Over the `horizon`, and over the time that the noise takes to the nearest end."""
    model, conditions, horizon = constant((model, conditions, horizon))
    if is_traced(model, conditions, horizon):
        return
    params = conditions.params(jax.tree.map(np.asarray, model.params))
    start, start_time = np.asarray(conditions.starts(params))[:, None], conditions.start_time
    model = at_strongest(model, conditions)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        ends, sides = ends_and_sides(model, start_time, start[:, 0], params)
        distance = np.abs(ends - start)[:, np.array(absorbing_ends(model))].min(1)
        soonest = (sides == 0) * distance**2 / local_at(model, start_time, start).variance[:, 0]
        # The clock's rounding matters over the whole time, however near the end is.
        for duration, clock in ((np.fmin(soonest, horizon), 0 * start_time), (horizon + 0 * soonest, start_time)):
            rows = np.isfinite(duration) & (duration > 0)
            intervals = flat_intervals(start[rows], start[rows], duration[rows], clock[rows], rows=True)
            if rows.any() and (faults := rounding_faults(model, intervals))[0].any():
                warn(faults[1])
                return


def is_within_means(model: Model, conditions: Conditions, horizon: Array, steps: int) -> Array:
    """Under `jit`: whether rounding spares each passage, and whether so many `steps` would meet any pulse."""
    model, conditions, horizon = constant((model, conditions, horizon))
    start = jnp.asarray(conditions.starts(conditions.params(model.params)))[:, None]
    intervals = flat_intervals(start, start, jnp.asarray(horizon), jnp.asarray(conditions.start_time), rows=True)
    strongest, some = probed(model, conditions, horizon)
    is_spoilt = is_rounded(model, intervals, scales_of(strongest, intervals))
    if not has_formula(model):
        is_spoilt |= hides_pulses(strongest, some, steps // 2).any()
    return ~(is_spoilt & (horizon > 0))
