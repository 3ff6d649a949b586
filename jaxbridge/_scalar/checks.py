"""Host checks that states suit a model."""

import numpy as np

from .._runtime import first_entry, is_traced
from .._sde import Model, absorbed_side, check_domain
from .coefficients import coefficients_at
from .measures import speed_measure_is_finite
from .window import Window


def check_states(model: Model, name: str, states: np.ndarray) -> None:
    """States must be absorbed, or lie inside the domain with a finite drift and a positive diffusion coefficient."""
    if is_traced(states):
        return
    check_domain(model, name, states)
    if states.size == 0 or is_traced(model):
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
