"""The likelihood of a one-dimensional model: Girsanov's weights on Gaussian bridges, or else a lattice.

A transition density is the mean weight of bridges between its ends (`densities/girsanov.py`). That is accurate and
cheap while an interval is short against the model's time scale, and keeps clear of the boundaries. The other intervals
are solved for on a lattice. A plan says which estimator serves which interval, and holds the bridges' proposals.
Where nothing is known to plan with, as under `jit`, each interval is solved by itself (`local`).
"""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, Self

import numpy as np

from ..._bridges import without_boundaries
from ..._runtime import Array, compiled_for, constant, is_traced, record, select_rows
from ..._sde import Intervals, Model, reflects, unless_scalar
from .. import densities, em
from ..densities import LEAST_PAIRS, Allotment
from ..local import local_density
from ..problem import ExactProblem
from .closed import Closed
from .exact import ExactLikelihood
from .interface import RENEWED_AT, Likelihood, Purpose, SampleSizes, Terms

_MOST_EM_PATHS = 2**22  # for all intervals together
_CLEAR_OF_WALLS = 0.01  # the error of a path integral, which counts its visits to a wall
_SEED = np.zeros(2, np.uint32)


@record
class Girsanov(ExactLikelihood):
    methods: ClassVar[tuple[str, ...]] = ("auto", "guided", "lattice")
    name, is_random, imputes, has_lamperti_bridges, allows_jumps = "Girsanov's weights", True, True, True, True

    allotments: tuple[Allotment, ...] | None = None  # None where each call allots the intervals anew
    limits: tuple[Any, ...] = ()  # of a kept plan: the strain that each row of each allotment bears
    drawn: em.Expectation | None = None

    @classmethod
    def refuses(cls, problem: ExactProblem) -> str:
        """Bridges that feel no boundary are left to be asked for: the forward equation serves every interval."""
        method = problem.method
        return unless_scalar(problem.model, f"method={method!r}", "Lamperti's transform", method == "guided")

    @classmethod
    def plan(cls, problem: ExactProblem, purpose: Purpose, known: Any = None) -> Likelihood:
        if purpose is Purpose.ESTIMATE:
            return Girsanov() if Closed.refuses(problem) else Closed()
        model, intervals, unfit = _opened(problem)
        if purpose not in (Purpose.VALUE, Purpose.PLAN) or is_traced(model, intervals):
            return cls()
        if np.any(unfit):
            raise ValueError(
                f'method="guided" cannot serve interval {np.argmax(unfit)}: it ends on an absorbing boundary, or may '
                'wind either way, so no one kind of bridge carries its probability. Use method="auto".'
            )
        allotments = tuple(densities.allocate(model, intervals, problem.method, tight=purpose is Purpose.PLAN))
        if (samples := problem.samples) is None:
            guided = tuple(allotment for allotment in allotments if allotment.guide is not None)
            pilot = densities.allotted_estimate(_SEED, model, intervals, guided, 2 * LEAST_PAIRS)
            samples = densities.enough_samples(problem.num_intervals, np.nansum(pilot.variance))
        return cls(allotments, doubts=densities.doubts_about(allotments, problem.method), num_samples=samples)

    def terms(self, seed: Array, problem: ExactProblem) -> Terms:
        model, intervals, unfit = _opened(problem)
        if self.allotments is not None:
            samples = problem.samples or self.num_samples
            value, variance = densities.allotted_estimate(seed, model, intervals, self.allotments, samples)
            return Terms(value, variance, self._bears(model, intervals, samples, variance, 1) & ~unfit.any())
        if not is_traced(model, intervals):
            return Terms(*em.log_densities(seed, model, intervals))
        if reflects(problem.model):
            return Terms(*local_density(model, intervals)[:3])
        value, variance, *_ = local_density(model, intervals, only=("paths", 1))
        return Terms(value, variance, (variance < _CLEAR_OF_WALLS**2) & ~unfit)

    def _strains(self, model: Model, intervals: Intervals, samples: int, variance: Any) -> list[Any]:
        model, intervals, allotments, variance = constant((model, intervals, self.allotments, variance))
        return [densities.strain(model, intervals, x, samples, select_rows(variance, x.rows)) for x in allotments]

    def _bears(self, model: Model, intervals: Intervals, samples: int, variance: Any, load: float) -> Array:
        """Whether the plan, whose estimates had this `variance`, serves the model and the data."""
        pairs = zip(self._strains(model, intervals, samples, variance), self.limits, strict=True) if self.limits else ()
        return functools.reduce(operator.and_, [(strain <= load * limit).all() for strain, limit in pairs], np.True_)

    def _lattice_variance(self, model: Model, intervals: Intervals) -> Array:
        lattices = tuple(allotment for allotment in self.allotments or () if allotment.guide is None)
        return densities.allotted_estimate(_SEED, model, intervals, lattices, 0).variance

    def kept(self, problem: ExactProblem) -> Self:
        """A plan always serves what it was made for: where that was doubtful, it has warned."""
        model, intervals, _ = _opened(problem)
        strains = self._strains(model, intervals, self.num_samples, self._lattice_variance(model, intervals))
        limits = tuple(np.maximum(2 * strain, 1).astype(intervals.duration.dtype) for strain in strains)
        return dataclasses.replace(self, limits=limits)

    def has_room(self, problem: ExactProblem, strictly: bool = True) -> bool:
        model, intervals, unfit = _opened(problem)
        return not self.limits or bool(_has_room(self, model, intervals) and not unfit.any())

    def check_plan(self, problem: ExactProblem, asked: tuple[str, int | None]) -> None:
        used = {"lattice" if allotment.guide is None else "guided" for allotment in self.allotments or ()}
        if problem.method != asked[0] and used != {problem.method}:
            raise ValueError(
                f"method={problem.method!r} contradicts the plan, which uses {' and '.join(sorted(used))}. Give the "
                "method to plan_likelihood as well, or leave out one of the two."
            )

    @classmethod
    def compile_ahead(cls, problem: ExactProblem) -> None:
        em.compile_ahead(problem.model, problem.intervals, problem.devices)

    def sample_sizes(self, problem: ExactProblem) -> SampleSizes:
        return SampleSizes(em.BATCH, problem.samples or max(_MOST_EM_PATHS // problem.num_intervals, em.BATCH))

    def expectation(self, seed: Array, problem: ExactProblem, samples: int) -> em.Expectation:
        return em.expect(seed, problem.model, problem.intervals, samples, problem.devices)

    def with_draws(self, seed: Array, problem: ExactProblem, samples: int) -> Self:
        drawn = self.expectation(seed, problem, samples)
        return dataclasses.replace(self, drawn=drawn, num_handed_over=drawn.num_handed_over)

    def evaluate(self, seed: Array, problem: ExactProblem) -> em.Evaluation:
        assert self.drawn is not None
        return em.evaluate(self.drawn, problem.params)


def _opened(problem: ExactProblem) -> tuple[Model, Intervals, Array]:
    """The model and the intervals as bridges that feel no boundary see them, and the intervals that this gets wrong."""
    model, intervals = problem.model, problem.intervals
    return (model, intervals, np.False_) if reflects(model) else without_boundaries(model, intervals)


@compiled_for(effort="least")
def _has_room(plan: Girsanov, model: Model, intervals: Intervals) -> Array:
    return plan._bears(model, intervals, plan.num_samples, plan._lattice_variance(model, intervals), RENEWED_AT)
