"""The precision that a series needs."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from .._bridges.tasks import Intervals
from .._numerics.checks import warn
from .._numerics.hybrid import constant
from .._numerics.precision import in_float64, is_float32
from .._numerics.records import float_type, is_abstract, to_host
from ..models._coefficients import Coefficients, host_pointwise, works_in_float64
from ..models._rounding import rounding_message
from .series import Series

Model = TypeVar("Model", bound=Coefficients)

# In float32, a series this many typical moves from zero leaves the model's tables three or four digits.
_FARTHEST = 2000
# Moves and steps this far from one have powers, in the parameters and their gradients, that leave float32's range.
_EXTREME = 1e5
_COARSE = 0.01  # rounding, as a share of a typical move, that shifts a score by a fraction of its deviation


def _typical_move(changes: np.ndarray) -> float:
    moves = np.abs(changes[np.isfinite(changes) & (changes != 0)])
    return float(np.median(moves)) if len(moves) else np.nan


def _needs_float64(series: Series) -> bool:
    move, step = _typical_move(np.diff(series.values)), np.median(np.diff(series.times))
    extreme = np.abs(np.log([move, step])) > np.log(_EXTREME)
    return bool(np.nanmax(np.abs(series.values)) > _FARTHEST * move or extreme.any())


@contextlib.contextmanager
def enough_precision(model: Model, series: list[Series], always: bool = False) -> Iterator[Model]:
    """Work in float64 if the series need it, or `always`. Yields the model in the working precision."""
    wide = is_float32() and (always or any(map(_needs_float64, series))) and works_in_float64(model)
    with in_float64(wide):
        for _, values in series:
            _warn_if_coarse(values, np.diff(values))
        yield model.with_params()


def warn_of_rounding(model: Coefficients, intervals: Intervals) -> None:
    """For a result that must stay in the working precision, as a differentiable one must."""
    if is_abstract(constant(intervals)) or not len(intervals.start):
        return
    model, intervals = constant(model), to_host(constant(intervals))
    moves = np.abs(intervals.change)
    if not is_abstract(model):  # ends that lie close together say nothing of how far the process moves
        moves = np.maximum(moves, host_pointwise(model, intervals.start).sigma * np.sqrt(intervals.duration))
    _warn_if_coarse(intervals.start, moves)


def _warn_if_coarse(states: np.ndarray, changes: np.ndarray) -> None:
    level = np.nanmedian(np.abs(states))
    if np.spacing(np.asarray(level, float_type())) > _COARSE * _typical_move(changes):
        warn(rounding_message("this series", np.nanmedian(states)))
