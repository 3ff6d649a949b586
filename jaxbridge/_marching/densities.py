"""Transition densities of a model with time: one solve for each interval, on the coarsest mesh that resolves it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._general import hides_pulses
from .._runtime import (
    Array,
    compiled_for,
    constant,
    either,
    float_type,
    in_batches,
    is_traced,
    on_cpu,
    over_batches,
    record,
    select_rows,
    static,
    to_host,
)
from .._sde import OUTSIDE, Intervals, Model, absorbing_ends, period_of, side_at
from .accuracy import AIMED_ERROR, UNDERFLOW, LogEstimate, extrapolated, safe_log
from .frames import Launch, coefficients, end_places, first_ends, frame_at, framed_coefficients, inner_state
from .levels import finenesses, least_steps
from .march import Marched, MarchLayout, absorbed_masses, layout_of, log_survival, march, nearest_four
from .straight import straight_density, straight_passage
from .timing import COARSENINGS, Fineness

_MESHES = Fineness(96, 48), Fineness(384, 192), Fineness(1536, 768)
_BLIND_MESH = Fineness(192, 96)
_EARLY, _WIDTHS = (0.25, 0.15), (3.0, 3.0)  # as `layout_of` takes them
_CHUNK_CELLS = 3072  # of all the intervals that one CPU thread solves at once
_SWEPT, _SWEPT_ERROR = 0.15, 100.0  # the sweep that is harmless, and the error for each unit beyond it


@record
class MarchGroup:
    """Intervals that are solved alike."""

    rows: Array
    fineness: Fineness = static()


def launch_of(model: Model, interval: Intervals) -> tuple[Launch, Array]:
    """And the log density if it needs no solve, or else NaN. Another interval then stands in."""
    start, end, start_time, duration = interval.start[0], interval.end[0], interval.start_time, interval.duration
    fixed, first, last = constant((model, (start_time, start), (start_time + duration, end)))
    before, after = side_at(fixed, *first), side_at(fixed, *last)
    is_solved = (before == 0) & (after != OUTSIDE)
    known = jnp.where(is_solved, np.nan, jnp.where((before == after) & (before != OUTSIDE), 0, -np.inf))
    start = jnp.where(is_solved, start, inner_state(fixed, first[0]))
    end = jnp.where(is_solved & (after == 0), end, inner_state(fixed, last[0]))
    return Launch(None, start, start_time, duration, end, jnp.where(is_solved, after, 0)), known


def wall_factor(model: Model, launch: Launch, walls: Array, places: Array) -> Array:
    """The product of the distances from the absorbing walls. The density times the variance vanishes as this does."""
    ends, factor = constant(first_ends(model, launch.start_time, launch.duration)), jnp.ones_like(places)
    for end in np.flatnonzero(absorbing_ends(model)).tolist():
        factor *= jnp.where(walls[end], jnp.abs(places - ends[end]), 1)
    return factor


def _last_density(model: Model, launch: Launch, layout: MarchLayout, marched: Marched) -> tuple[Array, Array]:
    """At the target, or the probability of its side; and whether that has underflowed."""
    points, t = layout.cells.points(len(marched.masses))[1], launch.start_time + launch.duration
    frame, target = frame_at(model, launch, t), end_places(model, launch)[1]
    numbers, weights = nearest_four(points[1::2], target := target + (layout.cells.target - constant(target)))
    places, masses = jnp.append(points[1::2][numbers], target), marched.masses[numbers]
    noise = framed_coefficients(model, frame, t, places)[1]
    factors = 2 * jnp.log(noise) - jnp.log(wall_factor(model, launch, layout.cells.walls, places))
    logs = safe_log(masses) - jnp.log(jnp.diff(points[::2])[numbers]) + factors[:4] - factors[4]
    value, least = jnp.sum(weights * logs) + log_survival(marched)[-1] - jnp.log(frame.stretch), masses.min()
    if any(absorbing_ends(model)):
        absorbed = absorbed_masses(marched)[-1, (launch.side > 0).astype(int)]
        value, least = either(launch.side == 0, (value, least), (safe_log(absorbed), absorbed))
    return value, ~(least > UNDERFLOW) | layout.stretches.is_crowded


def _best(model: Model, launch: Launch, layout: MarchLayout, meshes: list[Marched]) -> tuple[LogEstimate, ...]:
    """From the meshes alone, and from those or a straight line."""
    logs, is_lost = zip(*(_last_density(model, launch, layout, marched) for marched in meshes), strict=True)
    t = launch.start_time + launch.duration
    unit = jnp.where(launch.side == 0, coefficients(model, t, launch.target)[1] * jnp.sqrt(launch.duration), 1)
    solved = extrapolated(model, *logs)._replace(depth=-constant(logs[0] + jnp.log(unit)))
    # Cells that a drift sweeps through add noise of their own, on which the three meshes may agree by chance.
    error = solved.error + _SWEPT_ERROR * jnp.maximum(meshes[0].sweep - _SWEPT, 0)
    solved = solved._replace(error=jnp.where(is_lost[0], np.inf, error))
    if period_of(model) is not None:
        launch = launch._replace(target=launch.target + (layout.cells.target - constant(launch.target)))
    far = straight_density(model, launch)
    if any(absorbing_ends(model)):
        _, passed, is_closed = straight_passage(model, launch, launch.side > 0)
        # An end that a straight line cannot reach counts as never reached only if the meshes found nothing there.
        never = LogEstimate(-np.inf, jnp.where(jnp.isinf(solved.error), 0.0, np.inf), 0.0)
        solved = either((launch.side != 0) & is_closed, solved.or_else(never), solved)
        far = either(launch.side == 0, far, either(is_closed, never, passed))
    return solved, solved.or_else(far)


@compiled_for("fineness", effort="least")
def _both(model: Model, intervals: Intervals, fineness: Fineness) -> list[LogEstimate]:
    launches, known = jax.vmap(lambda interval: launch_of(model, interval))(intervals)
    layouts = jax.vmap(lambda launch: layout_of(model, launch, fineness, _EARLY, _WIDTHS))(launches)
    meshes = [march(model, launches, layouts, fineness, coarsening) for coarsening in COARSENINGS]
    solved = jax.vmap(lambda *one: _best(model, *one))(launches, layouts, meshes)
    return [either(jnp.isnan(known), one, LogEstimate(known, 0.0, 0.0)) for one in solved]


def _solved(model: Model, intervals: Intervals, fineness: Fineness, is_straight: bool = True) -> LogEstimate:
    """Unless it `is_straight` where that is better, it rests on the meshes alone."""
    return _both(model, intervals, fineness)[is_straight]


@compiled_for("fineness", effort="least")
def _with_gradient(model: Model, intervals: Intervals, weights: Array, fineness: Fineness) -> tuple[Any, LogEstimate]:
    def total(model: Model) -> tuple[Array, LogEstimate]:
        solved = _solved(model, intervals, fineness)
        return jnp.sum(jnp.where(weights > 0, solved.value, 0)), solved

    gradient, solved = jax.grad(total, has_aux=True)(model)
    return gradient.params, solved


def _chunk_size(fineness: Fineness) -> int:
    return max(_CHUNK_CELLS // fineness.cells // 8, 1) * 8 * (1 if on_cpu() else 64)


def _levels(model: Model, intervals: Intervals, meshes: tuple[Fineness, ...] = _MESHES) -> list[Fineness]:
    return finenesses(meshes, least_steps(model, intervals.start[:, 0], intervals.start_time, intervals.duration, True))


def blind_fineness(model: Model, intervals: Intervals) -> Fineness:
    """For traced values."""
    return _levels(model, intervals, (_BLIND_MESH,))[0]


def _on_host(model: Model, intervals: Intervals, fineness: Fineness, is_straight: bool) -> LogEstimate:
    intervals = jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), intervals)
    count, size = len(intervals.duration), _chunk_size(fineness)
    return in_batches(lambda rows: _solved(model, select_rows(intervals, rows), fineness, is_straight), count, size)


def settled_densities(
    model: Model, intervals: Intervals, strictness: float = 1, levels: int = len(_MESHES), is_straight: bool = True
) -> tuple[LogEstimate, tuple[MarchGroup, ...]]:
    """On the host: each interval goes on to finer meshes, of so many `levels`, until its error is small."""
    intervals, count = to_host(intervals), len(intervals.duration)
    meshes, best = _levels(model, intervals)[:levels], LogEstimate(*np.full((3, count), np.inf, float_type()))
    chosen, rows = np.zeros(count, int), np.arange(count)
    for level, fineness in enumerate(meshes):
        if not len(rows):
            break
        solved = _on_host(model, select_rows(intervals, rows), fineness, is_straight)
        is_better = ~(solved.error > best.error[rows])  # In float32, finer cells may lose more than they gain.
        for column, values in zip((*best, chosen), (*solved, np.full(len(rows), level)), strict=True):
            column[rows[is_better]] = values[is_better]
        rows = rows[solved.exceeds(AIMED_ERROR / strictness)]
    return best, tuple(MarchGroup(np.flatnonzero(chosen == level), meshes[level]) for level in np.unique(chosen))


def marched_densities(
    model: Model, intervals: Intervals, groups: tuple[MarchGroup, ...] | None = None, is_straight: bool = True
) -> LogEstimate:
    """Concrete values choose their own groups, unless they are given. Traced ones have one fixed mesh by default."""
    fixed = constant((model, intervals))
    if groups is None and is_traced(fixed):
        solved = _solved(model, intervals, fineness := blind_fineness(*fixed), is_straight)
        return solved._replace(
            error=jnp.where(hides_pulses(model, intervals, fineness.steps // 2), np.inf, solved.error)
        )
    if groups is None:
        with jax.core.eval_context():
            solved, groups = settled_densities(*fixed)
        if not is_traced(model, intervals):
            return solved
    solve, numbers = (_solved, jnp) if is_traced(model, intervals, groups) else (_on_host, np)
    parts = [solve(model, select_rows(intervals, group.rows), group.fineness, is_straight) for group in groups]
    order = numbers.argsort(numbers.concatenate([group.rows for group in groups]))
    return jax.tree.map(lambda *leaves: numbers.concatenate(leaves)[order], *parts)


def densities_with_gradient(model: Model, intervals: Intervals, groups: tuple[MarchGroup, ...]) -> tuple[Any, Any]:
    """On the host: the estimates in the order of the groups, and the gradient of their sum in the parameters."""
    intervals, parts = jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), intervals), []
    for group in groups:

        def of_chunk(rows: np.ndarray, used: int, group: MarchGroup = group) -> Any:
            chunk, weights = select_rows(intervals, group.rows[rows]), np.arange(len(rows)) < used
            gradient, solved = _with_gradient(model, chunk, weights, group.fineness)
            return gradient, select_rows(to_host(solved), slice(used))

        parts += over_batches(of_chunk, len(group.rows), _chunk_size(group.fineness))
    gradients, solved = zip(*parts, strict=True)
    total = jax.tree.map(lambda *leaves: np.sum(leaves, 0, np.float64), *gradients)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *solved), total
