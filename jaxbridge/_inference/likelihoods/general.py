"""What the likelihoods of models with components or with time share: how a plan knows that it still serves."""

import dataclasses
from typing import Self

import numpy as np

from ... import _general as general
from ..._runtime import Array, constant, record, to_host
from ..problem import ExactProblem
from .exact import ExactLikelihood
from .interface import RENEWED_AT


@record
class GeneralLikelihood(ExactLikelihood):
    reach, has_kernel_table = 3.0, False

    # Under `jit` without a plan, whether the fixed steps serve each interval.
    served: Array = dataclasses.field(default=np.True_, kw_only=True)
    # Of a kept plan: the rates and the noise levels that it was made for, and the changes in time that it follows.
    scales: general.Scales | None = dataclasses.field(default=None, kw_only=True)
    pace: general.Pace | None = dataclasses.field(default=None, kw_only=True)

    def levels(self, count: int) -> np.ndarray:
        """The steps of each of the intervals."""
        raise NotImplementedError

    def kept(self, problem: ExactProblem) -> Self:
        model, intervals = problem.model, problem.intervals
        pace = general.pace_of(model, intervals, self.levels(problem.num_intervals))
        return dataclasses.replace(self, scales=to_host(general.scales_of(model, intervals)), pace=pace)

    def serves(self, problem: ExactProblem, load: float = 1) -> Array:
        if self.scales is None:
            return self.served
        model, intervals = constant((problem.model, problem.intervals))
        held = general.within_reach(general.scales_of(model, intervals), self.scales, load)
        return (held if self.pace is None else held & ~self.pace.is_outrun(model, intervals, load)).all()

    def has_room(self, problem: ExactProblem, strictly: bool = True) -> bool:
        return bool(self.serves(problem, RENEWED_AT if strictly else 1))
