"""Rows that tell of an integral since the time before.

The integral is one more component of the state, which each row reads and then resets.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._general import drift_of, noise_matrix
from .._runtime import Array
from .._sde import Model, breaks_of, given_params
from ..models._diffusion import Diffusion
from .laws import Law


class _Extended(NamedTuple):
    """A model's coefficient, with rows for the running integrals."""

    structure: Any  # of the model
    law: "Integrating"
    is_drift: bool

    def __call__(self, *inputs: Any) -> Array:
        (*clock, x, params), columns = inputs, self.law.columns
        model, t = jax.tree.unflatten(self.structure, jax.tree.leaves(params)), clock[0] if clock else 0.0
        if self.is_drift:
            return jnp.concatenate([drift_of(model, t, x[:-columns]), self.law.integrand(x[:-columns], params)])
        noise = noise_matrix(model, t, x[:-columns])
        return jnp.concatenate([noise, np.zeros((columns, noise.shape[1]), noise.dtype)])


class Integrating(Law):
    """A law that may have `running` integrals, one for each column."""

    def integrand(self, x: Array, params: Any) -> Array:
        raise NotImplementedError

    def extended(self, model: Model) -> Model:
        if not self.running:
            return model
        drift, noise = cast(Any, [_Extended(jax.tree.structure(model), self, is_drift) for is_drift in (True, False)])
        return Diffusion(
            drift,
            noise,
            given_params(model),
            model.constraints,
            [*np.reshape(model.domain, (-1, 2)), *[None] * self.running],
            dimension=len(model.names) + self.running,
            time_dependent=model.time_dependent,
            breaks=breaks_of(model) if model.time_dependent else None,
        )

    def factors(self, size: int, first: Array, last: Array, duration: Array) -> tuple[Array, Array] | None:
        if not self.running:
            return None

        def on_running(factor: Array) -> Array:
            return jnp.stack([*np.ones(size - self.running, duration.dtype), *[factor] * self.running])

        return on_running(1 - first.astype(duration.dtype)), on_running(
            jnp.where(last & self.averages, 1 / duration, 1)
        )

    def check(self, model: Model, name: str, values: np.ndarray) -> None:
        if self.running and not np.isnan(values[0]).all():
            raise ValueError(
                f"{name}[0] is an integral since the time before, but there is none. Put the start of the first "
                "interval before the times, and NaN before the values."
            )
