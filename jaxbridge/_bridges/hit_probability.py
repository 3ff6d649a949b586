"""How close the approximate sampler comes to the bridge law."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import as_key, derive, seed_of, walks
from .._runtime import (
    check_count,
    check_effort,
    check_memory,
    compiled,
    hybrid,
    is_traced,
    padded_rows,
    record,
    select_rows,
    verb,
)
from .._scalar import chart_cover, check_finite_speed, locate, quantile_table, unit_process
from .._sde import Model, check_scalar
from .methods import Stationary, hit_fractions, needed_steps, rounded_substeps
from .request import as_intervals
from .sampling import sample_bridges

_LEAST_STEPS = 32
_CHUNK = 1024  # paths. One size lets one program serve any number.


@record
class HitProbability:
    """The probability π that a stationary path hits the bridge, as `hit_probability` returns it.

    Attributes:
        probability: The estimate, for each interval.
        standard_error: Its Monte Carlo error.

    Example:
        >>> import jax, jaxbridge as jb
        >>> hit = jb.hit_probability(jax.random.key(0), jb.models.OrnsteinUhlenbeck(theta=0.5), 0, 0, 1)
        >>> round(float(hit.probability), 1), bool(hit.standard_error < 0.01)
        (0.7, True)
    """

    probability: Array
    standard_error: Array


@compiled
def _hit_fractions(seed: Array, stationary: Stationary, paths: Array, clock: walks.Clock, count: int) -> Array:
    return hit_fractions(seed, stationary, walks.packed(paths), clock, count)


_positions = hybrid(locate)


@verb
def hit_probability(
    key: Array,
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    num_samples: int = 2000,
    num_hits: int = 10,
) -> HitProbability:
    """Estimate how close `method="approximate"` comes to the bridge's law.

    A spliced path is a bridge given that a stationary path hits it, which happens with some probability π. So 1 - π
    bounds the total variation distance of the approximate method from the bridge law, apart from its step error.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A one-dimensional model without time, whose ends reflect and which has a stationary law.
        start: The state at the start.
        end: The state at the end.
        duration: The time between the two. It broadcasts with them to a batch of intervals.
        num_samples: Exact bridges for each interval.
        num_hits: Stationary paths for each of those.

    Returns:
        A `HitProbability`, whose arrays have the shape of the batch.

    Raises:
        ValueError: For any other model, for an end outside the domain, and under `jit`.

    References:
        Bladt and Sørensen (2014), Theorem 2.1, with Bladt, Mider and Sørensen (2021).

    Example:
        >>> import jax, jaxbridge as jb
        >>> model = jb.models.OrnsteinUhlenbeck(theta=0.5)
        >>> hit = jb.hit_probability(jax.random.key(0), model, [0, -3], [0, -2], 1)
        >>> [round(float(pi), 1) for pi in hit.probability]  # fair in the bulk, and poor in a tail
        [0.7, 0.1]
    """
    check_scalar(model, "hit_probability")
    batch, intervals = as_intervals(model, start, end, duration)
    if is_traced(key, model, intervals):
        raise ValueError("hit_probability plans on the host, and cannot run under jit.")
    check_finite_speed(model, "The hit probability", "The approximate method does not apply.")
    samples, hits = check_count("num_samples", num_samples, least=2), check_effort("num_hits", num_hits)
    (part,) = chart_cover(model, intervals, np.arange(len(intervals.duration)), free=True)
    steps = rounded_substeps(max(needed_steps(part).max(), _LEAST_STEPS), 1)
    check_memory(32.0 * samples * max(steps, hits), "Ask for fewer samples or hits.")
    stationary = Stationary(unit_process(model, part.chart), quantile_table(part.chart))
    results = []
    for row in part.rows:
        keys, interval = jax.random.split(jax.random.fold_in(as_key(key), row)), select_rows(intervals, row)
        bridges = sample_bridges(
            keys[0], model, interval.start, interval.end, interval.duration, num_samples=samples, num_steps=steps
        )
        paths = _positions(model, part.chart, bridges.paths)[0]
        clock = walks.Clock(np.full(steps, 1 / steps, paths.dtype), interval.duration[None])
        chunks = padded_rows(paths, samples + -samples % _CHUNK).reshape(-1, _CHUNK, steps + 1)
        seeds = derive(seed_of(keys[1]), np.arange(len(chunks)))
        fractions = [
            _hit_fractions(seed, stationary, chunk, clock, hits) for seed, chunk in zip(seeds, chunks, strict=True)
        ]
        found = np.concatenate(fractions)[:samples]
        results.append((found.mean(), found.std(ddof=1) / np.sqrt(float(bridges.info.effective_sample_size))))
    return HitProbability(*(jax.device_put(column.reshape(batch)) for column in np.array(results).T))
