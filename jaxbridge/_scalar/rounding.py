"""Whether the working precision can hold the paths of a model."""

import numpy as np

from .._runtime import FLOAT64_REMEDY, Array, float_type, hybrid, is_float32, xp
from .._sde import Model, absorbed_side
from .coefficients import coefficients_at

# Rounding by a twentieth of a deviation uses up the tolerance of a mean, 0.03 deviations. Rounding by a third
# of a step's deviation adds 1 % to that deviation.
ROUNDING_OF_SPREAD, _ROUNDING_OF_STEP = 1 / 20, 1 / 3


@hybrid
def is_too_coarse(model: Model, states: Array, spread_time: Array, step: Array) -> Array:
    """Whether rounding would distort paths from each of `states`, which spread for so long in such steps."""
    at, precision = coefficients_at(model, states), np.finfo(float_type())
    # mu² - 2 V is minus the slope of the drift in Lamperti space: the rate of reversion, but for rounding.
    rate = at.unit_drift**2 * (1 - 8 * precision.eps) - 2 * at.potential
    memory = 1 / (2 * xp.maximum(xp.nan_to_num(rate), 1e-30))
    spread, move = (at.sigma * xp.sqrt(xp.minimum(time, memory)) for time in (spread_time, step))
    rounding = precision.eps * 2 ** xp.floor(xp.log2(xp.abs(states)))
    coarse = rounding > xp.minimum(ROUNDING_OF_SPREAD * spread, _ROUNDING_OF_STEP * move)
    return coarse & (absorbed_side(model, states) == 0)


def rounding_message(result: str, state: Array) -> str:
    spacing = np.spacing(np.abs(np.asarray(state, float_type())))
    wider = f", or {FLOAT64_REMEDY}" if is_float32() else ""
    return (
        f"{float_type()} cannot hold {result}: near {state:.9g} its numbers lie {spacing:.2g} apart, which is "
        f"coarse against the moves. Subtract a level from the states and the model{wider}."
    )
