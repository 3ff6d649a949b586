"""Which method serves which interval. Between the two the value changes smoothly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime import Array, compiled_for, constant, on_cpu, select_rows
from ..._sde import Intervals, Model, is_linear
from .lattice import lattice
from .path_integral import path_integral
from .tiles import in_tiles
from .window import UNUSABLE, Lanes, Solved, Window, window_of

# The error at which the lattice begins to take over, and that at which a value is given up. Each is for a typical
# move, and then for each unit by which the log density lies below that.
_TOLERATED, _RUINOUS = (2e-3, 1e-3), (1.0, 0.2)
_TILES, _LATTICE_TILE = (192, 512), 8  # intervals, on a CPU. Those that share their parameters may be under `vmap`.


def _by_paths(lanes: Lanes, _: None, fineness: int) -> tuple[Solved, Window]:
    window = window_of(lanes)
    return path_integral(lanes, window, fineness), jax.tree.map(jnp.transpose, window)


def _by_lattice(lanes: Lanes, window: Window, fineness: int) -> tuple[Solved, None]:
    return lattice(lanes, jax.tree.map(jnp.transpose, window), fineness), None


def _strain(solved: Solved, limits: tuple[float, float]) -> Array:
    return solved.error / (limits[0] + limits[1] * solved.surprise)


def _mean_growth(x: Array) -> Array:
    """(exp(x) - 1) / x, with all its derivatives at zero."""
    wide, small = jnp.where(is_small := jnp.abs(x) < 0.1, 1, x), jnp.where(is_small, x, 0)
    series = functools.reduce(lambda total, k: 1 + total * small / k, range(9, 1, -1), jnp.ones_like(x))
    return jnp.where(is_small, series, jnp.expm1(wide) / wide)


def _normal(lanes: Lanes) -> Array:
    """The log density of a linear model. An unstable one is followed back from the end, so that nothing overflows."""
    start, change, duration = lanes.intervals.start, lanes.intervals.change, lanes.intervals.duration
    drift, rate = jax.jvp(lambda x: lanes.each(Model._drift_at, x), (start,), (jnp.ones_like(start),))
    growth = jnp.where(is_unstable := rate > 0, -rate, rate) * duration
    shift = (drift + jnp.where(is_unstable, rate * change, 0)) * duration * _mean_growth(growth)
    deviation = lanes.each(Model._diffusion_at, start) * jnp.sqrt(duration * _mean_growth(2 * growth))
    normal = -(((change - shift) / deviation) ** 2) / 2 - jnp.log(deviation * (2 * np.pi) ** 0.5)
    return normal + jnp.where(is_unstable, growth, 0)


@compiled_for("apart", "rough", "fineness")
def local_density(
    model: Model, intervals: Intervals, apart: bool = False, rough: bool = False, fineness: int = 1
) -> tuple[Array, Array, Array, Array]:
    """The log densities, the squares of their errors, which are sound, and their errors against what is tolerated.

    `rough` ones go without the lattice. If the intervals are `apart`, each has its own row of every parameter.
    `fineness` multiplies the steps and cells.
    """
    lanes, count, width = Lanes(model, intervals, apart), len(intervals.duration), 1 if on_cpu() else 32
    if is_linear(model):
        return _normal(lanes), jnp.zeros(count), jnp.ones(count, bool), jnp.zeros(count)
    first, window = in_tiles(functools.partial(_by_paths, fineness=fineness), lanes, None, _TILES[apart] * width)
    if not rough:
        need = jnp.clip(_strain(first, _TOLERATED) * fineness**2 - 1, 0, 1)
        order = jnp.argsort(need == 0)
        hard = Lanes(select_rows(model, order) if apart else model, select_rows(intervals, order), apart)
        solve = functools.partial(_by_lattice, fineness=fineness)
        second = in_tiles(solve, hard, select_rows(window, order), _LATTICE_TILE * width, need[order] > 0)[0]
        second = select_rows(second, jnp.zeros_like(order).at[order].set(jnp.arange(count)))
        share = constant(need**2 * (3 - 2 * need) / (1 + jnp.minimum(second.error / first.error, UNUSABLE) ** 4))

        def blended(one: Array, other: Array) -> Array:
            return jnp.where(share < 1e-4, one, jnp.where(share > 1 - 1e-4, other, one + share * (other - one)))

        first = jax.tree.map(blended, first, second)
    return first.log_density, first.error**2, _strain(first, _RUINOUS) < 1, _strain(first, _TOLERATED)
