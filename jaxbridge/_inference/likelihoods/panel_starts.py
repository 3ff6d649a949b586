"""Starts for a panel's fit, from the searches of the row that would serve one of its series.

Series that revert fast to levels of their own look much like series that revert slowly to one level, so there are often
two peaks. A search of all series together leads to the latter, and searches of single series to the former.
"""

import contextlib

import numpy as np
from scipy import stats

from ..panels import PanelProblem, centres_of, unbounded
from ..parameters import ParameterSpace
from ..search import Start
from . import table

_SEARCHED = 5  # series
_DEVIATION, _DEVIATIONS = 0.3, (0.1, 1.0)  # on a logarithmic scale: by default, and the range for one from searches


def searched(problem: PanelProblem, space: ParameterSpace, rows: np.ndarray, count: int) -> list[list[Start]]:
    """The starts for each of so many of these series, which are spread over the range of their values."""
    levels, vectors = (
        [np.nanmean(problem.series[row].values) for row in rows],
        np.asarray(centres_of(problem.population, None)),
    )
    ranks, starts = np.unique(((np.arange(count) + 0.5) / count * len(rows)).astype(int)), []
    for row in rows[np.argsort(levels)[ranks]] if len(rows) else ():
        alone = problem.of_series(row, vectors[row])
        with contextlib.suppress(ValueError):  # Another series' start may still suit this one.
            starts.append(table.serving(alone)[0].starts(alone, space._replace(template=alone.params)))
    return starts


def panel_starts(problem: PanelProblem, space: ParameterSpace) -> list[Start]:
    """The model's own values; then, as far as the searches succeed, all series alike and the median of some."""
    own, is_shared = space.vector(problem.params), ~np.isin(space.owners, list(problem.spreads))
    starts, narrow = [_completed(problem, space, Start.at(space, own), {})], space.only(is_shared, own)
    if not is_shared.any():
        return starts

    def widened(vector: np.ndarray, basis: np.ndarray, estimates: np.ndarray | None = None) -> Start:
        start = Start.at(space, own.copy())
        start.vector[is_shared], start.basis[np.ix_(is_shared, is_shared)] = vector, basis
        return _completed(
            problem, space, start, {} if estimates is None else dict(zip(narrow.names, estimates.T, strict=True))
        )

    with contextlib.suppress(ValueError):  # Series that differ may fit no common parameters.
        pooled = problem.typical()
        starts.append(widened(*table.serving(pooled)[0].starts(pooled, narrow._replace(template=pooled.params))[0][:2]))
    lengths = np.array([np.sum(~np.isnan(one.values)) for one in problem.series])
    rows = np.flatnonzero(lengths >= max(np.quantile(lengths, 0.25), len(narrow.names) + 2))
    if len(lengths) > 1 and (found := searched(problem, narrow, rows, _SEARCHED)):
        middle = np.median(estimates := np.array([one[0].vector for one in found]), 0)
        errors = np.median([np.linalg.norm(one[0].basis, axis=1) for one in found], 0) / np.sqrt(len(lengths))
        starts.append(widened(middle, np.diag(np.minimum(errors, narrow.room(middle) / 4)), estimates))
    return starts


def _completed(problem: PanelProblem, space: ParameterSpace, start: Start, estimates: dict[str, np.ndarray]) -> Start:
    """With the deviations that were not given: from some series' `estimates`, or else from the parameters' sizes."""
    vector, basis, population = start.vector.copy(), start.basis.copy(), problem.population
    for name, deviation, bounds in zip(population.names, problem.deviation_names, population.bounds, strict=True):
        if deviation not in space.names:
            continue
        place, values = space.names.index(deviation), unbounded(estimates[name], bounds) if name in estimates else 0
        spread = np.nan_to_num(stats.median_abs_deviation(np.atleast_1d(values), scale="normal"))
        if np.isfinite(bounds).any():
            guess = np.clip(spread, *_DEVIATIONS) if spread else _DEVIATION
        else:
            error = np.linalg.norm(basis[space.names.index(name)]) if name in space.names else 0
            guess = spread or max(_DEVIATION * abs(float(space.params(vector)[name])), error * population.count**0.5)
        vector[place] = (guess or _DEVIATION) if spread or vector[place] == 0 else vector[place]
        basis[place, place] = vector[place] / np.sqrt(population.count + 8)
    return Start(vector, basis)
