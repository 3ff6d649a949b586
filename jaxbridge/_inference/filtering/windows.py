"""The range of states that the lattice filter covers, and the longest time that its matrices span."""

import numpy as np

from ..._boundaries import bounded_window
from ..._observations import Hidden
from ..._runtime import Array, float_type
from ..._scalar import Window, check_window, find_window, generator
from ..._sde import inner_domain, period_of
from .lattice import BITS
from .modes import has_several_modes
from .timeline import Rows


def window_around(
    hidden: Hidden, rows: Rows, mean: np.ndarray, spread: np.ndarray, everywhere: bool = False
) -> Window | None:
    """For the states within some deviations of these means, and for all of a stationary law.

    `everywhere` asks for all that paths can reach within the series.
    """
    model, durations = hidden.model, np.array([rows.duration.min(), rows.duration.max()])
    lower, upper = inner_domain(model)
    if everywhere:
        first, variance = hidden.first_moments()
        mean, spread = np.append(mean, np.clip(first, lower, upper)), np.append(spread, 1.5 * np.sqrt(variance))
        durations[1] = max(np.bincount(np.cumsum(rows.opens), rows.duration * ~rows.opens).max(), durations[1])
    below, above = np.minimum(3 * spread, 0.9 * (mean - lower)), np.minimum(3 * spread, 0.9 * (upper - mean))
    hull = np.array([np.min(mean - below), np.max(mean + above)])
    if hidden.initial.is_stationary:
        durations[1] = 1e6 * rows.duration.max()
    window = find_window(model, hull.astype(float_type()), durations.astype(float_type()), free=True)
    return window if np.isnan(window.fault) and np.isfinite(window.mesh).all() else None


def window_for_modes(hidden: Hidden, rows: Rows, mean: Array, spread: Array) -> Window | None:
    """If some row points to several states, a window that holds them all. The rough moments follow only one."""
    if hidden.law.is_gaussian:
        return None
    window = window_around(hidden, rows, mean, spread, everywhere=True)
    return window if window is not None and has_several_modes(hidden, rows, window.mesh) else None


def horizon_of(rows: Rows) -> float | None:
    """None if no one ladder spans the durations."""
    unit = np.median(rows.duration)
    horizon = unit * 2 ** np.ceil(np.log2(rows.duration.max() / unit) + 1e-3)
    return None if rows.duration.min() < horizon * 2.0 ** (BITS - generator.LEVELS) else horizon


def bounded_windows(hidden: Hidden, rows: Rows, mean: Array, spread: Array) -> list[Window]:
    """For a model that absorbs or wraps around, the narrowest first."""
    model, first = hidden.model, hidden.first_moments()
    mean, spread = np.append(mean, first[0]), np.append(spread, np.sqrt(first[1][0]))
    hull = np.clip([np.min(mean - 4 * spread), np.max(mean + 4 * spread)], *model.domain).astype(float_type())
    # The rough moments know no boundary, so paths may go farther from them than one step takes them.
    longest = rows.duration.max() * np.geomspace(1, max(np.ptp(rows.time) / rows.duration.max(), 4), 3)
    durations = np.stack([np.full(3, rows.duration.min()), longest], 1).astype(float_type())
    windows = [bounded_window(model, hull, span, free=True) for span in durations[: 1 if period_of(model) else 3]]
    check_window(windows[0])
    return [window for window in windows if np.isnan(window.fault)]
