"""The precision that a series needs."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from .._general import rounding_faults
from .._observations import Series
from .._runtime import constant, float_type, in_float64, is_float32, is_traced, to_host, warn
from .._scalar import coefficients_at, rounding_message
from .._sde import Intervals, Model, is_general, works_in_float64

_M = TypeVar("_M", bound=Model)

# In float32, a series this many typical moves from zero leaves the model's tables three or four digits.
_FARTHEST = 2000
# Moves and steps this far from one have powers, in the parameters and their gradients, that leave float32's range.
_EXTREME = 1e5
_COARSE = 0.01  # rounding, as a fraction of a typical move, that shifts a score by a fraction of its deviation


def _typical_move(changes: np.ndarray) -> float:
    moves = np.abs(changes[np.isfinite(changes) & (changes != 0)])
    return float(np.median(moves)) if len(moves) else np.nan


def _columns(series: list[Series]) -> list[Series]:
    """Without their missing values, if at least two are left."""
    columns = (Series(times, x[~np.isnan(x)]) for times, values in series for x in values.reshape(len(values), -1).T)
    return [one for one in columns if len(one.values) > 1]


def _needs_float64(series: Series) -> bool:
    move, step = _typical_move(np.diff(series.values)), np.median(np.diff(series.times))
    extreme = np.abs(np.log([move, step])) > np.log(_EXTREME)
    return bool(np.nanmax(np.abs(series.values)) > _FARTHEST * move or extreme.any())


def _is_late(series: Series) -> bool:
    return bool(np.abs(series.times).max() > _FARTHEST * np.median(np.diff(series.times)))


@contextlib.contextmanager
def enough_precision(
    model: _M, series: list[Series], always: bool = False, can_widen: Callable[[], bool] | None = None
) -> Iterator[_M]:
    """Work in float64 if the series need it, or `always`. Yields the model in the working precision.

    `can_widen` says whether all the user's functions allow that, if there are more than the model's.
    """
    always = always or (model.time_dependent and any(_is_late(one) for one in series if len(one.times) > 1))
    wide = is_float32() and (always or any(map(_needs_float64, _columns(series))))
    with in_float64(wide and (can_widen() if can_widen else works_in_float64(model))):
        warn_of_coarse_values(series)
        yield model.with_params()


def warn_of_coarse_values(series: list[Series]) -> None:
    for _, values in () if is_traced(series) else _columns(series):
        _warn_if_coarse(values, np.diff(values))


def warn_of_rounding(model: Model, intervals: Intervals) -> None:
    """For a result that must stay in the working precision, as a differentiable one must."""
    if is_traced(constant(intervals)) or not len(intervals.start):
        return
    model, intervals = constant(model), to_host(constant(intervals))
    if is_general(model):
        if not is_traced(model) and (faults := rounding_faults(model, intervals))[0].any():
            warn(faults[1])
        return
    moves = np.abs(intervals.change)
    if not is_traced(model):  # ends that lie close together say nothing of how far the process moves
        moves = np.maximum(moves, coefficients_at(model, intervals.start).sigma * np.sqrt(intervals.duration))
    _warn_if_coarse(intervals.start, moves)


def _warn_if_coarse(states: np.ndarray, changes: np.ndarray) -> None:
    level = np.nanmedian(np.abs(states))
    if np.spacing(np.asarray(level, float_type())) > _COARSE * _typical_move(changes):
        warn(rounding_message("this series", np.nanmedian(states)))
