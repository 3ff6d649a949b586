"""Starting values for a catalogue model, on the scale of the data."""

from collections.abc import Container
from typing import Any

import numpy as np

from ..models._coefficients import Coefficients


def matched_start(model: Coefficients, times: np.ndarray, values: np.ndarray, given: Container[str]) -> Any:
    """`model` with the parameters that are not `given` set roughly from the mean, variance and roughness."""
    inside = (values > model.domain[0]) & (values < model.domain[1])
    times, values = times[inside], values[inside]
    if len(values) < 3 or np.ptp(values) == 0:
        return model  # the fit itself says what is wrong
    level, square = values.mean(), np.mean(values**2)
    roughness = np.sum(np.diff(values) ** 2) / np.ptp(times)
    rate = roughness / (2 * values.var())
    guesses = {"theta": rate, "mu": level, "rate": rate, "capacity": level}
    guesses |= {
        "Brownian": {"mu": 0.0},
        "GeometricBrownian": {"mu": 0.0},
        "CEV": {"mu": 0.0},
        "Hyperbolic": {"theta": rate * np.sqrt(1 + square)},
        "ThreeHalves": {"theta": rate / level},
        "Pearson": {"a": 0.01, "c": values.var()},
        "DoubleWell": {"a": rate, "b": rate / square},
        "AitSahalia": {"a_inv": rate * square / 3, "a0": 0.0, "a1": 0.0, "a2": -rate / (3 * level)},
    }.get(type(model).__name__, {})
    model = model.with_params({name: guesses[name] for name in model.params if name in guesses and name not in given})
    if "sigma" not in model.params or "sigma" in given:
        return model
    return model.with_params(sigma=model.params["sigma"] * np.sqrt(roughness) / model.diffusion(level))
