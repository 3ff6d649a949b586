"""One method made ready for some of the intervals."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._runtime import Array, is_traced, record, select_rows, static
from .._scalar import Window, unit_process
from .._sde import Intervals, Model, Status, flagged
from . import crossing, ea1
from .analytic import AnalyticSampler
from .approximate import ApproximateSampler, approximate_tasks
from .assessment import assess
from .cover import Part, part_on
from .guided import GuidedSampler, guided_tasks
from .hits import stationary_starts
from .lattice import LatticeSampler, lattice_on
from .tasks import Options, Sampler, Tasks

_TRACED_STEPS = 200  # for crossing, when nothing is known of the model


@record
class Group:
    """The choices for some intervals that fix shapes, and so cannot be made under `jit`."""

    rows: Any
    window: Window | None
    method: str = static()
    size: int = static(default=0)  # crossing's substeps, the lattice's cells, or EA1's room for points
    edge_limits: Any = None  # in a plan: the chance of reaching the window's edge that each row may have


class Job(NamedTuple):
    group: Group
    sampler: Sampler
    tasks: Tasks


class Problem(NamedTuple):
    """What is to be drawn."""

    model: Model
    intervals: Intervals
    shares: Array
    options: Options


def direct_job(problem: Problem, method: str, rows: Any) -> Job:
    """A job for a method that needs no chart."""
    model, intervals = problem.model, select_rows(problem.intervals, rows)
    group = Group(rows, None, method)
    if method == "analytic":
        return Job(group, AnalyticSampler(model), Tasks(intervals, np.zeros(len(rows), np.int8)))
    return Job(group, ApproximateSampler(model, problem.options), approximate_tasks(model, intervals, problem.shares))


def guided_job(problem: Problem, part: Part) -> tuple[Job, Array]:
    """The job, and the efficiency of each interval's weights."""
    assessment = assess(part.chart, part.tasks.origin, part.tasks.move, part.tasks.duration)
    tasks = guided_tasks(part.tasks, assessment, problem.shares, options=problem.options)
    job = Job(Group(part.rows, part.window, "guided"), GuidedSampler(part.chart, problem.options), tasks)
    return job, assessment.efficiency


def crossing_job(problem: Problem, part: Part, method: str, substeps: int | None = None) -> Job:
    model, _, shares, options = problem
    substeps = options.substeps or substeps or -(-_TRACED_STEPS // len(shares))
    sampler = crossing.CrossingSampler(
        unit_process(model, part.chart), stationary_starts(part.chart), substeps, options, method == "mcwm"
    )
    tasks = crossing.crossing_tasks(part.chart, part.tasks, shares, substeps)
    status = flagged(tasks.status, ~part.window.finite_speed, Status.NO_STATIONARY_LAW)
    return Job(Group(part.rows, part.window, method, substeps), sampler, dataclasses.replace(tasks, status=status))


def ea1_job(problem: Problem, part: Part, points: int | None = None) -> Job:
    bounds = ea1.potential_bounds(problem.model, part.chart)
    expected = (bounds[1] - bounds[0]) * part.tasks.duration
    if points is None:
        points = ea1.room_for(16 if is_traced(expected) else float(expected.max()))
    status = flagged(part.tasks.status, part.chart.has_jump, Status.NEAR_BOUNDARY)
    status = flagged(status, ea1.may_overflow(expected, points), Status.UNRESOLVED)
    sampler = ea1.EA1Sampler(part.chart, bounds, points, problem.options)
    return Job(Group(part.rows, part.window, "ea1", points), sampler, dataclasses.replace(part.tasks, status=status))


def lattice_job(problem: Problem, rows: Any, window: Window, cells: int) -> Job:
    part = part_on(problem.model, problem.intervals, rows, window, 2 * cells)
    # The lattice has a check of its own, and never reads the tables that `UNRESOLVED` is about.
    status = flagged(0, part.tasks.status == Status.OUTSIDE_PLAN, Status.OUTSIDE_PLAN)
    sampler = LatticeSampler(part.chart, lattice_on(part.chart, part.tasks.duration.max()))
    return Job(Group(rows, window, "lattice", cells), sampler, dataclasses.replace(part.tasks, status=status))


def narrowed(job: Job, chosen: np.ndarray) -> Job:
    group = dataclasses.replace(job.group, rows=job.group.rows[chosen])
    return Job(group, job.sampler, select_rows(job.tasks, chosen))
