"""What the likelihoods of hidden states share.

A filter carries the law of the state from each row of data to the next. Each row's density in that forecast is a factor
of the likelihood, and its rank in it is a residual. Going back over the same laws draws the path given all the data.
"""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from scipy.special import ndtri

from ..._general import Pace, pace_of, rounding_at
from ..._numerics import derive, seed_of
from ..._observations import Custom, Hidden, Normal
from ..._runtime import Array, constant, float_type, is_traced, record, static
from ..._sde import Model, breaks_of, is_linear, kept_in_domain
from .. import search
from ..filtering import Layout, Rows, intervals_between
from ..misfit import hidden_misfits
from ..parameters import ParameterSpace
from ..problem import HiddenProblem
from .interface import RENEWED_AT, Likelihood, Terms

_SEED = np.array([1, 15], np.uint32)
_RENEWED_GROWTH, _LEAST_VARIANCE = 4.0, 0.01  # a plan is renewed when a variance above the latter grows by the former
_SAME_DURATION = 2e-3  # the lattice holds a duration to ten bits
_NO_NOISE = (
    "The likelihood is highest without observation noise: the deviation{} runs to zero, where standard errors do not "
    "hold. Use observe.Exact, or hold the deviation at a known value."
)


@record
class _PlannedFor:
    """What a kept plan was made for."""

    times: Array
    durations: Array
    variance: Array  # of the log-likelihood
    pace: Pace | None
    lengths: tuple[int, ...] = static()
    size: int = static()  # of the state
    breaks: bytes = static()  # at which its steps end


def _breaks_in_steps(model: Model) -> bytes:
    return b"" if is_linear(model) else breaks_of(model).tobytes()


def _lengths(problem: HiddenProblem) -> tuple[int, ...]:
    return tuple(len(one.times) for one in problem.series)


def check_concrete_for_planning(problem: HiddenProblem) -> None:
    if is_traced(problem):
        raise ValueError(
            "Under jit or vmap this likelihood needs a plan. Make it outside, with plan_likelihood(model, times, "
            "values, observation=..., initial=...), and pass it as plan=."
        )


@record
class Filter(Likelihood):
    data = HiddenProblem
    takes_any_times = False

    layout: Layout
    pieces: int = static(default=1, kw_only=True)  # in which a linear model's coefficients are followed through a step
    made_for: _PlannedFor | None = dataclasses.field(default=None, kw_only=True)

    def filtered(self, seed: Array, hidden: Hidden, rows: Rows) -> Terms:
        raise NotImplementedError

    def smoothed(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        """(samples, points, components), as `paths` describes them."""
        raise NotImplementedError

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        """`Law.tails` of each row in its forecast from the rows before."""
        raise NotImplementedError

    def for_checks(self, strictly: bool) -> Self:
        """One that tells cheaply whether this one is sound: `strictly`, with room to spare."""
        return self

    def terms(self, seed: Array, problem: HiddenProblem, load: float = 1) -> Terms:
        terms = self.filtered(seed, problem.hidden, problem.rows)
        if (planned := self.made_for) is None:
            return terms
        hidden, rows = constant((problem.hidden, problem.rows))
        alike = (abs(rows.duration - planned.durations) < _SAME_DURATION * planned.durations).all()
        if (breaks := _breaks_in_steps(hidden.model)) or planned.breaks:
            is_on_time = (abs(rows.time - planned.times) <= rounding_at(planned.times, 0)).all()
            alike &= is_on_time & (breaks == planned.breaks)
        sound = terms.sound & (alike | self.takes_any_times)
        if planned.pace is not None:
            sound &= ~(planned.pace.is_outrun(hidden.model, intervals_between(hidden, rows), load) & ~rows.opens).any()
        return terms._replace(sound=sound)

    def is_valid(self, problem: HiddenProblem) -> Array:
        return (problem.rows.duration > 0).all() & problem.hidden.law.can_give(problem.rows.values).all()

    def kept(self, problem: HiddenProblem) -> Self:
        hidden, rows, terms, pace = problem.hidden, problem.rows, self.terms(_SEED, problem), None
        if hidden.model.time_dependent:
            steps = self.layout.substeps[self.layout.arrivals] * self.pieces
            pace = pace_of(hidden.model, intervals_between(hidden, rows), steps)
        times, durations, variance = (np.asarray(x, float_type()) for x in (rows.time, rows.duration, terms.variance))
        shape = _lengths(problem), hidden.size, _breaks_in_steps(hidden.model)
        schedule = _PlannedFor(times, durations, variance, pace, *shape)
        return dataclasses.replace(self, made_for=schedule, doubts=(*self.doubts, *self.faults(problem, terms)))

    def tightened(self) -> Self:
        return dataclasses.replace(self, layout=self.layout.tightened())

    def has_room(self, problem: HiddenProblem, strictly: bool = True) -> bool:
        if (planned := self.made_for) is not None and planned.lengths != _lengths(problem):
            return False
        _, variance, sound = self.for_checks(strictly).terms(_SEED, problem, RENEWED_AT if strictly else 1)
        limit = _RENEWED_GROWTH * max(planned.variance, _LEAST_VARIANCE) if strictly and planned else np.inf
        return bool(sound and variance < limit)

    def check_plan(self, problem: HiddenProblem, asked: tuple[str, int | None]) -> None:
        assert self.made_for is not None
        if (lengths := self.made_for.lengths) != _lengths(problem):
            raise ValueError(
                f"The plan is for series of the lengths {lengths}, not {_lengths(problem)}. Make a new plan."
            )
        if self.made_for.size != problem.hidden.size and not self.takes_any_times:
            raise ValueError("The plan was made for another kind of model or observation. Make a new plan.")
        super().check_plan(problem, asked)

    @classmethod
    def starts(cls, problem: HiddenProblem, space: ParameterSpace) -> list[search.Start]:
        return search.by_stand_in(problem.hidden, space, problem.rows)

    def diagnosis(self, problem: HiddenProblem, space: ParameterSpace, ascent: Any) -> str:
        """The likelihood is even in a deviation, so without a constraint zero can pass for a peak."""
        if not isinstance(law := problem.hidden.law, Normal) or not law.is_even or law.has_error_bars:
            return ""
        state, vector = np.ones(problem.hidden.size, float_type()), ascent.vector.astype(float_type())
        deviations = np.asarray(law.deviation(state, space.params(vector)), float)
        slopes = np.asarray(jax.jacfwd(lambda vector: law.deviation(state, space.params(vector)))(vector), float)
        columns = zip(problem.rows.shown.T, problem.rows.seen.T, strict=True)
        moves = np.array([np.median(np.abs(np.diff(x[seen]))) if seen.sum() > 1 else 0 for x, seen in columns])
        errors = np.sqrt(np.sum(slopes @ ascent.covariance * slopes, 1))
        vanished = slopes.any(1) & (deviations < (0.03 * moves if ascent.failure else errors / 10))
        return _NO_NOISE.format(f" of column {np.argmax(vanished)}" * (len(vanished) > 1)) if vanished.any() else ""

    def filter_name(self, problem: HiddenProblem) -> str:
        return self.name

    def misfits(self, key: Array, problem: HiddenProblem, terms: Terms) -> list[str]:
        # Only a law with known tails can show an outlier, and particles rank an exact value only within their range.
        if isinstance(problem.hidden.law, Custom) or (self.is_random and problem.hidden.exact_places):
            return []
        return hidden_misfits(self._ranks(seed_of(key), problem)[~problem.rows.opens], problem.series, self.is_random)

    def _ranks(self, seed: Array, problem: HiddenProblem) -> np.ndarray:
        """(rows, columns), and NaN where nothing was forecast. A count's is drawn from within its own probability."""
        below, at, above = self.tails(derive(seed, 0), problem.hidden, rows := problem.rows)
        share = np.random.default_rng(np.asarray(derive(seed, 1))).uniform(size=at.shape)
        below, above = (np.maximum(tail, 1e-300) for tail in (below + share * at, above + (1 - share) * at))
        counted = rows.seen & ~(rows.opens[:, None] & bool(problem.hidden.exact_places))
        return np.where(counted, np.where(below < above, ndtri(below), -ndtri(above)), np.nan)

    @classmethod
    def residuals(cls, key: Array, problem: HiddenProblem, planned: Any) -> np.ndarray:
        if isinstance(law := problem.hidden.law, Custom):
            law.check_sample()
        return planned()._ranks(seed_of(key), problem).reshape(-1, *law.row_shape or ())

    @classmethod
    def paths(cls, key: Array, problem: HiddenProblem, planned: Any, samples: int, steps: int) -> np.ndarray:
        hidden, rows = problem.hidden, problem.rows
        paths = kept_in_domain(hidden.model, planned().smoothed(seed_of(key), hidden, rows, samples, steps))
        shown, at_rows = slice(None) if steps else slice(-1, None), paths[:, :: max(steps, 1)]
        for column, place in enumerate(hidden.exact_places):
            at_rows[..., place] = np.where(rows.seen[shown, column], rows.values[shown, column], at_rows[..., place])
        return paths.astype(float_type())
