"""The log weights of batches of bridges as a function of the parameters, with the gradient of any sum of them.

EM asks for many such sums. With few parameters, each path's own score comes with its weight, and the sums are taken
on the host. With many, each sum takes a backward pass, whose scatter-adds are slow.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive
from ..._runtime import (
    Array,
    Devices,
    branch,
    compiled_for,
    float_type,
    in_threads,
    local,
    on_cpu,
    padded_rows,
    spread_map,
    to_host,
)
from ..._scalar import CHART_CELLS, Window
from ..._sde import Intervals, Model, with_leaves
from ..densities import girsanov
from ..parameters import unflattened
from .surrogate import Evaluation

# (seed, table, lines, batch) -> (intervals, pairs, 2) log weights
Weigh = Callable[[Array, girsanov.Potential, girsanov.Lines, Any], Array]

_MOST_FORWARD = 8  # parameters
# The most intervals weighed together. They divide any longer `capacity`.
_CPU_TILE, _ACCELERATOR_TILE = 176, 176 * 2**8


def has_few_parameters(model: Model) -> bool:
    return sum(map(np.size, jax.tree.leaves(model))) <= _MOST_FORWARD


def total_of(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.sum(leaves, axis=0, dtype=np.float64), *trees)


def each_batch(function: Callable[[int], Any], count: int, devices: Devices) -> list[Any]:
    """The results, on the host, of a compiled `function` of each batch's number. Several devices share each batch."""
    calls = [lambda index=index: to_host(local(function(index))) for index in range(count)]
    return in_threads(calls, 1 if len(devices) > 1 else None)


def weighed(
    weigh: Weigh,
    batches: list[Any],
    seed: Array,
    model: Model,
    window: Window,
    intervals: Intervals,
    wanted: np.ndarray,
    devices: Devices,
) -> tuple[Evaluation, np.ndarray]:
    """The `wanted` intervals' part of the complete log-likelihood, and the term of each that needs no path."""
    count, forward = len(wanted), has_few_parameters(model)
    tiles = -(-count // (_CPU_TILE if on_cpu() else _ACCELERATOR_TILE))
    width = -(-count // tiles)

    def tiled(tree: Any) -> Any:
        rows = padded_rows(tree, count + -count % width) if count % width else to_host(tree)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, width, *leaf.shape[1:]), rows)

    def run(shared: Any, lines: Any, factors: Sequence[Any]) -> list[Any]:
        lines, active = tiled(lines), tiled(wanted).any(1)

        def one(index: int) -> Any:
            seeds = derive(derive(seed, index), np.arange(len(active)))
            return _over_tiles(weigh, shared, (active, seeds, lines, tiled(batches[index]), factors[index]), devices)

        return each_batch(one, len(batches), devices)

    def rows_of(tiles: np.ndarray) -> np.ndarray:
        return tiles.reshape(-1, *tiles.shape[2:])[:count]

    if forward:
        (table, lines), (table_slopes, line_slopes) = to_host(geometry_and_slopes(model, window, intervals))
        parts = run((table, jax.tree.map(np.transpose, table_slopes)), (lines, line_slopes), [None] * len(batches))
        weights, scores = (np.concatenate([rows_of(part[k])[wanted] for part in parts], axis=1) for k in (0, 1))
        direct_score = line_slopes.log_base[wanted].sum(0, dtype=np.float64)

        def pullback(factors: np.ndarray, factor: float) -> Any:
            of_paths = factors.ravel() @ scores.reshape(-1, len(direct_score))
            return unflattened(model.params, factor * direct_score + of_paths)

    else:
        row, nodes = np.zeros(count, float_type()), np.zeros(CHART_CELLS + 1, float_type())
        nothing = girsanov.Potential(nodes, np.zeros((), float_type())), girsanov.Lines(row, row, row)
        (table, lines), _ = to_host(_geometry_and_pullback(model, window, intervals, nothing))
        parts = run((table, None), (lines, None), [None] * len(batches))
        weights = np.concatenate([rows_of(part)[wanted] for part in parts], axis=1)

        def pullback(factors: np.ndarray, factor: float) -> Any:
            padded = np.zeros((count + -count % width, *factors.shape[1:]), float_type())
            padded[:count][wanted] = factors
            shares = np.split(padded.reshape(-1, width, *factors.shape[1:]), len(batches), axis=2)
            tables, slopes = total_of(run((table, None), (lines, None), shares))
            tables, slopes = jax.tree.map(lambda leaf: leaf.sum(0), tables), jax.tree.map(rows_of, slopes)
            cotangent = tables, slopes._replace(log_base=factor * wanted)
            cotangent = jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), cotangent)
            return to_host(_geometry_and_pullback(model, window, intervals, cotangent)[1])

    log_bases = lines.log_base[wanted].astype(np.float64)
    return Evaluation(float(log_bases.sum()), weights.astype(np.float64), pullback), log_bases


@compiled_for(effort="least")
def geometry_and_slopes(model: Model, window: Window, intervals: Intervals) -> tuple[Any, Any]:
    """`girsanov.geometry`, and its derivatives in all parameters along a last axis."""

    def along(direction: Array) -> tuple[Any, Any]:
        tangent = with_leaves(model, unflattened(model.params, direction))
        return jax.jvp(lambda model: girsanov.geometry(model, window, intervals), (model,), (tangent,))

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(sum(map(np.size, jax.tree.leaves(model)))))


@compiled_for(effort="least")
def _geometry_and_pullback(model: Model, window: Window, intervals: Intervals, cotangent: Any) -> tuple[Any, Any]:
    """Both directions in one program, which halves the time spent compiling."""
    value, pullback = jax.vjp(lambda model: girsanov.geometry(model, window, intervals), model)
    return value, pullback(cotangent)[0].params


@compiled_for("weigh", "devices")
def _over_tiles(weigh: Weigh, shared: tuple, tiles: tuple, devices: Devices) -> Any:
    """For each tile its log weights, with their scores if slopes are given; or, given factors, their pullback."""

    def of_tile(shared: tuple, tile: tuple) -> Any:
        (table, table_slopes), (active, seed, (lines, line_slopes), batch, factors) = shared, tile

        def weights(table: girsanov.Potential, lines: girsanov.Lines) -> Array:
            return weigh(seed, table, lines, batch)

        def compute() -> Any:
            if factors is not None:
                return jax.vjp(weights, table, lines)[1](factors)
            if table_slopes is None:
                return weights(table, lines)
            along = jax.vmap(lambda *tangents: jax.jvp(weights, (table, lines), tangents), (0, -1), (None, -1))
            return along(table_slopes, line_slopes)

        # Tiles that only pad the series cost nothing.
        shapes = jax.eval_shape(compute := jax.jit(compute, inline=True))
        return branch(active, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))

    return spread_map(of_tile, shared, tiles, devices)
