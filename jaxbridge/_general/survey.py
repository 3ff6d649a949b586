"""The host's survey of some intervals: their routes, their step, what their weights are worth, and what is in doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._numerics import derive
from .._runtime import Array, select_rows, to_host
from .._sde import Intervals, Model, Status
from .checks import check_arrivals, check_reach
from .guides import Routes, regridded
from .local import as_level, at_ends, level_for_rate, level_for_time, local_at
from .meshes import MOST_LEVEL, elapsed_at
from .pilots import Pilot, run_pilot
from .routes import improved, straight_routes
from .scheme import bounds, sizes
from .search import search

_SEED = np.array([0x726F7574, 0x65730000], np.uint32)  # plans do not depend on the user's key
_CHUNK = 2048  # intervals
_ITERATIONS, _RETRIES = 20, 3
_FEW_INTERVALS = 8  # of so few, all but the plainest are searched
_PILOT_LANES, _MOST_LANES, _FEWEST_LANES = 2**15, 2**18, 256  # the first two for all intervals together
_FEWEST_EFFECTIVE, _MOST_EFFECTIVE = 100, 8000  # wanted of each interval's pilot
_STEP_ERROR, _DOUBTFUL_ERROR = 0.012, 0.04  # in the log density, and in deviations of the state halfway
_LEAST_EFFICIENCY, _HEAVY_TAIL = 1e-3, 0.8
_STEP_BY_BOUNDS = 0.1  # of the time in which the noise reaches one
_LOST_SHARE = 2e-3
_REPEATED_SHARE, MOST_PROPOSALS = 0.01, 1024


class Verdict(NamedTuple):
    """For each interval."""

    status: Array
    efficiency: Array  # effective proposals for each one made
    proposals: Array  # for each row, so that few rows repeat another
    log_density: Array
    variance: Array  # of that
    lane_variance: Array  # of a log density from antithetic proposals, times their number
    bias: Array  # of that, by halving the step
    bias_variance: Array


class Group(NamedTuple):
    """Intervals with one level and one number of routes."""

    rows: np.ndarray
    level: int
    routes: Routes
    verdict: Verdict

    def only(self, chosen: np.ndarray) -> "Group":
        rows, routes, verdict = select_rows((self.rows, self.routes, self.verdict), chosen)
        return Group(rows, self.level, routes, verdict)

    def refined(self, level: int) -> "Group":
        return self._replace(level=level, routes=regridded(self.routes, elapsed_at(self.level), elapsed_at(level)))


def survey(model: Model, intervals: Intervals) -> list[Group]:
    """Groups that hold every interval once."""
    intervals, count = to_host(intervals), len(intervals.duration)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        check_reach(model, intervals)
        groups = []
        for rows in np.array_split(np.arange(count), -(-count // _CHUNK)):
            found = merged(
                [own for one in _first_routes(model, intervals, rows) for own in _widened(model, intervals, one)]
            )
            groups += [own for one in found for own in _with_steps(model, intervals, one)]
    return merged(groups)


def merged(groups: list[Group]) -> list[Group]:
    alike: dict[tuple[int, int], list[tuple]] = {}
    for group in groups:
        if len(group.rows):
            alike.setdefault((group.routes.count, group.level), []).append((group[0], *group[2:]))
    joined = {key: jax.tree.map(lambda *own: np.concatenate(own), *parts) for key, parts in sorted(alike.items())}
    return [Group(rows, level, routes, verdict) for (_, level), (rows, routes, verdict) in joined.items()]


def _blank(count: int, status: int = Status.OK) -> Verdict:
    return Verdict(np.full(count, status, np.int8), *np.ones((7, count)))._replace(variance=np.full(count, np.inf))


def _first_routes(model: Model, intervals: Intervals, rows: np.ndarray) -> Iterator[Group]:
    """One route for each interval, from the straight line, on a mesh that is fine enough to follow it."""
    own = select_rows(intervals, rows)
    levels = level_for_rate(at_ends(model, own).rate.max(0), own.duration)
    levels = np.maximum(levels, level_for_time(model, own.start_time, own.duration, (own.start + own.end) / 2))
    for retry in range(_RETRIES, -1, -1):
        planned, levels = levels, np.zeros_like(levels)
        for level in np.unique(planned[planned > 0]).tolist():
            part = select_rows(own, places := np.flatnonzero(planned == level))
            line = straight_routes(model, part, elapsed_at(level))
            routes, heights = improved(_SEED, model, part, line, level, _ITERATIONS)
            rates, nearness = _rates(model, part, routes, level)
            needed = level_for_rate(rates.max(1) / 2, part.duration)
            needed = np.maximum(needed, as_level(nearness.mean(1) * part.duration / _STEP_BY_BOUNDS).clip(max=256))
            needed = np.where(heights > -1e6, np.minimum(needed, 8 * level), 2 * level)
            again = (needed > level) & (level < MOST_LEVEL) & (retry > 0)
            levels[places[again]] = np.minimum(needed[again], MOST_LEVEL)
            yield Group(rows[places], level, routes, _blank(len(places))).only(~again)


def _rates(model: Model, intervals: Intervals, routes: Routes, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Along each first route: the drift's rate, and the rate at which the noise would reach a bound."""
    points = np.arange(0, level, max(level // 32, 2))
    times = intervals.start_time[:, None] + intervals.duration[:, None] * elapsed_at(level)[points]
    local, (lower, upper) = local_at(model, times, states := routes.centre[:, points, 0]), bounds(model)
    return local.rate, np.max(local.variance / np.minimum(states - lower, upper - states) ** 2, -1)


def _widened(model: Model, intervals: Intervals, group: Group) -> Iterator[Group]:
    """The group, with more routes for intervals that are long, improbable or poorly weighed."""
    if not len(group.rows):
        return
    own, count, level = select_rows(intervals, group.rows), len(intervals.duration), group.level
    pilot = run_pilot(derive(_SEED, 0), model, own, group.routes, level, max(_PILOT_LANES // 8 // count, 1))
    span = _rates(model, own, group.routes, level)[0].mean(1) * own.duration
    effort = np.einsum("nkm,k->n", group.routes.control[:, :-1, 0] ** 2, np.diff(elapsed_at(level))) / sizes(model)[0]
    few = count <= _FEW_INTERVALS
    doubted = (
        (pilot.efficiency < (0.5 if few else 0.15))
        | (span > (1 if few else 3))
        | (span**2 * effort > (5 if few else 25))
    )
    yield group.only(~doubted)
    for place in np.flatnonzero(doubted):
        one = group.only(np.array([place]))
        lanes = max(_PILOT_LANES // 2 // count, 2048)
        found = search(derive(_SEED, 2 + place), model, select_rows(own, [place]), one.routes, level, lanes)
        verdict = _blank(1, Status.OK if found.complete else Status.POOR_MIXING)
        yield one._replace(
            routes=found.routes, verdict=verdict._replace(log_density=found.log_density, variance=found.variance)
        )


def _with_steps(model: Model, intervals: Intervals, group: Group) -> Iterator[Group]:
    """The group at the levels where halving the step no longer matters, with its verdicts."""
    count, losses = len(intervals.duration), 0
    pending = [(group, max(_PILOT_LANES // 4 // count, _FEWEST_LANES))]
    wanted = np.clip(_MOST_EFFECTIVE / count, _FEWEST_EFFECTIVE, _MOST_EFFECTIVE)
    most = max(_MOST_LANES // count, 16 * _FEWEST_LANES)
    while pending:
        group, lanes = pending.pop()
        if not len(group.rows):
            continue
        own, finer, seed = select_rows(intervals, group.rows), group.refined(2 * group.level), derive(_SEED, 1)
        coarse = run_pilot(seed, model, own, group.routes, group.level, lanes, doubled=True)
        fine = run_pilot(seed, model, own, finer.routes, finer.level, lanes)
        change, variance = _step_errors(coarse, fine)
        excess = np.nan_to_num(np.abs(change) - 3 * np.sqrt(variance)).max(1)
        lossy = coarse.lost > _LOST_SHARE
        refine = (
            ((excess > _STEP_ERROR) | (lossy & (losses < _RETRIES)))
            & (coarse.effective > 0)
            & (group.level < MOST_LEVEL)
        )
        losses += lossy.any()
        enlarge = ~refine & (coarse.effective > 0) & (coarse.effective < wanted / 2) & (lanes < most)
        moved = finer._replace(
            verdict=group.verdict._replace(
                log_density=group.verdict.log_density + change[:, 0], variance=group.verdict.variance + variance[:, 0]
            )
        )
        pending += [(moved.only(refine), lanes), (group.only(enlarge), min(4 * lanes, most))]

        heavy = (np.minimum(coarse.tail_index, fine.tail_index) > _HEAVY_TAIL) & (coarse.efficiency < 0.1)
        # The search's last and widest mixture is an independent run, on a mesh that may have been coarser.
        chance = 3.5 * np.sqrt(group.verdict.variance + 1 / np.maximum(coarse.effective, 1))
        apart = np.abs(coarse.log_density - group.verdict.log_density) > _DOUBTFUL_ERROR + chance
        status = np.where(
            (coarse.efficiency < _LEAST_EFFICIENCY) | (coarse.effective < 20) | heavy | apart, Status.POOR_MIXING, 0
        )
        status = np.where(excess > _DOUBTFUL_ERROR, Status.COARSE_STEP, np.maximum(status, group.verdict.status))
        status = np.where(coarse.effective > 0, np.where(lossy, Status.NEAR_BOUNDARY, status), Status.NOT_FINITE)
        done = ~refine & ~enlarge
        check_arrivals(model, select_rows(own, done), group.rows[done], select_rows(coarse, done))
        density = coarse.log_density, 1 / np.maximum(coarse.effective, 1), coarse.lane_variance
        worth = np.maximum(np.minimum(coarse.efficiency, fine.efficiency), 1e-6), _proposals_a_row(coarse)
        verdict = Verdict(status.astype(np.int8), *worth, *density, -4 / 3 * change[:, 0], 16 / 9 * variance[:, 0])
        # Where so few intervals are asked for, an error that cannot be ruled out is worth twice the steps.
        unsure = (np.abs(change[:, 0]) + np.sqrt(variance[:, 0]) > _STEP_ERROR) & (count <= _FEW_INTERVALS)
        unsure &= group.level < MOST_LEVEL
        yield group._replace(verdict=verdict).only(done & ~unsure)
        yield finer._replace(verdict=verdict._replace(bias=verdict.bias / 4)).only(done & unsure)


def _step_errors(coarse: Pilot, fine: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """What halving the step changes in the log density and in two moments halfway; and the variance of that."""
    shares = fine.weights[..., None]
    centre = np.sum(shares * fine.middle, 1, keepdims=True)
    scale = np.sqrt(np.sum(shares * (fine.middle - centre) ** 2, 1, keepdims=True))

    def estimates(pilot: Pilot) -> tuple[np.ndarray, np.ndarray]:
        scores, shares = (pilot.middle - centre) / scale, pilot.weights[..., None]
        features = np.concatenate([scores, scores**2 / 2], -1)
        means = np.sum(shares * features, 1, keepdims=True)
        return np.hstack([pilot.log_density[:, None], means[:, 0]]), np.concatenate(
            [shares, shares * (features - means)], -1
        )

    change, influence = (after - before for before, after in zip(estimates(coarse), estimates(fine), strict=True))
    return change, np.sum((influence[:, ::2] + influence[:, 1::2]) ** 2, 1)


def _proposals_a_row(pilot: Pilot) -> np.ndarray:
    """A proposal is taken twice only if its weight is this many times the mean."""
    relative, counts = pilot.weights * pilot.log_weights.shape[1], np.full(len(pilot.miss), MOST_PROPOSALS)
    for count in 2 ** np.arange(np.log2(MOST_PROPOSALS) - 1, -1, -1):
        few_repeats = np.maximum(relative - count, 0).mean(1) < _REPEATED_SHARE
        counts[
            (few_repeats & (count * pilot.efficiency > 0.9)) | (count * pilot.efficiency > (4 if count < 64 else 1.5))
        ] = count
    return counts
