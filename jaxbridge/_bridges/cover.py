"""Covering a batch of intervals with charts and lattices that are fine enough for each."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._runtime import hybrid, is_traced, select_rows, xp
from .._scalar import CHART_CELLS, FEWEST_CELLS, Chart, Window, check_window, find_window, make_chart
from .._sde import Intervals, Model, Status
from .tasks import Tasks, on_chart

_T = TypeVar("_T")
_DEEPEST_SPLIT, _DEEPEST_LATTICE_SPLIT = 7, 3


class Part(NamedTuple):
    """Intervals that share a chart."""

    rows: np.ndarray
    window: Window
    chart: Chart
    tasks: Tasks

    def only(self, chosen: np.ndarray) -> "Part":
        return self._replace(rows=self.rows[chosen], tasks=select_rows(self.tasks, chosen))


@hybrid
def _window_around(model: Model, intervals: Intervals, *, free: bool = False) -> Window:
    durations = xp.append(intervals.duration, 1e30) if free else intervals.duration
    return find_window(model, intervals.ends, durations, free=free)


def window_for(model: Model, intervals: Intervals, free: bool) -> Window:
    """The window of the bridges or, if `free`, of stationary paths as well."""
    check_window(window := _window_around(model, intervals, free=free))
    return window


def part_on(model: Model, intervals: Intervals, rows: Any, window: Window, cells: int = CHART_CELLS) -> Part:
    chart = make_chart(model, window, cells=cells)
    return Part(rows, window, chart, on_chart(model, chart, select_rows(intervals, rows)))


def charted_parts(
    model: Model, intervals: Intervals, rows: np.ndarray, free: bool = False, depth: int = 0
) -> Iterator[Part]:
    """Cover the rows with charts, splitting a batch whose scales are too far apart for one."""
    own = select_rows(intervals, rows)
    part = part_on(model, intervals, rows, window_for(model, own, free))
    if is_traced(model, intervals) or depth == _DEEPEST_SPLIT or len(rows) == 1 or free:
        yield part
        return
    resolved = np.asarray(part.tasks.status) == Status.OK
    if resolved.any():
        yield part.only(resolved)
    for rest in [rows[~resolved]] if resolved.any() else _halves(own, rows):
        if len(rest):
            yield from charted_parts(model, intervals, rest, free, depth + 1)


def _halves(intervals: Intervals, rows: np.ndarray) -> list[np.ndarray]:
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
    cells: int = FEWEST_CELLS,
    depth: int = 0,
) -> Iterator[tuple[_T, np.ndarray]]:
    """Give each row the coarsest lattice that is accurate for it.

    `attempt(rows, window, cells)` returns anything, and each row's error over its tolerance. Those
    results are yielded, each with a mask of the rows that it serves.
    """
    own = select_rows(intervals, rows)
    result, errors = attempt(rows, window_for(model, own, False), cells)
    done = (errors < 1) | (cells >= most_cells)
    if done.any():
        yield result, done
    # Fewer intervals have a narrower window, and so finer cells.
    if depth < _DEEPEST_LATTICE_SPLIT and len(rows) > 1 and (done.any() or np.isinf(errors).any()):
        rests, depth = [rows[~done]] if done.any() else _halves(own, rows), depth + 1
    else:
        rests, cells = [rows[~done]], 2 * cells
    for rest in rests:
        if len(rest):
            yield from lattice_cover(model, intervals, rest, attempt, most_cells, cells, depth)
