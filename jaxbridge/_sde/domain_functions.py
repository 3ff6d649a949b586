"""A domain that is a function of the time and the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, ByProgram, float_type, is_traced, order_of, presented
from .coefficients import Coefficient, takes
from .covariates import counting_from
from .parameters import Bounds


@dataclasses.dataclass(frozen=True)
class _EndsFunction:
    """The user's function, with the inputs of a coefficient."""

    function: Callable[..., Any]

    def pair(self, t: Array, params: Any) -> list[Any]:
        ends = self.function(t, params)
        if not hasattr(ends, "__len__") or getattr(ends, "ndim", 1) != 1 or len(ends) != 2 or any(map(np.ndim, ends)):
            raise ValueError(f"domain must return two numbers (lower, upper), with None for no end, not {ends!r}.")
        return [infinite if end is None else end for end, infinite in zip(ends, (-np.inf, np.inf), strict=True)]

    def __call__(self, t: Array, _: Array, params: Any) -> Array:
        return jnp.stack([jnp.asarray(end, float_type()) for end in self.pair(t, params)])


def as_moving_ends(domain: Callable[..., Any], epoch: int | None) -> Coefficient:
    if not takes(domain, 2):
        raise ValueError("A function for domain takes (t, p), and returns (lower, upper). Give it both arguments.")
    return Coefficient(ByProgram(_EndsFunction(domain)), True, epoch)


def fixed_ends(ends: Coefficient, params: Any) -> tuple[Bounds, tuple[bool, ...]]:
    """The interval that holds the domain at all times, as far as its ends are plain numbers; and which ends move."""
    function: Any = ends.function.function
    found: list[float | None] = []

    def look(t: Array, traced: Any) -> None:
        with jax.ensure_compile_time_eval(), counting_from(ends.epoch):
            found.extend(None if is_traced(x) else float(x) for x in function.pair(t, presented(traced, order)))

    order = order_of(params)
    jax.eval_shape(look, jax.ShapeDtypeStruct((), float_type()), params)
    hull = (-np.inf if found[0] is None else found[0], np.inf if found[1] is None else found[1])
    if not hull[0] < hull[1]:
        raise ValueError(f"The ends of the domain cross: it must return (lower, upper) with lower < upper, not {hull}.")
    return hull, tuple(end is None for end in found)
