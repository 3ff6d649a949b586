"""The one policy by which methods get their intervals, on the host and under `jit`.

The methods are asked in turn, from the one that might be cheapest. Each plans the intervals where it might beat the
best offer so far, and an interval goes to the cheapest offer that is beyond doubt. On the host a job then holds only
its own intervals. Under `jit` shapes are fixed, so every job lists all intervals and skips those of the others.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._runtime import Array, float_type, hybrid, is_traced, select_rows, with_rows, xp
from ..._scalar import default_centre
from ..._sde import SKIPPED, Status, with_stand_ins
from ..methods import Job, Method, method_named, methods_for
from ..request import Request, is_whole_batch

_DOUBTFUL, _MISSING = 1e33, 1e35  # costs above that of any sound offer


def candidates(request: Request) -> list[Method]:
    """The method asked for, or those that "auto" may try, in the table's order."""
    if request.method != "auto":
        return [method_named(request.model, request.method)]
    able = [
        method
        for method in methods_for(request.model)
        if method.automatic
        and (method.differentiable or not request.needs_derivative)
        and (method.takes_own_times or request.intervals.at is None)
    ]
    costs = {method: sum(method.least_cost(request)) for method in able}
    return [method for method in able if costs[method] == 0][:1] or [
        method for method in able if costs[method] < np.inf
    ]


def plan_jobs(request: Request) -> list[Job]:
    """Jobs that together draw every interval once."""
    methods, rows = candidates(request), np.arange(request.size)
    methods[0].check(request.model)
    jobs = _best_offers(request, rows, methods)
    served = np.zeros(request.size, bool)
    for job in [] if request.traced else jobs:
        served[job.rows] = True
    if request.traced or served.all():
        return jobs
    default = request._replace(method="auto")
    return jobs + _best_offers(default, rows[~served], candidates(default))


def second_choices(request: Request, jobs: list[Job], status: np.ndarray) -> list[Job]:
    """Finer jobs, or those of later methods, for the intervals whose drawn `status` is worse than was foreseen."""
    methods, retries = candidates(request), list[Job]()
    exhausted: dict[Method, list[np.ndarray]] = {}
    for job in jobs:
        drawn = status[job.rows]
        if not len(rows := job.rows[(drawn > job.status) & (drawn < Status.INVALID_INPUT)]):
            continue
        if finer := list(job.method.refined(request, job, rows)):
            retries += finer
        elif job.method in methods[:-1]:
            exhausted.setdefault(job.method, []).append(rows)
    for method, parts in exhausted.items():
        retries += _best_offers(request, np.sort(np.concatenate(parts)), methods[methods.index(method) + 1 :])
    return retries


def _best_offers(request: Request, rows: np.ndarray, methods: list[Method]) -> list[Job]:
    if len(methods) == 1:
        return [job.method.completed(request, job) for job in methods[0].plan(request, rows) if len(job.rows)]
    least = {method: tuple(map(float, method.least_cost(request))) for method in methods}
    methods = sorted(methods, key=lambda method: least[method][0] + len(rows) * least[method][1])
    offers, refusals = list[Job](), list[ValueError]()
    costs, owners = np.zeros(request.size, float_type()), np.full(request.size, -1, np.int32)
    costs[rows] = np.inf
    for method in methods:
        if not is_traced(costs) and costs.max() <= least[method][1]:
            continue
        wanted = _could_gain(costs, request.status, *least[method]) if offers else costs > 0
        try:
            jobs = _offers(method, request, wanted)
        except ValueError as refusal:  # this method cannot serve the model, and the next one may
            refusals.append(refusal)
            continue
        for job in jobs:
            costs, owners = _after_offer(costs, owners, len(offers), job.rows, job.status, job.cost)
            offers.append(job)
    if refusals and not is_traced(owners) and (owners[rows] < 0).any():
        raise refusals[0]
    jobs = [job.only(select_rows(owners, job.rows) == number) for number, job in enumerate(offers)]
    return [job.method.completed(request, job) for job in jobs if len(job.rows)]


@hybrid
def _could_gain(costs: Array, status: Array, setup: float, each: float) -> Array:
    """Where a method with these least costs might be cheaper, provided that it could repay its setup."""
    savings = xp.where(status == Status.OK, xp.maximum(costs - each, 0), 0)
    return (savings > 0) & (savings.sum() > setup)


@hybrid
def _after_offer(costs: Array, owners: Array, number: int, rows: Array, status: Array, cost: Array) -> tuple:
    """The best costs and whose they are. Of two doubtful offers the later wins, as the more general method."""
    cost = xp.where(status == Status.OK, cost, xp.where(status < Status.NO_MEETING, _DOUBTFUL, _MISSING))
    pairs = (costs, cost), (owners, number)
    is_whole = is_whole_batch(rows, len(costs))
    better = (status != SKIPPED) & (cost <= (costs if is_whole else costs[rows]) * (1 + 1e-6))
    if is_whole:  # look-ups would take longer than an accelerator takes to draw
        return tuple(xp.where(better, new, old) for old, new in pairs)
    return tuple(with_rows(old, rows, xp.where(better, new, old[rows])) for old, new in pairs)


def _offers(method: Method, request: Request, wanted: Array) -> list[Job]:
    """The method's jobs for the `wanted` intervals. If there are none, its planning is not run."""
    if not is_traced(wanted):
        return list(method.plan(request, np.flatnonzero(wanted))) if wanted.any() else []

    def planned() -> list[Job]:
        intervals = with_stand_ins(request.intervals, wanted, default_centre(request.model))
        sifted = request._replace(intervals=intervals, status=jnp.where(wanted, 0, SKIPPED).astype(jnp.int8))
        return list(method.plan(sifted, np.arange(request.size)))

    def blank() -> list[Job]:
        jobs = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(planned))
        return [dataclasses.replace(job, status=job.status * SKIPPED) for job in jobs]

    return lax.cond(wanted.any(), planned, blank)
