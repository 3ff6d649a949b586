"""The likelihood of a linear model with components or with time. Its transitions are normal, so it has a closed form.

The moments are matrix exponentials (`_general/linear.py`). Coefficients that vary with time are followed in pieces, and
the number of those is all that a plan holds.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ... import _general as general
from ..._runtime import Array, capacity, compiled_for, float_type, is_traced, padded_rows, record, static
from ..._sde import Intervals, Model, is_general, is_linear
from ..densities import weighings
from ..em import Evaluation, without_paths
from ..problem import ExactProblem
from .general import GeneralLikelihood
from .interface import Purpose, Terms


@compiled_for("pieces")
def _log_densities(model: Model, intervals: Intervals, pieces: int) -> Array:
    return jax.vmap(lambda interval: general.log_density(model, interval, pieces))(intervals)


@compiled_for("pieces")
def _score(model: Model, intervals: Intervals, counted: Array, pieces: int) -> Any:
    return jax.grad(lambda model: jnp.sum(_log_densities(model, intervals, pieces) * counted))(model).params


@record
class LinearMoments(GeneralLikelihood):
    name, float64_for = "normal transitions", (Purpose.CLIMB, Purpose.CHAINS)

    pieces: int = static()

    @classmethod
    def refuses(cls, problem: ExactProblem) -> str:
        return "" if is_general(problem.model) and is_linear(problem.model) else "The transitions are not normal."

    @classmethod
    def plan(cls, problem: ExactProblem, purpose: Purpose, known: Any = None) -> Self:
        model, intervals = problem.model, problem.intervals
        if is_traced(model, intervals):
            return cls(general.BLIND_LEVEL, served=~general.outruns(model, intervals, general.BLIND_LEVEL))
        if known is not None and purpose is Purpose.ESTIMATE:
            return known
        pieces, _, status = general.linear_survey(model, intervals)
        return cls(pieces, doubts=weighings.doubts_of(status))

    def levels(self, count: int) -> np.ndarray:
        return np.full(count, self.pieces)

    def kept(self, problem: ExactProblem) -> Self:
        """Without time it serves any parameters."""
        return super().kept(problem) if problem.model.time_dependent else self

    def terms(self, seed: Array, problem: ExactProblem) -> Terms:
        model, intervals, count = problem.model, problem.intervals, problem.num_intervals
        if is_traced(model, intervals):
            return Terms(_log_densities(model, intervals, self.pieces), jnp.zeros(count), self.serves(problem))
        with jax.core.eval_context():
            values = np.asarray(_log_densities(model, padded_rows(intervals, capacity(count)), self.pieces))
        return Terms(values[:count], np.zeros(count, float_type()), self.serves(problem))

    def evaluate(self, seed: Array, problem: ExactProblem) -> Evaluation:
        size = capacity(count := problem.num_intervals)
        inputs = problem.model, padded_rows(problem.intervals, size), np.arange(size) < count, self.pieces
        return without_paths(self.rough_value(seed, problem)[0], lambda: _score(*inputs))
