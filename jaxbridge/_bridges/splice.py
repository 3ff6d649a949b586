"""Run a path backward and one forward, and join them where they meet (Section 2.1).

The forward path sticks to the reversed one once it has met it. So it is the spliced path already, and
the two have met if it arrives at the end.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import (
    Successes,
    earlier,
    exponential_pairs,
    first_successes,
    lanes_for,
    later,
    normal_pairs,
    paired_steps,
    two_rows,
    with_row,
)
from .._runtime import tuning
from .._sde import Step


def crosses(gap: Array, next_gap: Array) -> Array:
    """Whether two paths touched or changed sides in a step, from their gaps at its ends."""
    return ((gap <= 0) & (next_gap >= 0)) | ((gap >= 0) & (next_gap <= 0))


def _spliced(seed: Array, step: Step, start: Array, end: Array, roots: Array, scale: Array, inside: bool) -> Array:
    """One try in each lane. The path, in pairs, is followed by a spare row.

    Step k lasts (`roots[k // 2, k % 2] * scale`)². With `inside`, the paths may also meet inside a step.
    """
    count, lanes = len(roots), start.shape

    # Row j + 1 gets the reversed path's points 2j and 2j + 1, until the forward path has passed them.
    def walk_back(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (pair, walk), row = carry, count - 1 - done
        normal = normal_pairs(seed, done, lanes)
        second = step(earlier(pair), roots[row, 1] * scale, normal.real)
        pair = lax.complex(step(second, roots[row, 0] * scale, normal.imag), second)
        return pair, with_row(walk, row + 1, pair)

    def follow(x: Array, target: Array, next_target: Array, root: Array, normal: Array, exponential: Array) -> Array:
        moved = step(x, root, normal)
        gap, next_gap = x - target, moved - next_target
        met = gap * next_gap <= root * root * exponential if inside else crosses(gap, next_gap)
        return jnp.where(met, next_target, moved)

    def walk_forward(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pair, walk = carry
        normal, exponentials = normal_pairs(seed, count + row, lanes), exponential_pairs(seed, 2 * count + row, lanes)
        here, ahead = two_rows(walk, row + 1)
        first = follow(later(pair), here.real, here.imag, roots[row, 0] * scale, normal.real, exponentials[0])
        second = follow(first, here.imag, earlier(ahead), roots[row, 1] * scale, normal.imag, exponentials[1])
        pair = lax.complex(first, second)
        return pair, with_row(walk, row + 1, pair)

    first, last = lax.complex(start, start), lax.complex(end, end)
    walk = jnp.where(jnp.arange(count + 2)[:, None] == 0, first, last)
    _, walk = lax.fori_loop(0, count, walk_back, (last, walk), unroll=tuning().unroll)
    return lax.fori_loop(0, count, walk_forward, (first, walk), unroll=tuning().unroll)[1]


def splice_pairs(
    seed: Array,
    step: Step,
    ends: Array,
    durations: Array,
    shares: Array,
    skipped: Array,
    *,
    samples: int,
    max_tries: int,
    between_points: bool,
    finish: Callable[[Array], Array] = lambda pairs: pairs,
    quota: Array | None = None,
) -> Successes:
    """`samples` paths for each interval, one after another, spliced at the first meeting.

    Args:
        between_points: Let the paths meet inside a step too. They must have unit diffusion.
        finish: Applied to rows of pairs while they are in cache.
        quota: Draw only so many of each interval's samples.
    """
    roots, scales, single = jnp.sqrt(paired_steps(shares)), jnp.sqrt(durations), len(durations) == 1

    def attempt(seed: Array, slots: Array) -> tuple[Array, Array]:
        interval = jnp.zeros(1, jnp.int32) if single else lax.div(slots, jnp.int32(samples))
        start, end = (jnp.broadcast_to(x[interval], slots.shape) for x in ends)
        walk = _spliced(seed, step, start, end, roots, scales[interval], between_points)
        return (walk[-2].imag == end) | skipped[interval], walk

    def extract(walk: Array, lanes: Array, slots: Array) -> Array:
        return finish(walk.at[:-1, lanes].get(mode="promise_in_bounds", wrap_negative_indices=False).T)

    blank = jax.eval_shape(finish, jnp.zeros((len(durations) * samples, len(roots) + 1), complex))
    lanes = lanes_for(len(shares), len(blank))
    return first_successes(seed, attempt, extract, jnp.zeros_like(blank), samples, max_tries, lanes, quota)
