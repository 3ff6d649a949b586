"""Running jobs block by block: on the CPU's cores, on several devices, or inside a traced program.

A job's intervals are sorted by their cost, because a block runs as long as its hardest one needs. They then take
slots in turn, and each block takes the next so many slots. The result is `Draws` with a row for each interval.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
    core_count,
    first_local,
    float_type,
    in_threads,
    is_shared,
    is_traced,
    keep_freed_blocks,
    local,
    on_cpu,
    placed,
    power_of_two,
    spread_fold,
    to_host,
    tuning,
    whole_tiles,
)
from ..._sde import SKIPPED, Status
from ..methods import Draws, Job
from ..request import Grid, Request
from .blocks import draw_block

_PER_ROW = 3  # the first fields of `Draws` have an entry for each sample, and the others one for each slot
_BOOKKEEPING, _PLANNING = 8, 40  # numbers held for each row, and for each interval
_SCRATCH = 4  # a block's temporary arrays, in multiples of its paths


class _Layout(NamedTuple):
    intervals: int
    samples: int
    weighted: bool
    skips: bool  # whether each job lists all intervals, and skips those of the others


def _layout(request: Request) -> _Layout:
    return _Layout(request.size, request.samples, request.options.weighted, request.traced)


def _allocated(grid: Grid, layout: _Layout, empty: Callable[..., Any]) -> Draws:
    rows = layout.intervals, layout.samples
    row = jax.ShapeDtypeStruct((grid.shown[1] - grid.shown[0],), dtype := grid.fractions.dtype)
    if (keep := grid.keep) is not None:
        row = jax.eval_shape(lambda *row: jnp.asarray(keep(*row)), row, row)
    log_weights = empty(rows, dtype) if layout.weighted else None
    diagnostics = (empty(rows[:1], dtype) for _ in Draws._fields[_PER_ROW:-1])
    return Draws(empty((*rows, *row.shape), dtype), empty(rows, np.int8), log_weights, *diagnostics)


def bytes_needed(request: Request, in_program: bool) -> float:
    """The most memory that a call holds at once: its result, each row's bookkeeping, and the blocks being drawn."""
    rows, size, grid = request.size * request.samples, float_type().itemsize, request.grid
    row = _allocated(grid, _Layout(1, 1, False, False), lambda shape, _: math.prod(shape)).paths
    block = min(tuning().block_values, power_of_two(rows) * (request.steps + 1)) * (1 if in_program else core_count())
    return size * (rows * (row + _BOOKKEEPING) + request.size * _PLANNING + _SCRATCH * block)


def _in_slots(job: Job, order: Array, slots: Array, samples: int, shape: BlockShape) -> Job:
    """The job with a row for each of these slots. Those beyond the last are skipped."""
    numbers: Any = jnp if is_traced(slots) else np
    rank, part = numbers.divmod(slots, -(-samples // shape.samples))
    places = order[numbers.minimum(rank, len(order) - 1)]
    own = dataclasses.replace(job, window=None, cost=None).mapped(lambda column: column[places])
    status = numbers.where(rank < len(order), own.status, SKIPPED).astype(np.int8)
    remaining = numbers.minimum(samples - part * shape.samples, 2**30).astype(np.int32)
    return dataclasses.replace(own, rows=own.rows.astype(np.int32), status=status, remaining=remaining)


def _verdict(job: Job, order: Array, by_slot: tuple) -> tuple[Array, list[Array]]:
    """For the intervals in this order, the status after the method's review, and the mean of each diagnostic."""
    *diagnostics, evidence = jax.tree.map(lambda x: x.reshape(len(order), -1), by_slot)
    status = 0 if evidence is None else job.method.review(job.mapped(lambda column: column[order]), evidence)[:, None]
    return status, [1 if column is None else column.mean(1) for column in diagnostics]


def run_on_cores(
    jobs: list[Job], seed: Array, request: Request, advance: Callable[[int], Any], into: Draws | None = None
) -> Draws:
    """Fill the result from Python threads, because one XLA loop keeps only one core busy."""
    into = _allocated(request.grid, _layout(request), aligned_empty) if into is None else into
    runs = [_HostRun(job, derive(seed, number), request, into) for number, job in enumerate(jobs)]
    keep_freed_blocks()
    in_threads([functools.partial(run.draw, index, advance) for run in runs for index in range(len(run.seeds))])
    for run in runs:
        run.conclude()
    if into.status.max() >= Status.NO_MEETING:
        into.paths[into.status >= Status.NO_MEETING] = np.nan
    return into


class _HostRun:
    """One job, whose blocks may be drawn in any order and at the same time."""

    def __init__(self, job: Job, seed: Array, request: Request, into: Draws) -> None:
        self.shape, self.samples, self.into = job.method.block_shape(job, request), request.samples, into
        tables, self.grid = jax.device_put((job.tables, request.grid))
        self.job = dataclasses.replace(job, tables=tables).mapped(np.asarray)
        self.order = np.argsort(job.cost, kind="stable")
        self.each = -(-self.samples // self.shape.samples)
        self.slots = len(self.order) * self.each
        self.seeds = derive(seed, np.arange(-(-self.slots // self.shape.slots)))
        self.by_slot: list[Any] = [None] * len(self.seeds)
        self.whole_block = functools.lru_cache(maxsize=4)(self._whole_block)

    def _whole_block(self, rank: int) -> Job:
        """All blocks that one interval fills are alike, so they share their inputs."""
        slots = np.full(self.shape.slots, rank * self.each)
        return jax.device_put(_in_slots(self.job, self.order, slots, self.samples, self.shape))

    def draw(self, index: int, advance: Callable[[int], Any]) -> None:
        shape, first = self.shape, index * self.shape.slots
        rank, part = divmod(first, self.each)
        if (part + shape.slots) * shape.samples <= self.samples:
            own = self.whole_block(rank)
        else:
            own = _in_slots(self.job, self.order, first + np.arange(shape.slots), self.samples, shape)
        block, used = (
            to_host(draw_block(self.seeds[index], own, self.grid, shape)),
            min(shape.slots, self.slots - first),
        )
        self.by_slot[index] = jax.tree.map(lambda x: x[:used], block[_PER_ROW:])
        sources, targets = self._places(first, used)
        for target, source in zip(self.into[:_PER_ROW], block[:_PER_ROW], strict=True):
            if target is not None:
                rows = source.reshape(-1, *source.shape[2:])[sources]
                target.reshape(-1, *target.shape[2:])[targets] = rows
        advance(len(rows))

    def _places(self, first: int, used: int) -> tuple[Any, Any]:
        """The wanted rows of a block and their places in the result: slices if possible, which are copied faster."""
        size, (rank, part) = self.shape.samples, divmod(first, self.each)
        rows = self.job.rows[self.order[rank : (first + used - 1) // self.each + 1]]
        if len(rows) == 1 or (self.samples % size == 0 and np.all(np.diff(rows) == 1)):
            count, start = (
                min(used * size, len(rows) * self.samples - part * size),
                rows[0] * self.samples + part * size,
            )
            return slice(count), slice(start, start + count)
        owner, sample = np.divmod(part * size + np.arange(used * size), self.each * size)
        wanted = np.flatnonzero(sample < self.samples)
        return slice(used * size) if len(wanted) == len(sample) else wanted, (rows[owner] * self.samples + sample)[
            wanted
        ]

    def conclude(self) -> None:
        status, diagnostics = _verdict(self.job, self.order, jax.tree.map(lambda *x: np.concatenate(x), *self.by_slot))
        rows = self.job.rows[self.order]
        if np.any(status):
            self.into.status[rows] = np.maximum(self.into.status[rows], status)
        for target, column in zip(self.into[_PER_ROW:], diagnostics, strict=False):
            target[rows] = column


def program_shape(job: Job, request: Request) -> BlockShape:
    """The method's shape, less the room that this job would leave empty: a program is compiled for its counts."""
    shape = job.method.block_shape(job, request)

    def trimmed(room: int, count: int) -> int:
        return min(room, whole_tiles(count)) if on_cpu() else -(-count // -(-count // room))

    if shape.chains == 1:
        shape = shape._replace(draws=trimmed(shape.draws, request.samples))
    return shape._replace(slots=trimmed(shape.slots, len(job.rows) * -(-request.samples // shape.samples)))


def _blanked(block: Draws) -> Draws:
    missing = block.status >= Status.NO_MEETING
    return block._replace(
        paths=jnp.where(missing.reshape(*missing.shape, *[1] * (block.paths.ndim - 2)), jnp.nan, block.paths)
    )


def _drawn_in_place(
    seed: Array, job: Job, grid: Grid, into: Draws, shape: BlockShape, devices: Devices, alone: bool, skips: bool
) -> Draws:
    """`into` with this job's rows drawn. Each block goes straight to its place, so the result never stands twice."""
    (size, samples), count = into.status.shape, len(job.status)
    each, job = -(-samples // shape.samples), job.mapped(jnp.asarray)
    blocks = -(-count * each // shape.slots)
    order = jnp.argsort(jnp.where(job.status == SKIPPED, jnp.inf, job.cost)) if blocks > 1 else jnp.arange(count)

    def block_job(job: Job, order: Array, index: Array) -> Job:
        return _in_slots(job, order, index * shape.slots + jnp.arange(shape.slots), samples, shape)

    def draw(shared: tuple, index: Array) -> Draws:
        seed, job, order, grid = shared
        return _blanked(draw_block(derive(seed, index), block_job(job, order, index), grid, shape))

    def place(shared: tuple, total: tuple, index: Array, block: Draws) -> tuple:
        own, part = block_job(*shared[1:3], index), (index * shape.slots + jnp.arange(shape.slots)) % each
        rows, columns = (
            jnp.where(own.status == SKIPPED, size, own.rows),
            part[:, None] * shape.samples + jnp.arange(shape.samples),
        )
        slots = index * shape.slots + jnp.arange(shape.slots)
        by_row = jax.tree.map(
            lambda old, new: old.at[rows[:, None], columns].set(new, mode="drop"), total[0], block[:_PER_ROW]
        )
        return by_row, jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), total[1], block[_PER_ROW:])

    shared = seed, job, order, grid
    if alone and blocks == 1 and not is_shared(devices):
        block = draw(shared, 0)
        by_row = jax.tree.map(
            lambda x: x[: count * each].reshape(count, -1, *x.shape[2:])[:, :samples], block[:_PER_ROW]
        )
        by_slot = jax.tree.map(lambda x: x[: count * each], block[_PER_ROW:])
    else:
        by_slot = jax.tree.map(lambda x: jnp.ones(count * each, x.dtype), jax.eval_shape(draw, shared, 0)[_PER_ROW:])
        needed = blocks if alone or not skips else -(-jnp.sum(job.status != SKIPPED) * each // shape.slots)
        by_row, by_slot = spread_fold(draw, place, shared, (into[:_PER_ROW], by_slot), needed, devices)
    status, diagnostics = _verdict(job, order, by_slot)
    rows = jnp.where(job.status == SKIPPED, size, job.rows)[order]
    raised = jnp.zeros((size, 1), jnp.int8).at[rows].set(status, mode="drop")
    columns = (old.at[rows].set(new, mode="drop") for old, new in zip(into[_PER_ROW:], diagnostics, strict=False))
    return Draws(by_row[0], jnp.maximum(by_row[1], raised), by_row[2], *columns)


@compiled_for("layout", "shapes", "devices", effort="full")
def _draw_jobs(
    seed: Array, jobs: list[Job], grid: Grid, into: Any, layout: _Layout, shapes: tuple, devices: Devices
) -> Draws:
    def draw(seed: Array, jobs: list[Job], grid: Grid, into: Any) -> Draws:
        alone = into is None and len(jobs) == 1
        into = _allocated(grid, layout, jnp.zeros) if into is None else into
        for number, (job, shape) in enumerate(zip(jobs, shapes, strict=True)):
            into = _drawn_in_place(derive(seed, number), job, grid, into, shape, devices, alone, layout.skips)
        return into

    return placed(draw, devices)(seed, jobs, grid, into)


def run_on_devices(
    jobs: list[Job], seed: Array, request: Request, devices: Devices, into: Draws | None = None
) -> Draws:
    """One program for all jobs, with no return to the host between their blocks."""
    inputs = seed, [dataclasses.replace(job, window=None) for job in jobs], request.grid
    traced, shapes = is_traced(inputs), tuple(program_shape(job, request) for job in jobs)
    # Only values on the host can be spread over other processes, or are free to run on any device.
    inputs = inputs if traced else to_host(inputs)
    into = to_host(into) if is_shared(devices) else into
    drawn = _draw_jobs(*inputs, into, _layout(request), shapes, devices)
    return jax.device_put(local(drawn), first_local(devices)) if is_shared(devices) and not traced else drawn
