"""Section 2.3: the exact sampler, with the corrigendum of Bladt, Mider and Sørensen (2021).

A spliced path has the bridge law times the probability pi that a stationary path hits it. The number T of
stationary paths drawn until one does is unbiased for 1 / pi, so it serves as a pseudo-marginal weight in a
Metropolis-Hastings chain. Unlike in the paper, the hitting paths start from the stationary law, and paths also
meet between grid points. All paths are those of the Lamperti-transformed process.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import (
    MOST_BURN_IN,
    TRIAL_STEPS,
    Pool,
    decay,
    derive,
    first_successes,
    group_of,
    run_chains,
    take,
    thinning_for,
    uniforms,
    walks,
    weighted_draws,
)
from ..._runtime import (
    Array,
    BlockShape,
    chain_block,
    chain_layout,
    hybrid,
    on_cpu,
    power_of_two,
    select_rows,
    tuning,
)
from ..._scalar import (
    STEP_IN_TIME_SCALES,
    Charted,
    UnitProcess,
    chart_gap,
    fastest_rate,
    on_chart,
    quantile_table,
    stationary_draws,
    stationary_window,
    tail_masses,
    unit_process,
    walls,
)
from ..._sde import Status, flagged
from ..request import Grid, Request
from .approximate import spliced_paths
from .interface import ChartMethod, Draws, Job

_MOST_STEPS = 2**14
_TRACED_STEPS = 200  # when nothing is known of the model
_FAR_TAIL = 1e-3  # the stationary mass beyond both ends at which the proposals miss the paths that matter
_FORGETTING = 50  # time scales, after which a bridge from a far tail has spent most of its time in the bulk
# "auto" takes intervals that last so many times 1 / spectral gap, which takes so many steps, with ends in the bulk.
_LEAST_RELAXATIONS, _FEWEST_STEPS, _BULK_MASS = 3, 30, 0.002
_SETUP_COST, _CPU_STEP_COST, _ACCELERATOR_STEP_COST = 2e7, 30, 0.5


class Stationary(NamedTuple):
    """The transformed process, and the `quantile_table` of its stationary law."""

    process: UnitProcess
    quantiles: Array


def is_hit(seed: Array, stationary: Stationary, paths: Array, clock: walks.Clock) -> Array:
    """For each of the packed `paths`, whether one new stationary path hits it."""

    def advance(state: tuple[Array, Array], target: Array, next_target: Array, tick: walks.Tick) -> tuple[Array, Array]:
        x, missed = state  # `missed` is the probability of no hit so far, given the points
        moved = stationary.process.heun_step(x, tick.root, tick.normal)
        gaps = (x - target) * (moved - next_target)
        return moved, jnp.where(gaps <= 0, 0, missed - missed * decay(gaps * tick.inverse))

    starts = stationary_draws(seed, stationary.quantiles, len(paths))
    _, missed = walks.beside(seed, advance, (starts, jnp.ones(len(paths))), paths, clock)
    return uniforms(seed, 1, missed.shape) > missed


def count_until_hit(
    seed: Array,
    stationary: Stationary,
    paths: Array,
    clock: walks.Clock,
    skipped: Array,
    *,
    repeats: int,
    max_tries: int,
    quota: Array | None = None,
    intervals: Array | None = None,
) -> tuple[Array, Array]:
    """(paths, repeats) draws of T, and for each path whether all of them came to an end.

    The packed `paths` are shared evenly among the intervals, in order. With a `quota`, only that many of each
    interval's are tried, and with `intervals`, only those of the first so many.
    """
    slots = jnp.zeros(len(paths) * repeats)
    each = len(slots) // len(skipped)

    def attempt(seed: Array, slots: Array) -> tuple[Array, None]:
        interval, targets = group_of(slots, each, len(skipped)), take(paths, lax.div(slots, jnp.int32(repeats)))
        return is_hit(seed, stationary, targets, clock.of(interval)) | skipped[interval], None

    lanes, quota = walks.lanes_for(len(clock.fractions), len(slots)), None if quota is None else quota * repeats
    _, counts, hit = first_successes(seed, attempt, None, slots, each, max_tries, lanes, quota, groups=intervals)
    return jnp.maximum(counts, 1).reshape(-1, repeats), hit.reshape(-1, repeats).all(1)


class _Tally(NamedTuple):
    """Counts for each interval."""

    tries: Array
    successes: Array
    unmet: Array
    unhit: Array

    @property
    def status(self) -> Array:
        return flagged(flagged(0, self.unhit > 0, Status.NO_HIT), self.unmet > 0, Status.NO_MEETING)


class Crossing(ChartMethod):
    """A job's `size` is its number of internal steps for each one shown, and its `details` are the two ends."""

    name = "crossing"
    takes: tuple[str, ...] = ("weighted", "splice", "num_hits", "substeps", "burn_in", "thinning")
    automatic = True
    declines = "their paths come near a boundary of the domain or a jump in a coefficient, or need too many steps"
    weighs_anew = False  # whether the current path of a chain is weighed again at each step

    def propose(
        self, seed: Array, job: Job, fractions: Array, samples: int, skipped: Array, quota: Array | None = None
    ) -> Pool:
        """(intervals, samples) packed proposals with their weights. With a `quota`, only so many are drawn."""
        clock, ends = self.clock(job, fractions), jnp.stack(job.details)[job.options.time_order]
        limits: Any = {"samples": samples, "max_tries": job.options.tries(len(clock.fractions)), "quota": quota}
        limits["intervals"], step = job.slots_in_use, job.tables.process.heun_step
        paths, tries, met = spliced_paths(derive(seed, 0), step, ends, clock, skipped, between_points=True, **limits)
        wanted = (jnp.arange(samples) < (samples if quota is None else quota)) & ~skipped[:, None]
        met = met.reshape(wanted.shape) & wanted
        lost = skipped | jnp.any(met != wanted, axis=1)
        log_weights, hit = (x.reshape(met.shape) for x in self.weigh(derive(seed, 1), job, paths, clock, lost, quota))
        counts = jnp.stack([tries.reshape(met.shape) * wanted, met, met != wanted, met & ~hit]).astype(float)
        log_weights = jnp.where(lost[:, None], -jnp.inf, log_weights)
        return Pool(paths.reshape(*met.shape, -1), log_weights, _Tally(*counts.sum(-1)))

    def weigh(
        self, seed: Array, job: Job, paths: Array, clock: walks.Clock, skipped: Array, quota: Array | None = None
    ) -> tuple[Array, Array]:
        """The log of an estimate of 1 / pi for each path, and whether no cap spoilt it."""
        limits: Any = {"repeats": job.options.num_hits or 1, "max_tries": job.options.tries(len(clock.fractions))}
        counts, hit = count_until_hit(
            seed, job.tables, paths, clock, skipped, quota=quota, intervals=job.slots_in_use, **limits
        )
        return jnp.log(counts.mean(1)), hit

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        options, fractions, clock = job.options, grid.fractions, self.clock(job, grid.fractions)
        # Lanes idle while a pool's last proposals are found, so one pool should serve a whole easy block.
        affordable = (
            (4 if on_cpu() else 1) * tuning().block_values // (shape.slots * shape.chains * len(clock.fractions))
        )
        depth = max(min(max(shape.draws, TRIAL_STEPS) + TRIAL_STEPS, affordable), 2)
        depth = 1 if self.weighs_anew else min(depth, shape.draws) if options.weighted else depth

        def shown(paths: Array) -> Array:
            positions = walks.unpacked(paths, len(clock.fractions))[..., options.time_order]
            return job.tables.process.chart.state_at(positions[..., :: job.size])

        def given_up(tally: _Tally) -> Array:
            return job.skipped | (tally.status > 0)

        def propose(seed: Array, tally: _Tally, steps: Array) -> Pool:
            pool = self.propose(seed, job, fractions, depth * shape.chains, given_up(tally), steps * shape.chains)
            paths, log_weights = (
                jnp.swapaxes(x.reshape(shape.slots, depth, shape.chains, *x.shape[2:]), 0, 1) for x in pool[:2]
            )
            return Pool(shown(paths) if options.weighted else paths, log_weights, pool.tally)

        def schedule(log_weights: Array, count: Array) -> tuple[Array, Array]:
            efficiency = _efficiency(job, log_weights, count)
            efficiency = jnp.min(efficiency, where=efficiency > 0, initial=1)
            # With geometric weights, the law is then within 0.001 of the bridge's.
            burn_in = jnp.clip(12 / efficiency**2, 16, MOST_BURN_IN).astype(jnp.int32)
            chosen = burn_in if options.burn_in is None else jnp.int32(options.burn_in)
            return chosen, jnp.int32(options.thinning or thinning_for(efficiency))

        def refresh(seed: Array, paths: Array, tally: _Tally) -> Array:
            return self.weigh(seed, job, paths, clock, given_up(tally))[0]

        tally = _Tally(*jnp.zeros((4, shape.slots)))
        if options.weighted:
            run = weighted_draws(seed, propose, depth, shape, job.draws_in_use, tally)
        else:
            blank, again = walks.blank_paths((), len(clock.fractions), jnp.nan), refresh if self.weighs_anew else None
            run = run_chains(seed, propose, depth, blank, shown, shape, job.draws_in_use, schedule, tally, again)
        log_weights, tally = run.log_weights if options.weighted else None, run.tally
        return Draws(run.paths, tally.status[:, None], log_weights, tally.tries, tally.successes, run.acceptance_rate)

    def clock(self, job: Job, fractions: Array) -> walks.Clock:
        """The internal steps, in the order of splicing. Proposals keep that order until they are shown."""
        return walks.Clock(jnp.repeat(fractions / job.size, job.size)[job.options.time_order], job.intervals.duration)

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        # Weighing anew costs as much for a chain that is not in use.
        lanes = tuning().lanes // (8 if self.weighs_anew else 2)
        return chain_block(len(job.rows), request.samples, request.steps + 1, lanes)

    def least_cost(self, request: Request) -> tuple[float, float]:
        """Only the host can tell which intervals are long enough for crossing to be both safe and quick."""
        return _SETUP_COST, np.inf if request.traced else _cost(request.samples, max(request.steps, _FEWEST_STEPS))

    def plan(self, request: Request, rows: np.ndarray) -> Iterator[Job]:
        need = f"method={self.name!r}", 'Use method="auto" or "guided".'
        window = stationary_window(request.model, select_rows(request.intervals, rows), *need)
        part, given = on_chart(request.model, request.intervals, rows, window), request.options.substeps
        if request.traced:
            yield self.job_on(request, part, 0)
            return
        if request.method == "auto":
            part = part.only(_is_long_and_central(part))
        needed = np.maximum(np.nan_to_num(needed_steps(part)) * request.grid.fractions.max(), 1)
        # Within a factor of four, sharing the finest step is cheaper than compiling another.
        classes = np.floor(np.log2(needed.max(initial=1) / needed) / 2)
        for chosen in (classes == value for value in np.unique(classes)):
            job = self.job_on(request, part.only(chosen), rounded_substeps(needed[chosen].max(), request.steps))
            # Near a wall the steps are wrong, and so many that drawing would take minutes.
            futile = np.isin(job.status, [Status.NEAR_BOUNDARY, Status.COARSE_STEP]) & (given is None)
            yield job.only(job.status == Status.OK if request.method == "auto" else ~futile)

    def job_on(self, request: Request, part: Charted, size: int) -> Job:
        size = request.options.substeps or size or -(-_TRACED_STEPS // request.steps)
        tables = Stationary(unit_process(request.model, part.chart), quantile_table(part.chart))
        status = crossing_status(part, request.grid.fractions.max() / size)
        cost = _cost(request.samples, request.steps * size)
        return self.job(request, part.rows, tables, status, tuple(part.ends), cost, part.window, size)


def _efficiency(job: Job, log_weights: Array, count: Array) -> Array:
    """Kish's, from `count` weights in each slot. Slots of one interval pool theirs, which are counts of tries."""
    weights = jnp.exp(log_weights)
    terms = jnp.stack([weights.sum(1), (weights**2).sum(1), count * ~job.skipped], axis=1)
    sums, squares, counts = jax.ops.segment_sum(terms, job.owners, len(terms)).T
    return sums**2 / jnp.maximum(squares * counts, 1e-30)


def _cost(samples: int, steps: int) -> float:
    step_cost = _CPU_STEP_COST if on_cpu() else _ACCELERATOR_STEP_COST
    return (1.5 * samples + TRIAL_STEPS * chain_layout(samples, steps + 1)[0]) * steps * step_cost


def _is_long_and_central(part: Charted) -> np.ndarray:
    is_long = part.duration * chart_gap(part.chart) >= _LEAST_RELAXATIONS
    is_central = tail_masses(part.chart, part.ends).min((0, 1)) > _BULK_MASS
    return is_long & is_central & ~walls.below(part.chart, walls.APPROACHED).any()


@hybrid
def needed_steps(part: Charted) -> Array:
    """Heun's steps that each interval needs."""
    return fastest_rate(part.chart, part.chart.drift, part.ends).max(0) * part.duration / STEP_IN_TIME_SCALES


def rounded_substeps(needed: float, num_steps: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ...: the count fixes a shape, and few shapes mean few compilations."""
    power = power_of_two(needed)
    count = 3 * power // 4 if needed <= 0.75 * power and power > 2 else power
    return max(min(count, _MOST_STEPS // num_steps), 1)


@hybrid
def crossing_status(part: Charted, fraction: Array) -> Array:
    """What the chains' own diagnostics could not see, if the longest step is this `fraction` of the duration."""
    chart, duration = part.chart, part.duration
    status = flagged(part.status, needed_steps(part) * fraction > 2, Status.COARSE_STEP)
    forgets = duration * fastest_rate(chart, chart.drift, chart.span[None] / 2)[0] > _FORGETTING
    status = flagged(status, (tail_masses(chart, part.ends).max(1).min(0) < _FAR_TAIL) & ~forgets, Status.FAR_TAIL)
    status = flagged(status, walls.steps_graze(chart, part.ends, duration * fraction), Status.NEAR_BOUNDARY)
    return flagged(status, ~part.window.finite_speed, Status.NO_STATIONARY_LAW)
