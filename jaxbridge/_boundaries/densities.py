"""Log densities of the intervals of a model that absorbs or wraps around, each on the fewest cells that serve it.

`green.py` solves for one move with a given number of cells, and estimates its error. Every interval begins with few
cells and one winding. Those whose error is too large get four times the cells, or three times the windings, in turn.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime import (
    Array,
    constant,
    float_type,
    hybrid,
    is_traced,
    log_sum_exp,
    record,
    select_rows,
    static,
    xp,
)
from .._sde import Intervals, Model, period_of
from .green import FEWEST_CELLS, MOST_CELLS
from .problems import MoveProblem, problem_of, turns_for, wound_moves
from .solving import TAIL, Solution, gradient_parts, solve_moves

_MOST_WINDINGS = 729
_BLIND_CELLS, _BLIND_WINDINGS = 64, 9  # under `jit` without a plan
# The error of a log density is to be below the first, and below the second over their number. Most are far below.
_TOLERANCE, _TOTAL_TOLERANCE = 2e-3, 0.25
_NEGLIGIBLE = 10.0  # minus the log of the share of a winding that may be left out


@record
class CellGroup:
    """Intervals that are solved alike."""

    rows: Array
    cells: int = static()
    windings: int = static()


def _each_winding(model: Model, problem: MoveProblem, group: CellGroup) -> Solution:
    """(rows, windings)."""
    moves = wound_moves(problem, group.rows, windings=group.windings)
    result = solve_moves(model, problem.atlas, moves, group.cells)
    return Solution(*(x.reshape(-1, group.windings) for x in result))


@hybrid
def _summed(problem: MoveProblem, rows: Array, each: Solution) -> tuple[Array, Array, Array]:
    """Over the windings: the log density, the error from its cells, and the share of the windings left out."""
    found, values = xp.isfinite(each.error), each.log_density
    total = log_sum_exp(values)
    shares, left_out = xp.exp(constant(values - total[:, None])), xp.zeros(len(total))
    error = xp.sum(shares * xp.minimum(each.error, 1e3 + found * xp.abs(constant(values))), 1) * xp.where(
        problem.jumps, 10, 1
    )
    if problem.windings is not None:
        windings, half = jax.tree.map(lambda leaf: xp.asarray(leaf)[rows, None], problem.windings), values.shape[1] // 2
        turns = windings.usual + turns_for(values.shape[1])
        best = xp.take_along_axis(turns, xp.argmax(shares, 1)[:, None], 1)
        error += xp.sum(~found * xp.exp(xp.minimum(windings.log_odds_bound(turns, best), 0)), 1)
        beyond = windings.usual + np.array([-half - 1, half + 1])
        beyond = xp.where(np.array([-1, 1]) * (windings.likeliest - beyond) > 0, windings.likeliest, beyond)
        bounds = xp.exp(xp.minimum(windings.log_odds_bound(beyond, best), 0))
        left_out = xp.minimum(bounds, shares[:, np.array([0, -1])]).sum(1)
    known = xp.asarray(problem.known)[rows]
    solved = xp.isnan(known)
    value = xp.where(solved, xp.where(found.any(1) & (error < 100 - total / TAIL), total, xp.nan), known)
    return value, xp.where(solved, error, 0), xp.where(solved, left_out, 0)


class Settled(NamedTuple):
    solution: Solution
    groups: tuple[CellGroup, ...]
    windings: tuple[Solution, ...]  # of each group's rows


def settle(model: Model, problem: MoveProblem, strictness: float = 1) -> Settled:
    """On the host: give each interval more cells and more windings until its error is small."""
    count = len(problem.known)
    tolerance = min(_TOLERANCE, _TOTAL_TOLERANCE / count) / strictness
    values, errors = np.nan_to_num(problem.known, neginf=-np.inf), np.zeros(count, float_type())
    waiting, groups, windings_solved = {(FEWEST_CELLS, 1): np.flatnonzero(np.isnan(problem.known))}, [], []
    while waiting:
        cells, windings = sizes = min(waiting)
        if not len(rows := waiting.pop(sizes)):
            continue
        each = _each_winding(model, problem, CellGroup(rows, cells, windings))
        values[rows], error, left_out = _summed(problem, rows, each)
        errors[rows] = error + left_out
        # Each further level costs four times as much, so it is allowed a larger share of the error.
        allowed = min(tolerance * cells / FEWEST_CELLS, _TOLERANCE / strictness)
        narrow = (left_out > np.exp(-_NEGLIGIBLE) / strictness**2) & (windings < _MOST_WINDINGS)
        coarse = Solution(values[rows], error).exceeds(allowed) & (cells < MOST_CELLS) & ~(narrow & (error < 1))
        narrow &= ~coarse
        for wanted, larger in ((coarse, (4 * cells, windings)), (narrow, (cells, 3 * windings))):
            waiting[larger] = np.append(waiting.get(larger, rows[:0]), rows[wanted])
        if (done := ~(coarse | narrow)).any():
            groups.append(CellGroup(rows[done], cells, windings))
            windings_solved.append(select_rows(each, done))
    return Settled(Solution(values, errors), tuple(groups), tuple(windings_solved))


def gradient_of(model: Model, problem: MoveProblem, settled: Settled) -> Any:
    """Of the sum of the log densities in the parameters, on the host."""
    parts = [jax.tree.map(np.zeros_like, model.params)]
    for group, each in zip(settled.groups, settled.windings, strict=True):
        shares = np.exp(each.log_density - settled.solution.log_density[group.rows, None]).ravel()
        columns = wound_moves(problem, group.rows, windings=group.windings), shares, jax.tree.map(np.ravel, each)
        moves, shares, each = select_rows(columns, shares > 1e-9)
        parts += gradient_parts(model, problem.atlas, moves, shares, each, group.cells)
    return jax.tree.map(lambda *leaves: np.sum(leaves, 0, np.float64), *parts)


def merged(groups: tuple[CellGroup, ...], count: int) -> tuple[CellGroup, ...]:
    """Groups for all `count` intervals, with one compiled program for each number of cells."""
    cells, windings = np.full(count, min((group.cells for group in groups), default=FEWEST_CELLS)), np.ones(count, int)
    for group in groups:
        cells[group.rows], windings[group.rows] = group.cells, group.windings
    return tuple(
        CellGroup(np.flatnonzero(cells == size), int(size), int(windings[cells == size].max()))
        for size in np.unique(cells)
    )


def log_densities(
    model: Model, intervals: Intervals, cumulative: Any = True, groups: tuple[CellGroup, ...] | None = None
) -> Solution:
    """Concrete values choose their own groups, unless they are given. Traced ones have fixed groups by default."""
    count, fixed = len(intervals.duration), constant((model, intervals))
    if groups is None and is_traced(fixed):
        groups = (CellGroup(np.arange(count), _BLIND_CELLS, 1 if period_of(model) is None else _BLIND_WINDINGS),)
    if groups is None:
        with jax.core.eval_context():
            settled = settle(fixed[0], problem_of(fixed[0], fixed[1], constant(cumulative)))
        if not is_traced(model, intervals):
            return settled.solution
        groups = merged(settled.groups, count)
    problem = problem_of(model, intervals, cumulative)
    parts = [_summed(problem, group.rows, _each_winding(model, problem, group)) for group in groups]
    return _in_order(parts, [group.rows for group in groups])


@hybrid
def _in_order(parts: list[tuple[Array, ...]], rows: list[Array]) -> Solution:
    order = xp.argsort(xp.concatenate(rows))
    value, error, left_out = (xp.concatenate(column)[order] for column in zip(*parts, strict=True))
    return Solution(value, error + left_out)
