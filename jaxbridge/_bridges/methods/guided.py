"""Guided proposals: Brownian bridges in Lamperti space, weighted by exp(-∫ (mu² + mu') / 2 dt).

See Roberts and Stramer (2001) and Delyon and Hu (2006). No stationary law is needed. A weight needs only as many
points as the model's time scale asks for, so a proposal is a *skeleton* of those. Each row runs a Metropolis-Hastings
chain of its own on skeletons, which makes the rows independent, and the last state is filled in as Brownian motion.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import MOST_BURN_IN, Filling, Skeletons, accepts, filled, filling, skeletons_of, uniforms
from ..._runtime import (
    Array,
    BlockShape,
    block_rows,
    hybrid,
    in_tiles,
    is_traced,
    log_sum_exp,
    on_cpu,
    power_of_two,
    select_rows,
    slice_of,
    tile_rows,
    xp,
)
from ..._scalar import (
    GOOD_EFFICIENCY,
    Assessment,
    Chart,
    Charted,
    assess,
    chart_cover,
    force_changes,
    killing_potential,
    walls,
)
from ..._sde import Status, flagged
from ..request import Grid, Options, Request
from .interface import LAST_RESORT, ChartMethod, Draws, Job

_STEP_IN_TIME_SCALES = 0.2  # the trapezoidal rule's error in a variance is then half a percent
_MEAN_ERROR = 0.01  # in deviations: what the skeleton may miss of a force that changes along the path
_FEWEST_STEPS, _MOST_STEPS = 4, 2**13
_ROOM = 2**7  # steps of a skeleton, if nothing is known of it or it needs no more
_UNMIXED = 1e-3  # the distance from the bridge law, in total variation, that a chain is planned to reach
_POOR_EFFICIENCY = 0.03
_REVIEWED_ROWS = 2**15
_CPU_COSTS, _ACCELERATOR_COSTS = (5, 6), (0.03, 0.06)  # of a skeleton's point, and of a point shown
_PILOT_COST = 4000  # of judging an interval, on any device
# So few samples repay neither judging so many intervals, nor under `jit` compiling this method beside the table.
_FEW_SAMPLES, _MANY_INTERVALS = 64, 256
_DEFAULTS = Options()


class _GuidedSize(NamedTuple):
    """With a number of `proposals`, every loop has a fixed length, as an accelerator wants."""

    room: int  # the most steps of a skeleton
    proposals: int = 0


_UNPLANNED = _GuidedSize(24, 12)  # on an accelerator. Intervals that need more are left to the table.
_FEW_INTERVALS = 64  # so many at most, or the table might take long


class _GuidedTables(NamedTuple):
    chart: Chart
    potential: Array
    skeletons: Skeletons
    filling: Filling


class _Proposal(NamedTuple):
    """For each interval, the bridge that the process would have if its potential were linear."""

    origin: Array
    velocity: Array  # of its mean at first. Time runs from 0 to 1.
    quadratic: Array  # half its mean's acceleration: the potential's slope, times half the squared duration
    root: Array  # of the duration
    count: Array  # of the proposals in a chain

    def at(self, time: Array, skeleton: Array) -> Array:
        return self.origin + time * (self.velocity + time * self.quadratic) + self.root * skeleton


class _GuidedChains(NamedTuple):
    """Complex, for the reason given in `walks.py`."""

    held: Array  # the state's log weight, and the number of its proposal
    seen: Array  # the log of the sum of all proposals' weights, and how many were accepted


class Guided(ChartMethod):
    name = "guided"
    takes = ("weighted", "substeps", "burn_in", "thinning")
    automatic = True
    needs_finishing = False
    effort = "brisk"

    def least_cost(self, request: Request) -> tuple[float, float]:
        if request.samples <= _FEW_SAMPLES and (request.traced or request.size > _MANY_INTERVALS):
            return 0, np.inf
        return 0, _PILOT_COST + _cost(request.samples, request.steps, _FEWEST_STEPS, 1)

    def plan(self, request: Request, rows: np.ndarray) -> Iterator[Job]:
        for part in chart_cover(request.model, request.intervals, rows):
            needs = _needs(part, assess(part))
            if request.traced:
                yield self._job(request, part, needs, _unplanned_size(request))
                continue
            # Intervals within a factor of four in their work share the settings of the hardest.
            work = needs.steps * (1 if on_cpu() else needs.proposals)
            classes = np.where(needs.status == Status.OK, np.log2(work.max() / work) // 2, -1)
            for chosen in (classes == value for value in np.unique(classes)):
                needed = select_rows(needs, chosen)
                yield self._job(request, part.only(chosen), needed, _size_for(needed))

    def job_on(self, request: Request, part: Charted, size: Any) -> Job:
        needs = _needs(part, assess(part))
        return self._job(
            request, part, needs, size or (_unplanned_size(request) if is_traced(needs) else _size_for(needs))
        )

    def _job(self, request: Request, part: Charted, needs: "_Needs", size: _GuidedSize) -> Job:
        if (substeps := request.options.substeps) is not None:
            size = size._replace(room=max(size.room, 2 * -(-substeps * request.steps // 2)))
        if size.proposals and (request.options.weighted or _given_proposals(request.options)):
            size = size._replace(proposals=1 if request.options.weighted else _given_proposals(request.options))
        counts = float(request.samples), float(request.steps)
        skeletons, status, proposal, cost = _settled(part, needs, *counts, size=size, options=request.options)
        tables = _GuidedTables(
            part.chart, killing_potential(part.chart), skeletons, filling(skeletons.times, request.grid.fractions)
        )
        return self.job(request, part.rows, tables, status, proposal, cost, part.window, size)

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        return BlockShape(block_rows(request.steps + 1 + (0 if on_cpu() else job.size.room)))

    def rows(
        self, seed: Array, job: Job, grid: Grid, proposal: _Proposal, shown: Callable, first: Array
    ) -> tuple[Array, _GuidedChains]:
        """(points, lanes) of `shown(position on the chart)`, for a path from each `proposal`, and their chains."""
        chart, potential, skeletons, plan = job.tables
        lanes = len(proposal.origin)
        count = job.size.proposals or proposal.count.max()
        skeletons = skeletons._replace(steps=job.size.room) if job.size.proposals else skeletons
        duration = proposal.root**2
        level = chart.read(chart.potential, proposal.at(0.5, 0))
        linear_part = 2 * proposal.quadratic / (duration * proposal.root)

        def excess(time: Array, x: Array) -> Array:
            """What the proposal leaves out of the potential."""
            return chart.read(potential, proposal.at(time, x)) - level - linear_part * x

        def advance(number: Array, chains: _GuidedChains) -> _GuidedChains:
            proposed = -duration * skeletons.mean(seed, number, excess, lanes, first)
            proposed = jnp.where((proposed > -1e15) & (number < proposal.count), proposed, -jnp.inf)
            uniform = uniforms(seed, skeletons.spare_row(number), (lanes,), first)
            label = jnp.full_like(level, number + 1)
            held = jnp.where(accepts(uniform, chains.held.real, proposed), lax.complex(proposed, label), chains.held)
            return _GuidedChains(
                held, lax.complex(jnp.logaddexp(chains.seen.real, proposed), chains.seen.imag + (held.imag == label))
            )

        empty = jnp.full(lanes, complex(-np.inf, 0))
        chains = lax.fori_loop(jnp.int32(0), count, advance, _GuidedChains(empty, empty))
        known = skeletons.points(seed, chains.held.imag.astype(jnp.int32) - 1, proposal.at, first)
        return filled(seed, plan, known, shown, len(grid.elapsed), first, proposal.root, proposal.quadratic), chains

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        proposal = job.details._replace(count=jnp.where(job.skipped, 0, job.details.count))
        columns, width = (proposal, job.intervals.start, job.intervals.end), tile_rows(shape.slots)

        def draw_tile(first: Array) -> tuple[Array, _GuidedChains]:
            part, start, end = jax.tree.map(lambda column: slice_of(column, first, width), columns)

            paths, chains = self.rows(seed, job, grid, part, lambda y: grid.inside(job.tables.chart.state_at(y)), first)
            return paths.at[0].set(start).at[-1].set(end).T[:, None], chains

        blank = jnp.zeros((shape.slots, 1, len(grid.elapsed))), _GuidedChains(*[jnp.zeros((shape.slots,), complex)] * 2)
        paths, (held, seen) = in_tiles(draw_tile, blank, job.slots_in_use)
        if job.options.weighted:
            return Draws(paths, log_weights=held.real[:, None])
        status = flagged(0, seen.imag[:, None] == 0, Status.NOT_FINITE)
        # Each chain's first proposal is accepted unseen.
        rate = jnp.where(proposal.count > 1, (seen.imag - 1) / (proposal.count - 1), 1)
        return Draws(paths, status, acceptance_rate=rate, evidence=(held.real, seen.real))

    def review(self, job: Job, evidence: Any) -> Array:
        log_weights, log_totals = (x[:, :_REVIEWED_ROWS] for x in evidence)
        return _reviewed(log_weights, log_totals, job.details.count)


@hybrid
def _reviewed(log_weights: Array, log_totals: Array, count: Array) -> Array:
    """Flag intervals whose chains were too short for the weights that they met, which the pilot paths may miss.

    Of a path whose weight is w times the mean, n proposals leave out at most the fraction (1 - 1 / w)^n.
    """
    samples = log_weights.shape[1]
    log_mean = log_sum_exp(log_totals)[:, None] - xp.log(samples * count[:, None])
    left_out = (1 - xp.exp(xp.minimum(log_mean - log_weights, 0))) ** count[:, None]
    missing = xp.sum(left_out / xp.maximum(1 - left_out, 1e-9), axis=1)
    # A few rows' worth may be chance.
    return flagged(0, missing > 2 * _UNMIXED * samples + 3, Status.POOR_MIXING)


class _Needs(NamedTuple):
    status: Array
    tilt: Array
    efficiency: Array
    steps: Array  # of a skeleton
    proposals: Array


@hybrid
def _needs(part: Charted, assessment: Assessment) -> _Needs:
    (ends, force, curvature), scale = force_changes(part.chart, part.ends), part.duration**1.5 / _MEAN_ERROR
    # Between a skeleton's points the force is taken for the tilt. That shows most by the ends, where paths are close.
    by_ends = (xp.abs(ends - assessment.tilt).max(0) * scale / 32**0.5) ** (2 / 3)
    # The force's effect on those points is a trapezoidal sum.
    inside = xp.sqrt(xp.maximum(force / 6, curvature * xp.abs(part.move) / 48) * scale)
    steps = xp.maximum(assessment.rate * part.duration / _STEP_IN_TIME_SCALES, xp.maximum(by_ends, inside))
    steps = xp.clip(xp.nan_to_num(steps, nan=1e9), _FEWEST_STEPS, 1e9)
    efficiency = xp.clip(assessment.efficiency, 1e-6, 1)
    # Each proposal leaves at most about this fraction of the distance to the bridge law, and the first a third of it.
    contraction = xp.clip(xp.minimum(1.2 * xp.sqrt(1 / efficiency - 1), 1 - efficiency / 3), 1e-3, None)
    # Uneven weights tend to have a heavy tail, which the pilot paths underrate and a chain is slow to reach.
    proposals = xp.clip(xp.ceil((1 + contraction) * xp.log(3 * _UNMIXED) / xp.log(contraction)), 2, MOST_BURN_IN)
    status = flagged(part.status, efficiency < _POOR_EFFICIENCY, Status.POOR_MIXING)
    status = flagged(status, assessment.at_wall > walls.NEGLIGIBLE, Status.NEAR_BOUNDARY)
    return _Needs(status, assessment.tilt, efficiency, steps, proposals)


def _given_proposals(options: Options) -> int:
    """The length of a chain, if the user set it."""
    return 0 if options.burn_in is None else options.burn_in + (options.thinning or 1)


def _size_for(needs: _Needs) -> _GuidedSize:
    steps = min(float(needs.steps.max()), _MOST_STEPS)
    if on_cpu():
        return _GuidedSize(max(power_of_two(steps), _ROOM))
    # The margins let a plan serve nearby parameters, and keep compiled shapes few.
    return _GuidedSize(max(power_of_two(steps), 8), max(power_of_two(needs.proposals.max()), 4))


def _unplanned_size(request: Request) -> _GuidedSize:
    if request.method != "auto":
        return _GuidedSize(8 * _ROOM if on_cpu() else _ROOM)
    return _UNPLANNED if not on_cpu() and request.size <= _FEW_INTERVALS else _GuidedSize(_ROOM)


def _cost(samples: Array, shown_steps: Array, steps: Array, proposals: Array) -> Array:
    weighed, shown = _CPU_COSTS if on_cpu() else _ACCELERATOR_COSTS
    return samples * (weighed * steps * proposals + shown * shown_steps)


@hybrid
def _settled(
    part: Charted,
    needs: _Needs,
    samples: float,
    shown_steps: float,
    *,
    size: _GuidedSize = _UNPLANNED,
    options: Options = _DEFAULTS,
) -> tuple[Skeletons, Array, _Proposal, Array]:
    """The skeletons, and each interval's status, proposal and cost."""
    fits = (needs.steps < 2 * size.room) & (needs.status == Status.OK)
    steps = xp.max(needs.steps, where=fits | ~fits.any(), initial=0)
    steps = steps if options.substeps is None else options.substeps * shown_steps
    steps = xp.asarray(size.room if size.proposals else xp.minimum(2 * xp.ceil(steps / 2), size.room))
    fixed = size.proposals or (1 if options.weighted else _given_proposals(options))
    count = xp.full_like(needs.proposals, fixed) if fixed else needs.proposals + ((options.thinning or 1) - 1)
    status = flagged(needs.status, needs.steps > (1.25 if size.proposals else 2) * steps, Status.COARSE_STEP)
    if not (options.weighted or _given_proposals(options)):
        status = flagged(status, needs.proposals > 1.25 * count, Status.POOR_MIXING)
    cost = _cost(samples, shown_steps, steps, count) * xp.where(needs.efficiency < GOOD_EFFICIENCY, LAST_RESORT, 1)
    quadratic = needs.tilt * part.duration**2 / 2
    proposal = _Proposal(part.origin, part.move - quadratic, quadratic, xp.sqrt(part.duration), count.astype(xp.int32))
    return skeletons_of(steps, size.room), status, proposal, cost
