"""Guided proposals: Brownian bridges in Lamperti space, weighted by exp(-∫ (mu² + mu') / 2 dt).

See Roberts and Stramer (2001) and Delyon and Hu (2006). No stationary law is needed.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax

from .._numerics import MOST_BURN_IN, Pool, normal_pairs, run_chains, thinning_for, weighted_draws
from .._runtime import Array, BlockShape, hybrid, record, static, tuning, xp
from .._scalar import Chart
from .._sde import Status, flagged
from .assessment import Assessment, killing_potential
from .tasks import Draws, Options, Tasks, elapsed_shares

_STEP_IN_TIME_SCALES = 0.2  # the trapezoidal rule's error in a variance is then half a percent
_MOST_STEPS = 2**13
_POOR_EFFICIENCY = 0.03
WALL_TOLERANCE = 1e-3
_DEFAULTS = Options()


@record
class GuidedSampler:
    chart: Chart
    options: Options = static()

    def most_intervals(self, chains: int) -> int:
        return max(2 * tuning().lanes // chains, 1)

    def propose(self, seed: Array, tasks: Tasks, shares: Array, pairs: int, chains: int) -> Pool:
        """2 `pairs` weighted proposals, on the chart, for each of `chains` chains an interval."""
        chart, potential = self.chart, killing_potential(self.chart)
        substeps = jnp.max(tasks.substeps, where=~tasks.skipped, initial=1)
        lanes = (pairs, len(tasks.origin), chains)
        origin, move, tilt, duration = (x[:, None] for x in (tasks.origin, tasks.move, tasks.tilt, tasks.duration))
        remaining = lax.cumsum(shares, reverse=True)
        # The trapezoidal weight of a shown point mixes the substeps on its two sides.
        following = jnp.append(shares[1:], 0)

        def mean_path(left: Array) -> Array:
            return origin + (1 - left) * (move - tilt * duration**2 * left / 2)

        def show(carry: tuple[Array, Array], point: Array) -> tuple[tuple[Array, Array], Array]:
            share = shares[point] / substeps

            def advance(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                noise, action = carry
                before = remaining[point] - index * share
                left = jnp.maximum(before - share, 0)
                normal = normal_pairs(seed, point * substeps + index, lanes)
                keep, spread = left / before, jnp.sqrt(share * left / before * duration)
                noise = lax.complex(noise.real * keep + spread * normal.real, noise.imag * keep + spread * normal.imag)
                weight = jnp.where(index == substeps - 1, (share + following[point] / substeps) / 2, share)
                weight *= duration * (left > share / 2 * (point == len(shares) - 1))
                rests = (chart.read(potential, mean_path(left) + x) - tilt * x for x in (noise.real, noise.imag))
                level = chart.read(chart.potential, mean_path(left))
                return noise, action + lax.complex(*(weight * (rest - level) for rest in rests))

            carry = lax.fori_loop(0, substeps, advance, carry)
            return carry, carry[0]

        zero = lax.complex(jnp.zeros(lanes), jnp.zeros(lanes))
        (_, action), noise = lax.scan(show, (zero, zero), jnp.arange(len(shares), dtype=jnp.int32))
        noise = jnp.moveaxis(jnp.pad(noise, [(1, 0), (0, 0), (0, 0), (0, 0)]), 0, -1)
        means = jnp.moveaxis(mean_path(1 - elapsed_shares(shares)[:, None, None]), 0, -1)
        log_weights = -jnp.concatenate([action.real, action.imag])
        paths = jnp.concatenate([noise.real, noise.imag]) + means
        return Pool(paths, jnp.where(log_weights < -1e15, -jnp.inf, log_weights))

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: BlockShape) -> Draws:
        pairs = max(min(tuning().lanes // (shape.intervals * shape.chains), 8), 1)

        def propose(seed: Array, *_: object) -> Pool:
            return self.propose(seed, tasks, shares, pairs, shape.chains)

        def schedule(_: Array) -> tuple[Array, Array]:
            wanted = ~tasks.skipped
            return jnp.max(tasks.burn_in, where=wanted, initial=0), jnp.max(tasks.thinning, where=wanted, initial=1)

        if self.options.weighted:
            run = weighted_draws(seed, propose, 2 * pairs, shape)
            return Draws(self.chart.state_at(run.paths), jnp.int8(0), run.log_weights)
        blank = jnp.full(len(shares) + 1, jnp.nan)
        run = run_chains(seed, propose, 2 * pairs, blank, self.chart.state_at, shape, schedule)
        return Draws(run.paths, jnp.int8(0), acceptance_rate=run.acceptance_rate)


@hybrid
def guided_tasks(tasks: Tasks, assessment: Assessment, shares: Array, *, options: Options = _DEFAULTS) -> Tasks:
    needed = assessment.rate * tasks.duration * shares.max() / _STEP_IN_TIME_SCALES
    # A weight needs inner points, however few are shown.
    needed = xp.maximum(xp.nan_to_num(needed, nan=1e9), 4 * shares.max() * (assessment.efficiency < 0.999))
    substeps = xp.clip(xp.ceil(needed), 1, max(_MOST_STEPS // len(shares), 1))
    efficiency = xp.clip(assessment.efficiency, 1e-6, 1)
    # Each step leaves at most about this share of the distance to the bridge law.
    contraction = xp.clip(xp.minimum(1.2 * xp.sqrt(1 / efficiency - 1), 1 - efficiency / 3), 1e-3, None)
    burn_in = xp.clip(xp.ceil(xp.log(1e-3) / xp.log(contraction)), 1, MOST_BURN_IN)

    def chosen(option: int | None, default: Array) -> Array:
        return (default if option is None else xp.full_like(default, option)).astype(xp.int32)

    substeps = chosen(options.substeps, substeps)
    status = flagged(tasks.status, efficiency < _POOR_EFFICIENCY, Status.POOR_MIXING)
    status = flagged(status, needed > 2 * substeps, Status.COARSE_STEP)
    return dataclasses.replace(
        tasks,
        status=flagged(status, assessment.wall_chance > WALL_TOLERANCE, Status.NEAR_BOUNDARY),
        tilt=assessment.tilt,
        substeps=substeps,
        burn_in=chosen(options.burn_in, burn_in),
        thinning=chosen(options.thinning, thinning_for(efficiency)),
    )
