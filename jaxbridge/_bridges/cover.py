"""Covering a batch of intervals with charts and lattices that are fine enough for each."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.records import is_abstract, is_traced, numpy_for, select_rows
from ..models._chart import CHART_CELLS, Chart, make_chart
from ..models._coefficients import Coefficients
from ..models._lattice import FEWEST_CELLS
from ..models._validation import check_window
from ..models._window import Window, find_window
from .status import Status
from .tasks import Intervals, Tasks, on_chart

T = TypeVar("T")
_DEEPEST_SPLIT, _DEEPEST_LATTICE_SPLIT = 7, 3


class Part(NamedTuple):
    """Intervals that share a chart."""

    rows: np.ndarray
    window: Window
    chart: Chart
    tasks: Tasks

    def only(self, chosen: np.ndarray) -> "Part":
        return self._replace(rows=self.rows[chosen], tasks=select_rows(self.tasks, chosen))


def window_for(model: Coefficients, intervals: Intervals, free: bool) -> Window:
    """The window of the bridges or, if `free`, of stationary paths as well."""
    numpy = numpy_for(intervals)
    states = numpy.concatenate([intervals.start, intervals.end])
    durations = numpy.append(intervals.duration, 1e30) if free else intervals.duration
    window = find_window(model, states, durations, free=free)
    check_window(window)
    return window


def part_on(model: Coefficients, intervals: Intervals, rows: Any, window: Window, cells: int = CHART_CELLS) -> Part:
    chart = make_chart(model, window, cells=cells)
    return Part(rows, window, chart, on_chart(model, chart, rows_of(intervals, rows)))


def rows_of(intervals: Intervals, rows: Any) -> Intervals:
    return select_rows(jax.tree.map(jnp.asarray, intervals) if is_traced(rows) else intervals, rows)


def charted_parts(
    model: Coefficients, intervals: Intervals, rows: np.ndarray, free: bool = False, depth: int = 0
) -> Iterator[Part]:
    """Cover the rows with charts, splitting a batch whose scales are too far apart for one."""
    own = select_rows(intervals, rows)
    part = part_on(model, intervals, rows, window_for(model, own, free))
    if is_abstract(model, intervals) or depth == _DEEPEST_SPLIT or len(rows) == 1 or free:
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
    model: Coefficients,
    intervals: Intervals,
    rows: np.ndarray,
    attempt: Callable[[np.ndarray, Window, int], tuple[T, np.ndarray]],
    most_cells: int,
    cells: int = FEWEST_CELLS,
    depth: int = 0,
) -> Iterator[tuple[T, np.ndarray]]:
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
