"""How far the estimators that were planned for one model are stretched by another, or by other data.

A strain is the worst of an interval's sources of error, each as a multiple of its tolerance.
"""

from typing import Any

import numpy as np

from ..._runtime import Array, hybrid, xp
from ..._scalar import CHART_CELLS, EDGE_TOLERANCE, Charted, assess, edge_probability, on_chart, walls
from ..._sde import Intervals, Model, Status
from . import girsanov
from .allocation import LATTICE_TOLERANCE, Allotment

# The planner's limits, widened so that nearby parameters pass.
_MOST_LENGTH, _MOST_AT_WALL = 1.25 * girsanov.LONGEST_IN_TIME_SCALES, 4 * walls.NEGLIGIBLE
_MOST_LATTICE_ERROR = 2 * LATTICE_TOLERANCE
_MOST_VARIANCE = 8.0  # of an antithetic pair's weight, relative to its squared mean
_NEGLIGIBLE_BIAS = 0.05  # of the whole log-likelihood


def strain(model: Model, intervals: Intervals, allotment: Allotment, samples: int, variance: Array) -> Array:
    """For each of the allotment's rows. `variance` is that of the lattice's estimates, if the lattice serves them."""
    part = on_chart(model, intervals, allotment.rows, allotment.window, 2 * allotment.cells or CHART_CELLS)
    now = None if allotment.guide is None else assess(part)
    return _worst_strain(part, allotment, now, samples, variance)


@hybrid
def _worst_strain(part: Charted, allotment: Allotment, now: Any, samples: int, variance: Array) -> Array:
    strains, duration = [edge_probability(part) / EDGE_TOLERANCE], part.duration
    if (guide := allotment.guide) is None:
        strains.append(xp.sqrt(variance) / _MOST_LATTICE_ERROR)
    else:
        # A proposal that has the wrong tilt adds this to the variance of a log weight.
        twist = now.curvature * part.move - guide.tilt_change
        stale = duration**3 * ((now.tilt - guide.tilt) ** 2 + twist**2 / 60) / 12
        spread = xp.where(allotment.wanted, xp.cosh(stale) * (2 / now.efficiency - 1) - 1, 0)
        # The log of a mean weight is corrected to first order. What is left adds up over the intervals.
        errors = 2 * spread / samples
        bias = 3 * xp.sum(errors**2) / (_NEGLIGIBLE_BIAS + xp.sqrt(xp.abs(errors.sum())) / 2)
        strains += [now.rate * duration / _MOST_LENGTH, now.at_wall / _MOST_AT_WALL]
        strains += [xp.maximum(spread / _MOST_VARIANCE, bias), xp.where(part.status == Status.OK, 0, np.inf)]
    return xp.where(allotment.wanted, xp.nan_to_num(xp.stack(strains).max(0), nan=np.inf, posinf=np.inf), 0)
