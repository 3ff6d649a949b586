"""Bridges of a model that has them in closed form."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import derive, normals
from .._runtime import BlockShape, from_chunks, in_chunks, power_of_two, record, tuning
from .._sde import Model
from .tasks import Draws, Tasks


@record
class AnalyticSampler:
    model: Model

    def most_intervals(self, chains: int) -> int:
        return 2**30

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: BlockShape) -> Draws:
        bridge, intervals = self.model.closed_forms.bridge, tasks.intervals
        assert bridge is not None
        count = shape.intervals * shape.samples
        width = min(2 * tuning().lanes, power_of_two(count))

        def draw_lanes(rows: Array) -> Array:
            own = jax.tree.map(lambda x: x if len(x) == 1 else x[rows // shape.samples], intervals)
            noise = normals(derive(seed, rows[0]), 0, (len(shares), width))
            later = bridge(noise, shares[:, None] * own.duration, own.start, own.end, self.model.params)
            return jnp.pad(later, [(1, 0), (0, 0)]).T

        paths = from_chunks(lax.map(draw_lanes, in_chunks(jnp.arange(count), width)), count)
        return Draws(paths.reshape(shape.intervals, shape.samples, -1), jnp.int8(0))
