"""A hidden diffusion: a model, the law of what is seen of it and that of its first state; and its checked series."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._passage import Passage
from .._runtime import (
    Array,
    as_numbers,
    as_times,
    compiled_for,
    float_type,
    is_traced,
    lowers_in_float64,
    record,
    static,
)
from .._sde import Model, check_model, check_reflecting, epoch_of, in_years, with_epoch, with_leaves, works_in_float64
from .exact import Series, paired_rows, values_name
from .frames import epoch_for, indexed, is_rows
from .initial import REMEDY, FirstState, Initial, as_initial, check_moments, first_state, given_exactly
from .laws import Law
from .normal import Exact


@record
class Hidden:
    model: Any
    initial: Initial
    law: Law = static()

    @property
    def _captures_tracers(self) -> bool:
        return self.law.captures_tracers or any(function.captures_tracers for function in self.initial.functions)

    @property
    def size(self) -> int:
        return len(self.model.names)

    @property
    def exact_places(self) -> tuple[int, ...]:
        return self.law.places if isinstance(self.law, Exact) else ()

    def at(self, params: Any) -> "Hidden":
        return dataclasses.replace(self, model=with_leaves(self.model, params))

    def in_working_precision(self) -> "Hidden":
        given = jax.tree.map(lambda leaf: leaf.astype(float_type()), self.initial.given)
        return Hidden(self.model.with_params(), dataclasses.replace(self.initial, given=given), self.law)

    def first_state(self) -> FirstState:
        return first_state(self.model, self.initial)

    def first_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and covariance, on the host."""
        with jax.core.eval_context():
            mean, covariance, _ = first_state_of(self)
        return np.asarray(mean, float), np.asarray(covariance, float)

    def opening(self, first: FirstState, y: Array, seen: Array) -> tuple[Array, Array]:
        """The mean and covariance that a series with this first row begins from."""
        return given_exactly(first, self.exact_places, y, seen)

    def works_in_float64(self) -> bool:
        def use(model: Model, x: Array, y: Array) -> Any:
            given = [function(model.params) for function in self.initial.functions]
            return given, self.law.log_density(y, (y == y)[: self.law.columns], x, model.params)

        inputs = (np.ones(size, float_type()) for size in (self.size, self.law.columns * (1 + self.law.has_error_bars)))
        return works_in_float64(self.model) and lowers_in_float64(use, self.model, *inputs)


@compiled_for(effort="none")
def first_state_of(hidden: Hidden) -> FirstState:
    return hidden.first_state()


def check_first_state(hidden: Hidden) -> None:
    """At the model's own parameters."""
    if is_traced(hidden):
        return
    with jax.core.eval_context():
        mean, covariance = hidden.in_working_precision().first_moments()
    if not hidden.initial.is_stationary:
        check_moments(hidden.model, mean, covariance)
    elif not np.isfinite(covariance + mean).all():
        raise ValueError(f"This model has no stationary law at these parameters: it does not revert. {REMEDY}")


def as_law(model: Any, observation: Any, row_shape: tuple[int, ...] | None = None) -> Law:
    check_model(model)
    if isinstance(observation, Passage):
        raise ValueError(
            "observe.Passage is for log_likelihood, plan_likelihood, fit and sample_posterior: its trials show no "
            "path. See simulate_passage, first_passage and plot.passage."
        )
    if not isinstance(observation, Law):
        raise ValueError(f"observation must be one of jaxbridge.observe, such as Normal(...), not {observation!r}.")
    if (law := observation.bound(model, row_shape)).running:
        name = "observe.Integrated" if law.is_gaussian else "integrated=True"
        check_reflecting(model, name, "a second component for the integral, and then every end reflects")
    return law


def as_hidden(model: Model, law: Law, initial: Any) -> Hidden:
    """`initial` is as the user gives it, or from another `Hidden`."""
    exact, size = law.places if isinstance(law, Exact) else (), len(model.names)
    initial = initial if isinstance(initial, Initial) else as_initial(model, initial, exact)
    return Hidden(with_epoch(law.extended(model), epoch_of(model)), dataclasses.replace(initial, size=size), law)


def hidden_series(model: Any, times: Any, values: Any, observation: Any) -> tuple[Model, Law, list[Series], Any]:
    """The model on the data's clock, the law, one series or several, and any error bars. NaN is a missing value."""
    times, values = indexed(times, values)
    observation, law, pairs = _seen_through(model, times, values, observation)
    epoch, series, error_bars = epoch_for(model, times), [], []
    for index, (clock, rows, bars) in enumerate(pairs):
        label = f"[{index}]" * (len(pairs) > 1)
        clock = as_times(f"times{label}", in_years(clock, epoch), least=1)
        rows = as_numbers(f"values{label}", _chosen_columns(model, law, rows), allow_nan=True)
        if law.row_shape is None and rows.ndim in (1, 2):
            law = as_law(model, observation, rows.shape[1:])
        if law.columns == 1 and rows.shape[1:] in ((), (1,)):
            rows = rows.reshape(rows.shape[:1] + (law.row_shape or ()))
        if rows.shape != (shape := clock.shape + (law.row_shape or ())):
            raise ValueError(
                f"values{label} has the shape {rows.shape}, but there are {len(clock)} times and the "
                f"observation gives {law.columns} for each, so it must be {shape}. Give several series as a list."
            )
        if not is_traced(rows):
            if np.isnan(rows).all():
                raise ValueError(f"Nothing is observed in values{label}: every entry is missing (NaN).")
            law.check(model, f"values{label}", rows)
        series.append(Series(clock, rows))
        error_bars += [] if bars is None else [as_error_bars(label, bars, rows)]
    return with_epoch(model, epoch), law, series, error_bars or None


def apart_from_error_bars(observation: Any, times: Any, values: Any) -> tuple[Any, Any]:
    """What is no law passes through, for `as_law` to refuse."""
    return observation.apart_from_error_bars(times, values) if isinstance(observation, Law) else (observation, None)


def _seen_through(model: Any, times: Any, values: Any, observation: Any) -> tuple[Law, Law, list[tuple[Any, Any, Any]]]:
    """The observation without its error bars, its law for the model, and each series' times, values and error bars."""
    observation, bars = apart_from_error_bars(observation, times, values)
    pairs = _paired(law := as_law(model, observation), times, values)
    is_shared = bars is None or not is_rows(bars, np.ndim(pairs[0][1])) or isinstance(bars, pd.DataFrame)
    if not is_shared and len(bars) != len(pairs):
        raise ValueError(f"There are {len(bars)} rows of error bars for {len(pairs)} series of values.")
    return observation, law, [(*pair, bars if is_shared else bars[index]) for index, pair in enumerate(pairs)]


def each_series(model: Any, times: Any, values: Any, observation: Any) -> list[tuple[Any, Any, Any]]:
    """The times, the values and any error bars of each series, as they were given."""
    check_model(model)
    times, values = indexed(times, values, observation is not None or bool(model.dimension))
    if observation is None:
        return [(*pair, None) for _, pair in paired_rows(times, values, 2 if model.dimension else 1)]
    return _seen_through(model, times, values, observation)[2]


def as_error_bars(label: str, bars: Any, values: Array) -> Array:
    bars = as_numbers(f"error_bars{label}", bars, allow_nan=True)
    if bars.shape[:1] != values.shape[:1] or bars.size not in (len(values), values.size):
        raise ValueError(
            f"The error bars of values{label} have the shape {bars.shape}, but must have theirs, {values.shape}."
        )
    bars = bars.reshape(len(values), -1) * np.ones((1, values.size // len(values)))
    if not is_traced(bars, values) and (bad := ~(bars > 0) & ~np.isnan(values).reshape(bars.shape)).any():
        row = np.argmax(bad.any(1))
        raise ValueError(f"The error bar of values{label}[{row}] must be positive, but is {bars[row][bad[row]][0]:g}.")
    return bars


def _paired(law: Law, times: Any, values: Any) -> list[tuple[Any, Any]]:
    if is_rows(times):
        if not hasattr(values, "__len__") or len(times) != len(values):
            raise ValueError(f"There are {len(times)} rows of times. Give a list of as many series of values.")
        return list(zip(times, values, strict=True))
    if isinstance(values, pd.DataFrame) or not (is_rows(values) or is_rows(values, 2)) or not np.ndim(times):
        return [(times, values)]
    first = np.shape(values[0])
    fits_one = len(values) == len(times) and len(first) == 1 and (law.row_shape is None or first == (law.columns,))
    return [(times, one) for one in values] if first[0] == len(times) and not fits_one else [(times, values)]


def _chosen_columns(model: Model, law: Law, values: Any) -> Any:
    """Exact values are taken by their components' names from a DataFrame that has those."""
    if isinstance(values, pd.DataFrame) and isinstance(law, Exact):
        names = [model.names[place] for place in law.places]
        values = values[names] if set(names) <= set(values.columns) else values
    return values.astype(float) if _has_pandas_gaps(values) else values


def _has_pandas_gaps(values: Any) -> bool:
    kinds = list(values.dtypes) if isinstance(values, pd.DataFrame) else [getattr(values, "dtype", None)]
    return any(isinstance(kind, pd.api.extensions.ExtensionDtype) and kind.kind in "iuf" for kind in kinds)


def seen_in_full(model: Model, law: Law, series: list[Series]) -> list[Series] | None:
    """The series as plain exact ones, without their empty rows, if every other row holds the whole state."""
    if not isinstance(law, Exact) or len(law.places) < len(model.names):
        return None
    result = []
    for times, values in series:
        rows = values.reshape(len(times), -1)[:, np.argsort(law.places)]
        gaps = np.zeros(rows.shape, bool) if is_traced(rows) else np.isnan(rows)
        if gaps[kept := ~gaps.all(1)].any() or not kept.any():
            return None
        result.append(Series(times[kept], rows[kept] if model.dimension else rows[kept, 0]))
    return result if any(len(one.times) > 1 for one in result) else None


def check_opening(hidden: Hidden, series: list[Series]) -> None:
    """An exact component without a law of its own must be known at the first time."""
    for index, (_, values) in enumerate(series if hidden.initial.is_stationary and not is_traced(series) else ()):
        for place, value in zip(hidden.exact_places, np.ravel(values[0]), strict=False):
            if np.isnan(value) and place not in hidden.initial.places:
                raise ValueError(
                    f"{hidden.model.names[place]} is missing in the first row of {values_name(series, index)}"
                    f", and no stationary law is known for it. Begin with a row that has it. Or: {REMEDY}"
                )


def check_initial(observation: Any, initial: Any) -> None:
    if observation is None and initial is not None:
        raise ValueError("initial= is for hidden states. Give observation= as well, or leave it out.")
