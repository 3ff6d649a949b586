"""Looking for the routes that one guide would miss, and mixing them.

Weights say nothing of a route that no proposal takes. So routes are started afresh from free paths, with more noise
than the model's, that turn to the end at different times. Rounds of them go on until one finds nothing new, or
the budget is spent.

That is needless where free paths often come near the end. They then take every route in its due share, so a guide that
leaves them alone until shortly before the end misses none, and one pilot with such guides settles the matter.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._numerics import derive
from .._runtime import Array, float_type, joined_rows, select_rows
from .._sde import Intervals, Model
from .budget import SEARCH_SHARE, can_afford, route_work, work_of
from .free_paths import free_paths
from .guides import Routes, plain_routes, regridded
from .local import at_ends
from .meshes import elapsed_at
from .pilots import RoutePilot, run_pilot
from .routes import held_routes, improved
from .scheme import bounds, sizes

_MIXTURES = (1, 4, 16, 32, 96)  # the numbers of routes that are compiled for
_ROUNDS = (32, 32, 32, 96, 96, 96, 96)  # the routes in each
_KEPT = (16, 16, 32, 64, 64, 64, 64)  # of those, for the next
_ITERATIONS = (12, 6)  # in turn: routes that have not settled differ more
_POINTS = 32
_NO_GAIN = 1.3  # a ratio of the weights' second moments
_NO_GAIN_ALONE = 1.8  # likewise over a lone route, whose proposals need no weighing by others and cost far less
_GOOD = 8  # such a moment, over the squared mean
_FAIR = 1.6  # likewise, beyond which a search is worth its time for the efficiency alone
_WIDENING = 1.6  # of a route's spread, which suits a drift that bends within it
_EVEN_SHARE = 0.2  # of the proposals, dealt equally among the routes
_FEWEST_EFFECTIVE = 20
_PATIENCE = 4  # rounds that are spent on efficiency alone
_MISSED, _OUT_OF_REACH = 0.02, 30  # a share of the law, and its weights over the best mixture's second moment
_JUDGES = 1024  # proposals by which mixtures are compared
_FORGETTING = np.array([0, 0, 1, 3])  # the dampings of a route and of its copies, in the model's own rates
_LOOK_LANES = 4096
_SIGHTINGS = 3  # of those, that must take a route of the share `_MISSED`


class Found(NamedTuple):
    routes: Routes
    complete: bool  # whether the last round found nothing new, and the same density as the one before
    log_density: Array  # in the last round
    variance: Array


def quick_look(
    seed: Array, model: Model, interval: Intervals, route: Routes, level: int, log_density: float, span: float
) -> Found | None:
    """In place of a `search`, unless it shows another route or uneven weights. The `span` is in time scales."""
    if not _free_paths_suffice(model, interval, log_density, span):
        return None
    count = len(_FORGETTING)
    copies = route.along(lambda leaf: leaf.repeat(count, 2))
    copies = dataclasses.replace(
        copies,
        spread=copies.spread * np.where(np.arange(count) % 2, _WIDENING, 1)[:, None],
        damping=copies.damping + max(span, 1) * _FORGETTING[:, None],
        log_share=np.full((1, count), -np.log(count)),
    )
    pilot = run_pilot(seed, model, interval, copies, level, _LOOK_LANES)
    if not pilot.effective[0] or (mixtures := _Mixtures(pilot)).least > _FAIR or mixtures.missed(np.ones(1)) > _MISSED:
        return None
    return Found(_fewest(copies, mixtures, 1), True, pilot.log_density, 1 / pilot.effective)


def _free_paths_suffice(model: Model, interval: Intervals, log_density: float, span: float) -> bool:
    """Whether so many of them would take any route that matters.

    From wherever a path is half a time scale before the end, its density of arriving is at most the peak of the noise's
    over that time. So a route with some share of the bridges has, among free paths, at least that share times the ratio
    of the interval's density to that peak.
    """
    ends = at_ends(model, interval)
    memory = 0.5 / np.maximum(ends.rate[1], max(span, 1) / interval.duration)
    covariance = np.nan_to_num(ends.noise[1] @ ends.noise[1].swapaxes(1, 2)) * memory[:, None, None]
    ratio = np.exp(log_density + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2)
    return bool(ratio[0] * _MISSED * _LOOK_LANES * np.mean(_FORGETTING > 0) > _SIGHTINGS)


def search(seed: Array, model: Model, interval: Intervals, route: Routes, level: int, lanes: int) -> Found:
    """For one interval, whose first `route` is known. All arrays have a batch axis of length one."""
    random, kept, earlier, complete = np.random.default_rng(np.asarray(seed)), route, None, False
    for number, size in enumerate(_ROUNDS):
        work = work_of(model, lanes, level, size) + route_work(model, size * _ITERATIONS[number % 2], level)
        if not can_afford(work, SEARCH_SHARE):
            break
        stream = derive(seed, number)
        fresh = _fresh_routes(stream, random, model, interval, kept, level, size - kept.count, number)
        joined = _joined(kept, fresh, 0.5 if number else 1 / size)
        pilot = run_pilot(stream, model, interval, joined, level, lanes)
        if not pilot.effective[0]:
            continue
        routes, mixtures = joined, _Mixtures(pilot)
        before = mixtures.cost(np.exp(kept.log_share[0]), np.arange(kept.count))
        estimate = pilot.log_density[0], 1 / pilot.effective[0]
        agreed = earlier is None or abs(estimate[0] - earlier[0]) < 0.03 + 3.5 * np.sqrt(estimate[1] + earlier[1])
        complete = (
            agreed and pilot.effective[0] > _FEWEST_EFFECTIVE and mixtures.missed(np.exp(kept.log_share[0])) < _MISSED
        )
        settled = before < _NO_GAIN ** (1 + (number > 0)) * mixtures.least and mixtures.least < _GOOD
        if complete and (settled or number >= _PATIENCE):
            break
        kept = _mixed(routes, *mixtures.best(_KEPT[number]))
        earlier = estimate
    if earlier is None and not complete:
        return Found(route, False, np.zeros(1), np.full(1, np.inf))
    # A few routes look better than they are on the very proposals that chose them, so the search's effort counts.
    return Found(_fewest(routes, mixtures, min(4 ** (number - 1), 32)), bool(complete), *np.reshape(estimate, (2, 1)))


def _fewest(routes: Routes, mixtures: "_Mixtures", least: float) -> Routes:
    """The smallest mixture of at `least` so many routes that is nearly as good as all of them."""
    for size in _MIXTURES:
        chosen, shares = mixtures.best(size)
        alone_but_held = size == 1 and (routes.tilt[:, :, chosen].any() or routes.damping[:, :, chosen].any())
        tolerated = _NO_GAIN_ALONE if size == 1 else _NO_GAIN
        enough = size >= least and mixtures.cost(shares, chosen) < tolerated * mixtures.least
        if size == routes.count or (enough and not alone_but_held):
            break
    return _mixed(routes, chosen, shares)


def _joined(kept: Routes, fresh: Routes, weight: float) -> Routes:
    """The fresh routes come as a batch, and share equally what the kept ones' `weight` leaves."""
    shares = np.append(weight * np.exp(kept.log_share), np.full(count := len(fresh.centre), (1 - weight) / count))
    joined = kept.along(lambda old, new: np.concatenate([old, new.swapaxes(0, 2)], 2), fresh)
    return dataclasses.replace(joined, log_share=np.log(shares)[None])


def _mixed(routes: Routes, chosen: np.ndarray, shares: np.ndarray) -> Routes:
    order = np.argsort(-shares)
    shares = (1 - _EVEN_SHARE) * shares[order] + _EVEN_SHARE / len(shares)
    return dataclasses.replace(routes.along(lambda leaf: leaf[:, :, chosen[order]]), log_share=np.log(shares)[None])


def _fresh_routes(
    seed: Array,
    random: np.random.Generator,
    model: Model,
    interval: Intervals,
    kept: Routes,
    level: int,
    count: int,
    number: int,
) -> Routes:
    """A batch of single routes: new ones, and after the first round also kept ones that are taken earlier or later."""
    elapsed, varied = elapsed_at(level), count // 2 * (number > 0)
    centre = _turning_paths(seed, random, model, interval, level, count - varied)[:, :, None].astype(float_type())
    starts = [plain_routes(centre, kept.powers.repeat(len(centre), 0), sizes(model)[1])]
    for source in random.choice(kept.count, varied, p=np.exp(kept.log_share[0]) / np.exp(kept.log_share[0]).sum()):
        shift = random.normal(0, 0.12) * np.minimum(np.minimum(elapsed, 1 - elapsed) * 10, 1)
        warped = np.maximum.accumulate(np.clip(elapsed + shift, 0, 1))
        starts.append(regridded(_mixed(kept, np.array([source]), np.ones(1)), elapsed, warped))
    start = joined_rows(starts)
    start = dataclasses.replace(start, tether=0 * start.tether, tilt=0 * start.tilt, damping=0 * start.damping)
    # Held routes cross barriers, and free ones suit large noise. The kind that has served gets more tries.
    served = np.exp(kept.log_share[0]) @ kept.tilt[0].any((0, 2)) if number else 0.6
    held = random.permutation(count) < np.clip(served, 0.3, 0.9) * count
    iterations = _ITERATIONS[number % 2]
    parts = [select_rows((select_rows(interval, np.zeros(count, int)), start), chosen) for chosen in (held, ~held)]
    damping = parts[1][1].damping[1::2]
    damping += np.exp(random.uniform(0, np.log(level), (len(damping), 1, 1, 1)))
    free = improved(seed, model, *parts[1], level, iterations)[0]
    free.spread[::3] *= _WIDENING
    crossing = held_routes(seed, model, *parts[0], level, iterations, np.exp(random.uniform(-1.2, 0.4, held.sum())))
    return joined_rows([free, crossing])


def _turning_paths(
    seed: Array, random: np.random.Generator, model: Model, interval: Intervals, level: int, count: int
) -> np.ndarray:
    """(count, points, components): free paths that turn to the end, at times spread over the whole interval."""
    gains, elapsed, (start,), (end,) = np.array([1, 1.5, 2.5, 4]), elapsed_at(level), interval.start, interval.end
    clock = interval.start_time[0], interval.duration[0]
    free = free_paths(seed, model, np.tile(start, (len(gains), 1)), *clock, gains, _POINTS, 2 * level)
    free = np.concatenate([np.broadcast_to(start, free[:, :, :1].shape), free], 2)
    free = np.where(np.isfinite(free).all((2, 3), keepdims=True), free, start)
    scale = free[0].std(0).max(0) + 1e-30
    paths = np.empty((count, len(elapsed), len(start)))
    for row, arrival in enumerate(random.permutation((np.arange(count) + random.uniform(0.3, 1, count)) / count)):
        options = free[row % len(gains), random.choice(free.shape[1], 8 if row % 3 else 1)]
        arrival = 1.0 if row % 5 == 0 else arrival
        # Of a few free paths, the one that is then nearest to the end.
        path = options[np.argmin(np.sum(((options[:, round(arrival * _POINTS)] - end) / scale) ** 2, axis=1))]
        path = np.stack([np.interp(elapsed, np.linspace(0, 1, _POINTS + 1), x) for x in path.T], 1)
        span = min(arrival, max(np.exp(random.uniform(np.log(4 / level), 0)), 2 / level))
        share = np.clip(1 + (elapsed - arrival) / span, 0, 1)[:, None]
        detour = np.sin(np.pi * share) * random.normal(0, 0.5, len(start)) * scale * np.max(np.abs(end - start) / scale)
        straight = (1 - share) * path + share * end
        inside = (straight + detour > bounds(model)[0]) & (straight + detour < bounds(model)[1])
        paths[row] = straight + detour * inside.all(0) * (row % 2)
    return paths


class _Mixtures:
    """The second moment that the weights would have with other shares of the routes, judged on one pilot."""

    def __init__(self, pilot: RoutePilot) -> None:
        weights = pilot.weights[0]
        # The rare heavy proposals decide a second moment, so they are sure to be among the judges.
        inclusion = np.minimum(_JUDGES / 2 * (weights + weights**2 / np.sum(weights**2)), 1)
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(inclusion) + 0.5), prepend=0) > 0)
        self._weights = weights[rows] / inclusion[rows]
        self._densities = np.exp(np.clip(pilot.log_density[0] - pilot.by_route[0, rows], -30, 30))
        every = np.arange(self._densities.shape[1])
        self.least = self.cost(self._balanced(every, np.full(len(every), 1 / len(every)), 40))
        self._chosen = np.array([np.argmin(self._weights @ (1 / self._densities))])
        self._shares = {1: np.ones(1)}

    def cost(self, shares: np.ndarray, chosen: Array = slice(None)) -> float:
        return float(self._weights @ (1 / (self._densities[:, chosen] @ shares)))

    def missed(self, shares: np.ndarray) -> float:
        """The share of the law that the first routes hardly reach."""
        return float(self._weights @ (self._densities[:, : len(shares)] @ shares < 1 / (_OUT_OF_REACH * self.least)))

    def _balanced(self, chosen: np.ndarray, shares: np.ndarray, iterations: int) -> np.ndarray:
        densities = self._densities[:, chosen]
        for _ in range(iterations):
            shares = shares * np.sqrt(self._weights / (densities @ shares) ** 2 @ densities)
            shares /= shares.sum()
        return shares

    def best(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """So many routes, added one at a time, and their shares."""
        while (count := len(self._chosen)) < size:
            shares, part = self._shares[count], 0.5 / (count + 1)
            mixed = (1 - part) * self._densities[:, self._chosen] @ shares
            costs = self._weights @ (1 / (mixed[:, None] + part * self._densities))
            costs[self._chosen] = np.inf
            self._chosen = np.append(self._chosen, np.argmin(costs))
            self._shares[count + 1] = self._balanced(self._chosen, np.append((1 - part) * shares, part), 6)
        return self._chosen[:size], self._shares[size]
