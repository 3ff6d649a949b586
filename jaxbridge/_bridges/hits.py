"""Stationary paths that try to hit a given path: the auxiliary diffusions of Section 2.3.

They start from the stationary law, as in the corrigendum (Bladt, Mider and Sørensen 2021), and may
hit between grid points.
"""

import math

import jax.numpy as jnp
from jax import lax

from .._numerics import (
    Successes,
    find_cell,
    first_successes,
    lanes_for,
    later,
    normal_pairs,
    paired_steps,
    running_sum,
    small_power_of_two,
    take,
    two_rows,
    uniform_pairs,
    uniforms,
)
from .._runtime import Array, hybrid, record, tuning, xp
from .._scalar import Chart, UnitProcess, cell_shares

_QUANTILES = 4096


@record
class StationaryStarts:
    """Quantiles of the stationary law on a chart, at the chances u^4 / 2 from each end."""

    quantiles: Array

    def draw(self, seed: Array, row: int, count: int) -> Array:
        side, chance = uniform_pairs(seed, row, (count,))
        position = jnp.sqrt(jnp.sqrt(chance)) * _QUANTILES
        position = jnp.where(side < 0.5, position, 2 * _QUANTILES - position)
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


def hits(
    seed: Array, process: UnitProcess, starts: StationaryStarts, targets: Array, shares: Array, durations: Array
) -> Array:
    """For each column of `targets`, a path in pairs, whether one new stationary path hit it.

    The path is drawn on the grid. If the gaps to the target at the ends of a step have one sign, the two
    met inside it with the chance exp(-gap * next gap / step).
    """
    lanes, steps = targets.shape[1], paired_steps(shares)
    roots, rates, scale, inverse = jnp.sqrt(steps), -math.log2(math.e) / steps, jnp.sqrt(durations), 1 / durations

    def advance(row: Array, state: Array) -> Array:
        x, missed = state.real, state.imag
        normal, (behind, here) = normal_pairs(seed, row, (lanes,)), two_rows(targets, row)
        points = later(behind), here.real, here.imag
        for k, noise in enumerate((normal.real, normal.imag)):
            moved = process.heun_step(x, roots[row, k] * scale, noise)
            product = (x - points[k]) * (moved - points[k + 1])
            chance = small_power_of_two(product * (inverse * rates[row, k]))
            x, missed = moved, jnp.where(product <= 0, 0, missed - missed * chance)
        return lax.complex(x, missed)

    first = lax.complex(starts.draw(seed, len(steps), lanes), jnp.ones(lanes))
    missed = lax.fori_loop(0, len(steps), advance, first, unroll=tuning().unroll).imag
    return uniforms(seed, len(steps) + 1, (lanes,)) > missed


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
    quota: Array | None = None,
) -> Successes:
    """The number T of stationary paths until one hits, `repeats` times for each row of `paths`.

    The rows hold pairs, and are shared evenly among the intervals, in order. With a `quota`, only that many
    of each interval's are tried.
    """
    per_interval = len(paths) // len(durations) * repeats

    def attempt(seed: Array, slots: Array) -> tuple[Array, None]:
        interval = jnp.zeros(1, jnp.int32) if len(durations) == 1 else lax.div(slots, jnp.int32(per_interval))
        targets = take(paths, lax.div(slots, jnp.int32(repeats))).T
        return hits(seed, process, starts, targets, shares, durations[interval]) | skipped[interval], None

    slots = jnp.zeros(len(paths) * repeats)
    lanes, quota = lanes_for(len(shares), len(slots)), None if quota is None else quota * repeats
    return first_successes(seed, attempt, None, slots, per_interval, max_tries, lanes, quota)
