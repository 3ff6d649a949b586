"""Formulas that a model may supply in place of quadrature and simulation."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClosedForms:
    """Formulas that a one-dimensional `Diffusion` may use in place of quadrature and simulation.

    All are optional. Each takes the parameters `p` last and works elementwise. They are trusted, not checked.

    Args:
        lamperti: `(x, p)`, an antiderivative of 1 / diffusion. Give it with its inverse.
        inverse_lamperti: `(y, p)`.
        log_stationary_density: `(x, p)`, normalised.
        sample_stationary: `(key, shape, p)`.
        log_transition_density: `(start, end, duration, p)`. With it, a fit needs no bridges.
        step: `(key, x, duration, p)`, an exact draw of the state `duration` later.
        bridge: `(normals, steps, start, end, p)`, bridge values after each of the time `steps`. `normals`, `steps` and
            the result have time as their first axis.
        potential_bounds: `(p)`, the least and the greatest (μ² + μ′) / 2 of the Lamperti drift μ, for EA1.
        spectral_gap: `(p)`.

    Raises:
        ValueError: If only one of `lamperti` and `inverse_lamperti` is given.

    Example:
        >>> import jax, jax.numpy as jnp, jaxbridge as jb
        >>> def log_density(start, end, duration, p):
        ...     return jax.scipy.stats.norm.logpdf(end, start, jnp.sqrt(duration))
        >>> forms = jb.ClosedForms(log_transition_density=log_density)
        >>> walk = jb.Diffusion(lambda x, p: 0.0, lambda x, p: 1.0, closed_forms=forms)
        >>> round(float(jb.log_transition_density(jax.random.key(0), walk, 0.0, 0.0, 1.0)), 3)
        -0.919
    """

    lamperti: Callable[..., Any] | None = None
    inverse_lamperti: Callable[..., Any] | None = None
    log_stationary_density: Callable[..., Any] | None = None
    sample_stationary: Callable[..., Any] | None = None
    log_transition_density: Callable[..., Any] | None = None
    step: Callable[..., Any] | None = None
    bridge: Callable[..., Any] | None = None
    potential_bounds: Callable[..., Any] | None = None
    spectral_gap: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if (self.lamperti is None) != (self.inverse_lamperti is None):
            raise ValueError("Give both lamperti and inverse_lamperti, or neither.")
