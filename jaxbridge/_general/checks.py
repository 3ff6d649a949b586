"""Host checks that states and times suit a general model."""

from typing import Any

import jax
import numpy as np

from .._runtime import FLOAT64_REMEDY, Array, first_entry, float_type, in_float64, is_traced, select_rows
from .._sde import (
    CALLED,
    Intervals,
    Model,
    breaks_of,
    check_between_ends,
    check_domain,
    ends_and_sides,
    moving_ends,
    state_shape,
    works_in_float64,
)
from .free_paths import free_paths
from .local import Local, at_ends, level_for_rate, local_at
from .pace import level_for_time
from .pilots import RoutePilot
from .scheme import drift_of, noise_matrix, sizes

_PROBED = 8  # intervals on which the reach of the noise is tested
_FAR_MISS = 400  # a squared distance from the end, in deviations of the closing step
ROUNDING_OF_SPREAD = 0.02  # the rounding of a state, in the deviations of a move, that begins to show
_SHORTEST_PULSE = 64  # roundings of its time
ROUNDING_OF_TIME = 0.005  # the change of a path, in its deviations, that one rounding of the time may make


def as_rows(model: Model, name: str, states: Any) -> Any:
    """States with their components along the last axis, even if there is but one."""
    if not (shape := state_shape(model)):
        return states[..., None]
    if shape == (1,) and states.ndim == 0:
        return states[None]
    if states.shape[-1:] != shape:
        raise ValueError(
            f"The last axis of {name} must hold the model's {shape[0]} components, but {name} has the shape "
            f"{states.shape}."
        )
    return states


def check_rows(model: Model, name: str, times: Any, states: Any) -> None:
    """States must lie inside the domain, with finite coefficients at their times."""
    if is_traced(states):
        return
    check_domain(model, name, states if state_shape(model) else states[..., 0])
    if states.size == 0 or is_traced(model, times):
        return
    if not state_shape(model):
        check_between_ends(model, name, times, states[..., 0])
    local = local_at(model, times, states)
    times, states = np.broadcast_to(times, local.drift.shape[:-1]), np.broadcast_to(states, local.drift.shape)
    for kind, values in (("drift", local.drift), ("diffusion coefficient", local.variance)):
        if (bad := ~np.isfinite(values).all(-1)).any():
            place = tuple(np.argwhere(bad)[0]) if bad.ndim else ()
            _check_covariates(model, float(times[place]), states[place])
            when = f" and t = {times[place]:g}" * model.time_dependent
            raise ValueError(
                f"The {kind} is not finite at {name}{list(map(int, place)) or ''} = {states[place]}{when}. "
                "Check the parameters and the model's domain."
            )


def _check_covariates(model: Model, t: float, state: np.ndarray) -> None:
    token = CALLED.set(ranges := list[tuple[float, float]]())
    try:
        jax.eval_shape(lambda t, x: (drift_of(model, t, x), noise_matrix(model, t, x)), t, state.astype(float_type()))
    finally:
        CALLED.reset(token)
    for first, last in ranges:
        if not first <= t <= last:
            raise ValueError(
                f"A covariate covers t = {first:.8g} to {last:.8g}, but the model is needed at t = {t:.8g}. Extend it "
                "over all the times, and give it the same clock as they have: both dates, or both numbers."
            )
    with jax.core.eval_context():  # a covariate that is read at another time, as with a lag, now raises by itself
        drift_of(model, t, state), noise_matrix(model, t, state)


def is_degenerate(local: Local) -> np.ndarray:
    """Whether the noise leaves out some direction."""
    noise = local.noise / np.sqrt(np.maximum(local.variance, 1e-300))[..., None]
    return np.linalg.eigvalsh(noise @ noise.swapaxes(-1, -2))[..., 0] < 1e-10


def unreachable(model: Model, direction: np.ndarray) -> ValueError:
    """The error for noise that never moves the state along `direction`, whose entries are in like units."""
    names = [
        name for name, part in zip(model.names, np.abs(direction), strict=True) if part > 0.05 * np.abs(direction).max()
    ]
    what = names[0] if len(names) == 1 else f"a combination of {', '.join(names)}"
    return ValueError(
        f"The noise cannot reach the end: it never moves {what}, directly or through the drift, so there is no "
        "transition density. Give that some noise, or take it out of the state: it is fixed by the start and the time."
    )


def check_reach(model: Model, intervals: Intervals) -> None:
    """Raise if free paths stay in a hyperplane."""
    rows = np.flatnonzero(is_degenerate(at_ends(model, intervals)).any(0))
    if not len(rows):
        return
    probed = select_rows(intervals, rows[np.argsort(intervals.duration[rows])[:: -(-len(rows) // _PROBED)]])
    level = max(level_for_rate(at_ends(model, probed).rate.max(0), probed.duration).max(), 64)
    level = max(level, level_for_time(model, probed.start_time, probed.duration, probed.start).max())
    with in_float64(works_in_float64(model)):
        inputs = probed.start, probed.start_time, probed.duration, 1.0, 1, level
        ends = free_paths(np.zeros(2, np.uint32), model.with_params(), *inputs)[:, :, 0]
        precision = np.finfo(float_type()).eps
    for states in ends[np.isfinite(ends).all((1, 2))]:
        scale = states.std(0) + 1e3 * precision * np.abs(states).max(0) + 1e-300
        _, values, directions = np.linalg.svd((states - states.mean(0)) / scale / np.sqrt(len(states)))
        if (
            values[-1]
            < 10 * precision * np.linalg.norm(directions[-1] * np.abs(states).max(0) / scale) + 10 * precision
        ):
            raise unreachable(model, directions[-1])


def check_arrivals(model: Model, intervals: Intervals, rows: np.ndarray, pilot: RoutePilot) -> None:
    """Raise if degenerate noise brought no proposal to its end."""
    arrived = (pilot.miss < _FAR_MISS + 10 * sizes(model)[0]) & (pilot.log_weights > -1e8)
    if (missed := ~arrived.any(1)).any() and (missed := missed & is_degenerate(at_ends(model, intervals)).any(0)).any():
        place = np.argmax(missed)
        raise ValueError(
            f"The noise cannot reach the end {intervals.end[place]} from {intervals.start[place]} (interval "
            f"{rows[place]}): it drives only some components, and no path that was tried brings the others there. "
            "Check the ends against the drift, such as a component that can only grow, or give all some noise."
        )


def rounding_faults(model: Model, intervals: Intervals) -> tuple[np.ndarray, str]:
    """The intervals for which the working precision is too coarse, in the state or in the time, and a warning."""
    local, duration = at_ends(model, intervals), intervals.duration[:, None].astype(float)
    variance = local.variance * duration
    for order in range(min(sizes(model)[0] - 1, 3)):  # what a component receives from the others
        variance = np.maximum(variance, (local.slope**2 @ variance[..., None])[..., 0] * duration**2 / (12 * 5**order))
    spread = np.sqrt(variance.max(0)) / 2
    ends = np.maximum(np.abs(intervals.start), np.abs(intervals.end)).astype(float_type())
    coarse = (np.spacing(ends) > ROUNDING_OF_SPREAD * spread) & (spread > 0)
    if coarse.any():
        return coarse.any(1), (
            f"{float_type()} is too coarse for moves this small beside {first_entry('the state', ends, coarse)}. "
            f"Subtract a constant from that component, or {FLOAT64_REMEDY}."
        )
    late = (
        _late(model, intervals, spread) | _blurs_pulses(model, intervals, spread)
        if model.time_dependent
        else coarse.any(1)
    )
    time = intervals.start_time[np.argmax(late)]
    return late, (
        f"At t = {time:.10g}, {float_type()} rounds the time by {np.spacing(np.abs(time)):.2g}, which changes the "
        f"model enough to matter. Count time from a later origin, or {FLOAT64_REMEDY}."
    )


def _late(model: Model, intervals: Intervals, spread: Array) -> np.ndarray:
    gaps = np.spacing(np.abs(intervals.start_time) + intervals.duration)
    late = gaps > intervals.duration / 8
    if not len(rows := np.flatnonzero(gaps > 1e-6 * intervals.duration)):
        return late
    probed, fractions = select_rows(intervals, rows), np.array([0.11, 0.29, 0.46, 0.67, 0.83])
    times = probed.start_time[:, None] + probed.duration[:, None] * fractions
    # Two roundings apart, since a multiple of the time may round twice as coarsely, and so not change over one.
    pair = times, times + 2 * gaps[rows, None]
    before, after = (local_at(model, t, probed.start[:, None]) for t in pair)
    moved = np.abs(after.drift - before.drift) * probed.duration[:, None, None]
    if any(moving_ends(model)):
        first, last = (np.nan_to_num(ends_and_sides(model, t, 0.0)[0]) for t in pair)
        moved += np.abs(last - first).max(-1, keepdims=True)
    scaled = np.abs(after.variance - before.variance) / (before.variance + 1e-300)
    changes = np.nan_to_num(np.maximum(moved / (spread[rows, None] + 1e-300), scaled)).max(-1) / 2
    # The median leaves out a jump that happens to fall between two neighbouring times.
    late[rows] |= np.median(changes, axis=1) > ROUNDING_OF_TIME
    return late


def _blurs_pulses(model: Model, intervals: Intervals, spread: Array) -> np.ndarray:
    """Whether two breaks are so few roundings apart that steps may miss a pulse between them."""
    breaks, blurred = breaks_of(model), np.zeros(len(intervals.duration), bool)
    begins, widths = breaks[:-1], np.diff(breaks)
    is_short = widths < _SHORTEST_PULSE * np.spacing(np.abs(begins).astype(float_type()))
    begins, widths, order = begins[is_short], widths[is_short], np.argsort(intervals.start_time)
    rows = order[np.maximum(np.searchsorted(intervals.start_time[order], begins, "right") - 1, 0)]
    since = begins - intervals.start_time[rows]
    if (inside := (since >= 0) & (since < intervals.duration[rows])).any():
        rows, widths = rows[inside], widths[inside, None]
        times = begins[inside, None] + widths * np.array([-0.5, 0.5, 1.5])
        before, during, after = local_at(model, times, intervals.start[rows, None]).drift.swapaxes(0, 1)
        doses = np.abs(during - (before + after) / 2) * widths
        blurred[rows[(doses > ROUNDING_OF_SPREAD * spread[rows]).any(1)]] = True
    return blurred
