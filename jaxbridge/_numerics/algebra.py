"""Linear recursions and small linear systems, which on an accelerator take few kernels and no solver library."""

import jax
import jax.numpy as jnp
from jax import lax

from .._runtime import Array, on_cpu
from .matrices import inverse_root


def linear_recursion(factors: Array, terms: Array, reverse: bool = False) -> Array:
    """x[j] = factors[j] x[j - 1] + terms[j] along the first axis, from zero. An accelerator takes logarithmic time."""

    def advance(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (inputs[0] * x + inputs[1],) * 2

    def joined(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] * earlier[0], later[0] * earlier[1] + later[1]

    if on_cpu():
        return lax.scan(advance, jnp.zeros_like(terms[0]), (factors, terms), reverse=reverse)[1]
    return lax.associative_scan(joined, (factors, terms), reverse=reverse)[1]


def continued_fractions(diagonal: Array, squares: Array, cut: Array) -> Array:
    """v[j] = 1 / (diagonal[j] - squares[j] v[j + 1]), but 0 where `cut` and beyond the end.

    These are the inverse pivots of a positive definite tridiagonal matrix, eliminated from its last row.
    """

    def look_back(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        return (jnp.where(inputs[2], 0, 1 / (inputs[0] - inputs[1] * later)),) * 2

    if on_cpu():
        return lax.scan(look_back, jnp.zeros(()), (diagonal, squares, cut), reverse=True)[1]

    # A run of steps is a map v -> offset + gain v / (1 - feedback v). With u = diagonal v, its terms are of order one.
    def joined(later: tuple[Array, ...], earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        (offset, gain, feedback), echo = earlier, 1 / (1 - earlier[2] * later[0])
        return offset + gain * later[0] * echo, gain * later[1] * echo**2, later[2] + later[1] * feedback * echo

    coupling = jnp.where(cut, 0, squares / diagonal / jnp.append(diagonal[1:], 1))
    return lax.associative_scan(joined, (jnp.where(cut, 0, 1.0), coupling, coupling), reverse=True)[0] / diagonal


def cholesky_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of a small matrix, and its inverse."""
    if on_cpu():
        lower = jnp.linalg.cholesky(matrix)
        return lower, jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    return inverse_root(matrix, 0)[:2]
