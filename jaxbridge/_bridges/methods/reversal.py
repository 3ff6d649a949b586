"""Bridges of a model with time whose ends absorb, wrap around or move: backward, guided by its forward equation."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._marching import MarchGroup, blind_fineness, marched_densities, reversed_bridges, settled_densities
from ..._numerics import running_sum
from ..._runtime import Array, BlockShape, constant, map_rows, on_cpu, select_rows
from ..._sde import Intervals, Status, flagged
from ..request import Grid, Request, own_fractions
from .interface import Draws, GeneralMethod, Job

_FEWEST_STEPS, _MOST_CELLS, _CPU_ROWS = 64, 2048, 4096


class Reversal(GeneralMethod):
    name = "reversal"
    takes = ("weighted", "substeps")
    general_models = "models with time whose ends absorb, wrap or move"
    timed_ends = True
    differentiable = False

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        if request.traced:
            return [self.prepare(request, rows, None, None)]
        groups = settled_densities(request.model, select_rows(request.intervals, rows), is_straight=False)[1]
        return [self.prepare(request, rows[group.rows], None, group.fineness) for group in groups]

    def prepare(self, request: Request, rows: Array, window: Any, size: Any) -> Job:
        """Where the density is resolved on a mesh, so is its slope on a finer one."""
        model, intervals = constant((request.model, select_rows(request.intervals, rows)))
        groups, size = size and (MarchGroup(np.arange(len(rows)), size),), size or blind_fineness(model, intervals)
        solved = marched_densities(model, intervals, groups, is_straight=False)
        is_closed = (solved.value == -np.inf) & (select_rows(request.status, rows) != Status.INVALID_INPUT)
        status = flagged(flagged(0, solved.doubtful, Status.UNRESOLVED), is_closed, Status.UNREACHABLE)
        return self.job(request, rows, request.model, status, size=size)

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        rows = self.slot_rows(request.samples, 1024)
        shape = self.shape_of(request, rows, 32 * job.size.cells * job.size.steps)
        return shape._replace(slots=min(shape.slots, max(_CPU_ROWS // max(rows, 256), 1))) if on_cpu() else shape

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        fineness = job.size._replace(cells=min(3 * job.size.cells, _MOST_CELLS), steps=3 * job.size.steps)
        steps = max(_FEWEST_STEPS, job.size.steps // 2, (job.options.substeps or 0) * len(grid.fractions))

        def for_slot(slot: tuple[Array, Intervals, Array, Array]) -> tuple[Array, Array]:
            number, interval, fractions, is_skipped = slot
            elapsed = interval.duration * (grid.elapsed if fractions is None else running_sum(fractions))[1:-1]
            lanes = number * shape.samples + jnp.arange(shape.samples, dtype=jnp.uint32)

            def drawn() -> tuple[Array, Array]:
                return reversed_bridges(seed, job.tables, interval, elapsed, lanes, fineness, steps)

            blank = jnp.zeros((len(elapsed), len(lanes))), jnp.ones(len(lanes), bool)
            return jax.lax.cond(is_skipped, lambda: blank, drawn) if len(elapsed) else blank

        fractions = None if job.intervals.at is None else own_fractions(job.intervals)
        slots = jnp.arange(shape.slots, dtype=jnp.uint32), job.intervals, fractions, job.skipped
        inner, is_sound = map_rows(for_slot, slots)
        unclipped = grid if grid.period else dataclasses.replace(grid, domain=None)  # An absorbed path is on its end.
        return Draws(self.with_ends(inner[..., None], job, unclipped), flagged(0, ~is_sound, Status.NOT_FINITE))
