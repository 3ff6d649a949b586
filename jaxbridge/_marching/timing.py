"""The steps in time: short at first, then growing in proportion to the time, and at last even.

Steps end at the model's breaks, and begin short again after each. The three meshes of a solve halve one another's
steps exactly, as extrapolation needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._general import breaks_within, has_breaks
from .._runtime import Array, constant, float_type
from .._sde import Model, breaks_of
from .frames import Launch

COARSENINGS = (1, 2, 4)  # of the three meshes
_EVEN_FROM, _LONGEST_EARLY = 0.5, 0.15  # shares of the duration


class Fineness(NamedTuple):
    """Of the finest mesh."""

    cells: int
    steps: int


class Stretches(NamedTuple):
    """The times between breaks. Those left over are empty, and stand at the end."""

    elapsed: Array  # at their borders
    borders: Array  # in steps of the coarsest mesh
    early: Array  # the share of the duration below which steps no longer shrink
    is_crowded: Array  # whether there are too few steps for the breaks

    def _even(self, share: Array) -> Array:
        return jnp.log1p(jnp.expm1(share / _EVEN_FROM) * _EVEN_FROM / self.early)

    def _share(self, even: Array) -> Array:
        return _EVEN_FROM * jnp.log1p(jnp.expm1(even) * self.early / _EVEN_FROM)

    def times(self, steps: int, coarsest: int) -> Array:
        """The elapsed time at the borders of so many steps."""
        counted = np.arange(steps, dtype=float_type()) * coarsest / steps
        stretch = jnp.sum(counted[:, None] >= self.borders[1:-1], 1)
        part = (counted - self.borders[stretch]) / jnp.diff(self.borders)[stretch]
        part = jnp.where(stretch > 0, part**2 * (2 - part), part)
        even = self._even(constant(self.elapsed / self.elapsed[-1]))
        first, last = self._share(even[stretch]), self._share(even[stretch + 1])
        part = (self._share(even[stretch] + part * jnp.diff(even)[stretch]) - first) / jnp.maximum(last - first, 1e-30)
        return jnp.append(self.elapsed[stretch] + part * jnp.diff(self.elapsed)[stretch], self.elapsed[-1])


def steps_between_breaks(launch_has_target: bool) -> int:
    """The fewest on the coarsest mesh. A law at many times is interpolated between four of them."""
    return 1 if launch_has_target else 3


def stretches_of(model: Model, launch: Launch, early: Array, steps: int) -> Stretches:
    """For a coarsest mesh of so many `steps`, which resolve the time `early`."""
    share, duration = jnp.clip(constant(early / launch.duration), 1e-20, _LONGEST_EARLY), launch.duration
    whole = Stretches(jnp.stack([0 * duration, duration]), jnp.array([0, steps]), share, jnp.array(False))
    if not has_breaks(model):
        return whole
    breaks, least = breaks_of(model), steps_between_breaks(launch.target is not None)
    first, count = breaks_within(model, *map(jnp.asarray, constant((launch.start_time, duration))))
    number = np.arange(min(len(breaks), steps // least - 1))
    is_used = (number < count) & (count <= len(number))
    times = jnp.asarray(breaks.astype(float_type()))[jnp.minimum(first + number, len(breaks) - 1)]
    elapsed = jnp.where(is_used, times - launch.start_time, duration)
    even = whole._even(constant(elapsed / duration)) / whole._even(1.0)
    fewest = jnp.maximum(least, steps // (3 * (count + 1)))  # A short pulse must gain from a finer mesh too.
    borders = jnp.round(even * (steps - fewest * (count + 1))).astype(int) + fewest * (number + 1)
    borders = jnp.pad(jnp.where(is_used, borders, steps), 1, constant_values=(0, steps))
    return Stretches(jnp.hstack([0 * duration, elapsed, duration]), borders, share, count > len(number))
