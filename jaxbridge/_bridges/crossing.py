"""The exact crossing sampler of Section 2.3, corrected, and its Monte-Carlo-within-Metropolis variant.

A spliced path has the bridge law times the chance pi that a stationary path hits it. The number T of
stationary paths drawn until one does is unbiased for 1 / pi, so it serves as a pseudo-marginal weight.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._numerics import (
    MOST_BURN_IN,
    TRIAL_STEPS,
    Pool,
    derive,
    from_pairs,
    lanes_for,
    run_chains,
    running_sum,
    thinning_for,
    weighted_draws,
)
from .._runtime import Array, BlockShape, from_chunks, hybrid, in_chunks, power_of_two, record, static, tuning, xp
from .._scalar import STEP_IN_TIME_SCALES, Chart, UnitProcess, cell_shares, fastest_rate
from .._sde import Status, flagged
from .hits import StationaryStarts, count_until_hit, hits
from .splice import splice_pairs
from .tasks import Draws, Options, Tasks

MOST_STEPS = 2**14
MCWM_HITS = 50
_FAR_TAIL = 1e-3


class Tally(NamedTuple):
    tries: Array
    successes: Array
    unmet: Array
    unhit: Array

    @property
    def status(self) -> Array:
        return flagged(flagged(0, self.unhit > 0, Status.NO_HIT), self.unmet > 0, Status.NO_MEETING)


@record
class CrossingSampler:
    process: UnitProcess
    starts: StationaryStarts
    substeps: int = static()
    options: Options = static()
    within_metropolis: bool = static(default=False)

    def most_intervals(self, chains: int) -> int:
        return max(tuning().lanes // 2 // chains, 1)

    def fine_shares(self, shares: Array) -> Array:
        """The internal steps, in the order of splicing. Proposals keep that order until they are shown."""
        return jnp.repeat(shares / self.substeps, self.substeps)[self.options.time_order]

    def positions(self, pairs: Array, steps: int) -> Array:
        """Proposals as points on the chart, for a grid that shows so many steps."""
        return from_pairs(pairs, steps * self.substeps)[..., self.options.time_order]

    def propose(
        self, seed: Array, tasks: Tasks, shares: Array, samples: int, skipped: Array, quota: Array | None = None
    ) -> Pool:
        """`samples` weighted spliced paths for each interval: (intervals, samples, pairs of points).

        With a `quota`, only so many of them are drawn, and the others have no weight.
        """
        fine = self.fine_shares(shares)
        rows, tries, met = splice_pairs(
            derive(seed, 0),
            self.process.heun_step,
            jnp.stack([tasks.origin, tasks.origin + tasks.move])[self.options.time_order],
            tasks.duration,
            fine,
            skipped,
            samples=samples,
            max_tries=self.options.tries(len(fine)),
            between_points=True,
            quota=quota,
        )
        wanted = (jnp.arange(samples) < (samples if quota is None else quota)) & ~skipped[:, None]
        tries, met = tries.reshape(wanted.shape), met.reshape(wanted.shape) & wanted
        unmet = jnp.any(wanted & ~met, axis=1)
        log_weights, hit = self.weigh(derive(seed, 1), rows, fine, tasks.duration, skipped | unmet, quota)
        counts = jnp.stack([tries * wanted, met, wanted & ~met, met & ~hit.reshape(met.shape)]).astype(float)
        log_weights = jnp.where(met & ~unmet[:, None], log_weights.reshape(met.shape), -jnp.inf)
        return Pool(rows.reshape(*met.shape, -1), log_weights, Tally(*counts.sum(-1)))

    def weigh(
        self, seed: Array, rows: Array, fine: Array, durations: Array, skipped: Array, quota: Array | None = None
    ) -> tuple[Array, Array]:
        """The log of an estimate of 1 / pi for each row, and whether no cap spoilt it."""
        if self.within_metropolis:
            count = self.options.num_hits or MCWM_HITS
            share = self.hit_share(seed, rows, fine, durations, count)
            return -jnp.log(jnp.maximum(share, 0.5 / count)), jnp.ones(len(rows), bool)
        repeats = self.options.num_hits or 1
        _, counts, hit = count_until_hit(
            seed,
            self.process,
            self.starts,
            rows,
            fine,
            durations,
            skipped,
            repeats=repeats,
            max_tries=self.options.tries(len(fine)),
            quota=quota,
        )
        return jnp.log(jnp.maximum(counts.reshape(-1, repeats).mean(1), 1)), hit.reshape(-1, repeats).all(1)

    def hit_share(self, seed: Array, rows: Array, fine: Array, durations: Array, count: int) -> Array:
        """The share of `count` stationary paths that hit each row."""

        def of_chunk(chunk: tuple[Array, Array, Array]) -> Array:
            targets, duration, chunk_seed = chunk[0].T, chunk[1], derive(seed, chunk[2][0])

            def add(index: Array, total: Array) -> Array:
                return total + hits(derive(chunk_seed, index), self.process, self.starts, targets, fine, duration)

            return lax.fori_loop(0, count, add, jnp.zeros_like(duration)) / count

        columns = (rows, jnp.repeat(durations, len(rows) // len(durations)), jnp.arange(len(rows)))
        width = min(lanes_for(len(fine), len(rows)), power_of_two(len(rows)))
        return from_chunks(lax.map(of_chunk, in_chunks(columns, width)), len(rows))

    def draw(self, seed: Array, tasks: Tasks, shares: Array, shape: BlockShape) -> Draws:
        options, lanes = self.options, shape.intervals * shape.chains
        # Lanes idle while a pool's last proposals are found, so one pool should serve a whole easy block.
        affordable = 4 * tuning().block_values // (lanes * len(shares) * self.substeps)
        depth = max(min(max(shape.draws, TRIAL_STEPS) + TRIAL_STEPS, affordable), 2)
        depth = 1 if self.within_metropolis else min(depth, shape.draws) if options.weighted else depth

        def shown(pairs: Array) -> Array:
            return self.process.chart.state_at(self.positions(pairs, len(shares))[..., :: self.substeps])

        def given_up(tally: Tally) -> Array:
            return tasks.skipped | (tally.status > 0)

        def propose(seed: Array, tally: Tally, steps: Array) -> Pool:
            pool = self.propose(seed, tasks, shares, depth * shape.chains, given_up(tally), steps * shape.chains)
            paths, log_weights = (
                jnp.swapaxes(x.reshape(shape.intervals, depth, shape.chains, *x.shape[2:]), 0, 1) for x in pool[:2]
            )
            return Pool(shown(paths) if options.weighted else paths, log_weights, pool.tally)

        def schedule(efficiency: Array) -> tuple[Array, Array]:
            efficiency = jnp.min(efficiency, where=efficiency > 0, initial=1)
            # With geometric weights, the law is then within 0.001 of the bridge's.
            burn_in = jnp.clip(12 / efficiency**2, 16, MOST_BURN_IN).astype(jnp.int32)
            chosen = burn_in if options.burn_in is None else jnp.int32(options.burn_in)
            return chosen, jnp.int32(options.thinning or thinning_for(efficiency))

        def refresh(seed: Array, paths: Array, tally: Tally) -> Array:
            return self.weigh(seed, paths, self.fine_shares(shares), tasks.duration, given_up(tally))[0]

        tally = Tally(*jnp.zeros((4, shape.intervals)))
        if options.weighted:
            run = weighted_draws(seed, propose, depth, shape, tally)
        else:
            blank = jnp.full((len(shares) * self.substeps + 3) // 2, jnp.nan, complex)
            again = refresh if self.within_metropolis else None
            run = run_chains(seed, propose, depth, blank, shown, shape, schedule, tally, again)
        return Draws(
            run.paths,
            run.tally.status[:, None],
            run.log_weights if options.weighted else None,
            run.tally.tries,
            run.tally.successes,
            run.acceptance_rate,
            finite=True,
        )


@hybrid
def needed_substeps(chart: Chart, tasks: Tasks, shares: Array) -> Array:
    ends = xp.stack([tasks.origin, tasks.origin + tasks.move])
    return fastest_rate(chart, chart.drift, ends).max(0) * tasks.duration * shares.max() / STEP_IN_TIME_SCALES


def rounded_substeps(needed: float, num_steps: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ...: the count fixes a shape, and few shapes mean few compilations."""
    power = power_of_two(needed)
    count = 3 * power // 4 if needed <= 0.75 * power and power > 2 else power
    return max(min(count, MOST_STEPS // num_steps), 1)


@hybrid
def tail_mass(chart: Chart, tasks: Tasks) -> Array:
    """The stationary mass below and above each end: (2 sides, 2 ends, intervals)."""
    shares = cell_shares(chart)
    ends = xp.stack([tasks.origin, tasks.origin + tasks.move])
    return xp.stack([chart.read(running_sum(shares), ends), chart.read(running_sum(shares[::-1])[::-1], ends)])


@hybrid
def crossing_tasks(chart: Chart, tasks: Tasks, shares: Array, substeps: Array) -> Tasks:
    """Flag what the chains' own diagnostics cannot see."""
    needed = needed_substeps(chart, tasks, shares)
    status = flagged(tasks.status, needed > 2 * substeps, Status.COARSE_STEP)
    forgets = tasks.duration * fastest_rate(chart, chart.drift, chart.span[None] / 2)[0] > 50
    status = flagged(status, (tail_mass(chart, tasks).max(1).min(0) < _FAR_TAIL) & ~forgets, Status.FAR_TAIL)
    # Heun's steps go wrong within a few step deviations of a wall that is approached.
    reach = 3 * xp.sqrt(tasks.duration * shares.max() / substeps)
    below = running_sum(cell_shares(chart))
    near = xp.stack([chart.read(below, reach), 1 - chart.read(below, chart.span - reach)], axis=-1)
    grazed = xp.any(chart.walls & (chart.dimensions < 2.5) & (near > 0.003), axis=-1)
    grazed |= chart.wall_chance(tasks.origin, tasks.origin + tasks.move, xp.minimum(tasks.duration, reach**2), 2) > 0.01
    return dataclasses.replace(tasks, status=flagged(status, grazed | chart.has_jump, Status.NEAR_BOUNDARY))
