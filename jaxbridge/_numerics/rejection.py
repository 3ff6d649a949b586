"""Rejection sampling in bulk: repeat independent tries for many slots until each has a success.

In a vmapped loop every lane waits for the slowest. Here a lane that succeeds takes the next slot at
once, and when slots run short several lanes try the same one, the first success in lane order winning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._runtime import Array, tuning
from .random import derive

Attempt = Callable[[Array, Array], tuple[Array, Any]]
Extract = Callable[[Any, Array, Array], Array]


class Successes(NamedTuple):
    rows: Array  # what `extract` returned for each slot's success
    tries: Array  # the tries up to and including it
    succeeded: Array


class _Queue(NamedTuple):
    found: Successes
    pending: Array  # the wanted slots being tried, by their rank; the first `size` are real
    size: Array
    cursor: Array  # the first rank not yet taken up
    fruitless: Array  # tries since the last success
    round: Array


def group_of(slots: Array, group_size: int, groups: int) -> Array:
    """The group of each slot. A single group has one index for all, so that what it selects stays a scalar."""
    return jnp.zeros(1, jnp.int32) if groups == 1 else lax.div(slots, jnp.int32(group_size))


def first_successes(
    seed: Array,
    attempt: Attempt,
    extract: Extract | None,
    rows: Array,
    group_size: int,
    max_tries: Any,
    width: int,
    quota: Array | None = None,
    alike: Array | None = None,
    groups: Array | None = None,
) -> Successes:
    """Fill `rows`, one for each slot.

    Args:
        attempt: `(seed, slots) -> (success, payload)`: one try in each lane, for that lane's slot.
        extract: `(payload, lanes, slots) -> rows` for some successful lanes; None to count tries only.
        group_size: This many consecutive slots pose the same problem.
        max_tries: After this many tries in a row without any success, the groups being tried are
            given up, and their rows stay as passed.
        width: The number of lanes.
        quota: Fill only the first so many slots of each group.
        alike: For one group of several problems: how many slots pose the same one, from each slot on.
        groups: Fill only the first so many groups.
    """
    num_slots = len(rows)
    batch = min(tuning().stored_lanes, width)
    lane = jnp.arange(width, dtype=jnp.int32)
    wanted = jnp.int32(group_size if quota is None else quota)
    ranks = (num_slots // group_size if groups is None else groups) * wanted

    def slot_of(rank: Array) -> Array:
        return rank if quota is None or group_size == num_slots else rank + lax.div(rank, quota) * (group_size - quota)

    def store(rows: Array, payload: Any, lanes: Array, slots: Array, count: Array) -> Array:
        assert extract is not None

        def store_batch(index: Array, rows: Array) -> Array:
            some_lanes, some_slots = (lax.dynamic_slice(x, (index * batch,), (batch,)) for x in (lanes, slots))
            new = extract(payload, jnp.minimum(some_lanes, width - 1), jnp.minimum(some_slots, num_slots - 1))
            return rows.at[some_slots].set(new, mode="drop")

        if batch == width:
            return store_batch(0, rows)
        return lax.fori_loop(0, lax.div(count + batch - 1, jnp.int32(batch)), store_batch, rows)

    def run_round(queue: _Queue) -> _Queue:
        (rows, tries, succeeded), pending, count, cursor, fruitless, round_ = queue
        place = lax.rem(lane, count)
        slots = slot_of(pending)
        success, payload = attempt(derive(seed, round_), slots[place])
        winner = jnp.full_like(lane, width).at[place].min(jnp.where(success, lane, width))
        done = winner < width
        slots = jnp.where(lane < count, slots, num_slots)
        used = lax.div(jnp.where(done, winner, width - 1 - lane), count) + 1
        tries = tries.at[slots].add(used, mode="drop")
        succeeded = succeeded.at[slots].set(done, mode="drop")

        rank = jnp.cumsum(done, dtype=jnp.int32)
        num_done = rank[-1]
        order = jnp.zeros_like(lane).at[jnp.where(done, width - rank, lane - rank)].set(lane)
        if extract is not None:
            finished = order[::-1]
            targets = jnp.where(lane < num_done, slots[finished], num_slots)
            rows = store(rows, payload, winner[finished], targets, num_done)

        fruitless = jnp.where(num_done > 0, 0, fruitless + width)
        give_up = fruitless >= max_tries
        kept = jnp.where(give_up, 0, count - num_done)
        last = pending[count - 1]
        beyond = (lax.div(last, wanted) + 1) * wanted if alike is None else last + alike[last]
        cursor = jnp.where(give_up, beyond, cursor).clip(cursor)
        fresh = jnp.clip(ranks - cursor, 0, width - kept)
        pending = jnp.where(lane < kept, pending[order], cursor + lane - kept)
        found = Successes(rows, tries, succeeded)
        return _Queue(found, pending, kept + fresh, cursor + fresh, fruitless * ~give_up, round_ + 1)

    first, zero = jnp.minimum(jnp.int32(width), ranks), jnp.int32(0)
    found = Successes(rows, jnp.zeros(num_slots, jnp.int32), jnp.zeros(num_slots, bool))
    start = _Queue(found, lane, first, first, zero, zero)
    return lax.while_loop(lambda queue: queue.size > 0, run_round, start).found
