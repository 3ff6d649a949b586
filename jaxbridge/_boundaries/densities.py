"""Log densities of many intervals of a model that absorbs or wraps around, each on as few cells as serve it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import (
    Array,
    compiled_for,
    constant,
    float_type,
    from_chunks,
    hybrid,
    in_chunks,
    in_threads,
    is_traced,
    log_sum_exp,
    on_cpu,
    padded_indices,
    power_of_two,
    record,
    select_rows,
    static,
    to_host,
    xp,
)
from .._scalar import check_window, seams
from .._sde import Intervals, Model, absorbed_side, may_jump, period_of, with_leaves
from .atlas import Atlas, bounded_window, even_window, make_atlas
from .circle import Windings, windings_of
from .green import FEWEST_CELLS, log_far_tail, log_green, log_green_slopes
from .meshing import Meshed, Moves, meshed

_MOST_CELLS, _MOST_WINDINGS = 1024, 729
_BLIND_CELLS, _BLIND_WINDINGS = 64, 9  # under `jit` without a plan
_CHUNK_CELLS = 1024  # of the moves that a CPU solves together
_TOLERANCE, _TOTAL_TOLERANCE = 2e-3, 0.05  # for the error of one log density, and of the sum of all
_NEGLIGIBLE = 10.0  # minus the log of the share of a winding that may be left out
_DOUBTFUL = 0.02  # an error that is reported
_TAIL = 30.0  # Below minus this, the error that a log density may have grows in proportion to it.
_LOG_ZERO = -1e30


@record
class Group:
    """Intervals that are solved alike."""

    rows: Array
    cells: int = static()
    windings: int = static()


class Solution(NamedTuple):
    """For each interval. It is -inf, with no error, for a move to an end that cannot be reached."""

    log_density: Array
    error: Array

    def exceeds(self, tolerance: float) -> Array:
        return ~((self.error < tolerance) | (self.error < tolerance * -self.log_density / _TAIL))

    @property
    def doubtful(self) -> Array:
        return self.exceeds(_DOUBTFUL)


class Problem(NamedTuple):
    atlas: Atlas
    moves: Moves  # with a stand-in for each that needs no solving
    known: Array  # the log density of those, and else NaN
    windings: Windings | None
    jumps: Array  # whether a coefficient may jump. Extrapolation does not remove the error of that cell.


def problem_of(model: Model, intervals: Intervals, cumulative: Any = True) -> Problem:
    """An end on a boundary asks for the probability of absorption by then, or unless `cumulative` for its density."""
    fixed, known = constant((model, intervals))
    windings = None if period_of(model) is None else windings_of(fixed, known)
    check_window(window := _window(fixed, known, windings))
    return _posed(
        model,
        intervals,
        make_atlas(fixed, window),
        windings,
        np.asarray(cumulative) if not is_traced(cumulative) else cumulative,
    )


@hybrid
def _window(model: Model, intervals: Intervals, windings: Windings | None) -> Any:
    if windings is None:
        return bounded_window(model, intervals.ends, intervals.duration)
    ends = xp.stack([windings.start, windings.start + intervals.change + windings.usual * windings.period])
    # The outer windings lie about as far from the usual one as a bridge reaches.
    return even_window(xp.stack([(ends - 3 * windings.reach).min(), (ends + 3 * windings.reach).max()]))


@hybrid
def _posed(model: Model, intervals: Intervals, atlas: Atlas, windings: Windings | None, cumulative: Array) -> Problem:
    first, last = (xp.asarray(absorbed_side(model, own)) for own in (intervals.start, intervals.end))
    reached = xp.where(last < 0, atlas.absorbs[0], atlas.absorbs[1])
    known = xp.where(
        first != 0, xp.where(cumulative & (first == last), 0, -xp.inf), xp.where((last == 0) | reached, xp.nan, -xp.inf)
    )
    start, end, change, solved = intervals.start, intervals.end, intervals.change, xp.isnan(known)
    if windings is not None:
        start = windings.start + (start - constant(start))
        change = change + windings.usual * windings.period
        end = start + change
    middle = xp.interp(atlas.span / 2, atlas.positions, atlas.states)
    columns = (xp.where(solved, own, other) for own, other in ((start, middle), (end, middle), (change, 0)))
    return Problem(
        atlas,
        Moves(*columns, intervals.duration, last * solved, cumulative & solved),
        known,
        windings,
        xp.asarray(may_jump(model)) | (windings is not None and seams(constant(model))[0]),
    )


def _turns(windings: int) -> np.ndarray:
    return np.arange(windings) - windings // 2


@hybrid
def _wound(problem: Problem, rows: Array, *, windings: int = 1) -> Moves:
    """A move for each of the rows' windings in turn."""
    moves = jax.tree.map(lambda own: xp.repeat(xp.asarray(own)[rows], windings), problem.moves)
    if problem.windings is None:
        return moves
    turns = (xp.asarray(problem.windings.period)[rows, None] * _turns(windings)).ravel()
    return moves._replace(end=moves.end + turns, change=moves.change + turns)


@compiled_for("cells", effort="least")
def _prepared(model: Model, atlas: Atlas, moves: Moves, cells: int) -> tuple[Meshed, Solution]:
    mesh = meshed(model, atlas, moves, cells)
    return mesh, Solution(*log_far_tail(mesh.cells))


def _solved(model: Model, atlas: Atlas, moves: Moves, cells: int) -> Solution:
    mesh, far = _prepared(model, atlas, moves, cells)
    return _better(Solution(*log_green(mesh.cells)), far, mesh.log_measure, mesh.error)


@hybrid
def _better(near: Solution, far: Solution, log_measure: Array, mesh_error: Array) -> Solution:
    value, error = (xp.where(far.error < near.error, *pair) for pair in zip(far, near, strict=True))
    return Solution(xp.where(xp.isfinite(error), value + log_measure, _LOG_ZERO), error + mesh_error)


@compiled_for("cells", effort="least")
def _pulled_back(model: Model, atlas: Atlas, moves: Moves, slopes: Any, cells: int) -> Any:
    def prepared(params: Any) -> tuple[Any, ...]:
        mesh, far = _prepared(with_leaves(model, params), atlas, moves, cells)
        return mesh.cells, mesh.log_measure, far.log_density

    return jax.vjp(prepared, model.params)[1](slopes)[0]


def _chunk_gradient(model: Model, atlas: Atlas, moves: Moves, factors: Array, is_far: Array, cells: int) -> Any:
    slopes = log_green_slopes(_prepared(model, atlas, moves, cells)[0].cells)
    near = jax.tree.map(lambda own: own * (factors * ~is_far), slopes)
    return _pulled_back(model, atlas, moves, (near, factors, factors * is_far), cells)


def _chunk_size(cells: int) -> int:
    return max(_CHUNK_CELLS // cells, 4) * (1 if on_cpu() else 64)


@compiled_for("cells")
def _solved_in_program(model: Model, atlas: Atlas, moves: Moves, cells: int) -> Solution:
    chunks = in_chunks(moves, min(_chunk_size(cells), power_of_two(count := len(moves.start))))
    return from_chunks(lax.map(jax.checkpoint(lambda own: _solved(model, atlas, own, cells)), chunks), count)


def _over_chunks(function: Callable[[np.ndarray, int], Any], count: int, cells: int) -> list[Any]:
    """`function` of some of the rows, padded to one size, and of how many are no padding."""

    def of_chunk(first: int) -> Any:
        rows = np.arange(first, min(first + size, count))
        with jax.core.eval_context():
            return to_host(function(padded_indices(rows, size), len(rows)))

    size = _chunk_size(cells)
    return in_threads([functools.partial(of_chunk, first) for first in range(0, count, size)])


def _each_winding(model: Model, problem: Problem, group: Group) -> Solution:
    """(rows, windings)."""
    moves = _wound(problem, group.rows, windings=group.windings)
    count, size = len(moves.start), _chunk_size(group.cells)

    def of_chunk(rows: np.ndarray, _: int = 0) -> Solution:
        return _solved(model, problem.atlas, select_rows(moves, rows), group.cells)

    if is_traced(constant((model, moves))):
        result = _solved_in_program(model, problem.atlas, moves, group.cells)
    elif is_traced(model, moves):
        # Outside `jit`, a derivative reuses the programs of the values.
        parts = map(of_chunk, padded_indices(np.arange(count), count + -count % size).reshape(-1, size))
        result = jax.tree.map(lambda *own: jnp.concatenate(own)[:count], *parts)
    else:
        result = jax.tree.map(lambda *own: np.concatenate(own)[:count], *_over_chunks(of_chunk, count, group.cells))
    return Solution(*(own.reshape(-1, group.windings) for own in result))


@hybrid
def _summed(problem: Problem, rows: Array, each: Solution) -> tuple[Array, Array, Array]:
    """Over the windings: the log density, the error from its cells, and the share of the windings left out."""
    found, values = xp.isfinite(each.error), each.log_density
    total = log_sum_exp(values)
    shares, left_out = xp.exp(constant(values - total[:, None])), xp.zeros(len(total))
    error = xp.sum(shares * xp.minimum(each.error, 1e3), 1) * xp.where(problem.jumps, 10, 1)
    if problem.windings is not None:
        windings, half = jax.tree.map(lambda own: xp.asarray(own)[rows, None], problem.windings), values.shape[1] // 2
        turns = windings.usual + _turns(values.shape[1])
        best = xp.take_along_axis(turns, xp.argmax(shares, 1)[:, None], 1)
        error += xp.sum(~found * xp.exp(xp.minimum(windings.log_odds_bound(turns, best), 0)), 1)
        beyond = windings.usual + np.array([-half - 1, half + 1])
        beyond = xp.where(np.array([-1, 1]) * (windings.likeliest - beyond) > 0, windings.likeliest, beyond)
        bounds = xp.exp(xp.minimum(windings.log_odds_bound(beyond, best), 0))
        left_out = xp.minimum(bounds, shares[:, np.array([0, -1])]).sum(1)
    known = xp.asarray(problem.known)[rows]
    solved = xp.isnan(known)
    value = xp.where(solved, xp.where(found.any(1) & (error < 100 - total / _TAIL), total, xp.nan), known)
    return value, xp.where(solved, error, 0), xp.where(solved, left_out, 0)


class Settled(NamedTuple):
    solution: Solution
    groups: tuple[Group, ...]
    windings: tuple[Solution, ...]  # of each group's rows


def settle(model: Model, problem: Problem, strictness: float = 1) -> Settled:
    """On the host: give each interval more cells and more windings until its error is small."""
    count = len(problem.known)
    tolerance = min(_TOLERANCE, _TOTAL_TOLERANCE / count) / strictness
    values, errors = np.nan_to_num(problem.known, neginf=-np.inf), np.zeros(count, float_type())
    waiting, groups, windings_solved = {(FEWEST_CELLS, 1): np.flatnonzero(np.isnan(problem.known))}, [], []
    while waiting:
        cells, windings = sizes = min(waiting)
        if not len(rows := waiting.pop(sizes)):
            continue
        each = _each_winding(model, problem, Group(rows, cells, windings))
        values[rows], error, left_out = _summed(problem, rows, each)
        errors[rows] = error + left_out
        # Each further level costs four times as much, so it is allowed a larger share of the error.
        allowed = min(tolerance * cells / FEWEST_CELLS, _TOLERANCE / strictness)
        narrow = (left_out > np.exp(-_NEGLIGIBLE) / strictness**2) & (windings < _MOST_WINDINGS)
        coarse = Solution(values[rows], error).exceeds(allowed) & (cells < _MOST_CELLS) & ~(narrow & (error < 1))
        narrow &= ~coarse
        for wanted, larger in ((coarse, (4 * cells, windings)), (narrow, (cells, 3 * windings))):
            waiting[larger] = np.append(waiting.get(larger, rows[:0]), rows[wanted])
        if (done := ~(coarse | narrow)).any():
            groups.append(Group(rows[done], cells, windings))
            windings_solved.append(select_rows(each, done))
    return Settled(Solution(values, errors), tuple(groups), tuple(windings_solved))


def gradient_of(model: Model, problem: Problem, settled: Settled) -> Any:
    """Of the sum of the log densities in the parameters, on the host."""
    parts = [jax.tree.map(np.zeros_like, model.params)]

    def add(group: Group, each: Solution) -> None:
        shares = np.exp(each.log_density - settled.solution.log_density[group.rows, None]).ravel()
        columns = _wound(problem, group.rows, windings=group.windings), shares, each.error.ravel() >= 1
        moves, factors, is_far = select_rows(columns, shares > 1e-9)

        def of_chunk(rows: np.ndarray, count: int) -> Any:
            own = factors[rows] * (np.arange(len(rows)) < count)
            return _chunk_gradient(model, problem.atlas, select_rows(moves, rows), own, is_far[rows], group.cells)

        parts.extend(_over_chunks(of_chunk, len(factors), group.cells))

    for pair in zip(settled.groups, settled.windings, strict=True):
        add(*pair)
    return jax.tree.map(lambda *own: np.sum(own, 0, np.float64), *parts)


def merged(groups: tuple[Group, ...], count: int) -> tuple[Group, ...]:
    """Groups for all `count` intervals, with one compiled program for each number of cells."""
    cells, windings = np.full(count, min((group.cells for group in groups), default=FEWEST_CELLS)), np.ones(count, int)
    for group in groups:
        cells[group.rows], windings[group.rows] = group.cells, group.windings
    return tuple(
        Group(np.flatnonzero(cells == own), int(own), int(windings[cells == own].max())) for own in np.unique(cells)
    )


@hybrid
def _in_order(parts: list[tuple[Array, ...]], rows: list[Array]) -> Solution:
    order = xp.argsort(xp.concatenate(rows))
    value, error, left_out = (xp.concatenate(own)[order] for own in zip(*parts, strict=True))
    return Solution(value, error + left_out)


def log_densities(
    model: Model, intervals: Intervals, cumulative: Any = True, groups: tuple[Group, ...] | None = None
) -> Solution:
    """Concrete values choose their own groups, unless they are given. Traced ones have fixed groups by default."""
    count, fixed = len(intervals.duration), constant((model, intervals))
    if groups is None and is_traced(fixed):
        groups = (Group(np.arange(count), _BLIND_CELLS, 1 if period_of(model) is None else _BLIND_WINDINGS),)
    if groups is None:
        with jax.core.eval_context():
            settled = settle(fixed[0], problem_of(*fixed, constant(cumulative)))
        if not is_traced(model, intervals):
            return settled.solution
        groups = merged(settled.groups, count)
    problem = problem_of(model, intervals, cumulative)
    parts = [_summed(problem, group.rows, _each_winding(model, problem, group)) for group in groups]
    return _in_order(parts, [group.rows for group in groups])
