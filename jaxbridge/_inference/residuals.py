"""Quantile residuals: each observation ranked in the model's forecast of it."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._general import FREE_LANES, at_ends, free_paths, level_for_rate, level_for_time
from .._numerics import as_key, derive, seed_of
from .._observations import Custom, Hidden, Series, check_values, dated, intervals_of, plain_or_hidden, unchecked_series
from .._paths import run_forward
from .._runtime import (
    capacity,
    check_concrete,
    padded_indices,
    select_rows,
    verb,
)
from .._sde import (
    Intervals,
    Model,
    absorbed_side,
    circular_mean,
    is_general,
    nearest_turn,
    period_of,
    reflects,
    state_shape,
)
from .filtering import is_exact, quantile_residuals_of, rows_of, sound_filter
from .likelihood import checked_hidden
from .rounding import enough_precision, hidden_precision

_FORECASTS, _CHUNK = 1024, 1024


@verb
def residuals(
    key: Array, model: Model, times: Any, values: Any = None, *, observation: Any = None, initial: Any = None
) -> np.ndarray:
    r"""Quantile residuals, which are independent standard normals if the model is right.

    .. math:: r_i = \Phi^{-1}(P(X_{t_i} \le x_i \mid x_{i-1}))

    Each observation is ranked among simulated forecasts, which adds noise of about 0.04. Beyond their range the
    residual grows by one for each forecast deviation, so that outliers show. The residual of an absorption is
    randomised, and those after it are NaN. Each component is ranked after its linear dependence on the earlier ones is
    taken out, so the columns are nearly uncorrelated.

    With an `observation`, each value is ranked in its forecast from the rows before, each column by itself. A count's
    residual is randomised.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: Usually a fitted one, `fit.model`.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time. Rows, or a list of arrays, are independent series. If the model has a `dimension`, a
            series is (times, components) or a DataFrame.
        observation: One of `jaxbridge.observe`, if the state is hidden. `values` then has a row for each time, with NaN
            for what is missing.
        initial: With an `observation`: the normal law of the state at the first time, as (mean, covariance) or as a
            function of the parameters that gives them. The covariance may be singular. By default it is the stationary
            law.

    Returns:
        One for each transition, and then any components. With an `observation` there is one for each value, which is
        NaN for a missing one and for the first row of `Exact`. Several series follow one another.

    Raises:
        ValueError: On the data that `log_likelihood` refuses, if forecasts explode, for a `Custom` law without
            `sample`, or under `jit`.

    References:
        Dunn and Smyth (1996).

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> scores = jb.residuals(jax.random.key(1), model, times, values)
        >>> scores.shape, bool(abs(scores.std() - 1) < 0.15)
        ((499,), True)
    """
    check_concrete("residuals", key, model, times, values)
    model, times, values, law, series = plain_or_hidden(model, times, values, observation, initial, "auto", True)
    if law is not None:
        return _hidden_residuals(seed_of(key), checked_hidden(model, law, initial, series, "auto"), series)
    series = unchecked_series(model := dated(model, times, values), times, values)
    with enough_precision(model, series) as model:
        check_values(model, series)
        if is_general(model):
            return general_residuals(key, model, intervals_of(series, general=True))[0].reshape(-1, *state_shape(model))
        return quantile_residuals(key, model, intervals_of(series))


def _hidden_residuals(seed: Array, hidden: Hidden, series: list[Series]) -> np.ndarray:
    if isinstance(hidden.law, Custom):
        hidden.law.check_sample()
    with hidden_precision(hidden, series, is_exact(hidden)) as hidden:
        chosen = sound_filter(derive(seed, 0), hidden, rows := rows_of(series), "auto")
        return quantile_residuals_of(derive(seed, 1), chosen, hidden, rows).reshape(-1, *hidden.law.row_shape or ())


def general_residuals(key: Array, model: Model, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and the log density at the centre of a normal law with each forecast's covariance."""
    (count, size), copies = intervals.start.shape, _FORECASTS // FREE_LANES
    levels = level_for_rate(4 * at_ends(model, intervals).rate.max(0), intervals.duration)
    levels = np.maximum(levels, level_for_time(model, intervals.start_time, intervals.duration, intervals.start))
    result, peaks = np.empty((count, size)), np.empty(count)
    for rows in np.array_split(np.argsort(levels), range(_CHUNK // 4, count, _CHUNK // 4)):
        own = select_rows(intervals, rows.repeat(copies))
        seed, clock = derive(seed_of(key), rows[0]), (own.start_time, own.duration)
        forecasts = free_paths(seed, model, own.start, *clock, 1.0, 1, 2 * levels[rows].max()).reshape(
            len(rows), -1, size
        )
        for row, forecast in zip(rows, forecasts, strict=True):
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
        own = jax.random.fold_in(as_key(key), rows[0])
        paths = run_forward(own, model, intervals.start[padded], intervals.duration[padded][None], _FORECASTS)
        forecasts = np.sort(np.asarray(paths, np.float64)[:, 1].reshape(-1, _FORECASTS), axis=1)
        for row, forecast in zip(rows, forecasts, strict=False):
            result[row] = _residual(model, intervals.start[row], intervals.end[row], forecast, random)
    return result


def _residual(model: Model, start: float, end: float, forecasts: np.ndarray, random: np.random.Generator) -> float:
    """A circle is cut opposite the forecasts' mean. An absorbed value has a random rank among those like it."""
    if reflects(model):
        return _ranked(end, forecasts)
    if (period := period_of(model)) is not None:
        mean = circular_mean(forecasts, period)
        return _ranked(
            float(nearest_turn(np.asarray(end), mean, period)), np.sort(nearest_turn(forecasts, mean, period))
        )
    if absorbed_side(model, start):
        return np.nan
    if side := absorbed_side(model, end):
        alike = np.sum(absorbed_side(model, forecasts) == side)
        return float(-side * ndtri(random.uniform() * (alike + 1) / (len(forecasts) + 1)))
    if (sides := absorbed_side(model, forecasts)).all():  # then their deviation says nothing of a survivor
        return float(ndtri((np.sum(sides < 0) + 0.5) / (len(sides) + 1)))
    return _ranked(end, forecasts)
