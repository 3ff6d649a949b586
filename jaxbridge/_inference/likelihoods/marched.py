"""The likelihood of a one-dimensional model with time, from its forward equation. It has no Monte Carlo error.

`_marching/densities.py` solves for each interval's density. A plan fixes the mesh of each, so that the likelihood is
smooth and compiles once. Without ends that absorb, wrap or move, it serves the long intervals, and guided proposals the
short ones.
"""

from typing import Any, Self

import numpy as np

from ..._general import at_ends
from ..._marching import LogEstimate, MarchGroup, densities_with_gradient, marched_densities, settled_densities
from ..._runtime import Array, constant, is_traced, record
from ..._sde import OUTSIDE, ends_and_sides, may_jump, moving_ends, unless_scalar
from ..em import Evaluation, without_paths
from ..parameters import ParameterSpace
from ..problem import ExactProblem
from ..search import Start
from .exact import ExactLikelihood
from .interface import Purpose, Terms
from .solved import doubts_about

# A kept plan is to serve other parameters too. A climb does not compile a finer mesh for a few small errors.
_STRICTNESS = {Purpose.PLAN: 1.0, Purpose.CLIMB: 0.2, Purpose.CHAINS: 0.4}
_RENEWED_ERROR, _USELESS_ERROR = 0.015, 1.0  # of one interval's log density
_LONG = 1.0  # time scales. Over shorter intervals guided proposals are about as good, and compile sooner.


@record
class MarchedEquation(ExactLikelihood):
    name, methods, float64_for = "forward equation in time", ("auto", "lattice"), (Purpose.CLIMB, Purpose.CHAINS)
    is_dear, has_kernel_table = True, False

    groups: tuple[MarchGroup, ...] | None = None

    @classmethod
    def refuses(cls, problem: ExactProblem) -> str:
        model = problem.model
        if model.dimension is None and model.time_dependent:
            return ""
        return unless_scalar(model, f"method={problem.method!r}", "a line of cells") or "It is for models with time."

    @classmethod
    def if_better(cls, problem: ExactProblem, purpose: Purpose) -> Self | None:
        """A plan in place of guided proposals: for long intervals that it resolves, unless samples were asked for."""
        model, intervals = problem.model, problem.intervals
        if cls.refuses(problem) or problem.samples or may_jump(model):
            return None
        if np.mean(at_ends(model, intervals).rate.mean(0) * intervals.duration) < _LONG:
            return None
        solved, groups = settled_densities(model, intervals, _STRICTNESS.get(purpose, 1), levels=2)
        return None if solved.doubtful.any() else cls(groups)

    @classmethod
    def plan(cls, problem: ExactProblem, purpose: Purpose, known: Any = None) -> Self | None:
        if purpose in (Purpose.VALUE, Purpose.ESTIMATE) or is_traced(problem):
            return cls()
        solved, groups = settled_densities(problem.model, problem.intervals, _STRICTNESS[purpose])
        doubts = doubts_about(solved.value, solved.doubtful, problem.intervals) if purpose is Purpose.PLAN else []
        return cls(groups, doubts=tuple(doubts))

    def terms(self, seed: Array, problem: ExactProblem) -> Terms:
        solved = marched_densities(problem.model, problem.intervals, self.groups)
        return Terms(solved.value, constant(solved.error) ** 2, ~constant(solved).doubtful)

    def faults(self, problem: ExactProblem, terms: Terms) -> list[str]:
        return doubts_about(np.asarray(terms.log_density), ~terms.sound, problem.intervals)

    def has_room(self, problem: ExactProblem, strictly: bool = True) -> bool:
        if self.groups is None:
            return True
        return not marched_densities(problem.model, problem.intervals, self.groups).exceeds(_RENEWED_ERROR).any()

    @classmethod
    def starts(cls, problem: ExactProblem, space: ParameterSpace) -> list[Start]:
        """The search knows no ends, so it leaves alone the parameters that move them."""
        own = space.vector(problem.params)
        if not any(moving_ends(problem.model)):
            return super().starts(problem, space)
        times, states = problem.intervals.start_time + problem.intervals.duration, problem.intervals.end[:, 0]
        problem.check()
        ends, sides = ends_and_sides(problem.model, times, states)
        moves = np.zeros(len(own), bool)
        for place, step in enumerate(space.first_basis(own)):
            there = problem.at(space.params(space.moved(own, step)[0])).model
            moves[place] = (shifted := ends_and_sides(there, times, states)[0] != ends).any()
            if (shifted[np.arange(len(sides)), (sides > 0).astype(int)] & (sides != 0) & (sides != OUTSIDE)).any():
                raise ValueError(
                    f"Absorbed values lie exactly on an end, so they leave no doubt of {space.names[place]}, which "
                    "moves it. Name it in fixed=. For times of absorption alone, use fit_passage."
                )
        if moves.all():
            return [Start.at(space, own)]
        starts = []
        for found in super().starts(problem, space.only(~moves, own)):
            starts.append(start := Start.at(space, own.copy()))
            start.vector[~moves], start.basis[np.ix_(~moves, ~moves)] = found[:2]
        return starts

    def evaluate(self, seed: Array, problem: ExactProblem) -> Evaluation:
        groups = self.groups or settled_densities(problem.model, problem.intervals)[1]
        solved, gradient = densities_with_gradient(problem.model, problem.intervals, groups)
        return without_paths(_believed(solved), lambda: gradient)

    def rough_value(self, seed: Array, problem: ExactProblem) -> tuple[float, float]:
        return _believed(marched_densities(problem.model, problem.intervals, self.groups)), 0.0

    def unbiased(self, seed: Array, problem: ExactProblem, draws: np.ndarray) -> np.ndarray:
        solved = marched_densities(problem.model, problem.intervals, self.groups)
        return np.array([np.nan if solved.doubtful.any() else _believed(solved)])


def _believed(solved: LogEstimate) -> float:
    value = float(np.sum(solved.value, dtype=np.float64))
    return value if np.isfinite(value) and not solved.exceeds(_USELESS_ERROR).any() else -np.inf
