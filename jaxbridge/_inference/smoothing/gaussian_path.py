"""Normal paths whose energy is a sum of one quadratic for each interval.

Given the two ends of an interval, its inner nodes are independent of the rest. Eliminating them
leaves a Markov chain on the ends, so everything here is linear in the number of intervals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics import cholesky_and_inverse, continued_fractions, linear_recursion
from ..._runtime import map_rows
from .energy import Quadratic

_ENDS = (0, -1)


class GaussianPath(NamedTuple):
    # inner nodes = level + slopes · ends + root · normals
    level: Array
    slopes: Array
    root: Array
    whitener: Array  # the inverse of `root`
    # The energy of the ends: tridiagonal.
    diagonal: Array
    coupling: Array
    gradient: Array


class EndChain(NamedTuple):
    """ends[j] = shift[j] + carry[j] * ends[j - 1] + spread[j] * normal[j]"""

    shift: Array
    carry: Array
    spread: Array


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _products(left: Array, right: Array) -> Array:
    return jnp.sum(left[..., None] * right[:, None], axis=-2)


def _factored(matrices: Array) -> tuple[Array, Array]:
    # On a CPU a batched LAPACK call waits for the thread pool that it runs in, so a few at once deadlock.
    return map_rows(cholesky_and_inverse, matrices)


def gaussian_path(energy: Quadratic) -> GaussianPath:
    gradient, hessian = energy
    lower, inverse = _factored(hessian[:, 1:-1, 1:-1])
    root = inverse.swapaxes(1, 2)
    links, whitened = _products(inverse, hessian[:, 1:-1][..., _ENDS]), _times(inverse, gradient[:, 1:-1])
    reduced = hessian[:, _ENDS][..., _ENDS] - _products(links.swapaxes(1, 2), links)
    reduced_gradient = gradient[:, _ENDS] - _times(links.swapaxes(1, 2), whitened)

    def on_ends(first: Array, last: Array) -> Array:
        return jnp.pad(first, (0, 1)) + jnp.pad(last, (1, 0))

    ends = on_ends(reduced[:, 0, 0], reduced[:, 1, 1]), reduced[:, 0, 1], on_ends(*reduced_gradient.T)
    return GaussianPath(-_times(root, whitened), -_products(root, links), root, lower.swapaxes(1, 2), *ends)


def end_chain(path: GaussianPath, pinned: Array | None = None, held: Array | None = None) -> EndChain:
    """The law of the ends, given that the `pinned` ones are at `held`, (ends, samples)."""
    pinned = jnp.zeros(len(path.diagonal), bool) if pinned is None else pinned
    held = jnp.zeros((len(pinned), 1)) if held is None else held

    before, after = jnp.pad(path.coupling, (1, 0)), jnp.pad(path.coupling, (0, 1))
    variance = continued_fractions(path.diagonal, after**2, pinned)
    pull = jnp.where(pinned[:, None], held, -(variance * path.gradient)[:, None])
    shift = linear_recursion(-(variance * after)[:, None], pull, reverse=True)
    return EndChain(shift, -variance * before, jnp.sqrt(variance))


def inner_nodes(path: GaussianPath, ends: Array, normals: Array) -> Array:
    """All nodes of the intervals, from (..., 2) ends and the normals of the inner nodes."""
    inner = path.level + _times(path.slopes, ends) + _times(path.root, normals)
    return jnp.concatenate([ends[..., :1], inner, ends[..., 1:]], axis=-1)


def from_normals(path: GaussianPath, chain: EndChain, normals: Array) -> Array:
    """(samples, intervals, m + 1) offsets from (samples, m * intervals + 1) normals."""
    count = len(path.coupling)
    pushes = chain.shift + chain.spread[:, None] * normals[:, : count + 1].T
    ends = linear_recursion(chain.carry[:, None], pushes).T
    pairs = jnp.stack([ends[:, :-1], ends[:, 1:]], axis=-1)
    return inner_nodes(path, pairs, normals[:, count + 1 :].reshape(len(normals), count, -1))


def ends_of(offsets: Array) -> Array:
    """(ends, samples)"""
    return jnp.concatenate([offsets[..., 0], offsets[:, -1:, -1]], axis=1).T


def to_normals(path: GaussianPath, chain: EndChain, offsets: Array) -> Array:
    """Undo `from_normals`."""
    ends = ends_of(offsets)
    surprises = ends - chain.shift - chain.carry[:, None] * jnp.pad(ends[:-1], [(1, 0), (0, 0)])
    inner = _times(path.whitener, offsets[..., 1:-1] - path.level - _times(path.slopes, offsets[..., _ENDS]))
    return jnp.concatenate([surprises.T / chain.spread, inner.reshape(len(offsets), -1)], axis=1)


def log_volumes(path: GaussianPath, chain: EndChain) -> Array:
    """The log Jacobian of `from_normals`, shared out among the intervals."""
    ends = jnp.log(chain.spread)
    return jnp.log(jnp.diagonal(path.root, axis1=1, axis2=2)).sum(1) + ends[1:].at[0].add(ends[0])
