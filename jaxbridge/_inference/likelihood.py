"""Log transition densities and log-likelihoods for any model, with consistent gradients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._bridges.assessment import assess
from .._bridges.cover import charted_parts, rows_of
from .._bridges.request import as_intervals, valid_intervals
from .._bridges.tasks import Intervals
from .._numerics.checks import check_choice, check_count, warn
from .._numerics.compiling import compiled
from .._numerics.hybrid import constant
from .._numerics.random import as_key, derive, seed_of
from .._numerics.records import is_abstract, power_of_two, record, static
from ..models._coefficients import Coefficients
from ..models._lattice import FEWEST_CELLS
from .allocation import Share, allocate, suits_weights
from .densities import LEAST_PAIRS, Estimate, closed_density, guided_density, lattice_density
from .girsanov import geometry, make_guide
from .identity import crossing_density
from .series import as_series, intervals_of

_METHODS = ("auto", "guided", "lattice", "crossing")
_MOST_CELLS = 1024
_TARGET_ERROR = 0.03  # of the whole log-likelihood
_BUDGET = 2**23  # paths in all, when their number is left open
_TRACED_BUDGET = 2**16


@record
class LikelihoodPlan:
    """The choices that `log_likelihood` makes on the host, kept for use under `jit`. See `plan_likelihood`."""

    shares: tuple[Share, ...]
    intervals: int = static()
    num_samples: int = static()

    def __repr__(self) -> str:
        return f"LikelihoodPlan(intervals={self.intervals}, num_samples={self.num_samples})"


def log_transition_density(
    key: Array,
    model: Coefficients,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    num_samples: int | None = None,
    method: str = "auto",
    return_error: bool = False,
) -> Any:
    """The log density of being at `end` after `duration`, from `start`. The three broadcast.

    Args:
        num_samples: Paths for each interval. By default, as many as make the error small.
        method: "auto" uses a closed form if there is one, else "guided" weights or the "lattice", as
            each interval needs. "crossing" uses the density identity, with Fisher's identity for gradients.
        return_error: Also return the standard error.

    Example:
        >>> import jaxbridge as jb
        >>> ou = jb.Diffusion(lambda x, p: -0.5 * x, lambda x, p: 1.0)
        >>> round(float(log_transition_density(jax.random.key(0), ou, 0.0, 0.0, 1.0)), 2)
        -0.69
    """
    batch, intervals = as_intervals(model, start, end, duration)
    value, variance = (x.reshape(batch) for x in estimate(key, model, intervals, num_samples, method))
    return (value, jnp.sqrt(variance)) if return_error else value


def log_likelihood(
    key: Array,
    model: Coefficients,
    times: Any,
    values: Any = None,
    *,
    num_samples: int | None = None,
    method: str = "auto",
    return_error: bool = False,
    plan: LikelihoodPlan | None = None,
) -> Any:
    """The log-likelihood of a series given its first value: a scalar that `jax.grad` differentiates.

    For one key it is a smooth function of the parameters. Under `jit` nothing raises: bad input, or an
    interval that no estimator resolves, gives NaN.

    Args:
        times: Increasing numbers or dates (counted in years), or a pandas Series in place of both arguments.
        values: One for each time. Rows, or a list of arrays, are independent series.
        plan: From `plan_likelihood`. Under `jit` it compiles and runs faster. For the other options,
            see `log_transition_density`.
    """
    intervals = intervals_of(as_series(model, times, values))
    value, variance = estimate(key, model, intervals, num_samples, method, plan)
    return (value.sum(), jnp.sqrt(variance.sum())) if return_error else value.sum()


def plan_likelihood(
    model: Coefficients, times: Any, values: Any = None, *, num_samples: int | None = None
) -> LikelihoodPlan:
    """Choose each interval's estimator and proposals once. The plan serves parameters near the model's."""
    intervals = intervals_of(as_series(model, times, values))
    if is_abstract(model, intervals):
        raise ValueError("plan_likelihood needs concrete values. Call it outside jit, and pass the plan in.")
    return _plan(model, intervals, _checked_samples(num_samples), "auto")


def _checked_samples(num_samples: Any) -> int | None:
    return None if num_samples is None else max(check_count("num_samples", num_samples), 4)


def estimate(
    key: Array,
    model: Coefficients,
    intervals: Intervals,
    num_samples: int | None = None,
    method: str = "auto",
    plan: LikelihoodPlan | None = None,
) -> Estimate:
    """The log density of each interval."""
    key, samples, count = as_key(key), _checked_samples(num_samples), len(intervals.duration)
    check_choice("method", method, _METHODS)
    if plan is not None and plan.intervals != count:
        raise ValueError(f"The plan is for {plan.intervals} intervals, not {count}. Make a new plan.")
    if count == 0:
        return Estimate(jnp.zeros(0), jnp.zeros(0))
    fixed = constant((model, intervals))
    valid = valid_intervals(*fixed) if is_abstract(fixed) else True
    if method == "auto" and model.closed_forms.log_transition_density is not None:
        result = closed_density(model, intervals)
    elif method == "crossing":
        result = crossing_density(key, model, intervals, samples or 4096)
    elif plan is None and is_abstract(fixed):
        samples = samples or int(np.clip(power_of_two(_TRACED_BUDGET / count), 2 * LEAST_PAIRS, 4096))
        result = _unplanned(seed_of(key), model, intervals, samples, method)
    else:
        if plan is None:
            with jax.core.eval_context():
                plan = _plan(fixed[0], fixed[1], samples, method)
        result = _planned(seed_of(key), model, intervals, plan.shares, samples or plan.num_samples)
    return result if valid is True else Estimate(jnp.where(valid, result.log_density, jnp.nan), result.variance)


def _plan(model: Coefficients, intervals: Intervals, samples: int | None, method: str) -> LikelihoodPlan:
    count, shares = len(intervals.duration), allocate(model, intervals, method, _MOST_CELLS)
    if doubtful := sum(share.doubtful for share in shares):
        remedy = 'Use method="auto".' if method != "auto" else "Check that the parameters suit the data."
        warn(f"The density of {doubtful} of {count} intervals may be inaccurate: no estimator resolves them. {remedy}")
    if samples is None:
        samples = 2 * LEAST_PAIRS
        guided = tuple(share for share in shares if share.guide is not None)
        variance = np.nansum(_planned(jnp.zeros(2, np.uint32), model, intervals, guided, samples).variance)
        # One interval alone deserves a smaller error than a long series can afford.
        wanted = samples * variance / (_TARGET_ERROR**2 * min(count / 100, 1))
        if wanted > samples:
            samples = max(min(power_of_two(wanted**0.5) ** 2, power_of_two(_BUDGET / count)), samples)
    return LikelihoodPlan(tuple(shares), count, samples)


def _planned(
    seed: Array, model: Coefficients, intervals: Intervals, shares: tuple[Share, ...], samples: int
) -> Estimate:
    parts = []
    for number, share in enumerate(shares):
        own = rows_of(intervals, share.rows)
        if share.guide is None:
            parts.append(lattice_density(model, share.window, own, share.wanted, share.cells))
        else:
            guide = share.guide._replace(duration=own.duration)
            parts.append(guided_density(derive(seed, number), *geometry(model, share.window, own), guide, samples))
    return _gathered(parts, [(share.rows, share.wanted) for share in shares], intervals.duration)


@compiled
def _gathered(parts: list[Estimate], places: list[tuple[Array, Array]], like: Array) -> Estimate:
    total = jnp.zeros((2, len(like)))
    for part, (rows, wanted) in zip(parts, places, strict=True):
        total = total.at[:, rows].add(jnp.where(wanted, jnp.stack(part), 0))
    return Estimate(*total)


def _unplanned(seed: Array, model: Coefficients, intervals: Intervals, samples: int, method: str) -> Estimate:
    """With nothing known beforehand: weigh every interval, and solve for the hard ones only if there are any."""
    count = len(intervals.duration)
    (part,) = charted_parts(constant(model), constant(intervals), np.arange(count))
    if method == "lattice":
        return lattice_density(model, part.window, intervals, jnp.ones(count, bool), 2 * FEWEST_CELLS)
    tasks = part.tasks
    assessment = assess(part.chart, tasks.origin, tasks.move, tasks.duration)
    guide = make_guide(assessment, tasks.move, tasks.duration, assessment.efficiency > 0.01)
    guided = guided_density(
        seed, *geometry(model, part.window, intervals), guide._replace(duration=intervals.duration), samples
    )
    if method == "guided":
        return guided
    suited = suits_weights(assessment, tasks)
    lattice = lax.cond(
        suited.all(),
        lambda: Estimate(jnp.zeros(count), jnp.zeros(count)),
        lambda: lattice_density(model, part.window, intervals, ~suited, FEWEST_CELLS),
    )
    solves = ~suited & (lattice.variance < 0.1**2)
    tolerable = (assessment.efficiency > 0.05) & (assessment.wall_chance < 0.1)
    value, variance = (jnp.where(solves, *pair) for pair in zip(lattice, guided, strict=True))
    return Estimate(value * jnp.where(solves | tolerable, 1, jnp.nan), variance)
