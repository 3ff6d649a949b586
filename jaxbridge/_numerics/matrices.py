"""Algebra of one small matrix, written out: under `vmap` it fuses, and needs neither LAPACK nor cuSolver."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime import Array, materialised, on_cpu

_WRITTEN_OUT = 4  # the longest sum that is faster as a formula than as a library's product
_GRAM_BLOCK = 16  # rows, which may be a deviation apart before float32 overflows


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` in full precision, which a recent GPU would not use by itself."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def product(left: Array, right: Array) -> Array:
    """`left @ right` for matrices or stacks of them: `matmul`, or for small ones a formula."""
    if left.shape[-1] > _WRITTEN_OUT:
        return matmul(left, right)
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
        columns, inverse, roots = lax.scan(eliminate, state, places, unroll=1 if on_cpu() else 4)[1]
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


@jax.custom_jvp
def inverted(matrix: Array, units: Array) -> Array:
    """By Gauss and Jordan. Each pivot is the largest that is left in its column, in the `units` of its row."""
    places = jnp.arange(size := len(matrix))

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, is_used = state
        merits = jnp.abs(column := rows[:, k]) / units
        is_pivot = places == jnp.argmax(jnp.where(is_used, -1, merits))
        row = jnp.sum(jnp.where(is_pivot[:, None], rows / jnp.where(is_pivot, column, 1)[:, None], 0), 0)
        return (jnp.where(is_pivot[:, None], row, rows - column[:, None] * row), is_used | is_pivot), is_pivot

    state = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), jnp.zeros(size, bool)
    (rows, _), order = lax.scan(eliminate, state, places, unroll=size <= _WRITTEN_OUT)
    return product(order.astype(rows.dtype), rows[:, size:])


@inverted.defjvp
def _(inputs: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = inverted(*inputs)
    return inverse, -product(inverse, product(changes[0], inverse))


def triangulated(rows: Array) -> Array:
    """The triangle of a QR factorisation, less its last row, by modified Gram-Schmidt.

    For rows [A | b] it is a square [R | c] with |R x + c|² = |A x + b|² up to a constant.
    """

    def project_out(rows: Array, k: Array) -> tuple[Array, Array]:
        unit = rows[:, k] * lax.rsqrt(jnp.sum(rows[:, k] ** 2) + jnp.finfo(rows.dtype).tiny ** 0.6)
        parts = jnp.sum(unit[:, None] * rows, 0)
        return rows - unit[:, None] * parts, parts

    return lax.scan(project_out, rows, jnp.arange(rows.shape[1] - 1))[1]


def conditioned(covariance: Array, slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Kalman's gain, the new covariance in Joseph's form, and the variance of `slopes @ x` plus the noise."""
    cross = applied(covariance, slopes)
    variance = jnp.sum(slopes * cross) + noise
    gain = cross / variance
    kept = jnp.eye(len(gain), dtype=gain.dtype) - gain[:, None] * slopes
    return gain, product(product(kept, covariance), kept.T) + noise * gain[:, None] * gain, variance


def positive_part(matrix: Array) -> Array:
    """The symmetric part without its negative eigenvalues, by Newton and Schulz, up to 0.1 % of the largest."""
    matrix = (matrix + matrix.T) / 2
    norm, identity = jnp.sqrt(jnp.sum(matrix**2) + 1e-12), jnp.eye(len(matrix), dtype=matrix.dtype)

    def sharpen(sign: Array, _: None) -> tuple[Array, None]:
        return product(sign, 3 * identity - product(sign, sign)) / 2, None

    sign = lax.scan(sharpen, lax.stop_gradient(matrix / norm), length=16)[0]
    kept = (identity + sign) / 2
    return product(product(kept, matrix), kept) + 4e-4 * norm * identity


def log_gram(logs: Array) -> Array:
    """The log of A Aᵀ from that of A, for a stack of kernels whose entries span far more than the precision's range.

    Two far rows overlap only where both would underflow. So for each two blocks of rows, the columns are scaled to
    make the blocks' middle rows equal, and each row is divided by its entry where those overlap most.
    """
    blocks = logs.reshape(len(logs), -1, _GRAM_BLOCK, logs.shape[-1])
    middles = lax.stop_gradient(blocks[:, :, _GRAM_BLOCK // 2])
    meetings = jnp.argmax(middles[:, :, None] + middles[:, None], -1)
    tilted = blocks[:, :, None] - (middles[:, :, None] - middles[:, None])[:, :, :, None] / 2
    levels = jnp.take_along_axis(lax.stop_gradient(tilted), meetings[..., None, None], -1, mode="promise_in_bounds")
    terms = jnp.exp(jnp.minimum(tilted - levels, 80))
    sums = jnp.einsum("nabik,nbajk->nabij", terms, terms, precision=lax.Precision.HIGHEST)
    # In one kernel with the change of layout, the logarithms would be taken one by one.
    result = materialised(lambda: jnp.log(jnp.clip(sums, 0.5, 1e38)) + levels, meetings.ravel()[0] + 1)
    return (result.swapaxes(2, 3) + levels[..., 0].transpose(0, 2, 1, 3)[:, :, None]).reshape(logs.shape)
