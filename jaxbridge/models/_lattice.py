"""A birth-death chain on the cells of a chart: the diffusion's generator by finite volumes.

Cells hold the exact speed measure and exchange mass through the speed density at their common edge,
so the chain is reversible, reflects wherever the diffusion can, and is accurate to second order in
the cell width. Transition matrices come from repeated squaring. No step subtracts, so the tiniest
probabilities keep their relative precision, which an eigen-decomposition would lose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.hybrid import with_ends, xp
from .._numerics.interpolation import cubic_weights, take
from .._numerics.quadrature import log_cell_means
from .._numerics.random import uniforms
from .._numerics.records import record
from ._chart import Chart

LEVELS = 24
FEWEST_CELLS, MOST_CELLS = 256, 2048
MIN_STEP_IN_CELLS = 24  # a step must last this many squared cell widths for the cells not to show
_UNDERFLOW = 1e-34


@record
class Lattice:
    width: Array
    log_mass: Array
    tick: Array
    ladder: Array  # transition matrices over 2^k ticks, k = 0, ..., LEVELS


def cell_masses(chart: Chart, stride: int = 1) -> tuple[Array, Array, Array]:
    """The width and log speed measure of cells of 2 `stride` chart cells, and the log speed between them."""
    log_speed, width = chart.log_speed[::stride], 2 * stride * chart.spacing
    log_mass = log_cell_means(log_speed)
    # By a wall the density is a power of the distance. Where its mass is infinite, the cell is a trap.
    at_walls = log_speed[xp.array([2, -3])] - xp.log(xp.maximum(chart.dimensions, 1e-12))
    log_mass = with_ends(log_mass, *xp.where(chart.walls, at_walls, log_mass[xp.array([0, -1])]))
    return width, log_mass + xp.log(width), log_speed[2:-1:2]


def _multiply(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def make_lattice(chart: Chart, horizon: Array, stride: int = 1) -> Lattice:
    """The lattice for times up to `horizon`."""
    width, log_mass, log_edges = cell_masses(chart, stride)
    tick = lax.stop_gradient(horizon) / 2**LEVELS
    # The cap keeps probabilities below one. It is symmetric, so it keeps reversibility too.
    log_flow = log_edges + jnp.log(tick / (2 * width))
    log_flow = jnp.minimum(log_flow, jnp.minimum(log_mass[1:], log_mass[:-1]) - 1)
    jumps = jnp.diag(jnp.exp(log_flow - log_mass[:-1]), 1) + jnp.diag(jnp.exp(log_flow - log_mass[1:]), -1)

    def square(matrix: Array, _: None) -> tuple[Array, Array]:
        product = _multiply(matrix, matrix)
        return product / product.sum(1, keepdims=True), matrix

    _, ladder = lax.scan(square, jumps + jnp.diag(1 - jumps.sum(1)), length=LEVELS + 1)
    return Lattice(width, log_mass, tick, ladder)


class Meeting(NamedTuple):
    log_kernel: Array  # of the transition density over the speed density at the end
    mean: Array  # of the bridge at half time
    deviation: Array


def meet_halfway(lattice: Lattice, ends: Array, duration: Array) -> Meeting:
    """Run the laws from `ends[0]` and `ends[1]` for half the duration each, and join them.

    By reversibility both follow the drift, so neither underflows when an end lies far in a tail.
    """
    cells = len(lattice.log_mass)
    nodes, weights = cubic_weights(ends / lattice.width - 0.5)
    nodes = jnp.where(nodes < 0, -1 - nodes, jnp.where(nodes >= cells, 2 * cells - 1 - nodes, nodes))
    laws = sum((nodes[..., k, None] == jnp.arange(cells)) * weights[..., k, None] for k in range(4))
    exact_ticks = duration / (2 * lattice.tick)
    ticks = jnp.floor(lax.stop_gradient(exact_ticks)).astype(jnp.int32)

    def advance(laws: Array, rung: tuple[Array, Array]) -> tuple[Array, None]:
        level, matrix = rung
        return jnp.where((ticks >> level & 1 == 1)[:, None], _multiply(laws, matrix), laws), None

    laws, _ = lax.scan(advance, jnp.asarray(laws), (jnp.arange(LEVELS + 1), lattice.ladder))
    laws += (exact_ticks - ticks)[:, None] * (_multiply(laws, lattice.ladder[0]) - laws)
    present = jnp.all(laws > _UNDERFLOW, axis=0)
    log_joint = jnp.where(present, jnp.log(jnp.where(present, laws, 1)).sum(0) - lattice.log_mass, -1e30)
    centres = (jnp.arange(cells) + 0.5) * lattice.width
    joint = jax.nn.softmax(lax.stop_gradient(log_joint))
    mean = (joint * centres).sum(-1)
    deviation = jnp.sqrt((joint * (centres - mean[:, None]) ** 2).sum(-1))
    log_kernel = jnp.where(present.any(-1), jax.nn.logsumexp(log_joint, axis=-1), -jnp.inf)
    return Meeting(log_kernel, *lax.stop_gradient((mean, deviation)))


def binary_steps(lattice: Lattice, durations: Array, bits: int = 10) -> Array:
    """For each duration, the `bits` ladder levels that add up to it, -1 standing for none."""
    ticks = durations / lattice.tick
    lowest = jnp.clip(jnp.floor(jnp.log2(jnp.maximum(ticks, 1) * 1.01)) - (bits - 1), 0).astype(jnp.int32)
    leading = jnp.round(ticks / 2.0**lowest).astype(jnp.int32)
    place = jnp.arange(bits)
    return jnp.where(leading[..., None] >> place & 1 == 1, lowest[..., None] + place, -1)


def enter(seed: Array, lattice: Lattice, y: Array, count: int) -> Array:
    """`count` draws of the two cells around `y`, with `y` as their mean."""
    cell = jnp.floor(y / lattice.width + 0.5 - uniforms(seed, 0, (count,))).astype(jnp.int32)
    return jnp.clip(cell, 0, len(lattice.log_mass) - 1)


def jump(rows: Array, cell: Array, chance: Array) -> Array:
    """Draw each next cell from the unnormalised `rows[cell]`, by bisection on the uniform `chance`."""
    size = rows.shape[1]
    if len(cell) < size:
        rows, cell = take(rows, cell), jnp.arange(len(cell))
    totals = jnp.cumsum(rows, axis=1).ravel()
    found = cell * size
    target = chance * take(totals, found + size - 1) * (1 - 1e-6)
    for shift in range(1, size.bit_length()):
        step = size >> shift
        found += step * (take(totals, found + step - 1) < target)
    return (found - cell * size).astype(jnp.int32)


def place_in_cell(seed: Array, chart: Chart, lattice: Lattice, cell: Array) -> Array:
    """A position within each cell: uniform, or by the wall's power law in the two cells next to one."""
    chance = uniforms(seed, 0, cell.shape)
    cells = len(lattice.log_mass)
    upper = cell >= cells // 2
    rank = jnp.where(upper, cells - 1 - cell, cell)
    powers = jnp.where(chart.walls, jnp.clip(chart.dimensions, 0.02, 20), 1)
    power = jnp.where(upper, powers[1], powers[0])
    base = jnp.where(rank == 0, chance, 1 + chance * jnp.where(upper, 2 ** powers[1] - 1, 2 ** powers[0] - 1))
    distance = jnp.where(rank < 2, jnp.exp(jnp.log(base) / power), rank + chance) * lattice.width
    return jnp.where(upper, chart.span - distance, distance)
