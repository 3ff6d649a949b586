"""Running jobs block by block: on the CPU's cores, on several devices, or inside a traced program.

The result is `Draws` for the whole call, whose diagnostics have a column for each block of samples.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive
from ..._runtime import (
    Array,
    BlockShape,
    Devices,
    aligned_empty,
    compiled_for,
    first_local,
    from_chunks,
    in_chunks,
    in_threads,
    is_traced,
    keep_freed_blocks,
    local,
    padded_indices,
    select_rows,
    spread_map,
    to_host,
)
from ..._sde import SKIPPED
from ..methods import Draws, Job
from ..request import Grid, Request
from .blocks import block_shape, draw_block


def _allocated(job: Job, request: Request, empty: Callable[..., Any]) -> Draws:
    grid, rows = request.grid, (request.size, request.samples)
    row = jax.ShapeDtypeStruct((grid.shown[1] - grid.shown[0],), dtype := grid.fractions.dtype)
    if (keep := grid.keep) is not None:
        row = jax.eval_shape(lambda *row: jnp.asarray(keep(*row)), row, row)
    blocks = -(-request.samples // block_shape(job, request).samples)
    diagnostics = (empty((request.size, blocks), dtype) for _ in Draws._fields[3:])
    log_weights = empty(rows, dtype) if request.options.weighted else None
    return Draws(empty((*rows, *row.shape), dtype), empty(rows, np.int8), log_weights, *diagnostics)


def _for_blocks(job: Job) -> Job:
    """Without what only planning reads, which would be copied to the device for each block."""
    return dataclasses.replace(job, window=None, rows=None, cost=None)


def run_on_cores(
    jobs: list[Job], seed: Array, request: Request, advance: Callable[[int], Any], into: Draws | None = None
) -> Draws:
    """Fill the result from Python threads, because one XLA loop keeps only one core busy."""
    into = _allocated(jobs[0], request, aligned_empty) if into is None else into
    calls = [_block_calls(job, derive(seed, number), request, into, advance) for number, job in enumerate(jobs)]
    keep_freed_blocks()
    in_threads([call for own in calls for call in own])
    return into


def _block_calls(
    job: Job, seed: Array, request: Request, into: Draws, advance: Callable[[int], Any]
) -> list[Callable[[], None]]:
    shape, (tables, grid) = block_shape(job, request), jax.device_put((job.tables, request.grid))
    ready = dataclasses.replace(_for_blocks(job), tables=tables).mapped(np.asarray)
    # A block runs as long as its hardest interval needs, so like intervals go together.
    places, per_interval = np.argsort(job.cost, kind="stable"), -(-request.samples // shape.samples)

    def draw(index: int) -> None:
        batch, part = divmod(index, per_interval)
        own = places[batch * shape.intervals : (batch + 1) * shape.intervals]
        padded = ready.mapped(operator.itemgetter(padded_indices(own, shape.intervals)))
        padded.status[len(own) :] = SKIPPED
        block = to_host(draw_block(seed, np.uint32(index), padded, grid, shape))
        rows, first = np.asarray(job.rows)[own], part * shape.samples
        targets = slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows  # a slice is copied faster
        count = min(shape.samples, request.samples - first)
        for target, source in zip(into[:3], block[:3], strict=True):
            if target is not None:
                target[targets, first : first + count] = source[: len(own), :count]
        for target, source in zip(into[3:], block[3:], strict=True):
            target[targets, part] = source[: len(own)]
        advance(len(own) * count)

    return [functools.partial(draw, index) for index in range(-(-len(places) // shape.intervals) * per_interval)]


@compiled_for("samples", "shape", "devices", effort="full")
def _draw_job(
    seed: Array, job: Job, cost: Array, grid: Grid, samples: int, shape: BlockShape, devices: Devices
) -> Draws:
    count, per_interval, places = len(cost), -(-samples // shape.samples), jnp.argsort(cost)
    job = job.mapped(lambda column: in_chunks(column[places], shape.intervals))
    job = job.only(jnp.arange(job.status.size).reshape(job.status.shape) < count)

    def draw(shared: tuple, index: Array) -> Draws:
        seed, job, grid = shared
        return draw_block(seed, index, job.mapped(lambda column: column[index // per_interval]), grid, shape)

    indices = jnp.arange(len(job.status) * per_interval, dtype=jnp.uint32)
    blocks = spread_map(draw, (seed, job, grid), indices, devices)
    blocks = jax.tree.map(lambda x: x.reshape(-1, per_interval, *x.shape[1:]).swapaxes(1, 2), blocks)
    blocks = select_rows(from_chunks(blocks, count), jnp.argsort(places))
    return Draws(*jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[3:])[:, :samples], blocks[:3]), *blocks[3:])


def run_on_devices(
    jobs: list[Job], seed: Array, request: Request, devices: Devices, into: Draws | None = None
) -> Draws:
    """One program for each job, with no return to the host between its blocks."""
    across = len(devices) > 1 and not is_traced(seed, jobs)
    for number, job in enumerate(jobs):
        inputs = derive(seed, number), _for_blocks(job), job.cost, request.grid
        # Only values on the host can be spread over other processes, or are free to run on any device.
        inputs = inputs if is_traced(inputs) else to_host(inputs)
        drawn = _draw_job(*inputs, request.samples, block_shape(job, request), devices)
        drawn = jax.device_put(local(drawn), first_local(devices)) if across else drawn
        if len(jobs) == 1 and into is None:
            return drawn
        into = _allocated(job, request, jnp.zeros) if into is None else into
        rows = jnp.where(job.status == SKIPPED, request.size, job.rows)
        into = jax.tree.map(lambda old, new, rows=rows: old.at[rows].set(new, mode="drop"), into, drawn)
    assert into is not None
    return into
