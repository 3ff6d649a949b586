"""Stationary paths that try to hit a given path: the auxiliary diffusions of Section 2.3.

They start from the stationary law, as in the corrigendum (Bladt, Mider and Sørensen 2021), and may
hit between grid points.
"""

import jax.numpy as jnp
from jax import lax

from .._numerics.hybrid import hybrid, xp
from .._numerics.interpolation import find_cell, take
from .._numerics.quadrature import running_sum
from .._numerics.random import derive, uniforms
from .._numerics.records import Array, record
from .._numerics.rejection import Outcome, first_successes
from .._paths.schemes import UnitProcess, walk_pairs
from .._paths.time_scale import cell_shares
from ..models._chart import Chart
from .splice import lanes_for, meeting_chances

_QUANTILES = 4096


@record
class StationaryStarts:
    """Quantiles of the stationary law on a chart, at the chances u^4 / 2 from each end."""

    quantiles: Array

    def draw(self, seed: Array, count: int) -> Array:
        lower = uniforms(seed, 0, (count,)) < 0.5
        position = jnp.sqrt(jnp.sqrt(uniforms(seed, 1, (count,)))) * _QUANTILES
        position = jnp.where(lower, position, 2 * _QUANTILES - position)
        index = jnp.clip(position.astype(jnp.int32), 0, 2 * _QUANTILES - 1)
        below = take(self.quantiles, index)
        return below + (position - index) * (take(self.quantiles, index + 1) - below)


@hybrid
def stationary_starts(chart: Chart) -> StationaryStarts:
    chances = xp.linspace(0, 1, _QUANTILES + 1) ** 4 / 2

    def from_edge(shares: Array) -> Array:
        below = running_sum(shares)
        cell = find_cell(below, chances)
        return (cell + xp.clip((chances - below[cell]) / xp.maximum(shares[cell], 1e-37), 0, 1)) * chart.spacing

    shares = cell_shares(chart)
    return StationaryStarts(xp.concatenate([from_edge(shares), chart.span - from_edge(shares[::-1])[-2::-1]]))


def hit_chances(
    seed: Array,
    process: UnitProcess,
    starts: StationaryStarts,
    targets: Array,
    shares: Array,
    durations: Array,
) -> Array:
    """For each column of `targets`, the chance that one new stationary path, seen on the grid, hit it."""
    lanes = targets.shape[1]
    halves = slice(lanes // 2), slice(lanes // 2, None)
    first = starts.draw(derive(seed, 0), lanes)
    parts = [durations if len(durations) == 1 else durations[half] for half in halves]
    walk = walk_pairs(
        seed,
        process.heun_step,
        lax.complex(*(first[half] for half in halves)),
        (shares, shares),
        lax.complex(*parts),
    )
    misses = [
        jnp.prod(1 - meeting_chances(path - targets[:, half], shares[:, None] * duration), axis=0)
        for path, half, duration in zip((walk.real, walk.imag), halves, parts, strict=True)
    ]
    return 1 - jnp.concatenate(misses)


def count_until_hit(
    seed: Array,
    process: UnitProcess,
    starts: StationaryStarts,
    paths: Array,
    shares: Array,
    durations: Array,
    skipped: Array,
    *,
    repeats: int,
    max_tries: int,
) -> Outcome:
    """The number T of stationary paths until one hits, `repeats` times for each row of `paths`.

    The rows are shared evenly among the intervals, in order.
    """
    per_interval = len(paths) // len(durations) * repeats

    def attempt(seed: Array, slots: Array) -> tuple[Array, None]:
        row, interval = slots // repeats, slots // per_interval
        targets = paths.at[row].get(mode="promise_in_bounds").T
        duration = durations if len(durations) == 1 else durations[interval]
        chances = hit_chances(seed, process, starts, targets, shares, duration)
        hit = uniforms(derive(seed, 1), 0, slots.shape) <= chances
        return hit | skipped[interval] | jnp.isnan(paths[row, 0]), None

    slots = jnp.zeros(len(paths) * repeats)
    return first_successes(seed, attempt, None, slots, per_interval, max_tries, 2 * lanes_for(len(shares)))
