"""Stepping a general model forward, unconditioned."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import applied, tag_signs
from .._runtime import Array, compiled_for, float_type, in_batches, is_traced, on_cpu, record, static
from .._sde import Model
from .batches import slots_for
from .clock import just_inside, steps_through
from .meshes import MOST_LEVEL
from .scheme import (
    by_lanes,
    drift_of,
    in_lanes,
    increment,
    mirrored,
    noise_matrix,
    normals_of,
    packed,
    sizes,
    state_at,
    unpacked,
)

FREE_LANES = 64
_MOST_WASTE = 64


@record
class Schedule:
    """Stretches of time, after each of which the state is shown."""

    times: Array  # at which they begin
    durations: Array
    counts: Array  # of steps in each
    static_count: int | None = static(default=None)  # the same for all, which reverse-mode derivatives need
    euler: bool = static(default=False)

    def evened(self, count: int = 0) -> "Schedule":
        """With one static count, by default the largest."""
        count = count or int(self.counts.max())
        return dataclasses.replace(self, counts=np.full(len(self.counts), count, np.int32), static_count=count)

    def for_platform(self) -> "Schedule":
        """An accelerator would wait for the host at every step of a loop whose length is data."""
        is_open = on_cpu() or is_traced(self.counts) or self.counts.max() > _MOST_WASTE * self.counts.mean()
        return self if is_open else self.evened()


def stepped(
    seed: Array, model: Model, starts: Array, schedule: Schedule, lanes: Array, gain: Array = 1.0, doubled: Array = None
) -> Array:
    """(stretches, lanes, components): the paths with these numbers, their noise multiplied by `gain`.

    Where `doubled` holds, they follow the Brownian motions that twice the counts would take.
    """

    copies = 1 if doubled is None else 2

    def noise_of(k: Array) -> Array:
        return normals_of(model, seed, k if doubled is None else k * (1 + doubled), lanes, steps=copies)

    def stretch(state: tuple[Any, ...], timing: tuple[Array, Array, Array]) -> tuple[tuple[Any, ...], Any]:
        step_of = steps_through(model, *timing[:2], jnp.maximum(timing[2], 1), schedule.static_count or MOST_LEVEL)

        def take_step(t: Array, step: Array, x: Any, lost: Any, draws: list[Any]) -> tuple[Any, Any]:
            x, normals, signs = unpacked(x), unpacked(draws[0]), unpacked(jax.tree.map(tag_signs, draws[0]))
            if doubled is not None:
                normals = jnp.where(doubled, (normals + unpacked(draws[1])) * 0.5**0.5, normals)
            if schedule.euler:
                t = just_inside(model, t, step)[0]
                change = drift_of(model, t, x) * step + applied(noise_matrix(model, t, x), jnp.sqrt(step) * normals)
            else:
                change = increment(model, t, x, step, jnp.sqrt(step) * gain, normals, signs)
            # What rounding drops of one change is added to the next, so that small steps of a large state add up.
            change = mirrored(model, x, change + unpacked(lost))
            moved = state_at(model, x, change)
            return packed(model, moved), packed(model, change - (moved - x))

        def advance(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, lost, k, noise = state
            noise = [by_lanes(model, part) for part in jnp.split(noise, copies)]
            moved = in_lanes(model, take_step, (None, None, 0, 0, 0))(*step_of(i), x, lost, noise)
            return *moved, k + 1, noise_of(k + 1)

        state = lax.fori_loop(0, schedule.static_count or timing[2], advance, state)
        return state, state[0]

    first = packed(model, starts), packed(model, jnp.zeros_like(starts)), jnp.int32(0), noise_of(jnp.int32(0))
    return unpacked(lax.scan(stretch, first, (schedule.times, schedule.durations, schedule.counts))[1])


@compiled_for()
def _block(seed: Array, model: Model, rows: tuple[Array, ...], unit: Schedule) -> Array:
    def for_slot(number: Array, start: Array, start_time: Array, duration: Array, gain: Array) -> Array:
        schedule = dataclasses.replace(
            unit, times=start_time + duration * unit.times, durations=duration * unit.durations
        )
        lanes = number * FREE_LANES + jnp.arange(FREE_LANES, dtype=jnp.uint32)
        return stepped(seed, model, jnp.broadcast_to(start, (FREE_LANES, len(start))), schedule, lanes, gain)

    return jax.vmap(for_slot)(*rows)


def free_paths(
    seed: Array, model: Model, start: Array, start_time: Array, duration: Array, gain: Array, points: int, steps: int
) -> np.ndarray:
    """(rows, 64, points, components): paths from each row's start, at so many even times after it."""
    columns = [np.broadcast_to(x, len(start)) for x in (start_time, duration, gain)]
    columns = [np.arange(len(start), dtype=np.uint32), *(x.astype(float_type()) for x in (start, *columns))]
    pieces = (x.astype(float_type()) / points for x in (np.arange(points), np.ones(points)))
    unit = Schedule(*pieces, np.full(points, -(-steps // points), np.int32)).for_platform()  # type: ignore[call-arg]
    slots = slots_for(4 * FREE_LANES, points, sizes(model)[0])
    paths = in_batches(lambda rows: _block(seed, model, tuple(x[rows] for x in columns), unit), len(start), slots)
    return paths.swapaxes(1, 2).astype(float)
