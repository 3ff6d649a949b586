"""Intervals as moves to be solved for: their atlas, the usual winding, and those whose answer is known."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime import (
    Array,
    constant,
    hybrid,
    xp,
)
from .._scalar import check_window, seams
from .._sde import Intervals, Model, absorbed_side, may_jump, period_of
from .atlas import Atlas, bounded_window, even_window, make_atlas
from .circle import Windings, windings_of
from .meshing import Moves


class MoveProblem(NamedTuple):
    atlas: Atlas
    moves: Moves  # with a stand-in for each that needs no solving
    known: Array  # the log density of those, and else NaN
    windings: Windings | None
    jumps: Array  # whether a coefficient may jump. Extrapolation does not remove the error of that cell.


def problem_of(model: Model, intervals: Intervals, cumulative: Any = True) -> MoveProblem:
    """An end on a boundary asks for the probability of absorption by then, or unless `cumulative` for its density."""
    fixed, known = constant((model, intervals))
    windings = None if period_of(model) is None else windings_of(fixed, known)
    check_window(window := _window(fixed, known, windings))
    return _posed(model, intervals, make_atlas(fixed, window), windings, cumulative)


@hybrid
def _window(model: Model, intervals: Intervals, windings: Windings | None) -> Any:
    if windings is None:
        return bounded_window(model, intervals.ends, intervals.duration)
    ends = xp.stack([windings.start, windings.start + intervals.change + windings.usual * windings.period])
    # The outer windings lie about as far from the usual one as a bridge reaches.
    return even_window(xp.stack([(ends - 3 * windings.reach).min(), (ends + 3 * windings.reach).max()]))


@hybrid
def _posed(
    model: Model, intervals: Intervals, atlas: Atlas, windings: Windings | None, cumulative: Array
) -> MoveProblem:
    first, last = (xp.asarray(absorbed_side(model, x)) for x in (intervals.start, intervals.end))
    reached = xp.where(last < 0, atlas.absorbs[0], atlas.absorbs[1])
    stays, arrives = (
        xp.where(cumulative & (first == last), 0, -xp.inf),
        xp.where((last == 0) | reached, xp.nan, -xp.inf),
    )
    known = xp.where(first != 0, stays, arrives)
    start, end, change, solved = intervals.start, intervals.end, intervals.change, xp.isnan(known)
    if windings is not None:
        start = windings.start + (start - constant(start))
        change = change + windings.usual * windings.period
        end = start + change
    middle = xp.interp(atlas.span / 2, atlas.positions, atlas.states)
    start, end, change = xp.where(solved, start, middle), xp.where(solved, end, middle), xp.where(solved, change, 0)
    moves = Moves(start, end, change, intervals.duration, last * solved, cumulative & solved)
    jumps = xp.asarray(may_jump(model)) | (windings is not None and seams(constant(model))[0])
    return MoveProblem(atlas, moves, known, windings, jumps)


def turns_for(windings: int) -> np.ndarray:
    return np.arange(windings) - windings // 2


@hybrid
def wound_moves(problem: MoveProblem, rows: Array, *, windings: int = 1) -> Moves:
    """A move for each of the rows' windings in turn."""
    moves = jax.tree.map(lambda leaf: xp.repeat(xp.asarray(leaf)[rows], windings), problem.moves)
    if problem.windings is None:
        return moves
    turns = (xp.asarray(problem.windings.period)[rows, None] * turns_for(windings)).ravel()
    return moves._replace(end=moves.end + turns, change=moves.change + turns)
