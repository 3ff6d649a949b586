"""Observation laws: how a row of data arises from the state.

Inside the library a state is a vector x, a row is a vector y, and a mask says which of its entries were `seen`. Besides
its density, a law gives a *site*: a normal stand-in for itself near some state, which Kalman's filter and the
particles' guides are built from.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from .._numerics import applied, inverse_root, positive_part
from .._runtime import Array, as_numbers, check_choice, first_entry, float_type
from .._sde import (
    AFFINE,
    CONSTANT,
    Model,
    check_domain,
    check_indices,
    check_stays_absorbed,
    degree,
    reflects,
    state_shape,
)
from .functions import UserFunction, user_function

_LEAST_CURVATURE = 1e-3  # of a site, against the precision of the state


class Site(NamedTuple):
    """Independent normal misfits `offset + slopes @ (x - centre)`, with mean zero. An unused row has no slope."""

    slopes: Array
    offset: Array
    variance: Array


def _masked(site: Site, used: Array) -> Site:
    return Site(
        jnp.where(used[:, None], site.slopes, 0), jnp.where(used, site.offset, 0), jnp.where(used, site.variance, 1)
    )


def _around(centre: Array, spread: Array) -> Array:
    """(2, components, components): a step of `spread` up and down along each axis."""
    return centre + jnp.stack([jnp.diag(spread), -jnp.diag(spread)])


class Law:
    """The base of the observation laws. `bound` gives a copy that knows its model, and only that one computes."""

    label = "custom"  # what `Fit.observed` says
    is_gaussian = False  # whether the site is the law itself
    running = 0  # components that it adds to the state
    _functions: dict[str, UserFunction]
    _state_shape: tuple[int, ...] = ()
    row_shape: tuple[int, ...] | None = None  # of one row of data, once it is known

    def _key(self) -> tuple:
        own = vars(self) | {"_functions": tuple(self._functions.items())}
        return type(self), tuple(sorted(own.items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Law) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"

    @property
    def captures_tracers(self) -> bool:
        return any(own.captures_tracers for own in self._functions.values())

    def bound(self, model: Model, row_shape: tuple[int, ...] | None = None) -> Self:
        """For this model, checked. `row_shape` is that of the data, for a law that cannot tell it."""
        law = copy.copy(self)
        law._functions, law._state_shape = dict(self._functions), state_shape(model)
        law._bind(model, row_shape)
        return law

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

    def log_density(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        raise NotImplementedError

    def site(self, y: Array, seen: Array, centre: Array, spread: Array, params: Any) -> Site:
        """From the log density's mean slope and curvature over `centre ± spread`, less any convex part."""
        slope = jax.grad(lambda x: self.log_density(y, seen, x, params))
        slopes = jnp.nan_to_num(jax.vmap(jax.vmap(slope))(_around(centre, spread)), posinf=0, neginf=0) * spread
        curvature = positive_part((slopes[1] - slopes[0]) / 2) + _LEAST_CURVATURE * jnp.eye(len(centre))
        root, inverse, _ = inverse_root(curvature, _LEAST_CURVATURE / 2)
        site = Site(root.T / spread, -applied(inverse, slopes.mean((0, 1))), jnp.ones_like(centre))
        return _masked(site, jnp.broadcast_to(seen.any(), len(centre)))

    def summary(self, key: Array, x: Array, params: Any) -> tuple[Array, ...]:
        """What `tails` needs to know of the rows that arise from one state."""
        return (self.sample(key, x, params),)

    def tails(self, y: np.ndarray, summary: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
        """(3, rows, columns): the chances of less than, just, and more than `y`, over weighted states along axis 1."""
        chances = np.stack([summary[0] < y, summary[0] == y, summary[0] > y])
        return np.sum(chances * weights, 2) + np.array([0.5, 0, 0.5])[:, None, None] * np.sum(weights**2, 1)

    def sample(self, key: Array, x: Array, params: Any) -> Array:
        raise NotImplementedError


class _AboutMean(Law):
    """Independent normal values."""

    def mean(self, x: Array, params: Any) -> Array:
        raise NotImplementedError

    def deviation(self, x: Array, params: Any) -> Array:
        raise NotImplementedError

    def log_density(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        deviation = jnp.where(seen, self.deviation(x, params), 1)
        squares = ((y - self.mean(x, params)) / deviation) ** 2
        return -jnp.sum(jnp.where(seen, squares / 2 + jnp.log(deviation * np.sqrt(2 * np.pi)), 0))

    def _tangent_site(self, y: Array, seen: Array, centre: Array, spread: Array, params: Any) -> Site:
        """Where the mean curves, what its tangent misses counts as noise."""
        mean, variance = self.mean(centre, params), self.deviation(centre, params) ** 2
        if not self.is_gaussian:
            beside = jax.vmap(jax.vmap(lambda x: self.mean(x, params)))(_around(centre, spread))
            variance += 2 * jnp.sum(jnp.nan_to_num(beside.mean(0) - mean) ** 2, 0)
        return _masked(Site(jax.jacfwd(self.mean)(centre, params), mean - y, variance), seen)

    site = _tangent_site

    def summary(self, key: Array, x: Array, params: Any) -> tuple[Array, ...]:
        return self.mean(x, params), self.deviation(x, params)

    def tails(self, y: np.ndarray, summary: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
        # Noise too small to join up the states is widened, and the means are drawn in to keep the variance.
        means, deviations = summary
        centre = np.sum(weights * means, 1, keepdims=True)
        variance = np.sum(weights * (means - centre) ** 2, 1, keepdims=True) + 1e-300
        added = np.maximum(variance * np.sum(weights**2, 1, keepdims=True) ** 0.4 - deviations**2, 0)
        means = centre + (means - centre) * np.sqrt(np.maximum(1 - added / variance, 0))
        scores = (y - means) / np.sqrt(deviations**2 + added + 1e-300)
        tails = np.sum(np.stack([special.ndtr(scores), 0 * scores, special.ndtr(-scores)]) * weights, 2)
        # Beyond the states' range their tails are too thin. A normal law with their moments is the better guess.
        score = (y - centre) / np.sqrt(variance + np.sum(weights * deviations**2, 1, keepdims=True))
        tails[::2] = np.maximum(
            tails[::2], special.ndtr(-np.maximum(np.abs(score[:, 0]), 3.2)) * (np.abs(score[:, 0]) > 3.2)
        )
        return tails

    def sample(self, key: Array, x: Array, params: Any) -> Array:
        return self.mean(x, params) + self.deviation(x, params) * jax.random.normal(key, (self.columns,))


def of_state(name: str, given: Any) -> UserFunction:
    """A function, or the numbers that it always gives."""
    if callable(given):
        return user_function(name, "x, p", given)
    numbers = as_numbers(f"{name}, unless it is a function of (x, p),", given)
    plain = numbers.tolist() if isinstance(numbers, np.ndarray) else numbers
    return user_function(name, "x, p", lambda x, p: jnp.asarray(plain))


class Normal(_AboutMean):
    """Values with normal noise: y = mean(x, p) + deviation(x, p) e, for independent standard normals e.

    Args:
        mean: A function of the state and the parameters. It gives a number, or a vector with one for each column.
        deviation: Likewise, or plain numbers if it is known.

    Example:
        >>> seen = Normal(lambda x, p: x[0], lambda x, p: p["tau"])
    """

    label = "noisy values"
    is_even = True  # whether the deviation is the same in all states

    def __init__(self, mean: Callable[..., Any], deviation: Any) -> None:
        if not callable(deviation) and np.any(np.asarray(deviation, dtype=object) < 0):
            raise ValueError(f"The deviation of Normal cannot be negative, but is {deviation!r}.")
        self._functions = {
            "mean": user_function("The mean of Normal", "x, p", mean),
            "deviation": of_state("The deviation of Normal", deviation),
        }

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        mean, deviation = self._trace("mean", model), self._trace("deviation", model)
        shapes = mean.out_avals[0].shape, deviation.out_avals[0].shape
        try:
            self.row_shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError("The mean of Normal has the shape {}, but its deviation {}.".format(*shapes)) from None
        self.is_even = degree(deviation.jaxpr, 0) == CONSTANT
        self.is_gaussian = self.is_even and degree(mean.jaxpr, 0) <= AFFINE

    def mean(self, x: Array, params: Any) -> Array:
        return jnp.broadcast_to(self._call("mean", x, params), (self.columns,))

    def deviation(self, x: Array, params: Any) -> Array:
        return jnp.broadcast_to(jnp.abs(self._call("deviation", x, params)), (self.columns,))

    def site(self, y: Array, seen: Array, centre: Array, spread: Array, params: Any) -> Site:
        site = self._tangent_site(y, seen, centre, spread, params)
        if self.is_even:
            return site
        # The size of a misfit tells of the deviation, and so of the state. Its log is weighed like a Poisson mean's.
        ratio = (site.offset**2 + jnp.sum((site.slopes * spread) ** 2, 1)) / site.variance
        slopes = jax.jacfwd(lambda x: 2 * jnp.log(self.deviation(x, params)))(centre)
        weight = _logarithmic_mean(ratio + 0.3, 1.0)
        sizes = _masked(Site(slopes, (1 - ratio) / weight, 2 / weight), seen)
        return Site(*(jnp.concatenate(pair) for pair in zip(site, sizes, strict=True)))


class Exact(_AboutMean):
    """These components of the state, without noise. The likelihood is conditional on the first row.

    Args:
        components: Their numbers or names, in the order of the data's columns. By default all of them.

    Example:
        >>> Exact([0])
        Exact([0])
    """

    label, is_gaussian = "exact values", True
    places: tuple[int, ...] = ()

    def __init__(self, components: Sequence[int | str] | int | str | None = None) -> None:
        single = isinstance(components, str) or not np.iterable(components)
        given: Any = None if components is None else [components] if single else components
        self._functions = {}
        self.components = given if given is None else tuple(np.asarray(own).item() for own in given)

    def __repr__(self) -> str:
        return f"Exact({'' if self.components is None else list(self.components)})"

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        size, places = len(model.names), []
        for own in range(size) if self.components is None else self.components:
            if isinstance(own, str):
                check_choice("component", own, model.names)
            elif type(own) is not int or not -size <= own < size:
                raise ValueError(f"Exact names the component {own!r}, but the model has {size}, counted from 0.")
            places.append(model.names.index(own) if isinstance(own, str) else own % size)
        if not places or len(set(places)) < len(places):
            raise ValueError(f"Exact must name at least one component, and each only once, not {self.components}.")
        self.places, self.row_shape = tuple(places), (len(places),) if len(places) > 1 else ()

    def check(self, model: Model, name: str, values: np.ndarray) -> None:
        check_domain(model, name, values, self.places)
        if not reflects(model):
            check_stays_absorbed(model, name, values)

    def mean(self, x: Array, params: Any) -> Array:
        return jnp.stack([x[place] for place in self.places])

    def deviation(self, x: Array, params: Any) -> Array:
        return jnp.zeros(len(self.places), x.dtype)


def _logarithmic_mean(one: Array, other: Array) -> Array:
    """(one - other) / log(one / other)."""
    half = jnp.log(one / other) / 2
    safe = jnp.where(jnp.abs(half) < 0.01, 0.01, half)
    return jnp.sqrt(one * other) * jnp.sinh(safe) / safe


class Poisson(Law):
    """Independent counts.

    Args:
        mean: A positive function of the state and the parameters: a number, or a vector with one for each column.

    Example:
        >>> counted = Poisson(lambda x, p: jnp.exp(x))
    """

    label = "counts"

    def __init__(self, mean: Callable[..., Any]) -> None:
        self._functions = {"mean": user_function("The mean of Poisson", "x, p", mean)}

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        self.row_shape = self._trace("mean", model).out_avals[0].shape

    def check(self, model: Model, name: str, values: np.ndarray) -> None:
        for fault, bad in (("negative", values < 0), ("fractional", np.abs(values - np.round(values)) > 0)):
            if bad.any():
                raise ValueError(
                    f"{first_entry(name, values, bad)} is {fault}, but Poisson counts are whole numbers from 0. Give "
                    "the raw counts, with NaN for a missing one, or use observe.Normal."
                )

    def can_give(self, values: Array) -> Array:
        return (values >= 0) & (values % 1 == 0)

    def mean(self, x: Array, params: Any) -> Array:
        """A mean that is not positive gives no count but zero."""
        return jnp.clip(self._call("mean", x, params).reshape(self.columns), 1e-12, 1e25)

    def log_density(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        # About its peak, so that large counts do not cancel in float32.
        mean, count = self.mean(x, params), jnp.maximum(y, 1)
        excess = (mean - count) / count
        log_ratio = jnp.where(excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.5)), jnp.log(mean / count))
        small = jnp.minimum(count, 8)
        stirling = -jnp.log(2 * np.pi * count) / 2 - 1 / (12 * count) + count**-3.0 / 360
        peak = jnp.where(count < 8, small * (jnp.log(small) - 1) - jax.lax.lgamma(small + 1), stirling)
        return jnp.sum(jnp.where(seen, jnp.where(y > 0, peak + count * (log_ratio - excess), -mean), 0))

    def site(self, y: Array, seen: Array, centre: Array, spread: Array, params: Any) -> Site:
        """In the log of the mean. The weight makes a step from far away land where the mean equals the count."""
        beside = jax.vmap(jax.vmap(lambda x: self.mean(x, params)))(_around(centre, spread))
        slopes, mean = (jnp.log(beside[0] / beside[1]) / (2 * spread[:, None])).T, self.mean(centre, params)
        weight = _logarithmic_mean(jnp.maximum(y, jnp.minimum(mean, 0.5)), mean)
        return _masked(Site(slopes, (mean - y) / weight, 1 / weight), seen)

    def summary(self, key: Array, x: Array, params: Any) -> tuple[Array, ...]:
        return (self.mean(x, params),)

    def tails(self, y: np.ndarray, summary: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
        law = stats.poisson(summary[0])
        return np.sum(np.stack([law.cdf(y - 1), law.pmf(y), law.sf(y)]) * weights, 2)

    def sample(self, key: Array, x: Array, params: Any) -> Array:
        return jax.random.poisson(key, self.mean(x, params)).astype(x.dtype)


class Custom(Law):
    """Any law, by its log density.

    Args:
        log_density: A function of (y, x, p), for one row y of data. It gives a number or, if the columns are
            independent given the state, one for each. Only then may some values of a row be missing.
        sample: A function of (key, x, p) that draws a row. `simulate_observed` and `residuals` need it.

    Example:
        >>> heavy = Custom(lambda y, x, p: jax.scipy.stats.t.logpdf(y, 4, x, p["tau"]))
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
