"""Systematic resampling: evenly spaced picks along the cumulative weights, from one random offset."""

import jax.numpy as jnp
from jax import Array


def systematic_picks(weights: Array, count: int, uniform: Array) -> Array:
    """`count` rising indices. Each occurs in proportion to its weight, rounded up or down.

    A pick's index is the number of weights that end before it. Counting those is far cheaper than a search for each.
    """
    totals = jnp.cumsum(weights)
    ends = jnp.clip(jnp.ceil(totals[:-1] * (count / totals[-1]) - uniform), 0, count).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"), dtype=jnp.int32)
