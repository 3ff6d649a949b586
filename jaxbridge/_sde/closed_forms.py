"""Formulas that a model may supply in place of quadrature and simulation."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClosedForms:
    """Known formulas. Each takes the parameters `p` last and works elementwise.

    Attributes:
        lamperti: `(x, p)`, an antiderivative of 1 / diffusion. Give it with its inverse.
        inverse_lamperti: `(y, p)`.
        log_stationary_density: `(x, p)`, normalised.
        sample_stationary: `(key, shape, p)`.
        log_transition_density: `(start, end, duration, p)`.
        step: `(key, x, duration, p)`, an exact draw of the state `duration` later.
        bridge: `(normals, steps, start, end, p)`, bridge values after each of the time `steps`.
            `normals`, `steps` and the result have time as their first axis.
        potential_bounds: `(p)`, the least and greatest (mu^2 + mu') / 2 of the Lamperti drift mu.
        spectral_gap: `(p)`.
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
