"""Host checks that states suit a model."""

import functools

import jax.numpy as jnp
import numpy as np

from .._runtime import Array, compiled, first_entry, float_type, hybrid, is_traced, over_batches, xp
from .._sde import Model, absorbed_side, check_domain, period_of
from .coefficients import coefficients_at
from .measures import speed_measure_is_finite
from .window import Window

_MANY_STATES, _A_CALL = 2**15, 2**18  # So many repay a program that judges them on the device.


def check_states(model: Model, name: str, states: np.ndarray) -> None:
    """States must be absorbed, or lie inside the domain with a finite drift and a positive diffusion coefficient."""
    if is_traced(states):
        return
    check_domain(model, name, states)
    if states.size == 0 or is_traced(model):
        return
    if period_of(model) and seams(model)[1]:
        raise ValueError(
            f"The diffusion coefficient of a periodic model must be the same at both ends of its domain, "
            f"{model.domain}. Check that the domain is one period of it."
        )
    if states.size > _MANY_STATES and all(
        over_batches(functools.partial(_are_usable, model, states.ravel()), states.size, _A_CALL)
    ):
        return
    (drift, sigma), alive = coefficients_at(model, states)[:2], absorbed_side(model, states) == 0
    if (bad := alive & ~((sigma > 0) & np.isfinite(sigma))).any():
        raise ValueError(
            f"The diffusion coefficient must be positive and finite, but it is {sigma[bad][0]:g} at "
            f"{first_entry(name, states, bad)}. Check the parameters and the model's domain."
        )
    if (bad := alive & ~np.isfinite(drift)).any():
        raise ValueError(
            f"The drift is {drift[bad][0]:g} at {first_entry(name, states, bad)}, but must be finite. "
            "Check the parameters and the model's domain."
        )


def _are_usable(model: Model, states: np.ndarray, rows: np.ndarray, _: int) -> Array:
    return _all_usable(model, states[rows].astype(float_type()))


@compiled
def _all_usable(model: Model, states: Array) -> Array:
    sigma = model._diffusion_at(states)
    return jnp.all((sigma > 0) & jnp.isfinite(sigma + model._drift_at(states)) | (absorbed_side(model, states) != 0))


@hybrid
def seams(model: Model) -> Array:
    """Whether the drift, and whether the diffusion coefficient, differs between the two ends of a period."""
    values = xp.stack(coefficients_at(model, xp.linspace(*(period_of(model) or model.domain), 33))[:2])
    return xp.abs(values[:, 0] - values[:, -1]) > 1e-3 * xp.abs(values).max(1)


def check_window(window: Window) -> None:
    if not is_traced(window) and not np.isnan(fault := float(window.fault)):
        raise ValueError(
            f"Paths can reach x = {fault:.3g}, where the diffusion coefficient is not positive or a "
            "coefficient is NaN. Give the model the domain it lives on, such as domain=(0, jnp.inf)."
        )


def check_finite_speed(model: Model, need: str, remedy: str, window: Window | None = None) -> None:
    """A `window` that has found the speed measure finite spares the survey."""
    if not is_traced(model, window) and not (window and window.finite_speed) and not speed_measure_is_finite(model):
        raise ValueError(
            f"{need} needs a stationary law, but this model has none: its speed measure is infinite. {remedy}"
        )
