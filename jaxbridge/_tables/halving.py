"""Whole bridges, point by point: the middle one given the ends, then the middle one of each half, and so on.

Every point comes from its own law given its neighbours, so no point is drawn that was not asked for. Whether the table
can be trusted is judged by the law of the exact midpoint. That depends on no draw, so dropping or redrawing the
doubtful bridges biases nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import take
from .._runtime import Array, on_cpu, slice_of
from .kernel import KernelTable
from .landscape import Landscape
from .points import Gap, nearly_normal, tabulated

_CPU_POINTS, _ACCELERATOR_POINTS = 512, 2**19  # that a round should draw at least
_FEWEST_A_ROUND = 4  # points of each lane, on an accelerator: a round that reads the table takes some 40 launches
_CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 2**17  # points that are read from the table together


class Times(NamedTuple):
    """Of a path's points, as (points, lanes) or (points, 1), in multiples of each lane's `unit`."""

    since: Array
    until: Array  # the end. It is more precise than a difference of two late times.
    unit: Array
    arrival: Array = None  # If given, the path reaches its end at this time, and stays there.


def schedule(points: int, width: int) -> np.ndarray:
    """(rounds, 3, width): the points drawn in each round, and their two neighbours.

    The point numbered `points` is the exact midpoint. It comes first, and pads the rounds.
    """
    spare, rounds, gaps = (points, 0, points - 1), list[tuple](), [(0, points - 1)]
    level = [spare]
    while gaps := [(left, right) for left, right in gaps if right - left > 1]:
        level += [((left + right) // 2, left, right) for left, right in gaps]
        gaps = [half for left, right in gaps for half in ((left, (left + right) // 2), ((left + right) // 2, right))]
        rounds, level = rounds + level + [spare] * (-len(level) % width), []
    return np.array(rounds or [spare] * width, np.int32).reshape(-1, width, 3).swapaxes(1, 2)


def _where_needed(function: Callable[..., Any], needed: Array, inputs: Any, results: Any, differentiable: bool) -> Any:
    """`results`, replaced by `function(inputs)` in the lanes that need it. Those are gathered into chunks."""
    lanes, ranks = len(needed), jnp.cumsum(needed, dtype=jnp.int32)
    size = min(_CPU_CHUNK * (1 + differentiable) if on_cpu() else _ACCELERATOR_CHUNK, lanes)

    numbers, room = jnp.arange(lanes, dtype=jnp.int32), lanes + -lanes % size
    order = jnp.full(room, lanes, jnp.int32).at[jnp.where(needed, ranks - 1, room)].set(numbers, mode="drop")

    def run_chunk(number: Array, results: Any) -> Any:
        chosen = slice_of(order, number * size, size)
        read = jnp.where(chosen < lanes, chosen, chosen[0])
        found = function(*jax.tree.map(lambda leaf: take(leaf, read), inputs))
        return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), results, found)

    if not differentiable:
        return lax.fori_loop(0, (ranks[-1] + size - 1) // size, run_chunk, results)

    @jax.checkpoint
    def guarded(number: Array, results: Any) -> Any:
        return lax.cond(number * size < ranks[-1], run_chunk, lambda _, results: results, number, results)

    return lax.fori_loop(0, -(-lanes // size), guarded, results)


def _drawn(
    landscape: Landscape, table: KernelTable | None, gap: Gap, normal: Array, is_judged: Array, traced: bool
) -> tuple[Array, Array]:
    law = nearly_normal(landscape, gap)
    if table is None:
        return law.draw(normal), jnp.zeros(len(normal), bool)
    if traced and not on_cpu():  # reading the table for all spares the user's program any wait for the host
        point, unresolved = tabulated(table, gap, normal)
        return jnp.where(law.holds, jnp.clip(law.draw(normal), 0, landscape.span), point), unresolved & ~law.holds
    # One result, since a CPU would work out the law anew for a second.
    point = jnp.where(law.holds, jnp.clip(law.draw(normal), 0, landscape.span), -1)
    results = point, jnp.zeros(len(normal), bool)

    def from_table(results: Any) -> Any:
        return _where_needed(
            lambda gap, normal: tabulated(table, gap, normal, is_judged), results[0] < 0, (gap, normal), results, traced
        )

    return lax.cond(point.min() < 0, from_table, lambda results: results, results) if on_cpu() else from_table(results)


def bridge_points(
    landscape: Landscape, table: KernelTable | None, ends: Array, times: Times, normals: Array, traced: bool
) -> tuple[Array, Array]:
    """(points, lanes) of positions, and which lanes are in doubt. `normals` has a row more than there are points.

    If `traced`, all loops have fixed lengths, as derivatives need.
    """
    points, lanes = len(times.since), ends.shape[1]
    width = (_CPU_POINTS if on_cpu() else _ACCELERATOR_POINTS) // lanes
    width = width if on_cpu() or table is None else max(width, _FEWEST_A_ROUND)
    width = int(np.clip(width, 1, max(points // 3, 1)))
    whole = times.until[0] * times.unit if times.arrival is None else times.arrival
    since, until = (jnp.concatenate([x, times.until[:1] / 2]) for x in times[:2])

    def rows(array: Array, numbers: Array) -> Array:
        if width == 1:
            return lax.dynamic_slice_in_dim(array, numbers[0], 1, allow_negative_indices=False)
        return array.at[numbers].get(mode="promise_in_bounds")

    def between(first: Array, last: Array) -> Array:
        is_late = rows(since, first) > rows(until, first)
        lapse = jnp.where(is_late, rows(until, first) - rows(until, last), rows(since, last) - rows(since, first))
        if times.arrival is None:
            return jnp.maximum(lapse, 0) * times.unit
        return jnp.clip(times.arrival - rows(since, first) * times.unit, 0, jnp.maximum(lapse, 0) * times.unit)

    @jax.checkpoint
    def draw(gap: Gap, normal: Array, is_first: Array) -> tuple[Array, Array]:
        gap = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, normal.shape).ravel(), gap)
        drawn = _drawn(landscape, table, gap, normal.ravel(), is_first, traced)
        return jax.tree.map(lambda leaf: leaf.reshape(normal.shape), drawn)

    def advance(state: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], None]:
        (path, doubtful), (middle, left, right) = state, level
        lapses, is_first = [between(left, middle), between(middle, right)], middle[0] == points
        if times.arrival is not None:
            lapses = [jnp.where(middle[:, None] == points, whole / 2, lapse) for lapse in lapses]
        # Until a point is drawn, its row holds its normal number.
        drawn, unresolved = draw(Gap(rows(path, left), rows(path, right), *lapses), rows(path, middle), is_first)
        if width == 1:
            path = lax.dynamic_update_slice_in_dim(path, drawn, middle[0], 0, allow_negative_indices=False)
        else:
            path = path.at[middle].set(drawn, mode="promise_in_bounds")
        return (path, doubtful | (unresolved[0] & is_first)), None

    rounds = schedule(points, width)
    first = normals.at[0].set(ends[0]).at[points - 1].set(ends[1]), jnp.zeros(lanes, bool)
    path, doubtful = lax.scan(advance, first, rounds)[0]
    return path[:points], doubtful
