"""The law at the times of one call. On the host, the mesh is refined until every answer is accurate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._boundaries import log_densities
from .._marching import AIMED_ERROR, Fineness, LogEstimate, PassageLogs, coefficients, model_with, plain_ends
from .._runtime import (
    Array,
    array_module,
    capacity,
    compiled_for,
    constant,
    hybrid,
    is_traced,
    select_rows,
    to_host,
    xp,
)
from .._sde import Intervals, Model, absorbing_ends, valid_intervals
from .formulas import NEVER
from .laws import BLIND_LEVEL, has_formula, passage_logs, passage_meshes, solve_room
from .sharing import INTERPOLATED, Conditions, Sharing, in_working_precision, shared

# In the times that the noise takes to the farthest end. Each is compared with half of itself.
_EVER, _BLIND_EVER = (2.0**6, 2.0**9, 2.0**14, 2.0**24), 1
_STILL_TO_COME = 2.5  # times the change over that half, if the probability settles as slowly as without a drift
_STILL_FALLING = 0.05  # the fall of the log survival over that time, above which it is taken to run to zero
_CELLS, _FEWEST_QUESTIONS = (64, 256, 1024), 64


@compiled_for("fineness", effort="least")
def _at_each_end(model: Model, sharing: Sharing, times: Array, fineness: Fineness) -> PassageLogs:
    """(absorbing ends, questions)."""
    sides = np.flatnonzero(absorbing_ends(model)) > 0
    questions, shares, times = jax.tree.map(lambda x: jnp.concatenate([x] * len(sides)), (*sharing[::2], times))
    case = model.params, Sharing(questions, sharing.solves, shares), times, sides.repeat(len(times) // len(sides))
    logs = passage_logs(model, *jax.tree.map(lambda x: jnp.asarray(x)[None], case), fineness)
    return jax.tree.map(lambda x: x.reshape(len(sides), -1), logs)


def _answered(model: Model, sharing: Sharing, times: Array, fineness: Fineness) -> PassageLogs:
    count, room = len(times), capacity(max(len(times), _FEWEST_QUESTIONS))
    if is_traced(constant((model, sharing, times))):
        return _at_each_end(model, *in_working_precision((sharing, times)), fineness)
    padded = sharing.padded(room, solve_room(len(sharing.solves.start))), times[np.minimum(np.arange(room), count - 1)]
    logs = _at_each_end(model, *in_working_precision(padded), fineness)
    return jax.tree.map(lambda x: x[:, :count], logs if is_traced(logs) else to_host(logs))


def _excess(logs: PassageLogs, wanted: slice) -> int:
    return sum(int(one.exceeds(tolerance).sum()) for one in logs[wanted] for tolerance in (AIMED_ERROR, 0.02, 0.2))


def solved_logs(model: Model, conditions: Conditions, keys: Conditions, times: Array, wanted: slice) -> PassageLogs:
    """At finite times, or at any if the model `has_formula`. Only the `wanted` kinds need be accurate."""
    if has_formula(model):
        return _answered(model, shared(conditions, jax.tree.map(np.zeros_like, keys), False), times, Fineness(0, 0))
    fixed, known, at = constant((model, conditions, times))
    if is_traced(fixed, known, at):
        sharing = shared(conditions, keys, True)
        return _answered(model, sharing, times, passage_meshes(fixed, sharing.solves, at.max(), _CELLS)[BLIND_LEVEL])
    with jax.core.eval_context():
        known, at = to_host((known, at))
        sharings, tried = {mixes: shared(known, keys, mixes) for mixes in (True, False)}, []
        meshes = passage_meshes(fixed, sharings[True].solves, max(at.max(), 1e-30), _CELLS)
        meshes = meshes[
            len(sharings[True].solves.start) <= INTERPOLATED :
        ]  # A few solves run sooner than they compile.
        mixes = len(sharings[True].solves.start) < len(sharings[False].solves.start)
        # If a finer mesh does not mend the interpolated answers, the fault is that of the interpolation.
        for choice in [(True, mesh) for mesh in meshes[:-1] if mixes] + [(False, mesh) for mesh in meshes]:
            logs = _answered(fixed, sharings[choice[0]], at, choice[1])
            tried.append((_excess(logs, wanted), -len(tried), choice, logs))
            if not tried[-1][0]:
                break
    _, _, (mixes, mesh), logs = min(tried, key=lambda one: one[:2])
    if not is_traced(model, conditions, times):
        return logs
    derived = _answered(model, shared(conditions, keys, mixes), times, mesh)
    return PassageLogs(*(one._replace(value=other.value) for one, other in zip(logs, derived, strict=True)))


@compiled_for(effort="none")
def _crossing_time(model: Model, conditions: Conditions) -> Array:
    def of_row(params: Any, start: Array, t: Array) -> Array:
        one = model_with(model, params)
        return (
            jnp.max(np.array(absorbing_ends(one)) * (plain_ends(one, t) - start) ** 2)
            / coefficients(one, t, start)[1] ** 2
        )

    rows = conditions.params(model.params)
    times = jax.vmap(of_row)(rows, conditions.starts(rows), conditions.start_time + 1e-12)
    return jnp.maximum(jnp.max(times, where=jnp.isfinite(times), initial=0), 1e-20)


def logs_at_last(model: Model, conditions: Conditions, keys: Conditions) -> PassageLogs:
    """At an infinite time: at one so long that the probabilities no longer change."""
    count, fixed = len(conditions.start), constant((model, conditions))
    twice = select_rows((conditions, keys), np.tile(np.arange(count), 2))

    def at(horizon: Array, model: Model, conditions: Conditions) -> PassageLogs:
        times = horizon * np.repeat([0.5, 1], count)
        logs = solved_logs(model, conditions, twice[1], times, slice(1, 2))
        return _settled(
            *(jax.tree.map(lambda x, part=part: x[:, part], logs) for part in (slice(count), slice(count, None)))
        )

    if is_traced(fixed):
        return at(_crossing_time(*in_working_precision(fixed)) * _EVER[_BLIND_EVER], model, twice[0])
    best: Any = None
    with jax.core.eval_context():
        for horizon in float(_crossing_time(*in_working_precision(fixed))) * np.array(_EVER):
            logs = at(horizon, fixed[0], constant(twice[0]))
            error = np.nan_to_num(logs.cdf.error, nan=np.inf).max()
            if best and error > best[0] < _STILL_FALLING:  # A longer time only strains the mesh.
                break
            best = error, horizon, logs
            if not logs.cdf.exceeds(AIMED_ERROR).any():
                break
    _, horizon, logs = best
    return logs if not is_traced(model, conditions) else at(horizon, model, twice[0])


def _settled(before: PassageLogs, logs: PassageLogs) -> PassageLogs:
    numbers, (old, new) = array_module(logs), constant((before, logs))
    # Where ends have met or coefficients overflow, nothing is left to be absorbed.
    runs_out = ~(old.survival.value - new.survival.value < _STILL_FALLING) & ~(new.survival.value > -3)
    total = numbers.log(numbers.maximum(numbers.exp(logs.cdf.value).sum(0), 1e-30))
    error = new.cdf.error + _STILL_TO_COME * numbers.abs(new.cdf.value - old.cdf.value)
    cdf = LogEstimate(logs.cdf.value - numbers.where(runs_out, total, 0), error, new.cdf.depth)
    never = LogEstimate(numbers.full(error.shape, NEVER), *[numbers.zeros(error.shape)] * 2)
    return PassageLogs(never, cdf, never._replace(value=numbers.where(runs_out, NEVER, logs.survival.value)))


def inverted_logs(model: Model, start: Array, times: Array) -> tuple[Array, Array]:
    """For a model without time, by Laplace transform: (density or cdf, ends, questions); and which are doubtful."""
    ends = tuple(end for end, absorbing in zip(model.domain, absorbing_ends(model), strict=True) if absorbing)
    intervals, cumulative = _arrivals(start, times, ends=ends)
    solution = log_densities(model, intervals, cumulative)
    doubtful, (steady, known) = constant(solution).doubtful, constant((model, intervals))
    if is_traced(doubtful):
        doubtful |= ~valid_intervals(steady, Intervals(known.start, known.start, known.change, known.duration))
    logs = solution.log_density.reshape(2, len(ends), -1)
    logs = array_module(logs, times).where((times <= 0) | (logs == -np.inf), NEVER, logs)
    return logs, doubtful.reshape(logs.shape)


@hybrid
def _arrivals(start: Array, times: Array, *, ends: tuple[float, ...] = ()) -> tuple[Intervals, Array]:
    """Flat, from the axes (density or cdf, end, question). Another time stands in for one that is not positive."""
    times = xp.where(times <= 0, xp.where(times.max() > 0, constant(times.max()), 1), times)
    start, times, end = (x.ravel() for x in xp.broadcast_arrays(start, times, xp.asarray([ends] * 2)[..., None]))
    return Intervals(start, end, end - start, times), xp.arange(len(end)) >= len(end) // 2
