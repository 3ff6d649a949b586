"""Finding one route: guide along it, see where the proposals go, and move it there.

For small noise this is Gauss-Newton's method for the most likely path. For large noise the route widens, and the guide
follows the model's mean behaviour over that width.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._runtime import Array, float_type, in_batches, is_traced, select_rows, with_rows
from .._sde import Intervals, Model
from .budget import SEARCH_SHARE, can_afford
from .guides import Routes, plain_routes
from .local import local_at
from .meshes import elapsed_at
from .pilots import clouds
from .proposals import LOST
from .scheme import sizes
from .warps import powers_at, warped_places

_WORSE, _NO_GAIN = 1.0, 0.1  # changes of the median log weight
_SHORT_MOVE = 0.5  # in widths of the route
_LEAST_STRIDE = 0.02
_EARLY_OR_LATE = 1.5  # time scales by which paths miss the time at which a route is unstable
_FIRM = 4.0  # a tether while a route moves, in rates at which paths fall off it
_PROBES, _FEWEST_MOVES = 64, 2


def straight_routes(model: Model, intervals: Intervals, elapsed: Array) -> Routes:
    """One for each interval."""
    share = np.asarray(elapsed, float_type())[:, None, None]
    centre = (1 - share) * intervals.start[:, None, None] + share * intervals.end[:, None, None]
    if not warped_places(model):
        powers = 0 * intervals.start + 1
    elif is_traced(model, intervals):
        powers = powers_at(model, intervals)
    else:
        powers = in_batches(lambda rows: powers_at(model, select_rows(intervals, rows)), len(centre), 256)
    return plain_routes(centre, powers, sizes(model)[1])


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
    merits, strides, active = np.full(count, -np.inf), np.ones(count), np.arange(count)
    for number in range(iterations + 1):
        if number > _FEWEST_MOVES and not can_afford(share=SEARCH_SHARE):
            break
        moving, trial = select_rows((intervals, between(best, aim, strides)), active)
        taken, log_weights = clouds(seed, model, moving, trial, level)
        taken.centre[:, -1, 0] = moving.end
        merit = np.median(log_weights, axis=1)
        usable = (log_weights.max(1) > LOST / 2) & np.isfinite(taken.centre + taken.spread).all((1, 2, 3))
        gain = merit - merits[active]
        better = usable & (gain > -_WORSE)
        moves = np.abs(taken.centre - trial.centre).max((1, 2)) / (taken.spread.max((1, 2)) + 1e-30)
        settled = better & np.isfinite(gain) & ((gain < _NO_GAIN) | (strides[active] == 1))
        settled &= moves.max(1) < _SHORT_MOVE
        rows = active[better]
        best, aim = jax.tree.map(lambda old, new: with_rows(old, rows, new[better]), (best, aim), (trial, taken))  # noqa: B023
        merits[rows] = merit[better]
        strides[active] = np.where(better, np.minimum(1.5 * strides[active], 1), strides[active] / 3)
        if not len(active := active[~settled & (strides[active] > _LEAST_STRIDE) & np.isfinite(merits[active])]):
            break
    return best, merits


def held_routes(
    seed: Array, model: Model, intervals: Intervals, routes: Routes, level: int, iterations: int, slack: np.ndarray
) -> Routes:
    """Routes that still cross their barriers when they did before, each moved some way towards the most likely one.

    While they move they are tethered firmly, which is Levenberg and Marquardt's method. At the end they are tilted, and
    tethered only where paths would fall off, at `slack` times that rate.
    """
    routes = dataclasses.replace(routes, tilt=0 * routes.tilt)
    for number in range(iterations):
        if number % 2 == 0:
            falling, tether_for = _stability(model, intervals, routes, level)
        everywhere = np.maximum(falling.max(1, keepdims=True), 1) * 0.6**number
        routes = dataclasses.replace(routes, tether=tether_for(_FIRM * np.maximum(falling, everywhere)))
        taken, log_weights = clouds(seed, model, intervals, routes, level)
        taken.centre[:, -1, 0] = intervals.end
        usable = (np.median(log_weights, axis=1) > LOST / 2) & np.isfinite(taken.centre + taken.spread).all((1, 2, 3))
        routes = routes.along(lambda old, new: np.where(usable[:, None, None, None], new, old), taken)  # noqa: B023
    falling, tether_for = _stability(model, intervals, routes, level)
    return dataclasses.replace(routes, tether=tether_for(slack[:, None] * falling), tilt=routes.control)


def _stability(model: Model, intervals: Intervals, routes: Routes, level: int) -> tuple[np.ndarray, Any]:
    """The rate at which paths fall off each point of a route, and the function that gives a tether of some rate.

    Rates are for a duration of one.
    """
    elapsed, every = elapsed_at(level), max(level // _PROBES, 1)
    points, duration = np.arange(0, level, every), intervals.duration[:, None].astype(float)
    local = local_at(model, intervals.start_time[:, None] + duration * elapsed[points], routes.centre[:, points, 0])
    slope, variance = (np.nan_to_num(x, posinf=0, neginf=0) for x in (local.slope, local.variance))
    nearest = np.minimum(np.round(elapsed * len(points)), len(points) - 1).astype(int)
    rates = np.linalg.eigvals(slope).real.max(-1).clip(0) * duration
    gaps = np.abs(elapsed[points, None] - elapsed[points]) - 1 / len(points)
    falling = np.max(rates[..., None] * (gaps * rates[..., None] < _EARLY_OR_LATE), axis=1)

    def tether_for(rates: np.ndarray) -> np.ndarray:
        # A component without noise is judged by what it receives from the others in that time.
        felt, coupling = variance * duration[..., None], (slope * (duration / (rates + 1))[..., None, None]) ** 2
        for _ in range(3):
            felt = np.where(felt > 0, felt, (coupling @ felt[..., None])[..., 0])
        return (rates[..., None] / np.sqrt(np.where(felt > 0, felt, np.inf)))[:, nearest, None]

    return falling, tether_for
