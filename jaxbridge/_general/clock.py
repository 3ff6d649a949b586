"""Steps that end at a model's breaks.

An interval is cut into even *cells*, and the border nearest to each break is moved onto it. Time then runs evenly from
one break to the next. A mesh keeps its shape, so intervals with different breaks still share one program. There are
about twice as many cells as breaks, so meshes of all finer levels move alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, array_module, float_type
from .._sde import Model, breaks_of

FEWEST_CELLS = 8
_ROUNDINGS = 3  # by which a time that was summed in the working precision may miss a break


def has_breaks(model: Model) -> bool:
    return len(breaks_of(model)) > 0


def rounding_at(t: Array, step: Array) -> Array:
    return _ROUNDINGS * float(np.finfo(float_type()).eps) * (abs(t) + step)


def just_inside(model: Model, t: Any, step: Array) -> tuple[Array, Array]:
    """The first and the last time of a step. On a break itself, a coefficient might belong to the step beside it."""
    if not has_breaks(model):
        return t, t + step
    margin = array_module(t, step).minimum(rounding_at(t, step), step / 2)
    return t + margin, t + (step - margin)


def breaks_within(model: Model, t: Array, duration: Array) -> tuple[Array, Array]:
    """The number of the first break inside each interval, and how many there are."""
    numbers, breaks = array_module(t, duration), breaks_of(model).astype(float_type())
    first, last = just_inside(model, t, duration)
    begin = numbers.searchsorted(breaks, first, side="right")
    return begin, numbers.maximum(numbers.searchsorted(breaks, last) - begin, 0)


class StepClock(NamedTuple):
    """An interval's elapsed fraction at each break and at its ends, and the places of those on an even mesh."""

    even: Array
    elapsed: Array

    def at(self, even: Array) -> Array:
        return jnp.interp(even, self.even, self.elapsed)

    def place_of(self, elapsed: Array) -> Array:
        return jnp.interp(elapsed, self.elapsed, self.even)

    def stretch_of(self, even: Array) -> Array:
        """The number of breaks before these places."""
        return jnp.searchsorted(self.even, jnp.clip(even, 0, 1 - 1e-7), side="right") - 1

    def speed_at(self, even: Array) -> Array:
        stretch = self.stretch_of(even)
        return jnp.diff(self.elapsed)[stretch] / jnp.diff(self.even)[stretch]


def clock_of(model: Model, t: Array, duration: Array, level: Array, most: int) -> StepClock:
    """For a mesh of so many even steps, at `most`. It runs evenly if there are no more of those than breaks."""
    breaks, (first, count) = breaks_of(model), breaks_within(model, *lax.stop_gradient((t, duration)))
    cells = jnp.maximum(2 ** jnp.ceil(jnp.log2(2 * count + 1.0)).astype(count.dtype), FEWEST_CELLS)
    cells, number = jnp.where(level % cells == 0, cells, level), jnp.arange(min(len(breaks), max(most - 1, 1)))
    # A break is held as two numbers, so that a short pulse at a late time keeps its length.
    rounded = breaks.astype(float_type())
    high, low = (
        jnp.asarray(part)[jnp.minimum(first + number, len(breaks) - 1)]
        for part in (rounded, (breaks - rounded).astype(rounded.dtype))
    )
    elapsed = (lax.optimization_barrier(high - t) + low) / duration
    borders = jnp.clip(jnp.round(lax.stop_gradient(elapsed) * cells) - number, 1, cells - count)
    borders, is_used = lax.cummax(borders) + number, (number < count) & (count < jnp.minimum(cells, most))
    even, elapsed = (jnp.where(is_used, x, 1) for x in (borders / cells, elapsed))
    return StepClock(*(jnp.pad(x.astype(float_type()), 1, constant_values=(0, 1)) for x in (even, elapsed)))


def steps_through(
    model: Model, t: Array, duration: Array, count: Array, most: int
) -> Callable[[Array], tuple[Array, Array]]:
    """The first time and the length of each of `count` steps, by its number."""
    step = duration / count
    if not has_breaks(model):
        return lambda k: (t + k * step, step)
    clock = clock_of(model, t, duration, count, most)
    return lambda k: (t + duration * clock.at(k / count), step * clock.speed_at((k + 0.5) / count))
