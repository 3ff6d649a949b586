"""Reference cases in several dimensions or with time, as plain models; and models whose answers are known."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxbridge as jb

from cases import REFERENCE

BRIDGES = json.loads((REFERENCE / "general_bridges.json").read_text())
FITS = json.loads((REFERENCE / "general_fits.json").read_text())


@functools.cache
def _model(drift, noise, dimension, positive):
    timed = "t" in (drift + noise).replace("sqrt", "")
    names = {"sqrt": jnp.sqrt, "sin": jnp.sin, "cos": jnp.cos, "array": jnp.array}
    functions = (eval(f"lambda {'t, ' * timed}x, p: array({text})", names) for text in (drift, noise))
    return jb.Diffusion(*functions, domain=(0 if positive else None, None), dimension=dimension, time_dependent=timed)


def find(name):
    return next(case for case in BRIDGES if case["model"] == name)


def problem(case):
    model = _model(case["drift"], case["noise"], len(case["start"]), case["positive"])
    return model, case["start"], case["end"], case["duration"]


def reference_error(paths, case):
    """The worst error as a multiple of its tolerance: 0.06 deviations, 4 % and a correlation of 0.05."""
    errors = []
    for marginal in case["marginals"]:
        x = np.asarray(paths[:, round(marginal["fraction"] * (paths.shape[1] - 1))], float)
        errors += [*np.abs(x.mean(0) - marginal["mean"]) / marginal["sd"] / 0.06]
        errors += [*np.abs(x.std(0) / marginal["sd"] - 1) / 0.04]
        if x.shape[1] > 1 and "correlation_0_1" in marginal:
            errors.append(abs(np.corrcoef(x.T)[0, 1] - marginal["correlation_0_1"]) / 0.05)
    return max(errors)


def moments_score(draws, mean, deviation, count):
    """The worst of the means and variances of (..., draws, components), in standard errors for so many draws."""
    z = (np.asarray(draws, float) - mean[..., None, :]) / deviation[..., None, :]
    return np.abs([z.mean(-2), (np.mean(z**2, -2) - 1) / np.std(z**2, -2)]).max() * np.sqrt(count)


def linear_moments(slope, noise, duration):
    """The transition matrix and the covariance, by Van Loan's exponential."""
    size = len(slope)
    block = linalg.expm(np.block([[-slope, noise @ noise.T], [np.zeros((size, size)), slope.T]]) * duration)
    return block[size:, size:].T, block[size:, size:].T @ block[:size, size:]


def _log_drift(x, p):
    """Of exp(Y), where Y is the linear process of `_log_linear_moments`."""
    y = jnp.log(x)
    return x * (jnp.array([-p["a"] * y[0] + y[1], -y[0] - 0.5 * y[1]]) + jnp.array([p["s"] ** 2, 0.25]) / 2)


# Nonlinear, with state-dependent and correlated noise, and yet with the likelihood of a linear model.
LOG_LINEAR = jb.Diffusion(
    _log_drift,
    lambda x, p: x[:, None] * jnp.array([[p["s"], 0], [0.3, 0.4]]),
    {"a": 1.0, "s": 0.5},
    {"s": (0, None)},
    (0, None),
    dimension=2,
    names=("u", "v"),
)


def _log_linear_moments(a, s, step):
    return linear_moments(np.array([[-a, 1], [-1, -0.5]]), np.array([[s, 0], [0.3, 0.4]]), step)


def log_linear_series(count, step, seed=0):
    transition, covariance = _log_linear_moments(1.0, 0.5, step)
    logs = [np.zeros(2)]
    for kick in np.random.default_rng(seed).multivariate_normal(np.zeros(2), covariance, count):
        logs.append(transition @ logs[-1] + kick)
    return step * np.arange(count + 1), np.exp(logs)


def log_linear_likelihood(a, s, times, values):
    transition, covariance = _log_linear_moments(a, s, times[1] - times[0])
    logs = np.log(values)
    residuals = logs[1:] - logs[:-1] @ transition.T
    squares = np.sum(residuals * np.linalg.solve(covariance, residuals.T).T)
    return -(squares + len(residuals) * np.log(np.linalg.det(2 * np.pi * covariance))) / 2 - logs[1:].sum()


TRANSITIONS = json.loads((REFERENCE / "transition_paths.json").read_text())


@functools.cache
def langevin(potential, dimension=2):
    """Overdamped motion in a potential, which is a formula in x, y and z."""
    energy = eval(f"lambda {', '.join('xyz'[:dimension])}: {potential}", {"exp": jnp.exp})
    force = jax.grad(lambda x: -energy(*x))
    return jb.Diffusion(lambda x, p: force(x), lambda x, p: jnp.sqrt(2 * p["T"]), {"T": 1.0}, dimension=dimension)


def transition(case):
    return langevin(case["potential"]).with_params(T=case["temperature"]), case["start"], case["end"], case["duration"]
