"""Run a path forward and one backward, and join them where they meet (Section 2.1)."""

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.backend import tuning
from .._numerics.random import derive, uniforms
from .._numerics.rejection import Outcome, first_successes
from .._paths.schemes import Step, walk_pairs


def meeting_chances(gaps: Array, steps: Array) -> Array:
    """The chance that two paths with unit diffusion met within each step, from their gaps at the grid."""
    return jnp.exp(-jnp.maximum(gaps[:-1] * gaps[1:], 0) / steps)


def first_or_last(met: Array, last: bool) -> Array:
    """The first or last step with a meeting, for each lane; outside the steps if there is none."""
    step = lax.broadcasted_iota(jnp.int32, met.shape, 0)
    return jnp.where(met, step, -1).max(0) if last else jnp.where(met, step, len(met)).min(0)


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
    last: bool,
    between_points: bool,
) -> Outcome:
    """`samples` spliced paths for each interval, one after another, NaN where none was found.

    With `between_points`, the paths must have unit diffusion, and may also meet inside a step.
    """
    count = len(shares)
    single = len(durations) == 1

    def attempt(seed: Array, slots: Array) -> tuple[Array, Array]:
        interval = jnp.zeros(1, jnp.int32) if single else slots // samples
        first = jnp.broadcast_to(lax.complex(ends[0][interval], ends[1][interval]), slots.shape)
        duration = durations[interval]
        walk = walk_pairs(seed, step, first, (shares, shares[::-1]), lax.complex(duration, duration))
        gaps = walk.real - walk.imag[::-1]
        if between_points:
            chances = uniforms(derive(seed, 0), 0, (count, len(slots)))
            met = chances <= meeting_chances(gaps, shares[:, None] * duration)
        else:
            met = (gaps[:-1] * jnp.sign(gaps[1:])) <= 0
        meeting = first_or_last(met, last)
        forward = jnp.arange(count + 1, dtype=jnp.int32)[:, None] <= meeting
        return ((meeting >= 0) & (meeting < count)) | skipped[interval], jnp.where(forward, walk.real, walk.imag[::-1])

    def extract(spliced: Array, lanes: Array, slots: Array) -> Array:
        return spliced.at[:, lanes].get(mode="promise_in_bounds", wrap_negative_indices=False).T

    rows = jnp.full((len(durations) * samples, count + 1), jnp.nan)
    return first_successes(seed, attempt, extract, rows, samples, max_tries, lanes_for(count))


def lanes_for(steps: int) -> int:
    """The lanes of a walk, fewer for very long ones so that memory stays bounded."""
    lanes = tuning().lanes
    while lanes > 32 and lanes * steps > 4 * tuning().block_values:
        lanes //= 2
    return lanes
