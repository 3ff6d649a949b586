"""Euler's approximate likelihood, on transitions that are pooled by the state that they start from.

It is the likelihood of a regression, whose mean is the drift and whose deviation is the diffusion
coefficient. Pooling makes its cost independent of the length of the series, so a search can afford
to try it at thousands of parameters.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri
from scipy.stats import rankdata

from ..._runtime import Array, compiled_for, float_type, in_float64, padded_rows, select_rows
from ..._sde import Intervals, Model, works_in_float64
from ..parameters import ParameterSpace, with_free
from .scoring import FASTEST_RELAXATIONS, Changes, Loss, Start, search

_POOLS = 128
_LOCAL_MOVES = 16  # the fewest transitions behind an estimate of the local scale
_RATE_SAMPLE = 20_000  # transitions, which fix the rate of forgetting well enough
_BATCH, _MOST_IN_PARTS = 256, 2**12  # vectors at once; and transitions that the program for pools serves in parts


class PooledTransitions(NamedTuple):
    """The sufficient statistics of each pool. An empty pool only pads the shape."""

    count: Array
    state: Array
    exposure: Array  # the information on the drift, for a unit diffusion coefficient
    velocity: Array  # the least-squares estimate of the drift
    scatter: Array  # the sum of squares about it
    drift_time: Array
    scale: Array  # an estimate of the diffusion coefficient that needs no model


def forgetting_rate(intervals: Intervals) -> float:
    """The rate of an Ornstein-Uhlenbeck process fitted to the normal scores of the states, whatever their law."""
    every = slice(None, None, -(-len(intervals.duration) // _RATE_SAMPLE))
    ends, duration = np.stack([intervals.start[every], intervals.end[every]]), intervals.duration[every]
    before, after = ndtri((rankdata(ends) - 0.5) / ends.size).reshape(ends.shape)
    rates = np.geomspace(0.01 / duration.sum(), FASTEST_RELAXATIONS / np.quantile(duration, 0.1), 80)[:, None]
    variances = -np.expm1(-2 * rates * duration)
    squares = np.mean((after - before * np.exp(-rates * duration)) ** 2 / variances, axis=1)
    return float(rates[np.argmin(np.log(squares + 1e-300) + np.log(variances).mean(1)), 0])


def transitions_of(intervals: Intervals) -> Changes:
    """Euler's moments would grow without end in a long gap. These stop where the process forgets its start."""
    intervals = jax.tree.map(np.float64, intervals)
    memory = 1 / forgetting_rate(intervals)
    times = (np.minimum(intervals.duration, limit) for limit in (memory, memory / 2))
    return Changes(intervals.start, intervals.change, *times)


def pooled(transitions: Changes, most: int = _POOLS) -> PooledTransitions:
    """At most `most` pools of neighbouring starts, padded to a multiple of `_POOLS`."""
    start, change, drift_time, noise_time = (column[np.argsort(transitions.start)] for column in transitions)
    size = min(most, len(start))
    pool = np.arange(len(start)) * size // len(start)
    count, weight = np.bincount(pool), drift_time**2 / noise_time
    exposure = np.bincount(pool, weight)
    state, velocity = (np.bincount(pool, weight * x) / exposure for x in (start, change / drift_time))
    scatter = np.bincount(pool, (change - velocity[pool] * drift_time) ** 2 / noise_time)
    squares = np.bincount(pool, change**2 / noise_time) / count
    local = uniform_filter1d(np.sqrt(squares), -(-_LOCAL_MOVES * size // len(start)))
    scale = np.where(local > 1e-12 * local.max(), local, local.mean())
    pools = PooledTransitions(count, state, exposure, velocity, scatter, np.bincount(pool, drift_time) / count, scale)
    return with_size(pools, size + -size % _POOLS)


def with_size(pools: PooledTransitions, size: int) -> PooledTransitions:
    """The pools, followed by empty ones."""
    padded = PooledTransitions(*(column.astype(float_type()) for column in padded_rows(pools, size)))
    for column in (padded.count, padded.exposure, padded.scatter):
        column[len(pools.count) :] = 0
    return padded


def _coefficients(model: Model, pools: PooledTransitions, rough: Array) -> tuple[Array, Array]:
    """The drift, and the log deviation averaged along the step: by a boundary, that at the start is far too small."""
    drift = model._drift_at(pools.state)
    later = pools.state + drift * pools.drift_time
    inside = ~rough & (later > model.domain[0]) & (later < model.domain[1])
    sigma = model._diffusion_at(jnp.stack([pools.state, jnp.where(inside, later, pools.state)]))
    return drift, jnp.log(sigma[0]) + jnp.log((1 + (sigma[1] / sigma[0]) ** 2) / 2) / 2


def _regression(drift: Array, log_sigma: Array, pools: PooledTransitions, rough: Array) -> tuple[Array, Array, Array]:
    """The loss, and the residuals of the drift and of the log deviation with their weights."""
    count, total = pools.count, pools.count.sum()
    sigma = jnp.where(rough, pools.scale, jnp.exp(log_sigma))
    misfit = jnp.sqrt(pools.exposure) * (pools.velocity - drift) / sigma
    squares = pools.scatter / sigma**2 + misfit**2
    spread = jnp.where(rough, jnp.sqrt(squares.sum() / total), 1)
    excess = jnp.where(rough, jnp.log(pools.scale) - log_sigma, (squares / jnp.maximum(count, 1) - 1) / 2)
    loss = jnp.where(
        rough, total * jnp.log(spread) + jnp.sum(count * excess**2), jnp.sum(count * log_sigma + squares / 2)
    )
    residuals = jnp.concatenate([misfit / spread, jnp.sqrt(2 * count) * excess])
    weights = jnp.concatenate([jnp.sqrt(pools.exposure) / (sigma * spread), jnp.sqrt(2 * count)])
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf), residuals, weights


@compiled_for(effort="least")
def _losses(model: Model, free: Array, vectors: Array, pools: PooledTransitions, rough: Array) -> Array:
    """Minus the log-likelihood at each of `vectors`, up to a constant.

    Far from the maximum a wrong drift passes for noise, and a wrong noise hides the drift. The `rough`
    loss therefore compares each coefficient with the data by itself, on a log scale.
    """

    def loss(vector: Array) -> Array:
        drift, log_sigma = _coefficients(with_free(model, free, vector), pools, rough)
        return _regression(drift, log_sigma, pools, rough)[0]

    return jax.vmap(loss)(vectors)


@compiled_for(effort="none")
def _linearised(
    model: Model, free: Array, vectors: Array, pools: PooledTransitions, rough: Array
) -> tuple[Array, Array]:
    """For each of `vectors`, the residuals and the design matrix whose least-squares solution is Fisher's step."""

    def coefficients(vector: Array) -> tuple[Array, Any]:
        both = _coefficients(with_free(model, free, vector), pools, rough)
        return jnp.concatenate(both), both

    def linearise(vector: Array) -> tuple[Array, Array]:
        slopes, (drift, log_sigma) = jax.jacfwd(coefficients, has_aux=True)(vector)
        _, residuals, weights = _regression(drift, log_sigma, pools, rough)
        return residuals, weights[:, None] * slopes

    return jax.vmap(linearise)(vectors)


@dataclasses.dataclass(frozen=True)
class _EulerLoss(Loss):
    moves: Changes
    pools: PooledTransitions

    def batch_size(self) -> int:
        return _BATCH if len(self.pools.count) == _POOLS else self.num_starts

    def of_batch(self, vectors: np.ndarray) -> np.ndarray:
        return _losses(self.model, self.space.free, vectors, self.pools, self.rough)

    def linearised(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = padded_rows(vectors.astype(float_type()), self.num_starts)
        parts = _linearised(self.model, self.space.free, rows, self.pools, self.rough)
        residuals, design = (np.nan_to_num(np.asarray(x, float)[: len(vectors)], posinf=0, neginf=0) for x in parts)
        return residuals, design

    def judged(self, vectors: np.ndarray) -> np.ndarray:
        """The transitions judge unpooled, since a wild function may fit the pools by chance."""
        unpooled = pooled(self.moves, count := len(self.moves.start))
        size = _POOLS if count <= _MOST_IN_PARTS else _MOST_IN_PARTS
        parts = (with_size(select_rows(unpooled, slice(first, first + size)), size) for first in range(0, count, size))
        return np.sum([dataclasses.replace(self, pools=part)(vectors) for part in parts], 0)


def by_euler(model: Model, space: ParameterSpace, moves: Changes) -> list[Start]:
    start = space.vector(model.params)
    with in_float64(works_in_float64(model)), np.errstate(all="ignore"):
        loss = _EulerLoss(model.with_params(), space, len(moves.start), moves, jax.device_put(pooled(moves)))
        return search(loss, [moves], start)
