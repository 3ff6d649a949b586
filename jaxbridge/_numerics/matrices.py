"""Algebra of one small matrix, written out: under `vmap` it fuses, and needs neither LAPACK nor cuSolver."""

import functools
import operator

import jax.numpy as jnp
from jax import lax

from .._runtime import Array

_WRITTEN_OUT = 4  # the longest sum that is faster as a formula than as a library's product


def product(left: Array, right: Array) -> Array:
    """`left @ right` for matrices or stacks of them, in full precision on every device."""
    if left.shape[-1] > _WRITTEN_OUT:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    terms = (left[..., :, i, None] * right[..., None, i, :] for i in range(left.shape[-1]))
    return functools.reduce(operator.add, terms)


def applied(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[..., None])[..., 0]


def _eliminated(matrix: Array, least: Array) -> tuple[Array, Array, Array]:
    size = len(matrix)
    places, least = jnp.arange(size), jnp.broadcast_to(least, size)

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        root = jnp.sqrt(jnp.maximum(state[0][k, k], least[k]))
        column, row = jnp.where(places > k, state[0][k] / root, jnp.where(places == k, root, 0)), state[1][k] / root
        return (state[0] - column[:, None] * column, state[1] - column[:, None] * row), (column, row, root)

    state = matrix, jnp.eye(size, dtype=matrix.dtype)
    if size > _WRITTEN_OUT:
        columns, inverse, roots = lax.scan(eliminate, state, places)[1]
    else:
        results = []
        for k in range(size):
            state, result = eliminate(state, k)
            results.append(result)
        columns, inverse, roots = map(jnp.stack, zip(*results, strict=True))
    return columns.T, inverse, roots


def _rounding(matrix: Array) -> Array:
    precision = jnp.finfo(matrix.dtype)
    return 4 * len(matrix) * precision.eps * jnp.abs(jnp.diagonal(matrix)) + 1e3 * precision.tiny


def lower_root(matrix: Array) -> Array:
    """The Cholesky factor. A pivot that is lost in rounding is raised to it, so the matrix may be singular."""
    return _eliminated(matrix, _rounding(matrix))[0]


def inverse_root(matrix: Array, least: Array = None) -> tuple[Array, Array, Array]:
    """`lower_root`, its inverse, and the log of its determinant. `least` is a known bound on the pivots."""
    lower, inverse, roots = _eliminated(matrix, _rounding(matrix) if least is None else least)
    return lower, inverse, jnp.log(roots).sum()


def triangulated(rows: Array) -> Array:
    """The triangle of a QR factorisation, less its last row, by modified Gram-Schmidt.

    For rows [A | b] it is a square [R | c] with |R x + c|² = |A x + b|² up to a constant.
    """

    def project_out(rows: Array, k: Array) -> tuple[Array, Array]:
        unit = rows[:, k] * lax.rsqrt(jnp.sum(rows[:, k] ** 2) + jnp.finfo(rows.dtype).tiny ** 0.6)
        parts = jnp.sum(unit[:, None] * rows, 0)
        return rows - unit[:, None] * parts, parts

    return lax.scan(project_out, rows, jnp.arange(rows.shape[1] - 1))[1]
