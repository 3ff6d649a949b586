"""The user's ends, durations and output times, checked and flattened."""

from typing import Any, NamedTuple

import numpy as np

from .._runtime import Array, as_numbers, as_times, check_choice, check_count, first_entry, float_type, is_traced
from .._scalar import check_states
from .._sde import SCHEMES, Intervals, Model, check_model, flat_intervals
from .tasks import METHODS, Options

DEFAULT_STEPS = 100
_TAKEN_BY = {
    "weighted": ("auto", "analytic", "guided", "crossing", "lattice", "ea1"),
    "splice": ("auto", "approximate", "crossing", "mcwm"),
    "scheme": ("approximate",),
    "num_hits": ("auto", "crossing", "mcwm"),
    "substeps": ("auto", "guided", "crossing", "mcwm"),
    "burn_in": ("auto", "guided", "crossing", "mcwm"),
    "thinning": ("auto", "guided", "crossing", "mcwm"),
}


class Request(NamedTuple):
    batch: tuple[int, ...]
    intervals: Intervals
    shares: Any  # of the duration, for each step
    shown: tuple[int, int]  # the points that the user asked for, as a range
    times: Any  # (*batch, points), or what broadcasts to it


def as_intervals(model: Model, start: Any, end: Any, duration: Any) -> tuple[tuple[int, ...], Intervals]:
    check_model(model)
    start, end, duration = (as_numbers("start", start), as_numbers("end", end), as_numbers("duration", duration))
    try:
        batch = np.broadcast_shapes(start.shape, end.shape, duration.shape)
    except ValueError:
        raise ValueError(
            f"The shapes of start {start.shape}, end {end.shape} and duration {duration.shape} do not "
            "broadcast. Give them one shape, or add axes as in start[:, None]."
        ) from None
    if not is_traced(duration) and (bad := duration < np.finfo(float_type()).tiny).any():
        raise ValueError(f"The duration must be positive, but {first_entry('duration', duration, bad)}.")
    check_states(model, "start", start)
    check_states(model, "end", end)
    return batch, flat_intervals(start, end, duration)


def as_request(model: Model, start: Any, end: Any, duration: Any, num_steps: Any, times: Any) -> Request:
    if times is None:
        if duration is None:
            raise ValueError("Give the duration of the bridges, or their output times.")
        count = check_count("num_steps", DEFAULT_STEPS if num_steps is None else num_steps)
        batch, intervals = as_intervals(model, start, end, duration)
        times = as_numbers("duration", duration)[..., None] * np.linspace(0, 1, count + 1)
        return Request(batch, intervals, np.full(count, 1 / count, float_type()), (0, count + 1), times)
    if num_steps is not None:
        raise ValueError("Give either times or num_steps, not both.")
    times = as_times("times", times, least=2 if duration is None else 1)
    grid, shown = (times, (0, len(times))) if duration is None else _grid_around(times, duration)
    whole = grid[-1] - grid[0]
    shaped = whole if duration is None else whole + 0 * as_numbers("duration", duration)
    batch, intervals = as_intervals(model, start, end, shaped)
    return Request(batch, intervals, ((grid[1:] - grid[:-1]) / whole).astype(float_type()), shown, times)


def _grid_around(times: Array, duration: Any) -> tuple[Any, tuple[int, int]]:
    """`times`, with the bridge's own ends added where they are not among them."""
    duration = as_numbers("duration", duration)
    if is_traced(times, duration) or np.ptp(duration) > 0:
        raise ValueError("With times, the duration must be one concrete number. Or leave it out: times set it.")
    whole = float(duration.ravel()[0])
    slack = 1e-5 * whole
    # Sums and large offsets leave rounding in the times.
    if abs(times[-1] - times[0] - whole) < slack + min(2e-7 * abs(times[-1]), 0.1 * whole):
        return times, (0, len(times))
    if times[0] < 0 or times[-1] > whole + slack:
        raise ValueError(
            f"times run from {times[0]:g} to {times[-1]:g}, outside the bridge's [0, {whole:g}]. "
            "Leave out the duration to bridge from the first of the times to the last."
        )
    before, after = [0.0] * int(times[0] > 0), [whole] * int(times[-1] < whole - slack)
    return np.concatenate([before, times, after]), (len(before), len(before) + len(times))


def as_options(method: str, **given: Any) -> Options:
    check_choice("method", method, ("auto", *METHODS))
    check_choice("splice", given["splice"], ("first", "last"))
    check_choice("scheme", given["scheme"], SCHEMES)
    for name in ("num_hits", "substeps", "burn_in", "thinning", "max_tries"):
        if given[name] is not None:
            given[name] = check_count(name, given[name], least=int(name != "burn_in"))
    options = Options(**{**given, "weighted": bool(given["weighted"])})
    for name, methods in _TAKEN_BY.items():
        if getattr(options, name) != Options._field_defaults[name] and method not in methods:
            raise ValueError(f"{name} has no meaning for method={method!r}. It applies to: {', '.join(methods)}.")
    return options
