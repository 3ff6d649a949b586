"""The law of one point of a bridge, between two known ones. Each draw is a smooth function of one normal number.

Where a few derivatives describe the potential along the way, the point is nearly normal, and costs a formula. Any other
has the density k(before, x, z) k(after, z, y), which is read from the kernel's table and inverted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr

from .._numerics import neighbours, quantile_position, stencil, take
from .._runtime import Array, constant, materialised, on_cpu
from .kernel import KernelTable
from .landscape import Landscape
from .reference import distance_from, log_wall_factor, rough_log_wall_factor

NEGLIGIBLE = 12.0  # minus the log of a density that is left out, against its peak
_VISITED = 6.0  # likewise of one where the model must be resolved
_NODES_A_POINT = 4  # of the table, for each point at which a law is evaluated
_SHARPEST = 2.0  # the second difference of a log density over those points, beyond which they do not resolve it
_TINY = 1e-18  # a time whose inverse square, which its derivative has, does not overflow
_NEAR_WALL = 0.15  # of a law's range. A wall so near becomes its end.


class Gap(NamedTuple):
    """The known positions on either side of a point, and the times to them. Either time may be zero."""

    left: Array
    right: Array
    before: Array
    after: Array


class NearlyNormal(NamedTuple):
    mean: Array
    variance: Array
    third_cumulant: Array  # over the variance
    holds: Array

    def draw(self, normal: Array) -> Array:
        """By Cornish and Fisher's expansion."""
        return (
            self.mean + jnp.sqrt(jnp.maximum(self.variance, 1e-30)) * normal + self.third_cumulant / 6 * (normal**2 - 1)
        )


def _tanh_ratio(square: Array, is_small: bool) -> Array:
    """tanh(x) / x from x², which may be slightly negative."""
    if is_small:
        return (945 + square * (105 + square)) / (945 + square * (420 + 15 * square))
    root = jnp.sqrt(jnp.maximum(square, 1e-6))
    return jnp.tanh(root) / root


def nearly_normal(landscape: Landscape, gap: Gap) -> NearlyNormal:
    """Exact for a quadratic potential, and to first order in its next two derivatives."""
    left, right, before, after = gap
    time, move = before + after, right - left
    early = before / jnp.maximum(time, _TINY)
    # A force counts by its covariance with the point, a triangle in time. These are the path's moments under that.
    centre, arch = left + move * ((1 + early) / 3), early * (1 - early)
    spread = move**2 * (1 - arch) / 18 + time * (1 + arch) / 6
    if landscape.linear:
        node: Array = len(landscape.cubics) // 2
        force, curvature = landscape.derivatives[node, :2]
    else:
        node = jnp.clip((centre * (1 / landscape.spacing) + 0.5).astype(jnp.int32), 0, len(landscape.cubics) - 1)
        force, curvature, third, fourth = neighbours(landscape.derivatives, 4 * node, 4)
        (length,) = neighbours(landscape.lengths, node, 1)
    off = centre - node * landscape.spacing
    force += off * curvature
    if not landscape.linear:
        force += third * (off**2 + spread) / 2
        curvature = jnp.maximum(
            curvature + third * off + fourth * spread / 2, constant(-4 / jnp.maximum(time, _TINY) ** 2)
        )
    # With w² the curvature, these are 2 tanh(w t / 2) / w for each of the two times.
    a, b = (gap * _tanh_ratio(curvature * gap**2 / 4, not landscape.linear) for gap in (before, after))
    pull_a, pull_b = curvature * a**2 / 4, curvature * b**2 / 4
    scale = 1 / jnp.maximum((1 + pull_a) * b + (1 + pull_b) * a, _TINY)
    offset = (left - centre) * (1 - pull_a) * b + (right - centre) * (1 - pull_b) * a - force * (a + b) * a * b / 2
    mean, variance = centre + offset * scale, a * b * scale
    if landscape.linear:
        return NearlyNormal(mean, variance, 0.0, True)
    covered = time + move**2 / 5 + 4 * (mean - left - move * early) ** 2
    is_known = time * arch < (np.finfo(mean.dtype).eps * centre) ** 2 + 1e3 * _TINY
    holds = ((covered < length**2) & (curvature * time**2 < 100)) | is_known
    return NearlyNormal(mean, variance, -third * variance**2 * time / 4, holds)


def _log_walls(factor: Callable[..., Array], table: KernelTable, ends: Array, times: Array, distances: list) -> Array:
    """What the walls add to the log density of points at these `distances` from them."""
    total = 0
    for side in np.flatnonzero(table.landscape.walled).tolist():
        slopes = distance_from(table.landscape, side, ends) / times
        total += factor(table.factors, side, *(slope * distances[side] for slope in slopes))
    return total


def _row_maxima(rows: Array) -> Array:
    """Folding first lets a CPU use its vectors."""
    while on_cpu() and rows.shape[1] > 8:
        left, right = jnp.split(rows, 2, 1)
        rows = jnp.where(left > right, left, right)
    return rows.max(1)


def _range(table: KernelTable, ends: Array, times: Array, line: Array, variance: Array, remainders: Array) -> Array:
    """(2, lanes): where the law lies, from its density at the table's nodes."""
    landscape, step, numbers = table.landscape, table.spacing, np.arange(table.nodes, dtype=line.dtype)
    nodes = (numbers + 0.5) * step

    def log_densities() -> Array:
        logs = remainders - (nodes - line[:, None]) ** 2 * (0.5 / variance)[:, None]
        return logs + _log_walls(rough_log_wall_factor, table, ends[..., None], times[..., None], [nodes, nodes[::-1]])

    logs = materialised(log_densities, step) if on_cpu() else log_densities()
    counts = logs >= _row_maxima(logs)[:, None] - NEGLIGIBLE
    first, last = -_row_maxima(jnp.where(counts, -numbers, -table.nodes)), _row_maxima(jnp.where(counts, numbers, 0))
    # A law that is narrower than the spacing is the reference's, moved by the remainder's slope and by the walls.
    node = jnp.clip((first + last) / 2 - 1, 0, table.nodes - 3).astype(jnp.int32)
    below, above = (take(remainders.ravel(), _row_starts(remainders) + node + k) for k in (0, 2))
    centre = jnp.clip(line + variance * (above - below) / (2 * step), 0, landscape.span)
    reach, pushes = jnp.sqrt((2 * NEGLIGIBLE + 4) * variance), 3 * jnp.maximum(landscape.orders + 0.5, 0)
    lower = centre - reach - pushes[1] * variance / (landscape.span - centre + reach)
    upper = centre + reach + pushes[0] * variance / (centre + reach)
    is_narrow = variance < (step / 2) ** 2
    return jnp.where(is_narrow, jnp.stack([lower, upper]), jnp.stack([first - 0.5, last + 1.5]) * step)


def _row_starts(rows: Array) -> np.ndarray:
    return np.arange(len(rows), dtype=np.int32) * rows.shape[1]


def _warped(w: Array, by_lower: Array, by_upper: Array) -> Array:
    """From [0, 1] to itself. It crowds points towards a wall, where the density is a power of the distance."""
    return w + w * (1 - w) * (by_upper * w - by_lower * (1 - w))


def _log_warp_slope(w: np.ndarray, by_lower: Array, by_upper: Array) -> Array:
    lower, upper = (1 - w) * (1 - 3 * w), w * (2 - 3 * w)
    logs = np.log([1 + 0 * w, 1 + upper, 1 - lower, 1 + upper - lower])
    return jnp.where(by_lower, jnp.where(by_upper, logs[3], logs[2]), jnp.where(by_upper, logs[1], logs[0]))


def tabulated(table: KernelTable, gap: Gap, normal: Array, is_judged: Array = None) -> tuple[Array, Array]:
    """A draw for each lane, and whether the table fails to resolve its law. A CPU tells that only if `is_judged`."""
    landscape, span, count = table.landscape, table.landscape.span, table.nodes // _NODES_A_POINT
    ends, times = jnp.stack(gap[:2]), jnp.maximum(jnp.stack(gap[2:]), 1e2 * _TINY)
    early = times[0] / (times[0] + times[1])
    line, variance = ends[0] + (ends[1] - ends[0]) * early, early * times[1]
    remainders = table.summed_rows(times, ends)
    lower, upper = _range(*constant((table, ends, times, line, variance, remainders)))
    rooms, near = (lower, span - upper), _NEAR_WALL * (upper - lower)
    at_walls = [landscape.walled[k] and landscape.walls[k] & (rooms[k] < near) for k in range(2)]
    lower = jnp.where(at_walls[0], 0, jnp.maximum(lower, 0))
    upper = jnp.where(at_walls[1] | (upper > span), span, upper)
    width, even = jnp.maximum(upper - lower, 1e-12 * span), (np.arange(count, dtype=line.dtype)[:, None] + 0.5) / count

    def log_densities() -> Array:
        share = _warped(even, *at_walls)
        node, weights = stencil((lower + width * share) * (1 / table.spacing) - 0.5, table.nodes)
        logs = sum(map(jnp.multiply, weights, neighbours(remainders, node + _row_starts(remainders), 4)))
        logs -= (lower - line + width * share) ** 2 * (0.5 / variance)
        if not any(landscape.walled):
            return logs
        distances = [lower + width * share, span - upper + width * (1 - share)]
        return logs + _log_walls(log_wall_factor, table, ends, times, distances) + _log_warp_slope(even, *at_walls)

    def judged() -> Array:
        return _is_unresolved(*constant((table, ends, lower + width * _warped(even, *at_walls), logs, at_walls)))

    logs = materialised(log_densities, span)
    position = quantile_position(
        logs, ndtr(normal), at_walls if any(landscape.walled) else None, 4 * landscape.orders + 4
    )
    is_skipped = is_judged is not None and on_cpu()
    unresolved = lax.cond(is_judged, judged, lambda: jnp.zeros(len(line), bool)) if is_skipped else judged()
    return lower + width * _warped((position + 0.5) / count, *at_walls), unresolved


def _is_unresolved(table: KernelTable, ends: Array, points: Array, logs: Array, at_walls: list[Array]) -> Array:
    logs = logs - logs.max(0)
    visited = logs > -_VISITED
    lowest = jnp.minimum(jnp.where(visited, points, np.inf).min(0), ends.min(0))
    highest = jnp.maximum(jnp.where(visited, points, 0).max(0), ends.max(0))
    # The power law by a wall is steep, but is allowed for.
    is_sharp = jnp.any((jnp.diff(logs[1:-1], 2, 0) < -_SHARPEST) & (logs[2:-2] > -_VISITED / 2), 0)
    is_cut = jnp.where(at_walls[0], False, visited[0]) | jnp.where(at_walls[1], False, visited[-1])
    return is_sharp | is_cut | table.landscape.is_rough(lowest, highest) | jnp.isnan(logs[0])
