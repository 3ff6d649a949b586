"""What the residuals of a fit say against it, with the rows and the likely cause.

The limits are such that a series from the fitted model draws a warning about once in ten thousand.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jax import Array
from scipy import stats

from .._observations import Series, intervals_of, plain_moves, values_name
from .._runtime import select_rows
from .._scalar import coefficients_at
from .._sde import Model, absorbed_side, absorbing_ends, is_general, period_of, reflects, sides_of
from .residuals import general_residuals, quantile_residuals
from .search import transitions_of

_FALSE_ALARMS = 2e-5  # of each check, for a whole series
_MOST_SIMULATED, _MOST_SUSPECTS, _MOST_LISTED = 4096, 256, 5
_LONGEST_SIMULATED = 10  # times the series' memory. A longer gap would take too many steps.
_RANKED = 3.2  # quantile residuals beyond this are extrapolated
_MOST_TIES = 0.2  # Rounding that makes this fraction of the moves zero adds 2 % to their deviation.
_LEAST_CORRELATION = 0.15  # that biases the estimates enough to matter
_STRETCHES, _SHORTEST_STRETCH, _MOST_CONTRAST = 6, 25, 3.0
_LACKS = "The model may lack a component, or the values may be averaged or smoothed."
_PERIODS = {"2π": 2 * np.pi, "360": 360.0, "π": np.pi, "180": 180.0, "24": 24.0, "1": 1.0}


def misfits(key: Array, model: Model, series: list[Series], log_densities: np.ndarray) -> list[str]:
    """A message for each kind of fault that the transitions, with these log densities, show."""
    if is_general(model):
        return _general_misfits(key, model, series, log_densities)
    if any(absorbing_ends(model)):
        # An absorbed value has a probability, not a density.
        log_densities = log_densities[np.concatenate([absorbed_side(model, one.values[1:]) == 0 for one in series])]
        series = [select_rows(one, slice(max(np.sum(absorbed_side(model, one.values) == 0), 1))) for one in series]
        if len(log_densities) < _SHORTEST_STRETCH:
            return []
    rows, intervals = _RowNames(series), plain_moves(model, intervals_of(series))
    changes = intervals.change if period_of(model) else np.concatenate([np.diff(one.values) for one in series])
    # Either of these faults distorts every residual, so nothing else can be judged.
    if messages := [*_wraps(model, series, changes, rows)] or [*_ties(changes, rows)]:
        return messages
    if not np.isfinite(log_densities).all():
        return []
    _, _, drift_time, noise_time = transitions_of(intervals)
    drift, sigma = (x.astype(float) for x in coefficients_at(model, np.stack([intervals.start, intervals.end]))[:2])
    rough = (changes - drift[0] * drift_time) / np.sqrt(np.mean(sigma**2, axis=0) * noise_time)
    # The normal deviate with the same density in Lamperti space. It errs low, but has no limit of range.
    squares = -2 * (log_densities + np.log(sigma[1])) - np.log(2 * np.pi * intervals.duration)
    surprise = np.sqrt(np.maximum(squares, 0))
    if (far := surprise > _outlier_limit(len(changes))).any():
        return [_outliers(np.flatnonzero(far), (np.sign(rough) * surprise)[far], rows)]
    # Outliers may have inflated the fitted noise so much that they no longer stand out against it.
    suspicion, every = np.abs(rough) / _robust_scale(rough), np.arange(len(changes))
    if suspicion.max() < _outlier_limit(len(changes)) and not [*_patterns(rough, every, rows, 0.7)]:
        return []

    # Euler's residuals are cheap, but not normal. Simulated ones decide.
    runs = _spread_runs(len(changes))
    chosen = np.union1d(runs, np.argsort(-suspicion)[:_MOST_SUSPECTS])
    chosen = chosen[intervals.duration[chosen] <= _LONGEST_SIMULATED * drift_time[chosen]]
    try:
        residuals = quantile_residuals(key, model, select_rows(intervals, chosen))
    except ValueError:  # free paths reach states that the model does not cover, though its bridges do not
        return []
    sizes = np.where(np.abs(residuals) > _RANKED, np.maximum(surprise[chosen], _RANKED), np.abs(residuals))
    regular = np.isin(chosen, runs)
    scores = np.sign(residuals) * sizes / min(_robust_scale(residuals[regular]), 1)
    far = np.abs(scores) > _outlier_limit(len(changes))
    if far.any():
        return [_outliers(chosen[far], scores[far], rows)]
    return [*_patterns(residuals[regular], chosen[regular], rows, 1)]


def _general_misfits(key: Array, model: Model, series: list[Series], log_densities: np.ndarray) -> list[str]:
    """Component by component."""
    if any(absorbing_ends(model)):  # Nothing happens after a series' first absorbed value.
        alive = [sides_of(model, one.times[:-1], one.values[:-1]) == 0 for one in series]
        series = [select_rows(one, slice(1 + np.sum(rows))) for one, rows in zip(series, alive, strict=True)]
        log_densities = log_densities[np.concatenate(alive)]
    intervals, chosen = intervals_of(series, general=True), _spread_runs(len(log_densities))
    try:
        residuals, peaks = general_residuals(key, model, select_rows(intervals, chosen))
    except ValueError:  # free paths explode, though the bridges do not
        return []
    # Beyond the forecasts' range a residual is a guess, which the density must bear out.
    surprise = np.sqrt(np.maximum(2 * (peaks - np.nan_to_num(log_densities[chosen], nan=np.inf)), _RANKED**2))
    messages = []
    for place, (name, ranks) in enumerate(zip(model.names, residuals.T, strict=True)):
        rows = _RowNames([Series(times, values.reshape(len(times), -1)[:, place]) for times, values in series])
        scores = np.clip(ranks, -surprise, surprise) / min(_robust_scale(ranks), 1)
        far = np.abs(scores) > _outlier_limit(residuals.size) + (len(model.names) - 1) ** 0.5 / 2
        found = [*_ties(intervals.change[:, place], rows)]
        found = found or (
            [_outliers(chosen[far], scores[far], rows)] if far.any() else [*_patterns(ranks, chosen, rows, 1)]
        )
        messages += [f"In {name}: " * bool(model.dimension) + message for message in found]
    return messages


def hidden_misfits(residuals: np.ndarray, series: list[Series], by_particles: bool) -> list[str]:
    """Likewise for hidden states, from the (rows, columns) of residuals after each series' first row."""
    messages = []
    for column, ranks in enumerate(residuals.T):
        names = _RowNames([Series(times, values.reshape(len(times), -1)[:, column]) for times, values in series])
        if len(seen := np.flatnonzero(np.isfinite(ranks))) < _SHORTEST_STRETCH:
            continue
        far = seen[np.abs(ranks[seen]) > _outlier_limit(np.isfinite(residuals).sum()) + by_particles]
        found = [_outliers(far, ranks[far], names)] if len(far) else [*_patterns(ranks[seen], seen, names, 1, _LACKS)]
        messages += [f"In column {column}: " * (residuals.shape[1] > 1) + message for message in found]
    return messages


def integrated_misfits(
    series: list[Series], averages: list[Series], simulated: Callable[[int, np.ndarray], np.ndarray]
) -> list[str]:
    """Likewise for integrated observations. `simulated(index, edges)` gives averages from the fitted model."""
    rows = _RowNames(series)
    if messages := [*_ties(np.concatenate([np.diff(one.values) for one in series]), rows)]:
        return messages

    def scores(values: list[np.ndarray]) -> np.ndarray:
        """Of each value against the one that was seen before it."""
        seen = [~np.isnan(one.values) for one in series]
        last = [np.maximum.accumulate(np.where(mask, np.arange(len(mask)), 0))[:-1] for mask in seen]
        moves = np.concatenate(
            [np.where(m[1:] & m[i], x[1:] - x[i], np.nan) for x, m, i in zip(values, seen, last, strict=True)]
        )
        known = moves[~np.isnan(moves)]
        return np.nan_to_num(moves / _robust_scale(known)) if len(known) else np.zeros(1)

    found = scores([one.values for one in averages])
    if np.abs(found).max() < _outlier_limit(len(found)):
        return []
    # The law of these moves is not known, so an outlier must far exceed any that the fitted model makes.
    copies = int(np.clip(_MOST_SIMULATED // len(found), 1, 20))
    replicas = [
        [simulated(copy * len(series) + i, one.times) for i, one in enumerate(series)] for copy in range(copies)
    ]
    far = np.abs(found) > max(_outlier_limit(len(found)), 2 * max(np.abs(scores(one)).max() for one in replicas))
    return [_outliers(np.flatnonzero(far), found[far], rows)] if far.any() else []


class _RowNames:
    """Names for the values that transitions end at."""

    def __init__(self, series: list[Series]) -> None:
        self._series = series
        self.owners = np.concatenate([np.full(len(one.values) - 1, i) for i, one in enumerate(series)])

    def name(self, transition: int) -> str:
        owner = int(self.owners[transition])
        row = transition - int(np.searchsorted(self.owners, owner)) + 1
        return f"{values_name(self._series, owner)}[{row}] = {self._series[owner].values[row]:.9g}"

    def listed(self, transitions: np.ndarray) -> str:
        more = len(transitions) - _MOST_LISTED
        return ", ".join(map(self.name, transitions[:_MOST_LISTED])) + f" and {more} more" * (more > 0)


def _robust_scale(residuals: np.ndarray) -> float:
    """Their deviation if they are normal, whatever a fifth of them are."""
    return max(float(np.quantile(np.abs(residuals - np.median(residuals)), 0.8) / stats.norm.ppf(0.9)), 1e-300)


def _outlier_limit(count: int) -> float:
    """Student's law allows for the error of `_robust_scale`, which is about half as efficient as a deviation."""
    return float(stats.t.isf(_FALSE_ALARMS / (2 * count), max(count / 2, 2)))


def _spread_runs(count: int) -> np.ndarray:
    """Runs of consecutive transitions from all over the data: all of them, if they are few."""
    if count <= _MOST_SIMULATED:
        return np.arange(count)
    run = 64
    return (np.linspace(0, count - run, _MOST_SIMULATED // run - 4).astype(int)[:, None] + np.arange(run)).ravel()


def _outliers(transitions: np.ndarray, scores: np.ndarray, rows: _RowNames) -> str:
    # A single wrong value makes two moves, out and back.
    returns = np.append(False, (np.diff(transitions) == 1) & (scores[1:] * scores[:-1] < 0))
    worst_first = transitions[~returns][np.argsort(-np.abs(scores[~returns]))]
    if len(worst_first) > 2 * _MOST_LISTED:
        cause = "So many suggest jumps, heavy tails or a changing volatility, which this model lacks."
    else:
        cause = (
            "An outlier may be a typing error, a code for a missing value, a jump, or a change of units. Correct or "
            "drop such rows, or split the series there."
        )
    return (
        f"The residuals have outliers, up to {np.abs(scores).max():.0f} deviations out, at the moves to "
        f"{rows.listed(worst_first)}. They inflate the fitted noise. {cause}"
    )


def _wraps(model: Model, series: list[Series], changes: np.ndarray, rows: _RowNames) -> Iterator[str]:
    """Values that fill one period, and cross all of it more often than half of it."""
    values = np.concatenate([one.values for one in series])
    for name, period in _PERIODS.items() if reflects(model) else ():
        fills = any(low <= values.min() and values.max() <= low + 1.001 * period for low in (0, -0.5005 * period))
        # Proportions do leap from one end to the other.
        if not fills or np.ptp(values) < 0.9 * period or (period == 1 and np.isfinite(model.domain).all()):
            continue
        fractions = np.abs(changes) / period
        leaps = np.flatnonzero(fractions > 0.7)
        if len(leaps) > 2 * np.sum((fractions > 0.35) & (fractions < 0.65)) and np.any(fractions > 0.85):
            yield (
                f"The values seem to be angles that wrap around with a period of {name}: they leap across their "
                f"whole range at {rows.listed(leaps)}. Such moves are outliers that inflate the fitted noise. "
                f'Give the model boundaries="periodic" and one period as its domain, or unwrap them first, with '
                f"numpy.unwrap(values, period={period:.16g})."
            )


def _ties(changes: np.ndarray, rows: _RowNames) -> Iterator[str]:
    """A diffusion never stands still, so repeated values come from the recording."""
    repeats, moves = np.flatnonzero(changes == 0), np.abs(changes[np.isfinite(changes) & (changes != 0)])
    if len(repeats) < max(_MOST_TIES * len(changes), _MOST_LISTED) or not len(moves):
        return
    ticks = moves / moves.min()
    if np.mean(np.abs(ticks - np.round(ticks)) < 0.05) > 0.9 and np.median(ticks) < 2.5:
        cause = (
            f"The values seem to be rounded to steps of {moves.min():.3g}, which inflates the fitted noise and "
            "reversion. Use more digits, or keep only every few rows."
        )
    else:
        cause = "They seem to be stale values, carried forward over gaps. Drop those rows: irregular times are fine."
    yield f"{len(repeats) / len(changes):.0%} of the moves are exactly zero, as at {rows.listed(repeats)}. {cause}"


def _patterns(
    residuals: np.ndarray, transitions: np.ndarray, rows: _RowNames, strictness: float, cause: str = ""
) -> Iterator[str]:
    """Serial correlation, and a stretch of another spread. A `strictness` below one finds them sooner."""
    linked = (np.diff(transitions) == 1) & (np.diff(rows.owners[transitions]) == 0)
    scores = stats.norm.ppf((stats.rankdata(residuals) - 0.5) / len(residuals))
    correlation = np.sum((scores[1:] * scores[:-1])[linked]) / max(linked.sum(), 1)
    limit = max(stats.norm.isf(_FALSE_ALARMS / 2) / np.sqrt(max(linked.sum(), 1)), _LEAST_CORRELATION)
    if abs(correlation) > strictness * limit:
        cause = cause or (
            "Values that are averaged, smoothed or interpolated do that, as does a drift that is too simple. For "
            "averages use fit_integrated."
            if correlation > 0
            else "Measurement error does that, and inflates the fitted noise and reversion. Fit it with "
            "observation=observe.Normal(...), or keep only every few rows."
        )
        yield f"Consecutive residuals are correlated, by {correlation:.2f}, but should be independent. {cause}"
    stretches = np.array_split(np.arange(len(residuals)), np.clip(len(residuals) // _SHORTEST_STRETCH, 1, _STRETCHES))
    spreads = np.array([np.std(residuals[stretch]) for stretch in stretches])
    if spreads.max() > strictness * _MOST_CONTRAST * spreads.min():
        wide, narrow = (transitions[stretches[index][[0, -1]]] for index in (spreads.argmax(), spreads.argmin()))
        yield (
            f"The residuals from {' to '.join(map(rows.name, wide))} are {spreads.max() / spreads.min():.1f} times "
            f"as wide as those from {' to '.join(map(rows.name, narrow))}. The volatility or the units seem to "
            "change. Fit the stretches apart, or let the diffusion coefficient depend on the state."
        )
