"""Solutions of u'' / 2 + mu u' = s u through cells with a constant drift mu in each, for many complex s at once.

Each is held times the root of the speed density. A complex number is a pair of real ones, since XLA's CPU back end
leaves complex loops scalar. All stretches of all meshes go through one loop, which is compiled once.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, either

_BLOCK = 4  # cells between two rescalings
_TERMS, _WIDEST = 12, 5.0  # of the series for cosh x, and the largest x that it serves
_Pair = tuple[Array, Array]


class Solved(NamedTuple):
    """A solution where its sweep ends, over some factor. Its slope is in the direction of the sweep."""

    value: Array
    slope: Array
    at_start: Array  # its value where the last stretch began, times |exp((s - s[0]) duration)|, over exp(`log_factor`)
    log_factor: Array  # NaN if the solution for s[0] has a zero, or if a cell is too long for the series


def _times(one: _Pair, other: _Pair) -> _Pair:
    return one[0] * other[0] - one[1] * other[1], one[0] * other[1] + one[1] * other[0]


def _series(square: _Pair, shift: int) -> _Pair:
    """The sum of square^k / (2 k + shift)!, by division by the real quadratic that has `square` as a root."""
    twice, size, upper, lower = 2 * square[0], square[0] ** 2 + square[1] ** 2, 0.0, 0.0
    for k in reversed(range(_TERMS)):
        upper, lower = lower + twice * upper, 1 / math.factorial(2 * k + shift) - size * upper
    return lower + square[0] * upper, square[1] * upper


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _cosh_and_sinhc(square: _Pair, halvings: int) -> tuple[_Pair, _Pair]:
    """cosh x and sinh x / x, from x²: a series for a fraction of x, then doubling."""
    cosh, sinhc = (_series((square[0] / 4**halvings, square[1] / 4**halvings), shift) for shift in (0, 1))
    for _ in range(halvings):
        cosh, sinhc = (2 * (cosh[0] ** 2 - cosh[1] ** 2) - 1, 4 * cosh[0] * cosh[1]), _times(sinhc, cosh)
    return cosh, sinhc


@_cosh_and_sinhc.defjvp
def _(halvings: int, squares: tuple[_Pair], changes: tuple[_Pair]) -> tuple[Any, Any]:
    (square,), (change,) = squares, changes
    (cosh, sinhc), size = _cosh_and_sinhc(square, halvings), square[0] ** 2 + square[1] ** 2
    half = 0.5 / jnp.where(tiny := size < 1e-8, 1, size)
    real, imaginary = _times((cosh[0] - sinhc[0], cosh[1] - sinhc[1]), (half * square[0], -half * square[1]))
    slope = jnp.where(tiny, 1 / 6 + square[0] / 60, real), jnp.where(tiny, square[1] / 60, imaginary)
    return (cosh, sinhc), (_times((sinhc[0] / 2, sinhc[1] / 2), change), _times(slope, change))


def _of_long_cell(square: _Pair) -> tuple[_Pair, _Pair, Array]:
    """cosh x and sinh x / x over exp(Re x), and that real part. It is slower than the series, but serves any x."""
    is_short = jnp.hypot(*lax.stop_gradient(square)) < 1
    x = jnp.sqrt(jnp.where(is_short, 1, lax.complex(*square)))
    growth = lax.stop_gradient(x.real)
    rising, falling = jnp.exp(x - growth), jnp.exp(-x - growth)
    short = _cosh_and_sinhc(jax.tree.map(lambda x: jnp.where(is_short, x, 0), square), 0)
    long = tuple((z.real, z.imag) for z in ((rising + falling) / 2, (rising - falling) / (2 * x)))
    cosh, sinhc = either(is_short, short, long)
    return cosh, sinhc, jnp.where(is_short, 0, growth)


def _through_cell(s: _Pair, halvings: int | None, state: tuple[Any, ...], cell: _Pair) -> tuple[tuple[Any, ...], None]:
    (u, slope, valid, growth), (length, rise) = state, cell
    square, source = (rise**2 / 4 + s[0] * (2 * length**2), s[1] * (2 * length**2)), _times(s, u)
    if halvings is None:
        cosh, sinhc, grown = _of_long_cell(square)
        growth += grown
    else:
        cosh, sinhc = _cosh_and_sinhc(square, halvings)
        valid &= square[0][0] < (_WIDEST * 2**halvings) ** 2
    for_u = _times(sinhc, (rise / 2 * u[0] + length * slope[0], rise / 2 * u[1] + length * slope[1]))
    for_slope = _times(
        sinhc, (2 * length * source[0] - rise / 2 * slope[0], 2 * length * source[1] - rise / 2 * slope[1])
    )
    u, slope = jax.tree.map(jnp.add, (_times(cosh, u), _times(cosh, slope)), (for_u, for_slope))
    return (u, slope, valid & (u[0][0] > 0) & (square[0][0] > -(np.pi**2)), growth), None


def solutions(
    s: Array, meshes: list[list[Array]], at_zero: Array, delays: Array, duration: Array, halvings: int | None
) -> list[tuple[Solved, Solved]]:
    """For each mesh, the solution through its first stretch, and that through the other two in turn.

    `s` is (points, moves), and its first row is real. A mesh is the lengths and the rises of (cells, 3, moves). The
    two solutions begin at 1, with the slopes `at_zero + delays s`. Without `halvings`, cells may have any length.
    """
    counts, pair = [len(lengths) // _BLOCK for lengths, _ in meshes], (s.real, s.imag)
    blocks = [
        jnp.concatenate([x.swapaxes(0, 1).reshape(-1, _BLOCK, len(duration)) for x in column])
        for column in zip(*meshes, strict=True)
    ]
    stretch = np.concatenate([np.arange(3).repeat(count) for count in counts])
    opens = np.diff(stretch, prepend=-1) != 0

    def advance(state: tuple[Any, ...], block: tuple[Array, ...]) -> tuple[Any, Any]:
        (u, slope, log_scale, log_factor), (lengths, rises, stretch, opens) = state, block
        edge, delay = (jnp.where(stretch == 0, *pair) for pair in (at_zero, delays))
        fresh = (1.0, 0.0), (edge + delay * pair[0], delay * pair[1]), 0.0
        u, slope, log_factor = jax.tree.map(
            lambda new, old: jnp.where(opens & (stretch < 2), new, old), fresh, (u, slope, log_factor)
        )
        through = jax.checkpoint(functools.partial(_through_cell, pair, halvings), prevent_cse=False)
        first = u, slope, jnp.ones(len(duration), bool), jnp.zeros_like(pair[0])
        (u, slope, valid, growth), _ = lax.scan(through, first, (lengths, rises))
        shrink = lax.stop_gradient(1 / (jnp.abs(u[0]) + jnp.abs(u[1])))
        u, slope = jax.tree.map(lambda leaf: leaf * shrink, (u, slope))
        logs = jnp.log(shrink) - growth
        log_scale = jnp.where(stretch < 2, 0, log_scale + (logs - logs[0]))
        log_factor += jnp.where(valid, logs[0] * (stretch == 2), jnp.nan)
        return (u, slope, log_scale, log_factor), (u, slope, log_scale, log_factor)

    blank = pair, pair, pair[0], duration
    u, slope, log_scale, log_factor = lax.scan(advance, blank, (*blocks, stretch, opens))[1]
    results = []
    for beyond, start, end in np.flatnonzero(np.append(opens[1:], True)).reshape(-1, 3):
        value, gradient = ([lax.complex(pair[0][k], pair[1][k]) for k in (beyond, start, end)] for pair in (u, slope))
        scale = jnp.exp(log_scale[end] + (pair[0] - pair[0][0]) * duration)
        toward = Solved(value[2], gradient[2], value[1] * scale, log_factor[end])
        results.append((Solved(value[0], gradient[0], None, log_factor[beyond]), toward))
    return results
