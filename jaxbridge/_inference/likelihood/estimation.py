"""Log transition densities and log-likelihoods for any model, with consistent gradients."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._bridges import as_intervals
from ..._general import input_status
from ..._numerics import as_key, seed_of
from ..._observations import as_series, dated, intervals_of, plain_or_hidden
from ..._runtime import (
    capacity,
    check_choice,
    constant,
    is_traced,
    padded_rows,
    power_of_two,
    select_rows,
    to_host,
    verb,
    warn,
)
from ..._scalar import assess, chart_cover, generator, walls
from ..._sde import (
    Intervals,
    Model,
    Status,
    check_scalar,
    check_serves_boundaries,
    is_general,
    may_jump,
    reflects,
    valid_intervals,
)
from ..rounding import warn_of_rounding
from . import general, girsanov, weighings
from .allocation import suits_weights
from .bounded import bounded_estimate
from .densities import LEAST_PAIRS, Estimate, closed_density, guided_density, lattice_density
from .doubts import STALE_PLAN, doubting_derivative
from .hidden import checked_hidden, hidden_height
from .identity import crossing_density
from .plans import LikelihoodPlan, checked_samples, fits, make_plan, planned_estimate

_METHODS = ("auto", "guided", "lattice", "crossing")
_TRACED_BUDGET = 2**16  # paths in all, without a plan under `jit`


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
            or with time has only "auto".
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
    batch, intervals = as_intervals(model, start, end, duration, start_time)
    intervals = intervals if is_general(model) else dataclasses.replace(intervals, start_time=None)
    warn_of_rounding(model, intervals)
    value, variance = (x.reshape(batch) for x in estimate(key, model, intervals, num_samples, method, summed=False))
    return _results(value, variance, return_error)


@verb
def log_likelihood(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    num_samples: int | None = None,
    method: str = "auto",
    return_error: bool = False,
    plan: LikelihoodPlan | None = None,
) -> Any:
    r"""The log-likelihood of a series given its first value: a scalar that `jax.grad` differentiates.

    .. math:: \ell = \sum_{i=1}^{n} \log p(t_{i-1}, x_{i-1};\, t_i, x_i)

    For hidden states it comes from a filter, and includes the first row, except with `Exact`.

    With one key and one `plan` it is a smooth function of the parameters. Without a plan, each call chooses its own
    estimators, and the value may step by about its error where that choice changes. Under `jit`, a bad value, an
    interval that no estimator resolves, or a plan that no longer fits gives NaN, in the gradient too.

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
        num_samples: Paths for each interval, or for hidden states all the particles. By default, as many as make the
            error small.
        method: As for `log_transition_density`. For hidden states it is "auto", "kalman", "lattice" or "particles".
        return_error: Also return the standard error.
        plan: From `plan_likelihood`. Under `jit` it compiles and runs faster, and every filter but Kalman's needs one.

    Returns:
        The log-likelihood. With `return_error`, a pair of that and its error.

    Raises:
        ValueError: If the times do not increase, a value is outside the domain or is NaN without an `observation`, the
            shapes disagree, or the plan is for other data.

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
    planned = None if plan is None else plan._hidden
    stays_hidden = planned is not None or (plan is None and is_traced(values))
    model, times, values, law, series = plain_or_hidden(
        model, times, values, observation, initial, method, stays_hidden
    )
    if plan is not None and (law is None) != (planned is None):
        raise ValueError("Give log_likelihood the same observation= as plan_likelihood, or make a new plan.")
    if law is not None:
        if plan is not None and (num_samples not in (None, plan._asked_samples) or method not in ("auto", plan.method)):
            raise ValueError("For hidden states the plan fixes num_samples and method. Give them to plan_likelihood.")
        samples, method = (checked_samples(num_samples), method) if plan is None else (plan._asked_samples, plan.method)
        hidden = checked_hidden(model, law, initial, series, method)
        return _results(*hidden_height(seed_of(key), hidden, series, method, samples, planned), return_error)
    model = dated(model, times, values)
    intervals = intervals_of(as_series(model, times, values), general=is_general(model))
    warn_of_rounding(model, intervals)
    value, variance = estimate(key, model, intervals, num_samples, method, plan)
    return _results(value.sum(), variance.sum(), return_error)


def estimate(
    key: Array,
    model: Model,
    intervals: Intervals,
    num_samples: int | None = None,
    method: str = "auto",
    plan: LikelihoodPlan | None = None,
    summed: bool = True,
) -> Estimate:
    """The log density of each interval. `summed` says that only the error of their sum matters."""
    key, samples, count = as_key(key), checked_samples(num_samples), len(intervals.duration)
    check_choice("method", method, _METHODS)
    if method != "auto":
        check_scalar(model, f"method={method!r}", any_boundaries=True)
        check_serves_boundaries(model, method)
    if plan is not None:
        method = _planned_method(plan, method, count)
        if (plan._weighing is None) == is_general(model) or (plan._groups is None) != reflects(model):
            raise ValueError("The plan was made for another kind of model. Make a new plan.")
    if count == 0:
        return Estimate(jnp.zeros(0), jnp.zeros(0))
    if is_general(model):
        value, variance = _for_general_model(seed_of(key), model, intervals, samples, plan, summed)
        return Estimate(doubting_derivative(value) if may_jump(model) and is_traced(value) else value, variance)
    if not reflects(model):
        return bounded_estimate(model, intervals, None if plan is None else plan._groups)
    fixed = constant((model, intervals))
    if method == "auto" and model.closed_forms.log_transition_density is not None:
        result = _in_closed_form(model, intervals)
    elif method == "crossing":
        result = crossing_density(key, model, intervals, samples or 4096)
    elif plan is not None:
        result = _with_plan(seed_of(key), model, intervals, plan, samples)
    elif is_traced(fixed):
        samples = samples or int(np.clip(power_of_two(_TRACED_BUDGET / count), 2 * LEAST_PAIRS, 4096))
        result = _unplanned(seed_of(key), model, intervals, samples, method)
    else:
        result = _planned_now(seed_of(key), model, intervals, samples, method)
    return _spoilt(result, valid_intervals(*fixed)) if is_traced(fixed) else result


def _for_general_model(
    seed: Array, model: Model, intervals: Intervals, samples: int | None, plan: LikelihoodPlan | None, summed: bool
) -> Estimate:
    (fixed, known), weighing = constant((model, intervals)), None if plan is None else plan._weighing
    if plan is not None and samples not in (None, plan._asked_samples):
        raise ValueError("For this model the plan fixes num_samples. Give it to plan_likelihood instead.")
    if is_traced(fixed, known, weighing):
        if weighing is None:
            weighing, status = weighings.blind_weighing(fixed, known, samples)
            held = status == Status.OK
        else:
            held = weighings.still_fits(fixed, known, weighing)
        result = general.weighed_estimate(seed, model, intervals, weighing)
        return _spoilt(result, held & general.is_sound(result) & (input_status(fixed, known) == Status.OK))
    with jax.core.eval_context():
        if weighing is not None and not weighings.still_fits(fixed, known, weighing):
            warn(STALE_PLAN)
            weighing = None
        weighing = weighing or weighings.make_weighing(
            fixed, known, samples if plan is None else plan._asked_samples, summed
        )
    result = general.weighed_estimate(seed, model, intervals, weighing)
    if is_traced(sound := general.is_sound(result)):
        return _spoilt(result, sound)
    weighings.warn_of_doubts(np.where(sound, Status.OK, Status.POOR_MIXING))
    return result


def _in_closed_form(model: Model, intervals: Intervals) -> Estimate:
    if is_traced(model, intervals):
        return closed_density(model, intervals)
    count = len(intervals.duration)
    with jax.core.eval_context():
        return select_rows(to_host(closed_density(model, padded_rows(intervals, capacity(count)))), slice(count))


def _results(value: Array, variance: Array, return_error: bool) -> Any:
    """Arrays of JAX. The host's are only copied, which compiles nothing."""
    error = jnp.sqrt(variance) if is_traced(variance) else np.sqrt(variance)
    return jax.device_put((value, error) if return_error else value)


def _spoilt(result: Estimate, valid: Any) -> Estimate:
    """NaN where not `valid`. As a factor it reaches the gradient, which `where` would leave at zero."""
    return Estimate(result.log_density * jnp.where(valid, 1, jnp.nan), result.variance)


def _planned_method(plan: LikelihoodPlan, method: str, count: int) -> str:
    if plan.intervals != count:
        raise ValueError(f"The plan is for {plan.intervals} intervals, not {count}. Make a new plan.")
    used = {"lattice" if allotment.guide is None else "guided" for allotment in plan.shares}
    if plan._groups is None and method not in ("auto", plan.method) and used != {method}:
        raise ValueError(
            f"method={method!r} contradicts the plan, which uses {' and '.join(sorted(used))}. Give the method to "
            "plan_likelihood as well, or leave out one of the two."
        )
    return plan.method if method == "auto" else method


def _planned_now(seed: Array, model: Model, intervals: Intervals, samples: int | None, method: str) -> Estimate:
    fixed, known = constant((model, intervals))
    with jax.core.eval_context():
        plan = make_plan(fixed, known, samples, method, tight=False)
    return planned_estimate(seed, model, intervals, plan.shares, plan.num_samples)


def _with_plan(seed: Array, model: Model, intervals: Intervals, plan: LikelihoodPlan, samples: int | None) -> Estimate:
    result = planned_estimate(seed, model, intervals, plan.shares, samples or plan.num_samples)
    held = fits(model, intervals, plan, samples or plan.num_samples, result.variance)
    if is_traced(held):
        return _spoilt(result, held)
    if held:
        return result
    warn(STALE_PLAN)
    return _planned_now(seed, model, intervals, samples or plan._asked_samples, plan.method)


def _unplanned(seed: Array, model: Model, intervals: Intervals, samples: int, method: str) -> Estimate:
    """With nothing known beforehand: weigh every interval, and solve for the hard ones only if there are any."""
    count = len(intervals.duration)
    (part,) = chart_cover(constant(model), constant(intervals), np.arange(count))
    if method == "lattice":
        return lattice_density(model, part.window, intervals, jnp.ones(count, bool), 2 * generator.FEWEST_CELLS)
    assessment = assess(part)
    guide = girsanov.make_guide(assessment, part.move, part.duration, assessment.efficiency > 0.01)
    guided = guided_density(
        seed, *girsanov.geometry(model, part.window, intervals), guide._replace(duration=intervals.duration), samples
    )
    if method == "guided":
        return guided
    suited = suits_weights(assessment, part)
    lattice = lax.cond(
        suited.all(),
        lambda: Estimate(jnp.zeros(count), jnp.zeros(count)),
        lambda: lattice_density(model, part.window, intervals, ~suited, generator.FEWEST_CELLS),
    )
    solves = ~suited & (lattice.variance < 0.1**2)
    tolerable = (assessment.efficiency > 0.05) & (assessment.at_wall < walls.RUINOUS)
    value, variance = (jnp.where(solves, *pair) for pair in zip(lattice, guided, strict=True))
    return _spoilt(Estimate(value, variance), solves | tolerable)
