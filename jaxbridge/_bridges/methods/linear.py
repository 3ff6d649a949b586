"""Bridges of a linear model with several components or with time, which are Gaussian."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._general import BLIND_LEVEL, Pace, linear_bridges, linear_survey, pace_of, varies_fast
from ..._numerics import running_sum
from ..._runtime import Array, BlockShape, constant, is_traced, select_rows
from ..._sde import Intervals, Model, Status, breaks_of, flagged, is_linear
from ..request import Grid, Request, own_fractions
from .interface import Draws, GeneralMethod, Job


class Pieces(NamedTuple):
    """In which the coefficients are followed through time."""

    in_all: int
    in_step: int  # of an even grid


def _pieces(request: Request, intervals: Intervals, in_all: int) -> Pieces:
    """Breaks may crowd into one step, which then needs pieces for them all."""
    breaks, duration = breaks_of(request.model), constant(intervals.duration)
    crowd = len(breaks)
    if crowd and not is_traced(duration):
        crowd = np.max(np.searchsorted(breaks, breaks + np.max(duration) / request.steps) - np.arange(crowd)).item()
    return Pieces(in_all, max(-(-in_all // request.steps), min(in_all, 2 * crowd)))


class Linear(GeneralMethod):
    name = "linear"
    takes = ("weighted",)

    def check(self, model: Model) -> None:
        if not is_linear(model):
            raise ValueError(
                'method="linear" needs a drift that is affine in the state, noise that does not depend on it, and no '
                'bounds. Use method="auto".'
            )

    def least_cost(self, request: Request) -> tuple[float, float]:
        return 0, 0 if is_linear(request.model) else np.inf

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        model, intervals = request.model, select_rows(request.intervals, rows)
        if request.traced:
            pieces = max(4 * BLIND_LEVEL, request.steps)
            status = flagged(0, varies_fast(model, intervals, pieces), Status.COARSE_STEP)
        else:
            pieces, _, status = linear_survey(model, intervals)
        return [self.job(request, rows, model, status, size=_pieces(request, intervals, pieces))]

    def findings(self, request: Request, job: Job) -> Pace | None:
        return pace_of(request.model, job.intervals, job.size.in_all)

    def prepare(self, request: Request, rows: Array, window: Any, size: Any) -> Job:
        job = self.job(request, rows, request.model, size=size)
        return (
            job
            if window is None
            else job.with_flag(window.is_outrun(request.model, job.intervals), Status.OUTSIDE_PLAN)
        )

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        rows = self.slot_rows(request.samples, 2048)
        return self.shape_of(request, rows, 8 * request.steps * request.intervals.start.shape[-1] ** 2)

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        model = job.tables
        is_even, slots = grid.even and job.intervals.at is None, jnp.arange(shape.slots, dtype=jnp.uint32)
        shared = grid.fractions[:1] if is_even and not model.time_dependent else grid.fractions
        pieces = job.size.in_step if is_even else job.size.in_all

        def for_slot(number: Array, interval: Intervals, slot: Array) -> Array:
            lanes = number * shape.samples + jnp.arange(shape.samples, dtype=jnp.uint32)
            elapsed, fractions = (grid.elapsed, shared) if slot is None else (running_sum(slot), slot)
            return linear_bridges(seed, model, interval, elapsed, fractions, pieces, lanes)

        inner = jax.vmap(for_slot)(
            slots, job.intervals, None if job.intervals.at is None else own_fractions(job.intervals)
        )
        paths = self.with_ends(inner, job, grid)
        return Draws(paths, flagged(0, ~jnp.isfinite(inner[:, :1].sum((1, 3))), Status.NOT_FINITE))
