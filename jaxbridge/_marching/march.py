"""Stepping the forward equation through time, on one mesh.

What is stepped is the law of the paths that survive, which always adds up to one. The rates at which they are absorbed,
the *hazards*, give the survival by a sum of logs. So late times keep their relative precision, and need no short steps.
A step has two implicit stages (Alexander 1977). It is of second order, and damps whatever it cannot resolve.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._general import just_inside
from .._numerics import implicit_step, implicit_step_on_ring, uneven_weights
from .._runtime import Array, constant, from_chunks, in_chunks, on_cpu, power_of_two
from .._sde import Model, absorbing_ends, period_of
from .cells import GlidingCells, gliding_cells, wall_distance
from .frames import Launch, end_places, framed_coefficients, frames_at, model_with
from .rates import CellSizes, jump_rates
from .timing import COARSENINGS, Fineness, Stretches, stretches_of

_STAGE = 1 - 0.5**0.5  # the share of a step that each stage solves for
_LEAST_KEPT = 0.05  # Where one step absorbs nearly all, the survivors' law only relaxes towards its lasting shape.
_CPU_SOLVES, _ACCELERATOR_SOLVES = 8, 2**12  # that step together
_STORED_CHUNKS = 4  # With more, a gradient solves each anew.


class MarchLayout(NamedTuple):
    """What the three meshes of a solve share."""

    stretches: Stretches
    cells: GlidingCells


class Marched(NamedTuple):
    """For one solve. The last axis of two is for the lower and the upper end."""

    times: Array  # elapsed, at the borders of the steps
    hazards: Array  # at the end of each step
    exposures: Array  # their integrals over each step
    masses: Array  # of the cells at the last time; or, if they were to be kept, at the end of each step
    sweep: Array  # with a target: the mean square of the jumps' bias, which is one where a drift swamps the noise


def layout_of(
    model: Model, launch: Launch, fineness: Fineness, early: Array, widths: tuple[float, float]
) -> MarchLayout:
    """`early` is a share of the time in which the noise reaches an absorbing end, and one of the duration."""
    model, steps = model_with(model, launch.params), fineness.steps // COARSENINGS[-1]
    soonest = jnp.fmin(early[0] * wall_distance(model, launch) ** 2, early[1] * launch.duration)
    stretches = stretches_of(model, launch, soonest, steps)
    return MarchLayout(stretches, gliding_cells(model, launch, stretches.times(steps, steps), widths))


def nearest_four(nodes: Array, point: Array) -> tuple[Array, Array]:
    """Their numbers, and their weights in a cubic through them."""
    first = jnp.clip(jnp.sum(nodes < constant(point)) - 2, 0, len(nodes) - 4)
    return first + np.arange(4), uneven_weights(nodes[first + np.arange(4)], point)


def _opening(model: Model, launch: Launch, layout: MarchLayout, fineness: Fineness, coarsening: int) -> tuple[Any, ...]:
    model, points = model_with(model, launch.params), layout.cells.points(fineness.cells // coarsening)
    times = layout.stretches.times(fineness.steps // coarsening, fineness.steps // COARSENINGS[-1])
    steps, begins = jnp.diff(times), launch.start_time + times[:-1]
    clock = jnp.stack([begins + _STAGE * steps, just_inside(model, begins, steps)[1]], 1).ravel()
    shares = jnp.stack([times[:-1] + _STAGE * steps, times[1:]], 1).ravel() / launch.duration
    numbers, weights = nearest_four(points[0, 1::2], end_places(model, launch)[0])
    masses = jnp.sum((np.arange(points.shape[1] // 2) == numbers[:, None]) * weights[:, None], 0)
    return times, points, masses, (clock, shares, _STAGE * steps.repeat(2), frames_at(model, launch, clock))


def _together(
    model: Model, launches: Launch, layouts: MarchLayout, fineness: Fineness, coarsening: int, keep: bool
) -> Any:
    opening = functools.partial(_opening, model, fineness=fineness, coarsening=coarsening)
    (times, points, masses, stages), walls = jax.vmap(opening, out_axes=-1)(launches, layouts), layouts.cells.walls.T
    first = CellSizes.of(points[0])
    change = None if launches.target is None else jax.tree.map(jnp.subtract, CellSizes.of(points[1]), first)
    is_ring, absorbs = period_of(model) is not None, any(absorbing_ends(model))

    def advance(state: tuple[Array, ...], stage: tuple[Any, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        (before, masses, hazard), ((t, share, step, frame), lead) = state, stage

        def of_solve(params: Any, frame: Any, t: Array, places: Array) -> tuple[Array, Array]:
            return framed_coefficients(model_with(model, params), frame, t, places)

        def coefficients(places: Array) -> tuple[Array, Array]:
            return jax.vmap(of_solve, (0, 0, 0, 1), 1)(launches.params, frame, t, places)

        sizes = first if change is None else jax.tree.map(lambda x, by: x + share * by, first, change)
        glide = 0 if change is None else change.probes / launches.duration
        down, up = jump_rates(model, sizes, glide, walls, coefficients)
        kept = jnp.maximum(1 - step * hazard, _LEAST_KEPT)
        solve = implicit_step_on_ring if is_ring else implicit_step
        later = solve(step * down, step * up, kept, masses + lead * (masses - before))
        later /= later.sum(0)
        hazards = jnp.stack([down[0] * later[0], up[-1] * later[-1]]) * absorbs
        bias = constant((up - down) / jnp.maximum(up + down, 1e-30))[1:-1]
        sweep = None if change is None else constant(step * jnp.sum(later[1:-1] * bias**2, 0))
        return (masses, later, hazards.sum(0)), (hazards, later if keep else None, sweep)

    leads = np.tile(np.array([0, (1 - 2 * _STAGE) / _STAGE], masses.dtype), len(times) - 1)
    # Working a stage out again for a gradient compiles sooner than storing its parts does.
    state, (hazards, kept, sweeps) = lax.scan(
        jax.checkpoint(advance, prevent_cse=False), (masses, masses, 0 * masses[0]), (stages, leads)
    )
    exposures = jnp.diff(times, axis=0)[:, None] * ((1 - _STAGE) * hazards[::2] + _STAGE * hazards[1::2])
    sweep = None if sweeps is None else sweeps.sum(0) / constant(stages[2].sum(0))
    result = Marched(times, hazards[1::2], exposures, kept[1::2] if keep else state[1], sweep)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)


def march(
    model: Model, launches: Launch, layouts: MarchLayout, fineness: Fineness, coarsening: int, keep: bool = False
) -> Marched:
    """For a batch of solves. The coarsest mesh only measures the error, so it has no derivative."""
    if coarsening == COARSENINGS[-1]:
        model, launches, layouts = constant((model, launches, layouts))

    def of_chunk(chunk: tuple[Launch, MarchLayout]) -> Marched:
        return _together(model, chunk[0], chunk[1], fineness, coarsening, keep)

    count = len(launches.start)
    if count <= (size := min(_CPU_SOLVES if on_cpu() else _ACCELERATOR_SOLVES, power_of_two(count))):
        return of_chunk((launches, layouts))
    run = jax.checkpoint(of_chunk) if count > _STORED_CHUNKS * size else of_chunk
    return from_chunks(lax.map(run, in_chunks((launches, layouts), size)), count)


def log_survival(marched: Marched) -> Array:
    """At the borders of the steps."""
    return -jnp.pad(jnp.cumsum(marched.exposures.sum(1)), (1, 0))


def absorbed_masses(marched: Marched) -> Array:
    """(steps, 2): by the end of each step. Once all are absorbed, nothing later counts."""
    alive, total = jnp.exp(log_survival(marched)[:-1, None]), marched.exposures.sum(1, keepdims=True)
    is_small = jnp.abs(total) < 1e-3
    share = jnp.where(is_small, 1 - total / 2, -jnp.expm1(-total) / jnp.where(is_small, 1, total))
    return jnp.cumsum(jnp.where(alive > 0, alive * share * marched.exposures, 0), 0)
