"""The likelihood of a model that absorbs or wraps around, from its forward equation. It has no Monte Carlo error.

`_boundaries/densities.py` solves for each interval's density on as few cells as resolve it. A plan only fixes those
numbers of cells, so that the likelihood is smooth and compiles once.
"""

from typing import Any, Self

import numpy as np

from ..._boundaries import CellGroup, gradient_of, log_densities, merged, problem_of, settle
from ..._runtime import Array, constant, record
from ..._sde import Intervals, reflects, unless_scalar
from ..em import Evaluation, without_paths
from ..parameters import ParameterSpace, flattened
from ..problem import ExactProblem
from ..search import Start
from .exact import ExactLikelihood
from .interface import Purpose, Terms

_PLAN_STRICTNESS = 2.0  # so that a plan serves other parameters too
# Errors of one interval's log density: at which a plan is renewed, and at which a climb does not believe it.
_RENEWED_ERROR, _USELESS_ERROR = 0.005, 1.0
_SPREADS = np.geomspace(1, 100, 60)  # of random starts, in standard errors


@record
class ForwardEquation(ExactLikelihood):
    name, methods, float64_for = "forward equation", ("auto", "lattice"), (Purpose.CLIMB, Purpose.CHAINS)
    is_dear = True
    trusts_search = False  # Euler's likelihood knows neither the boundaries nor a move's true winding

    groups: tuple[CellGroup, ...] | None = None

    @classmethod
    def refuses(cls, problem: ExactProblem) -> str:
        refusal = unless_scalar(problem.model, f"method={problem.method!r}", "a line of cells", any_boundaries=True)
        return refusal or "Girsanov's weights serve ends that reflect." * reflects(problem.model)

    @classmethod
    def plan(cls, problem: ExactProblem, purpose: Purpose, known: Any = None) -> Self:
        if purpose is not Purpose.PLAN:
            return cls()
        settled = settle(problem.model, problem_of(problem.model, problem.intervals), _PLAN_STRICTNESS)
        doubts = doubts_about(settled.solution.log_density, settled.solution.doubtful, problem.intervals)
        return cls(merged(settled.groups, problem.num_intervals), doubts=tuple(doubts))

    def terms(self, seed: Array, problem: ExactProblem) -> Terms:
        solution = log_densities(problem.model, problem.intervals, groups=self.groups)
        return Terms(solution.log_density, constant(solution.error) ** 2, ~constant(solution).doubtful)

    def faults(self, problem: ExactProblem, terms: Terms) -> list[str]:
        return doubts_about(np.asarray(terms.log_density), ~terms.sound, problem.intervals)

    def has_room(self, problem: ExactProblem, strictly: bool = True) -> bool:
        if self.groups is None:
            return True
        return not log_densities(problem.model, problem.intervals, groups=self.groups).exceeds(_RENEWED_ERROR).any()

    @classmethod
    def starts(cls, problem: ExactProblem, space: ParameterSpace) -> list[Start]:
        """If no path reaches an observed boundary at those of the search, others are drawn about the best."""
        found, random = super().starts(problem, space), np.random.default_rng(0)
        vector, basis = found[0][:2]
        steps = (spread * basis @ random.standard_normal(len(basis)) for spread in _SPREADS)
        others = ([Start(space.moved(vector, step)[0], basis)] for step in steps)
        for starts in (found, [Start.at(space, space.vector(problem.params))], *others):
            if any(cls._reaches(problem.at(space.params(start.vector))) for start in starts):
                return starts
        raise ValueError(
            "No parameters were found at which the model can give these values: a series is absorbed at a boundary "
            "that its paths do not reach. Check the model there, or start at parameters with which they do."
        )

    @staticmethod
    def _reaches(problem: ExactProblem) -> bool:
        try:
            return not np.any(problem_of(problem.model, problem.intervals).known == -np.inf)
        except ValueError:  # paths reach states where a coefficient fails
            return False

    def evaluate(self, seed: Array, problem: ExactProblem) -> Evaluation:
        """The gradient reuses the solutions, which automatic differentiation would work out again."""
        try:
            settled = settle(problem.model, posed := problem_of(problem.model, problem.intervals))
            value = float(settled.solution.log_density.sum(dtype=np.float64))
        except ValueError:
            value = np.nan
        if not np.isfinite(value) or settled.solution.exceeds(_USELESS_ERROR).any():
            return without_paths(-np.inf, lambda: flattened(problem.params) * np.nan)
        return without_paths(value, lambda: gradient_of(problem.model, posed, settled))

    def rough_value(self, seed: Array, problem: ExactProblem) -> tuple[float, float]:
        return self.evaluate(seed, problem).direct, 0.0


def doubts_about(values: np.ndarray, doubtful: np.ndarray, intervals: Intervals) -> list[str]:
    doubts = []
    if doubtful.any():
        doubts.append(
            f"The density of {doubtful.sum()} of {len(values)} intervals may be inaccurate, first that of number "
            f"{np.argmax(doubtful)}: no mesh resolves them. Check that the parameters suit the data."
        )
    if (unreached := values == -np.inf).any():
        end = np.ravel(intervals.end)[np.argmax(unreached)]
        doubts.append(
            f"At these parameters no path reaches the boundary at {end:g}, so a value "
            "on it has no probability. Check the parameters: the drift may repel too strongly there."
        )
    return doubts
