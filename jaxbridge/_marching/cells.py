"""The cells of one solve: over the places that its paths can reach, and narrowest about its start.

Distances are measured in Lamperti space, with the noise averaged over the time. A solve with a target has a second
mesh, as far towards that as the drift carries. Its cells glide from the first to the second, and need not span the way.
Each mesh is a cubic spline through a few control points, which keeps it smooth enough for extrapolation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate

from .._numerics import matmul
from .._runtime import Array, constant, float_type
from .._sde import Model, absorbing_ends, finite_ends, is_additive, period_of
from .frames import Launch, coefficients, end_places, first_ends, framed_coefficients, frames_at

_CONTROLS = 16  # intervals
_TABLE = np.linspace(0, 1, 72, dtype=np.float32)  # of the way outward, on a logarithmic scale
_NEAREST, _FARTHEST, _CLOSEST = 0.02, 33.0, 27.0  # a share of a move, and the logs of ratios of distances
_REACH, _WALL_REACH = 5.5, 13.0  # in deviations: of the cells, and within which the passage of a wall is solved for
_BEYOND = 3.0  # deviations, from the target to the edge
_CONFINED = 15.0  # minus half the log of a density that a reverting drift leaves negligible
_SIDES = np.array([[-1], [1]], np.float32)


class GlidingCells(NamedTuple):
    first: Array  # the control points, as places
    last: Array
    walls: Array  # whether the lower and the upper edge are the domain's own, or else only cut it off
    target: Array  # as a place. On a circle, that of its winding nearest to where the drift leads.

    def points(self, cells: int) -> Array:
        """(2, 2 cells + 1): the borders and the centres of so many cells in turn, at first and at last."""
        return matmul(jnp.stack([self.first, self.last]), _spline(cells).astype(float_type()))


@functools.cache
def _spline(cells: int) -> np.ndarray:
    """It rises wherever its control points do. The first and the last two are an edge, and the slope there."""
    spline = interpolate.BSpline(np.pad(np.arange(_CONTROLS + 1.0), 3, "edge"), np.eye(_CONTROLS + 3), 3)
    return spline(np.linspace(0, _CONTROLS, 2 * cells + 1)).round(14).T


def wall_distance(model: Model, launch: Launch) -> Array:
    """From the start to the nearest absorbing end, in units of the noise there."""
    distances = jnp.abs(first_ends(model, launch.start_time, launch.duration) - launch.start)
    nearest = jnp.min(distances, where=np.array(absorbing_ends(model)), initial=np.inf)
    return constant(nearest / coefficients(model, launch.start_time, launch.start)[1])


def _outward(model: Model, ends: Array, centre: Array, move: Array) -> Array:
    """(2, points) places from the centre to either end. Their distances grow, and shrink again towards a finite end."""
    finite, room = np.array(finite_ends(model))[:, None], jnp.abs(ends[:, None] - centre)
    rounding = 8 * jnp.finfo(room.dtype).eps
    nearest = _NEAREST * jnp.min(room, where=finite, initial=jnp.maximum(move, rounding * jnp.abs(centre)))
    nearest = jnp.maximum(nearest, 1e-8 * jnp.maximum(move, 1e-20))
    unbounded = centre + _SIDES * nearest * jnp.exp(_FARTHEST * _TABLE)
    first, last = jnp.log(nearest / room), jnp.minimum(jnp.log(room / (rounding * jnp.abs(ends[:, None]))), _CLOSEST)
    odds = jnp.minimum(first, -3) * (1 - _TABLE) + jnp.maximum(last, 0) * _TABLE
    inner, outer = centre + _SIDES * room * jax.nn.sigmoid(odds), ends[:, None] - _SIDES * room * jax.nn.sigmoid(-odds)
    bounded = jnp.where(odds < 0, inner, outer).at[:, -1].set(ends)
    return jnp.hstack([jnp.full((2, 1), centre), jnp.where(finite, bounded, unbounded)])


class _Surroundings(NamedTuple):
    """Of the start or the target. The first axis is for the side."""

    places: Array
    distances: Array  # of those, in Lamperti space
    reach: Array
    is_attainable: Array  # whether the end lies at a finite distance
    fades: Array  # whether the noise vanishes there


def _surroundings(model: Model, launch: Launch, times: Array, centre: Array, path: Array) -> _Surroundings:
    """`path` has the places of the start, of the last mesh's centre, and of the target."""
    root, weights = jnp.sqrt(launch.duration), jnp.diff(times)[:, None, None] / launch.duration
    frames = frames_at(model, launch, times := launch.start_time + (times[1:] + times[:-1]) / 2)

    def sampled(places: Array) -> tuple[Array, Array]:
        both = jax.vmap(lambda frame, t: framed_coefficients(model, frame, t, places))(frames, times)
        drift, noise = (jnp.nan_to_num(x, posinf=0, neginf=0) for x in both)
        return drift, noise

    drift_on_path, noise_on_path = sampled(jnp.append(path, centre)[None])
    move = root * jnp.median(noise_on_path[:, 0, -1])
    places = _outward(model, first_ends(model, launch.start_time, launch.duration), centre, move)
    drift, noises = sampled(middles := (places[:, 1:] + places[:, :-1]) / 2)
    largest = jnp.maximum(noises.max(0), 1e-30)
    noise = jnp.maximum(largest * jnp.sqrt(jnp.sum(weights * (noises / largest) ** 2, 0)), 1e-30)
    lengths = jnp.abs(jnp.diff(places)) / noise
    distances = jnp.pad(jnp.cumsum(lengths, 1), [(0, 0), (1, 0)])

    # A path's front moves with the outward drift, and with so many deviations on top.
    ito = jnp.pad(jnp.diff(jnp.log(noise)) / jnp.maximum(lengths[:, 1:] + lengths[:, :-1], 1e-30), [(0, 0), (0, 1)])
    outward = _SIDES * (drift - (path[1] - path[0]) / launch.duration) / noise - ito
    is_passage = np.array(absorbing_ends(model))[:, None] & (launch.target is None or launch.side == _SIDES)
    speed = jnp.sum(weights * jnp.maximum(outward, 0), 0) + jnp.where(is_passage, _WALL_REACH, _REACH) / root
    # A drift that reverts harder than it does at the path's ends confines the paths sooner.
    inward = jnp.maximum(jnp.min(-_SIDES * drift / noises * (noise / noises), 0), 0)
    excess = jnp.nan_to_num(inward**2 - jnp.max(jnp.nan_to_num(drift_on_path / noise_on_path) ** 2))
    is_beyond = _SIDES * middles > jnp.max(_SIDES * path, 1, keepdims=True)
    decay = jnp.sqrt(jnp.maximum(excess, 0)) * (is_beyond & ~is_passage) / _CONFINED
    spent = jnp.cumsum(lengths * jnp.maximum(1 / (speed * launch.duration), decay), 1)
    reach = jax.vmap(jnp.interp, (None, 0, 0))(1.0, jnp.pad(jnp.minimum(spent, 1e6), [(0, 0), (1, 0)]), distances)
    target = jax.vmap(jnp.interp)(_SIDES[:, 0] * path[2], _SIDES * places, distances) * (centre == path[1])
    reach = jnp.minimum(jnp.maximum(reach, jnp.where(target > 0, target + _BEYOND * root, 0)), distances[:, -1])
    # Towards an end at a finite distance, the table's stretches grow ever shorter.
    is_attainable = lengths[:, -2] < 0.8 * jnp.maximum(lengths[:, -5], lengths.max(1) * 1e-2)
    fades = noise[:, -2] < noise[:, -14] / 2
    return _Surroundings(places, distances, reach, is_attainable & np.array(finite_ends(model)), fades)


def _controls(model: Model, around: _Surroundings, walls: Array, width: Array, least: Array) -> Array:
    """Even within `width` of the centre, or within its distance from a wall that matters; and ever wider beyond."""
    reach = jnp.where(walls, around.distances[:, -1], around.reach)
    matters = walls & (np.array(absorbing_ends(model)) | (not is_additive(model)))
    width = jnp.min(jnp.maximum(2 * reach, 1e-6 * reach.max()), where=matters, initial=jnp.fmin(width, reach.max()))
    spans = jnp.arcsinh(reach / (width := jnp.maximum(width, least)))
    wanted = width * jnp.sinh(jnp.linspace(-spans[0], spans[1], _CONTROLS + 1))
    lower, upper = jax.vmap(jnp.interp)(_SIDES * wanted, around.distances, around.places)
    controls, ends = jnp.where(wanted < 0, lower, upper), np.array([0, -1])
    edges = jnp.where(walls, around.places[:, -1], controls[ends])
    # Cells that are even in Lamperti space shrink to nothing at a wall where the noise fades.
    beside = edges + (controls[np.array([1, -2])] - edges) * ~(walls & around.fades) / 3
    return jnp.hstack([edges[0], beside[0], controls[1:-1], beside[1], edges[1]])


def _likeliest_winding(model: Model, launch: Launch, times: Array) -> Array:
    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        middle = x + coefficients(model, step[0], x)[0] * step[1] / 2
        return x + coefficients(model, step[0] + step[1] / 2, middle)[0] * step[1], None

    carried = jax.lax.scan(advance, launch.start, (launch.start_time + times[:-1], jnp.diff(times)))[0]
    period = model.domain[1] - model.domain[0]
    return launch.target + period * jnp.round((carried - launch.target) / period)


def _carried(model: Model, launch: Launch, times: Array, start: Array, target: Array) -> Array:
    """How far towards the target the drift along the way carries. Gliding any farther would itself be a drift."""
    elapsed = (times[1:] + times[:-1]) / 2
    places, t = start + (target - start) * elapsed / launch.duration, launch.start_time + elapsed
    drift = jax.vmap(lambda *point: framed_coefficients(model, *point)[0])(frames_at(model, launch, t), t, places)
    moved = start + jnp.nan_to_num(jnp.sum(drift * jnp.diff(times)))
    moved = jnp.clip(moved, jnp.minimum(start, target), jnp.maximum(start, target))
    quarter = np.ptp(period) / 4 if (period := period_of(model)) else np.inf  # The target keeps clear of the seam.
    return jnp.clip(moved, target - quarter, target + quarter)


def gliding_cells(model: Model, launch: Launch, times: Array, widths: tuple[float, float]) -> GlidingCells:
    """The coefficients are sampled between the elapsed `times`. `widths` are in deviations, for the two meshes."""
    model, launch, times = constant((model, launch, times))
    start, target = end_places(model, launch)
    target = target if (period := period_of(model)) is None else _likeliest_winding(model, launch, times)
    count = 1 if launch.target is None else 2
    path = jnp.stack([start, start if count == 1 else _carried(model, launch, times, start, target), target])
    around = jax.vmap(lambda centre: _surroundings(model, launch, times, centre, path))(path[:count])
    walls = (around.is_attainable & (around.reach > 0.999 * around.distances[..., -1])).any(0)
    even = np.array(widths[:count], float_type()) * jnp.sqrt(launch.duration)
    # Cells that shrank to nothing in the last step would spoil the extrapolation.
    least = jnp.fmin(jnp.sqrt(launch.duration), around.reach.max() / 4) * (np.arange(count) * (launch.side == 0))
    controls = jax.vmap(lambda one, *widths: _controls(model, one, walls, *widths))(around, even, least)
    if period is not None:  # The cells go all the way round, unless no other winding counts.
        half = (period[1] - period[0]) / 2
        walls = jnp.full(2, jnp.abs(controls - path[:2, None]).max() > 0.7 * half)
        around_ring = np.insert(np.arange(_CONTROLS + 1.0), [1, -1], [1 / 3, _CONTROLS - 1 / 3]) * 2 / _CONTROLS - 1
        controls = jnp.where(walls[0], path[:2, None] + half * around_ring, controls)
    return GlidingCells(controls[0], controls[-1], walls, target)
