"""A call for bridges, checked and flattened: what the methods, the planner and the runner all read."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._general import as_rows, check_rows
from .._runtime import (
    FLOAT64_REMEDY,
    Array,
    ByProgram,
    Deferred,
    array_module,
    as_numbers,
    as_times,
    check_choice,
    check_count,
    check_effort,
    check_memory,
    first_entry,
    float_type,
    hybrid,
    in_pieces,
    is_float32,
    is_traced,
    lowers_in_float64,
    record,
    select_rows,
    static,
    warn,
    xp,
)
from .._scalar import check_states
from .._sde import (
    SCHEMES,
    Intervals,
    Model,
    check_ends_throughout,
    check_model,
    flat_intervals,
    inner_domain,
    is_general,
    period_of,
    reflects,
    sides_of,
    state_shape,
    wrapped,
)

_DEFAULT_STEPS = 100
_SLACK = 1e-6  # by which rounding may put a time beyond the duration
_SHORTEST_STEP = 1e-12  # of the duration. It stands for none, between two equal times.
_LATE = 2**14  # steps from zero, beyond which float32 rounds a time by over a thousandth of a step


class Options(NamedTuple):
    """The user's settings. None leaves a choice to the method."""

    weighted: bool = False
    splice: str = "first"
    scheme: str = "euler"
    num_hits: int | None = None
    substeps: int | None = None
    burn_in: int | None = None
    thinning: int | None = None
    max_tries: int | None = None
    scored: bool = False  # Not the user's: each row is to come with the score of its discrete choices.

    @property
    def time_order(self) -> slice:
        """The order in which to splice: the last meeting is the first one in reversed time."""
        return slice(None, None, -1 if self.splice == "last" else 1)

    def tries(self, steps: int) -> int:
        """The fruitless tries after which an interval is given up: by default, under a second's worth."""
        return min(self.max_tries or max(40_000_000 // steps, 4096), 2**30)

    def checked(self) -> "Options":
        check_choice("splice", self.splice, ("first", "last"))
        check_choice("scheme", self.scheme, SCHEMES)
        given = {name: value for name, value in self._asdict().items() if self._field_defaults[name] is None}
        checks = {name: check_count if name == "max_tries" else check_effort for name in given}
        counts: Any = {k: checks[k](k, v, least=int(k != "burn_in")) for k, v in given.items() if v is not None}
        return self._replace(weighted=bool(self.weighted), **counts)


@record
class Grid:
    """The points at which every bridge of a call is drawn, and what is returned of them."""

    fractions: Array  # of the duration, for each step
    elapsed: Array  # the fraction of the duration that has passed at each point
    first_time: Array  # in pieces, which add up to it
    domain: Array | None  # the least and the greatest state, unless the domain is the whole line
    shown: tuple[int, int] = static()  # the points that the user asked for, as a range
    even: bool = static()  # whether the steps are known to be equal
    keep: Callable[[Array, Array], Any] | None = static(default=None)
    late: bool = static(default=False)  # `keep` needs float64 to tell the times apart
    state_shape: tuple[int, ...] = static(default=())
    staggered: bool = static(default=False)  # each interval's own start time is to be added to `first_time`
    period: tuple[float, float] | None = static(default=None)  # that the states are wrapped into

    def inside(self, states: Array) -> Array:
        if self.period is not None:
            return wrapped(states, self.period)
        return states if self.domain is None else jnp.clip(states, *self.domain)

    def pinned(self, point: Array, states: Array, start: Array, end: Array) -> Array:
        """The `states` at these points of a path, inside the domain and with exactly these ends."""
        return jnp.where(point == 0, start, jnp.where(point == len(self.fractions), end, self.inside(states)))


@record
class EvenTimes(Deferred):
    """For a large batch, the times in float64 would take twice the memory of the paths."""

    start: Array
    duration: Array
    points: int = static()

    @functools.cached_property
    def value(self) -> Array:
        return self.start[..., None] + self.duration[..., None] * np.linspace(0, 1, self.points)


class Request(NamedTuple):
    """One call."""

    model: Model
    batch: tuple[int, ...]
    intervals: Intervals
    status: Array  # what is known of each interval before planning: under `jit`, that it is invalid or skipped
    clock: Array  # the times as (*batch, points), or what broadcasts to it, or `EvenTimes`
    grid: Grid
    samples: int = 1
    method: str = "auto"
    options: Options = Options()
    needs_derivative: bool = False

    @property
    def times(self) -> Array:
        return self.clock.value if isinstance(self.clock, EvenTimes) else self.clock

    @property
    def size(self) -> int:
        return len(self.status)

    @property
    def steps(self) -> int:
        return len(self.grid.fractions)

    @property
    def values(self) -> int:
        """In one path."""
        return (self.steps + 1) * (self.model.dimension or 1)

    @property
    def traced(self) -> bool:
        return is_traced(self.model, self.intervals, self.grid.fractions)

    def intervals_at(self, rows: Array) -> Intervals:
        """All of them in order need no copy."""
        return self.intervals if is_whole_batch(rows, self.size) else select_rows(self.intervals, rows)


def is_whole_batch(rows: Array, size: int) -> bool:
    """Whether these are known to be all of `size` rows, in order."""
    return len(rows) == size and not is_traced(rows) and bool(np.all(rows[1:] > rows[:-1]))


@hybrid
def _elapsed(fractions: Array) -> Array:
    return xp.concatenate([xp.zeros(1), xp.cumsum(fractions[:-1]) / fractions.sum(), xp.ones(1)])


def as_intervals(
    model: Model, start: Any, end: Any, duration: Any, start_time: Any = None
) -> tuple[tuple[int, ...], Intervals]:
    check_model(model)
    start, end, duration = (as_numbers("start", start), as_numbers("end", end), as_numbers("duration", duration))
    clock, general = as_numbers("start_time", 0.0 if start_time is None else start_time), is_general(model)
    shapes = f"start {start.shape}, end {end.shape}{f', start_time {clock.shape}' * (clock.ndim > 0)}"
    if general:
        start, end = as_rows(model, "start", start), as_rows(model, "end", end)
    try:
        batch = np.broadcast_shapes(*(x.shape[: x.ndim - general] for x in (start, end)), duration.shape, clock.shape)
    except ValueError:
        raise ValueError(
            f"The shapes of {shapes} and duration {duration.shape} do not "
            "broadcast. Give them one shape, or add axes as in start[:, None]."
        ) from None
    if not is_traced(duration) and (bad := duration < np.finfo(float_type()).tiny).any():
        raise ValueError(f"The duration must be positive, but {first_entry('duration', duration, bad)}.")
    if general:
        check_rows(model, "start", clock, start)
        check_rows(model, "end", clock + duration, end)
    else:
        check_states(model, "start", start)
        check_states(model, "end", end)
    _check_stays(model, start, end, clock, duration)
    if (period := period_of(model)) is not None:
        start, end = wrapped(start, period), wrapped(end, period)
    return batch, flat_intervals(start, end, duration, clock if general or clock.ndim else None, rows=general)


def _check_stays(model: Model, start: Any, end: Any, start_time: Any, duration: Any) -> None:
    if reflects(model) or is_traced(start, end):
        return
    if model.time_dependent:
        if is_traced(model, start_time, duration) or not start.size * end.size * duration.size:
            return
        start, end, start_time, duration = np.broadcast_arrays(start[..., 0], end[..., 0], start_time, duration)
        check_ends_throughout(model, start_time, start_time + duration)
    start, end = np.broadcast_arrays(start, end)
    first, last = sides_of(model, start_time, start), sides_of(model, start_time + duration, end)
    if (leaves := (first != 0) & (last != first)).any():
        raise ValueError(
            f"{first_entry('start', start, leaves)} is on an absorbing boundary, which no path leaves, but "
            f"{first_entry('end', end, leaves)}. Correct one of the two."
        )


def as_request(
    model: Model,
    start: Any,
    end: Any,
    duration: Any,
    num_steps: Any = None,
    times: Any = None,
    start_time: Any = None,
    at: Any = None,
) -> Request:
    clock = as_numbers("start_time", 0.0 if start_time is None else start_time)
    if at is not None:
        if duration is None or times is not None or num_steps is not None:
            raise ValueError("With at, give the duration, and neither times nor num_steps.")
        at, duration = _checked_times(as_numbers("at", at), as_numbers("duration", duration))
        batch, intervals = as_intervals(model, start, end, duration, clock)
        count, times = at.shape[-1], clock[..., None] + at
        at = array_module(at).broadcast_to(at.astype(float_type()), (*batch, count)).reshape(-1, count)
        intervals = dataclasses.replace(intervals, at=at)
        fractions, shown = np.full(count + 1, 1 / (count + 1)), (1, count + 1)  # The steps only stand in.
    elif times is None:
        if duration is None:
            raise ValueError("Give the duration of the bridges, or their output times.")
        count = check_count("num_steps", _DEFAULT_STEPS if num_steps is None else num_steps)
        batch, intervals = as_intervals(model, start, end, duration, clock)
        # Even one path needs its grid, and with components a filter along it.
        check_memory(count * (64.0 + 256 * is_general(model) * len(model.names) ** 2), "Ask for fewer steps.")
        parts = clock, as_numbers("duration", duration)
        if is_traced(parts) or max(part.size for part in parts) <= 1:
            times = EvenTimes(*parts, count + 1).value
        else:
            starts, durations = (np.broadcast_to(part.copy(), batch) for part in parts)
            times = EvenTimes(starts, durations, count + 1)
        fractions, shown = np.full(count, 1 / count), (0, count + 1)
    else:
        if num_steps is not None:
            raise ValueError("Give either times or num_steps, not both.")
        times = as_times("times", times, least=2 if duration is None else 1)
        if start_time is not None and (clock.ndim or is_traced(clock)):
            raise ValueError("With times, start_time must be one concrete number. Or leave it out: times set it.")
        points, shown = (times - clock, (0, len(times))) if duration is None else _grid_around(times - clock, duration)
        whole = points[-1] - points[0]
        if start_time is not None and not is_traced(points) and abs(points[0]) > 1e-5 * whole + 2e-7 * abs(clock):
            raise ValueError(
                f"The bridge would run from times[0] = {times[0]:g}, but start_time is {clock:g}. Both are on the "
                "model's clock: add start_time to the times, and give a duration if they leave out an end."
            )
        clock = clock + points[0]
        shaped = whole if duration is None else whole + 0 * as_numbers("duration", duration)
        batch, intervals = as_intervals(model, start, end, shaped, clock)
        fractions = (points[1:] - points[:-1]) / whole
    domain = np.asarray(inner_domain(model), float_type()) if np.isfinite(model.domain).any() else None
    even = not is_traced(fractions) and bool(np.ptp(fractions) < 1e-4 * fractions.max())
    layout: Any = {"state_shape": state_shape(model), "staggered": clock.ndim > 0, "period": period_of(model)}
    first_time = in_pieces(0.0 if clock.ndim else clock)
    grid = Grid(fractions.astype(float_type()), _elapsed(fractions), first_time, domain, shown, even, **layout)
    return Request(model, batch, intervals, np.zeros(len(intervals.duration), np.int8), times, grid)


def _checked_times(at: Array, duration: Array) -> tuple[Array, Array]:
    """Each bridge's own times, and the durations in a shape that has the times' batch too."""
    try:
        shape = np.broadcast_shapes(duration.shape, at.shape[:-1]) if at.ndim and at.shape[-1] else None
    except ValueError:
        shape = None
    if shape is None:
        raise ValueError(
            f"at must have the shape (*batch, points), but is {at.shape} for durations of the shape {duration.shape}. "
            "For one time in each bridge, write at=t[:, None]."
        )
    if not is_traced(at) and (bad := np.diff(at, prepend=0) < 0).any():
        raise ValueError(f"at must rise from 0 along its last axis, but {first_entry('at', at, bad)}. Sort each row.")
    if (
        not is_traced(at, duration)
        and (bad := (at > duration[..., None] * (1 + _SLACK)) & (duration[..., None] > 0)).any()
    ):
        raise ValueError(
            f"{first_entry('at', np.broadcast_to(at, bad.shape), bad)} is beyond the bridge's duration. "
            "at counts the time since the bridge's start."
        )
    return at, array_module(duration).broadcast_to(duration, shape)


def has_valid_times(intervals: Intervals) -> Array:
    """What `_checked_times` would let through."""
    if intervals.at is None:
        return True
    rises = jnp.diff(intervals.at, prepend=0) >= 0
    return rises.all(1) & (intervals.at[:, -1] <= intervals.duration * (1 + _SLACK))


def own_fractions(intervals: Intervals) -> Array:
    """(intervals, steps) of the duration between the times `at`. For a time on an end, another stands in."""
    elapsed = intervals.at / intervals.duration[:, None]
    inner = (elapsed > 0) & (elapsed < 1)
    inner, known = inner | ~inner.any(1, keepdims=True), jnp.where(inner, elapsed, 0.5)
    first, last = (
        extreme(known, 1, where=inner, initial=bound, keepdims=True) for extreme, bound in ((jnp.min, 1), (jnp.max, 0))
    )
    elapsed = jnp.where(inner, known, jnp.where(elapsed >= 1, last, first))
    return jnp.maximum(jnp.diff(elapsed, prepend=0, append=1), _SHORTEST_STEP)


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
            f"From the start, times run from {times[0]:g} to {times[-1]:g}, outside the bridge's [0, {whole:g}]. "
            "Leave out the duration to bridge from the first of the times to the last."
        )
    before, after = [0.0] * int(times[0] > 0), [whole] * int(times[-1] < whole - slack)
    return np.concatenate([before, times, after]), (len(before), len(before) + len(times))


def with_times(keep: Callable[..., Any]) -> Callable[[Array, Array], Any]:
    """`keep` as a function of both."""
    if not callable(keep):
        raise ValueError(f"keep must be a function of (path) or (times, path), such as jnp.max, not {keep!r}.")
    try:
        inspect.signature(keep).bind(None)
    except TypeError:
        return keep
    return lambda times, path: keep(path)


def traced_keep(request: Request, keep: Callable[..., Any]) -> ByProgram:
    row = np.zeros(request.grid.shown[1] - request.grid.shown[0], float_type())
    return ByProgram(with_times(keep)).traced(row, np.zeros(row.shape + request.grid.state_shape, row.dtype))[0]


def keeping(request: Request, keep: Callable[..., Any]) -> Request:
    """The request with `keep`, which runs in float64 if float32 would lose the steps in the times."""
    both = traced_keep(request, keep)
    if with_times(keep) is not keep:
        return request._replace(grid=dataclasses.replace(request.grid, keep=both))
    times, first_time = request.times, request.grid.first_time
    late = is_float32() and not is_traced(times, first_time)
    late = late and bool(abs(first_time[0]) > _LATE * np.diff(times).min(initial=np.inf))
    known = is_float32() and not is_traced(times)
    if known and request.grid.staggered and np.abs(times).max() > _LATE * np.diff(times).min(initial=np.inf):
        warn(f"float32 rounds the times that keep sees. Count time from a later origin, or {FLOAT64_REMEDY}.")
    row = np.zeros(times.shape[-1], float_type())
    if late and not (late := lowers_in_float64(both, row, np.zeros(row.shape + request.grid.state_shape, row.dtype))):
        warn(
            f"float32 cannot hold these times, and keep does not run in float64. "
            f"Subtract the first time, or {FLOAT64_REMEDY}."
        )
    return request._replace(grid=dataclasses.replace(request.grid, keep=both, late=late))
