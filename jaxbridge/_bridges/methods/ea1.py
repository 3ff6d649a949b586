"""The exact algorithm EA1 of Beskos, Papaspiliopoulos and Roberts (2006).

A Brownian bridge in Lamperti space is accepted if no point of a Poisson process lies under the graph
of its potential. The bridge is revealed only at those points, and filled in afterwards.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import brownian_fill, derive, first_successes, normals, uniforms, walks
from ..._runtime import Array, BlockShape, hybrid, in_tiles, is_traced, slice_of, tile_rows, xp
from ..._scalar import Chart, Charted, potential_is_bounded
from ..._sde import Model, Status, flagged
from ..request import Grid, Request
from .interface import ChartMethod, Draws, Job, rejection_draws

_MOST_POINTS, _TRACED_POINTS = 256, 16


class EA1(ChartMethod):
    """A job's `size` is its room for Poisson points, and its `details` are the two ends."""

    name = "ea1"
    takes = ("weighted",)

    def check(self, model: Model) -> None:
        if model.closed_forms.potential_bounds is None and not is_traced(model) and not potential_is_bounded(model):
            raise ValueError(
                'method="ea1" needs mu² + mu\' to be bounded, mu being the drift in Lamperti space, and a '
                'Lamperti space without ends. This model has no such bound. Use method="auto".'
            )

    def job_on(self, request: Request, part: Charted, size: int) -> Job:
        closed = request.model.closed_forms.potential_bounds
        bounds = _table_bounds(part.chart) if closed is None else jnp.stack(closed(request.model.params))
        bounds = bounds if is_traced(bounds) else np.asarray(bounds)
        expected = (bounds[1] - bounds[0]) * part.duration
        size = size or _room_for(_TRACED_POINTS if is_traced(expected) else float(expected.max()))
        # A proposal with more points than that counts as rejected, which is a bias if over 1e-4 of them have.
        status = flagged(part.status, ~(expected + 3.8 * expected**0.5 + 3 <= size), Status.UNRESOLVED)
        status = flagged(status, part.chart.has_jump, Status.NEAR_BOUNDARY)
        return self.job(request, part.rows, (part.chart, bounds), status, tuple(part.ends), None, part.window, size)

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        (chart, (floor, ceiling)), (starts, ends), durations = job.tables, job.details, job.intervals.duration
        height = jnp.maximum(ceiling - floor, 1e-30)

        def attempt(seed: Array, slots: Array) -> tuple[Array, Array]:
            duration, goal = durations[slots], ends[slots]

            def reveal(state: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, ...]:
                index, time, y, alive, skeleton = state
                wait = -jnp.log(uniforms(seed, 3 * index, slots.shape)) / height
                later = jnp.minimum(time + wait, duration)
                fraction = jnp.where(later < duration, wait / (duration - time), 1)
                noise = jnp.sqrt((later - time) * jnp.abs(1 - fraction)) * normals(seed, 3 * index + 1, slots.shape)
                y += fraction * (goal - y) + noise
                above = floor + height * uniforms(seed, 3 * index + 2, slots.shape) >= chart.read(chart.potential, y)
                skeleton = lax.dynamic_update_index_in_dim(skeleton, jnp.stack([later, y]), index, 0)
                return index + 1, later, y, alive & (above | (later >= duration)), skeleton

            begin = jnp.zeros_like(duration), starts[slots]
            skeleton = jnp.broadcast_to(jnp.stack([duration, goal]), (job.size + 2, 2, len(slots)))
            _, time, _, alive, skeleton = lax.while_loop(
                lambda state: (state[0] <= job.size) & jnp.any(state[3] & (state[1] < duration)),
                reveal,
                (jnp.int32(1), *begin, jnp.ones(len(slots), bool), skeleton.at[0].set(jnp.stack(begin))),
            )
            return (alive & (time >= duration)) | job.skipped[slots], skeleton

        def extract(skeleton: Array, lanes: Array, _: Array) -> Array:
            return jnp.moveaxis(skeleton[..., lanes], -1, 0)

        blank, tries = jnp.zeros((shape.slots, job.size + 2, 2)), job.options.tries(job.size // 2)
        limits = tries, walks.lanes_for(2 * job.size, shape.slots), job.slots_in_use, job.remaining
        found = first_successes(derive(seed, 0), attempt, extract, blank, shape.slots, *limits)
        width = tile_rows(shape.slots)

        def fill_tile(first: Array) -> Array:
            known = slice_of(found.rows, first, width).T
            times = grid.elapsed[:, None] * slice_of(durations, first, width)
            return chart.state_at(brownian_fill(derive(seed, first + 1), known[0], known[1], times).T)

        paths = in_tiles(fill_tile, jnp.zeros((shape.slots, len(grid.elapsed))), job.slots_in_use)
        return rejection_draws(paths[:, None], found, Status.ALL_REJECTED)


@hybrid
def _table_bounds(chart: Chart) -> Array:
    return xp.stack([chart.potential.min(), chart.potential.max()])


def _room_for(expected_points: float) -> int:
    """A count that the Poisson points exceed with a probability below 1e-9, in steps of 16."""
    return int(min(np.ceil((expected_points + 6 * np.sqrt(expected_points) + 8) / 16) * 16, _MOST_POINTS))
