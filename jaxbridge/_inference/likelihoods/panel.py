"""The likelihood of series that differ: each one's own, integrated over its random effects (`panels/quadrature.py`).

The rows differ in how they get a series' likelihood at given parameters. These three solve all series in one batch;
`panel_in_turn.py` has those that ask another row, series by series.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ..._general import BLIND_LEVEL
from ..._numerics import derive as derived
from ..._runtime import Array, array_module, compiled, constant, float_type, is_traced, record, static, to_host
from ..._sde import is_linear
from ..em import Evaluation, without_paths
from ..panels import (
    MOST_LEVEL,
    FilterBatch,
    FormulaBatch,
    LocalBatch,
    PanelProblem,
    SeriesBatch,
    Sites,
    Solutions,
    adapted,
    centres_of,
    have_outgrown,
    log_totals,
    nodes_of,
    pulled_back,
)
from ..parameters import ParameterSpace, unflattened
from ..problem import HiddenProblem
from ..search import Start
from . import table
from .closed import Closed
from .girsanov import Girsanov
from .interface import Likelihood, Purpose, Terms
from .kalman import KalmanFilter
from .linear import LinearMoments
from .panel_starts import panel_starts

SEED = np.array([2, 27], np.uint32)
# Of the log-likelihood, from one level of the quadrature to the next.
_AIMED_SHIFT, _CHAINS_SHIFT, _WORST_SHIFT = 0.05, 0.2, 1.0
TOLERATED_ERROR = 0.03  # of the log-likelihood, from its densities
_CLEAR_LEAD = 6.0  # of the log-likelihood over that of series that are all alike, at the search's rough parameters
_MOST_PADDING = 8  # times the rows that there are


@record
class PanelLikelihood(Likelihood):
    data, methods = PanelProblem, ("auto", "guided", "lattice", "kalman", "particles")
    is_dear, trusts_search, reach, has_levels = True, False, 0.0, True
    inner_rows: ClassVar[tuple[type[Likelihood], ...]] = ()  # that would serve one series

    sites: Sites | None = dataclasses.field(default=None, kw_only=True)  # Without them each call finds its own.
    level: int = static(default=0, kw_only=True)  # of the quadrature

    @classmethod
    def refuses(cls, problem: PanelProblem) -> str:
        return "" if table.serving(problem.inner)[0] in cls.inner_rows else "It is for other series."

    def solved(self, seed: Array, problem: PanelProblem, rows: Any, vectors: Array, derive: bool = False) -> Solutions:
        """These series at (rows, nodes, parameters). With `rows` of None it takes all, and they may be traced."""
        raise NotImplementedError

    def about(self, problem: PanelProblem, vectors: np.ndarray | None, purpose: Purpose) -> Self | None:
        """With what `solved` needs near one vector for each series, or near those that are traced; or None."""
        raise NotImplementedError

    @classmethod
    def plan(cls, problem: PanelProblem, purpose: Purpose, known: Any = None) -> Self | None:
        is_rough = purpose in (Purpose.CLIMB, Purpose.CHAINS)
        plan: Any = dataclasses.replace(known or cls(), level=max(known.level if known else 0, int(not is_rough)))
        if is_traced(problem):
            return plan.about(problem, None, purpose)
        if problem.groups:
            # What a first look needs may be far from what the series need at their own effects.
            rough = plan if known else plan.about(problem, plan.centres(problem), Purpose.CLIMB)
            plan = rough and rough.adapted(SEED, problem)
        plan = plan and plan.about(problem, plan.centres(problem), purpose)
        if plan and purpose is Purpose.CHAINS and not plan.is_random and (finer := plan.refined(problem)):
            shift = finer.rough_value(SEED, problem)[0] - plan.rough_value(SEED, problem)[0]
            plan = finer if abs(shift) > _CHAINS_SHIFT else plan
        return plan.settled(problem) if plan and purpose in (Purpose.VALUE, Purpose.CHAINS) else plan

    def unchecked(self) -> Self:
        """For values that only guide the quadrature."""
        return self

    def centres(self, problem: PanelProblem) -> np.ndarray:
        """The parameters of each series, at about its likeliest effects."""
        return np.asarray(centres_of(problem.population, self.sites))

    def adapted(self, seed: Array, problem: PanelProblem) -> Self:
        def values_at(rows: Any, vectors: Array) -> Array:
            return self.unchecked().solved(seed, problem, rows, vectors).value

        return dataclasses.replace(
            self, sites=adapted(problem.population, self.sites, values_at, is_traced(seed, problem))
        )

    def at_nodes(self, seed: Array, problem: PanelProblem, level: int, derive: bool = False) -> tuple[Any, ...]:
        """Each series' log-likelihood; and each node's share of it, its solution and its parameters."""
        population = problem.population
        if is_traced(seed, problem, self):
            vectors, log_weights = nodes_of(population, self.sites, level)
            solutions = self.solved(seed, problem, None, vectors)
        else:
            with jax.core.eval_context():
                vectors, log_weights = to_host(nodes_of(population, self.sites, level))
                solutions = self.solved(seed, problem, np.arange(len(vectors)), vectors, derive)
        return *log_totals(solutions.value, log_weights, len(population.names), level), solutions, vectors

    def _served(self, seed: Array, problem: PanelProblem) -> Self:
        """With sites that serve these parameters."""
        if not problem.groups or (self.sites is not None and is_traced(seed, problem, self)):
            return self
        if self.sites is None or have_outgrown(problem.population, self.sites):
            return self.adapted(*constant((seed, problem)))
        return self

    def _terms(self, seed: Array, problem: PanelProblem) -> Terms:
        """The level before shows the quadrature's error. Where that can be seen to be large, it takes the next."""
        plan, level = self._served(seed, problem), self.level
        before = plan.unchecked().at_nodes(seed, constant(problem), level - 1)[0] if problem.groups and level else None
        while True:
            values, shares, solutions, _ = plan.at_nodes(seed, problem, level)
            numbers, (fixed, shares, variances) = array_module(values), constant((values, shares, solutions.variance))
            shifts = numbers.nan_to_num(fixed - (fixed if before is None else before))
            if is_traced(values) or level >= MOST_LEVEL or np.sum(np.abs(shifts)) < _AIMED_SHIFT * len(values) ** 0.5:
                break
            before, level = values, level + 1
        errors = numbers.where(shares > 1e-6, shares * numbers.sqrt(numbers.nan_to_num(variances)), 0).sum(1)
        return Terms(values, errors**2 + shifts**2, abs(shifts) < _WORST_SHIFT + 0.01 * (abs(fixed) + 0 * fixed))

    def terms(self, seed: Array, problem: PanelProblem) -> Terms:
        if is_traced(seed, problem, self):
            return _traced_terms(self, seed, problem)
        with jax.core.eval_context():
            return self._terms(seed, problem)

    def faults(self, problem: PanelProblem, terms: Terms) -> list[str]:
        if np.all(terms.sound):
            return []
        which = f"{np.sum(~terms.sound)} of {len(terms.sound)} series, first values[{np.argmin(terms.sound)}]"
        if np.isfinite(terms.log_density).all():
            return [
                f"The integral over the effects is inaccurate for {which}: they are far from normal given the data."
            ]
        return [
            f"The likelihood is not finite for {which}. Check its parameters, known ones too, and the model's domain."
        ]

    def is_valid(self, problem: PanelProblem) -> Array:
        """A series whose coefficients fail is NaN by itself."""
        inner = problem.inner
        if isinstance(inner, HiddenProblem):
            return (inner.rows.duration > 0).all() & inner.hidden.law.can_give(inner.rows.values).all()
        return (inner.intervals.duration > 0).all()

    def kept(self, problem: PanelProblem) -> Self:
        return dataclasses.replace(self, sites=None)

    @classmethod
    def starts(cls, problem: PanelProblem, space: ParameterSpace) -> list[Start]:
        return panel_starts(problem, space)

    def rivals(self, problem: PanelProblem, space: ParameterSpace, ascent: Any, starts: list[Start]) -> list[Start]:
        """From the side of the other peak, unless the ascent came from there or has a clear lead."""
        is_deviation, errors = np.isin(space.names, problem.deviation_names), np.sqrt(np.diag(ascent.covariance))
        if np.any(is_deviation & ~(np.abs(ascent.vector) > 2 * errors)):
            apart = (x for x in (starts[0], *starts[2:]) if not np.array_equal(x.vector, ascent.history[0].vector))
            return list(apart)[-1:]
        if not is_deviation.any() or len(starts) == 1:
            return []
        alike = Start(np.where(is_deviation, 0.05, 1) * starts[1].vector, starts[1].basis)
        there = problem.at(space.params(alike.vector))
        lead = ascent.history[-1].log_likelihood - table.choose(there, Purpose.CLIMB).rough_value(SEED, there)[0]
        return [alike] if lead < _CLEAR_LEAD else []

    def evaluate(self, seed: Array, problem: PanelProblem) -> Evaluation:
        plan = self._served(seed, problem)
        values, shares, solutions, _ = plan.at_nodes(seed, problem, self.level, derive=True)
        gradients = np.where(shares[..., None] < 1e-8, 0, solutions.gradient)
        inputs: Any = problem.population, plan.sites, self.level, *(x.astype(float_type()) for x in (shares, gradients))
        return without_paths(
            float(np.nan_to_num(values.sum(), nan=-np.inf, neginf=-np.inf)), lambda: pulled_back(*inputs)
        )

    def rough_value(self, seed: Array, problem: PanelProblem) -> tuple[float, float]:
        values, shares, solutions, _ = self._served(seed, problem).at_nodes(seed, problem, self.level)
        variance = np.sum(np.nan_to_num(shares * solutions.variance))
        return float(np.nan_to_num(values.sum(), nan=-np.inf, neginf=-np.inf)), float(np.sqrt(variance))

    def refined(self, problem: PanelProblem) -> Self | None:
        return dataclasses.replace(self, level=self.level + 1) if problem.groups and self.level < MOST_LEVEL else None

    def misfits(self, key: Array, problem: PanelProblem, terms: Terms) -> list[str]:
        return []

    def _readapted(self, seed: Array, problem: PanelProblem) -> Self:
        """Sites do not follow the parameters that all series share, though those move the effects too."""
        return self.adapted(seed, problem) if problem.groups else self

    def unbiased(self, seed: Array, problem: PanelProblem, draws: np.ndarray) -> np.ndarray:
        return np.array([self._readapted(seed, problem).rough_value(derived(seed, draws[0]), problem)[0]])

    def posterior(self, seed: Array, problem: PanelProblem, level: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each series' parameters at its nodes, and their probabilities given its data."""
        plan = self._readapted(seed, problem)
        _, shares, _, vectors = plan.at_nodes(seed, problem, self.level if level is None else level)
        return vectors.astype(float), shares


@compiled
def _traced_terms(plan: PanelLikelihood, seed: Array, problem: PanelProblem) -> Terms:
    return plan._terms(seed, problem)


@record
class BatchedPanel(PanelLikelihood):
    kind: ClassVar[type[SeriesBatch]]

    pieces: int = static(default=0)
    is_blind: bool = static(default=False)
    is_careful: bool = static(default=False)

    def unchecked(self) -> Self:
        return dataclasses.replace(self, is_blind=False)

    @property
    def batch(self) -> SeriesBatch:
        return self.kind(self.pieces, self.is_blind, self.is_careful)

    def solved(self, seed: Array, problem: PanelProblem, rows: Any, vectors: Array, derive: bool = False) -> Solutions:
        if rows is None:
            return self.batch.traced(problem.inner, vectors)
        return self.batch(problem.inner, rows, vectors, derive)

    def about(self, problem: PanelProblem, vectors: np.ndarray | None, purpose: Purpose) -> Self | None:
        """Coefficients that vary with time are followed as closely as the most extreme series need."""
        if not problem.model.time_dependent:
            return dataclasses.replace(self, pieces=1)
        if vectors is None:
            return dataclasses.replace(self, pieces=BLIND_LEVEL // 2, is_blind=True)
        row, inner, finite = table.serving(problem.inner)[0], problem.inner, vectors[np.isfinite(vectors).all(1)]
        extremes = {*finite.argmin(0), *finite.argmax(0)} if len(finite) else set()
        plans: Any = [row.plan(inner.at(unflattened(inner.params, finite[i])), Purpose.CLIMB) for i in extremes]
        pieces, doubts = max((plan.pieces for plan in plans), default=1), {x: 0 for plan in plans for x in plan.doubts}
        # A program that has been compiled is worth a few pieces too many.
        pieces = self.pieces if pieces <= self.pieces <= 4 * pieces else pieces
        pieces = max(pieces, BLIND_LEVEL // 2) if purpose is Purpose.PLAN else pieces
        return dataclasses.replace(self, pieces=pieces, doubts=tuple(doubts), is_blind=purpose is Purpose.PLAN)


@record
class PanelOfFormulas(BatchedPanel):
    name, float64_for = "a batch of formulas", (Purpose.CLIMB, Purpose.CHAINS)
    inner_rows, kind, allows_jumps = (Closed, LinearMoments), FormulaBatch, True

    @classmethod
    def refuses(cls, problem: PanelProblem) -> str:
        return "" if is_linear(problem.model) and not PanelOfIntervals.refuses(problem) else super().refuses(problem)


@record
class PanelOfIntervals(BatchedPanel):
    name, inner_rows, kind = "a batch of intervals", (Girsanov,), LocalBatch

    @classmethod
    def compile_ahead(cls, problem: PanelProblem) -> None:
        LocalBatch().compile_ahead(problem.inner, cls().centres(problem))

    def settled(self, problem: PanelProblem) -> Self:
        """The finest methods take long to compile, and are mostly asked for at nodes that count for nothing."""
        rough = dataclasses.replace(self, level=0)
        return dataclasses.replace(
            self, is_careful=self.is_careful or rough.rough_value(SEED, problem)[1] > TOLERATED_ERROR
        )


@record
class PanelOfFilters(BatchedPanel):
    name, float64_for = "a batch of Kalman's filters", (Purpose.CLIMB, Purpose.CHAINS, Purpose.VALUE)
    inner_rows, kind = (KalmanFilter,), FilterBatch

    def filter_name(self, problem: PanelProblem) -> str:
        return KalmanFilter.name

    @classmethod
    def refuses(cls, problem: PanelProblem) -> str:
        lengths = [len(one.times) for one in problem.series]
        is_wasteful = max(lengths) * len(lengths) > _MOST_PADDING * sum(lengths) + 2**16
        return super().refuses(problem) or "The series differ too much in length." * is_wasteful
