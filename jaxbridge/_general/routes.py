"""Finding one route: guide along it, see where the proposals go, and move it there.

For small noise this is Gauss-Newton's method for the most likely path. For large noise the route widens, and the guide
follows the model's mean behaviour over that width.
"""

import jax
import numpy as np

from .._runtime import Array, hybrid, select_rows, xp
from .._sde import Intervals, Model
from .guides import Routes
from .pilots import clouds
from .proposals import LOST

_WORSE, _SETTLED = 1.0, 0.1  # changes of the median log weight
_SHORT_MOVE = 0.5  # in widths of the route
_LEAST_STRIDE = 0.02


@hybrid
def straight_routes(intervals: Intervals, elapsed: Array, *, columns: int = 1) -> Routes:
    """One for each interval."""
    share = elapsed[:, None, None]
    centre = (1 - share) * intervals.start[:, None, None] + share * intervals.end[:, None, None]
    return Routes(centre, 0 * centre, xp.zeros((*centre.shape[:-1], columns)), xp.zeros((len(centre), 1)))


def between(old: Routes, new: Routes, stride: Array) -> Routes:
    return jax.tree.map(lambda a, b: a + stride.reshape(-1, *[1] * (a.ndim - 1)) * (b - a), old, new)


def improved(
    seed: Array, model: Model, intervals: Intervals, routes: Routes, level: int, iterations: int
) -> tuple[Routes, np.ndarray]:
    """Each interval's one route after at most so many moves, and the median log weight of its proposals.

    A move that lowers that median is taken back, and tried again shorter.
    """
    count = len(intervals.duration)
    best, aim = routes, routes
    heights, strides, active = np.full(count, -np.inf), np.ones(count), np.arange(count)
    for _ in range(iterations + 1):
        own, trial = select_rows((intervals, between(best, aim, strides)), active)
        taken, log_weights = clouds(seed, model, own, trial, level)
        taken.centre[:, -1, 0] = own.end
        height = np.median(log_weights, axis=1)
        usable = (log_weights.max(1) > LOST / 2) & np.isfinite(taken.centre + taken.spread).all((1, 2, 3))
        gain = height - heights[active]
        better = usable & (gain > -_WORSE)
        moves = np.abs(taken.centre - trial.centre).max((1, 2)) / (taken.spread.max((1, 2)) + 1e-30)
        settled = better & np.isfinite(gain) & ((gain < _SETTLED) | (strides[active] == 1))
        settled &= moves.max(1) < _SHORT_MOVE
        rows = active[better]
        best, aim = jax.tree.map(lambda old, new: _replaced(old, rows, new[better]), (best, aim), (trial, taken))  # noqa: B023
        heights[rows] = height[better]
        strides[active] = np.where(better, np.minimum(1.5 * strides[active], 1), strides[active] / 3)
        if not len(active := active[~settled & (strides[active] > _LEAST_STRIDE) & np.isfinite(heights[active])]):
            break
    return best, heights


def _replaced(old: np.ndarray, rows: np.ndarray, new: np.ndarray) -> np.ndarray:
    old = old.copy()
    old[rows] = new
    return old
