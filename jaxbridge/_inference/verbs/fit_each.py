"""`fit_each`: an independent fit for each of many series."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._numerics import as_key
from ..._observations import each_series
from ..._runtime import (
    AccuracyWarning,
    check_concrete,
    check_count,
    chosen_devices,
    progress_bar,
    running_on,
    select_rows,
    taking_turns,
    verb,
    warn,
)
from ..._sde import Model
from ..fits import Fits
from ..likelihoods import BatchedPanel, Filter, Purpose, serving
from ..maximisers import Ascent, FitOptions, Iteration, maximise_each
from ..panels import PanelProblem, as_known, as_panel
from ..parameters import ParameterSpace, as_names, parameter_space
from ..problem import as_problem
from ..profiles import profile_intervals
from ..results import Fit
from .fitting import estimates_of, fitted, history_of
from .posing import labels_of, simplified

_METHODS = ("auto",)


@verb
def fit_each(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    fixed: Iterable[str] = (),
    max_iterations: int = 50,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Fits:
    """Fit the model to each of many series by itself, as in a simulation study.

    All fits run as one batch for exact values in one dimension, and for linear models with exact or normal
    observations. They share the starts of a few global searches, and their residuals are not examined. Any other model
    is fitted series by series, as by `fit`. A series that cannot be fitted has NaN and a message, and spoils no other.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion` with parameters, or one of `jaxbridge.models`.
        times: One row of increasing numbers or dates for all series, or a list with one for each.
        values: Rows, or a list of arrays, with one series each.
        observation: As for `fit`.
        initial: Likewise.
        known: Parameters with a given value for each series, as a dict of arrays or a DataFrame.
        fixed: Names of parameters to hold at the model's values.
        max_iterations: After so many a fit ends, unconverged.
        devices: Share the batches among these, such as `jax.devices()`.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.

    Returns:
        `Fits`, whose `params`, `standard_errors` and `converged` have a row for each series. `fits[i]` is a `Fit`.

    Raises:
        ValueError: If no series can be fitted, `known` does not suit them, or it is called under `jit`.

    Warns:
        AccuracyWarning: Once, if some fits did not converge. Their `message` says why.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(200) / 4
        >>> fits = jb.fit_each(key, model, times, jb.simulate(key, model, 2.0, times, num_samples=50))
        >>> fits.params["mu"].shape, bool(fits.converged.all()), round(float(fits.params["mu"].mean()), 1)
        ((50,), True, 2.0)
    """
    check_concrete("fit_each", key := as_key(key), model, times, values, known)
    options = FitOptions(check_count("max_iterations", max_iterations), progress=progress)
    shared, given = () if devices is None else chosen_devices(devices), each_series(model, times, values, observation)
    labels, known = labels_of(times, values, known, len(given)), as_known(model, known, len(given))
    space = parameter_space(model.params, model.constraints, fixed := [*as_names(fixed), *known])

    def posed(rows: Any) -> PanelProblem:
        clocks, series, bars = zip(*(given[row] for row in rows), strict=True)
        seen = observation if bars[0] is None else observation.with_error_bars(bars)
        problem = as_problem(model, list(clocks), list(series), seen, initial, devices=shared)
        panel = as_panel(simplified(problem, _METHODS), select_rows(known, np.array(rows)), None, always=True)
        panel.check(loosely=True)
        return panel

    problem, rows, refusals = _usable(posed, len(given), len(space.names))
    row = serving(problem)[0]
    with running_on(shared), taking_turns(shared):
        if issubclass(row, BatchedPanel) and not row.misses_jumps(problem):
            found = _together(key, problem, fixed, options)
        else:
            found = _in_turn(key, problem, fixed, options)
    fits = dict(zip(rows, found, strict=True)) | {row: _refused(space, why) for row, why in refusals.items()}
    result = Fits(problem.model, tuple(fits[row] for row in range(len(given))), labels)
    if len(failed := np.flatnonzero(~result.converged)):
        warn(
            f"{len(failed)} of {len(result)} fits did not converge, first that of values[{failed[0]}]. "
            f"{fits[failed[0]].message}"
        )
    return result


def _usable(
    posed: Callable[[Any], PanelProblem], count: int, unknowns: int
) -> tuple[PanelProblem, list[int], dict[int, str]]:
    """The problem of the series that can be fitted, their places, and why the others cannot. Halving finds those."""
    refusals, waiting = dict[int, str](), [np.arange(count)]
    while waiting:
        try:
            problem = posed(rows := waiting.pop())
        except ValueError as error:
            refusals |= {int(rows[0]): str(error)} if len(rows) == 1 else {}
            waiting += np.array_split(rows, 2)[::-1] if len(rows) > 1 else []
            continue
        for place, row in enumerate(rows):
            try:
                problem.inner.of_series(place).informative_count(unknowns)
            except ValueError as error:
                refusals[int(row)] = str(error)
    if not (kept := [row for row in range(count) if row not in refusals]):
        raise ValueError(refusals[0])
    return posed(kept) if refusals else problem, kept, refusals


def _refused(space: ParameterSpace, why: str) -> Fit:
    blank = np.full(len(space.names), np.nan)
    ascent = Ascent(blank, np.outer(blank, blank), [], why, None)  # type: ignore[arg-type]
    return Fit(
        None,
        *estimates_of(space, ascent),
        np.nan,
        np.nan,
        history_of(space, ascent),
        (),
        space.names,
        0,
        "points",
        False,
        why,
    )


def _alone(problem: PanelProblem, index: int) -> Any:
    """One series, with what is known of it among the model's parameters."""
    known = {name: np.asarray(rows[index], problem.params[name].dtype) for name, rows in problem.known.items()}
    alone = problem.inner.of_series(index)
    return alone.at({**alone.params, **known}) if known else alone


def _together(key: Array, given: PanelProblem, fixed: list[str], options: FitOptions) -> list[Fit]:
    inner, fits = serving(given.inner)[0], []
    with given.in_enough_precision(Purpose.CLIMB in serving(given)[0].float64_for) as problem:
        with progress_bar(options.progress, "Newton", None, " batches") as bar:
            climbs = maximise_each(problem, shared := problem.space(fixed), options.iterations, bar.update)
        for index, (vector, root, value, variance, failure, track) in enumerate(zip(*climbs, strict=True)):
            known = {name: rows[index] for name, rows in problem.known.items()}
            space = shared._replace(template={**shared.template, **known}) if known else shared
            steps = [Iteration(there, level, distance, 0.0, 0) for there, level, distance in track]
            ascent = Ascent(vector, root @ root.T * (np.nan if failure else 1), steps, failure, None)  # type: ignore[arg-type]
            alone = problem.inner.of_series(index)
            numbers = *estimates_of(space, ascent), float(value), float(np.sqrt(variance)), history_of(space, ascent)
            labels = space.names, alone.informative_count(0), problem.label, not failure, failure
            fits.append(
                Fit(None, *numbers, tuple(alone.series), *labels, filter=inner.name * issubclass(inner, Filter))
            )
            fits[-1]._profile_by(functools.partial(profile_intervals, key, functools.partial(_alone, given, index)))
    return fits


def _in_turn(key: Array, problem: PanelProblem, fixed: list[str], options: FitOptions) -> list[Fit]:
    fits = []
    with progress_bar(options.progress, "fit_each", len(problem.series), " fits") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # Each fit keeps its own.
        for index in range(len(problem.series)):
            try:
                fits.append(
                    fitted(
                        jax.random.fold_in(key, index), _alone(problem, index), fixed, options._replace(progress=False)
                    )
                )
            except ValueError as error:
                fits.append(_refused(problem.space(fixed), str(error)))
            bar.update()
    return fits
