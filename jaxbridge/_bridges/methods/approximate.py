"""Section 2.1: run a path forward from the start and another backward from the end, and splice them where they meet.

As a method this is the sampler as printed, with plain steps and meetings on the grid only. Its paths are
bridges given that a stationary path hits them, which is nearly the bridge law if that is likely.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import Successes, first_successes, group_of, walks
from ..._runtime import Array, BlockShape, hybrid, xp
from ..._scalar import Window, check_finite_speed, coefficients_at, on_chart, walls, window_for
from ..._sde import SCHEMES, Intervals, Model, Status, Step
from ..request import Grid, Request
from .interface import Draws, Job, Method, rejection_draws


def crosses(gap: Array, next_gap: Array) -> Array:
    """Whether two paths touched or changed sides in a step, from their gaps at its ends."""
    return ((gap <= 0) & (next_gap >= 0)) | ((gap >= 0) & (next_gap <= 0))


def until_meeting(step: Step, between_points: bool) -> walks.Rule:
    """The forward path's rule: take steps until it meets the reversed path, and follow that from then on.

    Paths with unit diffusion that stay on one side have met `between_points` with the probability
    exp(-gap * next gap / duration of the step).
    """

    def follow(x: Array, target: Array, next_target: Array, tick: walks.Tick) -> Array:
        moved = step(x, tick.root, tick.normal)
        gap, next_gap = x - target, moved - next_target
        met = gap * next_gap <= tick.root**2 * tick.exponential if between_points else crosses(gap, next_gap)
        return jnp.where(met, next_target, moved)

    return follow


def spliced_paths(
    seed: Array,
    step: Step,
    ends: Array,
    clock: walks.Clock,
    skipped: Array,
    *,
    samples: int,
    max_tries: int,
    between_points: bool,
    finish: Callable[[Array], Array] = lambda paths: paths,
    quota: Array | None = None,
    alike: Array | None = None,
    intervals: Array | None = None,
) -> Successes:
    """`samples` packed paths for each interval, one interval after another. Pairs that do not meet are tried again.

    Args:
        finish: Applied to the packed paths while they are in cache.
        quota: Draw only so many of each interval's samples.
        alike: As for `first_successes`, with one sample for each interval. The `quota` then counts intervals.
        intervals: Draw only for the first so many.
    """

    def attempt(seed: Array, slots: Array) -> tuple[Array, Array]:
        interval = group_of(slots, samples, len(skipped))
        (start, end), timing = (jnp.broadcast_to(x[interval], slots.shape) for x in ends), clock.of(interval)
        reversed_path = walks.backward(seed, step, end, timing)
        path = walks.forward_over(seed, until_meeting(step, between_points), start, reversed_path, timing)
        return (walks.last_points(path) == end) | skipped[interval], path

    def extract(walk: Array, lanes: Array, slots: Array) -> Array:
        return finish(walks.paths_of(walk, lanes))

    rows = jax.eval_shape(lambda: finish(walks.blank_paths((len(skipped) * samples,), len(clock.fractions))))
    lanes = walks.lanes_for(len(clock.fractions), len(rows))
    group = samples if alike is None else len(rows)
    blank = jnp.zeros_like(rows)
    return first_successes(seed, attempt, extract, blank, group, max_tries, lanes, quota, alike, intervals)


class Approximate(Method):
    name = "approximate"
    takes = ("splice", "scheme")
    needs_finishing = False  # A path that overflows meets no other, and the steps are mirrored into the domain.

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        job, model = self.prepare(request, rows, None, 0), request.model
        if request.traced:
            return [job]
        window = window_for(model, job.intervals, False)
        check_finite_speed(model, f"method={self.name!r}", 'Use method="auto" or "guided".', window)
        if not window.walls.any():
            return [job]
        # Mirrored steps do not even approximate a process that reaches its boundary.
        part = on_chart(model, request.intervals, rows, window)
        reached = walls.visit_probability(part.chart, part.ends, part.duration, walls.REACHED) > walls.NOTICEABLE
        return [job.with_flag(reached, Status.NEAR_BOUNDARY)]

    def prepare(self, request: Request, rows: Array, window: Window | None, size: int) -> Job:
        job = self.job(request, rows, request.model)
        return job.with_flag(_overshoots(request.model, job.intervals, request.grid.fractions), Status.COARSE_STEP)

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        fractions = grid.fractions
        order, step = job.options.time_order, functools.partial(SCHEMES[job.options.scheme], job.tables, 0.0)
        ends, clock = job.intervals.ends[order], walks.Clock(fractions[order], job.intervals.duration)

        def finish(paths: Array) -> Array:
            return walks.unpacked(paths, len(fractions))[:, None, order]

        limits: Any = {"samples": 1, "max_tries": job.options.tries(len(fractions))}
        limits |= {"quota": job.slots_in_use, "alike": job.remaining}
        found = spliced_paths(seed, step, ends, clock, job.skipped, between_points=False, finish=finish, **limits)
        return rejection_draws(found.rows, found, Status.NO_MEETING)


@hybrid
def _overshoots(model: Model, intervals: Intervals, fractions: Array) -> Array:
    """Whether a step from either end jumps over the drift's zero, so that the scheme is unstable."""
    ends, step = intervals.ends, intervals.duration * fractions.max()
    at = coefficients_at(model, ends)
    landing = ends + at.drift * step
    landing = xp.where((landing > model.domain[0]) & (landing < model.domain[1]), landing, ends)
    turned = coefficients_at(model, landing).drift * xp.sign(at.drift) < -1e-3 * xp.abs(at.drift)
    return xp.any(turned & (xp.abs(at.drift) * step > 0.01 * at.sigma * xp.sqrt(step)), axis=0)
