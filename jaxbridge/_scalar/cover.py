"""Covering a batch of intervals with charts and lattices that are fine enough for each."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._runtime import Array, hybrid, is_traced, record, select_rows, xp
from .._sde import Intervals, Model, Status, flagged
from . import generator
from .chart import CHART_CELLS, Chart, make_chart, moves
from .checks import check_finite_speed, check_window
from .window import Window, find_window

_T = TypeVar("_T")
_DEEPEST_SPLIT, _DEEPEST_LATTICE_SPLIT = 7, 3


@record
class Charted:
    """Some rows of a batch of intervals, placed on one chart."""

    window: Window
    chart: Chart
    rows: Array
    origin: Array  # the start, on the chart
    move: Array  # from there to the end
    duration: Array
    status: Array  # whether the chart holds and resolves each of them

    @property
    def ends(self) -> Array:
        return _ends(self.origin, self.move)

    def only(self, chosen: np.ndarray) -> "Charted":
        columns = (self.rows, self.origin, self.move, self.duration, self.status)
        return Charted(self.window, self.chart, *select_rows(columns, chosen))


@hybrid
def _ends(origin: Array, move: Array) -> Array:
    return xp.stack([origin, origin + move])


@hybrid
def _window_around(model: Model, intervals: Intervals, *, free: bool = False) -> Window:
    durations = xp.append(intervals.duration, 1e30) if free else intervals.duration
    return find_window(model, intervals.ends, durations, free=free)


def window_for(model: Model, intervals: Intervals, free: bool = False) -> Window:
    """The window of the bridges or, if `free`, of stationary paths as well."""
    check_window(window := _window_around(model, intervals, free=free))
    return window


@hybrid
def _placed(model: Model, chart: Chart, intervals: Intervals) -> tuple[Array, ...]:
    ends, duration = intervals.ends, intervals.duration
    origin, move, _ = moves(model, chart, ends, intervals.change)
    slack = 1e-3 * (chart.states[-1] - chart.states[0]) * chart.walls
    inside = xp.all((ends >= chart.states[0] - slack[0]) & (ends <= chart.states[-1] + slack[1]), axis=0)
    resolved = chart.resolves(origin, duration) & chart.resolves(origin + move, duration)
    return origin, move, duration, flagged(flagged(0, ~resolved, Status.UNRESOLVED), ~inside, Status.OUTSIDE_PLAN)


def on_chart(model: Model, intervals: Intervals, rows: Any, window: Window, cells: int = CHART_CELLS) -> Charted:
    chart = make_chart(model, window, cells=cells)
    return Charted(window, chart, rows, *_placed(model, chart, select_rows(intervals, rows)))


def chart_cover(
    model: Model, intervals: Intervals, rows: np.ndarray, free: bool = False, depth: int = 0
) -> Iterator[Charted]:
    """Cover the rows with charts, splitting a batch whose scales are too far apart for one."""
    members = select_rows(intervals, rows)
    part = on_chart(model, intervals, rows, window_for(model, members, free))
    if is_traced(model, intervals) or depth == _DEEPEST_SPLIT or len(rows) == 1 or free:
        yield part
        return
    resolved = np.asarray(part.status) == Status.OK
    if resolved.any():
        yield part.only(resolved)
    for rest in [rows[~resolved]] if resolved.any() else halves(members, rows):
        if len(rest):
            yield from chart_cover(model, intervals, rest, free, depth + 1)


def halves(intervals: Intervals, rows: np.ndarray) -> list[np.ndarray]:
    """Split by duration if those differ much, else by place."""
    durations = np.log(intervals.duration)
    if np.ptp(durations) > np.log(30):
        short = durations < (durations.min() + durations.max()) / 2
        return [rows[short], rows[~short]]
    return np.array_split(rows[np.argsort(intervals.start + intervals.end, kind="stable")], 2)


def lattice_cover(
    model: Model,
    intervals: Intervals,
    rows: np.ndarray,
    attempt: Callable[[np.ndarray, Window, int], tuple[_T, np.ndarray]],
    most_cells: int,
    cells: int = generator.FEWEST_CELLS,
    depth: int = 0,
    window_of: Callable[[Model, Intervals], Window] = window_for,
) -> Iterator[tuple[_T, np.ndarray]]:
    """Give each row the coarsest lattice that is accurate for it.

    `attempt(rows, window, cells)` returns anything, and each row's error over its tolerance. Those
    results are yielded, each with a mask of the rows that it serves.
    """
    members = select_rows(intervals, rows)
    result, errors = attempt(rows, window_of(model, members), cells)
    done = (errors < 1) | (cells >= most_cells)
    if done.any():
        yield result, done
    # Fewer intervals have a narrower window, and so finer cells.
    if depth < _DEEPEST_LATTICE_SPLIT and len(rows) > 1 and (done.any() or np.isinf(errors).any()):
        rests, depth = [rows[~done]] if done.any() else halves(members, rows), depth + 1
    else:
        rests, cells = [rows[~done]], 2 * cells
    for rest in rests:
        if len(rest):
            yield from lattice_cover(model, intervals, rest, attempt, most_cells, cells, depth, window_of)


def stationary_window(model: Model, intervals: Intervals, need: str, remedy: str) -> Window:
    """The window of stationary paths, or a ValueError that names the method with the `need` for them."""
    try:
        window = window_for(model, intervals, True)
    except ValueError:  # paths with no stationary law run off, and that is the cause to name
        check_finite_speed(model, need, remedy, window_for(model, intervals, False))
        raise
    check_finite_speed(model, need, remedy, window)
    return window
