"""A transition density from a birth-and-death chain on the window, for intervals that are long or feel a wall.

Each cell holds its exact speed measure, and its faces carry the flow that the speed density gives them, so the chain is
reversible and has the right stationary law however coarse it is. Squaring its step adds only positive numbers, which
keeps small probabilities accurate. Two widths of cell give an extrapolated value and its error. Their cells stand in
one row, the fine ones first, which keeps the program short.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import log_mean_exp_linear, matmul
from ..._runtime import Array, constant
from ..._sde import may_jump
from .least_action import least_action
from .window import UNUSABLE, JudgedDensity, Lanes, OwnWindow, combined, typed

_CELLS, _TABLE, _SQUARINGS = 32, 64, 13
_NEAR_WALL = 0.05  # of the window's length: a wall this close is taken in
_LEAST_CHANCE = 1e-18  # whose square is not zero
_LOST = -1e30


def _even_points(lanes: Lanes, window: OwnWindow, parts: int) -> tuple[Array, Array, Array]:
    """Offsets that cut the window into `parts` even in y; the ends' shares of the way; and which edges are walls.

    The stretch is taken to be exponential between the points of a table, and beyond them.
    """
    (low, high), edges, outward = window.edges, slice(None, None, _TABLE), typed([-1, 1], 1)
    here = lanes.at(u := low + (width := (high - low) / _TABLE) * typed(np.arange(_TABLE + 1), 1))
    rises = jnp.log(here.stretch[1:] / here.stretch[:-1])
    rises = jnp.where(jnp.abs(rises) < 1e-6, 1e-6, rises)
    y = combined(np.tri(_TABLE + 1, _TABLE, -1), here.stretch[:-1] * width * jnp.expm1(rises) / rises)
    decay = jnp.maximum(-outward * here.bend[edges], 1e-9)
    is_wall = (rest := here.stretch[edges] / decay) < _NEAR_WALL * y[-1]
    first, last = y[edges] + outward * jnp.where(is_wall, rest, 0)

    wanted = first + (last - first) * typed(np.clip(np.arange(parts + 1), 1e-3, parts - 1e-3) / parts, 1)
    ends = jnp.stack([0 * low, lanes.end()])
    pieces = jnp.concatenate([wanted[:, None] > y, ends[:, None] > u]).sum(1)
    rates = jnp.concatenate([decay[:1], rises / width, -decay[1:]])
    table = jnp.stack([*(jnp.concatenate([x[:1], x]) for x in (u, y, here.stretch)), rates])
    table = table[:, pieces, np.arange(len(low))]
    foot, height, stretch, rate = table[:, :-2]
    points = (foot * rate + jnp.log1p(jnp.maximum(rate * (wanted - height) / stretch, 1e-6 - 1))) / rate
    foot, height, stretch, rate = table[:, -2:]
    places = (height + stretch * jnp.expm1(rate * (ends - foot)) / rate - first) / (last - first)
    return jnp.clip(points, *lanes.limits()), places, is_wall


def _halfway(log_mass: Array, log_flow: Array, cells: int) -> Array:
    """(intervals, 2, cells, cells): the chances over half the interval. The coarse chain fills a corner."""
    # A flow that would empty a cell within the first step is slowed, in both directions alike.
    sides = jnp.stack([log_mass[:-1], log_mass[1:]])
    log_flow = jnp.minimum(log_flow - (_SQUARINGS + 1) * float(np.log(2)), sides.min(0) - 1)
    chances = jnp.exp(log_flow - sides).reshape(-1, log_mass.shape[1]).T
    steps = []
    for size, first in ((cells, 0), (cells // 2, cells)):
        faces = np.arange(len(log_flow))[:, None] == first + np.arange(size - 1)
        moves = [np.eye(size - 1, size, k) for k in (0, 1)]
        table = [np.einsum("kf,fi,fj->kij", faces, a, b - a, optimize=True) for a, b in (moves, moves[::-1])]
        changes = matmul(chances, typed(np.reshape(table, (-1, size**2))))
        steps.append(changes.reshape(-1, size, size) + typed(np.eye(size)))

    def square(steps: list[Array], _: None) -> tuple[list[Array], None]:
        # Rounding must not pile up in the rows' sums.
        return [
            matmul(x, x) for x in (step + constant(step * (1 - step.sum(-1, keepdims=True))) for step in steps)
        ], None

    fine, coarse = lax.scan(square, steps, length=_SQUARINGS)[0]
    return jnp.stack([fine, jnp.pad(coarse, ((0, 0), (0, cells // 2), (0, cells // 2)))], 1)


def _log_kernels(halfway: Array, log_mass: Array, places: Array) -> Array:
    """Against the speed measure, where chains from both ends meet. They are cubic between cells, and even at walls."""
    count, _, cells, _ = halfway.shape
    position = places.T[:, None, :, None] * (sizes := typed([cells, cells // 2], 2)) - 0.5
    share = position - (below := jnp.floor(constant(position)))
    cubic = np.linalg.inv(np.vander(np.arange(-1, 3)))
    weights = ((typed(cubic[0]) * share + typed(cubic[1])) * share + typed(cubic[2])) * share + typed(cubic[3])
    stencil = below + typed(np.arange(-1, 3))
    mirrored = jnp.minimum(jnp.maximum(stencil, -1 - stencil), 2 * sizes - 1 - stencil)
    logs = jnp.where(halfway > _LEAST_CHANCE, jnp.log(jnp.maximum(halfway, _LEAST_CHANCE)), _LOST)
    logs = matmul((mirrored.reshape(count, 2, 8, 1) == typed(np.arange(cells))).astype(halfway.dtype), logs)
    log_mass = jnp.pad(log_mass.T, ((0, 0), (0, cells // 2))).reshape(count, 2, 1, 1, cells)
    kernels = _log_total(logs[:, :, :4, None] + logs[:, :, None, 4:] - log_mass, -1)
    smooth = jnp.sum(weights[:, :, 0, :, None] * weights[:, :, 1, None] * kernels, (2, 3))
    return jnp.where(kernels.min((2, 3)) > _LOST / 2, smooth, _LOST).T


def _log_total(logs: Array, axis: int) -> Array:
    peak = constant(logs).max(axis, keepdims=True)
    return jnp.squeeze(peak, axis) + jnp.log(jnp.exp(logs - peak).sum(axis))


def lattice(lanes: Lanes, window: OwnWindow, fineness: int = 1) -> JudgedDensity:
    parts = (cells := _CELLS * fineness) * (size := 16 if may_jump(lanes.model) else 4)
    u, places, is_wall = _even_points(constant(lanes), window, parts)
    ends = jnp.stack([0 * u[0], lanes.end()])
    # Simpson's rule, over each part and then from the nearest point to the end.
    nearest = jnp.clip(jnp.round(places[1:] * parts), 0, parts).astype(int)
    feet = jnp.concatenate([u[:-1], jnp.take_along_axis(u, nearest, 0, mode="clip")])
    widths = jnp.concatenate([u[1:], ends[1:]]) - feet
    here = lanes.at(feet + widths * typed([0, 0.5, 1], 2))
    slopes = 2 * here.drift * here.stretch  # of the log speed density in y, along u
    lengths, rises = (jnp.sum(typed([1, 4, 1], 2) / 6 * x, 0) * widths for x in (here.stretch, slopes))
    summing = np.tri(parts + 1, k=-1)
    logs = combined(np.vstack([summing[:-1], summing[1:]]), rises).reshape(2, parts, -1) + jnp.log(
        here.stretch[::2, :-1]
    )
    masses = log_mean_exp_linear(*logs) + jnp.log(jnp.maximum(widths[:-1], 1e-30))
    # The speed density dies away towards a wall like an exponential, which may hold nearly all the mass.
    at_wall = typed(np.arange(parts) == np.array([[0], [parts - 1]]), 1) * is_wall[:, None] > 0
    decay = jnp.maximum(typed([1, -1], 2) * (slopes + here.bend)[::2, :-1], 1e-9)
    masses = jnp.concatenate([masses[None], jnp.where(at_wall, logs - jnp.log(decay), _LOST)])
    fine = _log_total(masses.reshape(3, cells, size, -1).swapaxes(0, 1).reshape(cells, 3 * size, -1), 1)
    log_mass = jnp.concatenate([fine, _log_total(fine.reshape(cells // 2, 2, -1), 1)])

    faces = np.concatenate([np.arange(size, parts + 1, size), np.arange(2 * size, parts, 2 * size)])
    halves = np.where(np.arange(len(faces)) < cells, size // 2, size)[:, None]
    apart = combined((np.abs(np.arange(parts + 1) + 0.5 - faces[:, None]) < halves) & (summing[-1] > 0), lengths)
    halfway = _halfway(log_mass, combined(summing[faces], rises) - jnp.log(2 * jnp.maximum(apart, 1e-15)), cells)
    # The end moves among the cells with the data, but not with the parameters.
    moved = (ends - constant(ends)) * constant(here.stretch[2, -1] / lengths[:-1].sum(0))
    fine, coarse = _log_kernels(halfway, log_mass, places + moved)
    usable = (jnp.minimum(fine, coarse) > _LOST / 2) & jnp.all(is_wall | ~window.is_open, 0)
    on_the_way = (np.arange(parts + 1)[:, None] < nearest) | (summing[-1:].T == 0)
    gap, at_end = jnp.where(usable, fine - coarse, 0), jnp.sum(jnp.where(on_the_way, rises, 0), 0)
    log_density = jnp.where(usable, fine + jnp.tanh(gap) / 3 + at_end, 0)
    error = jnp.where(usable, 1e-3 / fineness**2 + jnp.abs(gap) * jnp.clip(jnp.abs(gap) / 3, 0.04, 2), UNUSABLE)
    solved = JudgedDensity(log_density, *constant((error, jnp.maximum(-log_density - 1, 0))))
    # The chain's tails are a Poisson law's, which far out are not the normal ones.
    far = least_action(u, jax.tree.map(lambda x: x[1, :-1], here), ends[1])
    solved = solved.blended(far, jnp.clip(error / far.error - 0.5, 0, 1))
    return solved._replace(log_density=solved.log_density + here.log_jacobian[2, -1])
