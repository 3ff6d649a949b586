"""The likelihood of a model that brings its own formula for the transition density."""

import jax
import numpy as np

from ..._runtime import Array, capacity, is_traced, padded_rows, record, select_rows, to_host
from ..._sde import is_general, reflects
from .. import em
from ..densities import closed_density
from ..problem import ExactProblem
from .exact import ExactLikelihood
from .interface import Purpose, Terms


@record
class Closed(ExactLikelihood):
    name, float64_for = "closed form", (Purpose.CLIMB,)
    has_lamperti_bridges = allows_jumps = True

    @classmethod
    def refuses(cls, problem: ExactProblem) -> str:
        model = problem.model
        has_formula = model.closed_forms.log_transition_density is not None and reflects(model)
        return "" if has_formula and not is_general(model) else "The model has no formula for its density."

    def terms(self, seed: Array, problem: ExactProblem) -> Terms:
        model, intervals, count = problem.model, problem.intervals, problem.num_intervals
        if is_traced(model, intervals):
            return Terms(*closed_density(model, intervals))
        with jax.core.eval_context():
            padded = closed_density(model, padded_rows(intervals, capacity(count)))
        return Terms(*select_rows(to_host(padded), slice(count)))

    def evaluate(self, seed: Array, problem: ExactProblem) -> em.Evaluation:
        size = capacity(count := problem.num_intervals)
        return em.summed(em.closed_terms, problem.model, padded_rows(problem.intervals, size), np.arange(size) < count)
