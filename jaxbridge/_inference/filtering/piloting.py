"""Finding the particles' route and step on the host, by pilot runs with fixed draws.

Each pilot's weighted moments are the route of the next, as in Gauss and Newton's method. A wrong guide loses likelihood
or wastes particles, and a pilot shows both, so the best is kept. Where the budget runs out, the error and the
warnings say what that one is worth.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._general import SEARCH_SHARE, WorkBudget, allowance, work_of
from ..._numerics import derive
from ..._observations import Hidden
from ..._sde import is_linear
from .guides import Route
from .islands import island_variance
from .meshing import MOST_NODES, MOST_STEPS, likely_error, steps_for
from .moments import Moments, Trusts, is_finite, kalman_moments, prior_moments, rough_moments, route_of
from .particles import on_all_cores
from .timeline import Layout, Rows, layout_of, nodes_of

PILOT_LANES = 512
_SEED = np.array([0, 15], np.uint32)
_MOST_PILOTS, _MOST_HALVINGS = 10, 16
_ROWS_AN_INTERVAL = 4  # that have the budget of one interval's bridges
# A pilot's variance for 300 rows: below the first no other start is tried, nor below the second if it was so nearby.
_GOOD_COST, _BEARABLE_COST = 0.15, 10.0
_SLIGHT_COST = 0.005  # likewise, below which two islands are enough, and no better guide would save anything
_STEP_ERROR = 0.1  # of the log-likelihood, for 1,000 rows
_TEMPERATURES = np.geomspace(0.1, 1, 10)
_FULL, _BLIND = Trusts(), Trusts(reach=0, trust=0, noise_trust=0)
# Guides that allow for the model's curves, or look less far ahead; and those that doubt the rows, or ignore them.
_MODEST = Trusts(caution=1), Trusts(reach=0.5, caution=1), Trusts(reach=0)
_DOUBTING = Trusts(reach=0.7, trust=0.5), _BLIND
COLLAPSED = 4.0  # an effective size that cannot be trusted


class Pilot(NamedTuple):
    moments: Moments  # that it was guided by
    trusts: Trusts
    found: Moments
    log_likelihoods: np.ndarray  # of its islands
    cost: float  # the variance of one, by the weights: that misses what builds up over many rows, but is steady
    variance: float  # likewise, by how the islands differ
    sizes: np.ndarray  # effective, at each node
    strain: float
    seeds: Any = None  # of its islands
    halvings: int = 1  # the factor by which its steps outnumber those that the model's rates ask for
    step_error: float | None = None  # of the log-likelihood, once the step is settled

    @property
    def log_likelihood(self) -> float:
        """Over a long series the islands differ too much for the mean of their likelihoods."""
        logs = self.log_likelihoods
        middle = np.median(logs) if self.variance > 2 else logsumexp(logs, b=1 / len(logs))
        return float(np.nan_to_num(middle, nan=-np.inf))

    @property
    def merit(self) -> float:
        return float(np.nan_to_num(self.log_likelihoods.mean() - 2 * np.sqrt(self.variance) - self.cost, nan=-np.inf))


class Pilots:
    def __init__(self, hidden: Hidden, rows: Rows, pieces: int) -> None:
        self.hidden, self.rows, self.pieces, self.runs = hidden, rows, pieces, 0
        self.length, self.budget = (
            max(len(rows) / 300, 1),
            WorkBudget(allowance(hidden.model, len(rows) // _ROWS_AN_INTERVAL, 0)),
        )

    def run(self, moments: Moments, trusts: Trusts = _FULL, islands: int = 2) -> Pilot:
        seeds, self.runs = derive(_SEED, self.runs + np.arange(islands)), self.runs + islands
        return self._run(seeds, moments, trusts, route_of(self.hidden, self.rows, moments, trusts))

    def repeated(self, pilot: Pilot, finer: Pilot) -> Pilot:
        """With the route and the Brownian motions of a `finer` pilot, so that much of their noise is the same."""
        moments = finer.moments.on(pilot.moments.layout)
        route = route_of(self.hidden, self.rows, moments, finer.trusts, finer.moments.layout)
        return self._run(finer.seeds, moments, finer.trusts, route)._replace(halvings=pilot.halvings)

    def _run(self, seeds: np.ndarray, moments: Moments, trusts: Trusts, route: Route) -> Pilot:
        count, nodes = len(moments.centre), nodes_of(self.rows, moments.layout)
        results = on_all_cores(seeds, self.hidden, nodes, route, self.pieces, PILOT_LANES, "moments")
        self.budget.spent += work_of(self.hidden.model, len(seeds) * PILOT_LANES, count)
        terms, sizes, costs, means, covariances = (
            np.array([(*course[:3], *course.kept)[field][:count] for course, _ in results], float) for field in range(5)
        )
        with np.errstate(all="ignore"):
            apart = means - means.mean(0)
            covariance = np.mean(covariances + apart[..., None] * apart[..., None, :], 0)
            # Few particles say little of a covariance.
            share = (sizes.sum(0) / (sizes.sum(0) + 2 * self.hidden.size))[:, None, None]
            covariance = share * covariance + (1 - share) * moments.covariance
            found = Moments(moments.layout, route.centre[:count] + means.mean(0), covariance)
        strain = float(np.nan_to_num(results[0][1][:count], nan=np.inf).mean())
        cost = max(float(costs.sum(1).mean()), 0)
        variance = max(float(np.nan_to_num(island_variance(terms), nan=1e30)), cost)
        found = found if is_finite(found) else moments
        return Pilot(moments, trusts, found, terms.sum(1), cost, variance, sizes.max(0), strain, seeds)

    @property
    def may_search(self) -> bool:
        return self.budget.affords(share=SEARCH_SHARE)

    def is_good(self, pilot: Pilot) -> bool:
        cost = max(pilot.cost, pilot.variance / 5)
        return cost < _GOOD_COST * self.length and pilot.sizes.min() > 2 * COLLAPSED

    def improved(self, best: Pilot, most: int = _MOST_PILOTS) -> Pilot:
        """Until pilots gain nothing: one for a good guide, else three. After a loss the route moves less far."""
        latest, idle, share = best, 0, 1.0
        for _ in range(most):
            if (best.cost < 1e-3 and best.trusts == _FULL) or not self.may_search:
                break
            latest = self.run(latest.moments.towards(latest.found, share))
            noise = 2 * np.sqrt((best.variance + min(latest.variance, 2 * best.variance)) / 2)
            gains = latest.cost < 0.8 * best.cost or latest.log_likelihoods.mean() > best.log_likelihoods.mean() + noise
            idle = 0 if gains and latest.merit > best.merit - noise else idle + 1
            # Merits are noisy and costs are steady, so a cheaper guide needs less merit to win, and a dearer one more.
            lead = -noise if latest.cost < 0.9 * best.cost else noise / 2 if latest.cost > 1.5 * best.cost else 0
            if latest.merit > best.merit + lead:
                best = latest
            elif not latest.merit > best.merit - 3 * noise - 1:
                latest, share = best, share / 2
            if idle > (0 if self.is_good(best) and best.trusts == _FULL else 2):
                break
        return best

    def with_caution(self, pilot: Pilot) -> Pilot:
        """If that costs no more. A guide that ignores the model's curves now and then meets a very large weight."""
        if pilot.trusts.caution or pilot.cost < _SLIGHT_COST * self.length:
            return pilot
        cautious = self.run(pilot.moments, pilot.trusts._replace(caution=1))
        return cautious if cautious.cost < pilot.cost and self.is_good(cautious) else pilot

    def from_moments(self, moments: Moments) -> Pilot:
        """A guide that looks no further than the next observation is a safe start."""
        first = self.run(moments, Trusts(reach=0, noise_trust=0, caution=1))
        return self.improved(_better(first, self.run(first.found, Trusts(noise_trust=0))))

    def blind_moments(self, layout: Layout) -> Moments:
        """Blind particles cannot run off as a linearisation can."""
        found = self.run(prior_moments(self.hidden, self.rows, layout), _BLIND._replace(lenient=True)).found
        return found.on(self.finer(layout, steps_for(self.hidden, self.rows, *found)))

    def tempered(self, moments: Moments) -> Pilot:
        """For data that pull the path far, as an outlier does. Their weight grows from a tenth, pilot by pilot."""
        for trust in _TEMPERATURES:
            moments = moments.towards(self.run(moments, Trusts(trust=trust, noise_trust=0, lenient=True)).found, 0.7)
        return self.improved(self.run(moments))

    def _in_room_of(self, layout: Layout, counts: Any) -> Layout:
        return layout_of(self.hidden.model, self.rows, counts, len(layout.row), 2)

    def finer(self, layout: Layout, counts: Any) -> Layout:
        return self._in_room_of(layout, np.maximum(counts, layout.counts))

    def best(self, known: Pilot | None = None) -> Pilot:
        """From the pilot of parameters nearby, if one is `known`."""
        pilots = []
        if known is not None:
            counts, layout = steps_for(self.hidden, self.rows, *known.found), known.moments.layout
            # The step keeps its halvings, and follows the rates down as well as up.
            layout = self._in_room_of(layout, np.minimum(counts * known.halvings, MOST_STEPS))
            followed = self.improved(self.run(known.found.on(layout), known.trusts))
            pilots.append(followed._replace(halvings=known.halvings, step_error=known.step_error))
            is_no_worse = followed.cost < 2 * known.cost and known.cost < _BEARABLE_COST * self.length
            if self.is_good(followed) or is_no_worse:
                return pilots[0]
        moments, is_normal = rough_moments(self.hidden, self.rows, self.pieces)
        moments = moments if known is None else moments.on(self._in_room_of(layout, moments.layout.counts))
        if is_normal:
            pilots.append(self.from_moments(moments))
        if not any(map(self.is_good, pilots)):
            pilots.append(self.from_moments(moments := self.blind_moments(moments.layout)))
        if self.may_search and not any(map(self.is_good, pilots)):
            pilots.append(self.tempered(moments))
        best = max(pilots, key=lambda pilot: pilot.merit)
        if self.may_search and not self.is_good(best):
            # A law with several modes, or with heavy tails, is better served by a guide that claims less.
            modest = _MODEST if self.hidden.exact_places else _MODEST + _DOUBTING
            best = max([best, *(self.run(best.found, trusts) for trusts in modest)], key=lambda pilot: pilot.merit)
        elif self.may_search:
            best = self.with_caution(best)
        layout = self.finer(best.moments.layout, steps_for(self.hidden, self.rows, *best.found))
        return best if layout.count < 1.3 * best.moments.layout.count else self.moved(best, layout)

    def moved(self, pilot: Pilot, layout: Layout, islands: int = 2) -> Pilot:
        """To other steps. A route that still serves is kept, since a new one may lead astray at a hard row."""
        first = self.run(pilot.moments.on(layout), pilot.trusts, islands)
        if first.cost < max(2 * pilot.cost, 1e-3) and self.is_good(first):
            return first
        second = self.run(first.found, pilot.trusts, islands)
        is_worse = second.cost > 2 * first.cost or second.merit < first.merit - 2 - 5 * np.sqrt(first.variance)
        return first if is_worse else second

    def halved(self, pilot: Pilot, islands: int = 2) -> Pilot | None:
        """With twice the steps, if there is room."""
        layout = pilot.moments.layout
        if layout.count > MOST_NODES / 2 or pilot.halvings >= _MOST_HALVINGS:
            return None
        finer = self.moved(pilot, self.finer(layout, 2 * layout.counts), islands)
        return finer._replace(halvings=2 * pilot.halvings, step_error=pilot.step_error)

    def settled(self, pilot: Pilot) -> Pilot:
        """With the step halved until the likelihood no longer changes, unless that was done nearby."""
        if pilot.step_error is not None or not np.isfinite(pilot.merit):
            return pilot
        pilot, error = self._halved_enough(pilot)
        return pilot._replace(step_error=error)

    def _halved_enough(self, pilot: Pilot) -> tuple[Pilot, float]:
        """Also the error that the step still makes."""
        tolerance, error = _STEP_ERROR * self.rows.thousands, 0.0
        while not is_linear(self.hidden.model):
            islands = 2 * int(np.clip(np.ceil(pilot.variance / 2 / tolerance**2), 1, 8 if error < 4 * tolerance else 2))
            if (finer := self.halved(pilot, islands)) is None:
                return pilot, 3 * error  # it shrinks more slowly than it should
            if not (self.is_good(finer) or finer.cost < 1.5 * pilot.cost):
                finer = _better(finer, self.improved(finer, 6)._replace(halvings=finer.halvings))
            if finer.variance > 10 * pilot.variance + 5:  # nothing can be learnt from it
                return pilot, max(error, np.sqrt(pilot.variance))
            pilot = self.repeated(pilot, finer)
            change = np.nan_to_num(abs(finer.log_likelihood - pilot.log_likelihood))
            noise = _noise_of_change(pilot, finer)
            # A change may hide in the noise, unless the steps' own defects are too small for one.
            hidden = min(noise, likely_error(self.hidden, self.rows, *pilot.found))
            is_clear = change > 1.5 * noise
            if error < tolerance and hidden + change * is_clear < tolerance:
                return pilot, max(error, hidden, min(change, tolerance))
            # The error is of second order, so the change before also tells of it.
            measured = (change + hidden) / 3
            pilot, error = finer, max(measured if is_clear or not error else min(measured, error / 2), error / 4)
            if error < tolerance or not self.budget.affords():
                break
        return pilot, error


def exact_pilot(hidden: Hidden, rows: Rows, layout: Layout, pieces: int) -> Pilot:
    """Where Kalman's filter is exact, its moments are the route, and no run is needed."""
    moments = kalman_moments(hidden, rows, layout, pieces)
    return Pilot(moments, _FULL, moments, np.zeros(1), 0, 0, np.array(PILOT_LANES), 0)


def _noise_of_change(coarse: Pilot, fine: Pilot) -> float:
    """A few islands show little of their spread, so it counts as no less than part of what their weights show."""
    changes = np.nan_to_num(fine.log_likelihoods - coarse.log_likelihoods, nan=1e15)
    return float(np.sqrt(max(changes.var(ddof=1), (coarse.cost + fine.cost) / 4) / len(changes)))


def _better(one: Pilot, other: Pilot) -> Pilot:
    return one if one.merit > other.merit else other
