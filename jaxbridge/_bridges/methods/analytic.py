"""Bridges of a model that has them in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics import derive, normals
from ..._runtime import BlockShape, from_chunks, in_chunks, power_of_two, tuning
from ..._sde import Model
from ..request import Request
from .interface import Draws, Job, Method


class Analytic(Method):
    name = "analytic"
    takes = ("weighted",)
    automatic = differentiable = True

    def check(self, model: Model) -> None:
        if model.closed_forms.bridge is None:
            raise ValueError(
                'method="analytic" needs a closed-form bridge, as OrnsteinUhlenbeck, Brownian and '
                'GeometricBrownian have. Use method="auto".'
            )

    def least_cost(self, request: Request) -> tuple[float, float]:
        return 0, np.inf if request.model.closed_forms.bridge is None else 0

    def draw(self, seed: Array, job: Job, fractions: Array, shape: BlockShape) -> Draws:
        model, intervals = job.tables, job.intervals
        count = shape.intervals * shape.samples
        width = min(2 * tuning().lanes, power_of_two(count))

        def draw_lanes(rows: Array) -> Array:
            own = jax.tree.map(lambda x: x if len(x) == 1 else x[rows // shape.samples], intervals)
            noise = normals(derive(seed, rows[0]), 0, (len(fractions), width))
            later = model.closed_forms.bridge(
                noise, fractions[:, None] * own.duration, own.start, own.end, model.params
            )
            return jnp.pad(later, [(1, 0), (0, 0)]).T

        paths = from_chunks(lax.map(draw_lanes, in_chunks(jnp.arange(count), width)), count)
        return Draws(paths.reshape(shape.intervals, shape.samples, -1))
