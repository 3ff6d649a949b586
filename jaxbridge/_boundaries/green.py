"""Transition densities and passage times from the Green's function of a row of cells with a constant drift in each.

In Lamperti space, u'' / 2 + mu u' = s u is solved exactly within a cell. So Brownian motion with a drift is exact on
any cells, and otherwise the error falls with the square of their length, however short the time or long the move.
Extrapolation from three meshes removes that term and measures the rest.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import find_saddle, log_inverse
from .._runtime import Array, call_in_float64, compiled, float_type, in_float64, is_float32, is_traced

FEWEST_CELLS = 16  # in each stretch
_TERMS, _WIDEST = 8, 2.0  # of the series for cosh x, and the largest x that it serves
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _cosh_and_sinhc(square: Array, halvings: int) -> tuple[Array, Array]:
    """cosh x and sinh x / x, from x²: a series for a fraction of x, then doubling."""
    square, cosh, sinhc = square / 4**halvings, 0, 0
    for k in reversed(range(_TERMS)):
        cosh, sinhc = cosh * square + 1 / math.factorial(2 * k), sinhc * square + 1 / math.factorial(2 * k + 1)
    for _ in range(halvings):
        cosh, sinhc = 2 * cosh * cosh - 1, sinhc * cosh
    return cosh, sinhc


@_cosh_and_sinhc.defjvp
def _(halvings: int, squares: tuple[Array], changes: tuple[Array]) -> tuple[Any, Any]:
    (square,), (change,) = squares, changes
    (cosh, sinhc), size = _cosh_and_sinhc(square, halvings), square.real**2 + square.imag**2
    tiny = size < 1e-8
    slope = jnp.where(tiny, 1 / 6 + square / 60, (cosh - sinhc) * square.conj() * (0.5 / jnp.where(tiny, 1, size)))
    return (cosh, sinhc), (sinhc * change / 2, slope * change)


def _swept(s: Array, slope: Array, lengths: Array, rises: Array, halvings: int, decay: Array = 1) -> tuple[Array, ...]:
    """A solution after these cells, over a factor; and one over that factor, as a ratio to a real one and its log.

    The log is NaN if the solution has a zero at the real point, or a cell is too long for the series.
    """

    def advance(state: tuple[Array, ...], cell: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (u, slope, ratio, log_factor), (length, rise) = state, cell
        square = rise**2 / 4 + s * (2 * length**2)
        cosh, sinhc = _cosh_and_sinhc(square, halvings)
        u, slope = cosh * u + sinhc * (rise / 2 * u + length * slope), cosh * slope + sinhc * (2 * length * s * u - rise / 2 * slope)
        shrink = lax.stop_gradient(1 / (jnp.abs(u.real) + jnp.abs(u.imag)))
        valid = (u[0].real > 0) & (square[0].real > -(np.pi**2)) & (square[0].real < (_WIDEST * 2**halvings) ** 2)
        log_factor += jnp.where(valid, jnp.log(shrink[0]), jnp.nan)
        return (u * shrink, slope * shrink, ratio * (decay * shrink / shrink[0]), log_factor), None

    state = jnp.ones_like(slope), slope, jnp.ones(slope.shape), jnp.zeros(slope.shape[1:])
    return lax.scan(advance, state, (lengths, rises))[0]


def _transform(cells: Cells, s: Array, merged: int, halvings: int) -> tuple[Array, Array]:
    """As `log_inverse` takes it, with so many cells `merged` into one."""
    lengths, rises = (own.reshape(-1, merged, *own.shape[1:]).sum(1) for own in cells[:2])
    # Between an edge and its wall the solution is a Bessel function, here to first order in s.
    walled, absorbs = cells.gaps > 0, cells.absorbs > 0
    gaps = jnp.where(walled, cells.gaps, 1)
    at_zero = jnp.where(walled, absorbs * (2 - cells.dimensions) / gaps, _HELD / jnp.sqrt(cells.duration))
    delays = walled * 2 * gaps / jnp.where(absorbs, 4 - cells.dimensions, jnp.where(walled, cells.dimensions, 1))
    first = at_zero + delays * s[:, None]
    _, slopes, _, checks = outer = _swept(s[:, None], first, lengths[:, :2], rises[:, :2], halvings)
    beyond, behind = (slopes / outer[0]).swapaxes(0, 1)
    decay = jnp.exp((s - s[0]).real * cells.duration / len(lengths))  # a share for each cell, lest the ratio overflow
    u, slope, ratio, log_factor = _swept(s, behind, lengths[:, 2], rises[:, 2], halvings, decay)
    wronskian, arrives = beyond * u + slope, cells.arrives > 0
    wronskian *= jnp.where(arrives, 1 + delays[0] * gaps[0] / 2 * s, 1) * jnp.where(cells.cumulative > 0, s, 1)
    valid = (wronskian[0].real > 0) & ((s[0].real > 0) | (cells.cumulative == 0))
    log_factor += rises[:, 2].sum(0) / 2 + 0 * checks.sum(0) + jnp.log(jnp.where(arrives, at_zero[0], 2))
    return ratio / wronskian, jnp.where(valid, log_factor, jnp.nan)


def _extrapolated(cells: Cells) -> tuple[Array, Array]:
    fixed, time = lax.stop_gradient(cells), cells.duration
    nodes, halvings = (16, 3) if len(cells.lengths) == FEWEST_CELLS else (28, 6)

    def log_transform(s: Array) -> Array:
        value, log_factor = _transform(fixed, s[None], 2, halvings)
        return jnp.log(value[0]) + log_factor

    brownian = (fixed.lengths[:, 2].sum(0) / fixed.duration) ** 2 / 2 + 1 / fixed.duration
    saddle = find_saddle(log_transform, fixed.duration, brownian)

    def inverted(cells: Cells, time: Array, merged: int) -> tuple[Array, Array]:
        return log_inverse(lambda s: _transform(cells, s, merged, halvings), time, saddle, nodes)

    (fine, error), (middle, _) = inverted(cells, time, 1), inverted(cells, time, 2)
    value, coarse = fine + (fine - middle) / 3, inverted(fixed, fixed.duration, 4)[0]
    error += jnp.abs(value - middle - (middle - coarse) / 3) / 10 + jnp.abs(fine - middle) / 200
    found = jnp.isfinite(value + error)
    return jnp.where(found, value, 0), lax.stop_gradient(jnp.where(found, error, jnp.inf))


def _slopes(cells: Cells) -> Cells:
    """Each move depends on its own cells alone. One that failed has no slope."""
    (value, error), pullback = jax.vjp(_extrapolated, cells)
    (slopes,) = pullback((jnp.ones_like(value), jnp.zeros_like(error)))
    return jax.tree.map(lambda own: jnp.where(jnp.isfinite(error), own, 0), slopes)


_PROGRAMS = {_extrapolated: compiled(_extrapolated), _slopes: compiled(_slopes, effort="least")}


def _in_float64(function: Callable[[Cells], Any], cells: Cells) -> Any:
    """Rounding the cells only perturbs the model, but the inversion needs float64 whatever the working precision."""
    dtype = float_type()

    def converted(program: Callable[[Cells], Any], numbers: Any, cells: Cells) -> Any:
        result = program(jax.tree.map(lambda own: numbers.asarray(own, np.float64), cells))
        return jax.tree.map(lambda own: numbers.asarray(own).astype(dtype), result)

    if not is_traced(cells):
        # These programs know no model, so all models share them.
        with in_float64(), jax.core.eval_context():
            return converted(_PROGRAMS[function], np, cells)
    return call_in_float64(functools.partial(converted, function, jnp), cells) if is_float32() else function(cells)


@jax.custom_jvp
def log_green(cells: Cells) -> tuple[Array, Array]:
    """The log density in Lamperti space of each move, or that of its arrival; and its error, which may be infinite."""
    return _in_float64(_extrapolated, cells)


def log_green_slopes(cells: Cells) -> Cells:
    return _in_float64(_slopes, cells)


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
