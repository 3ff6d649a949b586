"""Guided proposals: Brownian bridges in Lamperti space, weighted by exp(-∫ (mu² + mu') / 2 dt).

See Roberts and Stramer (2001) and Delyon and Hu (2006). No stationary law is needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._numerics import MOST_BURN_IN, Pool, normal_pairs, run_chains, thinning_for, weighted_draws
from ..._runtime import SINGLE_DRAW_CHAINS, Array, BlockShape, hybrid, tuning, xp
from ..._scalar import GOOD_EFFICIENCY, Assessment, Charted, assess, killing_potential, walls
from ..._sde import Status, flagged
from ..request import Options, Request, elapsed
from .interface import LAST_RESORT, ChartMethod, Draws, Job

_STEP_IN_TIME_SCALES = 0.2  # the trapezoidal rule's error in a variance is then half a percent
_MOST_STEPS = 2**13
_POOR_EFFICIENCY = 0.03
_STEP_COST, _POINT_COST = 10, 18
_DEFAULTS = Options()


class _Tuned(NamedTuple):
    """The proposal and the chains of each interval."""

    origin: Array
    move: Array
    tilt: Array
    substeps: Array
    burn_in: Array
    thinning: Array


class Guided(ChartMethod):
    name = "guided"
    takes = ("weighted", "substeps", "burn_in", "thinning")
    automatic = True

    def least_cost(self, request: Request) -> tuple[float, float]:
        return 0, request.samples * request.steps * (_STEP_COST + _POINT_COST)

    def job_on(self, request: Request, part: Charted, size: int) -> Job:
        columns = _tuned(part, assess(part), request.grid.fractions, float(request.samples), options=request.options)
        return self.job(request, part.rows, part.chart, *columns, window=part.window)

    def most_intervals(self, chains: int) -> int:
        return max(2 * tuning().lanes // chains, 1)

    def propose(self, seed: Array, job: Job, fractions: Array, pairs: int, chains: int) -> Pool:
        """2 `pairs` weighted proposals, on the chart, for each of `chains` chains an interval."""
        chart, potential, tuned = job.tables, killing_potential(job.tables), job.details
        substeps = jnp.max(tuned.substeps, where=~job.skipped, initial=1)
        lanes = (pairs, len(tuned.origin), chains)
        origin, move, tilt, duration = (x[:, None] for x in (*tuned[:3], job.intervals.duration))
        remaining = lax.cumsum(fractions, reverse=True)
        # The trapezoidal weight of a shown point mixes the substeps on its two sides.
        following = jnp.append(fractions[1:], 0)

        def mean_path(left: Array) -> Array:
            return origin + (1 - left) * (move - tilt * duration**2 * left / 2)

        def show(carry: tuple[Array, Array], point: Array) -> tuple[tuple[Array, Array], Array]:
            fraction = fractions[point] / substeps

            def advance(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                noise, action = carry
                before = remaining[point] - index * fraction
                left = jnp.maximum(before - fraction, 0)
                normal = normal_pairs(seed, point * substeps + index, lanes)
                keep, spread = left / before, jnp.sqrt(fraction * left / before * duration)
                noise = lax.complex(noise.real * keep + spread * normal.real, noise.imag * keep + spread * normal.imag)
                weight = jnp.where(index == substeps - 1, (fraction + following[point] / substeps) / 2, fraction)
                weight *= duration * (left > fraction / 2 * (point == len(fractions) - 1))
                rests = (chart.read(potential, mean_path(left) + x) - tilt * x for x in (noise.real, noise.imag))
                level = chart.read(chart.potential, mean_path(left))
                return noise, action + lax.complex(*(weight * (rest - level) for rest in rests))

            carry = lax.fori_loop(0, substeps, advance, carry)
            return carry, carry[0]

        zero = lax.complex(jnp.zeros(lanes), jnp.zeros(lanes))
        (_, action), noise = lax.scan(show, (zero, zero), jnp.arange(len(fractions), dtype=jnp.int32))
        noise = jnp.moveaxis(jnp.pad(noise, [(1, 0), (0, 0), (0, 0), (0, 0)]), 0, -1)
        means = jnp.moveaxis(mean_path(1 - elapsed(fractions)[:, None, None]), 0, -1)
        log_weights = -jnp.concatenate([action.real, action.imag])
        paths = jnp.concatenate([noise.real, noise.imag]) + means
        return Pool(paths, jnp.where(log_weights < -1e15, -jnp.inf, log_weights))

    def draw(self, seed: Array, job: Job, fractions: Array, shape: BlockShape) -> Draws:
        pairs = max(min(tuning().lanes // (shape.intervals * shape.chains), 8), 1)

        def propose(seed: Array, *_: object) -> Pool:
            return self.propose(seed, job, fractions, pairs, shape.chains)

        def schedule(_: Array) -> tuple[Array, Array]:
            tuned, wanted = job.details, ~job.skipped
            return jnp.max(tuned.burn_in, where=wanted, initial=0), jnp.max(tuned.thinning, where=wanted, initial=1)

        if job.options.weighted:
            run = weighted_draws(seed, propose, 2 * pairs, shape)
            return Draws(job.tables.state_at(run.paths), log_weights=run.log_weights)
        blank = jnp.full(len(fractions) + 1, jnp.nan)
        run = run_chains(seed, propose, 2 * pairs, blank, job.tables.state_at, shape, schedule)
        return Draws(run.paths, acceptance_rate=run.acceptance_rate)


@hybrid
def _tuned(
    part: Charted, assessment: Assessment, fractions: Array, samples: float, *, options: Options = _DEFAULTS
) -> tuple[Array, _Tuned, Array]:
    """Each interval's status, settings and cost."""
    needed = assessment.rate * part.duration * fractions.max() / _STEP_IN_TIME_SCALES
    # A weight needs inner points, however few are shown.
    needed = xp.maximum(xp.nan_to_num(needed, nan=1e9), 4 * fractions.max() * (assessment.efficiency < 0.999))
    substeps = xp.clip(xp.ceil(needed), 1, max(_MOST_STEPS // len(fractions), 1))
    efficiency = xp.clip(assessment.efficiency, 1e-6, 1)
    # Each step leaves at most about this fraction of the distance to the bridge law.
    contraction = xp.clip(xp.minimum(1.2 * xp.sqrt(1 / efficiency - 1), 1 - efficiency / 3), 1e-3, None)
    burn_in = xp.clip(xp.ceil(xp.log(1e-3) / xp.log(contraction)), 1, MOST_BURN_IN)

    def chosen(option: int | None, default: Array) -> Array:
        return (default if option is None else xp.full_like(default, option)).astype(xp.int32)

    substeps, burn_in = chosen(options.substeps, substeps), chosen(options.burn_in, burn_in)
    thinning = chosen(options.thinning, thinning_for(efficiency))
    status = flagged(part.status, efficiency < _POOR_EFFICIENCY, Status.POOR_MIXING)
    status = flagged(status, needed > 2 * substeps, Status.COARSE_STEP)
    status = flagged(status, assessment.at_wall > walls.NEGLIGIBLE, Status.NEAR_BOUNDARY)
    proposals = samples * (2 / efficiency - 1) + xp.minimum(samples, SINGLE_DRAW_CHAINS) * burn_in
    cost = proposals * len(fractions) * (_STEP_COST * substeps + _POINT_COST)
    cost *= xp.where(efficiency < GOOD_EFFICIENCY, LAST_RESORT, 1)
    return status, _Tuned(part.origin, part.move, assessment.tilt, substeps, burn_in, thinning), cost
