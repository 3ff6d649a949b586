"""How a job's rows are dealt to blocks, and the result that they come back to.

A job's intervals are sorted by their cost, because a block runs as long as its hardest one needs. They then take
slots in turn, and each block takes the next so many slots. The result is `Draws` with a row for each interval.
Its paths leave in the shape of the batch, since on a device a later reshape would hold them twice.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime import Array, BlockShape, array_module, core_count, float_type, power_of_two, tuning
from ..._sde import SKIPPED, Status
from ..methods import Draws, Job
from ..request import Grid, Request

PER_ROW = 3  # the first fields of `Draws` have an entry for each sample, and the others one for each slot
_BOOKKEEPING, _PLANNING = 8, 40  # numbers held for each row, and for each interval
_SCRATCH = 4  # a block's temporary arrays, in multiples of its paths


class ResultLayout(NamedTuple):
    batch: tuple[int, ...]
    samples: int
    weighted: bool
    skips: bool  # whether each job lists all intervals, and skips those of the others
    traced: bool = False  # whether it is drawn inside the user's program


def layout_of(request: Request) -> ResultLayout:
    return ResultLayout(
        request.batch, request.samples, request.options.weighted or request.options.scored, request.traced
    )


def allocated(grid: Grid, layout: ResultLayout, empty: Callable[..., Any]) -> Draws:
    rows = math.prod(layout.batch), layout.samples
    times = jax.ShapeDtypeStruct((grid.shown[1] - grid.shown[0],), dtype := grid.fractions.dtype)
    row = jax.ShapeDtypeStruct(times.shape + grid.state_shape, dtype)
    if (keep := grid.keep) is not None:
        row = jax.eval_shape(lambda *row: jnp.asarray(keep(*row)), times, row)
    log_weights = empty(rows, dtype) if layout.weighted else None
    diagnostics = (empty(rows[:1], dtype) for _ in Draws._fields[PER_ROW:-1])
    return Draws(empty((*rows, *row.shape), dtype), empty(rows, np.int8), log_weights, *diagnostics)


def flattened(draws: Draws, layout: ResultLayout) -> Draws:
    return draws._replace(paths=draws.paths.reshape(len(draws.status), *draws.paths.shape[len(layout.batch) :]))


def batched(draws: Draws, layout: ResultLayout) -> Draws:
    return draws._replace(paths=draws.paths.reshape(*layout.batch, *draws.paths.shape[1:]))


def bytes_needed(request: Request, in_program: bool) -> float:
    """The most memory that a call holds at once: its result, each row's bookkeeping, and the blocks being drawn."""
    rows, size, grid = request.size * request.samples, float_type().itemsize, request.grid
    row = allocated(grid, ResultLayout((), 1, False, False), lambda shape, _: math.prod(shape)).paths
    block = min(tuning().block_values, power_of_two(rows) * request.values) * (1 if in_program else core_count())
    return size * (rows * (row + _BOOKKEEPING) + request.size * _PLANNING + _SCRATCH * block)


def in_slots(job: Job, order: Array, slots: Array, samples: int, shape: BlockShape) -> Job:
    """The job with a row for each of these slots. Those beyond the last are skipped."""
    numbers = array_module(slots)
    rank, part = numbers.divmod(slots, -(-samples // shape.samples))
    places = order[numbers.minimum(rank, len(order) - 1)]
    slotted = dataclasses.replace(job, window=None, cost=None).mapped(lambda column: column[places])
    status = numbers.where(rank < len(order), slotted.status, SKIPPED).astype(np.int8)
    remaining = numbers.minimum(samples - part * shape.samples, 2**30).astype(np.int32)
    used = numbers.max(numbers.arange(1, len(slots) + 1, dtype=np.int32) * (status < Status.NO_MEETING))
    in_use = {"slots_in_use": used, "draws_in_use": np.int32(shape.draws)}
    return dataclasses.replace(
        slotted, rows=slotted.rows.astype(np.int32), status=status, remaining=remaining, **in_use
    )


def verdict(job: Job, order: Array, by_slot: tuple) -> tuple[Array, list[Array]]:
    """For the intervals in this order, the status after the method's review, and the mean of each diagnostic."""
    *diagnostics, evidence = jax.tree.map(lambda x: x.reshape(len(order), -1), by_slot)
    status = 0 if evidence is None else job.method.review(job.mapped(lambda column: column[order]), evidence)[:, None]
    return status, [1 if column is None else column.mean(1) for column in diagnostics]
