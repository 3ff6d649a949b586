"""Where and when a bridge really ends.

On a circle the end has an image for each winding. An end on an absorbing wall says only that the path got there by
then. Given the winding or the time of arrival, the rest is an ordinary bridge.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import linear, log_integral, quantile_position
from .._runtime import Array, constant, xp
from .kernel import KernelTable
from .points import NEGLIGIBLE
from .reference import distance_from

_TIMES = 48  # at which the law of an arrival is evaluated
_EARLIEST = 12.0  # minus the log of the first of those, in units of the time that noise alone would take
_NODES_A_PERIOD = 8  # Fewer do not resolve a drift that varies, so more images are not needed.


def images(table: KernelTable, start: Array, end: Array, duration: Array, period: Array) -> tuple[Array, Array]:
    """(images, lanes): each image of the end, and its log density up to a constant."""
    landscape = table.landscape
    first = end - period * jnp.floor(constant(end / period))
    ends = first + period * np.arange(table.nodes // _NODES_A_PERIOD, dtype=end.dtype)[:, None]
    inside, held = ends < landscape.span, jnp.minimum(ends, landscape.span)
    logs = table.log_kernel(duration, start, held) + linear(landscape.log_speed, held / landscape.spacing) / 2
    return held, jnp.where(inside, logs, -1e30)


def winding(ends: Array, logs: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """One of the `images`; a zero whose derivative is that of its log probability; and whether some were left out."""
    logs = jax.nn.log_softmax(logs, axis=0)
    below = jnp.cumsum(jnp.exp(constant(logs)), 0)
    chosen = jnp.sum(below < uniform * below[-1], 0, keepdims=True)
    end, score = (jnp.take_along_axis(x, chosen, 0)[0] for x in (ends, logs))
    last = jnp.take_along_axis(logs, jnp.sum(logs > -1e29, 0, keepdims=True) - 1, 0)[0]
    return end, score - constant(score), jnp.maximum(logs[0], last) > -NEGLIGIBLE / 2


def is_unreachable(absorbs: Array, sides: Array) -> Array:
    """Whether each bridge is to end on a wall that no path reaches. `sides` are its ends' `absorbed_side`, or None."""
    if sides is None:
        return False
    return (sides[0] == 0) & (sides[1] != 0) & ~xp.where(sides[1] < 0, absorbs[0], absorbs[1])


def _arrival_law(table: KernelTable, start: Array, wall: Array, duration: Array, count: int) -> tuple[Array, ...]:
    """The log density of the log of the time at `count` even points; the first of those, and their spacing.

    The flux into a wall is in proportion to the kernel beside it.
    """

    def law(first: Array, last: Array, table: KernelTable, start: Array) -> tuple[Array, Array, Array]:
        spacing = (last - first) / (count - 1)
        logs = first + spacing * np.arange(count, dtype=first.dtype)[:, None]
        return table.log_kernel(jnp.exp(logs), start, wall) + logs, first, spacing

    last = jnp.log(duration)
    first = jnp.minimum(2 * jnp.log(jnp.maximum(jnp.abs(wall - start), 1e-9 * table.landscape.span)), last) - _EARLIEST
    # The points move with the start. By the wall, the least error in their sum would else swamp its slope.
    logs, _, spacing = constant(law(*constant((first, last, table, start))))
    counts, numbers = logs >= logs.max(0) - NEGLIGIBLE, np.arange(count, dtype=first.dtype)[:, None]
    earliest, latest = jnp.where(counts, numbers, count).min(0) - 1, jnp.where(counts, numbers, 0).max(0) + 1
    return law(first + spacing * earliest, jnp.where(latest < count - 1, first + spacing * latest, last), table, start)


def arrival(table: KernelTable, start: Array, wall: Array, duration: Array, uniform: Array) -> Array:
    """The time at which a path that meets the wall within the `duration` does so."""
    logs, first, spacing = _arrival_law(table, start, wall, duration, _TIMES)
    return jnp.minimum(jnp.exp(first + spacing * quantile_position(logs, uniform)), duration)


def log_arrived(table: KernelTable, start: Array, wall: Array, duration: Array) -> Array:
    """What stands for the log kernel when the end is absorbed."""
    logs, _, spacing = _arrival_law(table, start, wall, duration, 3 * _TIMES)
    landscape, upper = table.landscape, wall > 0
    nearest = jnp.where(upper, distance_from(landscape, 1, wall), distance_from(landscape, 0, wall))
    power = jnp.where(upper, landscape.orders[1], landscape.orders[0]) + 0.5
    return log_integral(logs) + jnp.log(spacing) - power * jnp.log(nearest)
