"""How close the approximate sampler comes to the bridge law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import as_key, in_pairs, seed_of
from .._runtime import check_count, compiled_for, is_traced, record, select_rows
from .._scalar import check_finite_speed
from .._sde import Model
from .cover import charted_parts
from .crossing import CrossingSampler, needed_substeps, rounded_substeps
from .jobs import Problem, crossing_job
from .request import as_intervals
from .sampling import sample_bridges
from .tasks import Options

_LEAST_STEPS = 32


@record
class HitProbability:
    """The chance pi that a stationary path hits the bridge, and its standard error, for each interval."""

    probability: Array
    standard_error: Array


@compiled_for("count")
def _shares_hit(
    sampler: CrossingSampler, seed: Array, rows: np.ndarray, fine: np.ndarray, duration: Array, count: int
) -> Array:
    return sampler.hit_share(seed, in_pairs(jnp.asarray(rows)), fine, duration, count)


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
    """Estimate pi from `num_samples` exact bridges and `num_hits` stationary paths for each.

    A spliced path is a bridge given that a stationary path hits it. So 1 - pi bounds the total
    variation distance of the approximate method from the bridge law, apart from its step error.
    """
    batch, intervals = as_intervals(model, start, end, duration)
    if is_traced(key, model, intervals):
        raise ValueError("hit_probability plans on the host, and cannot run under jit.")
    check_finite_speed(model, "The hit probability", "The approximate method does not apply.")
    samples, hits = check_count("num_samples", num_samples, least=2), check_count("num_hits", num_hits)
    (part,) = charted_parts(model, intervals, np.arange(len(intervals.duration)), free=True)
    steps = rounded_substeps(max(needed_substeps(part.chart, part.tasks, np.ones(1)).max(), _LEAST_STEPS), 1)
    fine = np.full(steps, 1 / steps, intervals.duration.dtype)
    sampler = crossing_job(Problem(model, intervals, fine, Options()), part, "crossing", 1).sampler
    assert isinstance(sampler, CrossingSampler)
    results = []
    for row in part.rows:
        keys, own = jax.random.split(jax.random.fold_in(as_key(key), row)), select_rows(intervals, row)
        bridges = sample_bridges(keys[0], model, own.start, own.end, own.duration, num_samples=samples, num_steps=steps)
        rows = np.interp(bridges.paths, part.chart.states, np.linspace(0, part.chart.span, len(part.chart.states)))
        shares = np.asarray(
            _shares_hit(sampler, seed_of(keys[1]), rows.astype(fine.dtype), fine, own.duration[None], hits)
        )
        results.append((shares.mean(), shares.std(ddof=1) / np.sqrt(float(bridges.info.effective_sample_size))))
    return HitProbability(*(jnp.asarray(column).reshape(batch) for column in np.array(results).T))
