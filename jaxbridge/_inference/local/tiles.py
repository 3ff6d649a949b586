"""Work on intervals a tile at a time, with derivatives whose memory does not grow with the series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._runtime import Array, anywhere, from_chunks, in_chunks
from .window import JudgedDensity, Lanes

_FEW_PARAMETERS = 64
Solver = Callable[
    [Lanes, Any], tuple[JudgedDensity, Any]
]  # from a tile's intervals and its rows of some further columns


def _mapped(function: Callable[[Lanes, Any], Any], lanes: Lanes, columns: Any, wanted: Array, most: int) -> Any:
    count, function = len(lanes.intervals.duration), jax.jit(function)  # so that it is traced once

    def of_tile(tile: tuple[Any, ...]) -> Any:
        inputs = Lanes(tile[0] if lanes.apart else lanes.model, tile[1], lanes.apart), tile[2]
        if wanted is None:
            return function(*inputs)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), function.eval_shape(*inputs))
        return lax.cond(anywhere(tile[3]), function, lambda *_: blank, *inputs)

    rows = lanes.model if lanes.apart else None, lanes.intervals, columns, wanted
    if count <= most:
        return of_tile(rows)
    return from_chunks(lax.map(of_tile, in_chunks(rows, -(-count // -(-count // most)))), count)


def in_tiles(solve: Solver, lanes: Lanes, columns: Any, most: int, wanted: Array = None) -> tuple[JudgedDensity, Any]:
    """At `most` so many rows at a time. A tile in which no row is `wanted` gives zeros.

    With few parameters, each interval's gradient is taken along with its value, which halves the program. Otherwise a
    derivative solves each tile again.
    """
    count, sizes = len(lanes.intervals.duration), sum(leaf.size for leaf in jax.tree.leaves(lanes.model))
    if lanes.model._captures_tracers or sizes > _FEW_PARAMETERS * (count if lanes.apart else 1):
        return _mapped(jax.checkpoint(solve), lanes, columns, wanted, most)

    @jax.custom_jvp
    def solved(lanes: Lanes, columns: Any, wanted: Array) -> tuple[JudgedDensity, Any]:
        return _mapped(solve, lanes, columns, wanted, most)

    def with_tangent(primals: tuple[Lanes, Any, Array], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        changes = jax.tree.leaves(tangents[0])
        moving = [place for place, x in enumerate(changes) if not isinstance(x, jax.custom_derivatives.SymbolicZero)]

        def with_gradients(tile: Lanes, columns: Any) -> Any:
            leaves, structure = jax.tree.flatten(tile.taken_apart())

            def total(varied: dict[int, Array]) -> Any:
                result = solve(
                    jax.tree.unflatten(structure, [varied.get(*entry) for entry in enumerate(leaves)]), columns
                )
                return result[0].log_density.sum(), result

            return jax.grad(total, has_aux=True)({place: leaves[place] for place in moving})

        gradients, result = _mapped(with_gradients, *primals, most)
        terms = (jnp.sum((gradients[place] * changes[place]).reshape(count, -1), 1) for place in moving)
        still = jax.tree.map(lambda x: jax.custom_derivatives.SymbolicZero(jax.typeof(x).to_tangent_aval()), result)
        return result, (still[0]._replace(log_density=sum(terms, jnp.zeros(count))), still[1])

    solved.defjvp(with_tangent, symbolic_zeros=True)
    return solved(lanes, columns, wanted)
