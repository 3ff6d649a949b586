"""Paths between exact values."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._bridges import sample_bridges
from .._numerics import as_key
from .._observations import Series, check_values, dated, unchecked_series
from .._paths import simulate
from .._runtime import (
    SINGLE_DRAW_CHAINS,
    check_concrete,
    check_count,
    check_memory,
    float_type,
    verb,
)
from .._sde import (
    Model,
    is_general,
    period_of,
)
from .results import PathSample, fine_times
from .rounding import enough_precision


@verb
def impute(
    key: Array, model: Model, times: Any, values: Any = None, *, num_samples: int = 100, num_steps: int = 10
) -> PathSample:
    """Draw the whole path through one series of exact values: a bridge between every two.

    For noisy values, or values with gaps, use `smooth`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time, or a row of components.
        num_samples: Independent paths.
        num_steps: Even steps shown from each time to the next.

    Returns:
        A `PathSample`. Its `paths[:, ::num_steps]` are the values.

    Raises:
        ValueError: On several series, a value that is NaN or outside the domain, times that do not increase, a result
            that would not fit in memory, or under `jit`.

    Warns:
        AccuracyWarning: If some bridges are missing or doubtful.

    Example:
        >>> import jax, jaxbridge as jb
        >>> sample = jb.impute(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), [0, 1, 3], [0.5, 1.0, -1.0])
        >>> sample.paths.shape, sample.paths[0, ::10].tolist()
        ((100, 21), [0.5, 1.0, -1.0])
    """
    check_concrete("impute", key, model, times, values)
    series = unchecked_series(model := dated(model, times, values), times, values)
    if len(series) > 1:
        raise ValueError("impute takes one series. Call it for each.")
    (times, values), samples = series[0], check_count("num_samples", num_samples)
    # In a small call every row is the end of a chain of its own, so no row repeats another.
    calls = 1 if is_general(model) else -(-samples // SINGLE_DRAW_CHAINS)
    options: dict[str, Any] = {"num_samples": -(-samples // calls), "num_steps": num_steps}
    options |= {"start_time": times[:-1]} if model.time_dependent else {}
    with enough_precision(model, series) as model:
        check_values(model, series)
        check_memory(16.0 * samples * values.size * check_count("num_steps", num_steps), "Ask for fewer samples.")
        keys = [jax.random.fold_in(as_key(key), call) for call in range(calls)]
        batches = [sample_bridges(own, model, values[:-1], values[1:], np.diff(times), **options) for own in keys]
    paths = np.concatenate([np.asarray(bridges.paths).swapaxes(0, 1) for bridges in batches])[:samples]
    joined = np.concatenate([paths[:, :, :-1].reshape(len(paths), -1, *paths.shape[3:]), paths[:, -1, -1:]], axis=1)
    return PathSample(fine_times(times, paths.shape[2] - 1), joined, names=model.names, period=period_of(model))


def through_gaps(key: Array, model: Model, one: Series, samples: int, steps: int) -> np.ndarray:
    """(samples, points) with so many `steps` between two rows: a bridge over each gap, and free paths at the end.

    It is for a model that absorbs or wraps around, which no particles serve.
    """
    if (seen := np.flatnonzero(~np.isnan(one.values)))[0] > 0:
        raise ValueError(
            "values[0] is NaN, but with these boundaries the first exact value must be known. Drop the rows before it."
        )
    shown, keys = fine_times(one.times, steps), (jax.random.fold_in(key, index) for index in itertools.count())
    paths, plain = np.empty((samples, len(shown)), float_type()), seen[:-1][np.diff(seen) == 1]
    with enough_precision(model, [one]) as model:
        if len(plain):
            intervals = one.values[plain], one.values[plain + 1], np.diff(one.times)[plain]
            bridges = sample_bridges(next(keys), model, *intervals, num_samples=samples, num_steps=steps)
            paths[:, steps * plain[:, None] + np.arange(steps + 1)] = np.swapaxes(bridges.paths, 0, 1)
        for first, last in itertools.pairwise(seen):
            if last > first + 1:
                points, ends = slice(steps * first, steps * last + 1), one.values[[first, last]]
                paths[:, points] = sample_bridges(
                    next(keys), model, *ends, times=shown[points], num_samples=samples
                ).paths
        after = slice(steps * seen[-1], None)
        paths[:, after] = simulate(next(keys), model, one.values[seen[-1]], shown[after], num_samples=samples)
    return paths
