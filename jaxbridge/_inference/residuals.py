"""Quantile residuals of exact values.

Free paths from each interval's start make a forecast of its end. The rank of the observed end among them is uniform if
the model is right, and its normal score is the residual.
"""

import functools

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._general import FREE_LANES, at_ends, free_paths, level_for_rate, level_for_time
from .._numerics import as_key, derive, seed_of
from .._paths import one_step_forecasts, run_forward
from .._runtime import (
    capacity,
    padded_indices,
    select_rows,
)
from .._sde import (
    Intervals,
    Model,
    absorbed_side,
    circular_mean,
    has_timed_ends,
    nearest_turn,
    period_of,
    reflects,
    sides_of,
)

_FORECASTS, _CHUNK = 1024, 1024


def general_residuals(key: Array, model: Model, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and the log density at the centre of a normal law with each forecast's covariance."""
    if has_timed_ends(model):
        return _between_timed_ends(key, model, intervals)
    (count, size), copies = intervals.start.shape, _FORECASTS // FREE_LANES
    levels = level_for_rate(4 * at_ends(model, intervals).rate.max(0), intervals.duration)
    levels = np.maximum(levels, level_for_time(model, intervals.start_time, intervals.duration, intervals.start))
    result, peaks = np.empty((count, size)), np.empty(count)
    for rows in np.array_split(np.argsort(levels), range(_CHUNK // 4, count, _CHUNK // 4)):
        copied = select_rows(intervals, rows.repeat(copies))
        seed, clock = derive(seed_of(key), rows[0]), (copied.start_time, copied.duration)
        forecasts = free_paths(seed, model, copied.start, *clock, 1.0, 1, 2 * levels[rows].max())
        for row, forecast in zip(rows, forecasts.reshape(len(rows), -1, size), strict=True):
            forecast = forecast[np.isfinite(forecast).all(1)]
            if len(forecast) < _FORECASTS / 2:
                raise ValueError(
                    f"Most forecasts of transition {row} explode or meet a NaN. Check the model and its domain."
                )
            # Taking out the linear dependence first keeps a nearly singular law from magnifying the ranks' noise.
            centre, scale = forecast.mean(0), forecast.std(0) + 1e-300
            root = np.linalg.cholesky(np.atleast_2d(np.cov((forecast / scale).T)) + 1e-12 * np.eye(size))
            forecast, end = (np.linalg.solve(root, ((x - centre) / scale).T) for x in (forecast, intervals.end[row]))
            result[row] = [_ranked(*pair) for pair in zip(end, np.sort(forecast), strict=True)]
            peaks[row] = -np.log(np.diag(root) * scale * np.sqrt(2 * np.pi)).sum()
    return result, peaks


def _between_timed_ends(key: Array, model: Model, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
    count, seed = len(intervals.duration), seed_of(key)
    forecasts, random = one_step_forecasts(seed, model, intervals, _FORECASTS), np.random.default_rng(np.asarray(seed))
    if np.isnan(forecasts).any():
        raise ValueError("Some forecasts explode or meet a NaN. Check the model and its domain.")
    first, last = intervals.start_time, intervals.start_time + intervals.duration
    sides = [sides_of(model, *pair) for pair in ((first, intervals.start[:, 0]), (last, intervals.end[:, 0]))]
    forecasts = np.sort(forecasts)
    each = zip(intervals.end[:, 0], forecasts, *sides, sides_of(model, last[:, None], forecasts), strict=True)
    residuals = np.array([_residual(model, end, own, random, *on) for end, own, *on in each])
    # The probability of absorption is no density, so it cannot bear out a residual.
    peaks = np.where(sides[1] == 0, -np.log(np.sqrt(2 * np.pi) * forecasts.std(1) + 1e-300), 0)
    return residuals.reshape(count, 1), peaks


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    return ndtri((np.arange(count) + 0.625) / (count + 0.25))


def _ranked(value: float, forecasts: np.ndarray) -> float:
    """The normal score of a value among sorted forecasts."""
    beyond = value - np.clip(value, forecasts[0], forecasts[-1])
    return np.interp(value, forecasts, _normal_scores(len(forecasts))) + beyond / forecasts.std()


def quantile_residuals(key: Array, model: Model, intervals: Intervals) -> np.ndarray:
    count = len(intervals.duration)
    result, random = np.empty(count), np.random.default_rng(np.asarray(seed_of(key)))
    # Like durations go together, because a chunk takes the steps that its longest needs.
    for rows in np.array_split(np.argsort(intervals.duration), range(_CHUNK, count, _CHUNK)):
        padded = padded_indices(rows, min(capacity(count), _CHUNK))
        stream = jax.random.fold_in(as_key(key), rows[0])
        paths = run_forward(stream, model, intervals.start[padded], intervals.duration[padded][None], _FORECASTS)
        forecasts = np.sort(np.asarray(paths, np.float64)[:, 1].reshape(-1, _FORECASTS), axis=1)
        for row, forecast in zip(rows, forecasts, strict=False):
            sides = (absorbed_side(model, x) for x in (intervals.start[row], intervals.end[row], forecast))
            result[row] = _residual(model, intervals.end[row], forecast, random, *sides)
    return result


def _residual(model: Model, end: float, forecasts: np.ndarray, random: np.random.Generator, *on_ends: Array) -> float:
    """A circle is cut opposite the forecasts' mean. An absorbed value has a random rank among those like it.

    `on_ends` are the sides that the start, the end and the forecasts are absorbed at.
    """
    start_side, side, sides = on_ends
    if reflects(model):
        return _ranked(end, forecasts)
    if (period := period_of(model)) is not None:
        mean = circular_mean(forecasts, period)
        seen, forecasts = (nearest_turn(np.asarray(x), mean, period) for x in (end, forecasts))
        return _ranked(float(seen), np.sort(forecasts))
    if start_side:
        return np.nan
    if side:
        alike = np.sum(sides == side)
        return float(-side * ndtri(random.uniform() * (alike + 1) / (len(forecasts) + 1)))
    if sides.all():  # then their deviation says nothing of a survivor
        return float(ndtri((np.sum(sides < 0) + 0.5) / (len(sides) + 1)))
    return _ranked(end, forecasts)
