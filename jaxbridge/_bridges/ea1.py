"""The exact algorithm EA1 of Beskos, Papaspiliopoulos and Roberts (2006).

A Brownian bridge in Lamperti space is accepted if no point of a Poisson process lies under the graph
of its potential. The bridge is revealed only at those points, and filled in afterwards.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import brownian_fill, derive, first_successes, normals, uniforms
from .._runtime import Array, BlockShape, hybrid, is_traced, record, static, tuning, xp
from .._scalar import Chart, potential_is_bounded
from .._sde import Model, Status, flagged
from .tasks import Draws, Options, Tasks, elapsed_shares

_MOST_POINTS = 256


@record
class EA1Sampler:
    chart: Chart
    bounds: Array
    points: int = static()  # the room for Poisson points
    options: Options = static()

    def most_intervals(self, chains: int) -> int:
        return 2**30

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: BlockShape) -> Draws:
        chart, (floor, ceiling) = self.chart, self.bounds
        height = jnp.maximum(ceiling - floor, 1e-30)

        def attempt(seed: Array, slots: Array) -> tuple[Array, Array]:
            interval = slots // shape.samples
            duration, goal = tasks.duration[interval], (tasks.origin + tasks.move)[interval]

            def reveal(state: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, ...]:
                index, time, y, alive, skeleton = state
                wait = -jnp.log(uniforms(seed, 3 * index, slots.shape)) / height
                later = jnp.minimum(time + wait, duration)
                share = jnp.where(later < duration, wait / (duration - time), 1)
                noise = jnp.sqrt((later - time) * jnp.abs(1 - share)) * normals(seed, 3 * index + 1, slots.shape)
                y += share * (goal - y) + noise
                above = floor + height * uniforms(seed, 3 * index + 2, slots.shape) >= chart.read(chart.potential, y)
                skeleton = lax.dynamic_update_index_in_dim(skeleton, jnp.stack([later, y]), index, 0)
                return index + 1, later, y, alive & (above | (later >= duration)), skeleton

            begin = jnp.zeros_like(duration), tasks.origin[interval]
            skeleton = jnp.broadcast_to(jnp.stack([duration, goal]), (self.points + 2, 2, len(slots)))
            _, time, _, alive, skeleton = lax.while_loop(
                lambda state: (state[0] <= self.points) & jnp.any(state[3] & (state[1] < duration)),
                reveal,
                (jnp.int32(1), *begin, jnp.ones(len(slots), bool), skeleton.at[0].set(jnp.stack(begin))),
            )
            return (alive & (time >= duration)) | tasks.skipped[interval], skeleton

        skeletons, tries, succeeded = first_successes(
            derive(seed, 0),
            attempt,
            lambda skeleton, lanes, slots: jnp.moveaxis(skeleton[..., lanes], -1, 0),
            jnp.zeros((shape.intervals * shape.samples, self.points + 2, 2)),
            shape.samples,
            self.options.tries(self.points // 2),
            tuning().lanes,
        )
        times = elapsed_shares(shares)[:, None] * jnp.repeat(tasks.duration, shape.samples)
        paths = brownian_fill(derive(seed, 1), skeletons[..., 0].T, skeletons[..., 1].T, times).T
        succeeded = succeeded.reshape(shape.intervals, -1)
        return Draws(
            chart.state_at(paths).reshape(*succeeded.shape, -1),
            flagged(0, ~succeeded, Status.ALL_REJECTED),
            tries=jnp.sum(tries.reshape(succeeded.shape), axis=1, dtype=paths.dtype),
            successes=succeeded.sum(1),
        )


def check_bounded(model: Model) -> None:
    if model.closed_forms.potential_bounds is None and not is_traced(model) and not potential_is_bounded(model):
        raise ValueError(
            'method="ea1" needs mu² + mu\' to be bounded, mu being the drift in Lamperti space, and a '
            'Lamperti space without ends. This model has no such bound. Use method="auto".'
        )


@hybrid
def _table_bounds(chart: Chart) -> Array:
    return xp.stack([chart.potential.min(), chart.potential.max()])


def potential_bounds(model: Model, chart: Chart) -> Array:
    """The model's own bounds, or those over the states that the bridges can reach."""
    closed = model.closed_forms.potential_bounds
    return _table_bounds(chart) if closed is None else jnp.stack(closed(model.params))


def room_for(expected_points: float) -> int:
    """A count that the Poisson points exceed with a chance below 1e-9, in steps of 16."""
    return int(min(np.ceil((expected_points + 6 * np.sqrt(expected_points) + 8) / 16) * 16, _MOST_POINTS))


def may_overflow(expected_points: Array, room: int) -> Array:
    """Whether over 1e-4 of the proposals have more points than `room`. Those count as rejected, which is a bias."""
    return ~(expected_points + 3.8 * expected_points**0.5 + 3 <= room)
