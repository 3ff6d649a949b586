"""Paths of a hidden diffusion: given the data, beyond them, and with data simulated from them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..._general import bounds
from ..._numerics import as_key, seed_of
from ..._observations import (
    Custom,
    Exact,
    Hidden,
    Series,
    apart_from_error_bars,
    as_error_bars,
    as_hidden,
    as_law,
    check_first_state,
    check_initial,
    first_state_of,
    indexed,
    is_rows,
    with_future,
)
from ..._paths import simulate
from ..._runtime import (
    as_times,
    check_concrete,
    check_count,
    check_memory,
    float_type,
    joined_rows,
    select_rows,
    to_host,
    verb,
)
from ..._sde import (
    Model,
    absorbing_ends,
    first_year,
    in_years,
    kept_in_domain,
    period_of,
    state_shape,
    with_epoch,
)
from ..filtering import summaries_of
from ..likelihoods import simplest
from ..problem import as_problem
from ..results import PathSample, fine_times
from ..rounding import enough_precision
from .posing import at_known_parameters, each_at_its_own

_EFFECT_DRAWS = 32


@verb
def smooth(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    random: Any = None,
    num_samples: int = 1000,
    num_steps: int = 4,
    method: str = "auto",
) -> Any:
    """Draw the path given all the data, at the observations and between them.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: Usually a fitted one, `fit.model`. Its parameters are taken as known.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: A row for each time, with NaN for what is missing. For the path at further times, add rows of NaN. A
            list holds independent series.
        observation: One of `jaxbridge.observe`. By default the values are the whole state, exactly.
        initial: With an `observation`: the normal law of the state at the first time, as (mean, covariance) or as a
            function of the parameters that gives them. The covariance may be singular. By default it is the stationary
            law.
        known: Parameters with a given value for each series, as a dict of arrays or a DataFrame.
        random: As for `fit`. The deviations stand among the model's parameters, as in the model of a fit.
            The paths are shared among 32 draws of each series' effects given its data.
        num_samples: Paths.
        num_steps: Even steps shown from each time to the next. With 1 the points are the `times`.
        method: The filter: "auto", "kalman", "lattice" or "particles".

    Returns:
        A `PathSample`, or a list of them for several series. Its `paths[:, ::num_steps]` are at the `times`.

    Raises:
        ValueError: On the data that `log_likelihood` refuses, if `initial` is needed and missing, if the result would
            not fit in memory, or under `jit`.

    Warns:
        AccuracyWarning: If the filter does not resolve the data, or the particles share most of their ancestors.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> model, seen = jb.models.OrnsteinUhlenbeck(), jb.observe.Normal(lambda x, p: x, 0.3)
        >>> sample = jb.smooth(jax.random.key(0), model, [0, 1, 2, 3], [0.1, np.nan, 0.9, 1.2], observation=seen)
        >>> sample.paths.shape, sample.band().shape
        ((1000, 13), (2, 13))
    """
    check_concrete("smooth", key, model, times, values)
    samples, steps = check_count("num_samples", num_samples), check_count("num_steps", num_steps)
    problem, results = _as_observed(model, times, values, observation, initial, method), []
    for index, variants in enumerate(each_at_its_own(key, problem, known, random, min(samples, _EFFECT_DRAWS))):
        shown = fine_times(problem.series[index].times, steps, samples * len(model.names))
        draw = functools.partial(_smoothed, shown, steps)
        results.append(_mixed(jax.random.fold_in(as_key(key), index), draw, variants, samples))
    return results if len(results) > 1 else results[0]


def _smoothed(shown: np.ndarray, steps: int, key: Array, problem: Any, samples: int) -> PathSample:
    (one,) = problem.series
    # A filter crosses many gaps sooner than bridges do.
    paths = _drawn(key, simplest(problem, by_rows=bool(np.isnan(one.values).any())), samples, steps)
    return _sample(problem.model, problem.hidden, shown, paths, one)


def _mixed(key: Array, draw: Callable[[Array, Any, int], PathSample], variants: list[Any], samples: int) -> PathSample:
    """Equally many paths from each variant of a problem, in a random order."""
    if len(variants) == 1:
        return draw(key, variants[0], samples)
    each = -(-samples // len(variants))
    parts = [draw(jax.random.fold_in(key, index), variant, each) for index, variant in enumerate(variants)]
    order = np.random.default_rng(np.asarray(seed_of(key))).permutation(each * len(parts))[:samples]
    paths, signal = select_rows(joined_rows((part.paths, part.signal) for part in parts), order)
    return dataclasses.replace(parts[0], paths=paths, signal=signal)


@verb
def forecast(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    future_times: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    random: Any = None,
    num_samples: int = 1000,
    method: str = "auto",
) -> Any:
    """Draw the path at later times, given one series, or given each series of a panel.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: Usually a fitted one, `fit.model`. Its parameters are taken as known.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: A row for each time, with NaN for what is missing.
        future_times: Increasing, and not before the last of the `times`: numbers if those are, and else dates. A panel
            may have a row of them for each series.
        observation: One of `jaxbridge.observe`. By default the values are the whole state, exactly.
        initial: With an `observation`: the normal law of the state at the first time, as (mean, covariance) or as a
            function of the parameters that gives them. The covariance may be singular. By default it is the stationary
            law.
        known: Parameters with a given value for each series, as a dict of arrays or a DataFrame.
        random: As for `fit`. The deviations stand among the model's parameters, as in the model of a fit.
            The paths are shared among 32 draws of each series' effects given its data.
        num_samples: Paths.
        method: The filter: "auto", "kalman", "lattice" or "particles".

    Returns:
        A `PathSample` at the `future_times`. Dates become years, on the clock of `smooth`. Its paths are the state,
        without the observation's noise. For a panel it is a list of them.

    Raises:
        ValueError: On several series without `known` or `random`, on `future_times` that are missing or too early, and
            on the input that `smooth` refuses.

    Warns:
        AccuracyWarning: If the filter does not resolve the data, or paths explode.

    Example:
        >>> import jax, jaxbridge as jb
        >>> ahead = jb.forecast(jax.random.key(0), jb.models.OrnsteinUhlenbeck(mu=1.0), [0, 1], [0.1, 9.0], [1.7, 9])
        >>> ahead.mean.round().tolist()
        [5.0, 1.0]
    """
    if future_times is None and isinstance(times, pd.Series | pd.DataFrame):
        values, future_times = None, values
    check_concrete("forecast", key, model, times, values, future_times)
    samples = check_count("num_samples", num_samples)
    problem = _as_observed(model, times, values, observation, initial, method)
    if len(problem.series) > 1 and known is None and random is None:
        raise ValueError("forecast takes one series, unless they differ by known= or random=. Call it for each.")
    clocks, results = indexed(times, values)[0], []
    if is_rows(future_times) and len(future_times) != len(problem.series):
        raise ValueError(f"There are {len(future_times)} rows of future_times for {len(problem.series)} series.")
    for index, variants in enumerate(each_at_its_own(key, problem, known, random, min(samples, _EFFECT_DRAWS))):
        clock, future = (x[index] if is_rows(x) else x for x in (clocks, future_times))
        draw = functools.partial(_forecast, with_future(clock, problem.series[index].times, future))
        results.append(
            _mixed(jax.random.fold_in(as_key(key), index) if index else as_key(key), draw, variants, samples)
        )
    return results if len(results) > 1 else results[0]


def _forecast(future: np.ndarray, key: Array, problem: Any, samples: int) -> PathSample:
    (one,), model, rows, keys = problem.series, problem.model, problem.rows, jax.random.split(key)
    places, known = problem.hidden.exact_places, np.flatnonzero(rows.seen.any(1))[-1]
    check_memory(32.0 * samples * (len(future) + 1) * len(model.names), "Ask for fewer samples or times.")
    if rows.seen[known, : len(places)].sum() == len(model.names):  # the whole state, so no earlier row matters
        starts = np.tile(rows.values[known, np.argsort(places)], (samples, 1))
    else:
        starts, known = _drawn(keys[0], problem, samples, 0)[:, 0, : len(model.names)], -1
    with enough_precision(problem.model, [one]) as working:
        starts = kept_in_domain(working, starts.astype(float_type())).reshape(samples, *state_shape(model))
        paths = np.asarray(simulate(keys[1], working, starts, np.union1d(one.times[known], future)))
    return _sample(problem.model, problem.hidden, future, paths[:, 0, -len(future) :], one)


@verb
def simulate_observed(
    key: Array, model: Model, times: Any, *, observation: Any, initial: Any = None, num_steps: int = 1
) -> tuple[np.ndarray, PathSample]:
    """Simulate a hidden path, and what is seen of it.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        times: Increasing numbers or dates, at which it is seen.
        observation: One of `jaxbridge.observe`.
        initial: The normal law of the first state, as for `log_likelihood`. For a known first state x, give `(x, 0)`.
        num_steps: Even steps of the path that are kept from each time to the next.

    Returns:
        The values, with a row for each time, and a `PathSample` of the one path.

    Raises:
        ValueError: If `initial` is needed and missing, for a `Custom` law without `sample`, or under `jit`.

    Example:
        >>> import jax, jaxbridge as jb
        >>> model, seen = jb.models.OrnsteinUhlenbeck(), jb.observe.Normal(lambda x, p: x, 0.3)
        >>> values, truth = jb.simulate_observed(jax.random.key(0), model, range(50), observation=seen)
        >>> values.shape, truth.paths.shape
        ((50,), (1, 50))
    """
    check_concrete("simulate_observed", key, model, times)
    observation, bars = apart_from_error_bars(observation, times, None)
    law, keys = as_law(model, observation), jax.random.split(as_key(key), 3)
    if isinstance(law, Custom):
        law.check_sample()
    year, steps = first_year(times) if model.time_dependent else None, check_count("num_steps", num_steps)
    hidden, times = as_hidden(with_epoch(model, year), law, initial), as_times("times", in_years(times, year), least=1)
    check_first_state(hidden)
    hidden, shown = hidden.in_working_precision(), fine_times(times, steps, len(hidden.model.names))
    first, random = to_host(first_state_of(hidden)), np.random.default_rng(np.asarray(seed_of(keys[0])))
    start = random.multivariate_normal(first.mean, first.covariance, check_valid="ignore")
    if first.table is not None:
        states, density = first.table.states.astype(float), np.exp(first.table.log_density.astype(float))
        below = np.append(0, np.cumsum(np.diff(states) * (density[1:] + density[:-1])))
        start[hidden.initial.places[0]] = np.interp(random.uniform() * below[-1], below, states)
    lower, upper = bounds(hidden.model)
    for end, beyond, absorbs in zip((lower, upper), (np.less, np.greater), absorbing_ends(hidden.model), strict=True):
        start = start if absorbs else np.where(beyond(start, end), 2 * end - start, start)
    start = kept_in_domain(hidden.model, start)
    path = np.asarray(simulate(keys[1], hidden.model, start.reshape(state_shape(hidden.model)), shown))
    states = path[0, ::steps].reshape(len(times), -1).astype(float)
    if law.running:
        changes = np.diff(states[:, -law.running :], axis=0, prepend=0)
        states[:, -law.running :] = changes / np.diff(times, prepend=-np.inf)[:, None] if law.averages else changes
    values = summaries_of(seed_of(keys[2]), hidden, states, "sample")[0]
    if law.running:
        values[0] = np.nan
    if bars is not None:
        values += as_error_bars("", bars, values) * random.standard_normal(values.shape)
    one = Series(times, values.reshape(len(times), *law.row_shape or ()))
    return one.values, _sample(model, hidden, shown, path, one)


def _as_observed(model: Model, times: Any, values: Any, observation: Any, initial: Any, method: str) -> Any:
    check_initial(observation, initial)
    return as_problem(model, times, values, Exact() if observation is None else observation, initial, method=method)


def _drawn(key: Array, problem: Any, samples: int, steps: int) -> np.ndarray:
    with at_known_parameters(problem, widened=False) as (row, problem, planned):
        return row.paths(key, problem, planned, samples, steps)


def _sample(model: Model, hidden: Hidden, times: np.ndarray, paths: np.ndarray, data: Series) -> PathSample:
    states, signal = paths.reshape(*paths.shape[:2], -1)[..., : len(model.names)], None
    if hidden.exact_places:
        signal = states[..., list(hidden.exact_places)]
    elif not isinstance(hidden.law, Custom) and not hidden.law.running:
        flat, hidden = states.reshape(-1, hidden.size), hidden.in_working_precision()
        signal = summaries_of(np.zeros(2, np.uint32), hidden, flat, "mean")[0].astype(paths.dtype)
    signal = None if signal is None else signal.reshape(*paths.shape[:2], *hidden.law.row_shape or ())
    states = states.reshape(*paths.shape[:2], *state_shape(model))
    return PathSample(times, states, names=model.names, signal=signal, data=data, period=period_of(model))
