"""Which method serves which interval. Between the two the value changes smoothly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime import Array, compiled_for, constant, on_cpu
from ..._sde import Intervals, Model, is_linear
from .lattice import lattice
from .path_integral import path_integral
from .tiles import Moving, differentiable, in_tiles, prepared
from .window import JudgedDensity, Lanes, OwnWindow, window_of

# The error at which the lattice begins to take over, and that at which a value is given up. Each is for a typical
# move, and then for each unit by which the log density lies below that.
_TOLERATED, _RUINOUS = (2e-3, 1e-3), (1.0, 0.2)
_TILES, _LATTICE_TILE = (192, 368), 4  # intervals, on a CPU. Those that share their parameters may be under `vmap`.


def _tiles(lanes: Lanes) -> tuple[int, int]:
    """For paths and the lattice. An accelerator's are wide, but still a share of what may be under `vmap`."""
    if on_cpu():
        return _TILES[lanes.apart], _LATTICE_TILE
    return 32 * _TILES[lanes.apart], int(np.clip(len(lanes.intervals.duration) / 4, _LATTICE_TILE, 4096))


def _in_its_window(method: Any, fineness: int, lanes: Lanes, _: None) -> tuple[JudgedDensity, OwnWindow]:
    window = window_of(constant(lanes))
    return method(lanes, window, fineness), jax.tree.map(jnp.transpose, window)


def _by_lattice(lanes: Lanes, window: OwnWindow) -> tuple[JudgedDensity, None]:
    return lattice(lanes, jax.tree.map(jnp.transpose, window)), None


def _strain(solved: JudgedDensity, limits: tuple[float, float]) -> Array:
    return solved.error / (limits[0] + limits[1] * solved.surprise)


def _mean_growth(x: Array) -> Array:
    """(exp(x) - 1) / x, with all its derivatives at zero."""
    wide, small = jnp.where(is_small := jnp.abs(x) < 0.1, 1, x), jnp.where(is_small, x, 0)
    series = functools.reduce(lambda total, k: 1 + total * small / k, range(9, 1, -1), jnp.ones_like(x))
    return jnp.where(is_small, series, jnp.expm1(wide) / wide)


@compiled_for()
def _normal(lanes: Lanes) -> Array:
    """The log density of a linear model. An unstable one is followed back from the end, so that nothing overflows."""
    start, change, duration = lanes.intervals.start, lanes.intervals.change, lanes.intervals.duration
    drift, rate = jax.jvp(lambda x: lanes.each(Model._drift_at, x), (start,), (jnp.ones_like(start),))
    growth = jnp.where(is_unstable := rate > 0, -rate, rate) * duration
    shift = (drift + jnp.where(is_unstable, rate * change, 0)) * duration * _mean_growth(growth)
    deviation = lanes.each(Model._diffusion_at, start) * jnp.sqrt(duration * _mean_growth(2 * growth))
    normal = -(((change - shift) / deviation) ** 2) / 2 - jnp.log(deviation * (2 * np.pi) ** 0.5)
    return normal + jnp.where(is_unstable, growth, 0)


@compiled_for("only", "moving")
def _solved(only: tuple[str, int] | None, lanes: Lanes, moving: Moving) -> JudgedDensity:
    method, fineness = only or ("paths", 1)
    solve = functools.partial(_in_its_window, {"paths": path_integral, "lattice": lattice}[method], fineness)
    solved, window = in_tiles(prepared(solve, moving), lanes, None, (tiles := _tiles(lanes))[0])
    if only:
        return solved
    need = jnp.clip(_strain(solved, _TOLERATED) - 1, 0, 1)
    hard = in_tiles(prepared(_by_lattice, moving), lanes, window, tiles[1], need > 0)[0]
    return solved.blended(hard, need)


def local_density(
    model: Model, intervals: Intervals, apart: bool = False, only: tuple[str, int] | None = None
) -> tuple[Array, Array, Array, Array]:
    """The log densities, the squares of their errors, which are sound, and their errors against what is tolerated.

    If the intervals are `apart`, each has its own row of every parameter. `only` names one method for all, "paths" or
    "lattice", and the factor on its steps or cells.
    """
    lanes, count = Lanes(model, intervals, apart), len(intervals.duration)
    if is_linear(model):
        return _normal(lanes), jnp.zeros(count), jnp.ones(count, bool), jnp.zeros(count)
    solved = differentiable(functools.partial(_solved, only), lanes)
    return solved.log_density, solved.error**2, _strain(solved, _RUINOUS) < 1, _strain(solved, _TOLERATED)
