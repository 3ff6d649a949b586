"""A law that the user gives by its log density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, float_type
from .._sde import (
    Model,
)
from .functions import user_function
from .laws import Law


class Custom(Law):
    """Any law of the data given the state, by its log density.

    Args:
        log_density: A function of (y, x, p), for one row y of data. It gives a number or, if the columns are
            independent given the state, one for each. Only then may some values of a row be missing.
        sample: A function of (key, x, p) that draws a row. `simulate_observed` and `residuals` need it.

    Raises:
        ValueError: If either is no function; and where it meets a model, if JAX cannot trace one.

    Example:
        >>> import jax, jaxbridge as jb
        >>> heavy = jb.observe.Custom(
        ...     lambda y, x, p: jax.scipy.stats.t.logpdf(y, 4, x, 0.3),
        ...     sample=lambda key, x, p: x + 0.3 * jax.random.t(key, 4),
        ... )
        >>> model = jb.models.OrnsteinUhlenbeck()
        >>> values, _ = jb.simulate_observed(jax.random.key(0), model, range(50), observation=heavy)
        >>> values.shape
        (50,)
    """

    label = "observations"
    _is_by_column = False

    def __init__(self, log_density: Callable[..., Any], *, sample: Callable[..., Any] | None = None) -> None:
        self._functions = {"log_density": user_function("The log density of Custom", "y, x, p", log_density)}
        if sample is not None:
            self._functions["sample"] = user_function("The sample of Custom", "key, x, p", sample)

    @property
    def can_sample(self) -> bool:
        return "sample" in self._functions

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        self.row_shape = row_shape
        if self.can_sample:
            self.row_shape = self._trace("sample", model, jax.random.key(0)).out_avals[0].shape
        if self.row_shape is not None:
            row = jax.ShapeDtypeStruct(self.row_shape, float_type())
            result = self._trace("log_density", model, row).out_avals[0]
            if result.size not in (1, self.columns):
                raise ValueError(
                    f"The log density of Custom has the shape {result.shape} for a row of the shape {self.row_shape}. "
                    "It must give one number, or one for each column."
                )
            self._is_by_column = result.size == self.columns

    def check(self, model: Model, name: str, values: np.ndarray) -> None:
        gaps = np.isnan(values).reshape(len(values), -1)
        if not self._is_by_column and (partial := gaps.any(1) & ~gaps.all(1)).any():
            raise ValueError(
                f"{name}[{np.argmax(partial)}] is missing in part, but the log density of Custom gives one number for "
                "a whole row. Let it give one for each column, or set the whole row to NaN."
            )

    def log_density(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        terms = self._call("log_density", x, params, y.reshape(self.row_shape)).ravel()
        return jnp.sum(jnp.where(seen[: len(terms)], terms, 0))

    def check_sample(self) -> None:
        if not self.can_sample:
            raise ValueError("A log density alone cannot be drawn from. Give Custom a function sample=(key, x, p).")

    def sample(self, key: Array, x: Array, params: Any) -> Array:
        return self._functions["sample"].function(key, x.reshape(self._state_shape), params).astype(x.dtype).ravel()
