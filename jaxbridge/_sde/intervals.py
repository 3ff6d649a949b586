"""Intervals of time at whose ends the state is known."""

import jax
import jax.numpy as jnp

from .._runtime import Array, hybrid, record, xp
from .model import Model


@record
class Intervals:
    """A flat batch of them."""

    start: Array
    end: Array
    change: Array  # end - start, taken before they were rounded
    duration: Array

    @property
    def ends(self) -> Array:
        return xp.stack([self.start, self.end])


@hybrid
def flat_intervals(start: Array, end: Array, duration: Array) -> Intervals:
    return Intervals(*(column.ravel() for column in xp.broadcast_arrays(start, end, end - start, duration)))


def valid_intervals(model: Model, intervals: Intervals) -> Array:
    """What the host's checks would let through."""
    ends = intervals.ends
    sigma = model.diffusion(ends)
    fine = (ends > model.domain[0]) & (ends < model.domain[1]) & (sigma > 0)
    valid = jnp.all(fine & jnp.isfinite(sigma + model.drift(ends)), axis=0)
    return valid & (intervals.duration > 0) & jnp.isfinite(intervals.duration)


def with_stand_ins(intervals: Intervals, kept: Array, fallback: float) -> Intervals:
    """Traced intervals with the others replaced by a `kept` one, so that they cannot spoil a shared table."""

    def replaced(column: Array, default: float) -> Array:
        return jnp.where(kept, column, jnp.where(kept.any(), jnp.asarray(column)[jnp.argmax(kept)], default))

    return jax.tree.map(replaced, intervals, Intervals(fallback, fallback, 0.0, 1.0))
