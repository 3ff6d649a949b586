"""How many steps each interval needs, judged along the path. Halving them later shows whether that was enough.

Coarse steps make some moves too likely and others too rare, and over a series those errors cancel. They no longer do
if the surprising rows get finer steps than the others: 600 rows then gain 6 in log-likelihood where they should lose 1.
So a row's steps are foreseen from the rows before it, and its own path counts only where they would not do at all.
"""

import numpy as np

from ..._general import Local, bounds, has_breaks, is_degenerate, just_inside, level_for_time, local_at, pieces_for
from ..._observations import Hidden
from ..._runtime import array_module, is_traced, select_rows
from ..._sde import Intervals, Model, is_linear
from .timeline import Layout, Rows

MOST_STEPS, MOST_NODES = 2**10, 2**21
_STEP_IN_TIME_SCALES = 0.4
_DEFECT = 0.02  # the error of an interval's mean, in its deviations
_MOST_GROWTH = 8.0
_LEEWAY = 2.0  # by this factor a row may need more steps than were foreseen
_BLIND_PIECES = 16  # under `jit` without a plan


def steps_for(hidden: Hidden, rows: Rows, layout: Layout, centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """From the moments at the nodes of some layout. A linear model's steps are exact."""
    if is_linear(model := hidden.model):
        return np.ones(len(rows), int)
    arrivals, starts = layout.arrivals, np.append(0, layout.arrivals[:-1] + 1)
    along = _, _, centre, local = _along(model, rows, layout, centre)
    rates = np.maximum.reduceat(local.rate, starts)
    by_rate = np.clip(rates, *np.quantile(rates, [0.5, 0.95]) * [1, 4]) * rows.duration / _STEP_IN_TIME_SCALES
    by_time = level_for_time(model, rows.time - rows.duration, rows.duration, centre[arrivals])
    # Where the noise leaves out a direction, only several steps together reach it.
    least = 4 if np.mean(is_degenerate(local)) > 0.5 else 2
    least = least * np.sqrt(np.maximum(rows.duration / np.median(rows.duration) / 1.1, 1))
    least = np.maximum(least, np.where(by_time > 8, by_time, 0))
    if layout.count > len(rows):
        defects = _defects(model, rows, layout, covariance, along)
        by_defect = layout.counts * np.sqrt(np.add.reduceat(defects, starts) / _DEFECT)
        by_rate = np.clip(np.nan_to_num(by_defect), by_rate, _MOST_GROWTH * np.maximum(by_rate, least))
    counts = np.maximum(_foreseen(rows, by_rate), least)
    return np.minimum(np.ceil(counts - 1e-6), np.clip(MOST_NODES // len(rows), 2, MOST_STEPS)).astype(int)


def _foreseen(rows: Rows, needs: np.ndarray) -> np.ndarray:
    """As many steps in a unit of time as the row before needed, and at least the mean of all rows."""
    density = np.where(rows.opens, 0, needs / rows.duration)
    mean = density @ rows.duration / max(rows.duration @ ~rows.opens, rows.duration.min())
    # A short row's need is not passed on to a long one in full.
    before = np.roll(density, 1) * np.minimum(np.roll(rows.duration, 1), rows.duration)
    foreseen = np.maximum(before, mean * rows.duration)
    return np.where(needs > _LEEWAY * foreseen, needs, foreseen)


def likely_error(hidden: Hidden, rows: Rows, layout: Layout, centre: np.ndarray, covariance: np.ndarray) -> float:
    """What the drift's steps may cost the log-likelihood. The defects partly cancel."""
    return (
        float(np.nansum(_defects(hidden.model, rows, layout, covariance, _along(hidden.model, rows, layout, centre))))
        / 3
    )


def _along(
    model: Model, rows: Rows, layout: Layout, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Local]:
    """Each node's time, step, state and coefficients."""
    row, centre = layout.row[: len(centre)], np.clip(np.nan_to_num(centre), *bounds(model))
    step = rows.duration[row] * layout.share[: len(row)]
    time = rows.time[row] - rows.duration[row] * layout.ahead[: len(row)]
    if has_breaks(model):  # a step from the node might pass one, so the step to it stands in
        time, last = just_inside(model, time - step * ~rows.opens[row], step)
        step = last - time
    return time, step, centre, Local(*(np.nan_to_num(x, posinf=0, neginf=0) for x in local_at(model, time, centre)))


@np.errstate(all="ignore")
def _defects(model: Model, rows: Rows, layout: Layout, covariance: np.ndarray, along: tuple) -> np.ndarray:
    """How far Heun's step without noise is from two half steps, in the deviations that a whole interval has.

    The rates do not show this where the model curves, or moves fast against its noise.
    """
    time, step, centre, local = along

    def drift(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return local_at(model, t, np.clip(np.nan_to_num(x), *bounds(model))).drift

    def heun(t: np.ndarray, x: np.ndarray, slope: np.ndarray, step: np.ndarray) -> np.ndarray:
        return (slope + drift(t + step, x + slope * step[:, None])) * step[:, None] / 2

    half, span = heun(time, centre, local.drift, step / 2), rows.duration[layout.row[: len(step)], None, None]
    rest = heun(time + step / 2, centre + half, drift(time + step / 2, centre + half), step / 2)
    defect = heun(time, centre, local.drift, step) - half - rest
    passed = local.slope @ local.noise * np.minimum(span, 1 / local.rate[:, None, None])
    loadings = np.concatenate([local.noise + passed / 2, passed / 12**0.5], -1)
    spread = loadings @ loadings.swapaxes(1, 2) * span + covariance / 4
    scale = np.sqrt(np.einsum("kii->ki", spread) + 1e-4 * (local.drift * span[:, 0]) ** 2 + 1e-10 * centre**2 + 1e-60)
    correlation = np.nan_to_num(spread / scale[:, None] / scale[..., None]) + 1e-4 * np.eye(centre.shape[1])
    defect = np.nan_to_num(defect / scale)[..., None]
    return np.sqrt(np.abs(np.sum(defect * np.linalg.solve(correlation, defect), (1, 2))))


def intervals_between(hidden: Hidden, rows: Rows) -> Intervals:
    """One that ends at each row, all at the first state. Where a series opens it means nothing."""
    mean = hidden.first_state().mean if is_traced(hidden) else hidden.first_moments()[0]
    numbers = array_module(mean)
    states = numbers.tile(numbers.nan_to_num(mean), (len(rows), 1))
    return Intervals(states, states, 0 * states, rows.duration, rows.time - rows.duration)


def pieces_of(hidden: Hidden, rows: Rows) -> tuple[int, tuple[str, ...]]:
    """In how many a linear model's coefficients are followed through an interval, and any doubt about that."""
    if not (is_linear(hidden.model) and hidden.model.time_dependent) or (not is_traced(rows) and rows.opens.all()):
        return 1, ()
    if is_traced(hidden, rows):
        return _BLIND_PIECES, ()
    pieces, _, status = pieces_for(hidden.model, select_rows(intervals_between(hidden, rows), ~rows.opens))
    doubt = "The coefficients change too fast in time to be followed between the observations. Add rows of NaN there."
    return pieces, (doubt,) * bool(status.any())
