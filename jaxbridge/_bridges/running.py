"""Running jobs block by block: on the CPU's cores, on several devices, or inside a traced program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import derive
from .._runtime import (
    Array,
    BlockShape,
    Devices,
    aligned_empty,
    compiled_for,
    first_local,
    from_chunks,
    hybrid,
    in_chunks,
    in_threads,
    keep_freed_blocks,
    local,
    padded_indices,
    select_rows,
    spread_map,
    to_host,
    xp,
)
from .blocks import TALLIES, Block, Finish, Grid, block_shape, draw_block
from .jobs import Job
from .tasks import METHODS, SKIPPED, Sampler, Tasks


class Order(NamedTuple):
    """What all jobs of a call share."""

    intervals: int
    samples: int
    grid: Grid
    finish: Finish

    def shape_for(self, job: Job) -> BlockShape:
        return block_shape(job.sampler, len(job.group.rows), self.samples, len(self.grid.shares) + 1)


class Output(NamedTuple):
    """Like `Block`, for all intervals. The tallies have an axis for the blocks of samples, last but one."""

    block: Block
    methods: Array


def _allocated(job: Job, seed: Array, order: Order, empty: Callable[..., Any]) -> Output:
    shape = order.shape_for(job)
    kept: tuple[int, ...] = (order.finish.shown[1] - order.finish.shown[0],)
    if (keep := order.finish.keep) is not None:
        row = jax.ShapeDtypeStruct(kept, order.grid.shares.dtype)
        kept = jax.eval_shape(lambda *row: jnp.asarray(keep(*row)), row, row).shape
    rows, dtype = (order.intervals, order.samples), order.grid.shares.dtype
    tallies = empty((order.intervals, -(-order.samples // shape.samples), len(TALLIES)), dtype)
    weights = empty(rows, dtype) if order.finish.weighted else None
    return Output(Block(empty((*rows, *kept), dtype), empty(rows, np.int8), weights, tallies), empty(rows[:1], np.int8))


def run_on_cores(
    jobs: list[Job], seed: Array, order: Order, advance: Callable[[int], Any], output: Output | None = None
) -> Output:
    """Fill `output` from Python threads, because one XLA loop keeps only one core busy."""
    filled = _allocated(jobs[0], seed, order, aligned_empty) if output is None else output
    calls = []
    for number, job in enumerate(jobs):
        filled.methods[job.group.rows] = METHODS.index(job.group.method)
        calls += _block_calls(job, derive(seed, number), order, filled.block, advance)
    keep_freed_blocks()
    in_threads(calls)
    return filled


def _block_calls(
    job: Job, seed: Array, order: Order, into: Block, advance: Callable[[int], Any]
) -> list[Callable[[], None]]:
    shape, tasks = order.shape_for(job), to_host(job.tasks)
    shared = jax.device_put((job.sampler, order.grid))
    places = _by_cost(tasks)
    per_interval = -(-order.samples // shape.samples)

    def draw(index: int) -> None:
        batch, part = divmod(index, per_interval)
        own = places[batch * shape.intervals : (batch + 1) * shape.intervals]
        padded = select_rows(tasks, padded_indices(own, shape.intervals))
        padded.status[len(own) :] = SKIPPED
        block = to_host(draw_block(shared[0], seed, np.uint32(index), padded, shared[1], shape, order.finish))
        rows, first = job.group.rows[own], part * shape.samples
        if np.all(np.diff(rows) == 1):  # a slice is copied faster
            rows = slice(rows[0], rows[-1] + 1)
        count = min(shape.samples, order.samples - first)
        for target, source in zip(into[:3], block[:3], strict=True):
            if target is not None:
                target[rows, first : first + count] = source[: len(own), :count]
        into.tallies[rows, part] = block.tallies[: len(own)]
        advance(len(own) * count)

    return [functools.partial(draw, index) for index in range(-(-len(places) // shape.intervals) * per_interval)]


@hybrid
def _by_cost(tasks: Tasks) -> Any:
    """A block runs as long as its hardest interval needs, so like intervals go together."""
    if tasks.substeps is None:
        return xp.arange(len(tasks.status))
    return xp.lexsort((tasks.burn_in, tasks.thinning, tasks.substeps))


@compiled_for("samples", "shape", "finish", "devices", effort="full")
def _draw_job(
    sampler: Sampler,
    seed: Array,
    tasks: Tasks,
    grid: Grid,
    samples: int,
    shape: BlockShape,
    finish: Finish,
    devices: Devices,
) -> Block:
    count, per_interval = len(tasks.status), -(-samples // shape.samples)
    places = _by_cost(tasks)
    tasks = in_chunks(select_rows(tasks, places), shape.intervals)
    real = jnp.arange(tasks.status.size).reshape(tasks.status.shape) < count
    tasks = dataclasses.replace(tasks, status=jnp.where(real, tasks.status, SKIPPED).astype(jnp.int8))

    def draw(shared: tuple, index: Array) -> Block:
        sampler, seed, tasks, grid = shared
        return draw_block(sampler, seed, index, select_rows(tasks, index // per_interval), grid, shape, finish)

    indices = jnp.arange(len(real) * per_interval, dtype=jnp.uint32)
    blocks = spread_map(draw, (sampler, seed, tasks, grid), indices, devices)
    blocks = jax.tree.map(lambda x: x.reshape(-1, per_interval, *x.shape[1:]).swapaxes(1, 2), blocks)
    blocks = select_rows(from_chunks(blocks, count), jnp.argsort(places))
    values, status, log_weights = jax.tree.map(lambda x: x.reshape(count, -1, *x.shape[3:])[:, :samples], blocks[:3])
    return Block(values, status, log_weights, blocks.tallies)


def run_on_devices(
    jobs: list[Job], seed: Array, order: Order, devices: Devices, traced: bool, output: Output | None = None
) -> Output:
    """One program for each job, with no return to the host between its blocks."""
    if len(devices) > 1 and not traced:  # only values on the host can be spread over other processes
        seed, jobs = np.asarray(seed), [job._replace(sampler=to_host(job.sampler)) for job in jobs]
    for number, job in enumerate(jobs):
        own_seed = derive(seed, number) if traced else np.asarray(derive(seed, number))
        arguments = (job.sampler, own_seed, job.tasks, order.grid, order.samples, order.shape_for(job), order.finish)
        block = _draw_job(*arguments, devices)
        if len(devices) > 1 and not traced:
            block = jax.device_put(local(block), first_local(devices))
        drawn = Output(block, jnp.full(len(job.group.rows), METHODS.index(job.group.method), jnp.int8))
        if len(jobs) == 1 and output is None and len(job.group.rows) == order.intervals:
            return drawn
        output = _allocated(job, seed, order, jnp.zeros) if output is None else output
        rows = jnp.where(job.tasks.status == SKIPPED, order.intervals, job.group.rows)
        output = jax.tree.map(lambda old, new, rows=rows: old.at[rows].set(new, mode="drop"), output, drawn)
    assert output is not None
    return output
