"""Monte Carlo within Metropolis, the variant of Section 2.3 that estimates pi from a fixed number of stationary paths.

The inverse of that estimate is biased, so both paths are weighed anew at each step, and the law is only nearly exact.
"""

import jax.numpy as jnp
from jax import lax

from ..._numerics import derive, walks
from ..._runtime import Array, from_chunks, in_chunks, power_of_two
from .crossing import Crossing, Stationary, is_hit
from .interface import Job

MCWM_HITS = 50


def hit_fractions(seed: Array, stationary: Stationary, paths: Array, clock: walks.Clock, count: int) -> Array:
    """The fraction of `count` stationary paths that hit each packed path. The intervals share the paths evenly."""

    def of_chunk(chunk: tuple[Array, Array, Array]) -> Array:
        (targets, durations, _), stream = chunk, derive(seed, chunk[2][0])

        def add(index: Array, total: Array) -> Array:
            return total + is_hit(derive(stream, index), stationary, targets, walks.Clock(clock.fractions, durations))

        return lax.fori_loop(0, count, add, jnp.zeros_like(durations)) / count

    columns = (paths, jnp.repeat(clock.durations, len(paths) // len(clock.durations)), jnp.arange(len(paths)))
    width = min(walks.lanes_for(len(clock.fractions), len(paths)), power_of_two(len(paths)))
    return from_chunks(lax.map(of_chunk, in_chunks(columns, width)), len(paths))


class MCWM(Crossing):
    name = "mcwm"
    takes = ("splice", "num_hits", "substeps", "burn_in", "thinning")
    automatic = False
    weighs_anew = True

    def weigh(
        self, seed: Array, job: Job, paths: Array, clock: walks.Clock, skipped: Array, quota: Array | None = None
    ) -> tuple[Array, Array]:
        count = job.options.num_hits or MCWM_HITS
        fractions = hit_fractions(seed, job.tables, paths, clock, count)
        return -jnp.log(jnp.maximum(fractions, 0.5 / count)), jnp.ones(len(paths), bool)
