"""Log transition densities and log-likelihoods for any model, with consistent gradients."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._bridges import as_intervals
from ..._numerics import seed_of
from ..._runtime import check_choice, constant, float_type, is_staging, is_traced, on_cpu, verb, warn
from ..._sde import Model
from ..likelihoods import Likelihood, Purpose, choose, serving
from ..panels import PanelProblem
from ..problem import ExactProblem
from .plans import LikelihoodPlan
from .posing import as_any_problem, checked_samples, posed, warn_of

_METHODS = ("auto", "guided", "lattice", "crossing")
_STALE_PLAN = (
    "The plan no longer fits these parameters or data, so this call made a new one. Under jit the result "
    "would be NaN. Keep a plan valid with plan = plan.renewed(model, times, values)."
)


@verb
def log_transition_density(
    key: Array,
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    start_time: ArrayLike | None = None,
    num_samples: int | None = None,
    method: str = "auto",
    return_error: bool = False,
) -> Any:
    """The log density of being at `end` after `duration`, from `start`. `jax.grad` differentiates it.

    With an absorbing end it is the density of the paths that survive, and an `end` on the boundary has the probability
    of absorption by then. On a circle it is summed over the windings. Neither is random.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        start: The state at the start. If the model has a `dimension`, its last axis holds the components.
        end: The state at the end, likewise.
        duration: The time between the two. It broadcasts with them to a batch of intervals.
        start_time: The time at `start`, 0 by default. It broadcasts too.
        num_samples: Paths for each interval. By default, as many as make the error small.
        method: "auto" uses a closed form if there is one, else "guided" weights or the "lattice", as each interval
            needs. "crossing" uses the density identity, with Fisher's identity for gradients. A model with components
            or with time has only "auto". With absorbing or periodic ends, "guided" serves the intervals that keep
            clear of the boundaries and have one winding.
        return_error: Also return the standard error.

    Returns:
        The log densities, in the shape of the batch. With `return_error`, a pair of those and their errors.

    Raises:
        ValueError: If an end is outside the domain, a duration is not positive, or the method cannot serve the model.
            Under `jit`, a bad value gives NaN instead.

    Warns:
        AccuracyWarning: If no estimator resolves some interval, or float32 cannot hold the moves.

    References:
        Bladt and Sørensen (2014), Section 4.1; Durham and Gallant (2002).

    Example:
        >>> import jax, jaxbridge as jb
        >>> ou = jb.Diffusion(lambda x, p: -0.5 * x, lambda x, p: 1.0)
        >>> round(float(jb.log_transition_density(jax.random.key(0), ou, 0.0, 0.0, 1.0)), 2)
        -0.69
    """
    check_choice("method", method, _METHODS)
    batch, intervals = as_intervals(model, start, end, duration, start_time)
    problem = ExactProblem.of_batch(model, intervals, method=method, samples=checked_samples(num_samples))
    value, variance = estimate(key, problem)
    return _results(value.reshape(batch), variance.reshape(batch), return_error)


@verb
def log_likelihood(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    random: Any = None,
    per_series: bool = False,
    num_samples: int | None = None,
    method: str = "auto",
    return_error: bool = False,
    plan: LikelihoodPlan | None = None,
) -> Any:
    r"""The log-likelihood of a series given its first value: a scalar that `jax.grad` differentiates.

    .. math:: \ell = \sum_{i=1}^{n} \log p(t_{i-1}, x_{i-1};\, t_i, x_i)

    For hidden states it comes from a filter, and includes the first row, except with `Exact`.

    For exact values in one dimension, and for linear models, it needs no plan under `jit`, `vmap`, `grad` and
    `hessian`, and is smooth at any parameters. With one key and one `plan` it is smooth near those of the plan. Outside
    `jit` and `vmap` each call chooses its own estimators, and the value may step by about its error where that changes.
    Under `jit`, a bad value, an interval that no estimator resolves, or a plan that no longer fits gives NaN, in the
    gradient too.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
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
        random: As for `fit`. The deviations stand among the model's parameters, as in the model of a fit.
        per_series: Return one value for each series, in place of their sum.
        num_samples: Paths for each interval, or for hidden states all the particles. By default, as many as make the
            error small.
        method: As for `log_transition_density`. For hidden states it is "auto", "kalman", "lattice" or "particles".
        return_error: Also return the standard error.
        plan: From `plan_likelihood`. Under `jit`, every filter but Kalman's needs one.

    Returns:
        The log-likelihood. With `return_error`, a pair of that and its error.

    Raises:
        ValueError: If the times do not increase, a value is outside the domain or is NaN without an `observation`, the
            shapes disagree, `known` or `random` does not suit the model or the series, or the plan is for other data.

    Warns:
        AccuracyWarning: If the value may be inaccurate, or the plan no longer fits and a new one was made.

    References:
        Bladt and Sørensen (2014), Section 4.1. For the particles, Guarniero, Johansen and Lee (2017).

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> score = jax.grad(lambda model: jb.log_likelihood(key, model, times, values))
        >>> bool(score(model.with_params(mu=1.0)).params["mu"] > 0)  # the data ask for a larger mu
        True
    """
    if plan is not None and not isinstance(plan, LikelihoodPlan):
        raise ValueError(f"plan must come from plan_likelihood, not be {plan!r}.")
    given = as_any_problem(
        model, times, values, observation, initial, method=method, samples=checked_samples(num_samples)
    )
    differing = known, random, per_series
    problem = posed(given, _METHODS, *differing) if plan is None else plan._served(given, *differing)
    problem.check()
    value, variance = estimate(key, problem, plan.shares[0] if plan is not None and plan.shares else None)
    value, variance = (_by_series(problem, x) if per_series else x.sum() for x in (value, variance))
    return _results(value, variance, return_error)


def _by_series(problem: Any, terms: Any) -> Any:
    if isinstance(problem, PanelProblem):
        return terms
    owners = np.repeat(np.arange(count := len(problem.series)), np.diff(problem.borders))
    if is_traced(terms):
        return jax.ops.segment_sum(terms, owners, count)
    return np.bincount(owners, terms, count).astype(terms.dtype)


def estimate(key: Array, problem: Any, planned: Likelihood | None = None) -> tuple[Array, Array]:
    """The terms of the log-likelihood and their variances. Where it cannot warn, they are NaN, in the gradient too."""
    seed, row = seed_of(key), serving(problem)[0]
    if problem.num_intervals == 0 and not problem.series:
        return jnp.zeros(0), jnp.zeros(0)
    may_widen = planned is None and not is_traced(seed, problem)
    place = problem.where_faster(seed) if may_widen and not is_staging() else contextlib.nullcontext()
    with place, problem.for_value(Purpose.VALUE in row.float64_for if may_widen else None) as problem:
        fixed, terms = constant(problem), planned and planned.terms(seed, problem)
        if terms and not is_traced(sound := constant(terms.sound)) and not np.all(sound):
            warn(_STALE_PLAN)
            terms = None
        if not terms:
            warn_of((planned := _plan_for_one_value(fixed)).doubts)
            terms = planned.terms(seed, problem)
        assert planned is not None
        value, (_, variance, sound) = terms.log_density, (judged := constant(terms))
        if is_traced(sound, fixed):
            # As a factor it reaches the gradient, which `where` would leave at zero.
            value = value * jnp.where(sound & (planned.is_valid(fixed) if is_traced(fixed) else True), 1, jnp.nan)
        elif not is_traced(judged):
            with jax.core.eval_context():
                warn_of(planned.faults(fixed, judged))
    value, variance = (problem.weighted(x if is_traced(x) else np.asarray(x, float_type())) for x in (value, variance))
    return _doubting_derivative(value) if is_traced(value) and planned.misses_jumps(problem) else value, variance


def _plan_for_one_value(fixed: Any) -> Likelihood:
    if is_traced(fixed):
        return choose(fixed, Purpose.VALUE)
    with jax.core.eval_context():
        with fixed.where_filtered():
            plan = choose(fixed, Purpose.VALUE)
        return plan if on_cpu() else plan.tightened()


def _results(value: Array, variance: Array, return_error: bool) -> Any:
    """Arrays of JAX. The host's are only copied, which compiles nothing."""
    error = jnp.sqrt(variance) if is_traced(variance) else np.sqrt(variance)
    return jax.device_put((value, error) if return_error else value)


@jax.custom_jvp
def _doubting_derivative(log_density: Array) -> Array:
    """The same, with a warning if it is differentiated."""
    return log_density


@_doubting_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "A coefficient compares or rounds the state. If it jumps there, this gradient is biased: use fit, which allows "
        "for jumps, or smooth it. If it is continuous, write it with jnp.maximum, jnp.minimum or jnp.abs."
    )
    return primals[0], tangents[0]
