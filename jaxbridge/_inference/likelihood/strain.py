"""How far the estimators that were planned for one model are stretched by another, or by other data.

A strain is the worst of an interval's sources of error, each as a multiple of its tolerance.
"""

from typing import Any

import numpy as np

from ..._bridges import EDGE_TOLERANCE, WALL_TOLERANCE, Tasks, assess, edge_chance, part_on
from ..._runtime import Array, hybrid, xp
from ..._scalar import CHART_CELLS, Chart
from ..._sde import Intervals, Model, Status
from .allocation import LATTICE_TOLERANCE, Share
from .girsanov import LONGEST_IN_TIME_SCALES

# The planner's limits, widened so that nearby parameters pass.
_MOST_LENGTH, _MOST_WALL_CHANCE = 1.25 * LONGEST_IN_TIME_SCALES, 4 * WALL_TOLERANCE
_MOST_LATTICE_ERROR = 2 * LATTICE_TOLERANCE
_MOST_VARIANCE = 8.0  # of an antithetic pair's weight, relative to its squared mean
_NEGLIGIBLE_BIAS = 0.05  # of the whole log-likelihood


def strain(model: Model, intervals: Intervals, share: Share, samples: int, variance: Array) -> Array:
    """For each of the share's rows. `variance` is that of the lattice's estimates, if the lattice serves them."""
    _, _, chart, tasks = part_on(model, intervals, share.rows, share.window, 2 * share.cells or CHART_CELLS)
    now = None if share.guide is None else assess(chart, tasks.origin, tasks.move, tasks.duration)
    return _worst_strain(chart, tasks, share, now, samples, variance)


@hybrid
def _worst_strain(chart: Chart, tasks: Tasks, share: Share, now: Any, samples: int, variance: Array) -> Array:
    strains, duration = [edge_chance(chart, tasks, share.window.finite_speed) / EDGE_TOLERANCE], tasks.duration
    if (guide := share.guide) is None:
        strains.append(xp.sqrt(variance) / _MOST_LATTICE_ERROR)
    else:
        # A proposal that is bowed the wrong way adds this to the variance of a log weight.
        stale = duration**3 * ((now.tilt - guide.tilt) ** 2 + (now.bend * tasks.move - guide.twist) ** 2 / 60) / 12
        spread = xp.where(share.wanted, xp.cosh(stale) * (2 / now.efficiency - 1) - 1, 0)
        # The log of a mean weight is corrected to first order. What is left adds up over the intervals.
        errors = 2 * spread / samples
        bias = 3 * xp.sum(errors**2) / (_NEGLIGIBLE_BIAS + xp.sqrt(xp.abs(errors.sum())) / 2)
        strains += [now.rate * duration / _MOST_LENGTH, now.wall_chance / _MOST_WALL_CHANCE]
        strains += [xp.maximum(spread / _MOST_VARIANCE, bias), xp.where(tasks.status == Status.OK, 0, np.inf)]
    return xp.where(share.wanted, xp.nan_to_num(xp.stack(strains).max(0), nan=np.inf, posinf=np.inf), 0)
