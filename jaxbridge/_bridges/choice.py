"""Planning on the host: which method draws each interval, and with what sizes."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._runtime import to_host
from .._scalar import MIN_STEP_IN_CELLS, MOST_CELLS, Window, chart_gap, check_finite_speed
from .._sde import Status, flagged
from . import crossing, ea1
from .cover import Part, charted_parts, lattice_cover, part_on, window_for
from .guided import WALL_TOLERANCE
from .jobs import Job, Problem, crossing_job, direct_job, ea1_job, guided_job, lattice_job, narrowed
from .lattice import TOLERANCE, LatticeSampler, flag_lattice_error, lattice_errors

GOOD_EFFICIENCY = 0.3
_LEAST_RELAXATIONS = 3  # crossing is for intervals that last this many times 1 / spectral gap
_FEWEST_CROSSING_STEPS = 30  # that such an interval takes
_BULK_MASS = 0.002

# Costs in nanoseconds on a CPU core. Only their ratios matter.
_GUIDED_STEP, _GUIDED_POINT, _CROSSING_STEP = 10, 18, 30
_LATTICE_SETUP, _LATTICE_INTERVAL, _LATTICE_POINT, _LATTICE_DRAW = 8e7, 5e6, 4e5, 30


def check_method(problem: Problem, method: str) -> None:
    """Refuse a method that cannot serve the model."""
    model = problem.model
    if method == "analytic" and model.closed_forms.bridge is None:
        raise ValueError(
            'method="analytic" needs a closed-form bridge, as OrnsteinUhlenbeck, Brownian and '
            'GeometricBrownian have. Use method="auto".'
        )
    if method == "ea1":
        ea1.check_bounded(model)


def plan_jobs(problem: Problem, method: str, samples: int) -> list[Job]:
    """The jobs that together draw every interval once."""
    model, intervals = problem.model, problem.intervals
    rows = np.arange(len(intervals.duration))
    if method == "analytic":
        return [direct_job(problem, method, rows)]
    if method == "approximate":
        window = window_for(model, intervals, False)
        _check_stationary(problem, method, window)
        return [_approximate_job(problem, rows, window)]
    if method == "lattice":
        return lattice_jobs(problem, rows)
    if method == "auto":
        return _automatic_jobs(problem, rows, samples)
    if method == "guided":
        return [guided_job(problem, part)[0] for part in charted_parts(model, intervals, rows)]
    if method == "ea1":
        return [ea1_job(problem, part) for part in charted_parts(model, intervals, rows)]
    try:
        window = window_for(model, intervals, True)
    except ValueError:  # paths with no stationary law run off, and that is the cause to name
        _check_stationary(problem, method, window_for(model, intervals, False))
        raise
    _check_stationary(problem, method, window)
    return list(_crossing_jobs(problem, part_on(model, intervals, rows, window), method))


def _check_stationary(problem: Problem, method: str, window: Window) -> None:
    if not window.finite_speed:
        check_finite_speed(problem.model, f"method={method!r}", 'Use method="auto" or "guided".')


def _approximate_job(problem: Problem, rows: np.ndarray, window: Window) -> Job:
    """Mirrored steps do not even approximate a process that reaches its boundary."""
    job = direct_job(problem, "approximate", rows)
    if not window.walls.any():
        return job
    _, _, chart, tasks = part_on(problem.model, problem.intervals, rows, window)
    reached = chart.wall_chance(tasks.origin, tasks.origin + tasks.move, tasks.duration, 1.99) > 0.01
    status = flagged(job.tasks.status, reached, Status.NEAR_BOUNDARY)
    return job._replace(tasks=dataclasses.replace(job.tasks, status=status))


def _crossing_jobs(problem: Problem, part: Part, method: str) -> Iterator[Job]:
    needed = np.nan_to_num(crossing.needed_substeps(part.chart, part.tasks, problem.shares))
    # Within a factor of four, sharing the finest step is cheaper than compiling another.
    classes = np.floor(np.log2(max(needed.max(), 1) / np.maximum(needed, 1)) / 2)
    for chosen in (classes == value for value in np.unique(classes)):
        substeps = problem.options.substeps or crossing.rounded_substeps(needed[chosen].max(), len(problem.shares))
        yield crossing_job(problem, part.only(chosen), method, substeps)


def lattice_jobs(problem: Problem, rows: np.ndarray) -> list[Job]:
    def attempt(rows: np.ndarray, window: Window, cells: int) -> tuple[Job, np.ndarray]:
        job = lattice_job(problem, rows, window, cells)
        sampler = job.sampler
        assert isinstance(sampler, LatticeSampler)
        errors = lattice_errors(sampler.chart, sampler.lattice, job.tasks, problem.shares)
        tasks = dataclasses.replace(job.tasks, status=flag_lattice_error(job.tasks.status, errors))
        refine = _fills_by_a_wall(problem, job, sampler) & (cells < MOST_CELLS // 2)
        return job._replace(tasks=tasks), errors / TOLERANCE + refine

    return [narrowed(*served) for served in lattice_cover(problem.model, problem.intervals, rows, attempt, MOST_CELLS)]


def _fills_by_a_wall(problem: Problem, job: Job, sampler: LatticeSampler) -> np.ndarray:
    """Whether shown points would be filled in as Brownian where a wall makes them anything but."""
    tasks = job.tasks
    chance = sampler.chart.wall_chance(tasks.origin, tasks.origin + tasks.move, tasks.duration, 3)
    filled = tasks.duration * np.median(problem.shares) < MIN_STEP_IN_CELLS * sampler.lattice.width**2
    return np.asarray(filled & (chance > WALL_TOLERANCE))


def _lattice_cost(problem: Problem, samples: int) -> float:
    return _LATTICE_INTERVAL + len(problem.shares) * (_LATTICE_POINT + samples * _LATTICE_DRAW)


def _cheaper(costs: np.ndarray, lattice_cost: float, setup_paid: bool) -> np.ndarray:
    """Where a method beats the lattice, whose setup pays only if it saves enough in all."""
    savings = np.maximum(costs - lattice_cost, 0)
    return (savings == 0) | (not setup_paid and savings.sum() < _LATTICE_SETUP)


def _automatic_jobs(problem: Problem, rows: np.ndarray, samples: int) -> list[Job]:
    """Guided proposals where they are good, crossing for long intervals, and the lattice for the rest."""
    jobs, hard = [], []
    points = len(problem.shares)
    for part in charted_parts(problem.model, problem.intervals, rows):
        job, efficiency = guided_job(problem, part)
        tasks = to_host(job.tasks)
        good = (tasks.status == Status.OK) & (efficiency >= GOOD_EFFICIENCY)
        proposals = samples * (2 / np.maximum(efficiency, 1e-3) - 1) + min(samples, 64) * tasks.burn_in
        costs = proposals * points * (_GUIDED_STEP * tasks.substeps + _GUIDED_POINT)
        good &= _cheaper(costs * good, _lattice_cost(problem, samples), False)
        jobs.append(narrowed(job, good))
        hard.append(narrowed(job, ~good))
    rest = np.concatenate([job.group.rows for job in hard])
    window: Window | None = hard[0].group.window
    if len(rest) and window is not None and window.finite_speed:
        jobs += _long_interval_jobs(problem, rest, samples)
        rest = np.setdiff1d(rest, np.concatenate([job.group.rows for job in jobs]))
    if len(rest):
        jobs += _last_resort(lattice_jobs(problem, rest), hard)
    return [job for job in jobs if len(job.group.rows)]


def _crossing_cost(samples: int, steps: int) -> float:
    return (1.5 * samples + 32 * min(samples, 64)) * steps * _CROSSING_STEP


def _long_interval_jobs(problem: Problem, rows: np.ndarray, samples: int) -> list[Job]:
    least_cost = _crossing_cost(samples, max(len(problem.shares), _FEWEST_CROSSING_STEPS))
    if least_cost > _lattice_cost(problem, samples) + _LATTICE_SETUP:
        return []
    try:
        (part,) = charted_parts(problem.model, problem.intervals, rows, free=True)
    except ValueError:  # stationary paths reach states that the model does not cover, but the bridges do not
        return []
    suited = part.tasks.duration * chart_gap(part.chart) >= _LEAST_RELAXATIONS
    suited &= crossing.tail_mass(part.chart, part.tasks).min((0, 1)) > _BULK_MASS
    if not suited.any() or np.any(part.chart.walls & (part.chart.dimensions < 5)):
        return []
    jobs = []
    for job in _crossing_jobs(problem, part.only(suited), "crossing"):
        costs = np.full(len(job.group.rows), _crossing_cost(samples, len(problem.shares) * job.group.size))
        cheaper = _cheaper(costs, _lattice_cost(problem, samples), not suited.all())
        jobs.append(narrowed(job, cheaper & (job.tasks.status == Status.OK)))
    return jobs


def _last_resort(lattices: list[Job], guided: list[Job]) -> list[Job]:
    """The lattice jobs, but guided proposals wherever only those are beyond doubt."""
    doubted = np.concatenate([job.group.rows[job.tasks.status != Status.OK] for job in lattices])
    rescues = [narrowed(job, np.isin(job.group.rows, doubted) & (job.tasks.status == Status.OK)) for job in guided]
    rescued = np.concatenate([job.group.rows for job in rescues])
    return [narrowed(job, ~np.isin(job.group.rows, rescued)) for job in lattices] + rescues
