"""Coordinates in which the ends of the domain stand still.

A *place* is the state that a point had when the solve began. Each place then keeps its share of the way between two
ends, or its distance from a lone one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import slope
from .._runtime import Array, constant
from .._sde import Model, diffusion_at, drift_at, ends_at, finite_ends, moving_ends, with_leaves

_INSTANT = 1e-12  # of a duration. Some barriers, such as Daniels', have no derivative at their very first time.
_NARROWEST = 1e-5  # of the first width. Ends that have met stay this far apart, and absorb all at once.


class Launch(NamedTuple):
    """Where and when the paths of one solve begin, and for how long they are followed."""

    params: Any  # None for the model's own
    start: Array
    start_time: Array
    duration: Array
    target: Array = None  # the state at which the last density is wanted, if any is
    side: Array = None  # with a target: -1 or 1 if the probability of absorption at that end is wanted in its place


def model_with(model: Model, params: Any) -> Model:
    return model if params is None else with_leaves(model, params)


def coefficients(model: Model, t: Array, x: Array) -> tuple[Array, Array]:
    return drift_at(model, t, x), jnp.abs(diffusion_at(model, t, x))


def plain_ends(model: Model, t: Array) -> Array:
    """With zero for an end that does not exist."""
    return jnp.where(np.array(finite_ends(model)), ends_at(model, t), 0)


def first_ends(model: Model, start_time: Array, duration: Array) -> Array:
    return plain_ends(model, start_time + _INSTANT * constant(duration))


def inner_state(model: Model, t: Array) -> Array:
    """Any one inside the domain."""
    ends, (has_lower, has_upper) = plain_ends(model, t), finite_ends(model)
    return ends.mean() if has_lower == has_upper else ends.sum() + (has_lower - has_upper) * (1 + jnp.abs(ends.sum()))


class Frame(NamedTuple):
    """At one time. A place has moved by `shift + growth * (place - anchor)`."""

    anchor: Array
    shift: Array
    growth: Array
    shift_rate: Array
    growth_rate: Array

    @property
    def stretch(self) -> Array:
        return jnp.maximum(1 + self.growth, _NARROWEST)

    def state(self, place: Array) -> Array:
        return place + (self.shift + self.growth * (place - self.anchor))

    def velocity(self, place: Array) -> Array:
        return self.shift_rate + self.growth_rate * (place - self.anchor)

    def place(self, state: Array) -> Array:
        return state - (self.shift + self.growth * (state - self.anchor)) / self.stretch


def frame_at(model: Model, launch: Launch, t: Array) -> Frame:
    """The ends' derivatives in the parameters go into the frame, so that places have none."""
    if not any(moving_ends(model)):
        return Frame(*[jnp.zeros_like(t)] * 5)
    first = constant(first_ends(model, launch.start_time, launch.duration))
    ends, speeds = slope(lambda t: plain_ends(model, t), jnp.maximum(t, launch.start_time + _INSTANT * launch.duration))
    shifts, nothing = ends - first, jnp.zeros_like(t)
    if not all(finite_ends(model)):
        return Frame(nothing, shifts.sum(), nothing, speeds.sum(), nothing)
    # Far from the anchor, a place loses digits to the other end's size.
    side, width = jnp.argmin(jnp.abs(first - constant(launch.start))), first[1] - first[0]
    anchor, shift, speed = (jnp.where(side == 0, *pair) for pair in (first, shifts, speeds))
    return Frame(anchor, shift, (shifts[1] - shifts[0]) / width, speed, (speeds[1] - speeds[0]) / width)


def frames_at(model: Model, launch: Launch, times: Array) -> Frame:
    return jax.vmap(lambda t: frame_at(model, launch, t))(times)


def framed_coefficients(model: Model, frame: Frame, t: Array, place: Array) -> tuple[Array, Array]:
    """The drift and the noise of the place that a path is at."""
    if not any(moving_ends(model)):
        return coefficients(model, t, place)
    drift, noise = coefficients(model, t, frame.state(place))
    return (drift - frame.velocity(place)) / frame.stretch, noise / frame.stretch


def end_places(model: Model, launch: Launch) -> tuple[Array, Array]:
    """Of the start, and of the target or else the start again."""
    start = frame_at(model, launch, launch.start_time).place(launch.start)
    if launch.target is None:
        return start, start
    target = frame_at(model, launch, launch.start_time + launch.duration).place(launch.target)
    return start, jnp.where(launch.side == 0, target, start)
