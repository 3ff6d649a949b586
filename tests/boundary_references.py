"""Closed forms and series for models that absorb or wrap around, in NumPy and SciPy alone."""

import numpy as np
from scipy import linalg, special, stats

from cases import marginal_error


def killed_brownian(a, b, t, mu=0.0, sigma=1.0):
    """The log density above a barrier at zero, by images."""
    return stats.norm.logpdf(b, a + mu * t, sigma * np.sqrt(t)) + np.log(-np.expm1(-2 * a * b / (sigma**2 * t)))


def passage_time(a, mu, sigma=1.0):
    """The inverse Gaussian law of the time to zero, for mu < 0."""
    return stats.invgauss(sigma**2 / (a * -mu), scale=(a / sigma) ** 2)


def killed_ou(a, b, t, theta):
    """Above a barrier at its mean, by images."""
    variance, mean = -np.expm1(-2 * theta * t) / (2 * theta), a * np.exp(-theta * t)
    return stats.norm.logpdf(b, mean, np.sqrt(variance)) + np.log(-np.expm1(-2 * mean * b / variance))


def between_bounds(a, b, t, mu=0.0):
    """The density of unit Brownian motion in (0, 1), and that of its passage through 0, by their sine series."""
    k = np.arange(1, 400).reshape(-1, *[1] * np.broadcast(a, b, t).ndim) * np.pi
    terms = np.sin(k * a) * np.exp(-(k**2 + mu**2) * t / 2 - mu * a)
    return 2 * np.sum(terms * np.sin(k * b), 0) * np.exp(mu * b), np.sum(terms * k, 0)


def feller(a, b, t, rate, sigma, immigration=0.0):
    """The log density of dX = (immigration + rate X) dt + sigma √X dW killed at zero, or of b = 0 its probability."""
    scale, order = sigma**2 * t * special.exprel(rate * t) / 2, 1 - 2 * immigration / sigma**2
    u, v = a * np.exp(rate * t) / scale, np.maximum(b, 1e-300) / scale
    alive = order / 2 * np.log(u / v) - (u**0.5 - v**0.5) ** 2 + np.log(special.ive(order, 2 * (u * v) ** 0.5) / scale)
    return np.where(b > 0, alive, stats.gamma.logsf(u, order) if immigration else -u)


def cev(a, b, t, gamma):
    """Likewise for dX = X^gamma dW, a power of which is such a process."""
    power = 2 - 2 * gamma
    own = feller(a**power, b**power, t, 0.0, power, power * (power - 1) / 2)
    return own + np.where(b > 0, np.log(power * np.maximum(b, 1e-300) ** (power - 1)), 0)


def wright_fisher(a, b, t):
    """Kimura's series for the neutral model: the density, or of b = 0 or 1 the probability of loss or of fixation."""
    i = np.arange(1, 300).reshape(-1, *[1] * np.broadcast(a, b, t).ndim)

    def modes(x):
        return special.eval_gegenbauer(i - 1, 1.5, 1 - 2 * x)

    terms = 4 * a * (1 - a) * (2 * i + 1) / (i * (i + 1)) * modes(a) * modes(b) * np.exp(-i * (i + 1) * t / 2)
    return np.where((b > 0) & (b < 1), terms.sum(0), 1 - abs(a - b) - np.sum(terms / (i * (i + 1)), 0))


def wrapped_normal(a, b, t, mu, sigma):
    turns = 2 * np.pi * np.arange(-200, 201).reshape(-1, *[1] * np.broadcast(a, b, t).ndim)
    return special.logsumexp(stats.norm.logpdf(b + turns, a + mu * t, sigma * np.sqrt(t)), 0)


def on_circle(drift, sigma, t, modes=48):
    """The transition density as a function of (a, b), by Fourier's collocation."""
    k = np.arange(-modes, modes + 1)
    x = 2 * np.pi * np.arange(len(k)) / len(k)
    waves = np.exp(1j * x[:, None] * k)
    generator = np.linalg.solve(waves, waves * (1j * k * drift(x)[:, None] - k**2 * sigma(x)[:, None] ** 2 / 2))
    moved = linalg.expm(t * generator)

    def density(a, b):
        a, b = (np.exp(1j * own[..., None] * k) for own in np.broadcast_arrays(a, b))
        return np.sum(a @ moved * b.conj(), -1).real / (2 * np.pi)

    return density


def tabulated_error(draws, states, masses):
    """`marginal_error` against a law with these masses at increasing states."""
    masses = masses / masses.sum()
    mean = masses @ states
    quantiles = states[np.searchsorted(np.cumsum(masses), [0.05, 0.5, 0.95])]
    return marginal_error(draws, mean, np.sqrt(masses @ (states - mean) ** 2), quantiles)


def cells(lower, upper, count=4000):
    """Middles and widths, which shrink towards both ends."""
    points = lower + (upper - lower) * np.sin(np.linspace(0, np.pi / 2, 2 * count + 1)) ** 2
    return points[1::2], np.diff(points[::2])


def score(events, probability):
    """How many standard errors the share of these events is off."""
    return abs(np.mean(events) - probability) / np.sqrt(probability * (1 - probability) / np.size(events))
