"""Exact observations: the values of the path at some times, checked and cut into intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._runtime import as_numbers, as_times, hybrid, is_traced, xp
from .._scalar import check_states
from .._sde import Intervals, Model, check_model
from .dates import in_years


class Series(NamedTuple):
    times: Any
    values: Any


def _is_rows(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and np.ndim(data[0]) > 0
    return np.ndim(data) == 2


def paired_rows(times: Any, values: Any) -> list[tuple[str, tuple[Any, Any]]]:
    """The times and values of each series, with a label such as "[2]" if there are several."""
    if isinstance(values, pd.DataFrame):
        raise ValueError("values is a DataFrame. Pass one column, or a list of columns for several series.")
    if not _is_rows(values):
        return [("", (times, values))]
    if _is_rows(times) and len(times) != len(values):
        raise ValueError(f"There are {len(times)} rows of times for {len(values)} series of values.")
    if getattr(values, "shape", ())[1:] == (1,):
        raise ValueError("values is one column, but rows are series. Pass values[:, 0].")
    pairs = zip(times if _is_rows(times) else [times] * len(values), values, strict=True)
    return [(f"[{index}]" * (len(values) > 1), pair) for index, pair in enumerate(pairs)]


def as_series(model: Model, times: Any, values: Any) -> list[Series]:
    """`unchecked_series`, with values that the model can take."""
    series = unchecked_series(model, times, values)
    check_values(model, series)
    return series


def check_values(model: Model, series: list[Series], check: Callable[..., None] = check_states) -> None:
    for index, one in enumerate(series):
        check(model, values_name(series, index), one.values)


def values_name(series: list[Series], index: int) -> str:
    return f"values[{index}]" if len(series) > 1 else "values"


def unchecked_series(model: Model, times: Any, values: Any) -> list[Series]:
    """One series or several, from arrays, lists of arrays, or pandas Series indexed by time."""
    check_model(model)
    if values is None and isinstance(times, pd.Series):
        times, values = times.index, times
    elif values is None:
        if not (isinstance(times, list | tuple) and times and all(isinstance(one, pd.Series) for one in times)):
            raise ValueError("Give times and values, or a pandas Series whose index holds the times.")
        times, values = [one.index for one in times], times
    return [_as_one(*pair, label) for label, pair in paired_rows(times, values)]


def _as_one(times: Any, values: Any, label: str) -> Series:
    times = as_times(f"times{label}", in_years(times))
    values = as_numbers(f"values{label}", values, allow_nan=True)
    if values.shape != times.shape:
        raise ValueError(
            f"times{label} has {len(times)} entries, but values{label} has the shape {values.shape}. "
            "Give one value for each time, and several series as rows."
        )
    if not is_traced(values) and (gaps := np.isnan(values)).any():
        raise ValueError(
            f"values{label}[{np.argmax(gaps)}] is NaN. Remove the {gaps.sum()} missing rows from both times "
            "and values (dropna() for a pandas Series): irregular times are fine."
        )
    return Series(times, values)


@hybrid
def intervals_of(series: list[Series]) -> Intervals:
    each = [Intervals(x[:-1], x[1:], x[1:] - x[:-1], t[1:] - t[:-1]) for t, x in series]
    return jax.tree.map(lambda *columns: xp.concatenate(columns), *each)


def check_informative(values: list[np.ndarray], observations: int, unknowns: int) -> None:
    """Refuse data that cannot determine `unknowns` parameters."""
    if observations <= unknowns:
        raise ValueError(
            f"Too few points: {observations} usable observations cannot determine {unknowns} parameters. "
            "Give a longer series, or fix some parameters."
        )
    if all(np.nanmin(row) == np.nanmax(row) for row in values):
        raise ValueError("The series is constant, which no diffusion explains. Check the column that you passed.")
