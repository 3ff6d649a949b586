"""Batches of different intervals, and each row's own law by methods that share nothing with the library."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxbridge as jb

from cases import PLAIN_CIR, cir_law

TICK = 0.025  # of which the solver's times are multiples
DRIFTS = {
    "double_well": lambda x, xp: x - x**3,
    "wells": lambda x, xp: 2 * xp.sin(3 * x) - x,
}
WELL = jb.Diffusion(lambda x, p: p["a"] * x - x**3, lambda x, p: p["sigma"], {"a": 1.0, "sigma": 0.8})
MODELS = {"double_well": WELL, "wells": jb.Diffusion(lambda x, p: DRIFTS["wells"](x, jnp), lambda x, p: 0.8)}
NEAR_FELLER = {"theta": 0.5, "mu": 1.0, "sigma": 0.95}
STATES = np.linspace(-4.5, 4.5, 721)


@functools.cache
def kernels(name, a=1.0, sigma=0.8, lower=-np.inf):
    """The symmetric kernel over 0 to 160 ticks on `STATES`, by Strang's splitting. No step subtracts.

    Paths are killed at `lower`, by the method of images.
    """

    def drift(x):
        return (DRIFTS[name](x, np) + (a - 1) * x) / sigma

    step, y = TICK / 64, STATES / sigma
    potential = (drift(STATES) ** 2 + sigma * drift(STATES + 1e-20j).imag / 1e-20) / 2
    kernel = np.exp(-((y[:, None] - y) ** 2) / (2 * step) - step * (potential[:, None] + potential) / 2)
    kernel *= (y[1] - y[0]) / np.sqrt(2 * np.pi * step)
    if np.isfinite(lower):
        kernel *= -np.expm1(-2 * np.multiply.outer(*[np.maximum(y - lower / sigma, 0)] * 2) / step)
    for _ in range(6):
        kernel = np.where(kernel > 1e-140, kernel, 0)
        kernel = kernel @ kernel
    kernel = np.where(kernel > 1e-140, kernel, 0)

    @functools.cache
    def power(ticks):
        product = kernel if ticks == 1 else power(ticks // 2) @ power(ticks - ticks // 2)
        return np.where(product > 1e-140, product, 0)

    return power


def on_nodes(seed, count, ticks=(4, 12, 28, 68, 160)):
    """The numbers of the nodes of ends from N(0, 1), and durations in ticks."""
    random = np.random.default_rng(seed)
    return *np.searchsorted(STATES, random.normal(size=(2, count)).clip(-3.6, 3.6)), random.choice(ticks, count)


def point_laws(power, first, last, before, after):
    """(rows, states)."""
    laws = np.empty((len(first), len(STATES)))
    for pair in np.unique([before, after], axis=1).T:
        rows = (before == pair[0]) & (after == pair[1])
        laws[rows] = power(pair[0])[first[rows]] * power(pair[1])[last[rows]]
    return laws / laws.sum(1, keepdims=True)


def cir_point_laws(start, end, before, after, params=NEAR_FELLER):
    """States that are even in the root, and (rows, states) of their masses."""
    roots = (np.arange(500) + 0.5) / 500 * 5
    logs = cir_log_density(start[:, None], roots**2, before[:, None], **params)
    logs += cir_log_density(roots**2, end[:, None], after[:, None], **params)
    return roots**2, special.softmax(logs + np.log(roots), axis=1)


def cir_log_density(start, end, duration, theta, mu, sigma):
    scale, order = sigma**2 * -np.expm1(-theta * duration) / (2 * theta), 2 * theta * mu / sigma**2 - 1
    u, v = start * np.exp(-theta * duration) / scale, end / scale
    return order / 2 * np.log(v / u) - (u**0.5 - v**0.5) ** 2 + np.log(special.ive(order, 2 * (u * v) ** 0.5) / scale)


def cir_intervals(seed, count):
    random = np.random.default_rng(seed)
    ends = cir_law(1.0, 100.0, **NEAR_FELLER).ppf(random.uniform(size=(2, count)))
    return PLAIN_CIR.with_params(NEAR_FELLER), *ends, random.uniform(0.1, 4, count)


def standardised_error(draws, states, laws):
    """For (rows, samples): how far the scores are from mean 0 and deviation 1, over the tolerances 0.03 and 1.5 %."""
    mean = laws @ states
    scores = (np.asarray(draws, float) - mean[:, None]) / np.sqrt(laws @ states**2 - mean**2)[:, None]
    # A bias that follows the side on which a row lies would cancel in the plain mean.
    sided = scores * np.sign(mean - np.median(mean))[:, None]
    return max(abs(scores.mean()) / 0.03, abs(sided.mean()) / 0.03, abs(scores.std() - 1) / 0.015)
