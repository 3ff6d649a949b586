"""From a checked request to its draws: on the host with second tries, or in the user's program with derivatives."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._general import input_status
from .._numerics import derive
from .._runtime import Array, Devices, chosen_devices, constant, is_traced, to_host, underivable, warn
from .._scalar import default_centre
from .._sde import (
    Model,
    Status,
    flagged,
    has_timed_ends,
    is_general,
    is_linear,
    period_of,
    valid_intervals,
    with_stand_ins,
)
from .execution import run_from_host, run_on_devices, suits_host
from .methods import METHODS, Draws, Job
from .planning import BridgePlan, candidates, plan_jobs, plan_of, planned_jobs, recent_jobs, second_choices
from .request import Request, has_valid_times
from .result import method_codes, report

_NO_DERIVATIVE = (
    "Bridges drawn by rejection, by chains or on the lattice have no pathwise derivative. Leave out the method and the "
    'plan, or give method="table" to both. Else pass the model and ends through jax.lax.stop_gradient.'
)
_NO_DERIVATIVE_IN_TIME = (
    "The bridges of a model with time whose ends absorb, wrap or move have no pathwise derivative. Differentiate "
    "log_transition_density, or pass the model and ends through jax.lax.stop_gradient."
)


def drawn_from_host(
    seed: Any, request: Request, plan: BridgePlan | None, devices: Devices, advance: Callable[[int], Any]
) -> tuple[Draws, list[Job]]:
    """The draws of a concrete request, and the jobs that made them."""
    jobs, done = _jobs_for(request, plan), list[Job]()
    draws: Any = None
    warn_if_handed_over(request, jobs if plan is None else [])
    while jobs:
        if suits_host(request, devices):
            draws = run_from_host(jobs, seed, request, advance, draws)
        else:
            draws = run_on_devices(jobs, seed, request, chosen_devices(devices or None), draws)
        # The draws' own diagnostics may find what the plan did not foresee.
        done, status = done + jobs, np.asarray(draws.status)
        jobs = second_choices(request, jobs, status.max(1)) if plan is None and status.any() else []
        seed = derive(seed, np.uint32(2**31))
    report(status, request.batch, is_general(request.model))
    return draws, done


def warn_if_handed_over(request: Request, jobs: list[Job]) -> None:
    if request.method != "auto" and (count := sum(len(j.rows) for j in jobs if j.method.name != request.method)):
        warn(
            f"method={request.method!r} cannot serve {count} of {request.size} intervals: "
            f'{METHODS[request.method].declines}. method="auto" draws them instead, as info.method shows.'
        )


def has_discrete_choices(model: Model) -> bool:
    """Whether its differentiable bridges are picked among proposals, or draw a winding."""
    if has_timed_ends(model):
        return False
    return not is_linear(model) if is_general(model) else period_of(model) is not None


def drawn_in_program(seed: Array, request: Request, plan: BridgePlan | None, devices: Devices) -> tuple[Draws, Array]:
    """The draws and their `method_codes`. Under a derivative, "auto" takes only the methods that have one."""
    if has_timed_ends(request.model):
        model, intervals = underivable((request.model, request.intervals), _NO_DERIVATIVE_IN_TIME)
        request = request._replace(model=model, intervals=intervals)
    inputs = seed, request.model, request.intervals, request.grid

    def run(derived: bool, seed: Array, model: Model, intervals: Any, grid: Any) -> tuple[Draws, Array]:
        remade, followed = request._replace(model=model, intervals=intervals, grid=grid, needs_derivative=derived), plan
        if derived and plan is None and not is_traced(fixed := constant((seed, model, intervals, grid))):
            followed = _tried_plan(remade, *fixed)
        remade = _made_safe(remade, followed) if remade.traced else remade
        jobs = _jobs_for(remade, followed)
        return run_on_devices(jobs, seed, remade, devices), method_codes(jobs, remade.size)

    # Outside `jit` and `vmap`, only a derivative can have traced the request.
    is_derived = request.traced and not is_traced(constant(inputs))
    is_settled = (
        plan is not None or request.method != "auto" or len({x.differentiable for x in candidates(request)}) == 1
    )
    if is_derived or is_settled or not request.traced or request.model._captures_tracers:
        return run(is_derived or request.model._captures_tracers, *inputs)

    leaves, structure = jax.tree.flatten(inputs)

    def of_tracers(derived: bool, *tracers: Array) -> tuple[Draws, Array]:
        given = iter(tracers)
        return run(
            derived, *jax.tree.unflatten(structure, [next(given) if is_traced(leaf) else leaf for leaf in leaves])
        )

    either = jax.custom_jvp(lambda *tracers: of_tracers(False, *tracers))
    either.defjvp(lambda tracers, changes: jax.jvp(lambda *tracers: of_tracers(True, *tracers), tracers, changes))
    return either(*filter(is_traced, leaves))


def _tried_plan(request: Request, seed: Array, model: Model, intervals: Any, grid: Any) -> BridgePlan:
    """The choices that a plain call ends up with. So a derivative outside `jit` is refined, and warns, as that does."""
    intervals, grid = to_host((intervals, grid))
    plain = request._replace(
        model=model, intervals=intervals, grid=grid, options=request.options._replace(scored=False)
    )
    with jax.core.eval_context():
        return plan_of(plain, drawn_from_host(np.asarray(seed), plain, None, (), lambda _: None)[1])


def _jobs_for(request: Request, plan: BridgePlan | None) -> list[Job]:
    if plan is None:
        return plan_jobs(request) if request.traced else recent_jobs(request)
    with contextlib.nullcontext() if request.traced or is_traced(plan) else jax.core.eval_context():
        return list(planned_jobs(request, plan))


def _made_safe(request: Request, plan: BridgePlan | None) -> Request:
    """A traced request whose bad intervals are marked and replaced, and which refuses derivatives that it lacks."""
    model, intervals = request.model, request.intervals
    methods = candidates(request) if plan is None else [METHODS[group.method] for group in plan.groups]
    if not all(method.differentiable for method in methods):
        model, intervals = underivable((model, intervals), _NO_DERIVATIVE)
    valid = has_valid_times(intervals)
    if is_general(model):
        status = input_status(model, intervals)
    else:
        status, valid = 0, valid & valid_intervals(model, intervals)
        intervals = with_stand_ins(intervals, valid, default_centre(model))
    status = flagged(status, np.True_ ^ valid, Status.INVALID_INPUT)
    return request._replace(model=model, intervals=intervals, status=status)
