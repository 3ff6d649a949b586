"""The likelihood of noisy integrals of a stationary path, as Section 4.2 treats it.

EM draws the whole hidden path from its law given the data, by block updates (`smoothing`). The draws are exact, so they
have no weights, and say nothing of the likelihood's level. That comes from a particle filter, once, at the estimate.
"""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from ..._numerics import derive
from ..._runtime import Array, record, static
from ..._scalar import check_finite_speed
from ..._sde import given_params, unless_scalar
from .. import search, smoothing
from ..em import Evaluation
from ..misfit import integrated_misfits
from ..parameters import ParameterSpace, flattened, parameter_space
from ..problem import NOISE, IntegralProblem
from ..splicing import INFERENCE_METHODS
from .interface import Likelihood, Purpose, SampleSizes, Terms

_TOLERANCE, _MOST_NODES = 0.06, 2**22  # of the Monte Carlo error, in standard errors; and of all paths of an E-step
# Pure noise gives less evidence than this 19 times in 20. A short series of a real process often does too.
_FAINT, _FAINT_ITERATIONS, _SHORT = 3.0, 2, 200
_ONLY_NOISE = (
    "The values hardly depend on each other, so they cannot tell the process from the noise. Observe more "
    f"densely or for longer, or hold a known noise with fixed=[{NOISE!r}]."
)
_NO_NOISE = (
    f"The likelihood is highest without noise, where {NOISE} meets its constraint. "
    f"Pass {NOISE}=0 and fixed=[{NOISE!r}]."
)


def _is_faint(problem: IntegralProblem, space: ParameterSpace, reference: search.ReferenceProcess) -> bool:
    """Whether the data hardly tell a process from noise. EM would then wander over a plateau for a long time."""
    is_open = NOISE in space.names and len(space.names) > 2
    return reference.evidence < _FAINT and is_open and problem.table.seen.sum() > _SHORT


@record
class BlockSampled(Likelihood):
    name, data, methods = "block sampler", IntegralProblem, INFERENCE_METHODS
    is_random = imputes = imputes_exactly = allows_jumps = True

    setting: smoothing.Setting | None = None  # each E-step refines that of the one before
    batches: Any = None
    most_steps: float = static(default=0.0)  # that other parameters may need, before its grid gives a wrong likelihood
    calls: int = static(default=1)

    @classmethod
    def refuses(cls, problem: IntegralProblem) -> str:
        return unless_scalar(problem.model, "fit_integrated", "the stationary law of a reversible process")

    @classmethod
    def plan(cls, problem: IntegralProblem, purpose: Purpose, known: Any = None) -> Self:
        return known or cls()

    @classmethod
    def starts(cls, problem: IntegralProblem, space: ParameterSpace) -> list[search.Start]:
        model, reference, found = problem.model, search.reference_process(problem.table), []
        if set(space.owners) != {NOISE}:
            of_model = parameter_space(model.params, model.constraints, set(model.params) - set(space.owners))
            found = [of_model.params(start.vector) for start in search.by_reference(model, of_model, reference)]
        if not found:
            check_finite_speed(model, "fit_integrated", smoothing.REVERT)
        vectors = (space.vector({**x, NOISE: reference.noise_variance}) for x in found or [given_params(model)])
        starts = [search.Start.at(space, vector) for vector in vectors]
        is_faint = _is_faint(problem, space, reference)
        return [starts[0]._replace(most_iterations=_FAINT_ITERATIONS)] if is_faint else starts

    def sample_sizes(self, problem: IntegralProblem) -> SampleSizes:
        most = problem.samples or int(np.clip(_MOST_NODES // (8 * problem.num_intervals), 32, 512))
        return SampleSizes(min(2 * smoothing.chain_batch(), most), most, _TOLERANCE)

    def with_draws(self, seed: Array, problem: IntegralProblem, samples: int) -> Self:
        seed = derive(seed, self.calls + 1)
        setting, target, batches, handed_over = smoothing.drawn(seed, problem, samples, self.setting)
        most = max(2 * (target.centre.shape[-1] - 1), 1.5 * smoothing.steps_for(problem.model, setting))
        return dataclasses.replace(
            self, setting=setting, batches=batches, most_steps=most, calls=self.calls + 1, num_handed_over=handed_over
        )

    def evaluate(self, seed: Array, problem: IntegralProblem) -> Evaluation:
        assert self.setting is not None
        if not smoothing.steps_for(problem.model, self.setting) <= self.most_steps:
            weights = np.zeros((1, len(self.batches) * smoothing.chain_batch(), 1))
            return Evaluation(-np.inf, weights, lambda *_: flattened(problem.params) * np.nan)
        terms, gradient = smoothing.complete_likelihood(problem, self.setting, self.batches)
        return Evaluation(0.0, terms.reshape(1, -1, 1), lambda factors, _: gradient(factors))

    def terms(self, seed: Array, problem: IntegralProblem) -> Terms:
        """It warns if the draws are doubtful."""
        _, target, batches, _ = smoothing.drawn(derive(seed, 0), problem, 1, self.setting)
        smoothing.check_draws(target, batches)
        value, error = smoothing.filtered_likelihood(derive(seed, 1), target)
        return Terms(value + np.sum(problem.table.seen * np.log(problem.table.noise_scale), dtype=float) / 2, error**2)

    def diagnosis(self, problem: IntegralProblem, space: ParameterSpace, ascent: Any) -> str:
        if ascent.failure and _is_faint(problem, space, search.reference_process(problem.table)):
            return _ONLY_NOISE
        if NOISE not in ascent.failure or not ascent.history:
            return ""
        place = space.names.index(NOISE)
        return _NO_NOISE if ascent.vector[place] < ascent.history[0].vector[place] else ""

    def misfits(self, key: Array, problem: IntegralProblem, terms: Terms) -> list[str]:
        def simulated(index: int, edges: np.ndarray) -> np.ndarray:
            inputs = problem.model, problem.law, edges, problem.noise_variance, 4
            values = smoothing.simulated_integrals(jax.random.fold_in(key, index), *inputs)[0]
            return values if problem.law.averages else values / np.diff(edges)

        return integrated_misfits(problem.series, problem.law.as_averages(problem.series), simulated)
