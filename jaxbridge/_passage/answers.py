"""The law at the times of one call. On the host, the mesh is refined until every answer is accurate."""

import functools
from typing import Any, NamedTuple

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
    padded_indices,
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
_SHORTER = 3  # the least factor from one horizon to the next


@compiled_for("fineness", effort="least")
def _at_each_end(model: Model, sharing: Sharing, times: Array, fineness: Fineness) -> PassageLogs:
    """(absorbing ends, questions)."""
    sides = np.flatnonzero(absorbing_ends(model)) > 0
    questions, shares, times = jax.tree.map(lambda x: jnp.concatenate([x] * len(sides)), (*sharing[::2], times))
    case = model.params, Sharing(questions, sharing.solves, shares), times, sides.repeat(len(times) // len(sides))
    params, sharing, times, upper = jax.tree.map(lambda x: jnp.asarray(x)[None], case)
    logs = passage_logs(model, params, sharing, times, upper, fineness)
    return jax.tree.map(lambda x: x.reshape(len(sides), -1), logs)


def _answered(model: Model, sharing: Sharing, times: Array, fineness: Fineness) -> PassageLogs:
    count, room = len(times), capacity(max(len(times), _FEWEST_QUESTIONS))
    if is_traced(constant((model, sharing, times))):
        return _at_each_end(model, in_working_precision(sharing), in_working_precision(times), fineness)
    sharing = in_working_precision(sharing.padded(room, solve_room(len(sharing.solves.start))))
    logs = _at_each_end(model, sharing, in_working_precision(times[padded_indices(np.arange(count), room)]), fineness)
    return jax.tree.map(lambda x: x[:, :count], logs if is_traced(logs) else to_host(logs))


class _Attempt(NamedTuple):
    interpolates: bool
    fineness: Fineness
    horizon: float  # Later times are left out.


def _attempted(model: Model, sharing: Sharing, times: Array, attempt: _Attempt) -> PassageLogs:
    return _answered(model, sharing, times * (constant(times) <= attempt.horizon), attempt.fineness)


def _refined(
    model: Model, conditions: Conditions, keys: Conditions, times: np.ndarray, wanted: slice
) -> tuple[PassageLogs, list[tuple[_Attempt, list[np.ndarray]]]]:
    """On the host: the best answers; and each attempt that gave any, with those of each kind that it improved.

    Before a finer mesh is compiled, the same one is tried on shorter times, which it resolves better.
    """
    sharings, attempts = {mixes: shared(conditions, keys, mixes) for mixes in (True, False)}, []
    count = len(sharings[True].solves.start)
    meshes = passage_meshes(model, sharings[True].solves, max(times.max(), 1e-30), _CELLS)
    meshes = meshes[count <= INTERPOLATED :]  # A few solves run sooner than they compile.
    # If a finer mesh does not mend the interpolated answers, the fault is that of the interpolation.
    choices = [(True, mesh) for mesh in meshes[:-1] if count < len(sharings[False].solves.start)]
    best: Any = None
    waiting = times
    for interpolates, fineness in choices + [(False, mesh) for mesh in meshes]:
        limit = np.inf
        while (waiting <= limit).any():
            attempt = _Attempt(interpolates, fineness, waiting[waiting <= limit].max())
            logs = _attempted(model, sharings[interpolates], times, attempt)
            pairs = list(zip(logs, best or logs, strict=True))
            is_better = [(best is None) | ((new.error < old.error) & (times <= attempt.horizon)) for new, old in pairs]
            choose = (functools.partial(np.where, where) for where in is_better)
            best = PassageLogs(*(jax.tree.map(one, *pair) for one, pair in zip(choose, pairs, strict=True)))
            attempts += [(attempt, is_better)] * bool(np.any(is_better))
            waiting = times[np.any([one.exceeds(AIMED_ERROR) for one in best[wanted]], (0, 1)) & (times > 0)]
            limit = attempt.horizon / _SHORTER if attempt.horizon > 0 else -np.inf
    return best, attempts


def blind_mesh(model: Model, conditions: Conditions, horizon: Array) -> Fineness:
    """For traced values."""
    return passage_meshes(model, conditions, horizon, _CELLS)[BLIND_LEVEL]


def solved_logs(model: Model, conditions: Conditions, keys: Conditions, times: Array, wanted: slice) -> PassageLogs:
    """At finite times, or at any if the model `has_formula`. Only the `wanted` kinds need be accurate."""
    if has_formula(model):
        return _answered(model, shared(conditions, jax.tree.map(np.zeros_like, keys), False), times, Fineness(0, 0))
    fixed, known, at = constant((model, conditions, times))
    if is_traced(fixed, known, at):
        sharing = shared(conditions, keys, True)
        return _answered(model, sharing, times, blind_mesh(fixed, known, at.max()))
    with jax.core.eval_context():
        logs, attempts = _refined(fixed, to_host(known), keys, np.asarray(at), wanted)
    for attempt, is_better in attempts if is_traced(model, conditions, times) else ():
        derived = _attempted(model, shared(conditions, keys, attempt.interpolates), times, attempt)
        each = zip(is_better, derived, logs, strict=True)
        logs = PassageLogs(*(old._replace(value=jnp.where(where, new.value, old.value)) for where, new, old in each))
    return logs


@compiled_for(effort="none")
def _crossing_time(model: Model, conditions: Conditions) -> Array:
    def of_row(params: Any, start: Array, t: Array) -> Array:
        one = model_with(model, params)
        distances = np.array(absorbing_ends(one)) * (plain_ends(one, t) - start) / coefficients(one, t, start)[1]
        return jnp.max(distances**2)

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
        return _settled(select_rows(logs, np.s_[:, :count]), select_rows(logs, np.s_[:, count:]))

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
