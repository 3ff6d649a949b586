"""Plans for a likelihood: making one, following it, and knowing when it no longer fits."""

import dataclasses
import functools
import operator
from typing import Any

import numpy as np

from ..._boundaries import Group
from ..._numerics import derive
from ..._observations import (
    Hidden,
    Series,
    as_hidden,
    as_series,
    check_first_state,
    dated,
    hidden_series,
    intervals_of,
    plain_or_hidden,
)
from ..._runtime import (
    Array,
    check_choice,
    check_effort,
    compiled_for,
    constant,
    hybrid,
    is_traced,
    power_of_two,
    reads_model,
    record,
    select_rows,
    static,
    verb,
    warn,
    with_rows,
    xp,
)
from ..._sde import Intervals, Model, check_scalar, check_serves_boundaries, is_general, reflects
from ..rounding import warn_of_rounding
from . import bounded, girsanov, weighings
from .allocation import Allotment, allocate
from .densities import LEAST_PAIRS, Estimate, guided_density, lattice_density
from .hidden import HiddenPlan, checked_hidden, hidden_plan
from .strain import strain

_MOST_CELLS = 1024
_TARGET_ERROR = 0.03  # of the whole log-likelihood
_BUDGET = 2**23  # paths in all, when their number is left open
_RENEWED_AT = 0.7  # of the strain that a plan bears, so that one which is kept has some room left


@record
class LikelihoodPlan:
    """The choices that `log_likelihood` makes on the host, as `plan_likelihood` returns them.

    It is a pytree. Pass it to a function under `jit` as an argument, so that a renewed one takes effect.

    Attributes:
        shares: Which estimator serves which intervals. What each entry holds is private.
        intervals: The number of transitions that it is for.
        num_samples: Paths for each interval, or all the particles. It is 0 where nothing is drawn.
        method: The one that was asked for.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> jb.plan_likelihood(model, times, values, num_samples=16)
        LikelihoodPlan(intervals=499, num_samples=16)
    """

    shares: tuple[Allotment, ...]
    intervals: int = static()
    num_samples: int = static()
    method: str = static(default="auto")
    _asked_samples: int | None = static(default=None)
    _limits: tuple[Any, ...] = ()  # the strain that each row of each allotment bears
    _weighing: weighings.Weighing | None = None  # in place of the shares, for a model with components or with time
    _hidden: HiddenPlan | None = None  # likewise, for hidden states
    _groups: tuple[Group, ...] | None = None  # likewise, for a model that absorbs or wraps around

    def __repr__(self) -> str:
        return f"LikelihoodPlan(intervals={self.intervals}, num_samples={self.num_samples})"

    @reads_model
    def renewed(self, model: Model, times: Any, values: Any = None) -> "LikelihoodPlan":
        """This plan if it still fits the model and the data, and else a new one with the same options.

        Call it outside `jit` before each step of a training loop, and pass the plan to the step as an argument. The
        step compiles again only if the new plan uses other estimators or sizes.

        Args:
            model: At the present parameters.
            times: As for `log_likelihood`.
            values: Likewise.

        Returns:
            A `LikelihoodPlan`.

        Raises:
            ValueError: On the data that `log_likelihood` refuses, and on traced values.

        Example:
            >>> import jax, numpy as np, jaxbridge as jb
            >>> key, times = jax.random.key(0), np.arange(500) / 4
            >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
            >>> values = jb.simulate(key, model, 2.0, times)[0]
            >>> plan = jb.plan_likelihood(model, times, values, num_samples=16)
            >>> plan.renewed(model.with_params(a=2.01), times, values) is plan
            True
        """
        if self._hidden is not None:
            model, law, series = hidden_series(model, times, values, self._hidden.seen_as.law)
            check_first_state(hidden := as_hidden(model, law, self._hidden.seen_as.initial))
            held = not is_traced(hidden, series) and self._hidden.has_room(hidden.in_working_precision(), series)
            return self if held else _for_hidden(hidden, series, self.method, self._asked_samples)
        intervals = _concrete_intervals(model := dated(model, times, values), times, values)
        if is_general(model):
            alike = len(intervals.duration) == self.intervals and self._weighing is not None
            held = alike and weighings.still_fits(model, intervals, self._weighing, _RENEWED_AT)  # type: ignore[arg-type]
            return self if held else _general_plan(model, intervals, self._asked_samples)
        if not reflects(model):
            groups = self._groups if len(intervals.duration) == self.intervals else None
            held = groups is not None and bounded.has_room(model, intervals, groups)
            return self if held else _bounded_plan(model, intervals, self.method)
        if len(intervals.duration) == self.intervals and self._groups is None and _has_room(model, intervals, self):
            return self
        return _with_limits(model, intervals, make_plan(model, intervals, self._asked_samples, self.method))


@verb
def plan_likelihood(
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    num_samples: int | None = None,
    method: str = "auto",
) -> LikelihoodPlan:
    """Choose each interval's estimator and proposals once, for parameters and data near these.

    With a plan, `log_likelihood` is smooth in the parameters. Where the plan no longer fits, it is NaN under `jit`;
    outside, it warns and plans anew. `LikelihoodPlan.renewed` keeps a training loop valid. With particles the
    likelihood steps by about its error wherever their resampling changes, and its gradient stays consistent.

    Args:
        model: A `Diffusion`, or one of `jaxbridge.models`.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time. Rows, or a list of arrays, are independent series. If the model has a `dimension`, a
            series is (times, components) or a DataFrame.
        observation: For hidden states, the one that `log_likelihood` will get.
        initial: Likewise.
        num_samples: Paths for each interval, or for hidden states all the particles. By default, as many as make the
            error small.
        method: "auto", "guided" or "lattice". For hidden states it is "auto", "kalman", "lattice" or "particles".

    Returns:
        A `LikelihoodPlan`, to pass to `log_likelihood` as `plan=`.

    Raises:
        ValueError: On the data that `log_likelihood` refuses, and on traced values: plan outside `jit`.

    Warns:
        AccuracyWarning: If no estimator resolves some interval.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> plan = jb.plan_likelihood(model, times, values, num_samples=16)
        >>> likelihood = jax.jit(lambda model, plan: jb.log_likelihood(key, model, times, values, plan=plan))
        >>> bool(likelihood(model, plan) > likelihood(model.with_params(a=2.3), plan))
        True
    """
    model, times, values, law, series = plain_or_hidden(model, times, values, observation, initial, method)
    if law is not None:
        return _for_hidden(
            checked_hidden(model, law, initial, series, method), series, method, checked_samples(num_samples)
        )
    check_choice("method of a plan", method, ("auto", "guided", "lattice"))
    intervals = _concrete_intervals(model := dated(model, times, values), times, values)
    if method != "auto":
        check_scalar(model, f"method={method!r}", any_boundaries=True)
        check_serves_boundaries(model, method)
    if not reflects(model):
        return _bounded_plan(model, intervals, method)
    if is_general(model):
        return _general_plan(model, intervals, checked_samples(num_samples))
    return _with_limits(model, intervals, make_plan(model, intervals, checked_samples(num_samples), method))


def _for_hidden(hidden: Hidden, series: list[Series], method: str, samples: int | None) -> LikelihoodPlan:
    plan = hidden_plan(hidden, series, method, samples)
    particles = getattr(plan.filter, "lanes", 0) * getattr(plan.filter, "islands", 0)
    return LikelihoodPlan((), sum(plan.lengths) - len(series), particles, method, samples, _hidden=plan)


def _bounded_plan(model: Model, intervals: Intervals, method: str) -> LikelihoodPlan:
    warn_of_rounding(model, intervals)
    return LikelihoodPlan((), len(intervals.duration), 0, method, _groups=bounded.bounded_plan(model, intervals))


def _general_plan(model: Model, intervals: Intervals, samples: int | None) -> LikelihoodPlan:
    warn_of_rounding(model, intervals)
    weighing, count = weighings.for_plan(model, intervals, samples), len(intervals.duration)
    return LikelihoodPlan((), count, weighing.proposals // count, "auto", samples, (), weighing)


def _concrete_intervals(model: Model, times: Any, values: Any) -> Intervals:
    intervals = intervals_of(as_series(model, times, values), general=is_general(model))
    if is_traced(model, intervals):
        raise ValueError("A plan needs concrete values. Make or renew it outside jit, and pass it in.")
    return intervals


def checked_samples(num_samples: Any) -> int | None:
    return None if num_samples is None else max(check_effort("num_samples", num_samples), 4)


def allocate_or_warn(model: Model, intervals: Intervals, method: str, tight: bool = False) -> list[Allotment]:
    count, allotments = len(intervals.duration), allocate(model, intervals, method, _MOST_CELLS, tight=tight)
    if doubtful := sum(allotment.doubtful for allotment in allotments):
        remedy = 'Use method="auto".' if method != "auto" else "Check that the parameters suit the data."
        warn(f"The density of {doubtful} of {count} intervals may be inaccurate: no estimator resolves them. {remedy}")
    return allotments


def enough_samples(count: int, variance: float) -> int:
    """For `count` intervals whose log-likelihood has this `variance` with the fewest samples."""
    fewest = 2 * LEAST_PAIRS
    # One interval alone deserves a smaller error than a long series can afford.
    wanted = max(fewest * variance / (_TARGET_ERROR**2 * min(count / 100, 1)), fewest)
    return max(min(power_of_two(wanted**0.5) ** 2, power_of_two(_BUDGET / count)), fewest)


def make_plan(
    model: Model, intervals: Intervals, samples: int | None, method: str, tight: bool = True
) -> LikelihoodPlan:
    """A plan for this very model and data, which needs no limits."""
    count, allotments, chosen = len(intervals.duration), allocate_or_warn(model, intervals, method, tight), samples
    if chosen is None:
        guided = tuple(allotment for allotment in allotments if allotment.guide is not None)
        pilot = planned_estimate(np.zeros(2, np.uint32), model, intervals, guided, 2 * LEAST_PAIRS)
        chosen = enough_samples(count, np.nansum(pilot.variance))
    return LikelihoodPlan(tuple(allotments), count, chosen, method, samples)


def planned_estimate(
    seed: Array, model: Model, intervals: Intervals, allotments: tuple[Allotment, ...], samples: int
) -> Estimate:
    parts = []
    for number, allotment in enumerate(allotments):
        own = select_rows(intervals, allotment.rows)
        if allotment.guide is None:
            parts.append(lattice_density(model, allotment.window, own, allotment.wanted, allotment.cells))
        else:
            guide = allotment.guide._replace(duration=own.duration)
            parts.append(
                guided_density(derive(seed, number), *girsanov.geometry(model, allotment.window, own), guide, samples)
            )
    places = [(allotment.rows, allotment.wanted) for allotment in allotments]
    return Estimate(*_gathered(parts, places, count=len(intervals.duration)))


@hybrid
def _gathered(parts: list[Estimate], places: list[tuple[Array, Array]], *, count: int = 0) -> tuple[Array, Array]:
    total = xp.zeros((count + 1, 2))  # the last row takes what is not wanted
    for part, (rows, wanted) in zip(parts, places, strict=True):
        total = with_rows(total, xp.where(wanted, rows, count), xp.where(wanted[:, None], xp.stack(part, axis=1), 0))
    return total[:count, 0], total[:count, 1]


def _strains(model: Model, intervals: Intervals, plan: LikelihoodPlan, samples: int, variance: Any) -> list[Any]:
    return [
        strain(model, intervals, allotment, samples, select_rows(variance, allotment.rows)) for allotment in plan.shares
    ]


def _lattice_variance(model: Model, intervals: Intervals, plan: LikelihoodPlan) -> Array:
    lattices = tuple(allotment for allotment in plan.shares if allotment.guide is None)
    return planned_estimate(np.zeros(2, np.uint32), model, intervals, lattices, 0).variance


def _with_limits(model: Model, intervals: Intervals, plan: LikelihoodPlan) -> LikelihoodPlan:
    """A plan always fits what it was made for: where that was doubtful, it has warned."""
    strains = _strains(model, intervals, plan, plan.num_samples, _lattice_variance(model, intervals, plan))
    limits = tuple(np.maximum(2 * own, 1).astype(intervals.duration.dtype) for own in strains)
    return dataclasses.replace(plan, _limits=limits)


def fits(model: Model, intervals: Intervals, plan: LikelihoodPlan, samples: int, variance: Any, load: float = 1) -> Any:
    """Whether the plan, whose estimates had this `variance`, serves the model and the data."""
    strains = _strains(constant(model), constant(intervals), constant(plan), samples, constant(variance))
    held = [(own <= load * limit).all() for own, limit in zip(strains, plan._limits, strict=True)]
    return functools.reduce(operator.and_, held)


@compiled_for(effort="least")
def _has_room(model: Model, intervals: Intervals, plan: LikelihoodPlan) -> Array:
    return fits(model, intervals, plan, plan.num_samples, _lattice_variance(model, intervals, plan), _RENEWED_AT)
