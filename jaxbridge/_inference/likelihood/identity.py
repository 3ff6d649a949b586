"""The transition density from crossings: p(a, b) = nu(b) E[1{the paths meet} T].

Splicing has no pathwise derivative, so the gradient comes from Fisher's identity: it is the weighted
mean gradient of the log density of the reparametrised bridges.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._bridges import needed_steps, sample_bridges
from ..._numerics import log_mean_weight
from ..._runtime import Array, constant, is_traced, power_of_two
from ..._scalar import locate, log_stationary_density, on_chart, window_for
from ..._sde import Intervals, Model, Status
from . import girsanov
from .densities import Estimate

_TRACED_STEPS = 128


def crossing_density(key: Array, model: Model, intervals: Intervals, samples: int) -> Estimate:
    fixed, known = constant((model, intervals))
    part = on_chart(fixed, known, np.arange(len(known.duration)), window_for(fixed, known, True))
    needed = needed_steps(part)
    steps = _TRACED_STEPS if is_traced(needed) else int(np.clip(power_of_two(2 * needed.max()), 16, 4096))
    options: Any = {"method": "crossing", "weighted": True, "num_samples": samples, "num_steps": steps, "substeps": 1}
    bridges = sample_bridges(key, fixed, known.start, known.end, known.duration, **options)
    assert bridges.log_weights is not None
    sums = [jax.nn.logsumexp(power * bridges.log_weights, axis=1) for power in (1, 2)]
    log_hits, variance = log_mean_weight(sums, samples)
    rejection = bridges.info.rejection_rate
    value = log_stationary_density(fixed, known.end) + jnp.log1p(-rejection) + log_hits
    value = jnp.where((bridges.status < Status.NO_MEETING).all(1), value, jnp.nan)
    if is_traced(model, intervals):
        paths = locate(fixed, part.chart, jnp.asarray(bridges.paths).T)[0]
        offsets = (paths - paths[0] - jnp.linspace(0, 1, steps + 1)[:, None, None] * (paths[-1] - paths[0]))[1:-1]
        table, lines = girsanov.geometry(model, part.window, intervals)
        # The offsets scale with the root of the duration, should that be differentiated too.
        offsets *= jnp.sqrt(intervals.duration / known.duration)
        expected = lines.log_base - jnp.sum(
            bridges.weights.T * girsanov.action(table, lines, intervals.duration, offsets), axis=0
        )
        value += expected - constant(expected)
    return Estimate(value, variance + rejection / samples)
