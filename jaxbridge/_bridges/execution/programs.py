"""Running jobs as one program: on an accelerator, on several devices, or inside a traced function."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..._numerics import derive
from ..._runtime import (
    Array,
    BlockShape,
    Devices,
    compiled_for,
    first_local,
    is_shared,
    is_traced,
    local,
    on_cpu,
    placed,
    spread_fold,
    to_host,
    whole_tiles,
)
from ..._sde import SKIPPED, Status
from ..methods import Draws, Job
from ..request import Grid, Request
from .blocks import draw_block
from .slots import PER_ROW, ResultLayout, allocated, batched, flattened, in_slots, layout_of, verdict


def _trimmed_shape(job: Job, request: Request, traced: bool) -> BlockShape:
    """The method's shape, less the room that this job would leave empty: a program is compiled for its counts."""
    shape = job.method.block_shape(job, request)
    if shape.room and on_cpu() and not traced:
        return shape  # the draws of chains depend on it, and must be the same on any number of devices
    shape = shape._replace(room=0)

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
    seed: Array,
    job: Job,
    grid: Grid,
    into: Draws,
    shape: BlockShape,
    devices: Devices,
    alone: bool,
    layout: ResultLayout,
) -> Draws:
    """`into` with this job's rows drawn. Each block goes straight to its place, so the result never stands twice."""
    (size, samples), count = into.status.shape, len(job.status)
    each, job = -(-samples // shape.samples), job.mapped(jnp.asarray)
    blocks = -(-count * each // shape.slots)
    has_fixed_loops = layout.traced and job.method.differentiable
    order = jnp.argsort(jnp.where(job.status == SKIPPED, jnp.inf, job.cost)) if blocks > 1 else jnp.arange(count)

    def block_job(job: Job, order: Array, index: Array) -> Job:
        slotted = in_slots(job, order, index * shape.slots + jnp.arange(shape.slots), samples, shape)
        return dataclasses.replace(slotted, slots_in_use=None) if has_fixed_loops else slotted

    def draw(shared: tuple, index: Array) -> Draws:
        seed, job, order, grid = shared
        return _blanked(draw_block(derive(seed, index), block_job(job, order, index), grid, shape))

    def place(shared: tuple, total: tuple, index: Array, block: Draws) -> tuple:
        slotted, part = block_job(shared[1], shared[2], index), (index * shape.slots + jnp.arange(shape.slots)) % each
        rows = jnp.where(slotted.status == SKIPPED, size, slotted.rows)
        columns = part[:, None] * shape.samples + jnp.arange(shape.samples)
        slots = index * shape.slots + jnp.arange(shape.slots)
        by_row = jax.tree.map(
            lambda old, new: old.at[rows[:, None], columns].set(new, mode="drop"), total[0], block[:PER_ROW]
        )
        return by_row, jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), total[1], block[PER_ROW:])

    shared = seed, job, order, grid
    if alone and blocks == 1 and not is_shared(devices):
        block = draw(shared, 0)
        by_row = jax.tree.map(
            lambda x: x[: count * each].reshape(count, -1, *x.shape[2:])[:, :samples], block[:PER_ROW]
        )
        by_slot = jax.tree.map(lambda x: x[: count * each], block[PER_ROW:])
    else:
        by_slot = jax.tree.map(lambda x: jnp.ones(count * each, x.dtype), jax.eval_shape(draw, shared, 0)[PER_ROW:])
        is_whole = alone or has_fixed_loops or not layout.skips
        needed = blocks if is_whole else -(-jnp.sum(job.status != SKIPPED) * each // shape.slots)
        by_row, by_slot = spread_fold(draw, place, shared, (into[:PER_ROW], by_slot), needed, devices)
    status, diagnostics = verdict(job, order, by_slot)
    rows = jnp.where(job.status == SKIPPED, size, job.rows)[order]
    raised = jnp.zeros((size, 1), jnp.int8).at[rows].set(status, mode="drop")
    columns = (old.at[rows].set(new, mode="drop") for old, new in zip(into[PER_ROW:], diagnostics, strict=False))
    return Draws(by_row[0], jnp.maximum(by_row[1], raised), by_row[2], *columns)


@compiled_for("layout", "shapes", "devices", effort="full", donated=("into",))
def _draw_jobs(
    seed: Array, jobs: list[Job], grid: Grid, into: Any, layout: ResultLayout, shapes: tuple, devices: Devices
) -> Draws:
    def draw(seed: Array, jobs: list[Job], grid: Grid, into: Any) -> Draws:
        alone = into is None and len(jobs) == 1
        into = allocated(grid, layout, jnp.zeros) if into is None else flattened(into, layout)
        for number, (job, shape) in enumerate(zip(jobs, shapes, strict=True)):
            into = _drawn_in_place(derive(seed, number), job, grid, into, shape, devices, alone, layout)
        return batched(into, layout)

    return placed(draw, devices)(seed, jobs, grid, into)


def run_on_devices(
    jobs: list[Job], seed: Array, request: Request, devices: Devices, into: Draws | None = None
) -> Draws:
    """One program for all jobs, with no return to the host between their blocks."""
    inputs = seed, [dataclasses.replace(job, window=None) for job in jobs], request.grid
    traced = is_traced(inputs)
    shapes = tuple(_trimmed_shape(job, request, traced) for job in jobs)
    # Only values on the host can be spread over other processes, or are free to run on any device.
    inputs = inputs if traced else to_host(inputs)
    into = to_host(into) if is_shared(devices) else into
    drawn = _draw_jobs(*inputs, into, layout_of(request)._replace(traced=traced), shapes, devices)
    return jax.device_put(local(drawn), first_local(devices)) if is_shared(devices) and not traced else drawn
