"""`sample_bridges`: check, plan, run, and report."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import derive, seed_of, weight_efficiency
from .._runtime import (
    FLOAT64_REMEDY,
    Devices,
    chain_layout,
    check_count,
    check_memory,
    chosen_devices,
    constant,
    first_local,
    float_type,
    hybrid,
    in_pieces,
    is_float32,
    is_traced,
    lowers_in_float64,
    on_cpu,
    on_first,
    progress_bar,
    warn,
    widened,
)
from .._scalar import default_centre, is_too_coarse, rounding_message
from .._sde import Intervals, Model, Status, flagged, inner_domain, sanitised
from .blocks import Finish, Grid
from .choice import check_method, lattice_jobs
from .jobs import Job, Problem
from .recent import recent_jobs
from .request import Request, as_options, as_request
from .result import BridgeInfo, Bridges
from .running import Order, Output, run_on_cores, run_on_devices
from .staging import BridgePlan, as_planned, plan_method, planned_job, unplanned_jobs
from .tasks import Options

_LATE = 2**14  # steps from zero, beyond which float32 rounds a time by over a thousandth of a step
_STREAM = "Use jaxbridge.stream_bridges or save_bridges, or keep= to store a function of each path."


def sample_bridges(
    key: Array,
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    num_samples: int = 1000,
    num_steps: int | None = None,
    method: str = "auto",
    times: ArrayLike | None = None,
    keep: Callable[..., Any] | None = None,
    weighted: bool = False,
    splice: str = "first",
    scheme: str = "euler",
    num_hits: int | None = None,
    substeps: int | None = None,
    burn_in: int | None = None,
    thinning: int | None = None,
    max_tries: int | None = None,
    plan: BridgePlan | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Bridges:
    """Draw paths of `model` that leave `start` and reach `end` after `duration`.

    The three broadcast to a batch. Bad input raises ValueError, as does a call that draws no bridge
    at all; missing or doubtful bridges give an `AccuracyWarning`. Under `jit` nothing raises or
    warns, and `status` alone tells.

    Args:
        num_samples: Bridges for each interval.
        num_steps: Equal steps shown, 100 by default. Exact methods refine them as the model needs.
        method: "auto" picks an exact method for each interval. The exact ones are "analytic",
            "guided", "crossing", "lattice" and "ea1"; "approximate" and "mcwm" are not.
        times: Output times in place of `num_steps`. Without a duration, the bridge runs from the
            first to the last. With one, they may be any times from 0 to it.
        keep: A function of `(path)` or `(times, path)` to store in place of each path. It sees the
            points shown, in float64 if the times lie far from zero.
        weighted: Return independent proposals with `log_weights`, instead of running chains.
        splice: Join the two paths at their "first" or "last" crossing.
        scheme: "euler" or "milstein" steps, for "approximate".
        num_hits: Draws of T that weigh a proposal in "crossing" (1), or stationary paths in "mcwm" (50).
        substeps: Internal steps for each one shown. This and the next two follow the problem by default.
        burn_in: Steps that each chain discards.
        thinning: Steps of a chain between two rows.
        max_tries: Fruitless tries in a row after which an interval is given up.
        plan: From `plan_bridges`, to skip the planning or to have its choices under `jit`. The other
            arguments must agree with its method.
        devices: Share the blocks among these, such as `jax.devices()` across hosts. By default all
            cores of a CPU or all local accelerators are used.
        progress: Show a bar once the work has taken three seconds.

    Example:
        >>> import jaxbridge as jb
        >>> well = jb.models.DoubleWell(sigma=0.7)
        >>> bridges = sample_bridges(jax.random.key(0), well, -1.0, [0.0, 1.0], 0.5, num_samples=10)
        >>> bridges.paths.shape
        (2, 10, 101)
    """
    seed = seed_of(key)
    method = method if plan is None else plan_method(plan, method)
    options = as_options(
        method,
        weighted=weighted,
        splice=splice,
        scheme=scheme,
        num_hits=num_hits,
        substeps=substeps,
        burn_in=burn_in,
        thinning=thinning,
        max_tries=max_tries,
    )
    num_samples = check_count("num_samples", num_samples)
    request = as_request(model, start, end, duration, num_steps, times)
    if plan is not None and plan.batch != request.batch:
        raise ValueError(f"The plan is for a batch of shape {plan.batch}, not {request.batch}. Make a new plan.")
    count, points = len(request.intervals.duration), len(request.shares) + 1
    check_memory(count * num_samples * (1 + float_type().itemsize * (1 if keep else points)), _STREAM)
    if count == 0:
        raise ValueError("start, end and duration broadcast to an empty batch. Give at least one interval.")
    first_time = request.times[0] if times is not None and request.shown[0] == 0 else 0.0
    finish = Finish(bool(np.isfinite(model.domain).any()), request.shown, keep and with_times(keep), options.weighted)
    if keep is not None and finish.keep is keep and _is_late(first_time, request.times):
        finish = finish._replace(late=_keeps_in_float64(keep, len(request.times)))
    grid = Grid(request.shares, in_pieces(first_time), np.asarray(inner_domain(model), float_type()))
    order, problem = Order(count, num_samples, grid, finish), Problem(model, request.intervals, request.shares, options)
    method, rounded = _resolved(model, method), _rounded_away(*constant(problem[:3]))
    shared = () if devices is None else chosen_devices(devices)
    if is_traced(seed, problem[:3], plan):
        output = _run_traced(seed, problem, method, plan, order, shared)
        return _result(_doubted(output, rounded.any(0)), request, order, jnp)
    if rounded.any():
        warn(rounding_message("these bridges", np.stack([request.intervals.start, request.intervals.end])[rounded][0]))
    with on_first(shared):
        output = _run_now(np.asarray(seed), problem, method, plan, order, devices, progress)
        _report(np.asarray(output.block.status), request.batch)
        output = _doubted(output, rounded.any(0))
        return _result(output, request, order, np if isinstance(output.methods, np.ndarray) else jnp, shared)


def plan_bridges(
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    num_samples: int = 1000,
    num_steps: int | None = None,
    method: str = "auto",
    times: ArrayLike | None = None,
) -> BridgePlan:
    """Choose the methods, steps and tables of a `sample_bridges` call once, for use under `jit`.

    The plan serves other parameters and ends near these, in a batch of the same shape. Where their
    paths would leave its range, they are NaN with the status `OUTSIDE_PLAN`.
    """
    options = as_options(method, **Options()._asdict())
    request = as_request(model, start, end, duration, num_steps, times)
    problem = Problem(model, request.intervals, request.shares, options)
    if is_traced(problem[:3]):
        raise ValueError("plan_bridges needs concrete values. Call it outside jit, and pass the plan in.")
    jobs = _jobs_now(problem, _resolved(model, method), None, check_count("num_samples", num_samples))
    return BridgePlan(tuple(map(as_planned, jobs)), request.batch, method)


def _is_late(first_time: Any, times: Any) -> bool:
    """Whether the clock stands so far from zero that float32 would lose the steps in the times."""
    return is_float32() and not is_traced(times) and bool(abs(first_time) > _LATE * np.diff(times).min(initial=np.inf))


def _keeps_in_float64(keep: Callable[..., Any], points: int) -> bool:
    row = np.zeros(points, float_type())
    if not (works := lowers_in_float64(widened(keep), row, row)):
        warn(
            f"float32 cannot hold these times, and keep does not run in float64. "
            f"Subtract the first time, or {FLOAT64_REMEDY}."
        )
    return works


@hybrid
def _rounded_away(model: Model, intervals: Intervals, shares: Array) -> Array:
    """(2, intervals): whether the working precision is too coarse for the bridges at either end."""
    return is_too_coarse(model, intervals.ends, intervals.duration / 4, intervals.duration * (shares**2).sum())


def _doubted(output: Output, rounded: Any) -> Output:
    if not is_traced(rounded) and not rounded.any():
        return output
    status = flagged(output.block.status, rounded[:, None], Status.UNRESOLVED)
    return output._replace(block=output.block._replace(status=status))


def _resolved(model: Model, method: str) -> str:
    return "analytic" if method == "auto" and model.closed_forms.bridge is not None else method


@functools.lru_cache(maxsize=64)
def with_times(keep: Callable[..., Any]) -> Callable[[Array, Array], Any]:
    """`keep` as a function of both; cached, because a new function would compile anew."""
    if not callable(keep):
        raise ValueError(f"keep must be a function of (path) or (times, path), such as jnp.max, not {keep!r}.")
    try:
        inspect.signature(keep).bind(None)
    except TypeError:
        return keep
    return lambda times, path: keep(path)


def _jobs_now(problem: Problem, method: str, plan: BridgePlan | None, samples: int) -> list[Job]:
    if plan is not None:
        return [planned_job(problem, group) for group in plan.groups]
    check_method(problem, method)
    return recent_jobs(problem, method, samples)


def _run_now(
    seed: Any, problem: Problem, method: str, plan: BridgePlan | None, order: Order, devices: Any, progress: bool
) -> Output:
    jobs = _jobs_now(problem, method, plan, order.samples)
    with progress_bar(progress, "bridges", order.intervals * order.samples, "") as bar:

        def run(jobs: list[Job], seed: Array, output: Output | None) -> Output:
            if devices is None and on_cpu():
                return run_on_cores(jobs, seed, order, bar.update, output)
            return run_on_devices(jobs, seed, order, chosen_devices(devices), False, output)

        output = run(jobs, seed, None)
        if method != "auto" or plan is not None:
            return output
        # The chains' own diagnostics may find what the plan did not foresee.
        status = np.asarray(output.block.status).max(1)
        surprises = [
            job.group.rows[status[job.group.rows] > job.tasks.status] for job in jobs if job.group.method != "lattice"
        ]
        rows = np.concatenate([np.zeros(0, int), *surprises])
        return run(lattice_jobs(problem, rows), derive(seed, 2**31), output) if len(rows) else output


def _run_traced(
    seed: Array, problem: Problem, method: str, plan: BridgePlan | None, order: Order, devices: tuple
) -> Output:
    if not is_traced(problem[:3], plan):
        with jax.core.eval_context():
            jobs = _jobs_now(problem, method, plan, order.samples)
        return run_on_devices(jobs, seed, order, devices, True)
    model = problem.model
    check_method(problem, method)
    if method != "analytic":  # rejection and splicing have no pathwise derivative
        model, problem = _underivable(model), problem._replace(intervals=_underivable(problem.intervals))
    intervals, valid = sanitised(model, problem.intervals, default_centre(model))
    problem = problem._replace(model=model, intervals=intervals)
    jobs = unplanned_jobs(problem, method) if plan is None else [planned_job(problem, g) for g in plan.groups]
    block, methods = run_on_devices(jobs, seed, order, devices, True)
    values = jnp.where(valid.reshape(-1, *[1] * (block.values.ndim - 1)), block.values, jnp.nan)
    status = jnp.where(valid[:, None], block.status, int(Status.INVALID_INPUT)).astype(jnp.int8)
    return Output(block._replace(values=values, status=status), methods)


@jax.custom_jvp
def _refuse_derivative(leaf: Array) -> Array:
    return leaf


@_refuse_derivative.defjvp
def _(*_: Any) -> Any:
    raise ValueError(
        "Bridges drawn by rejection or chains have no pathwise derivative. Differentiate log_likelihood or "
        "log_transition_density, or pass the model and ends through jax.lax.stop_gradient."
    )


def _underivable(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _refuse_derivative(leaf) if is_traced(leaf) else leaf, tree)


def _report(status: np.ndarray, batch: tuple[int, ...]) -> None:
    if not status.any():
        return
    lines = []
    for code in map(Status, np.unique(status[status != Status.OK])[::-1]):
        hit = status == code
        index = np.unravel_index(np.argmax(hit.any(1)), batch)
        place = f", first in interval {[int(i) for i in index]}" if batch else ""
        kind = "missing (NaN)" if code.is_missing else "doubtful"
        lines.append(f"{hit.sum()} of {status.size} bridges are {kind}{place}: {code.name}. {code.message}")
    if (status >= Status.NO_MEETING).all():
        raise ValueError("\n".join(lines))
    warn("\n".join(lines))


def _result(output: Output, request: Request, order: Order, numpy: Any, devices: Devices = ()) -> Bridges:
    values, status, log_weights, tallies = output.block
    tries, successes, acceptance, effective, agreement = numpy.moveaxis(tallies, -1, 0)
    drawn = (status < Status.NO_MEETING).sum(1).astype(tallies.dtype)
    share = effective.mean(1) if log_weights is None else weight_efficiency(log_weights)
    fields = (
        output.methods,
        1 - successes.sum(1) / numpy.maximum(tries.sum(1), 1),
        acceptance.mean(1),
        numpy.where(drawn > 0, share * drawn, 0),
        agreement.mean(1),
    )

    arrays = jax.tree.map(lambda x: x.reshape((*request.batch, *x.shape[1:])), (values, status, log_weights, fields))
    values, status, log_weights, (codes, rejection, acceptance, effective, agreement) = jax.device_put(
        arrays, first_local(devices)
    )
    chains, draws = chain_layout(order.samples, len(request.shares) + 1)
    info = BridgeInfo(codes, rejection, acceptance, effective, agreement, chains, draws)
    times = request.times.__array_namespace__().broadcast_to(request.times, (*request.batch, request.times.shape[-1]))
    return Bridges(values, times, status, info, log_weights)
