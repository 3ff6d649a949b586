"""How far the estimators that were planned for one model are stretched by another, or by other data.

A strain is the worst of an interval's sources of error, each as a multiple of its tolerance.
"""

import numpy as np

from .._bridges.assessment import assess
from .._bridges.cover import part_on
from .._bridges.edges import EDGE_TOLERANCE, edge_chance
from .._bridges.guided import WALL_TOLERANCE
from .._bridges.status import Status
from .._bridges.tasks import Intervals
from .._numerics.records import Array, numpy_for
from ..models._chart import CHART_CELLS
from ..models._coefficients import Coefficients
from .allocation import LATTICE_TOLERANCE, Share
from .girsanov import LONGEST_IN_TIME_SCALES

# The planner's limits, widened so that nearby parameters pass.
_MOST_LENGTH, _MOST_WALL_CHANCE = 1.25 * LONGEST_IN_TIME_SCALES, 4 * WALL_TOLERANCE
_MOST_LATTICE_ERROR = 2 * LATTICE_TOLERANCE
_MOST_VARIANCE = 8.0  # of an antithetic pair's weight, relative to its squared mean
_NEGLIGIBLE_BIAS = 0.05  # of the whole log-likelihood


def strain(model: Coefficients, intervals: Intervals, share: Share, samples: int, variance: Array) -> Array:
    """For each of the share's rows. `variance` is that of the lattice's estimates, if the lattice serves them."""
    _, _, chart, tasks = part_on(model, intervals, share.rows, share.window, 2 * share.cells or CHART_CELLS)
    numpy = numpy_for(chart, tasks, variance, share)
    strains = [edge_chance(chart, tasks, share.window.finite_speed) / EDGE_TOLERANCE]
    with np.errstate(all="ignore"):
        if (guide := share.guide) is None:
            strains.append(numpy.sqrt(variance) / _MOST_LATTICE_ERROR)
        else:
            now, duration = assess(chart, tasks.origin, tasks.move, tasks.duration), tasks.duration
            # A proposal that is bowed the wrong way adds this to the variance of a log weight.
            stale = duration**3 * ((now.tilt - guide.tilt) ** 2 + (now.bend * tasks.move - guide.twist) ** 2 / 60) / 12
            spread = numpy.where(share.wanted, numpy.cosh(stale) * (2 / now.efficiency - 1) - 1, 0)
            # The log of a mean weight is corrected to first order. What is left adds up over the intervals.
            errors = 2 * spread / samples
            bias = 3 * numpy.sum(errors**2) / (_NEGLIGIBLE_BIAS + numpy.sqrt(numpy.abs(errors.sum())) / 2)
            strains += [now.rate * duration / _MOST_LENGTH, now.wall_chance / _MOST_WALL_CHANCE]
            strains += [numpy.maximum(spread / _MOST_VARIANCE, bias), numpy.where(tasks.status == Status.OK, 0, np.inf)]
    worst = numpy.nan_to_num(numpy.stack(strains).max(0), nan=np.inf, posinf=np.inf)
    return numpy.where(share.wanted, worst, 0)
