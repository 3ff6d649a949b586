"""Models with time whose ends absorb or move, and their laws in closed form."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxbridge as jb


def with_time(drift, noise, domain, params=None, boundaries="absorbing", **options):
    return jb.Diffusion(drift, noise, params, domain=domain, boundaries=boundaries, time_dependent=True, **options)


def _collapsing(t, p):
    return -p["bound"] * jnp.exp(-p["collapse"] * t), p["bound"] * jnp.exp(-p["collapse"] * t)


DECISION = with_time(
    lambda t, x, p: p["gain"] * p["coh"] - p["leak"] * x,
    lambda t, x, p: 1.0,
    _collapsing,
    {"gain": 1.0, "leak": 0.0, "bound": 1.0, "collapse": 1.0, "delay": 0.1, "coh": 0.0},
    constraints={"bound": (0, None)},
)
MONKEY = DECISION.with_params(gain=9.9921, leak=1.8369, bound=1.5781, collapse=1.9, delay=0.2105)
COHERENCES, LAPSE = np.array([0, 0.032, 0.064, 0.128, 0.256, 0.512]), (0.02, 2.0)

# Its ends are parameters, and stand still.
PLAIN_DECISION = jb.Diffusion(
    lambda x, p: p["gain"] * p["coh"],
    lambda x, p: 1.0,
    {"gain": 2.0, "coh": 1.0, "bound": 1.0, "bias": 0.1, "delay": 0.3},
    {"bound": (0, None), "delay": (0, None)},
    lambda t, p: (-p["bound"], p["bound"]),
    boundaries="absorbing",
)

SLOPING = with_time(
    lambda t, x, p: p["mu"],
    lambda t, x, p: p["sigma"],
    lambda t, p: (None, p["level"] - p["slope"] * t),
    {"mu": 0.3, "sigma": 1.2, "level": 1.5, "slope": 0.7},
)


def sloping_passage(start=0.0, mu=0.3):
    distance = 1.5 - start
    return stats.invgauss(1.44 / (distance * (mu + 0.7)), scale=distance**2 / 1.44)


def sloping_log_density(x, y, first, last):
    """Of the survivors: a normal law, times the probability that its bridge keeps below a line."""
    clear = 2 * (1.5 - 0.7 * first - x) * (1.5 - 0.7 * last - y) / (1.44 * (last - first))
    return stats.norm.logpdf(y, x + 0.3 * (last - first), 1.2 * np.sqrt(last - first)) + np.log(-np.expm1(-clear))


def daniels_barrier(t, numbers=np):
    return 0.5 - t * numbers.log(0.25 + numbers.sqrt(1 / 16 + numbers.exp(-1 / t) / 2))


def daniels_law(t):
    """The density and the survival of Brownian motion below that barrier, from two images (Daniels 1969)."""
    distances, weights = daniels_barrier(t) - np.arange(3)[:, None], np.array([1, -0.5, -0.5])
    normal = stats.norm(0, np.sqrt(t))
    return weights @ (distances * normal.pdf(distances)) / (2 * t), weights @ normal.cdf(distances)


SEASONAL = with_time(
    lambda t, x, p: (p["rate"] + p["season"] * jnp.sin(2 * np.pi * t)) * x,
    lambda t, x, p: p["sigma"] * jnp.sqrt(x),
    (0, None),
    {"rate": -0.5, "season": 1.0, "sigma": 1.0},
    constraints={"sigma": (0, None)},
)


def seasonal_log_density(x, y, first, last, rate=-0.5, season=1.0, sigma=1.0):
    """At zero, the log probability. Less its mean growth, it is Feller's diffusion on another clock."""
    t = np.linspace(first, last, 1025)
    growth = np.exp(rate * (t - t[0]) + season * (np.cos(2 * np.pi * t[0]) - np.cos(2 * np.pi * t)) / (2 * np.pi))
    clock, scaled = sigma**2 / 2 * integrate.simpson(1 / growth, x=t, axis=0), np.maximum(y, 1e-300) / growth[-1]
    argument = 2 * np.sqrt(x * scaled) / clock
    with np.errstate(all="ignore"):
        density = np.log(special.ive(1, argument) * np.sqrt(x / scaled) / (clock * growth[-1]))
    return np.where(np.equal(y, 0), -x / clock, density + argument - (x + scaled) / clock)


PUSHED = with_time(lambda t, x, p: 0.5, lambda t, x, p: 1.0, lambda t, p: (1.5 * t, None), boundaries="reflecting")


def pushed_density(x, y, t):
    """Of its distance from the wall, which is reflected Brownian motion with the drift -1."""
    normal = stats.norm(0, np.sqrt(t))
    return normal.pdf(y - x + t) + np.exp(2 * x) * normal.pdf(y + x + t) + 2 * np.exp(-2 * y) * normal.sf(y + x - t)


TURNING = with_time(lambda t, x, p: 1 + jnp.sin(t), lambda t, x, p: 2.0, (-np.pi, np.pi), boundaries="periodic")


def turning_density(x, y, first, last):
    mean = x + last - first + np.cos(first) - np.cos(last)
    return stats.norm.pdf(np.add.outer(y - mean, 2 * np.pi * np.arange(-6, 7)), 0, 2 * np.sqrt(last - first)).sum(-1)
