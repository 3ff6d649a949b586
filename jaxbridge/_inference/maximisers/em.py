"""Monte Carlo EM (Section 4.1), accelerated by Louis' identity.

The E-step draws the paths between the observations, and the M-step maximises their expected log-likelihood q. EM then
covers only the share of the way that the observed information is of the complete one. Louis' (1982) identity gives both
from the same paths, so the step is lengthened by the rest, and the standard errors come with it.

A likelihood without Monte Carlo error has nothing missing. Its q is the log-likelihood itself, and the same steps climb
that directly.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from .. import em
from ..likelihoods import Likelihood
from ..parameters import coordinates
from ..problem import Problem
from .interface import FLAT, LINEAR_REFUSAL, FitOptions, Maximiser, Position

_OVERSHOOT = 5.0  # a loss of log-likelihood that is no Monte Carlo error
_LEAST_OBSERVED_SHARE = 0.02  # of the information. A step is lengthened by at most its inverse,
_SAFE_LEAP, _LONGEST_LEAP = 0.3, 5.0  # which needs no check below the first of these distances, and ends at the second.
_PROBING_NOISE = 0.1  # at which fewer paths still show a clear peak
_CURVATURE_ERROR = 0.1  # as a fraction of the curvature, and so 5 % of a standard error
_MOST_POLISHES = 4


@dataclasses.dataclass
class EM(Maximiser):
    name = "EM"

    surrogate: Any = None  # the latest E-step
    observed: Any = None  # information there, in the coordinates where the complete one is the identity
    linear_places: Any = None

    @staticmethod
    def refuses(likelihood: type[Likelihood], problem: Problem, options: FitOptions) -> str:
        if likelihood.misses_jumps(problem):
            return "The M-step needs a gradient, which misses what a jump in a coefficient contributes."
        if options.linear and not likelihood.has_lamperti_bridges:
            return LINEAR_REFUSAL
        return "It has no E-step." * ((likelihood.is_random or likelihood.has_levels) and not likelihood.imputes)

    def _e_step(self, vector: np.ndarray, samples: int) -> tuple[Likelihood, em.Surrogate]:
        drawn = self.likelihood.with_draws(self.seed, self.at(vector), samples)

        def evaluate(params: Any) -> em.Evaluation:
            return drawn.evaluate(self.seed, self.problem.at(params))

        return drawn, em.Surrogate(evaluate, self.space, vector, drawn.imputes_exactly)

    def measure(self, vector: np.ndarray, basis: np.ndarray, before: Position | None) -> Position | None:
        self.samples = self.samples or self.sizes.first
        self.likelihood, here = self._e_step(vector, self.samples)
        floor = -np.inf if before is None else before.log_likelihood - _OVERSHOOT
        if not (np.isfinite(here.log_likelihood + here.score.sum()) and here.log_likelihood > floor):
            return None
        complete, observed = here.informations(basis)
        turn = em.whitening(complete, basis)
        self.surrogate, self.observed, basis = here, turn.T @ observed @ turn, basis @ turn
        values, directions = np.linalg.eigh(self.observed)
        root = basis @ directions / np.sqrt(np.maximum(np.abs(values), FLAT))
        score, errors = here.score @ root, here.score_errors() @ root
        return Position(vector, here.log_likelihood, basis, root, values.min(), score, errors, self.samples)

    def step(self, here: Position) -> np.ndarray:
        if self.options.linear:
            drawn = cast(Any, self.likelihood).drawn
            if self.linear_places is None:
                self.linear_places = em.linear_places(drawn, self.space, self.options.linear)
            after = em.linear_m_step(drawn, self.surrogate, here.basis, self.linear_places, self.options.optimizer)
        else:
            after = em.m_step(self.surrogate, here.basis, self.options.optimizer)
        return self._accelerated(here, after) if self.surrogate.is_random else after

    def _accelerated(self, here: Position, after: np.ndarray) -> np.ndarray:
        shares, directions = np.linalg.eigh(self.observed)
        shares = np.clip(np.abs(shares), _LEAST_OBSERVED_SHARE, 1)
        rest = directions.T @ coordinates(here.basis, after - here.vector) * (1 / shares - 1)
        length, step = np.linalg.norm(rest * np.sqrt(shares)), here.basis @ directions @ rest
        step /= max(np.max(np.abs(step) / self.space.room(after)), length / _LONGEST_LEAP, 1)
        trials = [self.space.moved(after, fraction * step)[0] for fraction in (1, 0.3)]
        if length < _SAFE_LEAP:
            return trials[0]
        level = self.surrogate.reweighted(after)
        return next((trial for trial in trials if self.surrogate.reweighted(trial) > level), after)

    def sharpen(self, here: Position, vector: np.ndarray) -> bool:
        return self.grow(here)

    def surfaces(self, here: Position, vector: np.ndarray) -> Iterator[tuple[em.Surrogate, float]]:
        enough = max(int(self.samples * (here.noise / _PROBING_NOISE) ** 2), self.sizes.first)
        if 2 * enough <= self.samples:
            yield self._e_step(vector, enough)[1], here.noise * np.sqrt(self.samples / enough)
        yield self.surrogate, here.noise

    def polished(self, here: Position, vector: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray]:
        """Beside a crest that bends sharply, the curvature is far from that on it. So Newton's method goes on."""
        root, is_bent = here.root, bend * max(here.distance, em.DIFFERENCE / 2) > _CURVATURE_ERROR
        for _ in range(_MOST_POLISHES * is_bent):
            there = self.surrogate.moved_to(vector)
            values, directions = np.linalg.eigh(there.informations(here.basis, em.DIFFERENCE / max(bend, 1))[1])
            if not values.min() > 0:
                break
            step = there.score @ (root := here.basis @ directions / np.sqrt(values))
            if not _CURVATURE_ERROR / (10 * bend) < np.linalg.norm(step) < 1:
                break
            trials = (self.space.moved(vector, fraction * root @ step)[0] for fraction in (1, 0.3))
            better = next((x for x in trials if self.surrogate.reweighted(x) > there.log_likelihood - 1e-3), None)
            if better is None:
                break
            vector = better
        return vector, root
