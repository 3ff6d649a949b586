"""Brownian bridges on a few even steps, called *skeletons*, and Brownian motion that fills in between known points.

Skeleton number n of a lane follows from the seed and n alone. So none is stored while a chain chooses among them,
and the chosen one is drawn again. As in `walks.py`, two successive points travel as one complex number. Whatever
reads a pair does so one round after it is drawn, which keeps the random draws in a vector kernel of their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, entry, hybrid, on_cpu, tuning, with_slice, xp
from .algebra import linear_recursion
from .interpolation import find_cell, take
from .matrices import matmul
from .random import normal_pairs
from .walks import later_point

_MOST_BY_PRODUCT = 256  # points. The work of a matrix product grows with their square.
FILL_ROWS = np.uint32(2**31)  # `filled` reads the rows of its seed from here on, and skeletons read those below


def _repeat(count: Array, body: Callable[[Array, Any], Any], state: Any) -> Any:
    if not isinstance(count, int):
        return lax.fori_loop(jnp.int32(0), count, body, state)
    rounds = jnp.arange(count, dtype=jnp.int32)
    return lax.scan(lambda x, i: (body(i, x), None), state, rounds, unroll=min(2 * tuning().unroll - 1, count))[0]


def _two_steps(normal: Array, recursion: Array, pair: Array, x: Array) -> Array:
    for k, draw in enumerate((normal.real, normal.imag)):
        earlier, x = x, entry(recursion[:, k, 0], pair) * x + entry(recursion[:, k, 1], pair) * draw
    return lax.complex(earlier, x)


def _stored(count: Array, advance: Callable, shown: Callable, origin: Array, room: int) -> Array:
    """`room` rows or more: anything, `shown(point, x)` of the `origin` and of `count` pairs after it, and anything."""

    def store(pair: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, points = state
        for row, x in enumerate((last.real + 0 * last.imag, later_point(last))):
            points = with_slice(points, shown(2 * pair + row - 1, x)[None], 2 * pair + row)
        return advance(pair, later_point(last)), points

    begin = lax.complex(origin, origin), jnp.zeros((room // 2 * 2 + 2, len(origin)))
    return _repeat(count + 1, store, begin)[1]


class Skeletons(NamedTuple):
    """Bridges from 0 to 0 in unit time, by an even number of steps."""

    steps: Array
    times: Array  # of the points, followed by ones
    recursion: Array  # (pairs, 2, 2): each step's factors on the last point and on its draw

    @property
    def pairs(self) -> Array:
        return self.steps >> 1

    def _row(self, number: Array, pair: Array) -> Array:
        return number * (self.pairs + 1) + pair

    def _pair(self, seed: Array, number: Array, pair: Array, x: Array, first: Array) -> Array:
        return _two_steps(normal_pairs(seed, self._row(number, pair), x.shape, first), self.recursion, pair, x)

    def spare_row(self, number: Array) -> Array:
        """A row of the seed that belongs to this skeleton, but is left to the caller."""
        return self._row(number, self.pairs)

    def mean(self, seed: Array, number: Array, function: Callable, lanes: int, first: Array) -> Array:
        """The sum of `function(time, x)` over the inner points of each lane's skeleton, divided by the steps."""

        def advance(pair: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            last, total = state
            one, two = (entry(self.times, 2 * pair + k) for k in (1, 2))
            total += function(one, last.real) + jnp.where(two < 1, function(two, last.imag), 0)
            return self._pair(seed, number, pair + 1, later_point(last), first), total

        zero = jnp.zeros(lanes)
        return _repeat(self.pairs, advance, (self._pair(seed, number, 0, zero, first), zero))[1] / self.steps

    def points(self, seed: Array, numbers: Array, function: Callable, first: Array) -> Array:
        """`function(time, x)` along each lane's skeleton of that number, as the known points that `filled` takes."""

        def advance(pair: Array, x: Array) -> Array:
            return self._pair(seed, numbers, pair, x, first)

        def shown(point: Array, x: Array) -> Array:
            return function(entry(self.times, point), x)

        return _stored(self.pairs, advance, shown, jnp.zeros(len(numbers)), len(self.times))


def skeletons_of(steps: Array, room: int) -> Skeletons:
    """For use in a `hybrid` function. `room` is the most steps."""
    times, left = xp.minimum(xp.arange(room + 1) / steps, 1), xp.maximum(steps - xp.arange(room), 1)
    times = xp.where(xp.arange(room + 1) >= steps, 1, times)
    recursion = xp.stack([1 - 1 / left, xp.sqrt((1 - 1 / left) / steps)], axis=1)
    return Skeletons(steps.astype(xp.int32), times, recursion.reshape(-1, 2, 2))


class Filling(NamedTuple):
    """Each point of a grid is the line between the known points around it, plus a Brownian bridge between them."""

    # The first three begin one point early, as stored pairs do.
    cells: Array  # the row of the known point before it
    ahead: Array  # how far it is on the way to the next known point
    arch: Array  # the product of the times to the two
    recursion: Array  # (pairs, 2, 2): each step's factors on the bridge's last point and on its draw


@hybrid
def filling(known_times: Array, fractions: Array) -> Filling:
    """For a grid from 0 to 1 with these steps. `known_times` run from 0 to 1 too, and may repeat."""
    steps = xp.pad(fractions / fractions.sum(), (0, len(fractions) % 2))
    remaining = xp.append(xp.cumsum(steps[:0:-1])[::-1], 0)
    times = xp.where(remaining > 0, xp.cumsum(steps), 1)
    cells = xp.minimum(find_cell(known_times, times), xp.argmax(known_times >= 1) - 1)
    # A point lies between the next known one and the later of the last known one and the point before.
    passed = xp.maximum(times - known_times[cells], 0)
    since, until = xp.minimum(steps, passed), xp.maximum(remaining - (1 - known_times[cells + 1]), 0)
    ahead = xp.where(until > 0, since / xp.maximum(since + until, 1e-30), 1)
    recursion = xp.stack([(1 - ahead) * (steps < passed), xp.sqrt(since * (1 - ahead))], axis=1)
    ahead = xp.where(until > 0, passed / xp.maximum(passed + until, 1e-30), 1)
    cells, ahead, arch = (xp.pad(x, (2, 0)) for x in (cells, ahead, passed * until))
    return Filling(cells.astype(xp.int32) + 1, ahead, arch, recursion.reshape(-1, 2, 2))


def filled(
    seed: Array,
    plan: Filling,
    known: Array,
    shown: Callable,
    points: int,
    first: Array,
    scale: Array,
    quadratic: Array = 0,
) -> Array:
    """(points, lanes) of `shown(x)`, for paths x through `known`, which is (1 + known points, lanes).

    Between those they are `quadratic` t² plus `scale` times Brownian motion. The lanes are the seed's from `first` on.
    """
    rows = FILL_ROWS + jnp.arange(len(plan.recursion), dtype=jnp.uint32)

    def advance(pair: Array, x: Array) -> Array:
        return _two_steps(
            normal_pairs(seed, FILL_ROWS + pair.astype(jnp.uint32), x.shape, first), plan.recursion, pair, x
        )

    def on_line(point: Array, x: Array) -> Array:
        cell, ahead, arch = (entry(table, point + 1) for table in plan[:3])
        return shown((1 - ahead) * entry(known, cell) + ahead * entry(known, cell + 1) + (scale * x - quadratic * arch))

    if on_cpu():
        return _stored(len(plan.recursion), advance, on_line, jnp.zeros_like(known[0]), points)[1 : points + 1]
    cell, ahead, arch = (table[1 : points + 1, None] for table in plan[:3])
    normal, lanes = normal_pairs(seed, rows[:, None], known.shape[1:], first), known.shape[1]
    kept, spread = plan.recursion.reshape(-1, 2).T
    if points > _MOST_BY_PRODUCT:
        draws = jnp.stack([normal.real, normal.imag], axis=1).reshape(-1, lanes)
        bridges = jnp.pad(linear_recursion(kept[:, None], spread[:, None] * draws), [(1, 0), (0, 0)])[:points]
        line = (1 - ahead) * take(known, cell[:, 0]) + ahead * take(known, cell[:, 0] + 1)
        return shown(line + (scale * bridges - quadratic * arch))
    # All of it is linear, so an accelerator needs one matrix product and no loop over time.
    noise = jnp.pad(linear_recursion(kept[:, None], jnp.diag(spread)), [(1, 0), (0, 0)])[:points]
    line = (1 - ahead) * (cell == jnp.arange(len(known))) + ahead * (cell + 1 == jnp.arange(len(known)))
    matrix = jnp.concatenate([noise[:, ::2], noise[:, 1::2], line, -arch], axis=1)
    inputs = jnp.concatenate([scale * normal.real, scale * normal.imag, known, jnp.broadcast_to(quadratic, (1, lanes))])
    # Without the barrier, XLA writes out a full array of constants for the product to add.
    return shown(lax.optimization_barrier(matmul(matrix, inputs)))
