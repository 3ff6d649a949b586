"""Bridges of any model: guided proposals along every route, weighed, and resampled.

A slot weighs a pool of proposals, and picks its rows by systematic resampling. Of a large pool it keeps no paths, but
walks the picked ones again. The pool is so large that at most three rows in a hundred repeat another, and that its
finite size biases nothing.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._general import (
    BLIND_LEVEL,
    LOST,
    AnyGrid,
    Group,
    Guide,
    Mesh,
    Pace,
    Routes,
    Scales,
    allowance,
    at_ends,
    blind_routes,
    clock_of,
    elapsed_at,
    guide_along,
    guides_for,
    has_breaks,
    is_degenerate,
    merged,
    mesh_through,
    pace_of,
    padded_mesh,
    propose,
    regridded,
    scales_of,
    sizes,
    survey,
    unpacked,
    where_surveyed,
    within_reach,
    work_of,
)
from ..._numerics import derive, running_sum, systematic_picks, uniforms
from ..._runtime import Array, BlockShape, constant, float_type, hybrid, on_cpu, select_rows, to_host, xp
from ..._sde import Intervals, Model, Status, flagged
from ..request import Grid, Options, Request, own_fractions
from .interface import Draws, GeneralMethod, Job

_POOL_FOR_BIAS = 128  # times the weights' variance. A row's law is then off by about a hundredth of a deviation.
_LARGEST_POOL, _CPU_WIDTH, _CPU_LANES, _ACCELERATOR_LANES = 2**18, 256, 2**12, 2**22
_COMPILATION = 1e8  # in steps of a proposal
_HOST_GUIDES = 2**21  # numbers
_MOST_ROWS, _KEPT_POOL = 256, 4  # of a slot; and the most proposals a row whose paths are all kept
_BLIND_PROPOSALS = 4
_BLOCK_WORK = 2**26
_DRAWING = 4  # times the survey's budget
_IN_DOUBT = (16, 4096)  # proposals for each row, and the least pool


class _PoolSize(NamedTuple):
    level: int
    proposals: float  # for each row
    least_pool: int
    graded: bool = True  # whether the noise may be degenerate

    def pool(self, rows: int) -> int:
        return min(max(math.ceil(self.proposals * rows), self.least_pool), _LARGEST_POOL)


class Findings(NamedTuple):
    """What the survey found for each interval."""

    routes: Routes
    status: Array
    log_density: Array
    variance: Array  # of that; infinite where it was found for other parameters or ends
    scales: Scales | None = None  # kept by a plan
    pace: Pace | None = None  # likewise
    guide: Guide | None = None  # on the job's mesh, where the host has worked it out for the slots
    grid: AnyGrid | None = None  # shared by all, so a job keeps it among its tables


class _RouteTables(NamedTuple):
    model: Model
    mesh: Mesh
    places: Array  # of the points shown, among the mesh's
    elapsed: Array  # at the routes' points
    grid: AnyGrid | None


class Particles(GeneralMethod):
    name = "particles"
    takes = ("weighted", "substeps")

    def plan(self, request: Request, rows: np.ndarray) -> Iterable[Job]:
        if request.traced:
            routes, status = blind_routes(request.model, select_rows(request.intervals, rows))
            found = Findings(routes, status, jnp.zeros(len(rows)), jnp.full(len(rows), jnp.inf))
            return [self._job(request, rows, found, _PoolSize(BLIND_LEVEL, _BLIND_PROPOSALS, _POOL_FOR_BIAS))]
        with where_surveyed(request.model, rows):
            parts = _few_jobs(request, survey(request.model, request.intervals, rows, request.samples))
            return [_with_guides(self._job(request, some, found, size)) for some, found, size in parts]

    def refined(self, request: Request, job: Job, rows: np.ndarray) -> Iterable[Job]:
        """A grid that was shared by many serves a few of them better when it is their own."""
        return self.plan(request, rows) if job.tables.grid is not None and 2 * len(rows) <= len(job.rows) else []

    def findings(self, request: Request, job: Job) -> Findings:
        scales, pace = scales_of(request.model, job.intervals), pace_of(request.model, job.intervals, job.size.level)
        return job.details._replace(guide=None, scales=to_host(scales), pace=pace, grid=job.tables.grid)

    def prepare(self, request: Request, rows: Array, window: Any, size: Any) -> Job:
        model, intervals = request.model, select_rows(request.intervals, rows)
        fits = within_reach(scales_of(model, intervals), window.scales)
        fits = fits if window.pace is None else fits & ~window.pace.is_outrun(model, intervals)
        found = window._replace(variance=window.variance + np.inf, scales=None, pace=None)
        return self._job(request, rows, found, size).with_flag(~fits, Status.OUTSIDE_PLAN)

    def _job(self, request: Request, rows: Array, found: Findings, size: _PoolSize) -> Job:
        is_even = request.grid.even and request.intervals.at is None and not has_breaks(request.model)
        mesh, places = _mesh_for(request.options, size, request.grid.fractions, is_even)
        tables = _RouteTables(request.model, mesh, places, elapsed_at(size.level).astype(float_type()), found.grid)
        status = flagged(found.status, _level(request.options, size, request.steps) < size.level, Status.COARSE_STEP)
        return self.job(request, rows, tables, status, found._replace(grid=None), size=size)

    def block_shape(self, job: Job, request: Request) -> BlockShape:
        rows, (size, columns) = self.slot_rows(request.samples, _MOST_ROWS), sizes(request.model)
        guides = job.details.routes.count * (columns * (size + 2 * columns) + 3 * size)
        pool = rows if job.options.weighted else job.size.pool(rows)
        kept = rows if pool > _KEPT_POOL * rows else pool
        shape = self.shape_of(request, rows, len(job.tables.mesh.steps) * (guides + 2 * kept * size))
        lanes = _ACCELERATOR_LANES // pool
        if on_cpu():  # Short blocks share the cores evenly, and Ctrl-C waits only for those under way.
            work = work_of(request.model, pool, len(job.tables.mesh.steps), job.details.routes.count)
            lanes = int(np.clip(_BLOCK_WORK // work, 1, _CPU_LANES // min(pool, _CPU_WIDTH)))
        return shape._replace(slots=min(shape.slots, lanes))

    def draw(self, seed: Array, job: Job, grid: Grid, shape: BlockShape) -> Draws:
        (model, *shared, elapsed, grid_guide), rows, weighted = job.tables, shape.samples, job.options.weighted
        pool = rows if weighted else job.size.pool(rows)
        is_walked_again = pool > _KEPT_POOL * rows
        width = np.gcd(pool, _CPU_WIDTH).item() if on_cpu() else pool

        def for_slot(
            number: Array, interval: Intervals, found: Findings, turn: Array, fractions: Array
        ) -> tuple[Array, ...]:
            if has_breaks(model):  # the points shown move on the even mesh, so that they keep their times
                clock = clock_of(model, interval.start_time, interval.duration, shared[0].level, len(shared[0].steps))
                fractions = jnp.diff(clock.place_of(grid.elapsed if fractions is None else running_sum(fractions)))
            mesh, places = shared if fractions is None else _mesh_for(job.options, job.size, fractions, False)
            mesh = dataclasses.replace(mesh, differentiable=job.slots_in_use is None)
            guide = found.guide or guide_along(model, interval, mesh, regridded(found.routes, elapsed, mesh.elapsed))
            inputs = (seed, model, interval, mesh, guide, grid_guide, found.routes.log_share)
            lanes = jnp.arange(pool, dtype=jnp.uint32)
            chosen = lanes
            if is_walked_again:
                weigh = jax.checkpoint(lambda lanes: propose(*inputs, number * pool + lanes).log_weights)
                pooled = lax.map(weigh, lanes.reshape(-1, width))
                chosen = _resampled(constant(pooled := pooled.ravel()), rows, turn)
            drawn = propose(*inputs, number * pool + chosen, observe=lambda offsets, *_: offsets)
            offsets = unpacked(jax.tree.map(lambda leaf: leaf[places[1:]], drawn.records))
            log_weights, pooled = drawn.log_weights, pooled if is_walked_again else drawn.log_weights
            if not (weighted or is_walked_again):
                chosen = _resampled(constant(pooled), rows, turn)
                offsets, log_weights = offsets[:, chosen], pooled[chosen]
            distinct = jnp.sum(chosen != jnp.roll(chosen, 1)).clip(1) / rows
            return guide.anchors[places[1:], None] + offsets, log_weights, pooled[chosen], _sums(pooled), distinct

        numbers, turns = jnp.arange(shape.slots, dtype=jnp.uint32), uniforms(derive(seed, 0), 0, (shape.slots,))
        given = None if job.intervals.at is None else own_fractions(job.intervals)
        inner, log_weights, weighed, sums, distinct = jax.vmap(for_slot)(
            numbers, job.intervals, job.details, turns, given
        )
        # A chaotic model could carry the second walk away from the first by its roundings alone.
        status = flagged(0, jnp.abs(log_weights - weighed) > 1 + 1e-4 * jnp.abs(weighed), Status.UNRESOLVED)
        lost = jnp.broadcast_to(sums[0][:, None], weighed.shape) if weighted else weighed
        status = flagged(status, ~(lost > LOST / 2), Status.NOT_FINITE)
        evidence = *sums, jnp.full(shape.slots, float(pool)), jnp.full(shape.slots, 0.0 if weighted else rows)
        if job.options.scored:  # A row is picked in proportion to its weight over the pool's mean.
            log_weights = (log_weights - sums[0][:, None]) - constant(log_weights - sums[0][:, None])
        draws = Draws(self.with_ends(inner, job, grid), status, log_weights, evidence=constant(evidence))
        return draws._replace(
            tries=evidence[2], successes=evidence[2] * rows / pool, effective_fraction=distinct / (2 - distinct)
        )

    def review(self, job: Job, evidence: Any) -> Array:
        return _review(job.details.log_density, job.details.variance, *evidence)


def _level(options: Options, size: _PoolSize, steps: int) -> int:
    return size.level if options.substeps is None else options.substeps * steps


def _mesh_for(options: Options, size: _PoolSize, fractions: Array, even: bool) -> tuple[Mesh, Array]:
    return mesh_through(fractions, level=_level(options, size, len(fractions)), even=even, graded=bool(size.graded))


def _with_guides(job: Job) -> Job:
    """Unless they would take much memory, the survey's own program gives the guides, which spares compiling another."""
    model, mesh, _, elapsed, _ = job.tables
    numbers = job.details.routes.centre.size * len(mesh.steps) / len(elapsed) * max(sizes(model))
    if numbers > _HOST_GUIDES or job.intervals.at is not None or has_breaks(model):
        return job
    routes, count = regridded(job.details.routes, elapsed, mesh.elapsed), len(mesh.steps)
    guide = guides_for(model, padded_mesh(mesh), job.intervals, routes, np.arange(len(job.rows)))
    guide = guide._replace(
        anchors=guide.anchors[:, : count + 1], feedback=jax.tree.map(lambda leaf: leaf[:, :count], guide.feedback)
    )
    return dataclasses.replace(job, details=job.details._replace(guide=guide))


def _sums(log_weights: Array) -> tuple[Array, Array]:
    """The log of the mean weight, and the effective number of proposals."""
    weights = jnp.exp(log_weights - log_weights.max())
    return log_weights.max() + jnp.log(weights.mean()), weights.sum() ** 2 / jnp.sum(weights**2)


def _resampled(log_weights: Array, rows: int, turn: Array) -> Array:
    """Evenly spaced picks on the circle of the weights. As they start anywhere, each has the weights' own law."""
    first, offset = jnp.divmod(turn * rows, 1)
    picks = systematic_picks(jnp.exp(log_weights - log_weights.max()), rows, offset)
    return picks[(first.astype(jnp.int32) + jnp.arange(rows)) % rows].astype(jnp.uint32)


@hybrid
def _review(planned: Array, variance: Array, log_means: Array, effective: Array, pool: Array, rows: Array) -> Array:
    """The pools must be worth their rows, and as an independent run they must find the survey's density again."""
    peak, count = log_means.max(1), log_means.shape[1]
    means = xp.exp(log_means - peak[:, None])
    in_all = means.sum(1) ** 2 / xp.sum(means**2 / effective, 1)
    thin = effective.mean(1) < xp.maximum(rows[:, 0] / 4, 16 * (1 - effective.mean(1) / pool[:, 0]) * (rows[:, 0] > 0))
    thin |= (rows[:, 0] > 0) & (in_all < 0.05 * count * rows[:, 0])
    apart = xp.abs(peak + xp.log(means.mean(1)) - planned) > 0.15 + 1e-3 * xp.abs(planned) + 6 * xp.sqrt(
        variance + 1 / in_all
    )
    return flagged(0, thin | (apart & (in_all > 30)), Status.POOR_MIXING)


def _within_means(request: Request, group: Group) -> Group:
    """Dear proposals are cut to half an effective one for each row. If even those are too dear, rows are in doubt."""
    rows, verdict = request.size * request.samples, group.verdict
    means = (
        _DRAWING
        * allowance(request.model, request.size, rows)
        / work_of(request.model, rows, group.level, group.routes.count)
    )
    fewest = 2 ** np.ceil(np.log2(np.maximum(0.5 / verdict.efficiency, 1)))
    proposals = np.minimum(verdict.proposals, np.maximum(2 ** np.floor(np.log2(means)), fewest))
    status = flagged(verdict.status, (proposals > max(means, _IN_DOUBT[0])), Status.POOR_MIXING)
    return group._replace(verdict=verdict._replace(proposals=proposals, status=status))


def _few_jobs(request: Request, groups: list[Group]) -> Iterator[tuple[np.ndarray, Findings, _PoolSize]]:
    """Each size is compiled, so intervals join a dearer one where that costs less."""
    parts: list[tuple[Group, _PoolSize]] = []
    degenerate = bool(is_degenerate(at_ends(request.model, request.intervals)).any())
    for group in groups:
        least = np.minimum(_POOL_FOR_BIAS * (1 / group.verdict.efficiency - 1) + 8, _LARGEST_POOL)
        group = _within_means(request, group)
        needs = np.stack([group.verdict.proposals, 2 ** np.ceil(np.log2(least))], 1)
        # Rows that are in doubt anyway are not worth a long wait.
        needs = np.where(group.verdict.status[:, None] == Status.OK, needs, np.minimum(needs, _IN_DOUBT))
        parts += [
            (group.only((needs == need).all(1)), _PoolSize(group.level, need[0].item(), int(need[1]), degenerate))
            for need in np.unique(needs, axis=0)
        ]

    def work(size: _PoolSize) -> float:
        rows = Particles.slot_rows(request.samples, _MOST_ROWS)
        return size.pool(rows) * -(-request.samples // rows) * max(size.level, request.steps)

    for kind in dict.fromkeys(group.kind for group in groups):
        waiting = sorted((part for part in parts if part[0].kind == kind), key=lambda part: work(part[1]))
        while waiting:
            for taken in range(len(waiting), 0, -1):
                size = _PoolSize(*map(max, zip(*(size for _, size in waiting[:taken]), strict=True)))
                if sum(len(group.rows) * (work(size) - work(small)) for group, small in waiting[:taken]) < _COMPILATION:
                    break
            (joined,), waiting = merged([group.refined(size.level) for group, _ in waiting[:taken]]), waiting[taken:]
            rows, _, routes, verdict, grid = joined
            numbers = jax.tree.map(
                lambda leaf: leaf.astype(float_type()), (routes, verdict.log_density, verdict.variance)
            )
            yield rows, Findings(numbers[0], verdict.status, *numbers[1:])._replace(grid=grid), size
