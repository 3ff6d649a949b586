"""A filter on finitely many states, forwards and backwards. An accelerator takes it as products of matrices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime import Array, StepMaps, on_cpu, prefix_scan
from .matrices import matmul

_LOG_ZERO = -1e30
_MOST_STATES = 256  # With more, a product of matrices takes longer than the launches of a step.


def scans_in_parallel(states: int) -> bool:
    return not on_cpu() and states <= _MOST_STATES


def law_scan(advance: Any, carry: Any, inputs: Any, maps: StepMaps, length: int, reverse: bool = False) -> Any:
    """`prefix_scan` in chunks of about this `length` where that pays, and else in one. The carry begins with a law."""
    if scans_in_parallel(len(jax.tree.leaves(carry)[0])):
        return prefix_scan(advance, carry, inputs, maps, math.gcd(length, len(jax.tree.leaves(inputs)[0])), reverse)
    last, outputs = lax.scan(advance, carry, inputs, reverse=reverse)
    return jax.tree.map(lambda leaf: leaf[None], last), outputs


def law_maps(matrix_of: Callable[[Any], Array]) -> StepMaps:
    """For a law that each step multiplies by a matrix without negative entries, and that is then normalised.

    Over many steps the rows of a product differ by far more than the precision's range. So each is held as a law
    beside the log of its sum.
    """

    def normalised(rows: Array) -> tuple[Array, Array]:
        is_held = (sums := rows.sum(1)) > jnp.finfo(rows.dtype).tiny
        sums = jnp.where(is_held, sums, 1)
        return rows / sums[:, None], jnp.where(is_held, jnp.log(sums), _LOG_ZERO)

    def joined(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        logs = jnp.where(earlier[0] > 0, jnp.log(jnp.where(earlier[0] > 0, earlier[0], 1)), _LOG_ZERO) + later[1]
        weights = jnp.exp(logs - (peaks := lax.stop_gradient(logs.max(1)))[:, None])
        sums = earlier[1] + peaks + jnp.log(totals := weights.sum(1))
        # Only their differences matter, and those keep their digits near zero.
        return matmul(weights / totals[:, None], later[0]), jnp.maximum(sums - lax.stop_gradient(sums.max()), _LOG_ZERO)

    return StepMaps(
        lambda step: normalised(matrix_of(step)), joined, lambda law, run: joined((law[None], jnp.zeros(1)), run)[0][0]
    )


def per_law(mass: Array, law: Array) -> Array:
    """Their ratio, but zero where the law has all but underflowed."""
    is_held = law > 100 * jnp.finfo(law.dtype).tiny
    return jnp.where(is_held, mass / jnp.where(is_held, law, 1), 0)


def slope_maps(reversal_of: Callable[[Any], tuple[Array, Array, Array]], last: Array) -> StepMaps:
    """For the slope of a result in the law, which goes back from the `last` law.

    Times the law, a slope is a signed measure. That moves by the reversed chain, whose products cannot overflow.
    `reversal_of` a step gives the matrix and the offset that move it, and the law before the step.
    """

    def joined(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
        return matmul(other[0], one[0]), jnp.sum(other[0] * one[1], 1) + other[1], other[2]

    return StepMaps(
        reversal_of, joined, lambda slope, run: per_law(jnp.sum(run[0] * (slope * last), 1) + run[1], run[2])
    )
