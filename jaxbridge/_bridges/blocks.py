"""One compiled block of bridges, finished: ends pinned, failures marked, chains diagnosed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics import derive, effective_sample_size, r_hat
from .._runtime import (
    SINGLE_DRAW_CHAINS,
    Array,
    BlockShape,
    call_in_float64,
    chain_layout,
    compiled_for,
    power_of_two,
    tuning,
    vectorised,
    widened,
)
from .._scalar import ROUNDING_OF_SPREAD
from .._sde import Status, flagged
from .tasks import Sampler, Tasks, elapsed_shares

_POOR_SHARE = 0.02  # of effective draws among the draws
_APART = 1.5  # an R-hat of long chains that have not found one law


class Grid(NamedTuple):
    shares: Array  # of the duration, for each step
    first_time: Array  # in pieces, which add up to it
    domain: Array


class Finish(NamedTuple):
    """What is done to the drawn paths."""

    bounded: bool
    shown: tuple[int, int]
    keep: Callable[[Array, Array], Any] | None
    weighted: bool
    late: bool = False  # `keep` needs float64 to tell the times apart


class Block(NamedTuple):
    values: Array  # (intervals, samples, ...)
    status: Array
    log_weights: Any
    tallies: Array  # (intervals, TALLIES)


TALLIES = ("tries", "successes", "acceptance_rate", "effective_share", "r_hat")


def block_shape(sampler: Sampler, intervals: int, samples: int, points: int) -> BlockShape:
    chains, draws = chain_layout(samples, points)
    room = power_of_two(max(tuning().block_values // (points * chains * draws), 1) + 1) // 2
    return BlockShape(min(power_of_two(intervals), room, sampler.most_intervals(chains)), chains, draws)


def pinned(paths: Array, start: Array, end: Array, domain: Array | None) -> Array:
    """`paths` inside the domain, with exactly these ends."""
    paths = paths if domain is None else jnp.clip(paths, *domain)
    return paths.at[..., 0].set(start).at[..., -1].set(end)


def _kept(finish: Finish, first_time: Array, elapsed: Array, paths: Array) -> tuple[Array, Array]:
    """`keep` of each path, and for each interval whether the results differ by too little for their precision."""
    keep: Any = finish.keep
    keep = widened(keep) if finish.late else keep

    def of_interval(times: Array, paths: Array) -> Array:
        return vectorised(lambda path: jnp.asarray(keep(times, path), float))(paths)

    def apply(first_time: Array, elapsed: Array, paths: Array) -> Array:
        times = first_time.astype(float).sum() + elapsed[:, slice(*finish.shown)].astype(float)
        return jax.vmap(of_interval)(times, paths.astype(float))

    def apply_and_round(*inputs: Array) -> tuple[Array, Array]:
        kept = apply(*inputs)
        spread, rounding = kept.std(1), jnp.abs(kept).max(1) * jnp.finfo(paths.dtype).eps
        lost = (spread > 1e-5 * rounding) & (rounding > ROUNDING_OF_SPREAD * spread)
        return kept.astype(paths.dtype), lost.reshape(len(kept), -1).any(1, keepdims=True).astype(paths.dtype)

    inputs = first_time, elapsed, paths
    return call_in_float64(apply_and_round, *inputs) if finish.late else (apply(*inputs), 0)


@compiled_for("shape", "finish", effort="full")
def draw_block(
    sampler: Sampler, seed: Array, index: Array, tasks: Tasks, grid: Grid, shape: BlockShape, finish: Finish
) -> Block:
    """Block number `index` under `seed`."""
    shares, first_time, domain = grid
    draws = sampler.draw(derive(seed, index), tasks, shares, shape)
    status = jnp.broadcast_to(jnp.maximum(draws.status, tasks.status[:, None]), draws.paths.shape[:2])
    values = draws.paths
    if not draws.finite:
        # XLA vectorises a product with ones, but not a sum over rows.
        overflowed = ~jnp.isfinite(values @ jnp.ones(len(shares) + 1)) & (status < Status.NO_MEETING)
        status = flagged(status, overflowed, Status.NOT_FINITE)

    ones = jnp.ones(shape.intervals)
    effective, agreement = ones, ones
    if draws.acceptance_rate is not None:
        if len(shares) > 1:
            middle = values[..., len(shares) // 2].reshape(-1, shape.draws, shape.chains).swapaxes(1, 2)
            effective, agreement = effective_sample_size(middle) / shape.samples, r_hat(middle)
        stuck = (draws.acceptance_rate < _POOR_SHARE) & (shape.samples > SINGLE_DRAW_CHAINS)
        stuck |= (agreement > _APART) & (shape.draws >= 256)
        status = flagged(status, (stuck | (effective < _POOR_SHARE))[:, None], Status.POOR_MIXING)
    columns = (draws.tries, draws.successes, draws.acceptance_rate, effective, agreement)
    tallies = jnp.stack([ones if column is None else column for column in columns], axis=-1)

    missing = status >= Status.NO_MEETING
    if not draws.pinned:
        # Ends that wait for `missing` are written after every read of the paths, and so without a copy.
        start, end = (jnp.where(missing, jnp.nan, x[:, None]) for x in (tasks.intervals.start, tasks.intervals.end))
        values = pinned(values, start, end, domain if finish.bounded else None)
    # Most blocks have nothing to blank, and are spared the pass.
    values = lax.cond(missing.any(), lambda x: jnp.where(missing[..., None], jnp.nan, x), lambda x: x, values)
    values = values[..., slice(*finish.shown)]
    if finish.keep is not None:
        kept, rounded = _kept(finish, first_time, tasks.duration[:, None] * elapsed_shares(shares), values)
        status = flagged(status, rounded > 0, Status.UNRESOLVED)
        values = jnp.where(missing.reshape(*missing.shape, *[1] * (kept.ndim - 2)), jnp.nan, kept)
    log_weights = None
    if finish.weighted:
        log_weights = jnp.where(missing, -jnp.inf, 0.0 if draws.log_weights is None else draws.log_weights)
    return Block(values, status, log_weights, tallies)
