"""Finding the particles' route and step on the host, by pilot runs with fixed draws.

Each pilot's weighted moments are the route of the next, as in Gauss and Newton's method. A wrong guide loses likelihood
or wastes particles, and a pilot shows both, so the best is kept.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._general import bounds, is_degenerate, level_for_time, local_at
from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import float_type, in_threads, to_host
from ..._sde import is_linear
from .guides import Route
from .particles import combined, island
from .stand_in import filtered
from .timeline import Layout, Rows, layout_of, nodes_of

PILOT_LANES, SPARE_ROOM = 512, 4
_SEED = np.array([0, 15], np.uint32)
_STEP_IN_TIME_SCALES, _MOST_STEPS, _MOST_NODES = 0.4, 2**10, 2**21
_MOST_PILOTS = 10
_GOOD_COST = 0.15  # a pilot's variance for 300 rows, below which no other start is tried
_STEP_ERROR = 0.1  # of the log-likelihood, for 1,000 rows
COLLAPSED = 4.0  # an effective size that cannot be trusted


class Cloud(NamedTuple):
    """The moments of the state at each node of a layout, in float64."""

    layout: Layout
    centre: np.ndarray
    covariance: np.ndarray

    def on(self, layout: Layout) -> "Cloud":
        clock = self.layout.clock
        place = np.interp(layout.clock, clock, np.arange(len(clock)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        moments = ((own[below].T + (own[above] - own[below]).T * (place - below)).T for own in self[1:])
        return Cloud(layout, *moments)

    def towards(self, other: "Cloud", share: float) -> "Cloud":
        return Cloud(self.layout, *(a + share * (b - a) for a, b in zip(self[1:], other[1:], strict=True)))


class Trusts(NamedTuple):
    """The last fields of a `Route`."""

    reach: float = 1
    trust: float = 1
    noise_trust: float = 1
    lenient: bool = False


class Pilot(NamedTuple):
    cloud: Cloud  # that it was guided by
    trusts: Trusts
    found: Cloud
    heights: np.ndarray  # of its islands
    cost: float  # the variance of one, by the weights: that misses what builds up over many rows, but is steady
    variance: float  # likewise, by how the islands differ
    sizes: np.ndarray  # effective, at each node
    strain: float
    halvings: int = 1  # the factor by which its steps outnumber those that the model's rates ask for

    @property
    def merit(self) -> float:
        return float(np.nan_to_num(self.heights.mean() - 2 * np.sqrt(self.cost) - self.cost, nan=-np.inf))


def route_of(hidden: Hidden, cloud: Cloud, trusts: Trusts) -> Route:
    variance = np.maximum(np.einsum("kii->ki", cloud.covariance), 0)
    scale = np.sqrt(np.median(variance, 0) + cloud.centre.var(0))
    scale = np.where(scale > 0, scale, np.abs(cloud.centre).max(0) + 1e-6)
    spread = np.sqrt(variance) + 1e-3 * scale
    lower, upper = bounds(hidden.model)
    margin = np.minimum(0.05 * spread + 1e3 * np.finfo(float_type()).eps * np.abs(cloud.centre), (upper - lower) / 4)
    correlation = cloud.covariance / spread[:, None] / spread[..., None]
    values, directions = np.linalg.eigh(correlation)
    root = spread[..., None] * (directions * np.sqrt(np.maximum(values, 0))[:, None]) @ directions.swapaxes(1, 2)
    # Blind particles must not be tethered to a route that knows nothing.
    spread = spread * (1e4 if trusts.lenient else 1)
    padding = len(cloud.layout.row) - len(spread)
    columns = (
        np.pad(own, [(0, padding)] + [(0, 0)] * (own.ndim - 1), "edge").astype(float_type())
        for own in (np.clip(cloud.centre, lower + margin, upper - margin), spread, root)
    )
    return Route(*columns, *(np.asarray(own, float_type()) for own in trusts[:3]), np.asarray(trusts.lenient))


def normal_cloud(hidden: Hidden, rows: Rows, layout: Layout, pieces: int) -> Cloud:
    """That of Kalman's filter. It may have run off to NaN."""
    result = to_host(filtered(hidden, nodes_of(rows, layout), pieces))
    return Cloud(layout, *(own[: int(layout.count)].astype(float) for own in (result.mean, result.covariance)))


def _first_cloud(hidden: Hidden, rows: Rows, layout: Layout) -> Cloud:
    """The first state's at every node, with any exact values."""
    mean, covariance = hidden.first_moments()
    centre = np.tile(mean, (count := int(layout.count), 1))
    centre[:, list(hidden.exact_places)] = rows.values[layout.row[:count], : len(hidden.exact_places)]
    return Cloud(layout, centre, np.broadcast_to(covariance, (count, *covariance.shape)))


def steps_for(hidden: Hidden, rows: Rows, cloud: Cloud) -> np.ndarray:
    """For each interval, from the model's rates along the cloud. A linear model's steps are exact."""
    if is_linear(hidden.model):
        return np.ones(len(rows), int)
    arrivals, row = cloud.layout.arrivals, cloud.layout.row[: len(cloud.centre)]
    lower, upper = bounds(hidden.model)
    centre = np.clip(np.nan_to_num(cloud.centre), lower, upper)
    local = local_at(hidden.model, rows.time[row], centre)
    rates = np.maximum.reduceat(local.rate, np.append(0, arrivals[:-1] + 1))
    rates = np.clip(rates, *np.quantile(rates, [0.5, 0.95]) * [1, 4])
    counts = rates * rows.duration / _STEP_IN_TIME_SCALES
    times = level_for_time(hidden.model, rows.time - rows.duration, rows.duration, centre[arrivals])
    with np.errstate(all="ignore"):
        rough = np.mean(is_degenerate(local._replace(noise=np.nan_to_num(local.noise[:64], posinf=0, neginf=0)))) > 0.5
    least = np.ceil((4 if rough else 2) * np.sqrt(np.maximum(rows.duration / np.median(rows.duration) / 1.1, 1)) - 1e-6)
    most = max(min(_MOST_STEPS, _MOST_NODES // len(rows)), 2)
    return np.minimum(np.ceil(np.max([counts, least, np.where(times > 8, times, 0)], 0)), most).astype(int)


def rough_cloud(hidden: Hidden, rows: Rows, pieces: int) -> tuple[Cloud, bool]:
    """On steps that suit it; and whether Kalman's filter gave it, or else only the first state is known."""
    first = _first_cloud(hidden, rows, layout_of(rows.opens, 1))
    layout = layout_of(rows.opens, steps_for(hidden, rows, first), spare=SPARE_ROOM)
    for factor in (1, 4):
        trial = layout_of(rows.opens, layout.counts * factor, len(layout.row))
        if _is_finite(cloud := normal_cloud(hidden, rows, trial, pieces)):
            layout = layout_of(rows.opens, steps_for(hidden, rows, cloud), len(layout.row), SPARE_ROOM)
            again = normal_cloud(hidden, rows, layout, pieces)
            return again if _is_finite(again) else cloud, True
    return first.on(layout), False


def _is_finite(cloud: Cloud) -> bool:
    return bool(np.abs(cloud.centre).max() < 1e15 and np.abs(cloud.covariance).max() < 1e30)


class Pilots:
    def __init__(self, hidden: Hidden, rows: Rows, pieces: int) -> None:
        self.hidden, self.rows, self.pieces, self.runs = hidden, rows, pieces, 0

    def run(self, cloud: Cloud, trusts: Trusts = Trusts(), islands: int = 2) -> Pilot:  # noqa: B008
        route, count = route_of(self.hidden, cloud, trusts), len(cloud.centre)
        inputs = self.hidden, nodes_of(self.rows, cloud.layout), route, self.pieces, PILOT_LANES, "moments"
        seeds, self.runs = derive(_SEED, self.runs + np.arange(islands)), self.runs + islands
        results = in_threads([lambda seed=seed: to_host(island(seed, *inputs)) for seed in seeds])  # type: ignore[misc]
        terms, sizes, costs, means, covariances = (
            np.array([(*course[:3], *course.kept)[field][:count] for course, _ in results], float) for field in range(5)
        )
        with np.errstate(all="ignore"):
            apart = means - means.mean(0)
            covariance = np.mean(covariances + apart[..., None] * apart[..., None, :], 0)
            # Few particles say little of a covariance.
            share = (sizes.sum(0) / (sizes.sum(0) + 2 * self.hidden.size))[:, None, None]
            found = Cloud(
                cloud.layout, route.centre[:count] + means.mean(0), share * covariance + (1 - share) * cloud.covariance
            )
        strain = float(np.nan_to_num(results[0][1][:count], nan=np.inf).mean())
        cost = max(float(costs.sum(1).mean()), 0)
        variance = max(float(np.nan_to_num(combined(terms)[2], nan=1e30)), cost)
        return Pilot(
            cloud, trusts, found if _is_finite(found) else cloud, terms.sum(1), cost, variance, sizes.max(0), strain
        )

    def is_good(self, pilot: Pilot) -> bool:
        return pilot.cost < _GOOD_COST * max(len(self.rows) / 300, 1) and pilot.sizes.min() > 2 * COLLAPSED

    def improved(self, best: Pilot, most: int = _MOST_PILOTS) -> Pilot:
        """Until two pilots in turn gain nothing. After a loss the route moves only part of the way."""
        latest, idle, share = best, 0, 1.0
        for _ in range(most):
            if best.cost < 1e-3 and best.trusts == Trusts():
                break
            latest = self.run(latest.cloud.towards(latest.found, share))
            noise = 2 * np.sqrt((best.variance + min(latest.variance, 2 * best.variance)) / 2)
            gains = latest.cost < 0.8 * best.cost or latest.heights.mean() > best.heights.mean() + noise
            idle = 0 if gains and latest.merit > best.merit - noise else idle + 1
            if latest.merit > best.merit or (latest.cost < best.cost and latest.merit > best.merit - noise):
                best = latest
            elif not latest.merit > best.merit - 3 * noise - 1:
                latest, share = best, share / 2
            if idle > (0 if self.is_good(best) and best.trusts == Trusts() else 2):
                break
        return best

    def from_cloud(self, cloud: Cloud) -> Pilot:
        """A guide that looks no further than the next observation is a safe start."""
        first = self.run(cloud, Trusts(reach=0, noise_trust=0))
        return self.improved(_better(first, self.run(first.found, Trusts(noise_trust=0))))

    def from_nothing(self, layout: Layout) -> Pilot:
        """Blind particles cannot run off as a linearisation can."""
        blind = self.run(_first_cloud(self.hidden, self.rows, layout), Trusts(0, 0, 0, True))
        return self.from_cloud(blind.found.on(self.finer(layout, steps_for(self.hidden, self.rows, blind.found))))

    def finer(self, layout: Layout, counts: Any) -> Layout:
        return layout_of(self.rows.opens, np.maximum(counts, layout.counts), len(layout.row), 2)

    def best(self, known: Pilot | None = None) -> Pilot:
        """From the pilot of parameters nearby, if one is `known`."""
        pilots = []
        if known is not None:
            counts, layout = steps_for(self.hidden, self.rows, known.found), known.cloud.layout
            # The step keeps its halvings, and follows the rates down as well as up.
            layout = layout_of(self.rows.opens, np.minimum(counts * known.halvings, _MOST_STEPS), len(layout.row), 2)
            pilots.append(
                self.improved(self.run(known.found.on(layout), known.trusts))._replace(halvings=known.halvings)
            )
            if self.is_good(pilots[0]) or pilots[0].cost < 2 * known.cost < 20 * max(len(self.rows) / 300, 1):
                return pilots[0]
        cloud, is_normal = rough_cloud(self.hidden, self.rows, self.pieces)
        cloud = (
            cloud if known is None else cloud.on(layout_of(self.rows.opens, cloud.layout.counts, len(layout.row), 2))
        )
        if is_normal:
            pilots.append(self.from_cloud(cloud))
        if not any(map(self.is_good, pilots)):
            pilots.append(self.from_nothing(cloud.layout))
        best = max(pilots, key=lambda own: own.merit)
        if not self.is_good(best):
            # A law with several modes, or with heavy tails, is better served by a guide that claims less.
            modest = [Trusts(0.5), Trusts(0), Trusts(0.7, 0.5), Trusts(0, 0, 0)][: 2 if self.hidden.exact_places else 4]
            best = max([best, *(self.run(best.found, trusts) for trusts in modest)], key=lambda own: own.merit)
        layout = self.finer(best.cloud.layout, steps_for(self.hidden, self.rows, best.found))
        return best if layout.count < 1.3 * best.cloud.layout.count else self.moved(best, layout)

    def moved(self, pilot: Pilot, layout: Layout, islands: int = 2) -> Pilot:
        first = self.run(pilot.found.on(layout), pilot.trusts)
        return self.run(first.found if first.cost > 1e-3 else first.cloud, pilot.trusts, islands)

    def halved(self, pilot: Pilot, islands: int = 2) -> Pilot | None:
        """With twice the steps, if there is room."""
        layout = pilot.cloud.layout
        if layout.count > _MOST_NODES / 2 or np.median(layout.counts) >= _MOST_STEPS:
            return None
        return self.moved(pilot, self.finer(layout, 2 * layout.counts), islands)._replace(halvings=2 * pilot.halvings)

    def settled(self, pilot: Pilot) -> tuple[Pilot, float]:
        """With the step halved until the likelihood no longer changes; and the error that the step still makes."""
        tolerance, error = _STEP_ERROR * max(len(self.rows) / 1000, 1), 0.0
        while not is_linear(self.hidden.model):
            islands = 2 * int(np.clip(np.ceil(pilot.variance / tolerance**2), 1, 8))
            if len(pilot.heights) < islands:
                pilot = self.run(pilot.cloud, pilot.trusts, islands)._replace(halvings=pilot.halvings)
            if (finer := self.halved(pilot, islands)) is None:
                return pilot, error or np.inf
            finer = (
                finer
                if self.is_good(finer) or finer.cost < 1.5 * pilot.cost
                else _better(finer, self.improved(finer, 3)._replace(halvings=finer.halvings))
            )
            change = abs(finer.heights.mean() - pilot.heights.mean())
            noise = np.sqrt(sum(own.variance / len(own.heights) for own in (pilot, finer)))
            if not change > max(tolerance / 2, 1.5 * noise):
                return pilot, float(np.nan_to_num(change))
            pilot, error = finer, change / 3
            if change < max(3 * tolerance, 3 * noise):
                break
        return pilot, error


def _better(one: Pilot, other: Pilot) -> Pilot:
    return one if one.merit > other.merit else other
