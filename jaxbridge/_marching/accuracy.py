"""Logs of probabilities with their errors: from three meshes, and against what is tolerated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._runtime import Array, array_module, constant, either
from .._sde import Model, may_jump

AIMED_ERROR, DOUBTFUL_ERROR = 0.002, 0.02
_TAIL, _LOOSEST = 12.0, 0.05  # the depth beyond which more error is borne, and the most that is, as a share of it
UNDERFLOW = 1e-30


class LogEstimate(NamedTuple):
    value: Array
    error: Array
    depth: Array  # minus the log of a probability that measures how far in a tail it lies, in any units

    def exceeds(self, tolerance: float) -> Array:
        numbers = array_module(self)
        depth = numbers.clip(numbers.nan_to_num(self.depth), _TAIL, 1e9)
        return ~(self.error <= tolerance * numbers.minimum((depth / _TAIL) ** 3, depth * _LOOSEST / DOUBTFUL_ERROR))

    @property
    def doubtful(self) -> Array:
        return self.exceeds(DOUBTFUL_ERROR)

    def or_else(self, other: "LogEstimate") -> "LogEstimate":
        """Whichever has the smaller error."""
        return either(other.error < self.error, other, self)


def extrapolated(model: Model, fine: Array, middle: Array, coarse: Array) -> LogEstimate:
    """By Richardson's rule, for an error that falls with the square of the mesh."""
    limit = 1 + constant(jnp.abs(fine)) / 10
    value, change = fine + jnp.clip((fine - middle) / 3, -limit, limit), fine - middle
    # The changes should fall fourfold. The slower they do, as across a jump, the more error is left beyond them.
    fall = (middle - coarse) / jnp.where(change == 0, UNDERFLOW, change)
    trust = jnp.clip(2 * (fall - 1) ** 2, 0.25, 3 if may_jump(model) else 18)
    error = jnp.abs(4 * change - (middle - coarse)) / trust + jnp.abs(change) / 40 + change**2 / 20
    return LogEstimate(value, *constant((jnp.where(jnp.isnan(error), np.inf, error), -value)))


def safe_log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, UNDERFLOW))
