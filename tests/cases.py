"""The reference cases as plain models, and the checks that a sampler must pass on them."""

import functools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxbridge as jb

REFERENCE = Path(__file__).parent / "reference"
BRIDGES = json.loads((REFERENCE / "bridges.json").read_text())
FITS = json.loads((REFERENCE / "fits.json").read_text())

_COEFFICIENTS = {
    "ornstein_uhlenbeck": (lambda x, p: -0.5 * x, lambda x, p: 1.0),
    "hyperbolic": (lambda x, p: -x / jnp.sqrt(1 + x**2), lambda x, p: 1.0),
    "hyperbolic_fast": (lambda x, p: -4 * x / jnp.sqrt(1 + x**2), lambda x, p: 2.0),
    "cir": (lambda x, p: 0.5 * (2 - x), lambda x, p: 0.8 * jnp.sqrt(x)),
    "double_well": (lambda x, p: x - x**3, lambda x, p: 0.7),
    "jacobi": (lambda x, p: 2 * (0.3 - x), lambda x, p: 0.8 * jnp.sqrt(x * (1 - x))),
    "no_closed_lamperti": (lambda x, p: 1 - x, lambda x, p: 0.6 + 0.4 * jnp.exp(-(x**2))),
}


@functools.cache
def plain_model(name):
    domain = next(case["domain"] for case in BRIDGES if case["model"] == name)
    return jb.Diffusion(*_COEFFICIENTS[name], domain=tuple(domain))


def label(case):
    return f"{case['model']} {case['start']:g} to {case['end']:g} in {case['duration']:g}"


def find(text):
    (case,) = [case for case in BRIDGES if label(case).startswith(text)]
    return case


def problem(case):
    return plain_model(case["model"]), case["start"], case["end"], case["duration"]


def marginal_error(draws, mean, sd, quantiles):
    """The worst error as a multiple of its tolerance: 0.03 sd, 1.5 % and 0.06 sd."""
    draws = np.asarray(draws, np.float64)
    return max(
        abs(draws.mean() - mean) / (0.03 * sd),
        abs(draws.std() / sd - 1) / 0.015,
        np.abs(np.quantile(draws, [0.05, 0.5, 0.95]) - quantiles).max() / (0.06 * sd),
    )


def reference_error(paths, case):
    steps = paths.shape[-1] - 1
    return max(
        marginal_error(paths[:, round(m["fraction"] * steps)], m["mean"], m["sd"], m["quantiles_5_50_95"])
        for m in case["marginals"]
    )
