"""Work on intervals a tile at a time, with derivatives whose memory does not grow with the series."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ..._runtime import Array, anywhere, from_chunks, in_chunks, moving_leaves, varied
from .window import JudgedDensity, Lanes

_FEW_PARAMETERS, _VECTOR = 64, 16
# From a tile's intervals and its rows of some further columns.
Solver = Callable[[Lanes, Any], tuple[JudgedDensity, Any]]
# The leaves of `Lanes` whose gradients are taken with the values, or None if derivatives are left to JAX.
Moving = tuple[int, ...] | None


def _packed(rows: Any) -> Array:
    """A tree of columns as one array, which moves in one kernel."""
    return jax.vmap(lambda row: ravel_pytree(row)[0])(rows)


def _unpacked(table: Array, like: Any) -> Any:
    return jax.vmap(ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), like))[1])(table)


def in_tiles(function: Solver, lanes: Lanes, columns: Any, most: int, wanted: Array = None) -> Any:
    """At `most` so many rows at a time. Rows that are not `wanted` may give zeros."""
    count, rows = len(lanes.intervals.duration), (lanes.model if lanes.apart else None, lanes.intervals, columns)
    if wanted is None and count <= _VECTOR:
        return function(lanes, columns)

    @jax.jit  # so that it is traced once
    def solved(table: Array) -> Any:
        model, intervals, columns = _unpacked(table, rows)
        return function(Lanes(model if lanes.apart else lanes.model, intervals, lanes.apart), columns)

    # Whole vectors spare the compiler the loops for what is left over.
    table, size = _packed(rows), min(most, _VECTOR * math.ceil(count / math.ceil(count / most) / _VECTOR))
    like = solved.eval_shape(jax.ShapeDtypeStruct((size, table.shape[1]), table.dtype))
    if wanted is None:
        return _unpacked(from_chunks(lax.map(lambda tile: _packed(solved(tile)), in_chunks(table, size)), count), like)

    def of_tile(places: Array) -> Array:
        blank = np.zeros((shape := jax.eval_shape(_packed, like)).shape, shape.dtype)
        return lax.cond(anywhere(wanted[places[0]]), lambda: _packed(solved(table[places])), lambda: blank)

    # The wanted rows are gathered in the first tiles.
    results = from_chunks(lax.map(of_tile, in_chunks(order := jnp.argsort(~wanted), size)), count)
    return _unpacked(jnp.zeros_like(results).at[order].set(results, unique_indices=True), like)


def prepared(solve: Solver, moving: Moving) -> Solver:
    """For the derivatives that `differentiable` asks for."""
    if not moving:
        return jax.checkpoint(solve) if moving is None else solve

    def with_gradients(tile: Lanes, columns: Any) -> tuple[JudgedDensity, Any]:
        def total(tile: Lanes) -> Any:
            return (result := solve(tile, columns))[0].log_density.sum(), result

        function, values = varied(total, tile.taken_apart(), moving)
        gradients, (solved, others) = jax.grad(function, has_aux=True)(values)
        return solved._replace(gradients=gradients), others

    return with_gradients


def _sealed(function: Callable[[Lanes], Any]) -> Any:
    """The same, with the same derivatives. Inside a derivative's rule, JAX would otherwise trace it over again."""

    def with_tangent(primals: tuple[Lanes], tangents: tuple[Lanes]) -> Any:
        of_some, values = varied(function, *primals, changes := moving_leaves(tangents))
        return jax.jvp(of_some, (values,), (changes,))

    (sealed := jax.custom_jvp(function)).defjvp(with_tangent, symbolic_zeros=True)
    return sealed


def differentiable(solve: Callable[[Lanes, Moving], JudgedDensity], lanes: Lanes) -> JudgedDensity:
    """With few parameters, each interval's gradient is taken along with its value, which halves the program.

    Otherwise a derivative solves each tile again.
    """
    count, sizes = len(lanes.intervals.duration), sum(leaf.size for leaf in jax.tree.leaves(lanes.model))
    if lanes.model._captures_tracers or sizes > _FEW_PARAMETERS * (count if lanes.apart else 1):
        return solve(lanes, None)

    def with_tangent(primals: tuple[Lanes], tangents: tuple[Lanes]) -> tuple[JudgedDensity, JudgedDensity]:
        moving = tuple(changes := moving_leaves(tangents))
        *fields, gradients = _sealed(lambda lanes: solve(lanes, moving))(*primals)
        terms = (jnp.sum((gradients[place] * changes[place]).reshape(count, -1), 1) for place in moving)
        still = SymbolicZero(jax.typeof(fields[1]).to_tangent_aval())
        return JudgedDensity(*fields), JudgedDensity(sum(terms, jnp.zeros(count)), still, still)

    solved = jax.custom_jvp(lambda lanes: solve(lanes, ()))
    solved.defjvp(with_tangent, symbolic_zeros=True)
    return solved(lanes)
