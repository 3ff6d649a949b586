"""Profile intervals: how far a parameter can go, with the others at their best, and still fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from .._numerics import derive, seed_of
from .._runtime import Array, warn
from .likelihoods import Likelihood, Purpose, choose, serving
from .panels import as_panel
from .parameters import ParameterSpace, flattened
from .problem import ExactProblem
from .results import Fit
from .unbounded import Unbounded

_MOST_STEPS, _FARTHEST = 16, 12.0  # the latter in unbounded coordinates, beyond which a limit is the bound itself
_TOLERANCE, _NOISY = 0.01, 0.15  # of the root of the deviance; and an error of the log-likelihood that deserves a word


class _Surface:
    """The log-likelihood in unbounded coordinates about the estimate."""

    def __init__(self, seed: Array, problem: Any, space: ParameterSpace, vector: np.ndarray, covariance: np.ndarray):
        self.seed, self.problem, self.space, self.error = seed, problem, space, 0.0
        self.scale = Unbounded(space, vector, np.sqrt(np.diag(covariance)))
        self.covariance = covariance / np.outer(slopes := self.scale.slopes(self.scale.start), slopes)
        self.plan: Likelihood | None = None

    def at(self, point: np.ndarray) -> Any:
        return self.problem.at(self.space.params(self.scale.vector(point)))

    def planned(self, point: np.ndarray, purpose: Purpose) -> Likelihood:
        if purpose is Purpose.ESTIMATE:
            return choose(self.at(point), purpose, self.planned(point, Purpose.CLIMB))
        self.plan = choose(self.at(point), purpose, self.plan).settled(self.at(point))
        return self.plan

    def value(self, point: np.ndarray) -> float:
        """As accurate as a fit's."""
        plan, there = self.planned(point, Purpose.ESTIMATE), self.at(point)
        if not plan.is_random:
            return plan.rough_value(self.seed, there)[0]
        value, variance = (np.sum(np.asarray(x), dtype=float) for x in plan.terms(derive(self.seed, 0), there)[:2])
        self.error = max(self.error, float(np.sqrt(variance)) if np.isfinite(value) else 0)
        return float(np.nan_to_num(value, nan=-np.inf))

    def crest(self, point: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The best point along the columns of `across`, which are about a standard error long."""
        plan = self.planned(point, Purpose.CLIMB)

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            there = point + across @ step
            found = plan.evaluate(self.seed, self.at(there))
            slope = flattened(found.pullback(np.zeros(0), 1))[self.space.free] * self.scale.slopes(there) @ across
            return (-found.direct, -slope) if np.isfinite(found.direct + slope.sum()) else (np.inf, 0 * step)

        if not across.size:
            return point
        options = {"gtol": 0.2 if plan.is_random else 0.08, "maxiter": 25}
        return point + across @ optimize.minimize(loss, np.zeros(across.shape[1]), jac=True, options=options).x

    def limit(self, place: int, sign: int, top: float, target: float, end: float) -> float:
        """Where the root of the deviance reaches the `target`, by secants. It goes no farther than `end`."""
        column, origin = self.covariance[place], self.scale.start
        sizes, axes = np.linalg.eigh(self.covariance - np.outer(column, column) / column[place])
        across = axes[:, 1:] * np.clip(np.sqrt(np.abs(sizes[1:])), 0, 1)
        across[place] = 0
        inner, outer, direction = (0.0, 0.0, origin), None, sign * column / column[place]
        distance = min(target * np.sqrt(column[place]), 1.0)
        for _ in range(_MOST_STEPS):
            distance = min(distance, end)
            try:
                point = self.crest(inner[2] + direction * (distance - inner[0]), across)
                root = np.sqrt(2 * max(top - self.value(point), 0))
            except ValueError:  # The model fails there.
                root = np.inf
            if root >= target:
                outer = distance, root
            elif distance == end:
                return np.inf
            else:
                gain = (root - inner[1]) / (distance - inner[0])
                direction, inner = (point - inner[2]) / (distance - inner[0]), (distance, root, point)
            if outer is None:
                distance += min((target - root) / max(gain, 1e-9), 2 * distance, 3.0)
            else:
                share = (target - inner[1]) / (outer[1] - inner[1]) if np.isfinite(outer[1]) else 0.5
                distance = inner[0] + share * (outer[0] - inner[0])
            if abs(root - target) < max(3 * _TOLERANCE, self.error):
                return distance
        return np.nan


def profile_intervals(key: Array, posed: Callable[[], Any], fit: Fit, target: float) -> dict[str, tuple[float, float]]:
    """For a fit of the problem that is `posed`. A limit that the data do not set is the parameter's bound."""
    # The bridges of EM give no value as a function of the parameters, but a batch of one series does.
    given = posed()
    given = given.by("auto") if isinstance(given, ExactProblem) else given
    given = as_panel(given, None, None, always=True) if serving(given)[0].imputes else given
    with given.where_faster(key), given.in_enough_precision(Purpose.CLIMB in serving(given)[0].float64_for) as problem:
        every = problem.space(())
        bounded = problem.space(
            sorted({x for x, name in zip(every.owners, every.names, strict=True) if name not in fit.names})
        )
        space, intervals = problem.unfolded(bounded), {}
        surface = _Surface(seed_of(key), problem, space, space.vector(fit.params), fit.covariance)
        top, scale = surface.value(origin := surface.scale.start), surface.scale
        for place, name in enumerate(space.names):
            limits = []
            for sign in (-1, 1):
                is_folded = sign < 0 and bounded.lower[place] != space.lower[place]
                end = origin[place] if is_folded else _FARTHEST
                distance = surface.limit(place, sign, top, target, end) if end > 0 else np.inf
                if np.isinf(distance):
                    rises = sign * scale.slopes(origin)[place] > 0
                    limits.append(float((bounded.upper if rises else bounded.lower)[place]))
                else:
                    limits.append(float(scale.vector(origin + sign * distance)[place]))
            intervals[name] = (limits[1], limits[0]) if scale.slopes(origin)[place] < 0 else (limits[0], limits[1])
    if lost := [name for name, limits in intervals.items() if np.isnan(limits).any()]:
        warn(
            f"The profile of {', '.join(lost)} could not be followed to its limit, which is NaN. "
            "It may have several peaks."
        )
    if surface.error > _NOISY:
        warn(
            f"The likelihood's Monte Carlo error of {surface.error:.2g} blurs these limits by about as many "
            "standard errors."
        )
    return intervals
