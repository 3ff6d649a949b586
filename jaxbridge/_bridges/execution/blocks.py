"""One compiled block of bridges, finished: ends pinned, failures marked, chains diagnosed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..._numerics import effective_sample_size, r_hat
from ..._runtime import (
    SINGLE_DRAW_CHAINS,
    Array,
    BlockShape,
    call_in_float64,
    compiled,
    is_traced,
    to_host,
    vectorised,
)
from ..._scalar import ROUNDING_OF_SPREAD
from ..._sde import Intervals, Status, flagged
from ..methods import Draws, Job
from ..request import Grid
from .slots import PER_ROW

_POOR_FRACTION = 0.02  # of accepted proposals, or of effective draws among the draws
# Chains this long whose split R-hat is this high have not found one law, even if each of them moves freely.
_LONG_CHAIN, _APART = 256, 1.5


def _kept(grid: Grid, job: Job, paths: Array, drawn: Array) -> tuple[Array, Array]:
    """`keep` of each path, and for each slot whether its results differ by too little for their precision."""
    keep: Any = grid.keep

    def apply(first_time: Array, since: Array, paths: Array) -> Array:
        times = first_time.astype(float).sum() + since[:, None, slice(*grid.shown)].astype(float)
        # The times travel with each path as one more component.
        columns = jnp.moveaxis(paths.reshape(*paths.shape[:3], -1), 3, 2).astype(float)
        rows = jnp.concatenate([jnp.broadcast_to(times[:, :, None], columns[:, :, :1].shape), columns], 2)

        def of_row(row: Array) -> Array:
            return jnp.asarray(keep(row[0], row[1:].T.reshape(paths.shape[2:])), float)

        kept = vectorised(of_row)(rows.reshape(-1, *rows.shape[2:]))
        return kept.reshape(*paths.shape[:2], *kept.shape[1:])

    def apply_and_round(
        first_time: Array, since: Array, paths: Array, owner: Array, drawn: Array
    ) -> tuple[Array, Array]:
        kept = apply(first_time, since, paths)
        values, owner, drawn = kept.reshape(drawn.size, -1), jnp.repeat(owner, drawn.shape[1]), drawn.ravel() > 0
        # Differences between successive rows of an interval give its spread.
        paired = ((owner == jnp.roll(owner, 1)) & drawn & jnp.roll(drawn, 1))[:, None]
        terms = jnp.stack([(values - jnp.roll(values, 1, 0)) ** 2 / 2, jnp.abs(values), jnp.ones_like(values)], 1)
        sums = jax.ops.segment_sum(jnp.where(paired[..., None], terms, 0), owner.astype(int), len(kept))
        spread, rounding = jnp.sqrt(sums[:, 0] / sums[:, 2]), sums[:, 1] / sums[:, 2] * jnp.finfo(paths.dtype).eps
        lost = ((spread > 1e-5 * rounding) & (rounding > ROUNDING_OF_SPREAD * spread)).any(1)
        return kept.astype(paths.dtype), lost[owner.astype(int)].reshape(len(kept), -1).astype(paths.dtype)

    at = job.intervals.at
    since = job.intervals.duration[:, None] * grid.elapsed if at is None else jnp.pad(at, [(0, 0), (1, 1)])
    inputs = grid.first_time, since + job.intervals.start_time[:, None] if grid.staggered else since, paths
    if not grid.late:
        return apply(*inputs), 0
    return call_in_float64(apply_and_round, *inputs, job.owners.astype(paths.dtype), drawn.astype(paths.dtype))


def _pinned_at_own_times(paths: Array, intervals: Intervals, grid: Grid) -> Array:
    at = intervals.at.reshape(len(paths), 1, -1, *[1] * len(grid.state_shape))
    start, end = (end.reshape(len(paths), 1, 1, *grid.state_shape) for end in intervals.ends)
    return jnp.where(at <= 0, start, jnp.where(at >= intervals.duration.reshape(-1, *[1] * (at.ndim - 1)), end, paths))


def _diagnosed(draws: Draws, shape: BlockShape, length: Array) -> Draws:
    """Judge chains of this `length` by the middle of their paths."""
    points = draws.paths.shape[-1]
    poor = (draws.acceptance_rate < _POOR_FRACTION) & (shape.chains * length > SINGLE_DRAW_CHAINS)
    if points > 2:
        middle = draws.paths[..., (points - 1) // 2].reshape(-1, shape.draws, shape.chains).swapaxes(1, 2)
        fraction = effective_sample_size(middle, length) / (shape.chains * length)
        draws = draws._replace(effective_fraction=fraction, r_hat=r_hat(middle, length))
        poor |= (fraction < _POOR_FRACTION) | ((draws.r_hat > _APART) & (length >= _LONG_CHAIN))
    return draws._replace(status=flagged(draws.status, poor[:, None], Status.POOR_MIXING))


def draw_block(seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
    """For a job that has a row for each slot. Missing bridges are marked, but may hold anything.

    Outside a traced function, the result is on the host.
    """
    roomy = BlockShape(shape.slots, shape.chains, shape.room or shape.draws)
    block = _compiled(job.method.effort)(seed, job, grid, roomy)
    block = block if is_traced(block) else to_host(block)
    return Draws(*jax.tree.map(lambda x: x[:, : shape.samples], block[:PER_ROW]), *block[PER_ROW:])


@functools.cache
def _compiled(effort: str) -> Callable[..., Draws]:
    return compiled(_draw_block, ("shape",), effort)


def _draw_block(seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
    draws = job.method.draw(seed, job, grid, shape)
    if draws.acceptance_rate is not None and shape.samples > 1:
        draws = _diagnosed(draws, shape, job.draws_in_use)
    paths = draws.paths
    status = jnp.broadcast_to(jnp.maximum(draws.status, job.status[:, None]), paths.shape[:2]).astype(jnp.int8)
    if job.method.needs_finishing:
        # XLA vectorises a product with ones, but not a sum over rows.
        overflowed = ~jnp.isfinite(paths @ jnp.ones(paths.shape[-1])) & (status < Status.NO_MEETING)
        status = flagged(status, overflowed, Status.NOT_FINITE)
        paths = grid.pinned(jnp.arange(paths.shape[-1]), paths, *job.intervals.ends[..., None, None])
    paths, missing = paths[:, :, slice(*grid.shown)], status >= Status.NO_MEETING
    if job.intervals.at is not None:
        paths = _pinned_at_own_times(paths, job.intervals, grid)
    if grid.keep is not None:
        wanted = jnp.arange(shape.samples) < jnp.minimum(job.remaining, shape.chains * job.draws_in_use)[:, None]
        paths, rounded = _kept(grid, job, paths, ~missing & wanted)
        status = flagged(status, rounded > 0, Status.UNRESOLVED)
    log_weights = jnp.where(missing, -jnp.inf, 0.0 if draws.log_weights is None else draws.log_weights)
    is_weighed = job.options.weighted or job.options.scored
    return draws._replace(paths=paths, status=status, log_weights=log_weights if is_weighed else None)
