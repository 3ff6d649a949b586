"""Intervals of time at whose ends the state is known."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, array_module, hybrid, record, xp
from .model import Model
from .states import absorbed_side
from .traits import unrolled


@record
class Intervals:
    """A flat batch of them. For a general model the states are rows, even of one component."""

    start: Array
    end: Array
    change: Array  # end - start, taken before they were rounded
    duration: Array
    start_time: Array = None  # for a general model, or where the intervals' clocks differ
    at: Array = None  # (intervals, points): the elapsed times that are asked for, if each has its own

    @property
    def ends(self) -> Array:
        return xp.stack([self.start, self.end])


@hybrid
def flat_intervals(
    start: Array, end: Array, duration: Array, start_time: Array = None, *, rows: bool = False
) -> Intervals:
    """The arguments broadcast, apart from the last axis of states that are `rows`."""
    last = start.shape[start.ndim - rows :]
    times = [duration] if start_time is None else [duration, start_time]
    batch = np.broadcast_shapes(*(x.shape[: x.ndim - rows] for x in (start, end)), *(x.shape for x in times))
    states = (xp.broadcast_to(x, batch + last).reshape(math.prod(batch), *last) for x in (start, end, end - start))
    return Intervals(*states, *(xp.broadcast_to(x, batch).ravel() for x in times))


def hull(intervals: Intervals) -> tuple[Array, Array]:
    """The least and the greatest state, and likewise duration."""
    numbers, columns = array_module(intervals), (intervals.start, intervals.end, intervals.duration)
    lows, highs = (numbers.stack([extreme(x) for x in columns]) for extreme in (numbers.min, numbers.max))
    return numbers.stack([lows[:2].min(), highs[:2].max()]), numbers.stack([lows[2], highs[2]])


def valid_intervals(model: Model, intervals: Intervals) -> Array:
    """What the host's checks would let through."""
    ends, (lower, upper) = intervals.ends, unrolled(model).domain
    sigma, sides = model._diffusion_at(ends), absorbed_side(model, ends)
    fine = (ends > lower) & (ends < upper) & (sigma > 0) & jnp.isfinite(sigma + model._drift_at(ends))
    valid = jnp.all(fine | (sides != 0), axis=0) & ((sides[0] == 0) | (sides[0] == sides[1]))
    return valid & (intervals.duration > 0) & jnp.isfinite(intervals.duration)


def with_stand_ins(intervals: Intervals, kept: Array, fallback: float) -> Intervals:
    """Traced intervals with the others replaced by a `kept` one, so that they cannot spoil a shared table."""

    def replaced(column: Array, default: float) -> Array:
        stand_in = jnp.where(kept.any(), jnp.asarray(column)[jnp.argmax(kept)], default)
        return jnp.where(kept.reshape(-1, *[1] * (column.ndim - 1)), column, stand_in)

    optional = (None if x is None else 0.0 for x in (intervals.start_time, intervals.at))
    return jax.tree.map(replaced, intervals, Intervals(fallback, fallback, 0.0, 1.0, *optional))
