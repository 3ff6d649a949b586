"""Guided proposals for a model that absorbs or wraps around, where its bridges do not feel that.

A bridge that stays clear of the walls is the same whatever they do. One that can have only one winding is a bridge of
the unrolled model.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._boundaries import circle
from ..._runtime import Array, constant, hybrid, select_rows, xp
from ..._scalar import default_centre, walls
from ..._sde import Intervals, Model, Status, absorbed_side, period_of, unrolled
from ..request import Request
from .guided import Guided
from .interface import Job


class BoundedGuided(Guided):
    def seen_as(self, request: Request) -> Request:
        return _unbounded(request)[0]

    def plan(self, request: Request, rows: np.ndarray) -> Iterator[Job]:
        opened, unfit = _unbounded(request)
        if len(rows := rows if request.traced else rows[~unfit[rows]]):
            yield from (_as_given(job, request, unfit) for job in super().plan(opened, rows))

    def prepare(self, request: Request, rows: Array, window: Any, size: Any) -> Job:
        opened, unfit = _unbounded(request)
        return _as_given(super().prepare(opened, rows, window, size), request, unfit)


def _as_given(job: Job, request: Request, unfit: Array) -> Job:
    intervals, unfit = select_rows((request.intervals, unfit), job.rows)
    return dataclasses.replace(job, intervals=intervals).with_flag(unfit, Status.OUTSIDE_PLAN)


def _unbounded(request: Request) -> tuple[Request, Array]:
    """The request as `Guided` is to see it, and the intervals that this would get wrong."""
    model, intervals, unfit = without_boundaries(request.model, request.intervals)
    return request._replace(model=model, intervals=intervals), unfit


def without_boundaries(model: Model, intervals: Intervals) -> tuple[Model, Intervals, Array]:
    """Also the intervals that are absorbed, or may have several windings. Those get stand-ins."""
    return unrolled(model), *_opened(model, intervals)


@hybrid
def _opened(model: Model, intervals: Intervals) -> tuple[Intervals, Array]:
    if period_of(model) is None:
        unfit, centre = xp.asarray(absorbed_side(model, intervals.end) != 0), default_centre(model)
        inner = xp.where(unfit.all(), centre, intervals.end[xp.argmin(unfit)])
        start, end = xp.where(unfit, inner, intervals.ends)
        return dataclasses.replace(intervals, start=start, end=end, change=intervals.change * ~unfit), unfit
    windings = circle.windings_of(*constant((model, intervals)))
    best = xp.round(windings.likeliest)
    others = xp.logaddexp(*(windings.log_odds_bound(best + turn, best) for turn in (-1, 1)))
    unfit = ~(others < np.log(walls.NEGLIGIBLE))
    change = xp.where(unfit, 0, intervals.change + best * windings.period)
    return dataclasses.replace(intervals, end=intervals.start + change, change=change), unfit
