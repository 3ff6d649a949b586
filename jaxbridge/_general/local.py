"""A general model's coefficients at given times and states, for the host; and the steps that they ask for."""

from typing import NamedTuple

import jax
import numpy as np

from .._runtime import Array, compiled_for, float_type, in_batches
from .._sde import Intervals, Model
from .meshes import LEAST_LEVEL, MOST_LEVEL, STIFF_LEVEL, STIFFEST_LEVEL
from .scheme import drift_of, noise_matrix, sizes

# In the fastest time scale: Heun's step, the stiff one, and one at which that makes a deviation 4 % too wide.
_HEUN_STEP, _STIFF_STEP, _STIFFEST_STEP = 0.5, 1.0, 1.3


class Local(NamedTuple):
    drift: Array
    slope: Array  # the drift's Jacobian
    noise: Array  # a matrix

    @property
    def variance(self) -> Array:
        return (self.noise**2).sum(-1)

    @property
    def rate(self) -> Array:
        """Of the fastest motion. It does not depend on the components' units."""
        return np.abs(np.linalg.eigvals(np.nan_to_num(self.slope, posinf=0, neginf=0))).max(-1)


@compiled_for(effort="least")
def _coefficients(model: Model, times: Array, states: Array) -> Local:
    def at(t: Array, x: Array) -> Local:
        return Local(drift_of(model, t, x), jax.jacfwd(drift_of, 2)(model, t, x), noise_matrix(model, t, x))

    return jax.vmap(at)(times, states)


def local_at(model: Model, times: Array, states: Array) -> Local:
    """In float64. The `times` broadcast with all axes of the `states` but the last."""
    batch, size = np.broadcast_shapes(np.shape(times), states.shape[:-1]), sizes(model)[0]
    times = np.broadcast_to(times, batch).ravel().astype(float_type())
    states = np.broadcast_to(states, (*batch, size)).reshape(-1, size).astype(float_type())
    flat = in_batches(lambda rows: _coefficients(model, times[rows], states[rows]), len(times), 4096 // size)
    return Local(*(x.astype(float).reshape(*batch, *x.shape[1:]) for x in flat))


def at_ends(model: Model, intervals: Intervals) -> Local:
    """(2, intervals): at the starts and at the ends."""
    times = intervals.start_time + np.array([[0], [1]]) * intervals.duration
    return local_at(model, times, np.stack([intervals.start, intervals.end]))


def as_level(steps: Array, most: int = MOST_LEVEL) -> np.ndarray:
    return (2 ** np.ceil(np.log2(np.clip(np.nan_to_num(steps), LEAST_LEVEL, most)))).astype(int)


def level_for_rate(rate: Array, duration: Array) -> np.ndarray:
    """For Heun's step."""
    return as_level(rate * duration / _HEUN_STEP)


def mesh_level_for(rate: Array, duration: Array) -> np.ndarray:
    """For a mesh, whose step suits a stiff drift from `STIFF_LEVEL` on."""
    stiff = as_level(rate * duration / _STIFF_STEP, STIFFEST_LEVEL)
    return np.maximum(np.minimum(level_for_rate(rate, duration), STIFF_LEVEL), stiff)


def is_too_stiff(model: Model, intervals: Intervals, level: int) -> np.ndarray:
    """At both ends. Halving cannot be relied on to show that, since a fast component may move the state but little."""
    if level < STIFF_LEVEL:
        return np.zeros(len(intervals.duration), bool)
    return at_ends(model, intervals).rate.min(0) * intervals.duration > _STIFFEST_STEP * level
