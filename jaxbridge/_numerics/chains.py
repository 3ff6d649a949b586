"""Independence Metropolis-Hastings chains on weighted proposals.

Proposals do not depend on a chain's state, so they are drawn in pools, many steps of many chains at
once. The chains then run over the weights alone, and only the rows that they keep are copied.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime import BlockShape, branch, on_cpu, tuning, xp
from .interpolation import take
from .random import derive, uniforms

MOST_BURN_IN, MOST_THINNING = 1000, 30
TRIAL_STEPS = 32  # the fewest, if a pool holds them, whose weights set the burn-in and thinning


class Pool(NamedTuple):
    paths: Array  # (steps of the chains, intervals, chains, points)
    log_weights: Array  # (steps of the chains, intervals, chains)
    tally: Any = ()  # counts that add up over pools


class ChainRun(NamedTuple):
    paths: Array  # (intervals, samples, points)
    log_weights: Array
    tally: Any
    acceptance_rate: Any = None


Propose = Callable[[Array, Any, Array], Pool]


def accepts(uniform: Array, current: Array, proposed: Array) -> Array:
    """The Metropolis-Hastings decision from a `uniform` draw and two log weights."""
    return current + jnp.log(uniform) < proposed


def thinning_for(efficiency: Array) -> Array:
    """Enough thinning for three kept draws to be worth about one, at this efficiency of the weights."""
    return xp.clip(xp.ceil((2 / efficiency - 1) / 3), 1, MOST_THINNING).astype(xp.int32)


def _by_interval(draws: Array, shape: BlockShape) -> Array:
    return jnp.swapaxes(draws[: shape.draws], 0, 1).reshape(shape.slots, shape.samples, *draws.shape[3:])


def weighted_draws(seed: Array, propose: Propose, depth: int, shape: BlockShape, draws: Array, tally: Any) -> ChainRun:
    """Independent proposals with their weights, from pools of `depth` steps. Only the first `draws` are made."""

    def add_pool(tally: Any, index: Array) -> tuple[Any, tuple[Array, Array]]:
        pool = propose(derive(seed, index), tally, jnp.clip(draws - index * depth, 0, depth))
        return jax.tree.map(jnp.add, tally, pool.tally), pool[:2]

    tally, pools = lax.scan(add_pool, tally, jnp.arange(-(-shape.draws // depth), dtype=jnp.int32))
    paths, log_weights = (_by_interval(part.reshape(-1, *part.shape[2:]), shape) for part in pools)
    return ChainRun(paths, log_weights, tally)


class _Chains(NamedTuple):
    steps: Array  # taken so far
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
    depth: int,
    blank: Array,
    shown: Callable[[Array], Array],
    shape: BlockShape,
    draws: Array,
    schedule: Callable[[Array, Array], tuple[Array, Array]],
    tally: Any = (),
    refresh: Callable[[Array, Array, Any], Array] | None = None,
) -> ChainRun:
    """Run `shape.chains` chains for each slot, and keep so many `draws` of each.

    Args:
        propose: `(seed, tally so far, steps wanted) -> Pool` of `depth` steps.
        blank: The path of a chain that has accepted none.
        shown: Turns rows of proposed paths into those to return.
        schedule: The burn-in and thinning, from each slot's log weights in the first pool, and their number.
        refresh: `(seed, paths, tally) -> log_weights`, to weigh the current paths anew before each pool.
    """
    lanes = shape.slots * shape.chains
    lane = jnp.arange(lanes)

    def decide(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (held, current), (step, uniform, proposed) = carry, inputs
        moves = accepts(uniform, current, proposed)
        held = jnp.where(moves, step, held)
        return (held, jnp.where(moves, proposed, current)), held

    def steps_left(state: _Chains) -> Array:
        return state.burn_in + (draws - 1) * state.thinning + 1 - state.steps

    def run_round(state: _Chains) -> _Chains:
        round_seed, wanted = derive(seed, state.steps), jnp.minimum(steps_left(state), depth)
        steps = jnp.arange(depth, dtype=jnp.int32)
        pool = propose(derive(round_seed, 0), state.tally, wanted)
        proposed = jnp.where(steps[:, None, None] < wanted, pool.log_weights, -jnp.inf)

        def scheduled() -> tuple[Array, Array]:
            return schedule(jnp.swapaxes(proposed, 0, 1).reshape(shape.slots, -1), wanted * shape.chains)

        burn_in, thinning = branch(state.steps == 0, scheduled, lambda: (state.burn_in, state.thinning))
        current = state.log_weights
        if refresh is not None:
            anew = refresh(derive(round_seed, 1), state.paths, state.tally)
            current = jnp.where(current > -jnp.inf, anew.ravel(), current)
        inputs = (steps, uniforms(round_seed, 0, (depth, lanes)), proposed.reshape(depth, lanes))
        start = (jnp.full(lanes, -1, jnp.int32), current)
        (last, current), held = lax.scan(decide, start, inputs, unroll=min(depth, max(tuning().unroll, 4)))

        def rows(held: Array) -> Array:
            fresh = take(pool.paths.reshape(depth * lanes, -1), jnp.maximum(held, 0) * lanes + lane)
            return jnp.where(held[:, None] < 0, state.paths, fresh)

        # Draw d is the state after step burn_in + d * thinning.
        began = state.steps - burn_in
        first, stop = (jnp.clip((t + thinning - 1) // thinning, 0, draws) for t in (began, began + wanted))

        def keep(draw: Array, kept: Array) -> Array:
            drawn = shown(rows(take(held, draw * thinning - began))).reshape(shape.slots, shape.chains, -1)
            return lax.dynamic_update_slice_in_dim(kept, drawn, draw * shape.chains, 1, allow_negative_indices=False)

        def keep_all(draw: Array) -> Array:
            drawn = shown(jax.vmap(rows)(take(held, jnp.clip(draw * thinning - began, 0, depth - 1))))
            drawn = _by_interval(drawn.reshape(shape.draws, shape.slots, shape.chains, -1), shape)
            return jnp.where(jnp.repeat((draw >= first) & (draw < stop), shape.chains)[:, None], drawn, state.kept)

        kept = lax.fori_loop(first, stop, keep, state.kept) if on_cpu() else keep_all(jnp.arange(shape.draws))
        accepted = state.accepted + jnp.sum(held == steps[:, None], axis=0, dtype=jnp.int32)
        tally = jax.tree.map(jnp.add, state.tally, pool.tally)
        return _Chains(state.steps + wanted, rows(last), current, kept, accepted, burn_in, thinning, tally)

    paths = jnp.broadcast_to(blank, (lanes, len(blank)))
    kept = jnp.zeros((shape.slots, shape.samples, jax.eval_shape(shown, paths).shape[-1]))
    accepted = jnp.zeros(lanes, jnp.int32)
    steps, burn_in, thinning = map(jnp.int32, (0, TRIAL_STEPS - 1, 1))
    start = _Chains(steps, paths, jnp.full(lanes, -jnp.inf), kept, accepted, burn_in, thinning, tally)
    end = lax.while_loop(lambda state: steps_left(state) > 0, run_round, start)
    # Each chain's first proposal is accepted unseen.
    rate = (end.accepted.reshape(shape.slots, -1).mean(1) - 1) / jnp.maximum(end.steps - 1, 1)
    return ChainRun(end.kept, end.log_weights, end.tally, jnp.maximum(rate, 0))
