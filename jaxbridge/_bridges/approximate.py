"""The approximate sampler of Section 2.1, as printed: plain steps, and crossings on the grid only."""

import functools

import jax.numpy as jnp

from .._numerics.hybrid import hybrid, xp
from .._numerics.records import Array, record, static
from .._paths.schemes import SCHEMES
from .._paths.walks import from_pairs
from ..models._coefficients import Coefficients, pointwise
from .splice import splice_pairs
from .status import Status
from .tasks import Draws, Intervals, Options, Shape, Tasks, flagged


@record
class ApproximateSampler:
    model: Coefficients
    options: Options = static()

    def most_intervals(self, chains: int) -> int:
        return 2**30

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: Shape) -> Draws:
        order = self.options.time_order
        rows, tries, succeeded = splice_pairs(
            seed,
            functools.partial(SCHEMES[self.options.scheme], self.model),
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
def approximate_tasks(model: Coefficients, intervals: Intervals, shares: Array) -> Tasks:
    """Flag the intervals where a step overshoots, so that the scheme is unstable."""
    ends, step = intervals.ends, intervals.duration * shares.max()
    at = pointwise(model, ends)
    landing = ends + at.drift * step
    landing = xp.where((landing > model.domain[0]) & (landing < model.domain[1]), landing, ends)
    overshoots = pointwise(model, landing).drift * xp.sign(at.drift) < -1e-3 * xp.abs(at.drift)
    overshoots &= xp.abs(at.drift) * step > 0.01 * at.sigma * xp.sqrt(step)
    return Tasks(intervals, flagged(0, overshoots.any(0), Status.COARSE_STEP))
