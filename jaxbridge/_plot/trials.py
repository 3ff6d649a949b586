"""A picture of trials beside their fitted law."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._inference import Fit, trial_log_densities
from .._passage import Passage
from .._runtime import AccuracyWarning, check_choice, check_result
from .._sde import absorbing_ends
from .draws import BLUE, DARK, ORANGE, panels

_MOST_PANELS, _QUANTILES = 12, 4
_BINS, _POINTS, _MOST_CONDITIONS = 40, 100, 64
_SHOWN = 0.998  # of the times


def passage(fit: Fit, *, by: str | None = None, ax: Any = None) -> Any:
    """Show the times of the trials beside their fitted density: the upper end above the axis, and the lower below.

    Each area is the share of the trials that ended there. The density is averaged over the trials' own conditions.

    Args:
        fit: A `Fit` of trials.
        by: The name of a known parameter, for a panel at each of its values; or at each quartile, if it has over 12.
        ax: The matplotlib axes to draw on, one for each panel. By default a new figure is made.

    Returns:
        The axes, or an array of them for several panels.

    Raises:
        ValueError: For any other fit, one that lacks its model, or a name that was not known.

    Example:
        >>> import jax, jaxbridge as jb
        >>> key, model = jax.random.key(0), jb.models.DriftDiffusion().with_added_params({"t0": 0.1})
        >>> times, upper = jb.simulate_passage(key, model.with_params(mu=1.0), 0.0, delay=0.3, num_samples=2000)
        >>> jb.plot.passage(jb.fit_passage(key, model, 0.0, times, upper, delay="t0")).get_xlabel()
        'time'
    """
    check_result("fit", fit, Fit, "fit_passage")
    if not fit._passage or fit.model is None:
        raise ValueError("plot.passage needs a fit of fit_passage, with its model. Pass that to load_fit.")
    times, outcomes = map(np.concatenate, zip(*fit.data, strict=True))
    known, groups = _of_each_trial(fit), pd.Series(0, range(len(times)))
    if by is not None:
        check_choice("known parameter", by, fit.known or ())
        values = pd.Series(known[by])
        groups = values if values.nunique() <= _MOST_PANELS else pd.qcut(values, _QUANTILES, duplicates="drop")
    members, absorbs = groups.groupby(groups, observed=True).indices, absorbing_ends(fit.model)
    borders, grid = (np.linspace(0, np.quantile(times, _SHOWN), count + 1) for count in (_BINS, _POINTS))

    def draw(ax: Any, place: int) -> None:
        rows = list(members.values())[place]
        for upper in np.flatnonzero(absorbs).tolist():
            sign, ended = -1 if absorbs[1] and not upper else 1, times[rows][outcomes[rows] == upper]
            heights = np.histogram(ended, borders)[0] / (len(rows) * borders[1])
            ax.stairs(sign * heights, borders, fill=True, color=BLUE if upper else ORANGE, alpha=0.45)
            ax.plot(grid[1:], sign * _mean_density(fit, known, rows, grid[1:], upper), color=DARK)
        ax.set(xlabel="time")

    return panels([f"density\n{by} {value}" if by else "density" for value in members], None, ax, draw)


def _of_each_trial(fit: Fit) -> dict[str, np.ndarray]:
    """What was known, and the subjects' own effects."""
    counts, effects = [len(one.times) for one in fit.data], fit._effects or {}
    columns = dict(fit.known or {}) | {name: effects[name] for group in fit.random for name in group}
    return {name: x if len(x) == sum(counts) else np.repeat(x, counts, 0) for name, x in columns.items()}


def _mean_density(fit: Fit, known: dict[str, np.ndarray], rows: np.ndarray, grid: np.ndarray, upper: int) -> np.ndarray:
    start = (options := dict(fit._passage)).pop("start")
    # Trials in the order of their conditions, at even ranks, stand for them all.
    order = np.lexsort([x[rows].reshape(len(rows), -1)[:, 0] for x in known.values()] or [rows])
    chosen = rows[order[((np.arange(_MOST_CONDITIONS) + 0.5) * len(rows) / _MOST_CONDITIONS).astype(int)]]
    chosen = chosen.repeat(len(grid))
    observation = Passage(np.array(start)[chosen] if np.ndim(start) else start, **options)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # Times before the delay are impossible.
        inputs = np.tile(grid, _MOST_CONDITIONS), upper, {name: x[chosen] for name, x in known.items()}
        return np.exp(trial_log_densities(fit.model, observation, *inputs)).reshape(-1, len(grid)).mean(0)
