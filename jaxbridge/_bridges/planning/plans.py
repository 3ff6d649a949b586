"""Plans: the host's choices, kept so that a traced call can follow them with other parameters and ends."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._runtime import Array, check_choice, record, static
from ..._scalar import EDGE_TOLERANCE, Window
from ..._sde import Status
from ..methods import METHODS, Job, method_named
from ..request import Request


@record
class Assignment:
    """What a plan keeps of a job."""

    method: str = static()
    size: Any = static()
    rows: Array
    window: Window | None
    edge_limits: Array  # the probability of reaching the window's edge that each row may have
    findings: Any = None


@record
class BridgePlan:
    """The choices that `sample_bridges` makes on the host, as `plan_bridges` returns them.

    It is a pytree, so it can be an argument of a function under `jit`.

    Attributes:
        groups: The intervals that share a method and its tables. What a group holds is private.
        batch: The shape of the batch that it serves.
        method: The one that was asked for.

    Example:
        >>> import jaxbridge as jb
        >>> jb.plan_bridges(jb.models.OrnsteinUhlenbeck(), 0.0, [1.0, 2.0], 1.0)
        BridgePlan(analytic: 2)
    """

    groups: tuple[Assignment, ...]
    batch: tuple[int, ...] = static()
    method: str = static(default="auto")

    def __repr__(self) -> str:
        return f"BridgePlan({', '.join(f'{group.method}: {len(group.rows)}' for group in self.groups)})"


def check_plan(plan: BridgePlan, batch: tuple[int, ...] | None = None) -> None:
    if not isinstance(plan, BridgePlan):
        raise ValueError(f"plan must come from plan_bridges, not be {plan!r}.")
    if batch is not None and plan.batch != batch:
        raise ValueError(f"The plan is for a batch of shape {plan.batch}, not {batch}. Make a new plan.")


def plan_method(plan: BridgePlan, method: str) -> str:
    """The method of a call with this plan, or a ValueError if it asks for another."""
    check_plan(plan)
    check_choice("method", method, ("auto", *METHODS))
    used = sorted({group.method for group in plan.groups})
    if method not in ("auto", plan.method) and used != [method]:
        raise ValueError(
            f"method={method!r} contradicts the plan, which uses {' and '.join(used)}. Give the method to "
            "plan_bridges as well, or leave out one of the two."
        )
    return plan.method if method == "auto" else method


def plan_of(request: Request, jobs: list[Job]) -> BridgePlan:
    """The jobs' choices, with limits that the jobs themselves are well within."""

    def assignment(job: Job) -> Assignment:
        limits = job.window and np.maximum(
            2 * job.method.edge_probability(request, job.rows, job.window), EDGE_TOLERANCE
        )
        return Assignment(job.method.name, job.size, job.rows, job.window, limits, job.method.findings(request, job))

    return BridgePlan(tuple(map(assignment, jobs)), request.batch, request.method)


def planned_jobs(request: Request, plan: BridgePlan) -> Iterator[Job]:
    """The plan's jobs for the request's own parameters and ends. Rows that a window cuts short are missing."""
    for group in plan.groups:
        (method := method_named(request.model, group.method)).check(request.model)
        job = method.prepare(request, group.rows, group.window or group.findings, group.size)
        if group.window is not None:
            at_edge = method.edge_probability(request, group.rows, group.window)
            job = job.with_flag(at_edge > group.edge_limits, Status.OUTSIDE_PLAN)
        yield job
