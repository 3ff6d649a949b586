"""The likelihood of a linear model with normal or exact observations, for which Kalman's filter is exact.

The state stays normal given the rows so far, so its mean and covariance are all that the filter carries
(`filtering/kalman.py`). Each row's term is the normal density of its forecast error.
"""

from typing import Any, Self

import jax
import numpy as np
from scipy.special import ndtr

from ..._general import outruns
from ..._observations import Hidden
from ..._runtime import Array, compiled_for, constant, is_traced, record, static, to_host
from ..em import Evaluation, without_paths
from ..filtering import (
    Nodes,
    Rows,
    exact_pilot,
    filtered,
    intervals_between,
    is_exact,
    is_rounded,
    kalman_filter,
    layout_of,
    nodes_of,
    pieces_of,
)
from ..problem import HiddenProblem
from .filter import Filter
from .interface import Purpose, Terms
from .particles import ParticleFilter


@compiled_for("pieces", effort="least")
def _score(hidden: Hidden, nodes: Nodes, pieces: int) -> Any:
    return jax.value_and_grad(lambda p: kalman_filter(hidden.at(p), nodes, pieces).term.sum())(hidden.model.params)


@record
class KalmanFilter(Filter):
    name, methods, float64_for = "kalman", ("auto", "kalman"), (Purpose.CLIMB, Purpose.CHAINS, Purpose.VALUE)
    takes_any_times, reach = True, 3.0

    is_blind: bool = static(default=False)  # whether the pieces were set without a look at the coefficients

    @classmethod
    def refuses(cls, problem: HiddenProblem) -> str:
        refusal = 'Kalman\'s filter needs a linear model with linear, normal observations. Use method="auto".'
        return "" if is_exact(problem.hidden) else refusal

    @classmethod
    def plan(cls, problem: HiddenProblem, purpose: Purpose, known: Any = None) -> Self:
        if known is not None and purpose is Purpose.ESTIMATE:
            return known
        (pieces, doubts), layout = pieces_of(problem.hidden, problem.rows), layout_of(problem.model, problem.rows, 1)
        return cls(layout, pieces > 1 and is_traced(problem), pieces=pieces, doubts=doubts)

    def filtered(self, seed: Array, hidden: Hidden, rows: Rows) -> Terms:
        result = filtered(hidden, nodes_of(rows, self.layout), self.pieces)
        result = result if is_traced(result) else to_host(result)
        terms = result.term
        value = terms.sum() if is_traced(terms) else np.sum(terms, dtype=float)
        sound = (abs(constant(value)) < np.inf) & ~is_rounded(result)
        if self.is_blind:
            is_fast = outruns(hidden.model, intervals_between(constant(hidden), rows), self.pieces)
            sound &= ~(is_fast & ~rows.opens).any()
        return Terms(value, 0 * abs(constant(value)), sound)

    def faults(self, problem: HiddenProblem, terms: Terms) -> list[str]:
        if terms.sound or not np.isfinite(terms.log_density):
            return super().faults(problem, terms)
        return [
            "Kalman's filter loses its digits, because the state is far vaguer before a row than after it. Give "
            "initial= a smaller variance."
        ]

    def evaluate(self, seed: Array, problem: HiddenProblem) -> Evaluation:
        value, gradient = _score(problem.hidden, nodes_of(problem.rows, self.layout), self.pieces)
        return without_paths(float(value), lambda: gradient)

    def smoothed(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        """The particles' guide is exact here, so they keep equal weights and are independent."""
        pilot = exact_pilot(hidden, rows, layout_of(hidden.model, rows, max(steps, 1)), self.pieces)
        return ParticleFilter.along(hidden, rows, pilot, self.pieces).smoothed(seed, hidden, rows, samples, steps)

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        scores = np.asarray(filtered(hidden, nodes_of(rows, self.layout), self.pieces).scores, float)[: len(rows)]
        return np.stack([ndtr(scores), 0 * scores, ndtr(-scores)])
