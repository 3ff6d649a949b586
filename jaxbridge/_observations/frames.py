"""Exact observations of a model with components or with time: rows of values, and a clock that keeps the season."""

from typing import Any

import numpy as np
import pandas as pd

from .._runtime import as_times
from .._sde import Model, first_year, in_years


def indexed(times: Any, values: Any, takes_frames: bool = True) -> tuple[Any, Any]:
    """The times and the values, which may both have been given as pandas objects indexed by time."""
    kinds = pd.Series | pd.DataFrame if takes_frames else pd.Series
    if values is not None:
        return times, values
    if isinstance(times, kinds):
        return times.index, times
    if not (isinstance(times, list | tuple) and times and all(isinstance(one, kinds) for one in times)):
        kind = "Series or DataFrame" if takes_frames else "Series"
        hint = " For a DataFrame, pass one column, or give the model a dimension." * isinstance(times, pd.DataFrame)
        raise ValueError(f"Give times and values, or a pandas {kind} whose index holds the times.{hint}")
    return [one.index for one in times], list(times)


def is_rows(data: Any, axes: int = 1) -> bool:
    """Whether the data are several things of so many axes each."""
    if isinstance(data, list | tuple):
        return len(data) > 0 and np.ndim(data[0]) >= axes
    return np.ndim(data) == axes + 1


def epoch_for(model: Model, times: Any) -> int | None:
    """The year of the first observation, if the model reads the clock and the times are dates."""
    if not model.time_dependent:
        return None
    years = [first_year(t) for t in (times if is_rows(times) else [times])]
    return min((year for year in years if year is not None), default=None)


def as_components(model: Model, values: Any, label: str) -> Any:
    """The columns of a DataFrame that bear the components' names, or else all of them in their order."""
    if not isinstance(values, pd.DataFrame):
        return values
    names, columns = list(model.names), list(values.columns)
    if set(names) <= set(columns):
        return values[names]
    lowered = [str(column).strip().lower() for column in columns]
    misplaced = [
        name for place, name in enumerate(names) if name.lower() in lowered and lowered.index(name.lower()) != place
    ]
    if len(columns) != len(names) or misplaced:
        raise ValueError(
            f"values{label} has the columns {columns}, but the model's components are {names}. Select and order the "
            "columns, or rename them to match. The times belong in the index, or in the argument times."
        )
    return values


def with_future(given: Any, times: np.ndarray, future_times: Any) -> np.ndarray:
    """Later times on the clock of `times`, which were `given` as numbers or as dates."""
    if future_times is None:
        raise ValueError("Give future_times: the times to forecast at.")
    future = future_times if np.ndim(future_times) else [future_times]
    is_dated = [in_years(t) is not t for t in (given, future)]
    if is_dated[0] != is_dated[1]:
        raise ValueError("future_times and times must both be numbers, or both be dates.")
    if is_dated[0]:
        joined = in_years(pd.Index(given)[-1:].append(pd.Index(future)))
        future = times[-1] + joined[1:] - joined[0]
    if (future := as_times("future_times", future, least=1))[0] < times[-1]:
        raise ValueError(
            f"future_times begin at {future[0]:g}, before the last observation at {times[-1]:g}. For earlier times, "
            "use smooth."
        )
    return future
