"""A birth-death chain on the cells of a chart: the diffusion's generator by finite volumes.

Cells hold the exact speed measure and exchange mass through the speed density at their common edge,
so the chain is reversible, reflects wherever the diffusion can, and is accurate to second order in
the cell width. Transition matrices come from repeated squaring. No step subtracts, so the tiniest
probabilities keep their relative precision, which an eigen-decomposition would lose.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import cubic_weights, log_cell_means, matmul, take, uniforms
from .._runtime import (
    Array,
    branch,
    in_tiles,
    on_cpu,
    record,
    short_loop,
    slice_of,
    tile_rows,
    with_ends,
    with_slice,
    xp,
)
from .chart import Chart

LEVELS = 24
FEWEST_CELLS, MOST_CELLS = 256, 2048
MIN_STEP_IN_CELLS = 24  # a step must last this many squared cell widths for the cells not to show
LOG_ZERO = -1e30
UNDERFLOW = 1e-34
DURATION_BITS = 11
_OCTAVES = 10
_FEW_PATHS = 64


@record
class Lattice:
    width: Array
    log_mass: Array
    tick: Array
    ladder: Array  # transition matrices over 2^k ticks, k = 0, ..., LEVELS

    @property
    def horizon(self) -> Array:
        return self.tick * 2**LEVELS


def cell_masses(chart: Chart, stride: int = 1) -> tuple[Array, Array, Array]:
    """The width and log speed measure of cells of 2 `stride` chart cells, and the log speed between them."""
    log_speed, width = chart.log_speed[::stride], 2 * stride * chart.spacing
    log_mass = log_cell_means(log_speed)
    # By a wall the density is a power of the distance. Where its mass is infinite, the cell is a trap.
    at_walls = log_speed[xp.array([2, -3])] - xp.log(xp.maximum(chart.dimensions, 1e-12))
    log_mass = with_ends(log_mass, *xp.where(chart.walls, at_walls, log_mass[xp.array([0, -1])]))
    return width, log_mass + xp.log(width), log_speed[2:-1:2]


def make_lattice(chart: Chart, horizon: Array, stride: int = 1) -> Lattice:
    """The lattice for times up to `horizon`."""
    width, log_mass, log_edges = cell_masses(chart, stride)
    tick = lax.stop_gradient(horizon) / 2**LEVELS
    # The cap keeps probabilities below one. It is symmetric, so it keeps reversibility too.
    log_flow = log_edges + jnp.log(tick / (2 * width))
    log_flow = jnp.minimum(log_flow, jnp.minimum(log_mass[1:], log_mass[:-1]) - 1)
    jumps = jnp.diag(jnp.exp(log_flow - log_mass[:-1]), 1) + jnp.diag(jnp.exp(log_flow - log_mass[1:]), -1)

    def square(matrix: Array, _: None) -> tuple[Array, Array]:
        product = matmul(matrix, matrix)
        return product / product.sum(1, keepdims=True), matrix

    _, ladder = lax.scan(square, jumps + jnp.diag(1 - jumps.sum(1)), length=LEVELS + 1)
    return Lattice(width, log_mass, tick, ladder)


def _stencil(lattice: Lattice, y: Array) -> tuple[Array, Array]:
    """Four cells around each position, mirrored at the edges, and their weights."""
    cells = len(lattice.log_mass)
    nodes, weights = cubic_weights(y / lattice.width - 0.5)
    return jnp.where(nodes < 0, -1 - nodes, jnp.where(nodes >= cells, 2 * cells - 1 - nodes, nodes)), weights


class Meeting(NamedTuple):
    log_kernel: Array  # of the transition density over the speed density at the end
    mean: Array  # of the bridge at the time of the meeting
    deviation: Array


def meet(lattice: Lattice, ends: Array, durations: Array) -> Meeting:
    """Run the laws from `ends[0]` and `ends[1]` for `durations[0]` and `durations[1]`, and join them.

    By reversibility both follow the drift, so neither underflows when an end lies far in a tail.
    """
    cells = len(lattice.log_mass)
    nodes, weights = _stencil(lattice, ends)
    laws = sum((nodes[..., k, None] == jnp.arange(cells)) * weights[..., k, None] for k in range(4))
    exact_ticks = durations / lattice.tick
    ticks = jnp.floor(lax.stop_gradient(exact_ticks)).astype(jnp.int32)

    def advance(laws: Array, rung: tuple[Array, Array]) -> tuple[Array, None]:
        level, matrix = rung
        return jnp.where((ticks >> level & 1 == 1)[..., None], matmul(laws, matrix), laws), None

    laws, _ = lax.scan(advance, jnp.asarray(laws), (jnp.arange(LEVELS + 1), lattice.ladder))
    laws += (exact_ticks - ticks)[..., None] * (matmul(laws, lattice.ladder[0]) - laws)
    present = jnp.all(laws > UNDERFLOW, axis=0)
    log_joint = jnp.where(present, jnp.log(jnp.where(present, laws, 1)).sum(0) - lattice.log_mass, LOG_ZERO)
    centres = (jnp.arange(cells) + 0.5) * lattice.width
    joint = jax.nn.softmax(lax.stop_gradient(log_joint))
    mean = (joint * centres).sum(-1)
    deviation = jnp.sqrt((joint * (centres - mean[:, None]) ** 2).sum(-1))
    log_kernel = jnp.where(present.any(-1), jax.nn.logsumexp(log_joint, axis=-1), -jnp.inf)
    return Meeting(log_kernel, *lax.stop_gradient((mean, deviation)))


def tabulated_log_kernel(lattice: Lattice, ends: Array, durations: Array) -> Array:
    """`meet`'s log kernel for many intervals at almost no cost each, but lost sooner in the far tails.

    Each octave of durations has five transition matrices, and their logs are interpolated.
    """
    # The law from the end that lies farther out follows the drift, and so underflows last.
    depth = take(lattice.log_mass, jnp.clip(ends / lattice.width, 0, len(lattice.log_mass) - 1).astype(jnp.int32))
    nodes, weights = _stencil(lattice, jnp.where(depth[0] < depth[1], ends, ends[::-1]))
    pairs = nodes[0, :, :, None] * len(lattice.log_mass) + nodes[1, :, None, :]
    ticks = durations / lattice.tick
    levels = jnp.clip(jnp.floor(jnp.log2(lax.stop_gradient(ticks))), 2, LEVELS - 1)
    place = 4 * (ticks / 2**levels - 1)
    in_time = jnp.stack([math.prod((place - j) / (i - j) for j in range(5) if j != i) for i in range(5)])

    @jax.checkpoint
    def in_octave(rungs: tuple[Array, Array, Array, Array, Array]) -> Array:
        level, quarter, half, whole, double = rungs

        def interpolated() -> Array:
            longer = matmul(whole, half)
            matrices = (whole, matmul(whole, quarter), longer, matmul(longer, quarter), double)
            entries = jnp.stack([take(matrix.ravel(), pairs) for matrix in matrices])
            logs = jnp.log(jnp.maximum(entries, UNDERFLOW)) - take(lattice.log_mass, nodes[1])[:, None, :]
            value = jnp.sum(
                logs * in_time[..., None, None] * weights[0, :, :, None] * weights[1, :, None, :], (0, 2, 3)
            )
            return jnp.where(levels == level, jnp.where(jnp.all(entries > UNDERFLOW, (0, 2, 3)), value, -jnp.inf), 0)

        return lax.cond(jnp.any(levels == level), interpolated, lambda: jnp.zeros_like(durations))

    lowest = LEVELS - _OCTAVES
    rungs = (lattice.ladder[lowest + shift : LEVELS + shift] for shift in (-2, -1, 0, 1))
    return jnp.where(levels < lowest, -jnp.inf, lax.map(in_octave, (jnp.arange(lowest, LEVELS), *rungs)).sum(0))


def rounded_ticks(duration: Array, tick: Array) -> Array:
    """At least one, and to `DURATION_BITS` binary digits. Each that is set costs a product."""
    ticks = jnp.maximum(duration / tick, 1)
    lowest = jnp.clip(jnp.floor(jnp.log2(ticks)).astype(jnp.int32) - (DURATION_BITS - 1), 0)
    return jnp.round(ticks / 2.0**lowest).astype(jnp.int32) << lowest


def log_kernel(lattice: Lattice, duration: Array) -> Array:
    """The log of the transition matrix over the masses of its target cells, which is symmetric."""
    ticks = rounded_ticks(duration, lattice.tick)

    def highest(ticks: Array) -> Array:
        return 31 - lax.clz(ticks)

    def multiply(state: tuple[Array, Array]) -> tuple[Array, Array]:
        level = highest(state[0])
        return state[0] - (1 << level), matmul(state[1], lattice.ladder[level])

    first = (ticks - (1 << highest(ticks)), lattice.ladder[highest(ticks)])
    if on_cpu():
        _, matrix = lax.while_loop(lambda state: state[0] > 0, multiply, first)
    else:
        _, matrix = lax.fori_loop(
            0, DURATION_BITS, lambda _, x: branch(x[0] > 0, lambda: multiply(x), lambda: x), first
        )
    kernel = jnp.where(matrix > UNDERFLOW, jnp.log(matrix) - lattice.log_mass, LOG_ZERO)
    # A move against the drift may underflow, but its reverse does not.
    return jnp.maximum(kernel, kernel.T)


def jump(seed: Array, index: Array, log_rows: Array, log_ahead: Array, row: Array, wanted: Array) -> Array:
    """Draw cells with the log odds `log_rows[row] + log_ahead` from row `index` of the seed, for the `wanted` paths.

    The result is negative where every cell has underflowed, or where `row` is.
    """
    size, count = log_rows.shape[1], len(row)

    def sampler(log_rows: Array) -> Callable[[Array, Array], Array]:
        log_odds = log_rows + log_ahead
        peaks = log_odds.max(1)
        totals = _running_totals(jnp.exp(log_odds - peaks[:, None])).ravel()

        def draw(row: Array, first: Array) -> Array:
            begin = jnp.maximum(row, 0) * size
            target = uniforms(seed, index, row.shape, first) * (1 - 1e-6) * take(totals, begin + size - 1)

            def halve(level: Array, found: Array) -> Array:
                step = size >> level
                return found + step * (take(totals, found + step - 1) < target)

            found = short_loop(1, size.bit_length(), halve, begin).astype(jnp.int32)
            return jnp.where((row >= 0) & (take(peaks, jnp.maximum(row, 0)) > LOG_ZERO / 2), found - begin, -1)

        return draw

    def by_own_rows(paths: int) -> Array:
        own = jnp.where(row[:paths] < 0, -1, jnp.arange(paths, dtype=jnp.int32))
        return with_slice(row, sampler(log_rows[row[:paths]])(own, 0), 0)

    def by_table() -> Array:
        draw = sampler(log_rows)
        return in_tiles(lambda first: draw(slice_of(row, first, tile_rows(count)), first), row, wanted)

    if count < size:
        return by_own_rows(count)
    return lax.cond(wanted <= _FEW_PATHS, lambda: by_own_rows(_FEW_PATHS), by_table) if on_cpu() else by_table()


def _running_totals(terms: Array) -> Array:
    """Along each row. An accelerator takes several kernels for a cumulative sum, and one for this product."""
    size = terms.shape[1]
    if on_cpu() or size > 2 * FEWEST_CELLS:
        return jnp.cumsum(terms, axis=1)
    return matmul(terms, np.triu(np.ones((size, size), terms.dtype)))


def place_in_cell(uniform: Array, chart: Chart, lattice: Lattice, cell: Array) -> Array:
    """A position within each cell: uniform, or by the wall's power law in the two cells next to one."""
    cells = len(lattice.log_mass)
    upper = cell >= cells // 2
    rank = jnp.where(upper, cells - 1 - cell, cell)
    powers = jnp.where(chart.walls, jnp.clip(chart.dimensions, 0.02, 20), 1)
    power = jnp.where(upper, powers[1], powers[0])
    base = jnp.where(rank == 0, uniform, 1 + uniform * jnp.where(upper, 2 ** powers[1] - 1, 2 ** powers[0] - 1))
    distance = jnp.where(rank < 2, jnp.exp(jnp.log(base) / power), rank + uniform) * lattice.width
    return jnp.where(upper, chart.span - distance, distance)
