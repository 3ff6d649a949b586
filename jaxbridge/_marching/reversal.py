"""Bridges by reversing time (Haussmann and Pardoux 1986).

Seen backward from its end, a bridge is a diffusion with the same noise. Its drift is minus the model's, plus the
variance times the slope of the log of the variance times the density from the start. So one solve of the forward
equation guides all the bridges of an interval. One that ends absorbed first draws the time at which it was.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import derive, last_below, take, uniforms
from .._runtime import Array
from .._sde import Intervals, Model, absorbing_ends, period_of
from .accuracy import UNDERFLOW, safe_log
from .densities import launch_of, wall_factor
from .frames import Launch, coefficients, end_places, frame_at, framed_coefficients, frames_at, plain_ends
from .march import Marched, MarchLayout, absorbed_masses, layout_of, march
from .timing import Fineness
from .walks import Itinerary, Pull, inside, walked, walkers_from

_EARLY, _WIDTHS = (0.08, 0.004), (0.5, 3.0)
_UNRESOLVED_STEPS = 3  # The first ones, over which the density is narrower than a few cells.
_WARM_UP = 1e-4  # of the duration


def _pull_table(model: Model, launch: Launch, layout: MarchLayout, marched: Marched) -> Array:
    """(steps + 1, cells - 1), at the inner borders: the pull times the elapsed time, less that of the walls."""
    first, last = layout.cells.points(marched.masses.shape[1])
    start, times = end_places(model, launch)[0], launch.start_time + marched.times

    def row(number: Array, elapsed: Array, t: Array, frame: Any, masses: Array) -> Array:
        points = first + elapsed / launch.duration * (last - first)
        borders, centres, noise = points[::2], points[1::2], framed_coefficients(model, frame, t, points[1:-1])[1]
        factors = noise[::2] ** 2 / (jnp.diff(borders) * wall_factor(model, launch, layout.cells.walls, centres))
        slopes = (jnp.diff(safe_log(masses)) + jnp.log(factors[1:] / factors[:-1])) / jnp.diff(centres)
        pull = elapsed * noise[1::2] ** 2 * slopes
        is_known = (jnp.minimum(masses[1:], masses[:-1]) > UNDERFLOW) & jnp.isfinite(pull)
        return jnp.where(is_known & (number > _UNRESOLVED_STEPS), pull, start - borders[1:-1])

    masses = jnp.pad(marched.masses, [(1, 0), (0, 0)])
    return jax.vmap(row)(np.arange(len(times)), marched.times, times, frames_at(model, launch, times), masses)


def _bracketed(count: int, node: Any, point: Array) -> tuple[Array, Array]:
    """The node before the point, and the share of the way from that to the next."""
    number = last_below(count, node, point)
    below, above = node(number), node(number + 1)
    return number, jnp.clip((point - below) / jnp.maximum(above - below, 1e-30), 0, 1)


def _pull(model: Model, launch: Launch, layout: MarchLayout, marched: Marched) -> Pull:
    table, count = _pull_table(model, launch, layout, marched).ravel(), marched.masses.shape[1] - 1
    first, last = layout.cells.points(count + 1)[:, 2:-1:2]
    change = last - first

    def pull(elapsed: Array, x: Array, step: Array) -> Array:
        frame, share = frame_at(model, launch, t := launch.start_time + elapsed), elapsed / launch.duration
        place = frame.place(x)
        if (period := period_of(model)) is not None:
            length, centre = period[1] - period[0], first[count // 2] + share * change[count // 2]
            place -= layout.cells.walls[0] * length * jnp.round((place - centre) / length)
        row, later = _bracketed(len(marched.times), lambda k: take(marched.times, k), elapsed)
        column, higher = _bracketed(count, lambda k: take(first, k) + share * take(change, k), place)
        corners = [take(table, (row + i) * count + column + j) for i in (0, 1) for j in (0, 1)]
        before, after = (a + higher * (b - a) for a, b in (corners[:2], corners[2:]))
        total = frame.stretch * (before + later * (after - before)) / jnp.maximum(elapsed, step)
        noise = coefficients(model, t, x)[1]
        for end in np.flatnonzero(absorbing_ends(model)).tolist():
            distance = jnp.maximum(
                jnp.abs(x - plain_ends(model, t)[end]), jnp.maximum(noise * jnp.sqrt(step / 2), 1e-30)
            )
            total += layout.cells.walls[end] * (1 - 2 * end) * noise * (noise / distance)
        return total

    return pull


def _hitting_times(launch: Launch, marched: Marched, levels: Array) -> Array:
    """Quantiles of the time of absorption, given that it is no later than the duration."""
    masses = jax.lax.cummax(safe_log(absorbed_masses(marched)[:, (launch.side > 0).astype(int)]))
    return jnp.interp(masses[-1] + jnp.log(levels), masses, marched.times[1:])


def reversed_bridges(
    seed: Array, model: Model, interval: Intervals, elapsed: Array, lanes: Array, fineness: Fineness, steps: Array
) -> tuple[Array, Array]:
    """(points, paths) at these rising times inside the interval, on at least so many `steps`; and which are sound."""
    launch, known = launch_of(model, interval)
    layout = layout_of(model, launch, fineness, _EARLY, _WIDTHS)
    launches, layouts = jax.tree.map(lambda leaf: leaf[None], (launch, layout))
    marched = jax.tree.map(lambda leaf: leaf[0], march(model, launches, layouts, fineness, 1, keep=True))
    since, states = jnp.full(len(lanes), launch.duration), jnp.full(len(lanes), layout.cells.target)
    states = states if period_of(model) else jnp.full(len(lanes), launch.target)
    side = jnp.where(known == 0, jnp.where(interval.start[0] < launch.start, -1, 1), launch.side)

    def on_end(elapsed: Array) -> Array:
        return plain_ends(model, launch.start_time + elapsed)[(side > 0).astype(int)]

    if any(absorbing_ends(model)):
        hit = _hitting_times(launch, marched, uniforms(derive(seed, 1), 0, (), lanes))
        since = jnp.where(side == 0, since, jnp.where(known == 0, 0, hit))
        beside = jax.vmap(lambda elapsed: inside(model, launch.start_time + elapsed, on_end(elapsed)))(since)
        states = jnp.where(side == 0, states, beside)
    is_absorbed = (elapsed[:, None] >= since) & (side != 0)
    longest = jnp.full(len(elapsed), launch.duration / steps)
    itinerary = Itinerary(launch.start_time, elapsed[::-1], longest, _WARM_UP * launch.duration)
    first = walkers_from(states, since, is_absorbed.sum(0))
    paths, last = walked(seed, model, None, first, itinerary, lanes, _pull(model, launch, layout, marched))
    is_sound = last.is_sound & (last.passed == len(elapsed))
    return jnp.where(is_absorbed, jax.vmap(on_end)(elapsed)[:, None], paths[::-1]), is_sound
