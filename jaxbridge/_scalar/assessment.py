"""How well guided proposals will do on each interval, judged before any is drawn.

The proposal is the bridge that the transformed process would have if its potential V were linear, with the
slope `tilt`. A fixed set of pilot paths gives the spread of the weights. Their slowest mode is spread
almost three times too wide, so they also find far valleys that proposals would seldom visit.
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from scipy.special import ndtri

from .._numerics import running_sum, take
from .._runtime import (
    Array,
    compiled,
    from_chunks,
    hybrid,
    in_batches,
    in_chunks,
    is_traced,
    log_sum_exp,
    select_rows,
    to_host,
    tuning,
    xp,
)
from . import walls
from .chart import Chart
from .cover import Charted

_NODES, _PATHS, _WIDENING = 8, 48, 2.7
_TIMES = (np.arange(_NODES) + 0.5) / _NODES
_ARCH = _TIMES * (1 - _TIMES) / 2
_MOST_ON_HOST, _A_CALL = 2816, 2**15  # intervals that NumPy assesses, and that one compiled call does
_HOST_CHUNK = 256  # intervals whose pilot paths NumPy holds at once
GOOD_EFFICIENCY = 0.3  # Below it, the pilot paths are too few to vouch for the weights.


def _pilot() -> tuple[np.ndarray, np.ndarray]:
    """Standard Brownian bridges at `_TIMES`, and their log quadrature weights."""
    modes = np.arange(1, _NODES + 1)
    index = np.arange(_PATHS)[:, None]
    roots = np.sqrt([2, 3, 5, 7, 11, 13, 17])
    slowest = _WIDENING * ndtri((index + 0.5) / _PATHS)
    normals = np.hstack([slowest, ndtri((((index + 1) * roots) % 1).clip(0.02, 0.98))])
    log_weights = -(slowest[:, 0] ** 2) / 2 * (1 - _WIDENING**-2)
    paths = normals @ (np.sqrt(2) * np.sin(np.pi * modes[:, None] * _TIMES) / (np.pi * modes[:, None]))
    return paths, log_weights - np.log(np.exp(log_weights).sum())


_PILOT = _pilot()


class Assessment(NamedTuple):
    tilt: Array
    curvature: Array  # the mean of V'' along the proposal's mean path
    efficiency: Array  # Kish's, of the weights
    rate: Array  # steps must be short against its inverse
    at_wall: Array  # of touching a wall that repels too weakly for the weights to be right


@hybrid
def killing_potential(chart: Chart) -> Array:
    """The potential, with paths that leave the chart given no weight."""
    edge = xp.full(1, 1e30, chart.potential.dtype)
    return xp.concatenate([edge, chart.potential[1:-1], edge])


def _curvatures(chart: Chart) -> Array:
    """|V''|, over a few cells, less the rounding noise of the table."""
    values, gap = chart.potential, 4
    second = xp.abs(values[2 * gap :] - 2 * values[gap:-gap] + values[: -2 * gap])
    noise = 8 * np.finfo(np.float32).eps * (xp.abs(values[gap:-gap]) + chart.drift[gap:-gap] ** 2)
    return xp.pad(xp.maximum(second - noise, 0), gap, mode="edge") / (gap * chart.spacing) ** 2


def force_changes(chart: Chart, ends: Array) -> tuple[Array, Array, Array]:
    """V' at the `ends`, and the total variations of V' and V'' between them, which miss no narrow feature."""
    gap = 4
    values, width = chart.potential[::gap], gap * chart.spacing
    noise = 4 * np.finfo(np.float32).eps * (xp.abs(values) + chart.drift[::gap] ** 2)
    places = xp.clip(ends / width, 0, len(values) - 1)
    first, last = xp.floor(places.min(0)).astype(xp.int32), xp.floor(places.max(0)).astype(xp.int32)

    def variation(order: int) -> Array:
        changes = xp.maximum(xp.abs(xp.diff(values, order)) - 2**order * noise[1 : 1 - order], 0)
        # The cap keeps a singular wall from drowning the rest of the sum in rounding.
        totals = running_sum(xp.pad(xp.minimum(xp.nan_to_num(changes), 1e3 / chart.span**2), (1, order - 1)))
        return xp.maximum(take(totals, last) - take(totals, first), 0) / width ** (order - 1)

    slopes = (chart.read(chart.potential, ends + width) - chart.read(chart.potential, ends - width)) / (2 * width)
    return slopes, variation(2), variation(3)


def _tilt(chart: Chart, line: Array, duration: Array) -> tuple[Array, Array]:
    """V' and V'' averaged along the proposal's mean path. That path depends on V', so they are found by iteration."""
    tilt, arch = xp.zeros_like(duration), _ARCH.copy()
    weights = arch / arch.sum()
    for _ in range(3):
        path = line - tilt * duration**2 * arch
        room = xp.minimum(path, chart.span - path)
        gap = xp.maximum(xp.minimum(0.4 * xp.sqrt(duration), room / 3), chart.spacing)
        below, here, above = (chart.read(chart.potential, path + k * gap) for k in (-1, 0, 1))
        slope = xp.sum((above - below) / (2 * gap) * weights, axis=-1, keepdims=True)
        curvature = xp.sum((above - 2 * here + below) / gap**2 * weights, axis=-1, keepdims=True)
        tilt = tilt + (slope - tilt) / (1 + xp.maximum(curvature, 0) * duration**2 / 10)
    return tilt, curvature


def _assess(chart: Chart, origin: Array, move: Array, duration: Array) -> Assessment:
    # Copies, because JAX may meet these arrays in either precision: see `precision.py`.
    times, arch, pilot_paths, pilot_log_weights = map(np.copy, (_TIMES, _ARCH, *_PILOT))
    root = xp.sqrt(duration)
    line = origin[:, None] + move[:, None] * times
    tilt, mean_curvature = _tilt(chart, line, duration[:, None])
    offsets = root[:, None, None] * pilot_paths - (tilt * duration[:, None] ** 2 * arch)[:, None]
    paths = line[:, None] + offsets
    rest = chart.read(killing_potential(chart), paths) - tilt[..., None] * offsets
    log_weights = -duration[:, None] * rest.mean(-1)
    log_weights = log_weights - log_weights.max(-1, keepdims=True)
    log_mean = log_sum_exp(pilot_log_weights + log_weights)
    efficiency = xp.exp(2 * log_mean - log_sum_exp(pilot_log_weights + 2 * log_weights))

    table = _curvatures(chart)

    def curvature_at(y: Array) -> Array:
        return take(table, xp.clip(y / chart.spacing + 0.5, 0, len(table) - 1).astype(xp.int32))

    weights = xp.exp(pilot_log_weights + log_weights - log_mean[:, None])
    # A heavy tail of |V''| by a wall matters through its root, the local rate.
    along = xp.sum(weights[..., None] * curvature_at(paths) ** 0.75, axis=1).max(-1) ** (4 / 3)
    curvature = xp.maximum(along, xp.maximum(curvature_at(origin), curvature_at(origin + move)) / 4)
    tilt = tilt[:, 0]
    displacement = xp.maximum(xp.abs(tilt) * duration * root / 4, 1)
    at_wall = walls.visit_probability(chart, xp.stack([origin, origin + move]), duration, walls.APPROACHED)
    lost = rest.max(-1).min(-1) > 1e20
    efficiency = xp.where(lost, 0, xp.nan_to_num(efficiency))
    return Assessment(tilt, mean_curvature[:, 0], efficiency, xp.sqrt(curvature * displacement), at_wall)


def _in_turn(chart: Chart, chunks: tuple[Array, ...], count: int = _A_CALL) -> Assessment:
    return from_chunks(lax.map(lambda chunk: _assess(chart, *chunk), chunks), count)


_hybrid, _compiled = hybrid(_assess), compiled(_in_turn)


def assess(part: Charted) -> Assessment:
    """For a few intervals NumPy is quicker than a compilation; for many it is not."""
    chart, columns, count = part.chart, (part.origin, part.move, part.duration), len(part.duration)
    size = tuning().pilot_intervals
    if is_traced(chart, columns):
        return _hybrid(chart, *columns) if count <= size else _in_turn(chart, in_chunks(columns, size), count)
    if count <= _MOST_ON_HOST:
        chunks = [select_rows(columns, slice(first, first + _HOST_CHUNK)) for first in range(0, count, _HOST_CHUNK)]
        return Assessment(
            *map(np.concatenate, zip(*(_hybrid(chart, *chunk) for chunk in chunks or [columns]), strict=True))
        )

    def of_call(rows: np.ndarray) -> Assessment:
        return _compiled(chart, select_rows(to_host(columns), rows.reshape(-1, size)))

    return in_batches(of_call, count, _A_CALL)
