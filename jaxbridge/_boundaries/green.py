"""Transition densities and passage times from the Green's function of a row of cells with a constant drift in each.

In Lamperti space, u'' / 2 + mu u' = s u is solved exactly within a cell. So Brownian motion with a drift is exact on
any cells, and otherwise the error falls with the square of their length, however short the time or long the move.
Extrapolation from three meshes removes that term and measures the rest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import contour, find_saddle, log_inverse
from .._runtime import Array, call_in_float64, compiled, float_type, in_float64, is_float32, is_traced
from .sweeps import solutions

FEWEST_CELLS, MOST_CELLS = 16, 1024  # in each stretch
# By the number of cells: the contour's nodes, and the halvings of a series. Finer meshes serve any strength of drift.
_EFFORTS: dict[int, tuple[int, int | None]] = {FEWEST_CELLS: (16, 1), 4 * FEWEST_CELLS: (28, 4)}
_FAR = 5000  # squared deviations
_HELD = 1e12  # over the root of the duration: a slope that holds a solution at zero


class Cells(NamedTuple):
    """Three stretches for each move, whose intervals lie along the last axis.

    The first runs from the edge beyond the end to the end, the second from the other edge to the start, and the third
    from the start to the end. A move to a wall ends just short of it.
    """

    lengths: Array  # (cells, 3, intervals)
    rises: Array  # of the log speed density, likewise
    gaps: Array  # (2, intervals): from each edge to its wall. It is 0 where there is none in reach, and paths are cut.
    dimensions: Array  # of those walls
    absorbs: Array  # 1 or 0, likewise
    arrives: Array  # 1 for a move to a wall
    cumulative: Array  # 1 for the probability of arriving by then, in place of its density
    duration: Array


def _transforms(cells: Cells, s: Array, merges: tuple[int, ...], halvings: int | None) -> list[tuple[Array, Array]]:
    """As `log_inverse` takes them, for each of the meshes on which so many cells are merged into one."""
    # Between an edge and its wall the solution is a Bessel function, here to first order in s.
    walled, absorbs, arrives = cells.gaps > 0, cells.absorbs > 0, cells.arrives > 0
    gaps = jnp.where(walled, cells.gaps, 1)
    at_zero = jnp.where(walled, absorbs * (2 - cells.dimensions) / gaps, _HELD / jnp.sqrt(cells.duration))
    delays = walled * 2 * gaps / jnp.where(absorbs, 4 - cells.dimensions, jnp.where(walled, cells.dimensions, 1))
    meshes = [[sums.reshape(-1, merged, *sums.shape[1:]).sum(1) for sums in cells[:2]] for merged in merges]
    divisor = jnp.where(arrives, 1 + delays[0] * gaps[0] / 2 * s, 1) * jnp.where(cells.cumulative > 0, s, 1)
    log_base = cells.rises[:, 2].sum(0) / 2 + jnp.log(jnp.where(arrives, at_zero[0], 2))
    results = []
    for beyond, toward in solutions(s, meshes, at_zero, delays, cells.duration, halvings):
        wronskian = (beyond.slope * toward.value + toward.slope * beyond.value) * divisor
        valid = (wronskian[0].real > 0) & ((s[0].real > 0) | (cells.cumulative == 0))
        log_factor = jnp.where(valid, log_base + toward.log_factor + 0 * beyond.log_factor, jnp.nan)
        results.append((toward.at_start * beyond.value / wronskian, log_factor))
    return results


def _inverted(cells: Cells, merges: tuple[int, ...]) -> tuple[Array, Array]:
    """The log and its error from the inversion, for each mesh."""
    if len(cells.lengths) < MOST_CELLS:
        return _on_one_contour(cells, merges, 2)
    # After a very long time, each mesh's slowest rate of decay lies too far from the others' to share a contour.
    meshes = [
        cells._replace(lengths=_merged(cells.lengths, merge), rises=_merged(cells.rises, merge)) for merge in merges
    ]
    results = _on_one_contour(jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), *meshes), (1,), 1)
    return results[0].reshape(len(merges), -1), results[1].reshape(len(merges), -1)


def _merged(column: Array, merged: int) -> Array:
    """Sums of so many cells, followed by empty cells."""
    sums = column.reshape(-1, merged, *column.shape[1:]).sum(1)
    return jnp.pad(sums, [(0, len(column) - len(sums)), (0, 0), (0, 0)])


def _on_one_contour(cells: Cells, merges: tuple[int, ...], leader: int) -> tuple[Array, Array]:
    """It passes by the saddle of the mesh on which `leader` cells are merged."""
    fixed, (nodes, halvings) = lax.stop_gradient(cells), _EFFORTS.get(len(cells.lengths), (28, None))
    brownian = (fixed.lengths[:, 2].sum(0) / fixed.duration) ** 2 / 2 + 1 / fixed.duration
    exponent = jnp.abs(fixed.rises).sum((0, 1)) if halvings is None else None
    saddle = find_saddle(lambda s: _transforms(fixed, s, (leader,), halvings)[0], fixed.duration, brownian, exponent)
    transforms = _transforms(cells, contour(saddle, nodes), merges, halvings)
    values, log_factors = map(jnp.stack, zip(*transforms, strict=True))
    return jax.vmap(log_inverse, (0, 0, None, None))(values, log_factors, cells.duration, saddle)


def _extrapolated(cells: Cells) -> tuple[Array, Array]:
    (fine, middle, coarse), errors = _inverted(cells, (1, 2, 4))
    value = fine + (fine - middle) / 3
    error = errors[0] + jnp.abs(value - middle - (middle - coarse) / 3) / 10 + jnp.abs(fine - middle) / 200
    found = jnp.isfinite(value + error + errors.sum(0))
    return jnp.where(found, value, 0), jnp.where(found, error, jnp.inf)


def _slopes(cells: Cells) -> Cells:
    """Each move depends on its own cells alone. One that failed has no slope."""
    slopes = jax.grad(lambda mesh: jnp.sum(_inverted(mesh, (1, 2))[0] * np.array([[4 / 3], [-1 / 3]])))(cells)
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), slopes)


def _curvatures(pair: tuple[Cells, Cells]) -> Cells:
    return jax.jvp(_slopes, pair[:1], pair[1:])[1]


_PROGRAMS: dict[Any, Any] = {
    function: compiled(function, effort="least") for function in (_extrapolated, _slopes, _curvatures)
}


def _in_float64(function: Callable[[Any], Any], cells: Any) -> Any:
    """Rounding the cells only perturbs the model, but the inversion needs float64 whatever the working precision."""
    dtype = float_type()

    def converted(program: Callable[[Any], Any], numbers: Any, cells: Any) -> Any:
        result = program(jax.tree.map(lambda leaf: numbers.asarray(leaf, np.float64), cells))
        return jax.tree.map(lambda leaf: numbers.asarray(leaf).astype(dtype), result)

    if not is_traced(cells):
        # These programs know no model, so all models share them.
        with in_float64(), jax.core.eval_context():
            return converted(_PROGRAMS[function], np, cells)
    if not is_float32():
        return function(cells)
    return call_in_float64(functools.partial(converted, function, jnp), cells, portable=True)


@jax.custom_jvp
def log_green(cells: Cells) -> tuple[Array, Array]:
    """The log density in Lamperti space of each move, or that of its arrival; and its error, which may be infinite."""
    return _in_float64(_extrapolated, cells)


@jax.custom_jvp
def log_green_slopes(cells: Cells) -> Cells:
    return _in_float64(_slopes, cells)


@log_green_slopes.defjvp
def _(primals: tuple[Cells], changes: tuple[Cells]) -> tuple[Cells, Cells]:
    """It serves `jax.hessian`. In float32 it cannot be transposed, as a gradient of a gradient would need."""
    return log_green_slopes(*primals), _in_float64(_curvatures, (*primals, *changes))


@log_green.defjvp
def _(primals: tuple[Cells], changes: tuple[Cells]) -> tuple[Any, Any]:
    value, error = log_green(*primals)
    return (value, error), (_along(log_green_slopes(*primals), *changes), jnp.zeros_like(error))


@jax.jit
def _along(slopes: Cells, changes: Cells) -> Array:
    return sum((a * b).reshape(-1, a.shape[-1]).sum(0) for a, b in zip(slopes, changes, strict=True))


def log_far_tail(cells: Cells) -> tuple[Array, Array]:
    """The leading terms for a move of very many deviations, which runs straight; and their error."""
    lengths, rises, time = cells.lengths[:, 2], cells.rises[:, 2], cells.duration
    distance = lengths.sum(0)
    far = distance**2 > _FAR * time
    speed, lengths = jnp.where(far, distance, 1) / time, jnp.maximum(lengths, 1e-30)
    action = jnp.sum(rises * (rises / lengths), 0) / (8 * speed)
    arrival = cells.arrives * jnp.log(speed) - cells.cumulative * jnp.log(speed**2 / 2)
    value = rises.sum(0) / 2 - speed**2 * time / 2 - action - jnp.log(2 * np.pi * time) / 2 + arrival
    return value, lax.stop_gradient(jnp.where(far, 1 + action, jnp.inf))
