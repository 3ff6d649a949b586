"""Maximum likelihood for a discretely observed diffusion, by Monte Carlo EM."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._boundaries import log_densities
from .._general import rounding_faults
from .._numerics import as_key, derive, seed_of
from .._observations import (
    Hidden,
    Series,
    as_series,
    check_informative,
    check_values,
    dated,
    intervals_of,
    plain_moves,
    plain_or_hidden,
    unchecked_series,
)
from .._runtime import (
    Devices,
    agreed,
    capacity,
    check_concrete,
    check_count,
    chosen_devices,
    in_background,
    padded_rows,
    running_on,
    shows_wait,
    warn,
)
from .._sde import Intervals, Model, check_scalar, is_general, is_linear, may_jump, reflects, with_leaves
from . import bounded_fitting, em, general_fitting, hidden
from .filtering import rows_of
from .likelihood import checked_hidden, doubts_about, estimate
from .likelihood.general import compile_score
from .misfit import hidden_misfits, misfits
from .parameters import ParameterSpace, as_names, parameter_space
from .results import Fit, make_fit
from .rounding import enough_precision, warn_of_rounding
from .splicing import check_inference_method, warn_if_unused

_MOST_PATHS = 2**22
_ROUGH_ITERATIONS = 10


@shows_wait
def fit(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    method: str = "auto",
    fixed: Iterable[str] = (),
    optimizer: Any = None,
    linear: Iterable[str] = (),
    max_iterations: int = 50,
    max_samples: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate the parameters by maximum likelihood, conditioning on each first value.

    A global search on Euler's likelihood gives a first guess, whatever the units and the model's own
    values, and EM goes on from there. A model with a closed-form density needs no bridges. A fit that
    does not converge warns, and says why in `message`. So do residuals that the model cannot explain.

    For a model with components or with time, the likelihood itself is maximised: in closed form if the model is
    linear, else by guided particles. It takes neither `method` nor `linear`. Nor does a model that absorbs or wraps
    around, whose likelihood is solved for. Its series may end on an absorbing boundary and stay there.

    Args:
        times: Increasing numbers or dates (counted in years), or a pandas Series in place of both arguments.
        values: One for each time. Rows, or a list of arrays, are independent series. If the model has a
            `dimension`, a series is (times, components) or a DataFrame.
        observation, initial: For hidden states; see `log_likelihood`, which also lists their methods. The observation's
            parameters stand in `model.params`. Particles are climbed by Newton's method, whatever the `optimizer`,
            and `max_samples` caps their number. `linear` and `devices` do not apply.
        method: How the E-step gets its bridges. "auto" weighs Gaussian bridges, or solves for the density on a
            lattice, and is the fastest. "crossing" is Section 4.1 of the paper, on its exact sampler.
            "approximate" uses the sampler of Section 2.1, and is inexact. Intervals that these two cannot
            serve are left to "auto", and counted in `num_handed_over`.
        fixed: Names of parameters to hold at their values.
        optimizer: Any optax optimiser for the M-step; L-BFGS by default. It moves in units of about
            one standard error, so a learning rate near 0.1 suits Adam.
        linear: Names of parameters in which the drift is linear, for the closed-form M-step.
        max_samples: A cap on the bridges for each interval. Their number grows until the Monte Carlo
            error is a fortieth of a standard error, or a twentieth with spliced bridges.
        devices: Share the E-step among these, such as `jax.devices()` across hosts.

    Example:
        >>> import jaxbridge as jb
        >>> times = np.arange(1000) / 4
        >>> values = jb.simulate(jax.random.key(0), jb.models.CIR(1.0, 2.0, 0.5), 2.0, times)[0]
        >>> result = fit(jax.random.key(1), jb.models.CIR(), times, values)
        >>> result.converged, round(result.params["sigma"], 1)
        (True, 0.5)
    """
    key = as_key(key)
    check_concrete("fit", model, times, values)
    em.check_optimizer(optimizer)
    iterations = check_count("max_iterations", max_iterations)
    most = None if max_samples is None else check_count("max_samples", max_samples)
    model, times, values, law, series = plain_or_hidden(model, times, values, observation, initial, method)
    if law is not None:
        if as_names(linear) or devices is not None:
            raise ValueError("linear= and devices= are for exactly observed series. Leave them out.")
        own = hidden.Options(method, iterations, most, optimizer, progress)
        return _fit_hidden(
            key, model, checked_hidden(model, law, initial, series, method), series, as_names(fixed), own
        )
    series = unchecked_series(model := dated(model, times, values), times, values)
    count = sum(len(one.times) - 1 for one in series)
    check_inference_method(method)
    sizes = em.SampleSizes(em.BATCH, most or max(_MOST_PATHS // count, em.BATCH))
    sizes = sizes if method == "auto" else em.crossing_sizes(count, most)
    shared = () if devices is None else chosen_devices(devices)
    fixed, linear = as_names(fixed), as_names(linear)
    if method != "auto" or linear:
        check_scalar(model, "linear=" if linear else f"method={method!r}")
    if not reflects(model):
        if devices is not None:
            check_scalar(model, "devices=")
        return _fit_bounded(key, model, series, fixed, iterations, optimizer, progress)
    if is_general(model):
        return _fit_general(
            key, model, series, fixed, general_fitting.Options(iterations, most, optimizer, shared, progress)
        )
    with running_on(shared), enough_precision(model, series, always=_is_closed(model, linear, method)) as working:
        intervals, space = intervals_of(series), parameter_space(working.params, working.constraints, fixed)
        # The E-step's programs are compiled while the search runs.
        needs_bridges = method == "auto" and not _is_closed(working, linear, method)
        wait = in_background(lambda: em.compile_ahead(working, intervals, shared) if needs_bridges else None)
        try:
            guess = agreed(checked_guess(working, space, series), shared)
        finally:
            wait()
        options = sizes, iterations, linear, optimizer, shared, progress, method
        ascent, handed_over = _maximise(seed_of(key), working, space, intervals, guess, *options)
        fitted = with_leaves(working, space.params(ascent.vector))
        terms, variance = _log_densities(key, fitted, intervals)
        doubts = misfits(key, fitted, series, terms)
        result = make_fit(space, ascent, (terms.sum(), np.sqrt(variance.sum())), series, count, "points", doubts)
    warn_if_unused(method, handed_over, count)
    warn_of_faults(result)
    return dataclasses.replace(
        result, model=model.with_params(result.params), method=method, num_handed_over=handed_over
    )


def _fit_general(
    key: Array, model: Model, series: list[Series], fixed: list[str], options: general_fitting.Options
) -> Fit:
    with running_on(options.devices), enough_precision(model, series, always=is_linear(model)) as working:
        intervals = intervals_of(series, general=True)
        space = parameter_space(working.params, working.constraints, fixed)
        needs_score = not (is_linear(model) or may_jump(model) or options.devices)
        # The gradient's program is compiled while the search and the survey run.
        wait = in_background(lambda: compile_score(working, intervals) if needs_score else None)
        guess, options = agreed(checked_guess(working, space, series), options.devices), options._replace(wait=wait)
        ascent, terms, variance, doubts = general_fitting.maximise(
            seed_of(key), working, space, intervals, guess, options
        )
        fitted = with_leaves(working, space.params(ascent.vector))
        rounded, fault = rounding_faults(fitted, intervals)
        doubts = [*[fault] * bool(rounded.any()), *doubts, *misfits(key, fitted, series, terms)]
        result = make_fit(space, ascent, (terms.sum(), np.sqrt(variance)), series, len(terms), "points", doubts)
    warn_of_faults(result)
    return dataclasses.replace(result, model=model.with_params(result.params))


def _fit_bounded(
    key: Array, model: Model, series: list[Series], fixed: list[str], iterations: int, optimizer: Any, progress: bool
) -> Fit:
    with enough_precision(model, series, always=True) as working:
        intervals, space = intervals_of(series), parameter_space(working.params, working.constraints, fixed)
        guess = checked_guess(working, space, series)
        ascent = bounded_fitting.maximise(working, space, intervals, guess, iterations, optimizer, progress)
        solution = log_densities(fitted := with_leaves(working, space.params(ascent.vector)), intervals)
        doubts = [*doubts_about(solution, intervals), *misfits(key, fitted, series, solution.log_density)]
        likelihood = solution.log_density.sum(), solution.error.sum()
        count = len(plain_moves(working, intervals).start)
        result = make_fit(space, ascent, likelihood, series, count, "points", doubts)
    warn_of_faults(result)
    return dataclasses.replace(result, model=model.with_params(result.params))


def _fit_hidden(
    key: Array, model: Model, given: Hidden, series: list[Series], fixed: list[str], options: hidden.Options
) -> Fit:
    seed, rows = seed_of(key), rows_of(series)
    with hidden.precision_for(given, series) as working:
        space = parameter_space(working.model.params, working.model.constraints, fixed)
        count = hidden.checked_count(working, rows, space)
        ascent, choice, height, doubts, _ = hidden.maximise(seed, working, space, rows, options)
        fitted = working.at(space.params(ascent.vector))
        doubts += hidden_misfits(derive(seed, 3), choice.filter, fitted, series) if height.sound else []
        likelihood = height.log_likelihood, np.sqrt(abs(height.variance))
        result = make_fit(space, ascent, likelihood, series, count, given.law.label, doubts)
    warn_of_faults(result)
    model = model.with_params(result.params)
    return dataclasses.replace(result, model=model, method=options.method, filter=choice.filter.name)


def _log_densities(key: Array, model: Model, intervals: Intervals, samples: int | None = None) -> np.ndarray:
    """Those of the intervals and their variances, from other draws than EM's."""
    if model.closed_forms.log_transition_density is not None:
        return np.asarray(estimate(key, model, intervals), np.float64)
    return np.asarray(em.log_densities(derive(seed_of(key), np.uint32(2**31)), model, intervals, samples), np.float64)


def checked_guess(model: Model, space: ParameterSpace, series: list[Series]) -> em.FirstGuess:
    """The first guess, or a ValueError if the model cannot be fitted to these series."""
    intervals = plain_moves(model, intervals_of(series, general=is_general(model)))
    check_values(model, series, domain_only=True)
    check_informative([one.values for one in series], intervals.start.size, len(space.names))
    guess = (
        em.general_guess(model, space, intervals)
        if is_general(model)
        else em.first_guess(model, space, em.transitions_of(intervals))
    )
    # The model's own parameters need not suit the data, but the best that were found must.
    check_values(with_leaves(model, space.params(guess.vector)), series)
    return guess


def _is_closed(model: Model, linear: Iterable[str], method: str) -> bool:
    return model.closed_forms.log_transition_density is not None and not linear and method == "auto"


def _maximise(
    seed: Array,
    model: Model,
    space: ParameterSpace,
    intervals: Intervals,
    guess: em.FirstGuess,
    sizes: em.SampleSizes,
    iterations: int,
    linear: Iterable[str] = (),
    optimizer: Any = None,
    devices: Devices = (),
    progress: bool = False,
    method: str = "auto",
) -> tuple[em.Ascent, int]:
    """EM from the guess, and the intervals that its last E-step handed over."""
    latest: list[em.Expectation] = []
    count, biased = len(intervals.duration), method == "approximate"
    data = jax.device_put((padded_rows(intervals, capacity(count)), np.arange(capacity(count)) < count))

    def with_bridges(vector: np.ndarray, samples: int) -> em.Surrogate:
        latest[:] = [_expect(seed, with_leaves(model, space.params(vector)), intervals, samples, devices, method)]
        return em.Surrogate(functools.partial(em.evaluate, latest[0]), space, vector)

    def in_closed_form(vector: np.ndarray, _: int) -> em.Surrogate:
        return em.Surrogate(lambda params: em.summed(em.closed_terms, with_leaves(model, params), *data), space, vector)

    guessed = with_leaves(model, space.params(guess.vector))
    maximiser = _m_step_for(lambda: latest[0], guessed, space, intervals, linear, optimizer)
    expectation = in_closed_form if _is_closed(model, linear, method) else with_bridges

    def ascend(start: np.ndarray, basis: np.ndarray) -> tuple[em.Ascent, int]:
        ascent = em.run_em(expectation, maximiser, start, basis, sizes, iterations, progress, biased)
        return ascent.without_heights() if biased else ascent, sum(e.num_handed_over for e in latest)

    if biased:  # its heights are unknown, so two ascents cannot be compared
        return ascend(guess.vector, guess.basis)
    return em.from_either_start(ascend, space, guess, space.vector(model.params), iterations)


def _expect(
    seed: Array, model: Model, intervals: Intervals, samples: int, devices: Devices, method: str
) -> em.Expectation:
    if method == "auto":
        return em.expect(seed, model, intervals, samples, devices)
    return em.expect_by_crossing(seed, model, intervals, samples, devices, method)


def rough_fit(
    key: Array, model: Model, space: ParameterSpace, series: list[Series]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """An estimate good to a fraction of a standard error, a square root of its covariance, and whether it is a peak.

    Like `fit`, it warns of the residuals.
    """
    guess, intervals = checked_guess(model, space, series), intervals_of(series, general=is_general(model))
    if is_general(model):
        options = general_fitting.Options(_ROUGH_ITERATIONS)
        ascent, (weighing, *_) = general_fitting.rough_maximum(seed_of(key), model, space, intervals, guess, options)
        terms = general_fitting.Objective(seed_of(key), model, intervals, weighing).terms(space.params(ascent.vector))
    elif not reflects(model):
        ascent = bounded_fitting.maximise(model, space, intervals, guess, _ROUGH_ITERATIONS)
        terms = log_densities(with_leaves(model, space.params(ascent.vector)), intervals).log_density
    else:
        sizes = em.SampleSizes(em.BATCH, em.BATCH)
        ascent, _ = _maximise(seed_of(key), model, space, intervals, guess, sizes, _ROUGH_ITERATIONS)
        terms = _log_densities(key, with_leaves(model, space.params(ascent.vector)), intervals, em.BATCH)[0]
    for doubt in misfits(key, with_leaves(model, space.params(ascent.vector)), series, terms):
        warn(doubt)
    if np.isfinite(ascent.covariance).all():
        return ascent.vector, np.linalg.cholesky(ascent.covariance), True
    return guess.vector, guess.basis, False


def warn_of_faults(result: Fit) -> None:
    """What the residuals show may be why a fit failed, so then it joins that warning."""
    if not result.converged:
        warn("\n".join([f"The fit did not converge. {result.message}", *result.warnings]))
        return
    for message in result.warnings:
        warn(message)


def _m_step_for(
    expectation: Callable[[], em.Expectation],
    model: Model,
    space: ParameterSpace,
    intervals: Intervals,
    linear: Iterable[str],
    optimizer: Any,
) -> em.MStep:
    if not as_names(linear):
        return em.general_m_step(optimizer)
    return em.linear_m_step(expectation, em.linear_places(model, space, linear, intervals.start), optimizer)


@shows_wait
def e_step(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    num_samples: int = 64,
    method: str = "auto",
    devices: Sequence[Any] | None = None,
) -> em.Expectation:
    """Draw `num_samples` weighted bridges for every interval, at the model's parameters. See `fit` for `method`."""
    check_inference_method(method)
    check_scalar(model, "e_step")
    check_concrete("e_step", key, model, times, values)
    intervals = intervals_of(as_series(model, times, values))
    warn_of_rounding(model, intervals)
    shared = () if devices is None else chosen_devices(devices)
    with running_on(shared):
        expectation = _expect(seed_of(key), model, intervals, check_count("num_samples", num_samples), shared, method)
    warn_if_unused(method, expectation.num_handed_over, len(intervals.duration))
    return expectation


def _surrogate(expectation: em.Expectation, fixed: Iterable[str]) -> em.Surrogate:
    if not isinstance(expectation, em.Expectation):
        raise ValueError(f"Pass the result of e_step, not {expectation!r}.")
    model = expectation.model
    space = parameter_space(model.params, model.constraints, fixed)
    return em.Surrogate(functools.partial(em.evaluate, expectation), space, space.vector(model.params))


@shows_wait
def m_step(
    expectation: em.Expectation, *, fixed: Iterable[str] = (), optimizer: Any = None, linear: Iterable[str] = ()
) -> Any:
    """The model at the maximum of q, the expected log-likelihood of the bridges. The options are `fit`'s."""
    surrogate = _surrogate(expectation, fixed)
    em.check_optimizer(optimizer)
    model, space = expectation.model, surrogate.space
    basis = em.first_basis(space, surrogate.vector)
    basis = basis @ em.whitening(surrogate.informations(basis)[0], basis)
    maximiser = _m_step_for(lambda: expectation, model, space, expectation._intervals, linear, optimizer)
    return model.with_params(space.params(maximiser(surrogate, basis)))


def linear_statistics(expectation: em.Expectation, linear: Iterable[str]) -> em.LinearStatistics:
    """H, B and G for the named parameters, in which the drift must be linear. B⁻¹ H maximises q."""
    surrogate = _surrogate(expectation, ())
    places = em.linear_places(expectation.model, surrogate.space, linear, expectation._intervals.start)
    return em.statistics(expectation, surrogate, surrogate.vector, places)
