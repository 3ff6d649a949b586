"""Look-ups in tables. Positions count nodes, and are clamped to the table."""

import math
from collections.abc import Callable

import numpy as np

from .._runtime import Array, constant, on_cpu, on_host, power_of_two, xp


def take(table: Array, index: Array) -> Array:
    """`table[index]` without the bounds checks, which would stop XLA from vectorising."""
    if on_host():
        return table[index]
    return xp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def neighbours(table: Array, index: Array, count: int) -> list[Array]:
    """The `count` entries of the flattened table from each `index` on.

    If its size is a power of two, masking the index shows XLA that it need not clamp, which halves the cost.
    """
    mask = np.uint32(power_of_two(table.size) - 1)
    return [take(table.ravel(), (index.astype(xp.uint32) + np.uint32(k)) & mask) for k in range(count)]


def linear(table: Array, position: Array) -> Array:
    position = xp.clip(position, 0, len(table) - 1)
    index = xp.clip(position.astype(xp.int32), 0, len(table) - 2)
    below = take(table, index)
    return below + (position - index) * (take(table, index + 1) - below)


def linear_in_each(tables: list[Array], position: Array) -> list[Array]:
    """`linear` in several tables by one look-up. XLA would work out the index anew for each."""
    position, stacked = xp.clip(position, 0, len(tables[0]) - 1), xp.stack(tables, axis=1)
    index = xp.clip(position.astype(xp.int32), 0, len(stacked) - 2)
    rows = take(xp.concatenate([stacked[:-1], xp.diff(stacked, axis=0)], axis=1), index)
    return [rows[..., k] + (position - index) * rows[..., len(tables) + k] for k in range(len(tables))]


def clamped(x: Array, lower: Array, upper: Array = np.inf) -> Array:
    """`clip`, with a cheaper derivative: that of `clip` divides, to share a tie between its sides."""
    return xp.where(x < lower, lower, xp.where(x > upper, upper, x))


def quadratic(table: Array, position: Array) -> tuple[Array, Array, Array]:
    """The value and its first two derivatives in `position`, from the three nearest nodes."""
    position = clamped(position, 0, len(table) - 1)
    index = xp.clip((position + 0.5).astype(xp.int32), 1, len(table) - 2)
    below, value, above = (take(table, index + shift) for shift in (-1, 0, 1))
    slope, curvature = (above - below) / 2, (above - value) - (value - below)
    offset = position - index
    return value + offset * (slope + offset * curvature / 2), slope + offset * curvature, curvature


def find_cell(nodes: Array, points: Array) -> Array:
    """The index of the cell of the increasing `nodes` that holds each point."""
    unrolled = {} if on_host() or on_cpu() else {"method": "scan_unrolled"}
    cell = xp.searchsorted(constant(nodes), constant(points), side="right", **unrolled) - 1
    return xp.clip(cell, 0, len(nodes) - 2)


def last_below(count: int, node: Callable[[Array], Array], points: Array) -> Array:
    """`find_cell` for `count` nodes that are given by their numbers."""
    number = xp.zeros(xp.shape(points), xp.int32)
    for stride in 1 << np.arange((count - 2).bit_length())[::-1]:
        later = xp.minimum(number + int(stride), count - 2)
        number = xp.where(node(later) < points, later, number)
    return number


def hermite(points: Array, nodes: Array, values: Array, slopes: Array) -> Array:
    """Cubic interpolation from values and slopes at increasing, possibly repeated, `nodes`."""
    cell = find_cell(nodes, points)
    width = nodes[cell + 1] - nodes[cell]
    t = (points - nodes[cell]) / xp.where(width > 0, width, 1)
    rise = values[cell + 1] - values[cell]
    cubic = (1 - t) * (slopes[cell] * width - rise) - t * (slopes[cell + 1] * width - rise)
    return values[cell] + t * (rise + (1 - t) * cubic)


def _lagrange_weights(t: Array, count: int = 4) -> list[Array]:
    """Of an even number of nodes, of which the middle two are at 0 and 1."""
    nodes = range(1 - count // 2, 1 + count // 2)
    return [math.prod((t - j) * (1 / (i - j)) for j in nodes if j != i) for i in nodes]


def cubic_weights(position: Array) -> tuple[Array, Array]:
    """The four nodes around each position (not clamped) and their Lagrange weights."""
    below = xp.floor(constant(position))
    return below.astype(xp.int32)[..., None] + xp.arange(-1, 3), xp.stack(_lagrange_weights(position - below), axis=-1)


def stencil(position: Array, size: int, count: int = 4) -> tuple[Array, list[Array]]:
    """The first of the `count` nearest of `size` nodes, and their Lagrange weights."""
    below = xp.clip(position.astype(xp.int32), count // 2 - 1, size - 1 - count // 2)
    return below - (count // 2 - 1), _lagrange_weights(position - below, count)


def uneven_weights(nodes: Array, point: Array) -> Array:
    """Lagrange's weights for a few distinct `nodes`, which lie along the first axis."""
    return xp.stack(
        [
            math.prod((point - nodes[j]) / (nodes[i] - nodes[j]) for j in range(len(nodes)) if j != i)
            for i in range(len(nodes))
        ]
    )


def reflect(x: Array, lower: Array | float, upper: Array | float) -> Array:
    """Mirror `x` once at each bound, then clamp it."""
    x = xp.where(x < lower, 2 * lower - x, x)
    return xp.clip(xp.where(x > upper, 2 * upper - x, x), lower, upper)
