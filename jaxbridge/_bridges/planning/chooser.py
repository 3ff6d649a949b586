"""The one policy by which methods get their intervals, on the host and under `jit`.

The methods are asked in turn. Each plans the intervals where it might beat the best offer so far, and an
interval goes to the cheapest offer that is beyond doubt. On the host a job then holds only its own intervals.
Under `jit` shapes are fixed, so every job lists all intervals and skips those of the others.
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
from ..request import Request

_DOUBTFUL, _MISSING = 1e33, 1e35  # costs above that of any sound offer


def candidates(request: Request) -> list[Method]:
    """The method asked for, or those that "auto" is to try."""
    if request.method != "auto":
        return [method_named(request.model, request.method)]
    costs = {method: method.least_cost(request) for method in methods_for(request.model) if method.automatic}
    # The last one serves any interval, so nothing dearer is worth planning. Nothing beats one that is free.
    ceiling = sum(list(costs.values())[-1])
    free = [method for method, cost in costs.items() if sum(cost) == 0]
    return free[:1] or [method for method, (_, each) in costs.items() if each <= ceiling]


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
    """Jobs of later methods for the intervals whose drawn `status` is worse than their plan foresaw."""
    methods = candidates(request)
    failures = [(job, job.rows[status[job.rows] > job.status]) for job in jobs if job.method in methods[:-1]]
    if not (failed := [methods.index(job.method) for job, rows in failures if len(rows)]):
        return []
    return _best_offers(request, np.sort(np.concatenate([rows for _, rows in failures])), methods[max(failed) + 1 :])


def _best_offers(request: Request, rows: np.ndarray, methods: list[Method]) -> list[Job]:
    if len(methods) == 1:
        return [job for job in methods[0].plan(request, rows) if len(job.rows)]
    offers: list[Job] = []
    costs, owners = np.zeros(request.size, float_type()), np.full(request.size, -1, np.int32)
    costs[rows] = np.inf
    for method in methods:
        wanted = _could_gain(costs, request.status, *map(float, method.least_cost(request))) if offers else costs > 0
        try:
            jobs = _offers(method, request, wanted)
        except ValueError:  # this method cannot serve the model, and the next one may
            if method is methods[-1]:
                raise
            continue
        for job in jobs:
            costs, owners = _after_offer(costs, owners, len(offers), job.rows, job.status, job.cost)
            offers.append(job)
    jobs = [job.only(select_rows(owners, job.rows) == number) for number, job in enumerate(offers)]
    return [job for job in jobs if len(job.rows)]


@hybrid
def _could_gain(costs: Array, status: Array, setup: float, each: float) -> Array:
    """Where a method with these least costs might be cheaper, provided that it could repay its setup."""
    savings = xp.where(status == Status.OK, xp.maximum(costs - each, 0), 0)
    return (savings > 0) & (savings.sum() > setup)


@hybrid
def _after_offer(costs: Array, owners: Array, number: int, rows: Array, status: Array, cost: Array) -> tuple:
    """The best costs and whose they are. Of two doubtful offers the later wins, as the more general method."""
    cost = xp.where(status == Status.OK, cost, xp.where(status < Status.NO_MEETING, _DOUBTFUL, _MISSING))
    better = (status != SKIPPED) & (cost <= costs[rows] * (1 + 1e-6))
    pairs = ((costs, cost), (owners, number))
    return tuple(with_rows(old, rows, xp.where(better, new, old[rows])) for old, new in pairs)


def _offers(method: Method, request: Request, wanted: Array) -> list[Job]:
    """The method's jobs for the `wanted` intervals. If there are none, its planning is not run."""
    if not is_traced(wanted):
        return list(method.plan(request, np.flatnonzero(wanted))) if wanted.any() else []

    def planned() -> list[Job]:
        intervals = with_stand_ins(request.intervals, wanted, default_centre(request.model))
        own = request._replace(intervals=intervals, status=jnp.where(wanted, 0, SKIPPED).astype(jnp.int8))
        return list(method.plan(own, np.arange(request.size)))

    def blank() -> list[Job]:
        jobs = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(planned))
        return [dataclasses.replace(job, status=job.status * SKIPPED) for job in jobs]

    return lax.cond(wanted.any(), planned, blank)
