"""One compiled block of bridges, finished: ends pinned, failures marked, chains diagnosed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics import derive, effective_sample_size, r_hat
from ..._runtime import (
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
from ..._scalar import ROUNDING_OF_SPREAD
from ..._sde import Status, flagged
from ..methods import Draws, Job
from ..request import Grid, Request, elapsed

_POOR_FRACTION = 0.02  # of accepted proposals, or of effective draws among the draws
# Chains this long whose split R-hat is this high have not found one law, even if each of them moves freely.
_LONG_CHAIN, _APART = 256, 1.5


def block_shape(job: Job, request: Request) -> BlockShape:
    chains, draws = chain_layout(request.samples, points := request.steps + 1)
    room = power_of_two(max(tuning().block_values // (points * chains * draws), 1) + 1) // 2
    return BlockShape(min(power_of_two(len(job.rows)), room, job.method.most_intervals(chains)), chains, draws)


def pinned(paths: Array, start: Array, end: Array, domain: Array | None) -> Array:
    """`paths` inside the domain, with exactly these ends."""
    paths = paths if domain is None else jnp.clip(paths, *domain)
    return paths.at[..., 0].set(start).at[..., -1].set(end)


def _kept(grid: Grid, since: Array, paths: Array) -> tuple[Array, Array]:
    """`keep` of each path, and for each interval whether the results differ by too little for their precision."""
    keep: Any = grid.keep
    keep = widened(keep) if grid.late else keep

    def of_interval(times: Array, paths: Array) -> Array:
        return vectorised(lambda path: jnp.asarray(keep(times, path), float))(paths)

    def apply(first_time: Array, since: Array, paths: Array) -> Array:
        times = first_time.astype(float).sum() + since[:, slice(*grid.shown)].astype(float)
        return jax.vmap(of_interval)(times, paths.astype(float))

    def apply_and_round(*inputs: Array) -> tuple[Array, Array]:
        kept = apply(*inputs)
        spread, rounding = kept.std(1), jnp.abs(kept).max(1) * jnp.finfo(paths.dtype).eps
        lost = (spread > 1e-5 * rounding) & (rounding > ROUNDING_OF_SPREAD * spread)
        return kept.astype(paths.dtype), lost.reshape(len(kept), -1).any(1, keepdims=True).astype(paths.dtype)

    inputs = grid.first_time, since, paths
    return call_in_float64(apply_and_round, *inputs) if grid.late else (apply(*inputs), 0)


def _diagnosed(draws: Draws, shape: BlockShape) -> Draws:
    """Judge chains by the middle of their paths."""
    points = draws.paths.shape[-1]
    poor = (draws.acceptance_rate < _POOR_FRACTION) & (shape.samples > SINGLE_DRAW_CHAINS)
    if points > 2:
        middle = draws.paths[..., (points - 1) // 2].reshape(-1, shape.draws, shape.chains).swapaxes(1, 2)
        draws = draws._replace(effective_fraction=effective_sample_size(middle) / shape.samples, r_hat=r_hat(middle))
        poor |= (draws.effective_fraction < _POOR_FRACTION) | ((draws.r_hat > _APART) & (shape.draws >= _LONG_CHAIN))
    return draws._replace(status=flagged(draws.status, poor[:, None], Status.POOR_MIXING))


@compiled_for("shape", effort="full")
def draw_block(seed: Array, index: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
    """Block number `index` under `seed`, for a job that holds the block's intervals."""
    draws = job.method.draw(derive(seed, index), job, grid.fractions, shape)
    draws = draws if draws.acceptance_rate is None else _diagnosed(draws, shape)
    paths, intervals = draws.paths, job.intervals
    status = jnp.broadcast_to(jnp.maximum(draws.status, job.status[:, None]), paths.shape[:2]).astype(jnp.int8)
    if job.method.needs_finishing:
        # XLA vectorises a product with ones, but not a sum over rows.
        overflowed = ~jnp.isfinite(paths @ jnp.ones(paths.shape[-1])) & (status < Status.NO_MEETING)
        status = flagged(status, overflowed, Status.NOT_FINITE)
    missing = status >= Status.NO_MEETING
    if job.method.needs_finishing:
        # Every read of the paths feeds `missing`. Ends that depend on it are written last, and so without a copy.
        start, end = (jnp.where(missing, jnp.nan, x[:, None]) for x in (intervals.start, intervals.end))
        paths = pinned(paths, start, end, grid.domain)
    # Most blocks have nothing to blank, and are spared the pass.
    paths = lax.cond(missing.any(), lambda x: jnp.where(missing[..., None], jnp.nan, x), lambda x: x, paths)
    paths = paths[..., slice(*grid.shown)]
    if grid.keep is not None:
        kept, rounded = _kept(grid, intervals.duration[:, None] * elapsed(grid.fractions), paths)
        status = flagged(status, rounded > 0, Status.UNRESOLVED)
        paths = jnp.where(missing.reshape(*missing.shape, *[1] * (kept.ndim - 2)), jnp.nan, kept)
    log_weights = jnp.where(missing, -jnp.inf, 0.0 if draws.log_weights is None else draws.log_weights)
    diagnostics = (jnp.ones(shape.intervals) * (1 if column is None else column) for column in draws[3:])
    return Draws(paths, status, log_weights if job.options.weighted else None, *diagnostics)
