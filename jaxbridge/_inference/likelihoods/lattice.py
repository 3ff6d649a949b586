"""The likelihood of a hidden state in one dimension, by a filter on a lattice. It has no Monte Carlo error.

The filter itself is in `filtering/lattice.py`. A plan is a window of states and a number of cells. Kalman's filter on a
linear stand-in shows roughly where the state is, and how sharply each row pins it. Numbers of cells are then tried in
turn, until two lattices agree. If none resolves the data at a fair cost, particles take over.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import Array, float_type, is_traced, record, static, to_host
from ..._scalar import Window, coefficients_at, make_chart
from ..._sde import is_general, reflects
from ..em import Evaluation, without_paths
from ..filtering import Rows, lattice, rough_moments, tails_over, windows
from ..filtering.lattice import MOST_CELLS
from ..filtering.modes import log_fits
from ..problem import HiddenProblem
from .filter import Filter, check_concrete_for_planning
from .interface import Purpose, Terms

_CELLS, _LAST_RESORT = (128, 256, 512), (512, MOST_CELLS)
_POINTS = (8, 32, 128, 512)  # between two nodes. All but the first are for rows that point to several states.
_WIDEST_CELL = 0.75  # of the coarser lattice, in the deviations of a step and of the state
_SLACK = 3.0  # the strain that a plan bears once it is made. It is made for a strain below 1.
_LEFT_OVER = 0.05  # of the difference between two lattices, the error that extrapolation leaves


class _FirstLook(NamedTuple):
    mean: np.ndarray  # roughly, of the state at each row
    spread: np.ndarray
    is_normal: bool  # whether Kalman's filter gave those, or else only the first state is known
    modes: Window | None  # that holds all the states that the rows point to, if some point to several


@functools.lru_cache(maxsize=1)  # The particles ask again, if the lattice declines.
def first_look(hidden: Hidden, rows: Rows) -> _FirstLook:
    moments, is_normal = rough_moments(hidden, rows, 1)
    mean, variance = (x[moments.layout.arrivals, 0].reshape(len(rows)) for x in (moments.centre, moments.covariance))
    spread = np.sqrt(np.maximum(variance, 0))
    modes = windows.window_for_modes(hidden, rows, mean, spread) if reflects(hidden.model) else None
    return _FirstLook(mean, spread, is_normal, modes)


@record
class LatticeFilter(Filter):
    name, methods, float64_for = "lattice", ("auto", "lattice"), (Purpose.CLIMB, Purpose.CHAINS)
    is_dear, trusts_search = True, False

    rungs: Array
    window: Window
    horizon: Array
    cells: int = static()
    points: int = static(default=0)  # between each two nodes, at which a row's density is taken
    slack: Array = _SLACK

    @classmethod
    def refuses(cls, problem: HiddenProblem) -> str:
        refusal = (
            "The lattice is for one dimension without time, seen with noise; or for one hidden component beside an "
            'exact one that no coefficient depends on. Use method="auto".'
        )
        return refusal if is_general(problem.hidden.model) or problem.hidden.exact_places else ""

    @classmethod
    def plan(cls, problem: HiddenProblem, purpose: Purpose, known: Any = None) -> Self | None:
        check_concrete_for_planning(problem)
        if known is not None and known.has_room(problem):
            return known
        cells = 0 if known is None else known.cells
        if not reflects(problem.model):
            return cls._bounded(problem, cells, purpose is Purpose.CLIMB and known is None)
        plan = cls.resolving(problem, cells)
        return plan or (cls.resolving(problem, cells, True) if problem.method == "lattice" else None)

    @classmethod
    def _on(cls, window: Window, rows: Rows, horizon: float) -> Self:
        return cls(*lattice.rungs_for(rows, horizon, 1)[:2], window, np.asarray(horizon, float_type()), 0)

    @classmethod
    def resolving(cls, problem: HiddenProblem, least_cells: int = 0, last_resort: bool = False) -> Self | None:
        """None where no lattice resolves the data. As a `last_resort`, or for several modes, it may be a slow one."""
        hidden, rows = problem.hidden, problem.rows
        mean, spread, is_normal, modes = first_look(hidden, rows)
        seen, horizon = rows.seen.any(1), windows.horizon_of(rows)
        if horizon is None or not (is_normal or modes or last_resort):
            return None
        if (window := modes or windows.window_around(hidden, rows, mean[seen], spread[seen])) is None:
            return None
        sharpest = np.quantile(spread[seen] / coefficients_at(hidden.model, mean[seen]).sigma, 0.1)
        span = 2 * float(make_chart(hidden.model, window).span) / _WIDEST_CELL
        for_rows, for_steps = span / (sharpest + 1e-30), span / np.sqrt(np.quantile(rows.duration, 0.25))

        def enough(wanted: float) -> list[int]:
            return [cells for cells in _CELLS if cells >= max(wanted / (1 + (cells == _CELLS[-1]) / 2), least_cells)]

        sizes = [(cells, 0) for cells in enough(max(for_rows, for_steps))]
        if last_resort:
            sizes = [(cells, 0) for cells in _LAST_RESORT[bool(sizes) :]]
        if modes is not None or last_resort:
            cells = (enough(2 * for_steps) or [MOST_CELLS])[0]
            counts = [count for count in _POINTS[: 1 if modes is None else None] if 4 * cells * count >= for_rows]
            sizes += [(min(cells << more, MOST_CELLS), count) for more, count in enumerate(counts[:3])]
        blank = cls._on(window, rows, horizon)
        plans = (dataclasses.replace(blank, cells=cells, points=points) for cells, points in sizes)
        return next((plan for plan in plans if plan.has_room(problem)), None)

    @classmethod
    def _bounded(cls, problem: HiddenProblem, least_cells: int, rough: bool) -> Self:
        """No other filter serves a model that absorbs or wraps around, so this is the best lattice that there is."""
        hidden, rows = problem.hidden, problem.rows
        if (horizon := windows.horizon_of(rows)) is None:
            raise ValueError(
                "The longest time between two rows is over 8,000 times the shortest, which the lattice cannot span. "
                "Merge rows that are nearly simultaneous, or add rows of NaN in the long gaps."
            )
        ranges = windows.bounded_windows(hidden, rows, *first_look(hidden, rows)[:2])
        plans = [cls._on(window, rows, horizon) for window in ranges]
        for cells in (count for count in (*_CELLS, MOST_CELLS) if count >= least_cells):
            strains = []
            for plan in (plans := [dataclasses.replace(plan, cells=cells) for plan in plans]):
                strains.append(np.nan_to_num(lattice.log_likelihood(*plan._inputs(hidden, rows))[2], nan=np.inf))
                if strains[-1] < 1:
                    return plan
            # Halving the cells quarters the strain, unless the data are impossible at these parameters.
            hopeless = min(strains) > 20 * _SLACK * (MOST_CELLS / cells) ** 2
            plans = [plans[place] for place in np.argsort(strains) if strains[place] <= 2 * min(strains)]
            if (rough or hopeless) and cells >= _CELLS[1]:
                break
        return plans[0]

    def tightened(self) -> Self:
        return dataclasses.replace(tight := super().tightened(), rungs=self.rungs[: len(tight.layout.row)])

    def for_checks(self, strictly: bool) -> Self:
        return dataclasses.replace(self, slack=1.0) if strictly else self

    def _inputs(self, hidden: Hidden, rows: Rows) -> tuple[Any, ...]:
        moves = lattice.moves_of(rows, self.layout, self.rungs)
        return hidden, self.window, self.horizon, moves, self.cells, self.points

    def filtered(self, seed: Array, hidden: Hidden, rows: Rows) -> Terms:
        result = lattice.log_likelihood(*self._inputs(hidden, rows))
        value, difference, strain = result if is_traced(result) else to_host(result)
        return Terms(value, (_LEFT_OVER * difference) ** 2, strain < self.slack)

    def evaluate(self, seed: Array, problem: HiddenProblem) -> Evaluation:
        (value, strain), gradient = lattice.score(*self._inputs(problem.hidden, problem.rows))
        return without_paths(float(value) if strain < 2 * _SLACK else -np.inf, lambda: gradient)

    def unbiased(self, seed: Array, problem: HiddenProblem, draws: np.ndarray) -> np.ndarray:
        if (terms := self.terms(seed, problem)).sound:
            return np.array([terms.log_density], float)
        return np.array([np.nan if np.isfinite(problem.hidden.first_moments()[1]).all() else -np.inf])

    def _finer_laws(self, hidden: Hidden, rows: Rows, steps: int) -> tuple[Any, ...]:
        """No extrapolation helps a law, so it has twice the cells."""
        layout, rungs, ends = lattice.rungs_for(rows, float(self.horizon), steps)
        finer = dataclasses.replace(self, layout=layout, rungs=rungs, cells=min(2 * self.cells, MOST_CELLS))
        return rungs, ends, *to_host(lattice.laws_of(*finer._inputs(hidden, rows)))

    def faults(self, problem: HiddenProblem, terms: Terms) -> list[str]:
        if terms.sound:
            return []
        _, ends, *_, laws, _ = self._finer_laws(problem.hidden, problem.rows, 1)
        lost = np.isnan(laws[ends]).any(1)
        return [
            f"{problem.rows.name_of(np.argmax(lost))} is impossible after the rows before it. "
            * bool(lost.any())
            + "No lattice resolves the likelihood, so the result is not to be trusted. The model can hardly give these "
            "data at these parameters, or the noise or the steps are tiny against the range of the state. Check "
            "initial= and the parameters; leave out observation= if the noise is negligible."
        ]

    def smoothed(self, seed: Array, hidden: Hidden, rows: Rows, samples: int, steps: int) -> np.ndarray:
        rungs, ends, borders, inner, _, laws, ladder = self._finer_laws(hidden, rows, max(steps, 1))
        random = np.random.default_rng(np.asarray(derive(seed, 0)))
        ends = ends if steps else ends[-1:]
        drawn, cells = np.empty((len(ends), samples), int), np.zeros(samples, int)
        places = dict(zip(ends.tolist(), range(len(ends)), strict=True))
        for node in range(ends[-1], ends[0] - 1, -1):
            later, owners = np.unique(cells, return_inverse=True)
            odds = laws[node].astype(float) * (ladder[rungs[node + 1]].T[later] if node < ends[-1] else np.ones((1, 1)))
            cells = lattice.picked(random, odds, owners)
            if node in places:
                drawn[places[node]] = cells
        paths = np.interp(3 * drawn + 2 * random.uniform(size=drawn.shape), np.arange(borders.size), borders.ravel())
        shown = np.arange(len(rows))[0 if steps else -1 :]
        for place, row in enumerate(shown) if self.points else ():
            if rows.seen[row].any():
                logs = log_fits(hidden, rows.values[row, None].astype(inner.dtype), rows.seen[row, None], inner.ravel())
                paths[place * steps] = lattice.sharpened(random, drawn[place * steps], inner, np.array(logs[0], float))
        return paths.T[..., None]

    def tails(self, seed: Array, hidden: Hidden, rows: Rows) -> np.ndarray:
        _, ends, borders, _, forecasts, *_ = self._finer_laws(hidden, rows, 1)
        states = np.broadcast_to(borders[:, 1:2], (len(rows), forecasts.shape[1], 1))
        return tails_over(seed, hidden, rows, states, forecasts[ends].astype(float))
