"""`sample_bridges`: check, plan, run, and report."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._general import rounding_faults
from .._numerics import seed_of
from .._runtime import (
    check_count,
    check_memory,
    chosen_devices,
    constant,
    first_local,
    hybrid,
    is_traced,
    progress_bar,
    running_on,
    verb,
    warn,
)
from .._scalar import is_too_coarse, rounding_message
from .._sde import Intervals, Model, hull, is_general
from .drawing import drawn_from_host, drawn_in_program, has_discrete_choices, warn_if_handed_over
from .execution import bytes_needed, suits_host
from .methods import METHODS, check_method
from .planning import BridgePlan, check_plan, plan_method, plan_of, recent_jobs
from .request import Options, Request, as_request, keeping
from .result import Bridges, as_bridges, method_codes

_SCREENED = 2048
_STREAM = "Use jaxbridge.stream_bridges or save_bridges, or keep= to store a function of each path."


@verb
def sample_bridges(
    key: Array,
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    start_time: ArrayLike | None = None,
    num_samples: int = 1000,
    num_steps: int | None = None,
    method: str = "auto",
    times: ArrayLike | None = None,
    at: ArrayLike | None = None,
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
    """Draw paths of a model that leave `start` and reach `end` after `duration`.

    By default every row has the bridge's law, up to a step error that is kept small. Under `jit` nothing raises or
    warns, and `status` alone tells of a missing or doubtful bridge. `jax.grad` differentiates the result's
    `expectation` in the parameters, the ends and the times.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        start: The state at the start. If the model has a `dimension`, its last axis holds the components.
        end: The state at the end, likewise.
        duration: The time between the two. It broadcasts with them to a batch of intervals.
        start_time: The time at `start`, 0 by default. It broadcasts too.
        num_samples: Bridges for each interval.
        num_steps: Equal steps shown, 100 by default. Exact methods refine them as the model needs.
        method: "auto" picks an exact method for each interval. The exact ones are "analytic", "guided", "crossing",
            "table", "lattice" and "ea1"; "approximate" and "mcwm" are not. Intervals that "crossing" or "mcwm" cannot
            serve are left to "auto", with a warning. Models with components or with time have "linear" and "particles".
        times: Output times in place of `num_steps`. Without a duration, the bridge runs from the first to the last.
            With one, they may be any times from `start_time` to the end.
        at: Times of each bridge's own, in place of both: the time since its start, `(*batch, points)`, rising along the
            last axis. In one dimension the cost follows the number of points.
        keep: A function of `(path)` or `(times, path)` to store in place of each path. It sees the points shown, in
            float64 if the times lie far from zero. Their least or greatest misses what happens between them: ask
            `barrier_probability` whether a bridge reaches a level.
        weighted: Return independent proposals with `log_weights`, instead of running chains.
        splice: Join the two paths at their "first" or "last" crossing.
        scheme: "euler" or "milstein" steps, for "approximate".
        num_hits: Draws of T that weigh a proposal in "crossing" (1), or stationary paths in "mcwm" (50).
        substeps: Internal steps for each one shown. This and the next two follow the problem by default.
        burn_in: Steps that each chain discards.
        thinning: Steps of a chain between two rows. In "guided" each row has a chain of its own, which this lengthens.
        max_tries: Fruitless tries in a row after which an interval is given up.
        plan: From `plan_bridges`, to skip the planning or to have its choices under `jit`. The other arguments must
            agree with its method.
        devices: Share the blocks among these, such as `jax.devices()` across hosts. By default all cores of a CPU or
            all local accelerators are used.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.

    Returns:
        A `Bridges`. Its `paths` have the shape `(*batch, num_samples, points)`, and then any components.

    Raises:
        ValueError: If an end is outside the domain, a duration is not positive, the method cannot serve the model or
            has no use for an option, the result would not fit in memory, or no bridge at all could be drawn.

    Warns:
        AccuracyWarning: If some bridges are missing or doubtful. `Status` has the causes.

    References:
        Bladt and Sørensen (2014), Sections 2.1 and 2.3, with Bladt, Mider and Sørensen (2021), for "approximate",
        "crossing" and "mcwm". Roberts and Stramer (2001) for "guided". Beskos,
        Papaspiliopoulos and Roberts (2006) for "ea1". Schauer, van der Meulen and van Zanten (2017) for "particles".

    Example:
        >>> import jax, jaxbridge as jb
        >>> well = jb.Diffusion(lambda x, p: x - x**3, lambda x, p: 0.7)
        >>> bridges = jb.sample_bridges(jax.random.key(0), well, -1.0, [0.0, 1.0], 0.5, num_samples=10)
        >>> bridges.paths.shape, bridges.paths[:, 0, -1].tolist(), bool(bridges.ok.all())
        ((2, 10, 101), [0.0, 1.0], True)
    """
    seed: Any = seed_of(key)
    method = method if plan is None else plan_method(plan, method)
    options = Options(weighted, splice, scheme, num_hits, substeps, burn_in, thinning, max_tries).checked()
    request = _asking(
        as_request(model, start, end, duration, num_steps, times, start_time, at), num_samples, method, options
    )
    if plan is not None:
        check_plan(plan, request.batch)
    if plan is not None and at is not None and not all(METHODS[group.method].takes_own_times for group in plan.groups):
        raise ValueError("The plan shows all bridges at the same times. Give at= to plan_bridges as well.")
    request = request if keep is None else keeping(request, keep)
    shared = () if devices is None else chosen_devices(devices)
    with running_on(shared):
        rounded, fault = _rounding(*constant((model, request.intervals, request.grid.fractions)))
        traced = request.traced or is_traced(seed, plan)
        check_memory(bytes_needed(request, in_program=traced or not suits_host(request, shared)), _STREAM, shared)
        if traced:
            is_scored = has_discrete_choices(model) and request.traced and not options.weighted
            request = request._replace(options=options._replace(scored=is_scored))
            return as_bridges(*drawn_in_program(seed, request, plan, shared), request, rounded)
        if rounded.any():
            warn(fault)
        with progress_bar(progress, "bridges", request.size * request.samples, "") as bar:
            draws, jobs = drawn_from_host(np.asarray(seed), request, plan, shared, bar.update)
        return as_bridges(draws, method_codes(jobs, request.size), request, rounded, first_local(shared))


@verb
def plan_bridges(
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    start_time: ArrayLike | None = None,
    num_samples: int = 1000,
    num_steps: int | None = None,
    method: str = "auto",
    times: ArrayLike | None = None,
    at: ArrayLike | None = None,
) -> BridgePlan:
    """Choose the methods, steps and tables of a `sample_bridges` call once, for use under `jit`.

    The plan serves other parameters and ends near these, in a batch of the same shape. Where their paths would leave
    its range, they are NaN with the status `OUTSIDE_PLAN`.

    Args:
        model: A `Diffusion`, or one of `jaxbridge.models`.
        start: The state at the start. If the model has a `dimension`, its last axis holds the components.
        end: The state at the end, likewise.
        duration: The time between the two. It broadcasts with them to a batch of intervals.
        start_time: The time at `start`, 0 by default. It broadcasts too.
        num_samples: The bridges that each interval will get. It bears on which method is the cheapest.
        num_steps: Equal steps shown, 100 by default.
        method: As for `sample_bridges`.
        times: Output times in place of `num_steps`, likewise.
        at: Each bridge's own times, likewise.

    Returns:
        A `BridgePlan`, to pass to `sample_bridges` as `plan=`.

    Raises:
        ValueError: On the input that `sample_bridges` refuses, and on traced values: plan outside `jit`.

    Example:
        >>> import jax, jaxbridge as jb
        >>> model = jb.models.OrnsteinUhlenbeck()
        >>> plan = jb.plan_bridges(model, 0.0, 1.0, 1.0)
        >>> draw = jax.jit(lambda key, end: jb.sample_bridges(key, model, 0.0, end, 1.0, plan=plan))
        >>> bool(draw(jax.random.key(0), 1.2).ok.all())
        True
    """
    request = _asking(
        as_request(model, start, end, duration, num_steps, times, start_time, at), num_samples, method, Options()
    )
    if request.traced:
        raise ValueError("plan_bridges needs concrete values. Call it outside jit, and pass the plan in.")
    warn_if_handed_over(request, jobs := recent_jobs(request))
    return plan_of(request, jobs)


def _asking(request: Request, samples: Any, method: str, options: Options) -> Request:
    check_method(request.model, method, options)
    if request.intervals.at is not None and method != "auto" and not METHODS[method].takes_own_times:
        raise ValueError(f'method={method!r} shows all bridges at the same times. With at=, use method="auto".')
    if request.size == 0:
        raise ValueError("start, end and duration broadcast to an empty batch. Give at least one interval.")
    return request._replace(samples=check_count("num_samples", samples), method=method, options=options)


def _rounding(model: Model, intervals: Intervals, fractions: Array) -> tuple[Any, str]:
    """The intervals for which the working precision is too coarse, and on the host a warning about them."""
    if is_general(model):
        return (
            (np.zeros(len(intervals.duration), bool), "")
            if is_traced(model, intervals)
            else rounding_faults(model, intervals)
        )
    if not is_traced(model, intervals) and len(intervals.duration) > _SCREENED:
        # The shortest interval's verdict at states all over the range spares most batches one for each interval.
        (lowest, highest), durations = hull(intervals)
        states = np.linspace(lowest, highest, _SCREENED)
        if not _rounded_away(model, Intervals(states, states, states, durations[:1]), constant(fractions)).any():
            return np.zeros(len(intervals.duration), bool), ""
    rounded = _rounded_away(model, intervals, fractions)
    if is_traced(rounded) or not rounded.any():
        return rounded.any(0), ""
    return rounded.any(0), rounding_message("these bridges", np.stack([intervals.start, intervals.end])[rounded][0])


@hybrid
def _rounded_away(model: Model, intervals: Intervals, fractions: Array) -> Array:
    """(2, intervals): whether the working precision is too coarse for the bridges at either end."""
    return is_too_coarse(model, intervals.ends, intervals.duration / 4, intervals.duration * (fractions**2).sum())
