"""Intervals of time at whose ends the state is known."""

import dataclasses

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


def sanitised(model: Model, intervals: Intervals, fallback: float) -> tuple[Intervals, Array]:
    """Traced intervals with each bad one replaced by a good one, so that it cannot spoil the others."""
    valid = valid_intervals(model, intervals)
    defaults = Intervals(*jnp.array([fallback, fallback, 0, 1]))
    mended = {}
    for field in dataclasses.fields(Intervals):
        column = jnp.asarray(getattr(intervals, field.name))
        stand_in = jnp.where(valid.any(), column[jnp.argmax(valid)], getattr(defaults, field.name))
        mended[field.name] = jnp.where(valid, column, stand_in)
    return Intervals(**mended), valid
