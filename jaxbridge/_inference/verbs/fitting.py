"""`fit`: check the data, maximise the likelihood, and report."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._numerics import as_key, derive, seed_of
from ..._runtime import check_concrete, check_count, chosen_devices, running_on, taking_turns, verb
from ..._sde import Model
from ..em import check_optimizer
from ..likelihoods import PanelLikelihood, Purpose, choose, serving
from ..maximisers import Ascent, FitOptions, maximise
from ..panels import PanelProblem, summarised
from ..parameters import ParameterSpace, as_names
from ..problem import IntegralProblem, Problem
from ..profiles import profile_intervals
from ..results import Fit, History
from ..splicing import INFERENCE_METHODS, warn_if_unused
from .posing import as_any_problem, labels_of, posed, warn_of

_VANISHED = 0.1  # standard errors


@verb
def fit(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    random: Any = None,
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

    A global search on an approximate likelihood gives a first guess, whatever the units and the model's own values.
    From there, exact values in one dimension are fitted by Monte Carlo EM. A likelihood without Monte Carlo error is
    climbed directly: a closed form, that of a linear model or of one that absorbs or wraps around, Kalman's filter or
    the lattice's. One that guided proposals or particles estimate is climbed by Newton's method.

    A series may end on an absorbing boundary and stay there. Several series share all parameters but those that are
    `known` or `random`. Random effects are integrated out by adaptive quadrature.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion` with parameters, or one of `jaxbridge.models`. An observation's parameters stand among
            them.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time. Rows, or a list of arrays, are independent series. If the model has a `dimension`, a
            series is (times, components) or a DataFrame.
        observation: One of `jaxbridge.observe`, if the state is hidden. `values` then has a row for each time, with NaN
            for what is missing.
        initial: With an `observation`: the normal law of the state at the first time, as (mean, covariance) or as a
            function of the parameters that gives them. The covariance may be singular. By default it is the stationary
            law.
        known: Parameters with a given value for each series, as a dict of arrays or a DataFrame.
        random: Names of parameters that are normal across the series, on a scale without bounds. Each keeps its name
            for its median, and adds its deviation `name_sd`. Names in a tuple are correlated, which adds `a_b_corr`.
        method: How the E-step gets its bridges. "auto" weighs Gaussian bridges, or solves for the density on a lattice,
            and is the fastest. "crossing" is the paper's EM on its exact sampler. "approximate" uses its approximate
            one, and is inexact. Intervals that these two cannot serve are left to "auto", and counted in
            `num_handed_over`. For hidden states it is "auto", "kalman", "lattice" or "particles".
        fixed: Names of parameters to hold at the model's values.
        optimizer: Any optax optimiser for the M-step, or for the quadratic of a Newton step; L-BFGS by default. It
            moves in units of about one standard error, so a learning rate near 0.1 suits Adam.
        linear: Names of parameters in which the drift is linear, for the closed-form M-step. It is for exact values
            of a one-dimensional model without time, whose ends reflect.
        max_iterations: After so many the fit ends, unconverged.
        max_samples: A cap on the bridges for each interval, or on the particles. Bridges grow in number until the Monte
            Carlo error is a fortieth of a standard error, or a twentieth with spliced ones, guided ones and particles.
        devices: Share the work among these, such as `jax.devices()`. Bridges are also shared across hosts.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.

    Returns:
        A `Fit`, with the estimates, their standard errors and the fitted `model`.

    Raises:
        ValueError: If the times do not increase, a value is outside the domain or is NaN without an `observation`, the
            series is constant or too short, an option does not suit the model, `known` has the wrong length, one series
            is to have random effects, or it is called under `jit`.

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
    check_concrete("fit", model, times, values, known)
    options = checked_options(max_iterations, optimizer, linear, progress)
    shared = () if devices is None else chosen_devices(devices)
    most = None if max_samples is None else check_count("max_samples", max_samples)
    problem = as_any_problem(model, times, values, observation, initial, method=method, samples=most, devices=shared)
    problem = posed(problem, INFERENCE_METHODS, known, random, estimating=True)
    return fitted(as_key(key), problem, fixed, options, labels_of(times, values, known, len(problem.series)))


def checked_options(max_iterations: Any, optimizer: Any, linear: Iterable[str], progress: bool) -> FitOptions:
    check_optimizer(optimizer)
    return FitOptions(check_count("max_iterations", max_iterations), optimizer, tuple(as_names(linear)), progress)


def fitted(key: Array, given: Problem, fixed: Iterable[str], options: FitOptions, labels: tuple[Any, ...] = ()) -> Fit:
    seed, row = seed_of(key), serving(given, bool(options.linear))[0]
    precision = given.in_enough_precision(Purpose.CLIMB in row.float64_for)
    with running_on(given.devices), taking_turns(given.devices), given.where_faster(key), precision as problem:
        count = problem.checked_count(len((space := problem.space(fixed)).names))
        ascent, vanished = _without_vanished(problem, space, maximise(seed, problem, space, options)[0])
        likelihood = choose(problem := problem.at(space.params(ascent.vector)), Purpose.ESTIMATE, ascent.likelihood)
        terms = likelihood.terms(derive(seed, np.uint32(2**31)), problem)
        faults, failure = likelihood.faults(problem, terms), ascent.failure
        if np.ndim(terms.sound) or terms.sound:  # some intervals may be in doubt, but not the whole likelihood
            faults += likelihood.misfits(key, problem, terms)
        elif not failure:
            failure = faults.pop()
        value, variance = (np.sum(np.asarray(x), dtype=float) for x in terms[:2])
        result = Fit(
            None,
            *estimates_of(space, ascent),
            float(value),
            float(np.sqrt(abs(variance))),
            history_of(space, ascent),
            tuple(problem.series),
            space.names,
            count,
            problem.label,
            not failure,
            failure,
            (*vanished, *likelihood.doubts, *faults),
            problem.method,
            ascent.likelihood.num_handed_over,
            likelihood.filter_name(problem),
        )
        if fields := problem.reported():
            fields["known"] = fields["known"] or None
            result = dataclasses.replace(result, labels=labels, **fields)
        if isinstance(likelihood, PanelLikelihood) and isinstance(problem, PanelProblem) and problem.groups:
            effects = summarised(problem.population, *likelihood.posterior(seed, problem))
            result = dataclasses.replace(result, _effects=effects)
    if row.imputes:
        warn_if_unused(given.method, result.num_handed_over, given.num_intervals)
    # What the residuals show may be why a fit failed, so then it joins that warning.
    warn_of(["\n".join([f"The fit did not converge. {failure}", *result.warnings])] if failure else result.warnings)
    result = dataclasses.replace(result, model=given.fitted_model(result.params))
    if not isinstance(given, IntegralProblem):
        result._profile_by(functools.partial(profile_intervals, key, lambda: given))
    return result


def _without_vanished(problem: Problem, space: ParameterSpace, ascent: Ascent) -> tuple[Ascent, list[str]]:
    """A deviation of random effects that the fit cannot tell from zero is zero."""
    names = problem.deviation_names if isinstance(problem, PanelProblem) else []
    is_zero = np.isin(space.names, names) & (ascent.vector < _VANISHED * np.sqrt(np.diag(ascent.covariance)))
    messages = [
        f"{name} runs to zero: the series show no difference in {name.removesuffix('_sd')}. Its standard error does "
        "not hold there. A profile interval says how large it could be; or leave it out of random=."
        for name in np.array(space.names)[is_zero]
    ]
    return ascent._replace(vector=np.where(is_zero, 0, ascent.vector)), messages


def estimates_of(space: ParameterSpace, ascent: Ascent) -> tuple[Any, Any, np.ndarray]:
    """The parameters and their standard errors, with plain numbers for scalars; and the covariance."""

    def plain(tree: Any) -> Any:
        numbers = jax.tree.map(lambda leaf: float(leaf) if leaf.ndim == 0 else leaf, tree)
        return {name: numbers[name] for name in tree} if isinstance(tree, dict) else numbers

    errors = space.params(np.sqrt(np.diag(ascent.covariance)), others=0.0)
    return plain(space.params(ascent.vector)), plain(errors), ascent.covariance


def history_of(space: ParameterSpace, ascent: Ascent) -> History:
    vectors, *columns = (np.array([step[field] for step in ascent.history]) for field in range(5))
    return History(dict(zip(space.names, vectors.reshape(-1, len(space.names)).T, strict=True)), *columns)
