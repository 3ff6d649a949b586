"""The law of a passage at given times and ends, for several sets of parameters at once: by formula, or by marching."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._marching import (
    Fineness,
    Launch,
    LogEstimate,
    PassageLogs,
    coefficients,
    finenesses,
    inner_state,
    least_steps,
    marched_passage,
    model_with,
    plain_ends,
    rough_passage,
)
from .._runtime import Array, array_module, constant, either, is_traced, power_of_two, select_rows
from .._scalar import check_states
from .._sde import (
    OUTSIDE,
    Intervals,
    Model,
    absorbing_ends,
    check_between_ends,
    check_domain,
    check_ends_throughout,
    check_one_component,
    finite_ends,
    is_constant,
    side_at,
)
from .formulas import NEVER, through_either_end, through_one_end
from .sharing import Conditions, Sharing, in_working_precision

BLIND_LEVEL = 1  # of the meshes, under `jit` without a plan
_PROBED = 8  # solves, whose changes in time set the steps


def check_absorbs(model: Any, what: str) -> None:
    check_one_component(model, what)
    if not any(absorbing_ends(model)):
        raise ValueError(
            f"{what} needs an absorbing end. Make the barrier an end of the domain, as in "
            'model.with_boundaries("absorbing", domain=(0, None)).'
        )


def check_conditions(model: Model, conditions: Conditions, horizon: Array = None) -> None:
    """The starts must lie between the ends, which may not cross within the `horizon`."""
    model, conditions, horizon = constant((model, conditions, horizon))
    if is_traced(conditions, model.params if conditions.start_name else None):
        return
    params = None if is_traced(model) else conditions.params(jax.tree.map(np.asarray, model.params))
    start = np.asarray(conditions.starts(params))
    named = start if np.ptp(start) else np.asarray(start[0])
    (check_domain if model.time_dependent or conditions.known else check_states)(model, "start", named)
    check_between_ends(model, "start", conditions.start_time, start, params)
    if horizon is not None and not is_traced(horizon):
        check_ends_throughout(model, conditions.start_time, conditions.start_time + horizon, params)


def has_formula(model: Model) -> bool:
    return is_constant(model) and absorbing_ends(model) == finite_ends(model)


def solve_room(count: int) -> int:
    return power_of_two(count) if count <= 8 or count > 64 else count + -count % 8


def at_strongest(model: Model, conditions: Conditions) -> Model:
    """With the largest of each known value, since a stimulus of no strength would hide its changes in time."""
    if not conditions.known:
        return model

    def strongest(values: Array) -> Array:
        numbers = array_module(values)
        return values[numbers.argmax(numbers.abs(values).reshape(len(values), -1).sum(1))]

    return model_with(model, in_working_precision(model.params | jax.tree.map(strongest, conditions.known)))


def probed(model: Model, conditions: Conditions, horizon: Array) -> tuple[Model, Intervals]:
    """A few of the passages until the `horizon`, from which the model's changes in time are judged."""
    model, conditions, horizon = constant((model, conditions, horizon))
    model, count = at_strongest(model, conditions), len(conditions.start)
    some = select_rows(conditions, slice(None, None, -(-count // _PROBED)))
    start = some.start if some.start_name is None else some.start + model.params[some.start_name]
    return model, Intervals(start[:, None], None, None, horizon + np.zeros(len(start), np.float32), some.start_time)


def passage_meshes(model: Model, solves: Conditions, horizon: Array, cells: tuple[int, ...]) -> list[Fineness]:
    """From the first that is tried to the finest."""
    model, some = probed(model, solves, horizon)
    least = least_steps(model, some.start[:, 0], some.start_time, some.duration, False)
    return finenesses(tuple(Fineness(size, size) for size in cells), least)


def _launches(model: Model, params: Any, conditions: Conditions, durations: Array) -> tuple[Launch, Array]:
    """For one case; and the side that each start is on. Another state stands in for one that is not inside."""

    def of_row(params: Any, start: Array, t: Array, duration: Array) -> tuple[Launch, Array]:
        fixed = constant(model_with(model, params))
        side = side_at(fixed, *constant((t, start)))
        return Launch(params, jnp.where(side == 0, start, inner_state(fixed, constant(t))), t, duration), side

    rows = conditions.params(params)
    return jax.vmap(of_row)(rows, conditions.starts(rows), conditions.start_time, durations)


def _by_formula(model: Model, question: Launch, upper: Array) -> PassageLogs:
    model = model_with(model, question.params)
    drift, noise = coefficients(model, question.start_time, question.start)
    distances = jnp.abs(plain_ends(model, question.start_time) - question.start) / noise
    if all(absorbs := absorbing_ends(model)):
        pair = jnp.where(upper, distances[::-1], distances)
        return through_either_end(pair[0], pair[1], jnp.where(upper, drift, -drift) / noise, question.duration)
    return through_one_end(distances[int(absorbs[1])], (2 * absorbs[1] - 1) * drift / noise, question.duration)


def passage_logs(
    model: Model, params: Any, sharing: Sharing, times: Array, upper: Array, fineness: Fineness, is_rough: bool = False
) -> PassageLogs:
    """A `LogEstimate` of each kind for each case and question. All arguments but the model have an axis of cases.

    What has no probability is `NEVER`, and a start outside the domain gives NaN.
    """
    is_positive = times > 0
    horizons = constant(jnp.max(times, 1, where=is_positive & jnp.isfinite(times), initial=0, keepdims=True))
    horizons = jnp.where(horizons > 0, horizons, 1)
    launches = jax.vmap(lambda *case: _launches(model, *case))
    questions, sides = launches(params, sharing.questions, jnp.where(is_positive, times, horizons))
    logs: Any
    if has_formula(model):
        logs = jax.vmap(jax.vmap(lambda *question: _by_formula(model, *question)))(questions, upper)
    else:
        solves = launches(params, sharing.solves, horizons + 0 * sharing.solves.start)[0]
        inputs = model, solves, sharing.shares, questions, upper, fineness
        logs = rough_passage(*inputs) if is_rough else marched_passage(*inputs)
    if has_formula(model) or is_rough:
        units = jnp.log(questions.duration), 0, 0
        logs = [LogEstimate(x, *constant((0 * x, -x - unit))) for x, unit in zip(logs, units, strict=True)]

    has_ended = is_positive & (sides != 0)
    is_there = has_ended & (sides == jnp.where(upper, 1, -1))
    plain = NEVER, jnp.where(is_there, 0, NEVER), jnp.where(has_ended, NEVER, 0)
    known = [LogEstimate(jnp.where((sides == OUTSIDE) | jnp.isnan(times), np.nan, x), 0.0, 0.0) for x in plain]
    logs = [one._replace(value=jnp.where(one.value < NEVER, NEVER, one.value)) for one in logs]
    return PassageLogs(*(either(is_positive & (sides == 0), *pair) for pair in zip(logs, known, strict=True)))
