"""Loops and branches in the form that each kind of device runs best.

A CPU pays nothing for a branch, or for a loop whose length is data, and gains by skipping work. An accelerator
waits for the host at each, and has work to spare.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import on_host, xp
from .records import Array, either
from .shapes import on_cpu, tuning

_T = TypeVar("_T")
_FEW_ROWS = 4


def with_slice(array: Array, part: Array, first: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(array, part, first, axis, allow_negative_indices=False)


def slice_of(array: Array, first: Array, size: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, first, size, axis, allow_negative_indices=False)


def entry(tree: Any, k: Array) -> Any:
    """Row `k` of every leaf."""
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, k, 0, False, allow_negative_indices=False), tree)


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`any`, across the axes of `vmap` too. A condition with such an axis would run both its branches."""
    return flags.any()


@anywhere.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def branch(condition: Array, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
    """`lax.cond`, but an accelerator computes both sides."""
    if on_cpu():
        return lax.cond(condition, if_true, if_false)
    return either(condition, if_true(), if_false())


def short_loop(first: int, stop: int, body: Callable[[Array, _T], _T], state: _T) -> _T:
    """`lax.fori_loop`, which an accelerator unrolls into one kernel. A CPU may take minutes to compile that form."""

    def loop(unroll: bool) -> Callable[[_T], _T]:
        return lambda state: lax.fori_loop(first, stop, body, state, unroll=unroll)

    return loop(False)(state) if on_cpu() else lax.platform_dependent(state, cpu=loop(False), default=loop(True))


def _along_last_axis(advance: Callable[[Any, Array], tuple[Any, Array]], state: Any, x: Array) -> Array:
    """A scan that a CPU compiles as one kernel. Its own cumulative operations take six, at 30 ms each."""

    def step(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, value = advance(carry[0], slice_of(x, index, 1, x.ndim - 1))
        return state, with_slice(carry[1], value, index, x.ndim - 1)

    return lax.fori_loop(0, x.shape[-1], step, (state, x))[1]


def _is_few_rows(x: Array) -> bool:
    return on_cpu() and 0 < x.size <= _FEW_ROWS * x.shape[-1]


def running_max(x: Array) -> Array:
    """Along the last axis. It has no derivative."""
    if on_host():
        return np.maximum.accumulate(x, axis=-1)
    if not _is_few_rows(x := lax.stop_gradient(jnp.asarray(x))):
        return lax.cummax(x, axis=x.ndim - 1)
    return _along_last_axis(lambda peak, value: (jnp.maximum(peak, value),) * 2, x[..., :1], x)


def cumulative_sum(x: Array) -> Array:
    """Along the last axis."""
    return _compensated_sums(jnp.asarray(x)) if not on_host() and _is_few_rows(x) else xp.cumsum(x, axis=-1)


@jax.custom_jvp
def _compensated_sums(x: Array) -> Array:
    """By Kahan's method. The roundings of a thousand equal terms would else add up."""

    def add(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], Array]:
        total = state[0] + (term := term - state[1])
        return (total, jnp.where(jnp.isfinite(total), (total - state[0]) - term, 0)), total

    return _along_last_axis(add, (jnp.zeros_like(x[..., :1]),) * 2, x)


_compensated_sums.defjvp(lambda x, change: (_compensated_sums(x[0]), jnp.cumsum(change[0], axis=-1)))


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row: in turn on a CPU, and all at once on an accelerator."""
    return lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)


def tile_rows(rows: int) -> int:
    """How many of so many rows go together. They are `whole_tiles`."""
    return min(tuning().tile_rows, rows)


def in_tiles(function: Callable[[Array], _T], result: _T, wanted: Array, width: int = 0) -> _T:
    """Fill the rows of `result` by `function(first row)`, a tile at a time, until the first `wanted` are done.

    None wants all, by a loop of fixed length, as derivatives need.
    """
    rows = len(jax.tree.leaves(result)[0])
    if (width := width or tile_rows(rows)) == rows:
        return function(0)

    def add_tile(index: Array, result: _T) -> _T:
        return jax.tree.map(lambda old, new: with_slice(old, new, index * width), result, function(index * width))

    if wanted is None:
        return lax.fori_loop(np.int32(0), np.int32(rows // width), add_tile, result)
    return lax.fori_loop(jnp.int32(0), lax.div(jnp.int32(wanted) + (width - 1), jnp.int32(width)), add_tile, result)


def materialised(function: Callable[[], Array], positive: Array) -> Array:
    """`function()`, computed by a kernel of its own. It stands in a branch on any `positive` number.

    XLA's CPU back end fuses across optimisation barriers. It then runs random draws as scalar code, and repeats the
    work for each look-up in the result. It does not fuse across a branch.
    """
    if not on_cpu():
        return lax.optimization_barrier(function())
    function = jax.jit(function)  # so that it is traced once
    result = jax.eval_shape(function)
    return lax.cond(
        lax.optimization_barrier(lax.stop_gradient(positive)) > 0,
        function,
        lambda: jnp.zeros(result.shape, result.dtype),
    )
