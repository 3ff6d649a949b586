"""Exact observations: the values of the path at some times, checked and cut into intervals."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._general import check_rows
from .._runtime import as_numbers, as_times, hybrid, is_traced, select_rows, warn, xp
from .._scalar import check_states
from .._sde import (
    Intervals,
    Model,
    check_domain,
    check_ends_throughout,
    check_model,
    check_stays_absorbed,
    circular_mean,
    in_years,
    is_general,
    nearest_turn,
    period_of,
    reflects,
    sides_of,
    state_shape,
    with_epoch,
    wrapped,
)
from .frames import as_components, epoch_for, indexed, is_rows


class Series(NamedTuple):
    times: Any
    values: Any


def paired_rows(times: Any, values: Any, axes: int = 1) -> list[tuple[str, tuple[Any, Any]]]:
    """The times and values of each series, with a label such as "[2]" if there are several. One has so many `axes`."""
    if isinstance(values, pd.DataFrame) and axes == 1:
        raise ValueError("values is a DataFrame. Pass one column, or a list of columns for several series.")
    if not is_rows(values, axes):
        return [("", (times, values))]
    if is_rows(times) and len(times) != len(values):
        raise ValueError(f"There are {len(times)} rows of times for {len(values)} series of values.")
    if getattr(values, "shape", ())[1:] == (1,):
        raise ValueError("values is one column, but rows are series. Pass values[:, 0].")
    pairs = zip(times if is_rows(times) else [times] * len(values), values, strict=True)
    return [(f"[{index}]" * (len(values) > 1), pair) for index, pair in enumerate(pairs)]


def check_values(model: Model, series: list[Series], domain_only: bool = False) -> None:
    for index, (times, values) in enumerate(series):
        name = values_name(series, index)
        if domain_only:
            check_domain(model, name, values)
        elif is_general(model):
            check_rows(model, name, times, values.reshape(len(times), -1))
        else:
            check_states(model, name, values)
        if not reflects(model) and not is_traced(values):
            check_stays_absorbed(model, name, values, None if domain_only or is_traced(model, times) else times)
        if not domain_only:
            check_ends_throughout(model, times[0], times[-1])


def values_name(series: list[Series], index: int) -> str:
    return f"values[{index}]" if len(series) > 1 else "values"


def exact_series(model: Model, times: Any, values: Any) -> tuple[Model, list[Series]]:
    """The model on the data's clock; and one series or several, from arrays, lists or pandas objects."""
    check_model(model)
    times, values = indexed(times, values, bool(model.dimension))
    pairs, epoch = paired_rows(times, values, 2 if model.dimension else 1), epoch_for(model, times)
    # A series with one value has no transition, and adds nothing to the others.
    least = 1 if any(np.size(times) > 1 for _, (times, _) in pairs) else 2
    series = [_as_one(model, in_years(times, epoch), values, label, least) for label, (times, values) in pairs]
    return with_epoch(model, epoch), series


def _as_one(model: Model, times: Any, values: Any, label: str, least: int) -> Series:
    times = as_times(f"times{label}", times, least)
    values = as_numbers(f"values{label}", as_components(model, values, label), allow_nan=True)
    values = values[:, None] if model.dimension == 1 == values.ndim else values
    if values.shape != (shape := times.shape + state_shape(model)):
        remedy = f"a row of {model.dimension} components for each time, {shape}, and several series as a list"
        raise ValueError(
            f"times{label} has {len(times)} entries, but values{label} has the shape {values.shape}. "
            f"Give {remedy if model.dimension else 'one value for each time, and several series as rows'}."
        )
    if not is_traced(values) and (gaps := np.isnan(values).reshape(len(times), -1).any(1)).any():
        raise ValueError(
            f"values{label}[{np.argmax(gaps)}] is NaN. Remove the {gaps.sum()} missing rows from both times "
            "and values (dropna() for a pandas Series): irregular times are fine. Or pass observation=observe.Exact()."
        )
    if (period := period_of(model)) is not None and not is_traced(values):
        _warn_of_other_units(f"values{label}", values, period[1] - period[0])
    return Series(times, values)


def _warn_of_other_units(name: str, values: np.ndarray, period: float) -> None:
    """Any value is read as an angle. But neither wrapped nor finely unwrapped ones leap by more than a period."""
    if (leaps := np.abs(np.diff(values)) > 1.01 * period).any():
        warn(
            f"{name} moves by more than the model's period of {period:g} at {leaps.sum()} rows, first at row "
            f"{np.argmax(leaps) + 1}. Whole periods are ignored. Check the units, such as degrees against radians, and "
            "wrap the values into the domain if they are right."
        )


@hybrid
def intervals_of(series: list[Series], *, general: bool = False) -> Intervals:
    """For a `general` model, with rows of components and with start times."""
    rows = [(t, x.reshape(len(t), -1) if general else x) for t, x in series]
    each = [Intervals(x[:-1], x[1:], x[1:] - x[:-1], t[1:] - t[:-1], t[:-1] if general else None) for t, x in rows]
    return jax.tree.map(lambda *columns: xp.concatenate(columns), *each)


def plain_moves(model: Model, intervals: Intervals) -> Intervals:
    """On the host, for rough guesses: without the intervals after absorption, and with the windings that seem usual."""
    if (period := period_of(model)) is None:
        if reflects(model):
            return intervals
        return select_rows(intervals, sides_of(model, intervals.start_time, intervals.start.ravel()) == 0)
    half, start = (period[1] - period[0]) / 2, wrapped(intervals.start, period)
    change = nearest_turn(intervals.change, circular_mean(intervals.change, (-half, half)), period).astype(start.dtype)
    return Intervals(start, start + change, change, intervals.duration, intervals.start_time)


def check_informative(values: list[np.ndarray], observations: int, unknowns: int) -> None:
    """Refuse data that cannot determine `unknowns` parameters."""
    if observations <= unknowns:
        raise ValueError(
            f"Too few points: {observations} usable observations cannot determine {unknowns} parameters. "
            "Give a longer series, or fix some parameters."
        )
    if (still := np.all([np.nanmin(row, 0) == np.nanmax(row, 0) for row in values], 0)).any():
        what = f"Column {np.argmax(still)} of the series" if still.ndim else "The series"
        raise ValueError(f"{what} is constant, which no diffusion explains. Check the column that you passed.")
