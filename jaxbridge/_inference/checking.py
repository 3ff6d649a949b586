"""What a model says about a series: the path between its observations, residuals, and the fitted drift."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._bridges import sample_bridges
from .._numerics import as_key
from .._observations import check_values, intervals_of, unchecked_series
from .._paths import run_forward
from .._runtime import (
    SINGLE_DRAW_CHAINS,
    capacity,
    check_concrete,
    check_count,
    check_memory,
    in_float64,
    padded_indices,
    shows_wait,
)
from .._sde import Intervals, Model, with_leaves, works_in_float64
from .parameters import parameter_space
from .results import Fit, PathSample, tail_probability
from .rounding import enough_precision

_FORECASTS, _CHUNK = 1024, 1024


@shows_wait
def impute(
    key: Array, model: Model, times: Any, values: Any = None, *, num_samples: int = 100, num_steps: int = 10
) -> PathSample:
    """Independent draws of the whole path through one series, with `num_steps` steps between observations."""
    check_concrete("impute", key, model, times, values)
    series = unchecked_series(model, times, values)
    if len(series) > 1:
        raise ValueError("impute takes one series. Call it for each.")
    (times, values), samples = series[0], check_count("num_samples", num_samples)
    # In a small call every row is the end of a chain of its own, so no row repeats another.
    calls = -(-samples // SINGLE_DRAW_CHAINS)
    options: dict[str, Any] = {"num_samples": -(-samples // calls), "num_steps": num_steps}
    with enough_precision(model, series) as model:
        check_values(model, series)
        check_memory(16.0 * samples * len(times) * check_count("num_steps", num_steps), "Ask for fewer samples.")
        keys = [jax.random.fold_in(as_key(key), call) for call in range(calls)]
        batches = [sample_bridges(own, model, values[:-1], values[1:], np.diff(times), **options) for own in keys]
    paths = np.concatenate([np.asarray(bridges.paths).swapaxes(0, 1) for bridges in batches])[:samples]
    joined = np.concatenate([paths[..., :-1].reshape(len(paths), -1), paths[:, -1, -1:]], axis=1)
    return PathSample(np.append(times[:-1, None] + batches[0].times[:, :-1], times[-1]), joined)


@shows_wait
def residuals(key: Array, model: Model, times: Any, values: Any = None) -> np.ndarray:
    """Quantile residuals, one for each transition: independent standard normals if the model is right.

    Each observation is ranked among simulated forecasts, which adds noise of about 0.04. Beyond their
    range the residual grows by one for each forecast deviation, so that outliers show.
    """
    check_concrete("residuals", key, model, times, values)
    series = unchecked_series(model, times, values)
    with enough_precision(model, series) as model:
        check_values(model, series)
        return quantile_residuals(key, model, intervals_of(series))


def quantile_residuals(key: Array, model: Model, intervals: Intervals) -> np.ndarray:
    count = len(intervals.duration)
    scores = ndtri((np.arange(_FORECASTS) + 0.625) / (_FORECASTS + 0.25))
    result = np.empty(count)
    # Like durations go together, because a chunk takes the steps that its longest needs.
    for rows in np.array_split(np.argsort(intervals.duration), range(_CHUNK, count, _CHUNK)):
        padded = padded_indices(rows, min(capacity(count), _CHUNK))
        own = jax.random.fold_in(as_key(key), rows[0])
        paths = run_forward(own, model, intervals.start[padded], intervals.duration[padded][None], _FORECASTS)
        forecasts = np.sort(np.asarray(paths, np.float64)[:, 1].reshape(-1, _FORECASTS), axis=1)
        for row, forecast in zip(rows, forecasts, strict=False):
            end = intervals.end[row]
            beyond = end - np.clip(end, forecast[0], forecast[-1])
            result[row] = np.interp(end, forecast, scores) + beyond / forecast.std()
    return result


def drift_band(fit: Fit, states: Any, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states inside the domain, the fitted drift there, and the half-width of its band by the delta method."""
    model = fit.model
    if model is None:
        raise ValueError("This fit has no model. Pass yours to load_fit.")
    states = np.asarray(states, float)
    states = states[(states > model.domain[0]) & (states < model.domain[1])]
    with in_float64(works_in_float64(model)):
        model = model.with_params()
        space = parameter_space(model.params, {})
        slopes = jax.jacfwd(lambda vector: with_leaves(model, space.params(vector)).drift(states))(
            space.vector(model.params)
        )
        drift = np.asarray(model.drift(states))
    slopes = np.asarray(slopes) @ np.equal.outer(np.array(space.names), np.array(fit.names))
    deviations = np.sqrt(np.sum(slopes @ fit.covariance * slopes, axis=1))
    return states, drift, -ndtri(tail_probability(level)) * deviations
