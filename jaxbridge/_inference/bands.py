"""The confidence band of a fitted drift."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from .._runtime import (
    in_float64,
)
from .._sde import (
    check_scalar,
    with_leaves,
    works_in_float64,
)
from .parameters import parameter_space
from .results import Fit, tail_probability


def drift_band(fit: Fit, states: Any, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states inside the domain, the fitted drift there, and the half-width of its band by the delta method."""
    model = fit.model
    if model is None:
        raise ValueError("This fit has no model. Pass yours to load_fit.")
    check_scalar(model, "plot.drift", any_boundaries=True)
    states = np.asarray(states, float)
    states = states[(states > model.domain[0]) & (states < model.domain[1])]
    with in_float64(works_in_float64(model)):
        model = model.with_params()
        space = parameter_space(model.params, {})
        slopes = jax.jacfwd(lambda vector: with_leaves(model, space.params(vector)).drift(states))(
            space.vector(model.params)
        )
        drift = np.asarray(model.drift(states))
    slopes = np.asarray(slopes) @ np.equal.outer(np.array(space.names), np.array(fit.names))
    deviations = np.sqrt(np.sum(slopes @ fit.covariance * slopes, axis=1))
    return states, drift, -ndtri(tail_probability(level)) * deviations
