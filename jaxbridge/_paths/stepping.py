"""Stepping many paths forward, in blocks of rows that each have a key of their own."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._boundaries import Terrain
from .._numerics import normal_pairs, seed_of
from .._runtime import (
    aligned_empty,
    capacity,
    compiled_for,
    from_chunks,
    hybrid,
    in_chunks,
    in_threads,
    is_traced,
    on_cpu,
    padded_indices,
    padded_rows,
    select_rows,
    to_host,
)
from .._scalar import Chart, locate, regular_drift, split_step, unit_process
from .._sde import SCHEMES, Model, bounded_step, inner_domain, reflects

_BLOCK_ROWS = 2048
_MOST_PADDED = 2**23  # plain steps of a block that may be spent on padding
_MOST_WASTE = 4  # the factor by which an accelerator may take more steps, to take as many between all times
_DEAREST_STEP = 32  # in plain steps: one that draws gamma and Poisson variables, or calls the user's functions


Tables = Chart | Terrain | None  # of Lamperti space, if the paths step there


class _Starts(NamedTuple):
    state: Any
    stepped: Any  # the same on the chart, if there is one


@hybrid
def _starts(model: Model, chart: Tables, first: Array) -> _Starts:
    if isinstance(chart, Terrain):
        return _Starts(first, chart.locate(model, first))
    return _Starts(first, first if chart is None else locate(model, chart, first)[0])


def stepped_paths(
    key: Array, model: Model, chart: Tables, first: Array, samples: int, steps: Any, counts: Any, scheme: str
) -> Any:
    """`samples` rows for each of `first`, with each of the `steps` cut into so many `counts`."""
    starts = _Starts(*(column.repeat(samples) for column in _starts(model, chart, first)))
    if not on_cpu() and not is_traced(counts) and np.max(counts) <= _MOST_WASTE * np.mean(counts):
        counts = int(np.max(counts))  # the host would wait at each test of a loop whose length is data
    static = counts if isinstance(counts, int) else None
    if steps.shape[1] > 1:
        return _block(key, 0, model, chart, starts, steps.repeat(samples, axis=1), counts, scheme, static)
    if is_traced(key, model, first, steps) or (not on_cpu() and len(starts.state) > _BLOCK_ROWS):
        return _in_program(key, model, chart, starts, steps, counts, scheme, static)
    return _from_host(key, model, chart, *to_host((starts, steps)), counts, scheme)


def _from_host(key: Array, model: Model, chart: Tables, starts: _Starts, steps: Any, counts: Any, scheme: str) -> Any:
    """Where padding costs less than compiling, all numbers of rows and similar lengths share one program."""
    count, length = len(starts.state), len(steps)
    static = counts if isinstance(counts, int) and not on_cpu() else None
    counts = np.broadcast_to(counts, length).astype(np.int32)
    work = max(counts.sum(), capacity(length)) * (1 if scheme == "auto" else _DEAREST_STEP)
    width = _BLOCK_ROWS if count > 1 and work * _BLOCK_ROWS < _MOST_PADDED else min(count, _BLOCK_ROWS)
    if length > 1 and length * width < _MOST_PADDED:
        steps, counts = padded_rows((steps, counts), capacity(length))
        counts[length:] = static or 0
    paths = aligned_empty((count, length + 1), steps.dtype)

    def draw(index: int) -> None:
        rows = np.arange(index * _BLOCK_ROWS, min((index + 1) * _BLOCK_ROWS, count))
        some = select_rows(starts, padded_indices(rows, width))
        with jax.core.eval_context():
            block = _block(key, index, model, chart, some, steps, counts, scheme, static)
        paths[rows[0] : rows[-1] + 1] = np.asarray(block)[: len(rows), : length + 1]

    in_threads([functools.partial(draw, index) for index in range(-(-count // _BLOCK_ROWS))])
    return paths


@compiled_for("scheme", "static_count")
def _in_program(
    key: Array,
    model: Model,
    chart: Tables,
    starts: _Starts,
    steps: Array,
    counts: Any,
    scheme: str,
    static_count: int | None,
) -> Array:
    """The same blocks, side by side."""

    def draw(index: Any, block: _Starts) -> Array:
        return _block(key, index, model, chart, block, steps, counts, scheme, static_count)

    if (count := len(starts.state)) <= _BLOCK_ROWS:
        return draw(0, starts)
    blocks = in_chunks(starts, _BLOCK_ROWS)
    return from_chunks(jax.vmap(draw)(jnp.arange(len(blocks.state)), blocks), count)


def _stepper(model: Model, chart: Tables, scheme: str) -> Callable[[Array, Array, Array], Array]:
    if scheme == "exact":
        exact: Any = model.closed_forms.step
        return lambda key, x, duration: jnp.clip(exact(key, x, duration, model.params), *inner_domain(model))
    if isinstance(chart, Terrain):
        return chart.step
    if not reflects(model):
        return functools.partial(bounded_step, SCHEMES[scheme], model)
    if chart is None:
        step: Any = functools.partial(SCHEMES[scheme], model, 0.0)
    elif scheme == "split":
        regular = regular_drift(chart)
        return lambda key, y, duration: split_step(key, chart, regular, y, duration)
    else:
        step = unit_process(model, chart).heun_step
    return lambda key, x, duration: step(x, jnp.sqrt(duration), normal_pairs(seed_of(key), 0, x.shape).real)


@compiled_for("scheme", "static_count")
def _block(
    key: Array,
    index: Any,
    model: Model,
    chart: Tables,
    starts: _Starts,
    steps: Array,
    counts: Any,
    scheme: str,
    static_count: int | None,
) -> Array:
    """A path from each start. Its draws do not depend on how many rows follow it."""
    step = _stepper(model, chart, scheme)

    def advance(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        key, duration, count = inputs
        duration = duration[0] if len(duration) == 1 else duration
        x = lax.fori_loop(
            0, static_count or count, lambda k, x: step(jax.random.fold_in(key, k), x, duration / count), x
        )
        return x, x

    # Counted down from the last number, a block's key is never one that `split` gives the first block's steps.
    key = jnp.where(index == 0, key, jax.random.fold_in(key, ~jnp.uint32(index)))
    inputs = (jax.random.split(key, len(steps)), steps, jnp.broadcast_to(counts, len(steps)))
    _, later = lax.scan(advance, starts.stepped, inputs)
    if isinstance(chart, Terrain):
        later = chart.state_at(later, model)
    elif chart is not None:
        later = jnp.clip(chart.state_near_walls(later), *inner_domain(model))
    return jnp.concatenate([starts.state[None], later]).T
