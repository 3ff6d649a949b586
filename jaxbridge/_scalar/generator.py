"""The diffusion's generator by finite volumes: a birth-death chain on even nodes in Lamperti space.

Nodes hold the exact speed measure around them, and exchange mass with their neighbours. The outer two reflect, stop
the chain, or are neighbours on a circle. That is accurate to second order in the spacing. Transition matrices come
from repeated squaring, with the survivors' part rescaled lest it underflow. No step subtracts, so the tiniest
probabilities keep their relative precision, which an eigen-decomposition would lose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import log_cell_means, matmul
from .._runtime import Array, branch, on_cpu, record, static, xp
from .chart import Chart

LEVELS = 24
FEWEST_CELLS, MOST_CELLS = 256, 2048
MIN_STEP_IN_CELLS = 24  # a step must last this many squared cell widths for the cells not to show
LOG_ZERO = -1e30
UNDERFLOW = 1e-34
_DURATION_BITS = 11  # Each that is set costs a product.


@record
class Line:
    """What the generator needs of a model. Pairs are for the lower and the upper end."""

    span: Array
    log_speed: Array  # at the nodes and midway between them. On a wall it is not read.
    dimensions: Array  # 1 where there is no wall
    absorbs: Array
    stops: Array  # a wall that absorbs, or an edge beyond which nothing is known
    periodic: bool = static(default=False)


def reflecting_line(chart: Chart, stride: int = 1) -> Line:
    """With cells of 2 `stride` of the chart's."""
    never = np.zeros(2, bool)
    return Line(chart.span, chart.log_speed[::stride], xp.where(chart.walls, chart.dimensions, 1), never, never)


def masses_and_flows(line: Line) -> tuple[Array, Array, Array]:
    """The spacing, the log speed measure of each node, and the log rate at which it flows over each cell."""
    log_speed, width = line.log_speed, line.span / (len(line.log_speed) // 2)
    # The speed density midway is exact for even functions by a wall that reflects. The harmonic mean is exact for the
    # scale function, which gives the odds of being absorbed.
    midway, harmonic = log_speed[1::2], -log_cell_means(-log_speed)
    if line.periodic:
        masses = log_cell_means(xp.append(log_speed[-2] - (log_speed[-1] - log_speed[0]), log_speed[:-1]))
        return width, masses + xp.log(width), harmonic - xp.log(2 * width)
    # Within the outer cells both densities are powers of the distance. Where the mass is infinite, the node is a trap.
    dimensions, by_walls = line.dimensions, midway[np.array([0, -1])]
    outer = by_walls - xp.log(2 * xp.maximum(dimensions, 1e-12))
    to_wall = by_walls - line.absorbs * ((1 - dimensions) * np.log(2) - xp.log(xp.maximum(2 - dimensions, 1e-4)))
    flows = xp.concatenate([to_wall[:1], xp.where(line.absorbs.any(), harmonic, midway)[1:-1], to_wall[1:]])
    masses = xp.concatenate([outer[:1], log_cell_means(log_speed[1:-1]), outer[1:]])
    return width, masses + xp.log(width), flows - xp.log(2 * width)


class Transitions(NamedTuple):
    """Between nodes. Those into a stop are as they stand, and the others are to be multiplied by exp(`log_scale`)."""

    matrix: Array
    log_scale: Array


@record
class Lattice:
    line: Line
    width: Array
    log_mass: Array
    stops: Array  # for each node
    tick: Array
    ladder: Transitions  # over 2^k ticks, k = 0, ..., LEVELS

    @property
    def positions(self) -> Array:
        return self.width * np.arange(len(self.stops))

    @property
    def probabilities(self) -> Array:
        """The ladder's matrices."""
        matrices, log_scales = self.ladder
        return jnp.where(self.stops, matrices, matrices * jnp.exp(log_scales)[:, None, None])


def _composed(stops: Array, first: Transitions, second: Transitions) -> Transitions:
    """Each row is made to add up to one again, or rounding would double with every squaring."""
    product = matmul(jnp.where(stops, 0, first.matrix), second.matrix)
    stopped = jnp.where(stops, first.matrix + jnp.exp(first.log_scale) * product, 0)
    alive, log_scale = jnp.where(stops, 0, product), first.log_scale + second.log_scale
    survival = alive.sum(1, keepdims=True)
    totals, peak = stopped.sum(1, keepdims=True) + jnp.exp(log_scale) * survival, lax.stop_gradient(survival.max())
    # Rescaling is put off until it is needed, since it too rounds.
    factor = jnp.where(peak < 0.01, peak, 1)
    return Transitions((stopped + alive / factor) / totals, log_scale + jnp.log(factor))


def make_lattice(line: Line, horizon: Array) -> Lattice:
    """For times up to `horizon`."""
    (width, log_mass, log_flow), tick = masses_and_flows(line), lax.stop_gradient(horizon) / 2**LEVELS
    stops = jnp.zeros(len(log_mass), bool).at[np.array([0, -1])].set(line.stops)
    # On a circle, a net drift raises the speed density by the time that it is back at the first node.
    rise = line.log_speed[-1] - line.log_speed[0]
    masses = jnp.where(stops, np.inf, log_mass)
    below, above = (masses, jnp.append(masses[1:], masses[0] + rise)) if line.periodic else (masses[:-1], masses[1:])
    # The cap keeps probabilities below one. It is symmetric, so it keeps the stationary law too.
    log_flow = jnp.minimum(log_flow + jnp.log(tick), jnp.minimum(below, above) - 1)
    up, down = (jnp.pad(jnp.exp(log_flow - log_mass), (0, len(stops) - len(log_mass))) for log_mass in (below, above))
    jumps = jnp.roll(jnp.diag(up), 1, 1) + jnp.roll(jnp.diag(down), 1, 0)

    def square(matrices: Transitions, _: None) -> tuple[Transitions, Transitions]:
        return _composed(stops, matrices, matrices), matrices

    # An accelerator would launch a kernel for each array that a derivative keeps of each squaring.
    step = (
        square if on_cpu() else jax.checkpoint(square, prevent_cse=False, policy=jax.checkpoint_policies.dots_saveable)
    )
    first = Transitions(jumps + jnp.diag(1 - jumps.sum(1)), jnp.zeros((), jumps.dtype))
    return Lattice(line, width, log_mass, stops, tick, lax.scan(step, first, length=LEVELS + 1)[1])


def log_transitions(lattice: Lattice, duration: Array) -> Array:
    """The log of the transition matrix."""
    ticks = jnp.maximum(duration / lattice.tick, 1)
    lowest = jnp.clip(jnp.floor(jnp.log2(ticks)).astype(jnp.int32) - (_DURATION_BITS - 1), 0)
    ticks = jnp.round(ticks / 2.0**lowest).astype(jnp.int32) << lowest
    highest = 31 - lax.clz(ticks)

    def rung(level: Array) -> Transitions:
        return Transitions(*(x[level] for x in lattice.ladder))

    def extend(drop: Array, so_far: Transitions) -> Transitions:
        level = jnp.maximum(highest - drop, 0).astype(ticks.dtype)
        is_set = (highest >= drop) & (ticks >> level & 1 == 1)
        return branch(is_set, lambda: _composed(lattice.stops, so_far, rung(level)), lambda: so_far)

    matrix, log_scale = lax.fori_loop(1, _DURATION_BITS + 1, extend, rung(highest))
    logs = jnp.where(matrix > UNDERFLOW, jnp.log(matrix) + jnp.where(lattice.stops, 0, log_scale), LOG_ZERO)
    if lattice.line.periodic:
        return logs
    # A move against the drift may underflow, but its reverse does not.
    reverse = logs.T + (lattice.log_mass - lattice.log_mass[:, None])
    return jnp.where(
        (matrix > UNDERFLOW) | lattice.stops | lattice.stops[:, None], logs, jnp.maximum(reverse, LOG_ZERO)
    )
