"""`fit`: check the data, maximise the likelihood in the way that suits the model, and report."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax import Array

from .._boundaries import log_densities
from .._general import rounding_faults
from .._numerics import as_key, derive, seed_of
from .._observations import (
    Hidden,
    Series,
    dated,
    intervals_of,
    plain_moves,
    plain_or_hidden,
    unchecked_series,
)
from .._runtime import (
    agreed,
    check_concrete,
    check_count,
    chosen_devices,
    in_background,
    running_on,
    verb,
)
from .._sde import Model, check_scalar, is_general, is_linear, may_jump, reflects, with_leaves
from . import em, exact, hidden
from .filtering import rows_of
from .likelihood import checked_hidden, doubts_about
from .likelihood.general import compile_score
from .misfit import hidden_misfits, misfits
from .parameters import as_names, parameter_space
from .results import Fit, make_fit, warn_of_faults
from .rounding import enough_precision
from .splicing import check_inference_method, warn_if_unused

_MOST_PATHS = 2**22


@verb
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

    A global search on Euler's likelihood gives a first guess, whatever the units and the model's own values, and Monte
    Carlo EM goes on from there. A model with a closed-form density needs no bridges.

    For a model with components or with time, the likelihood itself is maximised: in closed form if the model is linear,
    else by guided particles. It takes neither `method` nor `linear`. Nor does a model that absorbs or wraps around,
    whose likelihood is solved for. Its series may end on an absorbing boundary and stay there.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion` with parameters, or one of `jaxbridge.models`. An observation's parameters stand among
            them.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time. Rows, or a list of arrays, are independent series. If the model has a `dimension`, a
            series is (times, components) or a DataFrame.
        observation: One of `jaxbridge.observe`, if the state is hidden. `values` then has a row for each time, with NaN
            for what is missing. Particles are climbed by Newton's method, whatever the `optimizer`. `linear` and
            `devices` do not apply.
        initial: With an `observation`: the normal law of the state at the first time, as (mean, covariance) or as a
            function of the parameters that gives them. The covariance may be singular. By default it is the stationary
            law.
        method: How the E-step gets its bridges. "auto" weighs Gaussian bridges, or solves for the density on a lattice,
            and is the fastest. "crossing" is the paper's EM on its exact sampler. "approximate" uses its approximate
            one, and is inexact. Intervals that these two cannot serve are left to "auto", and counted in
            `num_handed_over`. For hidden states it is "auto", "kalman", "lattice" or "particles".
        fixed: Names of parameters to hold at the model's values.
        optimizer: Any optax optimiser for the M-step; L-BFGS by default. It moves in units of about one standard error,
            so a learning rate near 0.1 suits Adam.
        linear: Names of parameters in which the drift is linear, for the closed-form M-step.
        max_iterations: After so many the fit ends, unconverged.
        max_samples: A cap on the bridges for each interval, or on the particles. Bridges grow in number until the Monte
            Carlo error is a fortieth of a standard error, or a twentieth with spliced ones.
        devices: Share the E-step among these, such as `jax.devices()` across hosts.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.

    Returns:
        A `Fit`, with the estimates, their standard errors and the fitted `model`.

    Raises:
        ValueError: If the times do not increase, a value is outside the domain or is NaN without an `observation`, the
            series is constant or too short, an option does not suit the model, or it is called under `jit`.

    Warns:
        AccuracyWarning: If the fit did not converge, or the residuals show what the model cannot explain. `message` and
            `warnings` keep the reasons.

    References:
        Bladt and Sørensen (2014), Section 4.1; Louis (1982) for the standard errors.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> result = jb.fit(key, jb.models.OrnsteinUhlenbeck(), times, values)
        >>> result.converged, round(result.params["mu"]), round(result.params["sigma"], 1)
        (True, 2, 0.5)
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
            key, model, series, fixed, exact.general.Options(iterations, most, optimizer, shared, progress)
        )
    with (
        running_on(shared),
        enough_precision(model, series, always=exact.scalar.is_closed(model, linear, method)) as working,
    ):
        intervals, space = intervals_of(series), parameter_space(working.params, working.constraints, fixed)
        # The E-step's programs are compiled while the search runs.
        needs_bridges = method == "auto" and not exact.scalar.is_closed(working, linear, method)
        wait = in_background(lambda: em.compile_ahead(working, intervals, shared) if needs_bridges else None)
        try:
            guess = agreed(exact.checked_guess(working, space, series), shared)
        finally:
            wait()
        options = sizes, iterations, linear, optimizer, shared, progress, method
        ascent, handed_over = exact.scalar.maximise(seed_of(key), working, space, intervals, guess, *options)
        fitted = with_leaves(working, space.params(ascent.vector))
        terms, variance = exact.scalar.log_densities(key, fitted, intervals)
        doubts = misfits(key, fitted, series, terms)
        result = make_fit(space, ascent, (terms.sum(), np.sqrt(variance.sum())), series, count, "points", doubts)
    warn_if_unused(method, handed_over, count)
    warn_of_faults(result)
    return dataclasses.replace(
        result, model=model.with_params(result.params), method=method, num_handed_over=handed_over
    )


def _fit_general(
    key: Array, model: Model, series: list[Series], fixed: list[str], options: exact.general.Options
) -> Fit:
    with running_on(options.devices), enough_precision(model, series, always=is_linear(model)) as working:
        intervals = intervals_of(series, general=True)
        space = parameter_space(working.params, working.constraints, fixed)
        needs_score = not (is_linear(model) or may_jump(model) or options.devices)
        # The gradient's program is compiled while the search and the survey run.
        wait = in_background(lambda: compile_score(working, intervals) if needs_score else None)
        guess, options = (
            agreed(exact.checked_guess(working, space, series), options.devices),
            options._replace(wait=wait),
        )
        ascent, terms, variance, doubts = exact.general.maximise(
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
        guess = exact.checked_guess(working, space, series)
        ascent = exact.bounded.maximise(working, space, intervals, guess, iterations, optimizer, progress)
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
