"""The likelihood of prices whose volatility is hidden, by a filter on a lattice. It has no Monte Carlo error.

The filter itself is in `volatility`. A plan is a mesh. It is widened and refined until the filter reports no strain,
and then until one with half the base step agrees. If none does at a fair cost, particles take over.
"""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._paths import simulate
from ..._runtime import Array, array_module, constant, float_type, is_traced, record, select_rows, static, to_host
from ..._sde import kept_in_domain
from ..em import Evaluation, without_paths
from ..filtering import Rows, layout_of
from ..problem import HiddenProblem
from ..volatility import Extent, Returns, VolatilityMesh, filter, is_volatility_model, mesh_for, paths, returns_of
from .filter import Filter, check_concrete_for_planning
from .interface import Purpose, Terms

_SEED = np.zeros(2, np.uint32)  # Nothing is drawn.
_MOST_DURATIONS, _MOST_TRIES, _MOST_DOUBLINGS = 24, 8, 7
_SLACK = (30.0, 30.0, 30.0, 1.2)  # the strains that a plan bears once it is made. It is made for strains below 1.
_ROOMY = Extent((0.1, 0.1), 1.2, 9.0)  # for a plan that the user keeps
_AIMED_ERROR, _WORST_ERROR = 0.05, 0.3  # of the log-likelihood, for 1,000 rows


@record
class VolatilityFilter(Filter):
    name, methods = "lattice", ("auto", "lattice")
    is_dear, has_levels, trusts_search = True, True, False

    returns: Returns
    mesh: VolatilityMesh
    extent: Extent = static()
    slack: tuple[float, ...] = static(default=_SLACK)
    step_error: Array = np.float32(0)

    @classmethod
    def refuses(cls, problem: HiddenProblem) -> str:
        return "" if is_volatility_model(problem.hidden) else "It is for a hidden volatility that moves by itself."

    @classmethod
    def plan(cls, problem: HiddenProblem, purpose: Purpose, known: Any = None) -> Self | None:
        check_concrete_for_planning(problem)
        if known is not None and known.has_room(problem):
            plan = known
        elif (returns := returns_of(problem.rows)) is None or len(returns.durations) > _MOST_DURATIONS:
            return None
        else:
            extent = known.extent if known else _ROOMY if purpose is Purpose.PLAN else Extent()
            plan = cls._unstrained(problem, returns, extent, known and known.mesh)
        if plan is None or purpose is Purpose.CLIMB:
            return plan
        plan = plan if plan is known and plan.step_error else plan.settled(problem)
        return plan if plan.rough_value(_SEED, problem)[1] < _WORST_ERROR * problem.rows.thousands else None

    @classmethod
    def _unstrained(cls, problem: HiddenProblem, returns: Returns, extent: Extent, mesh: Any) -> Self | None:
        for _ in range(_MOST_TRIES):
            if (mesh := mesh_for(problem.hidden, returns, extent, mesh)) is None:
                return None
            plan = cls(layout_of(None, problem.rows, 1, tight=True), returns, mesh, extent)
            strains = to_host(filter.summary(*plan._inputs(problem.hidden, problem.rows))).strains
            if np.max(strains) < 1:
                return plan
            extent = extent.eased(*np.nan_to_num(strains, nan=1.0).tolist())
        return None

    def settled(self, problem: HiddenProblem) -> Self:
        """The base step's error is of second order, but may be of first beside a wall."""
        plan, value = self, self.rough_value(_SEED, problem)[0]
        while True:
            extent = plan.extent._replace(doublings=plan.extent.doublings + 1)
            is_allowed = extent.doublings <= _MOST_DOUBLINGS
            if not (finer := self._unstrained(problem, plan.returns, extent, None) if is_allowed else None):
                return plan if plan is not self else dataclasses.replace(plan, step_error=np.float32(np.inf))
            shift = abs(value - (value := finer.rough_value(_SEED, problem)[0])) + 1e-6
            if 2 * shift < _AIMED_ERROR * problem.rows.thousands:
                return dataclasses.replace(plan, step_error=np.float32(2 * shift))
            plan = dataclasses.replace(finer, step_error=np.float32(shift))

    def for_checks(self, strictly: bool) -> Self:
        return dataclasses.replace(self, slack=(1, 1, 1, 1)) if strictly else self

    def _inputs(self, hidden: Hidden, rows: Rows) -> tuple[Hidden, VolatilityMesh, Returns, filter.Prices]:
        returns, seen = self.returns, rows.values[:, 0]
        start, end, firsts = (select_rows(seen, x) for x in (returns.start, returns.end, returns.first_rows))
        prices = filter.Prices(((end - start) / returns.unit).astype(float_type()), firsts.astype(float_type()))
        return hidden, self.mesh, returns, prices

    def _terms(self, found: filter.FilterSummary, rows: Rows) -> Terms:
        numbers = array_module(found, self.returns, rows)
        found = found if is_traced(found) else jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
        sound = (numbers.stack(constant(found.strains)) < np.array(self.slack)).all()
        sound &= (rows.seen == self.returns.seen).all()
        value = found.value - self.returns.live.sum() * numbers.log(self.returns.unit)
        return Terms(value, found.variance + self.step_error**2, sound)

    def filtered(self, seed: Array, hidden: Hidden, rows: Rows) -> Terms:
        return self._terms(filter.summary(*self._inputs(hidden, rows)), rows)

    def evaluate(self, seed: Array, problem: HiddenProblem) -> Evaluation:
        gradient, found = filter.score(*self._inputs(problem.hidden, problem.rows))
        return without_paths(float(np.nan_to_num(self._terms(found, problem.rows)[0], nan=-np.inf)), lambda: gradient)

    def unbiased(self, seed: Array, problem: HiddenProblem, draws: np.ndarray) -> np.ndarray:
        if (terms := self.terms(seed, problem)).sound:
            return np.array([terms.log_density], float)
        return np.array([np.nan if np.isfinite(problem.hidden.first_moments()[1]).all() else -np.inf])

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        _, tables, firsts, laws, _ = to_host(filter.laws_of(*(inputs := self._inputs(hidden, rows))))
        series, live = self.returns.series, self.returns.live
        tails = np.full((3, len(rows), 1), [[[0.5]], [[0]], [[0.5]]])
        befores = np.where(series[:, None] < 0, np.roll(laws, 1, 0), firsts[series])
        found = filter.tails_of(tables, befores, self.returns.kind, inputs[3].changes)
        tails[::2, self.returns.end[live], 0] = np.asarray(found)[live].T
        return tails

    def smoothed(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        """Past the last price, the paths run free."""
        inputs, last = self._inputs(hidden, rows), np.flatnonzero(rows.seen)[-1]
        drawn = paths.given_prices(np.random.default_rng(np.asarray(derive(seed, 0))), *inputs, rows, samples, steps)
        if last == len(rows) - 1:
            return drawn
        ahead = np.cumsum([0, *np.repeat(rows.duration[last + 1 :] / max(steps, 1), max(steps, 1))])
        key = jax.random.wrap_key_data(derive(seed, 1), impl="threefry2x32")
        starts = kept_in_domain(hidden.model, drawn[:, -1].astype(float_type()))
        free = np.asarray(simulate(key, hidden.model, starts, ahead))[:, 0, 1:]
        return np.hstack([drawn, free]) if steps else free[:, -1:]
