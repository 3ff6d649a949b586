"""Solving many moves in chunks of one compiled shape: from the host, under a derivative, or inside a program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import (
    Array,
    compiled_for,
    constant,
    from_chunks,
    hybrid,
    in_batches,
    in_chunks,
    is_traced,
    on_cpu,
    over_batches,
    padded_indices,
    power_of_two,
    select_rows,
    xp,
)
from .._scalar import generator
from .._sde import Model, with_leaves
from .atlas import Atlas
from .green import log_far_tail, log_green, log_green_slopes
from .meshing import Meshed, Moves, meshed

_CHUNK_CELLS = 1024  # of the moves that a CPU solves together
_DOUBTFUL = 0.02  # an error that is reported
TAIL = 30.0  # Below minus this, the error that a log density may have grows in proportion to it.


class Solution(NamedTuple):
    """For each interval. It is -inf, with no error, for a move to an end that cannot be reached."""

    log_density: Array
    error: Array

    def exceeds(self, tolerance: float) -> Array:
        return ~((self.error < tolerance) | (self.error < tolerance * -self.log_density / TAIL))

    @property
    def doubtful(self) -> Array:
        return self.exceeds(_DOUBTFUL)


@compiled_for("cells", effort="least")
def _prepared(model: Model, atlas: Atlas, moves: Moves, cells: int) -> tuple[Meshed, Solution]:
    mesh = meshed(model, atlas, moves, cells)
    return mesh, Solution(*log_far_tail(mesh.cells))


def _solved(model: Model, atlas: Atlas, moves: Moves, cells: int) -> Solution:
    mesh, far = _prepared(model, atlas, moves, cells)
    return _better(Solution(*log_green(mesh.cells)), far, mesh.log_measure, mesh.error)


@hybrid
def _better(near: Solution, far: Solution, log_measure: Array, mesh_error: Array) -> Solution:
    value, error = (xp.where(far.error < near.error, *pair) for pair in zip(far, near, strict=True))
    return Solution(xp.where(xp.isfinite(error), value + log_measure, generator.LOG_ZERO), error + mesh_error)


def _chunk_size(cells: int) -> int:
    return max(_CHUNK_CELLS // cells, 4) * (1 if on_cpu() else 64)


@compiled_for("cells")
def _solved_in_program(model: Model, atlas: Atlas, moves: Moves, cells: int) -> Solution:
    chunks = in_chunks(moves, min(_chunk_size(cells), power_of_two(count := len(moves.start))))
    return from_chunks(lax.map(jax.checkpoint(lambda chunk: _solved(model, atlas, chunk, cells)), chunks), count)


def solve_moves(model: Model, atlas: Atlas, moves: Moves, cells: int) -> Solution:
    """With so many cells in each stretch. Anything may be traced, and differentiated."""
    count, size = len(moves.start), _chunk_size(cells)

    def of_chunk(rows: np.ndarray) -> Solution:
        return _solved(model, atlas, select_rows(moves, rows), cells)

    if is_traced(constant((model, moves))):
        return _solved_in_program(model, atlas, moves, cells)
    if is_traced(model, moves):
        # Outside `jit`, a derivative reuses the programs of the values.
        parts = map(of_chunk, padded_indices(np.arange(count), count + -count % size).reshape(-1, size))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)
    return in_batches(of_chunk, count, size)


@compiled_for("cells", effort="least")
def _pulled_back(model: Model, atlas: Atlas, moves: Moves, slopes: Any, cells: int) -> Any:
    def prepared(params: Any) -> tuple[Any, ...]:
        mesh, far = _prepared(with_leaves(model, params), atlas, moves, cells)
        return mesh.cells, mesh.log_measure, far.log_density

    return jax.vjp(prepared, model.params)[1](slopes)[0]


def gradient_parts(
    model: Model, atlas: Atlas, moves: Moves, factors: Array, solution: Solution, cells: int
) -> list[Any]:
    """On the host: parts that add up to the gradient in the parameters of the log densities times the `factors`."""
    is_far = solution.error >= 1  # as that of `log_far_tail` always is

    def of_chunk(rows: np.ndarray, count: int) -> Any:
        chunk, weights = select_rows(moves, rows), factors[rows] * (np.arange(len(rows)) < count)
        slopes = log_green_slopes(_prepared(model, atlas, chunk, cells)[0].cells)
        near = jax.tree.map(lambda slope: slope * (weights * ~is_far[rows]), slopes)
        return _pulled_back(model, atlas, chunk, (near, weights, weights * is_far[rows]), cells)

    return over_batches(of_chunk, len(factors), _chunk_size(cells))
