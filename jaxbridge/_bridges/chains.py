"""Independence Metropolis-Hastings chains on weighted proposals.

Proposals do not depend on a chain's state, so they are drawn in pools, many steps of many chains at
once. The chains then run over the weights alone, and only the rows that they keep are copied.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.hybrid import xp
from .._numerics.random import derive, uniforms
from .tasks import Shape

MOST_BURN_IN, MOST_THINNING = 1000, 30


class Pool(NamedTuple):
    paths: Array  # (steps of the chains, intervals, chains, points)
    log_weights: Array  # (steps of the chains, intervals, chains)
    tally: Any = ()  # counts that add up over pools


class Run(NamedTuple):
    paths: Array  # (intervals, samples, points)
    log_weights: Array
    tally: Any
    acceptance_rate: Any = None


Propose = Callable[[Array, Any], Pool]


def accepts(chance: Array, current: Array, proposed: Array) -> Array:
    """The Metropolis-Hastings decision from a uniform `chance` and two log weights."""
    return current + jnp.log(chance) < proposed


def thinning_for(efficiency: Array) -> Array:
    """Enough thinning for three kept draws to be worth about one, at this efficiency of the weights."""
    return xp.clip(xp.ceil((2 / efficiency - 1) / 3), 1, MOST_THINNING).astype(xp.int32)


def _by_interval(draws: Array, shape: Shape) -> Array:
    return jnp.swapaxes(draws[: shape.draws], 0, 1).reshape(shape.intervals, shape.samples, *draws.shape[3:])


def _layout(propose: Propose, seed: Array, tally: Any) -> tuple[int, int]:
    paths = jax.eval_shape(propose, seed, tally).paths
    return paths.shape[0], paths.shape[-1]


def weighted_draws(seed: Array, propose: Propose, shape: Shape, tally: Any = ()) -> Run:
    """Independent proposals with their weights."""

    def add_pool(tally: Any, index: Array) -> tuple[Any, tuple[Array, Array]]:
        pool = propose(derive(seed, index), tally)
        return jax.tree.map(jnp.add, tally, pool.tally), pool[:2]

    depth, _ = _layout(propose, seed, tally)
    tally, pools = lax.scan(add_pool, tally, jnp.arange(-(-shape.draws // depth)))
    paths, log_weights = (_by_interval(part.reshape(-1, *part.shape[2:]), shape) for part in pools)
    return Run(paths, log_weights, tally)


class _Chains(NamedTuple):
    round: Array
    paths: Array
    log_weights: Array
    kept: Array
    accepted: Array
    burn_in: Array
    thinning: Array
    tally: Any


def run_chains(
    seed: Array,
    propose: Propose,
    shape: Shape,
    schedule: Callable[[Array], tuple[Array, Array]],
    tally: Any = (),
    refresh: Callable[[Array, Array, Any], Array] | None = None,
    shown: slice = slice(None),
) -> Run:
    """Run `shape.chains` chains for each interval.

    Args:
        propose: `(seed, tally so far) -> Pool`.
        schedule: The burn-in and thinning, from the log weights of the first pool.
        refresh: `(seed, paths, tally) -> log_weights`, to weigh the current paths anew before each pool.
        shown: The points of a path to return.
    """
    depth, points = _layout(propose, seed, tally)
    lanes = shape.intervals * shape.chains
    lane = jnp.arange(lanes)

    def decide(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (held, current), (step, chance, proposed) = carry, inputs
        moves = accepts(chance, current, proposed)
        held = jnp.where(moves, step, held)
        return (held, jnp.where(moves, proposed, current)), held

    def run_round(state: _Chains) -> _Chains:
        round_seed = derive(seed, state.round)
        pool = propose(derive(round_seed, 0), state.tally)
        burn_in, thinning = (
            jnp.where(state.round == 0, new, old)
            for new, old in zip(schedule(pool.log_weights), (state.burn_in, state.thinning), strict=True)
        )
        current = state.log_weights
        if refresh is not None:
            anew = refresh(derive(round_seed, 1), state.paths, state.tally)
            current = jnp.where(current > -jnp.inf, anew.ravel(), current)
        steps = jnp.arange(depth, dtype=jnp.int32)
        inputs = (steps, uniforms(round_seed, 0, (depth, lanes)), pool.log_weights.reshape(depth, lanes))
        start = (jnp.full(lanes, -1, jnp.int32), current)
        (last, current), held = lax.scan(decide, start, inputs, unroll=min(depth, 4))

        def rows(held: Array, columns: slice) -> Array:
            proposals = pool.paths.reshape(depth * lanes, points)[:, columns]
            fresh = proposals.at[jnp.maximum(held, 0) * lanes + lane].get(mode="promise_in_bounds")
            return jnp.where(held[:, None] < 0, state.paths[:, columns], fresh)

        # Draw d is the state after step burn_in + d * thinning.
        began = state.round * depth - burn_in
        first, stop = (jnp.clip((t + thinning - 1) // thinning, 0, shape.draws) for t in (began, began + depth))
        kept = lax.fori_loop(
            first,
            stop,
            lambda d, kept: lax.dynamic_update_index_in_dim(kept, rows(held[d * thinning - began], shown), d, 0),
            state.kept,
        )
        accepted = state.accepted + jnp.sum(held == steps[:, None], axis=0, dtype=jnp.int32)
        tally = jax.tree.map(jnp.add, state.tally, pool.tally)
        return _Chains(state.round + 1, rows(last, slice(None)), current, kept, accepted, burn_in, thinning, tally)

    def unfinished(state: _Chains) -> Array:
        return state.round * depth <= state.burn_in + (shape.draws - 1) * state.thinning

    zero, paths = jnp.int32(0), jnp.full((lanes, points), jnp.nan)
    kept = jnp.zeros((shape.draws, *paths[:, shown].shape))
    start = _Chains(zero, paths, jnp.full(lanes, -jnp.inf), kept, jnp.zeros(lanes, jnp.int32), zero, zero, tally)
    end = lax.while_loop(unfinished, run_round, start)
    # Each chain's first proposal is accepted unseen.
    rate = (end.accepted.reshape(shape.intervals, -1).mean(1) - 1) / (end.round * depth - 1)
    paths = _by_interval(end.kept.reshape(shape.draws, shape.intervals, shape.chains, -1), shape)
    return Run(paths, end.log_weights, end.tally, jnp.maximum(rate, 0))
