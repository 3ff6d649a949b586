"""What an observation law is: how a row of data arises from the state.

Inside the library a state is a vector x, a row is a vector y, and a mask says which of its entries were `seen`. Besides
its density, a law gives a *site*: a normal stand-in for itself near some state, which Kalman's filter and the
particles' guides are built from.
"""

import copy
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import applied, inverse_root, positive_part
from .._runtime import Array, float_type
from .._sde import (
    Model,
    check_indices,
    state_shape,
)
from .functions import UserFunction

_LEAST_CURVATURE = 1e-3  # of a site, against the precision of the state


class Site(NamedTuple):
    """Independent normal misfits `offset + slopes @ (x - centre)`, with mean zero. An unused row has no slope."""

    slopes: Array
    offset: Array
    variance: Array


def masked(site: Site, used: Array) -> Site:
    return Site(
        jnp.where(used[:, None], site.slopes, 0), jnp.where(used, site.offset, 0), jnp.where(used, site.variance, 1)
    )


def around(centre: Array, spread: Array) -> Array:
    """(2, components, components): a step of `spread` up and down along each axis."""
    return centre + jnp.stack([jnp.diag(spread), -jnp.diag(spread)])


class Law:
    """The base of the observation laws. `bound` gives a copy that knows its model, and only that one computes."""

    label = "custom"  # what `Fit.observed` says
    is_gaussian = False  # whether the site is the law itself
    has_error_bars = False  # If so, a row y holds its values and then those.
    running = 0  # components that it adds to the state
    averages = False  # whether those are divided by the time that they have run for
    _functions: dict[str, UserFunction]
    _state_shape: tuple[int, ...] = ()
    row_shape: tuple[int, ...] | None = None  # of one row of data, once it is known

    def _key(self) -> tuple:
        state = vars(self) | {"_functions": tuple(self._functions.items())}
        return type(self), tuple(sorted(state.items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Law) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"

    @property
    def captures_tracers(self) -> bool:
        return any(function.captures_tracers for function in self._functions.values())

    def bound(self, model: Model, row_shape: tuple[int, ...] | None = None) -> Self:
        """For this model, checked. `row_shape` is that of the data, for a law that cannot tell it."""
        law = copy.copy(self)
        law._functions, law._state_shape = dict(self._functions), state_shape(model)
        law._bind(model, row_shape)
        return law

    def apart_from_error_bars(self, times: Any, values: Any) -> tuple[Self, Any]:
        """The law, and any error bars that it was given for the rows of these data."""
        return self, None

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        raise NotImplementedError

    def _trace(self, name: str, model: Model, *before: Any) -> Any:
        """The program of one of the functions, whose last arguments are the state and the parameters."""
        state = jax.ShapeDtypeStruct(self._state_shape, float_type())
        self._functions[name], program = self._functions[name].traced(*before, state, model.params)
        if model.dimension:
            check_indices(self._functions[name].name, program.jaxpr, model.dimension, len(before))
        if len(shape := program.out_avals[0].shape) > 1:
            raise ValueError(f"{self._functions[name].name} must give a number or a vector, not the shape {shape}.")
        return program

    def _call(self, name: str, x: Array, params: Any, *before: Any) -> Array:
        return self._functions[name](*before, x.reshape(self._state_shape), params)

    @property
    def columns(self) -> int:
        return int(np.prod(self.row_shape or ()))

    def extended(self, model: Model) -> Model:
        """The model with any further components that the law reads: the last `running` of them."""
        return model

    def factors(self, size: int, first: Array, last: Array, duration: Array) -> tuple[Array, Array] | None:
        """What multiplies the state before and after a step that is the `first` or the `last` of its interval."""
        return None

    def check(self, model: Model, name: str, values: np.ndarray) -> None:
        """Raise a ValueError for values that the law cannot give."""

    def can_give(self, values: Array) -> Array:
        """Like `check`, for traced values."""
        return abs(values) < np.inf

    def allows(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        """False for a row that is impossible in this state, though `log_density` has a floor there."""
        return np.True_

    def log_density(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        raise NotImplementedError

    def site(self, y: Array, seen: Array, centre: Array, spread: Array, params: Any) -> Site:
        """From the log density's mean slope and curvature over `centre ± spread`, less any convex part."""
        slope = jax.grad(lambda x: self.log_density(y, seen, x, params))
        slopes = jnp.nan_to_num(jax.vmap(jax.vmap(slope))(around(centre, spread)), posinf=0, neginf=0) * spread
        curvature = positive_part((slopes[1] - slopes[0]) / 2) + _LEAST_CURVATURE * jnp.eye(len(centre))
        root, inverse, _ = inverse_root(curvature, _LEAST_CURVATURE / 2)
        site = Site(root.T / spread, -applied(inverse, slopes.mean((0, 1))), jnp.ones_like(centre))
        return masked(site, jnp.broadcast_to(seen.any(), len(centre)))

    def summary(self, key: Array, x: Array, params: Any) -> tuple[Array, ...]:
        """What `tails` needs to know of the rows that arise from one state."""
        return (self.sample(key, x, params),)

    def tails(self, y: np.ndarray, summary: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
        """(3, rows, columns): P(below `y`), P(at it) and P(above it), over weighted states along axis 1."""
        probabilities = np.stack([summary[0] < y, summary[0] == y, summary[0] > y])
        return np.sum(probabilities * weights, 2) + np.array([0.5, 0, 0.5])[:, None, None] * np.sum(weights**2, 1)

    def sample(self, key: Array, x: Array, params: Any) -> Array:
        raise NotImplementedError


def logarithmic_mean(one: Array, other: Array) -> Array:
    """(one - other) / log(one / other)."""
    half = jnp.log(one / other) / 2
    safe = jnp.where(jnp.abs(half) < 0.01, 0.01, half)
    return jnp.sqrt(one * other) * jnp.sinh(safe) / safe
