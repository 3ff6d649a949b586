"""Many paths, one in each *lane*, stepped together by a rule that sees one step at a time.

XLA's CPU back end gives a fused loop one output. Two successive points therefore travel as the real and
imaginary parts of one complex number, so that the random bits, both normals and both steps fuse into one
vector loop. A *packed* path holds its start twice, then points 1 and 2, 3 and 4, and so on. An odd number
of steps gains one that takes no time. No other file needs to know this layout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._runtime import power_of_two, tuning
from .random import exponential_pairs, normal_pairs


class Clock(NamedTuple):
    """Step k of a lane lasts `fractions[k] * durations[lane]`. One duration may serve all lanes."""

    fractions: Any  # (steps,), or (steps, lanes) for lanes with steps of their own
    durations: Any

    def of(self, lanes: Array) -> "Clock":
        return Clock(self.fractions if self.fractions.ndim == 1 else self.fractions[:, lanes], self.durations[lanes])


class Tick(NamedTuple):
    """One step's duration in two forms, and its random draws. What a rule does not read is not computed."""

    root: Array
    inverse: Array
    normal: Array
    exponential: Array


# (state, the other path before the step, the other path after it, tick) -> state
Rule = Callable[[Any, Array, Array, Tick], Any]


def _pairs(steps: int) -> int:
    return (steps + 1) // 2


def _ticks(seed: Array, stream: int, clock: Clock, lanes: tuple[int, ...]) -> Callable[[Array], list[Tick]]:
    """The two ticks of each pair of steps. Each kind of walk has a `stream` of draws, so they may share a seed.

    Rows 0 and 1 of the seed are left to the caller.
    """
    count, rest = _pairs(len(clock.fractions)), clock.fractions.shape[1:]
    padding = [(0, len(clock.fractions) % 2)] + [(0, 0)] * len(rest)
    steps = jnp.pad(clock.fractions, padding).reshape(count, 2, *rest)
    roots, inverses, root, inverse = jnp.sqrt(steps), 1 / steps, jnp.sqrt(clock.durations), 1 / clock.durations

    def ticks(row: Array) -> list[Tick]:
        counter = 2 * stream * count + row
        normal, exponentials = normal_pairs(seed, counter, lanes), exponential_pairs(seed, counter + count, lanes)
        draws = enumerate(zip((normal.real, normal.imag), exponentials, strict=True))
        return [Tick(roots[row, k] * root, inverses[row, k] * inverse, *drawn) for k, drawn in draws]

    return ticks


def _earlier_point(pairs: Array) -> Array:
    """The real parts. A loop that reads only one part of its pairs leaves its last vector to scalar code."""
    return pairs.real + 0 * pairs.imag


def later_point(pairs: Array) -> Array:
    """Likewise the imaginary parts."""
    return pairs.imag + 0 * pairs.real


def _two_rows(walk: Array, first: Array) -> list[Array]:
    return [lax.dynamic_index_in_dim(walk, first + k, 0, False, allow_negative_indices=False) for k in (0, 1)]


def _with_row(walk: Array, row: Array, pairs: Array) -> Array:
    return lax.dynamic_update_index_in_dim(walk, pairs, row, 0, allow_negative_indices=False)


def backward(seed: Array, step: Callable[[Array, Array, Array], Array], end: Array, clock: Clock) -> Array:
    """A path from `end` by `step(x, root, normal)`, with time reversed, for `forward_over` to read."""
    count, ticks, last = _pairs(len(clock.fractions)), _ticks(seed, 1, clock, end.shape), lax.complex(end, end)

    # Row j + 1 gets the points 2j and 2j + 1, so that `forward_over` can overwrite each row once it has read it.
    def advance(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (pair, walk), (one, two) = carry, ticks(row := count - 1 - done)
        second = step(_earlier_point(pair), two.root, two.normal)
        pair = lax.complex(step(second, one.root, one.normal), second)
        return pair, _with_row(walk, row + 1, pair)

    walk = jnp.broadcast_to(last, (count + 2, len(end)))
    return lax.fori_loop(0, count, advance, (last, walk), unroll=tuning().unroll)[1]


def forward_over(seed: Array, rule: Rule, start: Array, walk: Array, clock: Clock) -> Array:
    """A path from `start` whose rule sees a `backward` walk, and which takes over its memory."""
    ticks, first = _ticks(seed, 2, clock, start.shape), lax.complex(start, start)

    def advance(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (pair, walk), (one, two) = carry, ticks(row)
        here, ahead = _two_rows(walk, row + 1)
        moved = rule(later_point(pair), here.real, here.imag, one)
        pair = lax.complex(moved, rule(moved, here.imag, _earlier_point(ahead), two))
        return pair, _with_row(walk, row + 1, pair)

    return lax.fori_loop(0, len(walk) - 2, advance, (first, walk.at[0].set(first)), unroll=tuning().unroll)[1]


def beside(seed: Array, rule: Rule, state: tuple[Array, Array], paths: Array, clock: Clock) -> tuple[Array, Array]:
    """Carry two numbers in each lane along that lane's row of the packed `paths`, and return their last values."""
    ticks, walk = _ticks(seed, 3, clock, state[0].shape), paths.T

    def advance(row: Array, pair: Array) -> Array:
        (behind, here), (one, two) = _two_rows(walk, row), ticks(row)
        state = rule((pair.real, pair.imag), later_point(behind), here.real, one)
        return lax.complex(*rule(state, here.real, here.imag, two))

    last = lax.fori_loop(0, len(walk) - 1, advance, lax.complex(*state), unroll=tuning().unroll)
    return last.real, last.imag


def last_points(walk: Array) -> Array:
    """Where each lane of `forward_over` ended."""
    return walk[-2].imag


def paths_of(walk: Array, lanes: Array) -> Array:
    """Some lanes of `forward_over` as packed rows."""
    return walk.at[:-1, lanes].get(mode="promise_in_bounds", wrap_negative_indices=False).T


def backward_points(walk: Array, steps: int) -> Array:
    """The lanes of `backward` as rows of points."""
    return unpacked(walk.T, steps + 1)[:, 1:]


def blank_paths(shape: tuple[int, ...], steps: int, value: float = 0) -> Array:
    return jnp.full((*shape, _pairs(steps) + 1), value, complex)


def packed(paths: Array) -> Array:
    """Rows of points as packed rows."""
    padded = jnp.pad(paths, [(0, 0), (1, 1 - paths.shape[-1] % 2)], mode="edge")
    return lax.complex(padded[:, ::2], padded[:, 1::2])


def unpacked(pairs: Array, steps: int) -> Array:
    """Undo `packed` along the last axis, for paths of so many steps."""
    points = jnp.where(jnp.arange(2) == 0, pairs.real[..., None], pairs.imag[..., None])
    return points.reshape(*pairs.shape[:-1], -1)[..., 1 : steps + 2]


def lanes_for(steps: int, slots: int) -> int:
    """The lanes of a walk: fewer when few paths are wanted, or very long ones, so that memory stays bounded."""
    most = tuning().walk_lanes
    lanes = min(power_of_two(max(8 * slots, most // 32)), most)
    while lanes > 32 and lanes * steps > 4 * tuning().block_values:
        lanes //= 2
    return lanes
