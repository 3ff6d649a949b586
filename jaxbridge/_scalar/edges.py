"""Whether a window that was made for other parameters or ends still holds the bridges.

A window is made so that paths reach its edges with a probability of exp(-25). Its tables stop there, so a
bridge that would go farther is silently cut short. These are the same bounds, read from a chart.
"""

import numpy as np

from .._runtime import Array, hybrid, running_max, xp
from .._sde import Status
from .cover import Charted

EDGE_TOLERANCE = 3e-4
_NODES = 8


@hybrid
def edge_probability(part: Charted) -> Array:
    """Roughly, that each bridge, or in a free window a stationary path, reaches an edge that is not a wall."""
    chart, ends, duration, window = part.chart, part.ends, part.duration, part.window
    # The potential is singular at a wall, but a path does not linger there.
    clearance = xp.minimum(xp.sqrt(duration) / 2, chart.span / 4)
    clear = xp.clip(ends, chart.walls[0] * clearance, chart.span - chart.walls[1] * clearance)
    level = xp.maximum(chart.read(chart.potential, clear).max(0), 0)
    probability, nodes = xp.zeros_like(duration), (np.arange(_NODES) + 0.5)[:, None] / _NODES
    for wall, order, distances in zip(chart.walls, (1, -1), (ends, chart.span - ends), strict=True):
        # Here tables and distances run inward from the edge.
        potential, log_speed, nearest = chart.potential[::order], chart.log_speed[::order], distances.min(0)
        gain = duration * (level - xp.clip(-chart.read(running_max(-potential), nearest), 0, level))
        by_noise = 2 * distances.prod(0) / duration - gain
        barrier = 2 * nearest * xp.sqrt(2 * xp.maximum(chart.read(potential, nodes * nearest) - level, 0)).mean(0)
        climb = window.finite_speed * (chart.read(running_max(log_speed), nearest) - log_speed[0])
        cost = xp.maximum(xp.maximum(by_noise, barrier), climb)
        cost = xp.minimum(cost, log_speed.max() - log_speed[0]) if window.free else cost
        probability = xp.maximum(probability, xp.where(wall, 0, xp.exp(-cost)))
    return xp.where((part.status == Status.OUTSIDE_PLAN) | xp.isnan(probability), 1, probability)
