"""Running jobs block by block from the host, so that one compiled block serves every count and batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._numerics import derive
from ..._runtime import (
    Array,
    BlockShape,
    Devices,
    aligned_empty,
    in_threads,
    is_shared,
    joined_rows,
    keep_freed_blocks,
    on_cpu,
)
from ..._sde import Status
from ..methods import Draws, Job
from ..request import Request
from .blocks import draw_block
from .slots import PER_ROW, allocated, batched, flattened, in_slots, layout_of, verdict

_MOST_SLOTS = 2**15
_SMALL_RESULT = 2**23  # values, which an accelerator sends to the host and back far sooner than it compiles anything
_COPIED_BLOCK = 2**21  # values. An accelerator's own blocks would be far larger than such a result.


def suits_host(request: Request, devices: Devices) -> bool:
    """Whether a concrete call is best run from the host, given the `devices` that the user chose."""
    if on_cpu():
        return not devices
    is_small = request.size * request.samples * request.values <= _SMALL_RESULT
    return is_small and not is_shared(devices)


def run_from_host(
    jobs: list[Job], seed: Array, request: Request, advance: Callable[[int], Any], into: Draws | None = None
) -> Draws:
    """On a CPU, Python threads fill the result, because one XLA loop keeps only one core busy."""
    layout = layout_of(request)
    into = allocated(request.grid, layout, aligned_empty) if into is None else flattened(into, layout)
    runs = [_HostRun(job, derive(seed, number), request, into) for number, job in enumerate(jobs)]
    keep_freed_blocks()
    in_threads([functools.partial(run.draw, index, advance) for run in runs for index in range(len(run.seeds))])
    for run in runs:
        run.conclude()
    if into.status.max() >= Status.NO_MEETING:
        into.paths[into.status >= Status.NO_MEETING] = np.nan
    return batched(into, layout)


def _whole_block(job: Job, order: Array, samples: int, shape: BlockShape, rank: int) -> Job:
    """All blocks that one interval fills are alike, so they share their inputs."""
    slots = np.full(shape.slots, rank * -(-samples // shape.samples))
    return jax.device_put(in_slots(job, order, slots, samples, shape))


class _HostRun:
    """One job, whose blocks may be drawn in any order and at the same time."""

    def __init__(self, job: Job, seed: Array, request: Request, into: Draws) -> None:
        self.shape, self.samples, self.into = job.method.block_shape(job, request), request.samples, into
        most = _MOST_SLOTS if on_cpu() else min(_COPIED_BLOCK // (self.shape.samples * request.values), _MOST_SLOTS)
        self.shape = self.shape._replace(slots=min(self.shape.slots, max(most, 1)))
        tables, self.grid = jax.device_put((job.tables, request.grid))
        self.job = dataclasses.replace(job, tables=tables).mapped(np.asarray)
        self.order = np.argsort(job.cost, kind="stable")
        self.each = -(-self.samples // self.shape.samples)
        self.slots = len(self.order) * self.each
        self.seeds = derive(seed, np.arange(-(-self.slots // self.shape.slots)))
        self.by_slot: list[Any] = [None] * len(self.seeds)
        # A cached method would refer back to this object, and keep the result alive until garbage is next collected.
        self.whole_block = functools.lru_cache(maxsize=4)(
            functools.partial(_whole_block, self.job, self.order, self.samples, self.shape)
        )

    def draw(self, index: int, advance: Callable[[int], Any]) -> None:
        shape, first = self.shape, index * self.shape.slots
        rank, part = divmod(first, self.each)
        if (part + shape.slots) * shape.samples <= self.samples:
            whole = self.whole_block(rank)
        else:
            whole = in_slots(self.job, self.order, first + np.arange(shape.slots), self.samples, shape)
        block, used = draw_block(self.seeds[index], whole, self.grid, shape), min(shape.slots, self.slots - first)
        self.by_slot[index] = jax.tree.map(lambda x: x[:used], block[PER_ROW:])
        sources, targets = self._places(first, used)
        for target, source in zip(self.into[:PER_ROW], block[:PER_ROW], strict=True):
            if target is not None:
                rows = source.reshape(-1, *source.shape[2:])[sources]
                target.reshape(-1, *target.shape[2:])[targets] = rows
        advance(len(rows))

    def _places(self, first: int, used: int) -> tuple[Any, Any]:
        """The wanted rows of a block and their places in the result: slices if possible, which are copied faster."""
        size, (rank, part) = self.shape.samples, divmod(first, self.each)
        rows = self.job.rows[self.order[rank : (first + used - 1) // self.each + 1]]
        if len(rows) == 1 or (self.samples % size == 0 and np.all(np.diff(rows) == 1)):
            count = min(used * size, len(rows) * self.samples - part * size)
            start = rows[0] * self.samples + part * size
            return slice(count), slice(start, start + count)
        owner, sample = np.divmod(part * size + np.arange(used * size), self.each * size)
        wanted = np.flatnonzero(sample < self.samples)
        targets = (rows[owner] * self.samples + sample)[wanted]
        return slice(used * size) if len(wanted) == len(sample) else wanted, targets

    def conclude(self) -> None:
        status, diagnostics = verdict(self.job, self.order, joined_rows(self.by_slot))
        rows = self.job.rows[self.order]
        if np.any(status):
            self.into.status[rows] = np.maximum(self.into.status[rows], status)
        for target, column in zip(self.into[PER_ROW:], diagnostics, strict=False):
            target[rows] = column
