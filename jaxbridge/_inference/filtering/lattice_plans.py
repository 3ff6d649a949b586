"""Choosing the lattice filter's window and cells for some parameters."""

import dataclasses

import numpy as np

from ..._boundaries import bounded_window
from ..._observations import Hidden
from ..._runtime import Array, constant, float_type
from ..._scalar import Window, check_window, coefficients_at, find_window, generator, make_chart
from ..._sde import inner_domain, period_of
from .lattice import BITS, LOOSE, MOST_CELLS, Lattice, rungs_for
from .modes import has_several_modes
from .timeline import Rows

_CELLS, _LAST_RESORT = (128, 256, 512), (512, MOST_CELLS)
_POINTS = (8, 32, 128, 512)  # between two nodes. All but the first are for rows that point to several states.
_WIDEST_CELL = 0.75  # of the coarser lattice, in the deviations of a step and of the state


def _window(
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


def window_for_modes(hidden: Hidden, rows: Rows, mean: Array, variance: Array) -> Window | None:
    """If some row points to several states, a window that holds them all. The rough moments follow only one."""
    if hidden.law.is_gaussian:
        return None
    window = _window(hidden, rows, mean, np.sqrt(np.maximum(variance, 0)), everywhere=True)
    return window if window is not None and has_several_modes(hidden, rows, window.mesh) else None


def _horizon(rows: Rows) -> float | None:
    """None if no one ladder spans the durations."""
    unit = np.median(rows.duration)
    horizon = unit * 2 ** np.ceil(np.log2(rows.duration.max() / unit) + 1e-3)
    return None if rows.duration.min() < horizon * 2.0 ** (BITS - generator.LEVELS) else horizon


def _blank_plan(window: Window, rows: Rows, horizon: float) -> Lattice:
    return Lattice(window, np.asarray(horizon, float_type()), *rungs_for(rows, horizon, 1)[:2], np.float32(LOOSE), 0)


def planned_lattice(
    hidden: Hidden,
    rows: Rows,
    mean: Array,
    variance: Array,
    least_cells: int = 0,
    last_resort: bool = False,
    modes: Window | None = None,
) -> Lattice | None:
    """None where no lattice resolves the steps and the observations. The moments are rough ones of each row's state.

    As a `last_resort` the lattice may be a slow one. So it may with `modes`, which is from `window_for_modes`.
    """
    spread = np.sqrt(np.maximum(variance, 0))
    seen, horizon = rows.seen.any(1), _horizon(rows)
    if horizon is None or (window := modes or _window(hidden, rows, mean[seen], spread[seen])) is None:
        return None
    sharpest = np.quantile(spread[seen] / coefficients_at(hidden.model, mean[seen]).sigma, 0.1)
    span = 2 * float(make_chart(constant(hidden.model), window).span) / _WIDEST_CELL
    for_rows, for_steps = span / (sharpest + 1e-30), span / np.sqrt(np.quantile(rows.duration, 0.25))

    def enough(wanted: float) -> list[int]:
        return [own for own in _CELLS if own >= max(wanted / (1 + (own == _CELLS[-1]) / 2), least_cells)]

    sizes = [(cells, 0) for cells in enough(max(for_rows, for_steps))]
    if last_resort:
        sizes = [(cells, 0) for cells in _LAST_RESORT[bool(sizes) :]]
    if modes is not None or last_resort:
        cells = (enough(2 * for_steps) or [MOST_CELLS])[0]
        counts = [own for own in _POINTS[: 1 if modes is None else None] if 4 * cells * own >= for_rows]
        sizes += [(min(cells << more, MOST_CELLS), own) for more, own in enumerate(counts[:3])]
    plan = _blank_plan(window, rows, horizon)
    for cells, points in sizes:
        if (plan := dataclasses.replace(plan, cells=cells, points=points)).stricter().height(None, hidden, rows).sound:
            return plan
    return None


def planned_chain(
    hidden: Hidden, rows: Rows, mean: Array, variance: Array, least_cells: int = 0, rough: bool = False
) -> Lattice:
    """Likewise for a model that absorbs or wraps around. No other filter serves it, so this is the best there is.

    A `rough` one only judges a first guess.
    """
    if (horizon := _horizon(rows)) is None:
        raise ValueError(
            "The longest time between two rows is over 8,000 times the shortest, which the lattice cannot span. Merge "
            "rows that are nearly simultaneous, or add rows of NaN in the long gaps."
        )
    model, first, spread = hidden.model, hidden.first_moments(), np.sqrt(np.maximum(variance, 0))
    mean, spread = np.append(mean, first[0]), np.append(spread, np.sqrt(first[1][0]))
    hull = np.clip([np.min(mean - 4 * spread), np.max(mean + 4 * spread)], *model.domain).astype(float_type())
    # The rough moments know no boundary, so paths may go farther from them than one step takes them.
    longest = rows.duration.max() * np.geomspace(1, max(np.ptp(rows.time) / rows.duration.max(), 4), 3)
    durations = np.stack([np.full(3, rows.duration.min()), longest], 1).astype(float_type())
    windows = [bounded_window(model, hull, own, free=True) for own in durations[: 1 if period_of(model) else 3]]
    check_window(windows[0])
    plans = [_blank_plan(own, rows, horizon) for own in windows if np.isnan(own.fault)]
    for cells in (own for own in (*_CELLS, MOST_CELLS) if own >= least_cells):
        strains = []
        for plan in (plans := [dataclasses.replace(own, cells=cells) for own in plans]):
            strains.append(np.nan_to_num(plan.strain(hidden, rows), nan=np.inf))
            if strains[-1] < 1:
                return plan
        # Halving the cells quarters the strain, unless the data are impossible at these parameters.
        hopeless = min(strains) > 20 * LOOSE * (MOST_CELLS / cells) ** 2
        plans = [plans[place] for place in np.argsort(strains) if strains[place] <= 2 * min(strains)]
        if (rough or hopeless) and cells >= _CELLS[1]:
            break
    return plans[0]
