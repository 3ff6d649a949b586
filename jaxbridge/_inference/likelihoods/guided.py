"""The likelihood of a nonlinear model with components or with time, as the mean weights of guided proposals.

A survey on the host finds each interval's routes and its step, and how uneven its weights are. The proposals are then
shared out among the intervals so that the sum has a given error at the least cost (`densities/weighings.py`). With one
seed the estimate is smooth in the parameters, and its gradient is that of the weights (`densities/proposals.py`).
"""

import dataclasses
from typing import Any, Self

import numpy as np

from ... import _general as general
from ..._runtime import Array, constant, is_traced, record
from ..._sde import Status, is_general, may_jump, unless_reflecting
from ..densities import proposals, weighings
from ..em import Evaluation, without_paths
from ..problem import ExactProblem
from .general import GeneralLikelihood
from .interface import Likelihood, Purpose, SampleSizes, Score, Terms
from .marched import MarchedEquation

_POOR_VARIANCE = 0.25**2  # of one interval's log density


def _aimed_error(problem: ExactProblem, purpose: Purpose) -> float:
    """Of the sum. Errors add up with the root of the count, so few intervals can afford smaller ones."""
    root = np.sqrt(problem.num_intervals)
    others = {Purpose.CLIMB: min(0.7, 0.04 * root), Purpose.ESTIMATE: 0.1, Purpose.CHAINS: np.inf}
    return others.get(purpose, min(0.05, 0.02 * root) if problem.summed else 0.007 * root)


@record
class GuidedProposals(GeneralLikelihood):
    name, is_random = "guided proposals", True

    batches: tuple[weighings.Batch, ...]
    groups: Any = None  # the survey, which a kept plan does without

    @classmethod
    def refuses(cls, problem: ExactProblem) -> str:
        if refusal := problem.model.time_dependent * unless_reflecting(problem.model, "A guide", "normal steps"):
            return refusal
        return "" if is_general(problem.model) else "Girsanov's weights serve one dimension without time."

    @classmethod
    def plan(cls, problem: ExactProblem, purpose: Purpose, known: Any = None) -> Likelihood:
        model, intervals = problem.model, problem.intervals
        if is_traced(model, intervals):
            batch, status = weighings.blind_batch(model, intervals, problem.samples)
            return cls((batch,), served=status == Status.OK)
        if known is not None and purpose is Purpose.ESTIMATE:
            return cls._dealt(problem, known._finer(problem), purpose)
        if known is None and (solved := MarchedEquation.if_better(problem, purpose)) is not None:
            return solved
        # A grid is solved for these very parameters, whereas routes follow them far.
        groups = weighings.surveyed(
            model, intervals, problem.samples or 0, problem.summed, may_use_grid=purpose is Purpose.VALUE
        )
        return cls._dealt(problem, groups, purpose)

    @classmethod
    def _dealt(cls, problem: ExactProblem, groups: list[general.Group], purpose: Purpose, repeats: int = 1) -> Self:
        """`repeats` multiply each interval's slots, whose differences then show the noise of its score."""
        most, lanes = problem.samples or np.inf, []
        least = most if problem.samples and purpose in (Purpose.VALUE, Purpose.PLAN) else 1
        for group, wanted in zip(groups, weighings.lanes_for(groups, _aimed_error(problem, purpose)), strict=True):
            slot = general.slot_lanes(group.routes.count)
            lanes.append(repeats * slot * np.ceil(np.clip(wanted, least, most) / slot))
        batches = weighings.dealt(groups, lanes)
        samples = sum(int(x.used.sum()) * general.slot_lanes(x.routes.count) for x in batches) // problem.num_intervals
        return cls(batches, groups, doubts=weighings.doubts_of(weighings.status_of(groups)), num_samples=samples)

    def levels(self, count: int) -> np.ndarray:
        levels = np.zeros(count, int)
        for batch in self.batches:
            levels[batch.rows[batch.owners]] = batch.levels[:, None]
        return levels

    def kept(self, problem: ExactProblem) -> Self:
        return dataclasses.replace(super().kept(problem), groups=None)

    def _estimate(self, seed: Array, problem: ExactProblem, draws: Any = None) -> Any:
        return proposals.weighed_estimate(seed, problem.model, problem.intervals, self.batches, problem.devices, draws)

    def terms(self, seed: Array, problem: ExactProblem) -> Terms:
        """The log of an unbiased mean is too low by half its variance."""
        value, variance = self._estimate(seed, problem)
        return Terms(value + variance / 2, variance, self.serves(problem) & (constant(variance) < _POOR_VARIANCE))

    def faults(self, problem: ExactProblem, terms: Terms) -> list[str]:
        return list(weighings.doubts_of(np.where(terms.sound, Status.OK, Status.POOR_MIXING)))

    @classmethod
    def compile_ahead(cls, problem: ExactProblem) -> None:
        if not (may_jump(problem.model) or problem.devices):
            proposals.compile_score(problem.model, problem.intervals)

    def sample_sizes(self, problem: ExactProblem) -> SampleSizes:
        return SampleSizes(2, max(problem.samples // self.num_samples, 2) if problem.samples else 128, 0.05)

    def evaluate(self, seed: Array, problem: ExactProblem) -> Evaluation:
        return without_paths(self.rough_value(seed, problem)[0], lambda: self.scores(seed, [problem], 1)[0].gradient)

    def rough_value(self, seed: Array, problem: ExactProblem) -> tuple[float, float]:
        """Without the correction for bias, so that `scores` gives its gradient."""
        value, variance = (np.sum(np.asarray(x), dtype=float) for x in self._estimate(seed, problem))
        return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)), float(np.sqrt(variance))

    def scores(self, seed: Array, problems: list[Any], repeats: int) -> list[Score]:
        plan = self if repeats == 1 else self._dealt(problems[0], self.groups, Purpose.CLIMB, repeats)
        return [Score(*proposals.weighed_score(seed, x.model, x.intervals, plan.batches, x.devices)) for x in problems]

    def _finer(self, problem: ExactProblem) -> list[general.Group]:
        """A jump makes the step's error of first order, so a quarter of the step gains what half does otherwise."""
        return weighings.refined(self.groups, 4 if self.misses_jumps(problem) else 2)

    def refined(self, problem: ExactProblem) -> Self | None:
        if all(group.level >= general.MOST_LEVEL for group in self.groups):
            return None
        return self._dealt(problem, self._finer(problem), Purpose.CLIMB)

    def unbiased(self, seed: Array, problem: ExactProblem, draws: np.ndarray) -> np.ndarray:
        values = self._estimate(seed, problem, np.broadcast_to(draws, problem.num_intervals)).log_density
        return np.nan_to_num(np.asarray(values, float), nan=-np.inf, neginf=-np.inf)
