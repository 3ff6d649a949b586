"""Log transition densities of many intervals, by one estimator each. All are differentiable."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import derive, log_mean_weight, normal_pairs
from ..._runtime import (
    Array,
    compiled,
    compiled_for,
    from_chunks,
    hybrid,
    in_chunks,
    in_threads,
    is_traced,
    log_sum_exp,
    map_rows,
    power_of_two,
    select_rows,
    to_host,
    tuning,
    with_rows,
    xp,
)
from ..._scalar import Chart, Window, generator, locate, make_chart, sigma_at
from ..._sde import Intervals, Model
from . import girsanov
from .lattice_kernels import meet, tabulated_log_kernel

LEAST_PAIRS = 8
FEW_INTERVALS = 16


class Estimate(NamedTuple):
    log_density: Array
    variance: Array  # Monte Carlo variance, or the square of a discretisation error


@hybrid
def gathered(parts: list[tuple[Array, Array, Estimate]], *, count: int = 0) -> Estimate:
    """For `count` intervals, from parts that each have their rows, which of those are wanted, and their estimates."""
    total = xp.zeros((count + 1, 2))  # the last row takes what is not wanted
    for rows, wanted, part in parts:
        total = with_rows(total, xp.where(wanted, rows, count), xp.where(wanted, xp.stack(part), 0).T)
    return Estimate(total[:count, 0], total[:count, 1])


def _widest_tile() -> int:
    """The slots that are weighed together."""
    return 2 * tuning().lanes


def guided_density(
    seed: Array, table: girsanov.Potential, lines: girsanov.Lines, guide: girsanov.NormalGuide, samples: int
) -> Estimate:
    """Each interval takes as many slots of `LEAST_PAIRS` pairs of paths as its `samples` need."""
    rounds = -(-samples // (2 * LEAST_PAIRS))
    if is_traced(seed, table, lines, guide):
        return _guided_in_program(seed, table, lines, guide, rounds)
    # Tiles of one width share one program, whatever the number of intervals and of samples.
    columns, slots, width = to_host((lines, guide)), len(lines.origin) * rounds, _widest_tile()
    seeds, table = derive(seed, np.arange(-(-slots // width))), jax.device_put(table)

    def of_tile(index: int) -> np.ndarray:
        tile = select_rows(columns, np.minimum(index * width + np.arange(width), slots - 1) // rounds)
        with jax.core.eval_context():
            return np.asarray(_log_sums(seeds[index], table, *tile))

    log_sums = np.concatenate(in_threads([functools.partial(of_tile, index) for index in range(len(seeds))]))
    return _pooled(log_sums[:slots].reshape(-1, rounds, 2), lines.log_base)


@compiled_for("rounds")
def _guided_in_program(
    seed: Array, table: girsanov.Potential, lines: girsanov.Lines, guide: girsanov.NormalGuide, rounds: int
) -> Estimate:
    @jax.checkpoint
    def of_tile(tile: tuple[Array, girsanov.Lines, girsanov.NormalGuide]) -> Array:
        return _log_sums(derive(seed, tile[0]), table, *tile[1:])

    slots = len(lines.origin) * rounds
    columns = jax.tree.map(lambda column: jnp.repeat(column, rounds), (lines, guide))
    tiles = in_chunks(columns, min(power_of_two(slots), _widest_tile()))
    log_sums = lax.map(of_tile, (jnp.arange(len(tiles[0].origin)), *tiles))
    return _pooled(from_chunks(log_sums, slots).reshape(-1, rounds, 2), lines.log_base)


@compiled
def _log_sums(seed: Array, table: girsanov.Potential, lines: girsanov.Lines, guide: girsanov.NormalGuide) -> Array:
    """(slots, 2) logs of the sums of the pairs' weights and of their squares. A slot's draws ignore the width."""
    shape = girsanov.STEPS - 1, LEAST_PAIRS, len(lines.origin)
    pairs = map_rows(lambda row: normal_pairs(seed, row, shape[2:]), jnp.arange(shape[0] * shape[1] // 2))
    offsets, log_odds = girsanov.mirrored_offsets(guide, jnp.concatenate([pairs.real, pairs.imag]).reshape(shape))
    units = jax.nn.logsumexp(log_odds - girsanov.action(table, lines, guide.duration, offsets), axis=1, b=0.5)
    return jnp.stack([jax.nn.logsumexp(power * units, axis=0) for power in (1, 2)], axis=1)


@hybrid
def _pooled(log_sums: Array, log_base: Array) -> Estimate:
    totals = [log_sum_exp(log_sums[..., power]) for power in (0, 1)]
    log_mean, variance = log_mean_weight(totals, LEAST_PAIRS * log_sums.shape[1])
    return Estimate(log_base + log_mean, xp.maximum(variance, 0))


@hybrid
def _lattice_inputs(
    model: Model, window: Window, intervals: Intervals, *, cells: int = 0
) -> tuple[Chart, Array, Array]:
    chart = make_chart(model, window, cells=2 * cells)
    ends, log_speed = locate(model, chart, intervals.ends)
    return chart, ends, log_speed[1] - xp.log(sigma_at(model, intervals.end))


@compiled_for(effort="least")
def _extrapolated_kernel(chart: Chart, ends: Array, duration: Array, wanted: Array) -> Estimate:
    horizon = jnp.max(duration, where=wanted, initial=duration.min())
    lattices = [generator.make_lattice(generator.reflecting_line(chart, stride), horizon) for stride in (1, 2)]

    asked = jnp.where(wanted, duration, horizon)
    if len(duration) > FEW_INTERVALS:
        kernels = jnp.stack([tabulated_log_kernel(lattice, ends, asked) for lattice in lattices])
    else:
        kernels = jnp.stack([meet(lattice, ends, jnp.stack([asked / 2] * 2)) for lattice in lattices])
    found = jnp.isfinite(kernels).all(0)
    fine, coarse = jnp.where(found, kernels, 0)
    # Extrapolation removes the second-order error. What is left is about the square of it.
    error = jnp.abs(fine - coarse) * jnp.clip(jnp.abs(fine - coarse), 0.02, 1) / 3
    resolved = found & (duration > generator.MIN_STEP_IN_CELLS * lattices[0].width ** 2)
    return Estimate(fine + (fine - coarse) / 3, lax.stop_gradient(jnp.where(resolved, error**2, jnp.inf)))


def lattice_density(model: Model, window: Window, intervals: Intervals, wanted: Array, cells: int) -> Estimate:
    """From the generator on `cells` cells and on half as many. Only the `wanted` intervals are right."""
    chart, ends, log_measure = _lattice_inputs(model, window, intervals, cells=cells)
    kernel = _extrapolated_kernel(chart, ends, intervals.duration, wanted)
    return Estimate(kernel.log_density + log_measure, kernel.variance)


@compiled
def closed_density(model: Model, intervals: Intervals) -> Estimate:
    formula = model.closed_forms.log_transition_density
    assert formula is not None
    log_density = formula(intervals.start, intervals.end, intervals.duration, model.params)
    return Estimate(log_density, jnp.zeros_like(log_density))
