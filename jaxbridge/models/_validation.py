"""Host checks that states suit a model."""

from typing import Any

import numpy as np

from .._numerics.checks import first_entry
from .._numerics.records import float_type, is_abstract, is_traced
from ._coefficients import Coefficients, host_pointwise
from ._measures import speed_measure_is_finite
from ._window import Window


def check_model(model: Any) -> None:
    if not isinstance(model, Coefficients):
        raise ValueError(f"model must be a jaxbridge.Diffusion or one of jaxbridge.models, not {model!r}.")


def check_domain(model: Coefficients, name: str, states: np.ndarray) -> None:
    lower, upper = model.domain
    with np.errstate(over="ignore"):
        rounded = states.astype(float_type())
    if (bad := (rounded <= lower) | (rounded >= upper)).any():
        raise ValueError(
            f"{first_entry(name, states, bad)} is outside the model's domain, the open interval "
            f"({lower:g}, {upper:g}), in {float_type()}. Correct the value, or use a model whose domain holds it."
        )


def check_states(model: Coefficients, name: str, states: np.ndarray) -> None:
    """States must lie inside the domain, with a finite drift and a positive diffusion coefficient."""
    if is_traced(states):
        return
    check_domain(model, name, states)
    if states.size == 0 or is_abstract(model):
        return
    drift, sigma = host_pointwise(model, states)[:2]
    if (bad := ~((sigma > 0) & np.isfinite(sigma))).any():
        raise ValueError(
            f"The diffusion coefficient must be positive and finite, but it is {sigma[bad][0]:g} at "
            f"{first_entry(name, states, bad)}. Check the parameters and the model's domain."
        )
    if (bad := ~np.isfinite(drift)).any():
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


def check_finite_speed(model: Coefficients, need: str, remedy: str) -> None:
    if not is_abstract(model) and not speed_measure_is_finite(model):
        raise ValueError(
            f"{need} needs a stationary law, but this model has none: its speed measure is infinite. {remedy}"
        )
