"""Jobs under `jit`: from a plan made before, or with sizes that need no look at the values."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, check_choice, in_chunks, record, static
from .._scalar import Window
from .._sde import Status, flagged
from .choice import GOOD_EFFICIENCY, check_method
from .cover import charted_parts, part_on
from .edges import EDGE_TOLERANCE, edge_chance
from .jobs import Group, Job, Problem, crossing_job, direct_job, ea1_job, guided_job, lattice_job
from .lattice import LatticeSampler, flag_lattice_error, lattice_error, lattice_on
from .tasks import METHODS, SKIPPED

_TRACED_CELLS = 512


@record
class BridgePlan:
    """The choices that `sample_bridges` makes on the host, kept for use under `jit`. See `plan_bridges`."""

    groups: tuple[Group, ...]
    batch: tuple[int, ...] = static()
    method: str = static(default="auto")

    def __repr__(self) -> str:
        return f"BridgePlan({', '.join(f'{group.method}: {len(group.rows)}' for group in self.groups)})"


def plan_method(plan: BridgePlan, method: str) -> str:
    """The method of a call with this plan, or a ValueError if it asks for another."""
    if not isinstance(plan, BridgePlan):
        raise ValueError(f"plan must come from plan_bridges, not be {plan!r}.")
    check_choice("method", method, ("auto", *METHODS))
    used = sorted({group.method for group in plan.groups})
    if method not in ("auto", plan.method) and used != [method]:
        raise ValueError(
            f"method={method!r} contradicts the plan, which uses {' and '.join(used)}. Give the method to "
            "plan_bridges as well, or leave out one of the two."
        )
    return plan.method if method == "auto" else method


def as_planned(job: Job) -> Group:
    """The job's choices, with limits that the job itself is well within."""
    if job.group.window is None:
        return job.group
    return dataclasses.replace(job.group, edge_limits=np.maximum(2 * _edge_chance(job), EDGE_TOLERANCE))


def _edge_chance(job: Job) -> Array:
    sampler: Any = job.sampler
    free = job.group.method in ("crossing", "mcwm")
    assert job.group.window is not None
    return edge_chance(
        sampler.process.chart if free else sampler.chart, job.tasks, job.group.window.finite_speed, free=free
    )


def planned_job(problem: Problem, group: Group) -> Job:
    """The group's job for the problem's own parameters and ends. Rows that its window cuts short are missing."""
    check_method(problem, group.method)
    if group.window is None:
        return direct_job(problem, group.method, group.rows)
    job = _charted_job(problem, group)
    status = flagged(job.tasks.status, _edge_chance(job) > group.edge_limits, Status.OUTSIDE_PLAN)
    return job._replace(tasks=dataclasses.replace(job.tasks, status=status))


def _charted_job(problem: Problem, group: Group) -> Job:
    assert group.window is not None
    if group.method == "lattice":
        return _checked(problem, lattice_job(problem, group.rows, group.window, group.size))
    part = part_on(problem.model, problem.intervals, group.rows, group.window)
    if group.method == "guided":
        return guided_job(problem, part)[0]
    if group.method == "ea1":
        return ea1_job(problem, part, group.size)
    return crossing_job(problem, part, group.method, group.size)


def _checked(problem: Problem, job: Job) -> Job:
    sampler = job.sampler
    assert isinstance(sampler, LatticeSampler)
    coarse = lattice_on(sampler.chart, sampler.lattice.horizon, stride=2)
    errors = lax.map(
        lambda tasks: lax.cond(
            tasks.skipped.all(),
            lambda: jnp.zeros_like(tasks.duration),
            lambda: lattice_error(sampler.lattice, coarse, tasks, problem.shares),
        ),
        in_chunks(job.tasks, 1),
    )
    return job._replace(tasks=dataclasses.replace(job.tasks, status=flag_lattice_error(job.tasks.status, errors[:, 0])))


def unplanned_jobs(problem: Problem, method: str) -> list[Job]:
    """Jobs that each list every interval, and skip those that are another's."""
    rows = np.arange(len(problem.intervals.duration))
    if method in ("analytic", "approximate"):
        return [direct_job(problem, method, rows)]
    (part,) = charted_parts(problem.model, problem.intervals, rows, free=method in ("crossing", "mcwm"))
    if method in ("crossing", "mcwm"):
        return [crossing_job(problem, part, method)]
    if method == "ea1":
        return [ea1_job(problem, part)]
    if method == "lattice":
        return [_checked(problem, lattice_job(problem, rows, part.window, _TRACED_CELLS))]
    guided, efficiency = guided_job(problem, part)
    if method == "guided":
        return [guided]
    good = (guided.tasks.status == Status.OK) & (efficiency >= GOOD_EFFICIENCY)
    hard = _lattice_if_needed(problem, part.window, rows, good)
    hard_is_better = ~good & (hard.tasks.status <= guided.tasks.status)
    return [_skipping(guided, hard_is_better), _skipping(hard, ~hard_is_better)]


def _skipping(job: Job, skipped: jax.Array) -> Job:
    status = jnp.where(skipped, SKIPPED, job.tasks.status).astype(jnp.int8)
    return job._replace(tasks=dataclasses.replace(job.tasks, status=status))


def _lattice_if_needed(problem: Problem, window: Window, rows: np.ndarray, skipped: jax.Array) -> Job:
    def prepare() -> tuple:
        return _checked(problem, _skipping(lattice_job(problem, rows, window, _TRACED_CELLS), skipped))[1:]

    def blank() -> tuple:
        return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(prepare))

    return Job(Group(rows, window, "lattice", _TRACED_CELLS), *lax.cond(skipped.all(), blank, prepare))
