"""The log-likelihood of a hidden diffusion, with or without a plan."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._general import Pace, pace_of, rounding_at
from ..._observations import Hidden, Law, Series, as_hidden, check_first_state, check_opening
from ..._runtime import Array, constant, float_type, is_traced, record, static, to_host, warn
from ..._sde import Model, breaks_of, is_linear, may_jump
from ..filtering import (
    Filter,
    Height,
    Rows,
    check_method,
    check_possible,
    choose,
    intervals_between,
    is_exact,
    rows_of,
    unsound,
)
from ..rounding import hidden_precision, warn_of_coarse_values
from .doubts import STALE_PLAN, doubting_derivative

_SEED = np.array([1, 15], np.uint32)
_RENEWED_ERROR = 2.0  # a plan is renewed when its error has grown by this factor
_RENEWED_LOAD = 0.7  # or at this share of the strain from changes in time that it bears


@record
class HiddenPlan:
    filter: Filter
    seen_as: Hidden  # without its model
    times: Array
    durations: Array
    variance: Array  # of the log-likelihood that it was made for
    pace: Pace | None
    lengths: tuple[int, ...] = static()
    breaks: bytes = static()  # at which its steps end

    def height(self, seed: Array, hidden: Hidden, series: list[Series], load: float = 1) -> Height:
        if (lengths := tuple(len(times) for times, _ in series)) != self.lengths:
            raise ValueError(f"The plan is for series of the lengths {self.lengths}, not {lengths}. Make a new plan.")
        if (self.filter.name == "kalman" and not is_exact(hidden)) or hidden.size != self.filter.size(hidden):
            raise ValueError("The plan was made for another kind of model or observation. Make a new plan.")
        result = self.filter.height(seed, hidden, rows := rows_of(series))
        hidden, rows = constant((hidden, rows))
        alike = (abs(rows.duration - self.durations) < 2e-3 * self.durations).all()
        if (breaks := _breaks_in_steps(hidden.model)) or self.breaks:
            alike &= (abs(rows.time - self.times) <= rounding_at(self.times, 0)).all() & (breaks == self.breaks)
        sound = result.sound & (alike | (self.filter.name == "kalman"))
        if self.pace is not None:
            sound &= ~(self.pace.is_outrun(hidden.model, intervals_between(hidden, rows), load) & ~rows.opens).any()
        return result._replace(sound=sound)

    def has_room(self, hidden: Hidden, series: list[Series]) -> bool:
        if tuple(len(times) for times, _ in series) != self.lengths:
            return False
        result = dataclasses.replace(self, filter=self.filter.stricter()).height(_SEED, hidden, series, _RENEWED_LOAD)
        return bool(result.sound and result.variance < _RENEWED_ERROR**2 * max(self.variance, 0.01))


def _breaks_in_steps(model: Model) -> bytes:
    return b"" if is_linear(model) else breaks_of(model).tobytes()


def _pace(hidden: Hidden, rows: Rows, chosen: Any) -> Pace | None:
    if not hidden.model.time_dependent:
        return None
    steps = chosen.layout.substeps[chosen.layout.arrivals]
    return pace_of(hidden.model, intervals_between(hidden, rows), steps * chosen.pieces)


def checked_hidden(model: Model, law: Law, initial: Any, series: list[Series], method: str) -> Hidden:
    hidden = as_hidden(model, law, initial)
    check_method(hidden, method)
    check_opening(hidden, series)
    check_first_state(constant(hidden))
    check_possible(*constant((hidden, rows_of(series))))
    return hidden


def _chosen(hidden: Hidden, rows: Rows, method: str, samples: int | None) -> Any:
    if is_traced(hidden, rows) and not (is_exact(hidden) and method != "particles"):
        raise ValueError(
            "Under jit or vmap this likelihood needs a plan. Make it outside, with plan_likelihood(model, times, "
            "values, observation=..., initial=...), and pass it as plan=."
        )
    with jax.core.eval_context():
        choice = choose(hidden, rows, method, samples)
    for doubt in choice.doubts:
        warn(doubt)
    return choice


def hidden_plan(hidden: Hidden, series: list[Series], method: str, samples: int | None) -> HiddenPlan:
    if is_traced(hidden, series):
        raise ValueError("A plan needs concrete values. Make or renew it outside jit, and pass it in.")
    warn_of_coarse_values(series)
    choice = _chosen(hidden := hidden.in_working_precision(), rows := rows_of(series), method, samples)
    if not (height := choice.filter.height(_SEED, hidden, rows)).sound:
        warn(unsound(choice, hidden, rows))
    times, durations, variance = (np.asarray(own, float_type()) for own in (rows.time, rows.duration, height.variance))
    pace, lengths = _pace(hidden, rows, choice.filter), tuple(len(one.times) for one in series)
    seen_as = dataclasses.replace(hidden, model=None)
    return HiddenPlan(choice.filter, seen_as, times, durations, variance, pace, lengths, _breaks_in_steps(hidden.model))


def hidden_height(
    seed: Array, hidden: Hidden, series: list[Series], method: str, samples: int | None, plan: HiddenPlan | None
) -> tuple[Array, Array]:
    """The log-likelihood and its variance. Where it cannot warn, it is NaN, in the gradient too."""
    if plan is None and not is_traced(seed, hidden, series):
        with hidden_precision(hidden, series, is_exact(hidden)) as working:
            result = to_host(_unplanned(seed, working, series, method, samples))
        return np.asarray(result.log_likelihood, float_type()), np.asarray(result.variance, float_type())
    warn_of_coarse_values(series)
    hidden, planned = hidden.in_working_precision(), None
    if (
        plan is not None
        and not is_traced(sound := constant((planned := plan.height(seed, hidden, series)).sound))
        and not sound
    ):
        warn(STALE_PLAN)
        planned = None
    value, variance, sound = planned or _unplanned(seed, hidden, series, method, samples)
    if is_traced(sound := constant(sound)):
        rows = constant(rows_of(series))
        valid = (rows.duration > 0).all() & hidden.law.can_give(rows.values).all()
        value = value * jnp.where(sound & valid, 1, jnp.nan)
    elif not is_traced(value):
        return np.asarray(value, float_type()), np.asarray(variance, float_type())
    return doubting_derivative(value) if may_jump(hidden.model) else value, variance


def _unplanned(seed: Array, hidden: Hidden, series: list[Series], method: str, samples: int | None) -> Height:
    choice = _chosen(constant(hidden), constant(rows := rows_of(series)), method, samples)
    result = choice.filter.height(seed, hidden, rows)
    if not is_traced(sound := constant(result.sound)) and not sound:
        warn(unsound(choice, *constant((hidden, rows))))
    return result
