"""Values with normal noise, or with none."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from .._runtime import Array, as_numbers, check_choice, is_traced
from .._sde import (
    AFFINE,
    CONSTANT,
    Model,
    check_domain,
    check_stays_absorbed,
    degree,
    reflects,
)
from .frames import is_rows
from .functions import UserFunction, user_function
from .laws import Law, Site, around, logarithmic_mean, masked

_MOST_COLUMNS = 32


class _AboutMean(Law):
    """Independent normal values."""

    def mean(self, x: Array, params: Any) -> Array:
        raise NotImplementedError

    def deviation(self, x: Array, params: Any) -> Array:
        raise NotImplementedError

    def _with_bars(self, y: Array, deviation: Array) -> tuple[Array, Array]:
        """A row's values, and the deviation with its error bars added."""
        if not self.has_error_bars:
            return y, deviation
        return y[..., : self.columns], (deviation**2 + y[..., self.columns :] ** 2) ** 0.5

    def log_density(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        y, deviation = self._with_bars(y, self.deviation(x, params))
        deviation = jnp.where(seen, deviation, 1)
        squares = ((y - self.mean(x, params)) / deviation) ** 2
        return -jnp.sum(jnp.where(seen, squares / 2 + jnp.log(deviation * np.sqrt(2 * np.pi)), 0))

    def _tangent_site(self, y: Array, seen: Array, centre: Array, spread: Array, params: Any) -> Site:
        """Where the mean curves, what its tangent misses counts as noise."""
        y, deviation = self._with_bars(y, self.deviation(centre, params))
        mean, variance = self.mean(centre, params), deviation**2
        if not self.is_gaussian:
            beside = jax.vmap(jax.vmap(lambda x: self.mean(x, params)))(around(centre, spread))
            variance += 2 * jnp.sum(jnp.nan_to_num(beside.mean(0) - mean) ** 2, 0)
        return masked(Site(jax.jacfwd(self.mean)(centre, params), mean - y, variance), seen)

    site = _tangent_site

    def summary(self, key: Array, x: Array, params: Any) -> tuple[Array, ...]:
        return self.mean(x, params), self.deviation(x, params)

    def tails(self, y: np.ndarray, summary: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
        # Noise too small to join up the states is widened, and the means are drawn in to keep the variance.
        means, (y, deviations) = summary[0], self._with_bars(y, summary[1])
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


def _of_state(name: str, given: Any) -> UserFunction:
    """A function, or the numbers that it always gives."""
    if callable(given):
        return user_function(name, "x, p", given)
    numbers = as_numbers(f"{name}, unless it is a function of (x, p),", given)
    plain = numbers.tolist() if isinstance(numbers, np.ndarray) else numbers
    return user_function(name, "x, p", lambda x, p: jnp.asarray(plain))


class Normal(_AboutMean):
    r"""Values that are measured with independent normal noise.

    .. math:: y = m(x, p) + s(x, p)\,\varepsilon, \quad \varepsilon \sim N(0, 1)

    Args:
        mean: The function m of the state and the parameters. It gives a number, or a vector with one for each column.
        deviation: Likewise s, or plain numbers if it is known: one, one for each column, or error bars as below.
        error_bars: A known deviation for each value, in the shape of a series' values; a list of them for several
            series. Its variance adds to that of any `deviation`. That of a missing value may be NaN.

    Raises:
        ValueError: If `mean` is no function, or a known deviation is negative.

    Example:
        >>> import jax, jaxbridge as jb
        >>> model = jb.models.OrnsteinUhlenbeck().with_added_params({"tau": 0.5}, {"tau": (0, None)})
        >>> seen = jb.observe.Normal(lambda x, p: x, lambda x, p: p["tau"])
        >>> round(float(jb.log_likelihood(jax.random.key(0), model, [0, 1], [0.0, 0.0], observation=seen)), 2)
        -1.52
    """

    label = "noisy values"
    is_even = True  # whether the deviation is the same in all states

    _error_bars: Any = None
    _may_be_bars: Any = None  # a row of numbers, until the data show whether it runs along their columns

    def __init__(self, mean: Callable[..., Any], deviation: Any = None, *, error_bars: Any = None) -> None:
        name = type(self).__name__
        if (
            error_bars is None
            and not callable(deviation)
            and hasattr(deviation, "__len__")
            and getattr(deviation, "shape", None) != ()
            and len(deviation)
        ):
            if np.ndim(next(iter(deviation))) or (not is_traced(deviation) and pd.isna(np.asarray(deviation)).any()):
                deviation, error_bars = None, deviation
            elif len(deviation) > 1:
                self._may_be_bars = deviation
        if error_bars is not None:
            self._error_bars, self.has_error_bars, deviation = error_bars, True, 0.0 if deviation is None else deviation
        if (
            not callable(deviation)
            and deviation is not None
            and not is_traced(deviation)
            and np.any(np.asarray(deviation, object) < 0)
        ):
            raise ValueError(f"The deviation of {name} cannot be negative, but is {deviation!r}.")
        self._functions = {
            "mean": user_function(f"The mean of {name}", "x, p", mean),
            "deviation": _of_state(f"The deviation of {name}", deviation),
        }

    def _key(self) -> tuple:
        kind, state = super()._key()
        return kind, tuple(item for item in state if item[0] not in ("_error_bars", "_may_be_bars"))

    def with_error_bars(self, error_bars: Any) -> Self:
        """In place of any that it has. They are data, so they never make it another law to compile for."""
        law = copy.copy(self)
        if self._may_be_bars is not None:
            law._functions = self._functions | {"deviation": _of_state("The deviation", 0.0)}
        law._error_bars, law._may_be_bars, law.has_error_bars = error_bars, None, True
        return law

    def apart_from_error_bars(self, times: Any, values: Any) -> tuple[Self, Any]:
        bars = self._error_bars
        if self._may_be_bars is not None:
            first, count = values[0] if is_rows(times) and values is not None else values, len(self._may_be_bars)
            clock = times[0] if is_rows(times) else times
            # Without values, a few numbers are taken to be for columns.
            is_square = count <= _MOST_COLUMNS if values is None else np.shape(first)[-2:] == (count, count)
            bars = self._may_be_bars if np.size(clock) == count and not is_square else None
        return (self, None) if bars is None else (self.with_error_bars(None), bars)

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        self._may_be_bars = None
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
        slopes = jax.jacfwd(lambda x: 2 * jnp.log(self._with_bars(y, self.deviation(x, params))[1]))(centre)
        weight = logarithmic_mean(ratio + 0.3, 1.0)
        sizes = masked(Site(slopes, (1 - ratio) / weight, 2 / weight), seen)
        return Site(*(jnp.concatenate(pair) for pair in zip(site, sizes, strict=True)))


class Exact(_AboutMean):
    """Some components of the state, without noise. The likelihood is conditional on the first row.

    The other components are hidden. With all of them observed, it serves for exact values with gaps.

    Args:
        components: Their numbers or names, in the order of the data's columns. By default all of them.

    Raises:
        ValueError: Where it meets a model, if that lacks a component or one is named twice.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> values, whole = [0.0, np.nan, 0.5], jb.observe.Exact()
        >>> drawn = jb.smooth(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), [0, 1, 2], values, observation=whole)
        >>> (drawn.paths[:, ::4].std(0) > 0.1).tolist()  # only the gap is uncertain
        [False, True, False]
        >>> jb.observe.Exact(["log_price"])  # Heston's model from prices alone
        Exact(['log_price'])
    """

    label, is_gaussian = "exact values", True
    places: tuple[int, ...] = ()

    def __init__(self, components: Sequence[int | str] | int | str | None = None) -> None:
        single = isinstance(components, str) or not np.iterable(components)
        given: Any = None if components is None else [components] if single else components
        self._functions = {}
        self.components = given if given is None else tuple(np.asarray(one).item() for one in given)

    def __repr__(self) -> str:
        return f"Exact({'' if self.components is None else list(self.components)})"

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        size, places = len(model.names), []
        for component in range(size) if self.components is None else self.components:
            if isinstance(component, str):
                check_choice("component", component, model.names)
            elif type(component) is not int or not -size <= component < size:
                raise ValueError(f"Exact names the component {component!r}, but the model has {size}, counted from 0.")
            places.append(model.names.index(component) if isinstance(component, str) else component % size)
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
