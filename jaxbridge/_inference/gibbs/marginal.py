"""Pseudo-marginal Metropolis within Gibbs, for the models whose chains hold no bridges.

A chain holds the parameters and, for each interval, the draws behind an unbiased estimate of its density. Given the
draws, the parameters move by Metropolis-Hastings. Given the parameters, each interval takes or refuses fresh draws.
The parameters then have the exact posterior, however few the proposals are (Andrieu and Roberts 2009).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_TAIL = 5  # degrees of freedom of the independent proposals
_WALK_EVERY, _REFRESH_EVERY, _ADAPT_EVERY = 4, 5, 50  # sweeps
_PRIOR_DRAWS = 10  # for each parameter: what the normal approximation is worth against the burn-in's draws


class MarginalTarget(NamedTuple):
    log_prior: Callable[[np.ndarray], float]
    terms: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the parameters, and the number of each interval's draws
    intervals: int
    is_random: bool


class _Chain:
    def __init__(self, target: MarginalTarget, vector: np.ndarray, draws: int) -> None:
        self.target, self.vector, self.draws = target, vector, np.full(target.intervals, draws)
        self.log_prior, self.terms = target.log_prior(vector), target.terms(vector, self.draws)

    def move(self, vector: np.ndarray, threshold: float) -> bool:
        if not np.isfinite(log_prior := self.target.log_prior(vector)):
            return False
        terms = self.target.terms(vector, self.draws)
        if taken := bool(log_prior - self.log_prior + np.sum(terms - self.terms) > threshold):
            self.vector, self.log_prior, self.terms = vector, log_prior, terms
        return taken

    def refresh(self, draws: int, thresholds: np.ndarray) -> float:
        terms = self.target.terms(self.vector, np.full_like(self.draws, draws))
        taken = terms - self.terms > thresholds
        self.draws, self.terms = np.where(taken, draws, self.draws), np.where(taken, terms, self.terms)
        return float(taken.mean())


def run_marginal_chains(
    random: np.random.Generator,
    target: MarginalTarget,
    starts: np.ndarray,
    centre: np.ndarray,
    root: np.ndarray,
    burn_in: int,
    draws: int,
    advance: Callable[[int], object],
) -> tuple[np.ndarray, float, float]:
    """(chain, draw, parameter), and the acceptance rates of the parameters and of the intervals' draws.

    Most moves are independent draws from Student's law about `centre`, which the burn-in adjusts. The others are steps
    of a random walk, which go on where that law is a poor one.
    """
    size, chains = len(centre), [_Chain(target, start, number) for number, start in enumerate(starts)]
    scales = np.linalg.norm(root, axis=1)
    first_centre, first_root, numbers = centre, root / scales[:, None], iter(range(len(chains), 2**31))
    kept, moves, refreshes = np.empty((len(chains), burn_in + draws, size)), [], [1.0] * (not target.is_random)

    def log_proposal(vector: np.ndarray) -> float:
        scores = np.linalg.solve(root / scales[:, None], (vector - centre) / scales)
        return -(_TAIL + size) / 2 * np.log1p(scores @ scores / _TAIL)

    for sweep in range(burn_in + draws):
        for own, chain in zip(kept, chains, strict=True):
            step, threshold = root @ random.standard_normal(size), np.log(random.uniform())
            if sweep % _WALK_EVERY == 0:
                moves.append(chain.move(chain.vector + step * 2 / np.sqrt(size), threshold))
            else:
                vector = centre + step / np.sqrt(random.chisquare(_TAIL) / _TAIL)
                moves.append(chain.move(vector, threshold + log_proposal(vector) - log_proposal(chain.vector)))
            if target.is_random and sweep % _REFRESH_EVERY == 0:
                refreshes.append(chain.refresh(next(numbers), np.log(random.uniform(size=target.intervals))))
            own[sweep] = chain.vector
        advance(len(chains))
        if 0 < sweep < burn_in and (sweep + 1) % _ADAPT_EVERY == 0:
            scores = (kept[:, sweep // 3 : sweep + 1].reshape(-1, size) - first_centre) / scales
            share = len(scores) / (len(scores) + 4 * _PRIOR_DRAWS * size)
            covariance = share * np.atleast_2d(np.cov(scores.T)) + (1 - share) * first_root @ first_root.T
            centre = first_centre + share * scores.mean(0) * scales
            root = scales[:, None] * np.linalg.cholesky(covariance)
    return kept[:, burn_in:], float(np.mean(moves[burn_in * len(chains) :])), float(np.mean(refreshes))
