"""Bridges of a model that has them in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import normal_pairs
from ..._runtime import (
    BlockShape,
    in_tiles,
    materialised,
    slice_of,
    tile_rows,
)
from ..._sde import Model
from ..request import Grid, Request, own_fractions
from .interface import Draws, Job, Method


class Analytic(Method):
    name = "analytic"
    takes = ("weighted",)
    automatic = differentiable = takes_own_times = True

    def check(self, model: Model) -> None:
        if model.closed_forms.bridge is None:
            raise ValueError(
                'method="analytic" needs a closed-form bridge, as OrnsteinUhlenbeck, Brownian and '
                'GeometricBrownian have. Use method="auto".'
            )

    def least_cost(self, request: Request) -> tuple[float, float]:
        return 0, np.inf if request.model.closed_forms.bridge is None else 0

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        model, width, steps = job.tables, tile_rows(shape.slots), len(grid.fractions)

        def draw_tile(first: Array) -> Array:
            intervals = jax.tree.map(lambda column: slice_of(column, first, width), job.intervals)
            rows = jnp.arange(-(-steps // 2), dtype=jnp.int32)[:, None]

            pairs = materialised(lambda: normal_pairs(seed, rows, (width,), first), job.draws_in_use)
            fractions = grid.fractions[:, None] if intervals.at is None else own_fractions(intervals).T
            noise, durations = jnp.concatenate([pairs.real, pairs.imag])[:steps], fractions * intervals.duration
            later = model.closed_forms.bridge(noise, durations, intervals.start, intervals.end, model.params)
            return jnp.pad(later, [(1, 0), (0, 0)]).T

        return Draws(in_tiles(draw_tile, jnp.zeros((shape.slots, steps + 1)), job.slots_in_use)[:, None])
