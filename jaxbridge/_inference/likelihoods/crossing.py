"""The likelihood from the paper's own bridges, by the density identity p(a, b) = nu(b) E[1{the paths meet} T].

Here nu is the stationary density, and T the weight of a spliced path. Splicing has no pathwise derivative, so the
gradient comes from Fisher's identity: it is the weighted mean gradient of the log density of the reparametrised
bridges. A fit needs neither identity, but runs the paper's EM on those bridges (`em/crossing.py`).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._bridges import needed_steps, sample_bridges
from ..._numerics import log_mean_weight
from ..._runtime import Array, constant, is_traced, power_of_two, record
from ..._scalar import locate, log_stationary_density, on_chart, window_for
from ..._sde import Intervals, Model, Status, unless_scalar
from .. import em
from ..densities import girsanov
from ..problem import ExactProblem
from .girsanov import Girsanov
from .interface import Likelihood, Purpose, SampleSizes, Terms

_TRACED_STEPS, _SAMPLES = 128, 4096
_FIRST_EM_PATHS, _MOST_EM_PATHS = 2**15, 2**24  # for all intervals together


@record
class DensityIdentity(Girsanov):
    name, methods = "the paper's bridges", ("crossing", "approximate")

    @classmethod
    def refuses(cls, problem: ExactProblem) -> str:
        return unless_scalar(problem.model, f"method={problem.method!r}", "paths that are reversible, and must cross")

    @classmethod
    def plan(cls, problem: ExactProblem, purpose: Purpose, known: Any = None) -> Likelihood:
        """The default reports a fit's log-likelihood, far more cheaply."""
        return cls() if purpose is Purpose.VALUE else super().plan(problem, purpose)

    def terms(self, seed: Array, problem: ExactProblem) -> Terms:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return _crossing_density(key, problem.model, problem.intervals, problem.samples or _SAMPLES)

    @classmethod
    def compile_ahead(cls, problem: ExactProblem) -> None:
        """The shapes of spliced bridges depend on the parameters."""

    def sample_sizes(self, problem: ExactProblem) -> SampleSizes:
        """These bridges cost more than the default's and have no antithetic twins, so the aim is twice its error."""
        most = problem.samples or max(_MOST_EM_PATHS // problem.num_intervals, 4 * em.FEWEST_HELD)
        first = max(power_of_two(_FIRST_EM_PATHS / problem.num_intervals), em.FEWEST_HELD)
        return SampleSizes(min(first, most), most, 2 * SampleSizes().tolerance)

    def expectation(self, seed: Array, problem: ExactProblem, samples: int) -> em.Expectation:
        return em.expect_by_crossing(seed, problem.model, problem.intervals, samples, problem.devices, problem.method)


def _crossing_density(key: Array, model: Model, intervals: Intervals, samples: int) -> Terms:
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
    return Terms(value, variance + rejection / samples)
