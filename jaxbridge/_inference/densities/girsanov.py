"""The likelihood of an interval, given the paper's reparametrised bridge (Section 4.1).

A bridge in Lamperti space is the straight line between its ends, which moves with the parameters,
plus an offset that does not. Girsanov's formula then gives the joint density of the end and the offset:

    log p = log N(move; 0, duration) + [∫ mu dy] - log diffusion(end) - ∫ V(line + offset) dt.

Its mean over Brownian offsets is the transition density, and its mean log over exact ones is EM's q.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import clamped, normals, quadratic
from ..._runtime import Array, hybrid, on_cpu, on_host, xp
from ..._scalar import CHART_CELLS, Assessment, Window, make_chart, moves, sigma_at, smoothed_potential, step_action
from ..._sde import Intervals, Model

STEPS = 8
LONGEST_IN_TIME_SCALES = 4  # an interval that `STEPS` steps of the fourth-order rule still resolve
_NARROWEST = 0.6  # a proposal with under half a mode's variance could give weights of infinite variance


class Potential(NamedTuple):
    potential: Array
    spacing: Array


class Lines(NamedTuple):
    origin: Array
    move: Array
    log_base: Array  # all of log p but the last term


@hybrid
def geometry(
    model: Model, window: Window, intervals: Intervals, *, cells: int = CHART_CELLS
) -> tuple[Potential, Lines]:
    """All that the likelihood needs of the model."""
    chart = make_chart(model, window, cells=cells)
    origin, move, rise = moves(model, chart, intervals.ends, intervals.change)
    normal = -(move**2) / (2 * intervals.duration) - xp.log(2 * np.pi * intervals.duration) / 2
    log_base = normal + rise / 2 - xp.log(sigma_at(model, intervals.end))
    return Potential(chart.potential, chart.spacing), Lines(origin, move, log_base)


class NormalGuide(NamedTuple):
    """A normal law for the offsets, fitted to a quadratic potential."""

    duration: Array
    tilt: Array  # the potential's slope at the middle
    tilt_change: Array  # the change in that slope from one end to the other
    curvature: Array


@hybrid
def make_guide(assessment: Assessment, move: Array, duration: Array, usable: Array) -> NormalGuide:
    tilt, curvature = (xp.where(usable, x, 0) for x in assessment[:2])
    return NormalGuide(duration, tilt, curvature * move, curvature)


def _modes(steps: int) -> np.ndarray:
    """(inner points, modes): the sine basis whose standard normal combinations are Brownian bridges."""
    k = np.arange(1, steps)
    return np.sin(np.pi * np.outer(k, k) / steps) / (math.sqrt(2) * steps * np.sin(np.pi * k / (2 * steps)))


def offsets_from(guide: NormalGuide, noise: Array) -> tuple[Array, Array]:
    """Offsets at the inner points from (modes, ..., intervals) normals, and their log Brownian odds."""
    steps = len(noise) + 1
    modes, times = _modes(steps), np.arange(1, steps) / steps
    mass, area, moment = (
        xp.asarray(x).reshape(-1, *[1] * (noise.ndim - 1))
        for x in ((modes**2).sum(0) / steps, modes.sum(0) / steps, (times - 0.5) @ modes / steps)
    )
    variance = 1 / xp.clip(1 + guide.curvature * guide.duration**2 * mass, 0.5, None)
    mean = -(guide.duration**1.5) * (guide.tilt * area + guide.tilt_change * moment * variance)
    spread = xp.sqrt(xp.maximum(variance, _NARROWEST))
    drawn = mean + spread * noise
    log_odds = xp.sum((noise - drawn) * (noise + drawn) / 2 + xp.log(spread), axis=0)
    offsets = xp.tensordot(xp.asarray(modes), drawn, 1, **({} if on_host() else {"precision": lax.Precision.HIGHEST}))
    return xp.sqrt(guide.duration) * offsets, log_odds


def positions(lines: Lines, offsets: Array) -> Array:
    """The paths on the chart, ends included."""
    times = jnp.linspace(0, 1, len(offsets) + 2).reshape(-1, *[1] * (offsets.ndim - 1))
    return lines.origin + (lines.move * times + jnp.pad(offsets, [(1, 1)] + [(0, 0)] * (offsets.ndim - 1)))


def simpson_weights(steps: int) -> np.ndarray:
    return np.array([1] + [4, 2] * (steps // 2 - 1) + [4, 1]) / (3 * steps)


def action(table: Potential, lines: Lines, duration: Array, offsets: Array) -> Array:
    """∫ V dt by Chin's (1997) rule: Simpson's, with a term that makes it fourth order on Brownian paths."""
    steps = len(offsets) + 1
    step = duration / steps
    weights = jnp.asarray(simpson_weights(steps))
    ends = quadratic(table.potential, (lines.origin + lines.move * jnp.arange(2)[:, None]) * (1 / table.spacing))[0]
    # Beside some walls V falls without bound. Intervals that come near them are not weighed this way.
    floor = lax.stop_gradient(jnp.minimum(*ends) - 3 / step)

    def term(index: Array, offset: Array, weight: Array) -> Array:
        y = lines.origin + (lines.move * (index / steps) + offset)
        value, slope, _ = quadratic(table.potential, y * (1 / table.spacing))
        force = clamped(slope * (step * (1 / table.spacing)), -1e9, 1e9)
        return weight * (clamped(value, floor) + (index & 1) * force**2 / 12)

    first = jnp.broadcast_to(weights[0] * (ends[0] + ends[1]), offsets.shape[1:])
    points = jnp.arange(1, steps), offsets, weights[1:-1]
    if on_cpu():  # a loop over the points keeps each look-up in a simple vector kernel
        return duration * lax.scan(lambda total, point: (total + term(*point), None), first, points)[0]
    return duration * (first + jax.vmap(term)(*points).sum(0))


@hybrid
def mirrored_offsets(guide: NormalGuide, noise: Array) -> tuple[Array, Array]:
    """`offsets_from` for (pairs, 2, intervals) draws: those of the `noise`, and of its negative."""
    return offsets_from(guide, noise[:, :, None] * xp.array([[1.0], [-1.0]]))


def antithetic_offsets(seed: Array, guide: NormalGuide, pairs: int) -> tuple[Array, Array]:
    return mirrored_offsets(guide, normals(seed, 0, (STEPS - 1, pairs, len(guide.duration))))


def log_weights(seed: Array, table: Potential, lines: Lines, guide: NormalGuide, pairs: int) -> Array:
    """(pairs, 2, intervals) logs of weights whose mean is the transition density over exp(log_base)."""
    offsets, log_odds = antithetic_offsets(seed, guide, pairs)
    return log_odds - action(table, lines, guide.duration, offsets)


def skeleton_action(table: Potential, lines: Lines, duration: Array, offsets: Array) -> Array:
    """`action` for points of true bridges. Chin's rule is of high order only once its points are integrated out."""
    y, step = positions(lines, offsets), duration / (len(offsets) + 1)

    @jax.checkpoint  # computing a step again is faster than storing all that its gradient needs
    def add(total: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
        smoothed = smoothed_potential(table.potential, table.spacing, (ends[0] + ends[1]) / 2, step)
        return total + step_action(smoothed, ends[1] - ends[0], step)[0], None

    return lax.scan(add, jnp.zeros_like(y[0]), (y[:-1], y[1:]))[0]
