"""Plain models that absorb or wrap around. Tests share them, and so their compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbridge as jb

KEY = jax.random.key(0)
POSITIVE = (0, np.inf)
BARRIER = jb.Diffusion(
    lambda x, p: p["mu"] - p["theta"] * x,
    lambda x, p: p["sigma"],
    {"mu": 0.0, "theta": 0.0, "sigma": 1.0},
    {"sigma": POSITIVE},
    POSITIVE,
    boundaries="absorbing",
)
BRANCHING = jb.Diffusion(
    lambda x, p: p["immigration"] + p["rate"] * x,
    lambda x, p: p["sigma"] * jnp.sqrt(x),
    {"rate": 0.0, "sigma": 1.0, "immigration": 0.0},
    {"sigma": POSITIVE},
    POSITIVE,
    boundaries="absorbing",
)
NEUTRAL = jb.Diffusion(lambda x, p: 0.0, lambda x, p: jnp.sqrt(x * (1 - x)), domain=(0, 1), boundaries="absorbing")
ROTOR = jb.Diffusion(
    lambda x, p: p["w"] - p["k"] * jnp.sin(x),
    lambda x, p: p["sigma"],
    {"w": 0.0, "k": 0.0, "sigma": 1.0},
    {"sigma": POSITIVE},
    (-np.pi, np.pi),
    boundaries="periodic",
)


def branching_panel(seed, count, length, step, rate, sigma, start=3.0):
    """Series of Feller's diffusion from NumPy's generator and the exact transitions."""
    random, values = np.random.default_rng(seed), [np.full(count, start)]
    scale = sigma**2 * np.expm1(rate * step) / (2 * rate)
    for _ in range(length - 1):
        values.append(scale * random.gamma(random.poisson(values[-1] * np.exp(rate * step) / scale)))
    return step * np.arange(length), np.transpose(values)
