"""The approximate sampler of Section 2.1, as printed: plain steps, and crossings on the grid only."""

import functools

import jax.numpy as jnp

from .._numerics import from_pairs
from .._runtime import Array, BlockShape, hybrid, record, static, xp
from .._scalar import coefficients_at
from .._sde import SCHEMES, Intervals, Model, Status, flagged
from .splice import splice_pairs
from .tasks import Draws, Options, Tasks


@record
class ApproximateSampler:
    model: Model
    options: Options = static()

    def most_intervals(self, chains: int) -> int:
        return 2**30

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: BlockShape) -> Draws:
        order = self.options.time_order
        rows, tries, succeeded = splice_pairs(
            seed,
            functools.partial(SCHEMES[self.options.scheme], self.model, 0.0),
            tasks.intervals.ends[order],
            tasks.duration,
            shares[order],
            tasks.skipped,
            samples=shape.samples,
            max_tries=self.options.tries(len(shares)),
            between_points=False,
            finish=lambda pairs: from_pairs(pairs, len(shares))[:, order],
        )
        succeeded = succeeded.reshape(shape.intervals, -1)
        return Draws(
            rows.reshape(*succeeded.shape, -1),
            flagged(0, ~succeeded, Status.NO_MEETING),
            tries=jnp.sum(tries.reshape(succeeded.shape), axis=1, dtype=rows.dtype),
            successes=succeeded.sum(1),
            finite=True,
            pinned=True,
        )


@hybrid
def approximate_tasks(model: Model, intervals: Intervals, shares: Array) -> Tasks:
    """Flag the intervals where a step overshoots, so that the scheme is unstable."""
    ends, step = intervals.ends, intervals.duration * shares.max()
    at = coefficients_at(model, ends)
    landing = ends + at.drift * step
    landing = xp.where((landing > model.domain[0]) & (landing < model.domain[1]), landing, ends)
    overshoots = coefficients_at(model, landing).drift * xp.sign(at.drift) < -1e-3 * xp.abs(at.drift)
    overshoots &= xp.abs(at.drift) * step > 0.01 * at.sigma * xp.sqrt(step)
    return Tasks(intervals, flagged(0, overshoots.any(0), Status.COARSE_STEP))
