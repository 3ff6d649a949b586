"""Pseudo-marginal Metropolis within Gibbs, for any likelihood. Its chains hold no bridges.

A chain holds the parameters and, for each term of the likelihood, the draws behind an unbiased estimate of it. Given
the draws, the parameters move by Metropolis-Hastings. Given the parameters, each term takes or refuses fresh draws. The
parameters then have the exact posterior, however few the draws are (Andrieu and Roberts 2009).
"""

from typing import Any

import numpy as np

from ..._numerics import derive
from ..._runtime import Array, compiled_for, float_type, progress_bar, warn
from ..gibbs import Prior
from ..likelihoods import Likelihood, Purpose, choose
from ..maximisers import quadratic_through
from ..problem import Problem
from ..unbounded import Unbounded
from .emulation import Emulator
from .interface import ChainOptions, NearPosterior, Run, Sampler

_TAIL = 5  # degrees of freedom of the independent proposals
_WALK_EVERY, _REFRESH_EVERY, _ADAPT_EVERY = 4, 5, 50  # sweeps
_PRIOR_DRAWS = 10  # for each parameter: what the normal approximation is worth against the burn-in's draws
_MOST_PLANS, _MOST_PEAK_STEPS = 12, 8
_PROBED_DRAWS, _SERVED_SHARE = 20, 0.9  # at which a random likelihood's plan is checked, and at which it must serve
_FAR_DRAWS = (
    "The posterior may be biased: its draws reach rates or noise levels far from those that the step was "
    "chosen for. Give narrower priors, or fix the parameters that the data do not determine."
)


@compiled_for(effort="none")
def _log_prior(prior: Prior, vector: Any, params: Any) -> Array:
    return prior.log_density(vector, params)


class _Density:
    """The posterior, in the parts that a chain holds."""

    def __init__(self, seed: Array, near: NearPosterior, known: Likelihood) -> None:
        self.seed, self.near, self.emulator = seed, near, None
        self.plans = [plan := choose(near.at(near.centre), Purpose.CHAINS, known)]
        if plan.is_dear:
            scale = Unbounded(near.space, near.centre, np.linalg.norm(near.root, axis=1))
            inverse = np.linalg.pinv(near.root / scale.slopes(scale.start)[:, None])
            self.emulator = Emulator(
                lambda x: self._computed(x, np.zeros(1, int)).sum(), lambda x: inverse @ (scale.point(x) - scale.start)
            )

    def log_prior(self, vector: np.ndarray) -> float:
        return float(_log_prior(self.near.prior, vector.astype(float_type()), self.near.space.params(vector)))

    def terms(self, vector: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return self._computed(vector, draws) if self.emulator is None else np.array([self.emulator(vector)])

    def _computed(self, vector: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Where a plan serves only parameters near its own, others are made as the chains need them."""
        there = self.near.at(vector)
        for plan in self.plans:
            if not np.isnan(terms := plan.unbiased(self.seed, there, draws)).any():
                return terms
        if not (fresh := choose(there.by("auto"), Purpose.CLIMB)).is_random:
            self.plans[1:] = [fresh, *self.plans[1:_MOST_PLANS]]
        return np.array([fresh.rough_value(self.seed, there)[0]])

    def __call__(self, vector: np.ndarray) -> float:
        prior = self.log_prior(vector)
        return prior + self.terms(vector, np.zeros(1, int)).sum() if np.isfinite(prior) else -np.inf


def _at_peak(density: _Density) -> NearPosterior:
    """By Newton's method on values, in unbounded coordinates. There a proper posterior has a peak."""
    near = density.near
    scale = Unbounded(near.space, near.centre, np.minimum(np.linalg.norm(near.root, axis=1), np.abs(near.centre)))

    def value(point: np.ndarray) -> float:
        return density(scale.vector(point)) + float(np.log(np.abs(scale.slopes(point))).sum())

    point = max(scale.start, scale.point(near.space.vector(near.problem.params)), key=value)
    root = near.root / scale.slopes(scale.start)[:, None]
    for _ in range(_MOST_PEAK_STEPS):
        slope, curvature = quadratic_through(value, point, root := root / np.maximum(np.abs(root).max(0), 1))
        if not np.isfinite(curvature + slope).all():
            root = root / 3
            continue
        sizes, directions = np.linalg.eigh(curvature)
        turn = directions / np.sqrt(np.maximum(np.abs(sizes), 0.05))
        root, distance = root @ turn, np.linalg.norm(slope @ turn)
        step = root @ (slope @ turn) / max(distance / 3, 1)
        point = max(point + step, point + step / 4, point, key=value)
        if distance < 0.5 and sizes.min() > 0.2 and sizes.max() < 5:
            break
    root = root / np.maximum(np.abs(root).max(0), 1) * scale.slopes(point)[:, None]
    return near._replace(centre=scale.vector(point), root=root)


class Marginal(Sampler):
    name = "Metropolis"

    def refuses(self, likelihood: type[Likelihood], problem: Problem, options: ChainOptions) -> str:
        return (options.steps is not None) * (
            "num_steps= rests on chains that hold bridges in Lamperti space. For this model and these data they hold "
            "none, and the likelihood chooses its own steps. Leave it out."
        )

    def run(self, seed: Array, likelihood: Likelihood, near: NearPosterior, options: ChainOptions) -> Run:
        density = _Density(derive(seed, 3), near, likelihood)
        if not near.is_trusted:
            near = _at_peak(density)
            density = density if density.emulator else _Density(density.seed, near, density.plans[0])
        plan, random = density.plans[0], np.random.default_rng(np.asarray(derive(seed, 1)))
        for doubt in plan.doubts:
            warn(doubt)
        if not np.isfinite(density(near.centre)):
            raise near.impossible()
        starts = [next(x for x in near.starts(random) if np.isfinite(density(x))) for _ in range(options.chains)]
        chains = [_MarginalChain(density, start, number) for number, start in enumerate(starts)]
        sweeps = len(chains) * (options.burn_in + options.draws)
        with progress_bar(options.progress, self.name, sweeps, " sweeps") as bar:
            run = _swept(random, chains, near, options, plan.is_random, bar)
        if plan.is_random:
            judge, flat = plan.kept(near.at(near.centre)), run.vectors.reshape(-1, len(near.centre))
            probes = flat[:: -(-len(flat) // _PROBED_DRAWS)]
            if np.mean([judge.has_room(near.at(vector), strictly=False) for vector in probes]) < _SERVED_SHARE:
                warn(_FAR_DRAWS)
        return run._replace(emulated=density.emulator is not None and density.emulator.has_answered)


class _MarginalChain:
    def __init__(self, density: _Density, vector: np.ndarray, draws: int) -> None:
        self.density, self.vector, self.draws = density, vector, np.array([draws])
        self.log_prior, self.terms = density.log_prior(vector), density.terms(vector, self.draws)

    def move(self, vector: np.ndarray, threshold: float) -> bool:
        if not np.isfinite(log_prior := self.density.log_prior(vector)):
            return False
        terms = self.density.terms(vector, self.draws)
        if taken := bool(log_prior - self.log_prior + np.sum(terms - self.terms) > threshold):
            self.vector, self.log_prior, self.terms = vector, log_prior, terms
        return taken

    def refresh(self, draws: int, thresholds: np.ndarray) -> float:
        terms = self.density.terms(self.vector, np.full_like(self.draws, draws))
        taken = terms - self.terms > thresholds
        self.draws, self.terms = np.where(taken, draws, self.draws), np.where(taken, terms, self.terms)
        return float(taken.mean())


def _swept(
    random: np.random.Generator,
    chains: list[_MarginalChain],
    near: NearPosterior,
    options: ChainOptions,
    is_random: bool,
    bar: Any,
) -> Run:
    """Most moves are independent draws from Student's law about a centre that the burn-in adjusts.

    The others are steps of a random walk, which go on where that law is a poor one.
    """
    centre, root, burn_in, draws = near.centre, near.root, options.burn_in, options.draws
    size, scales = len(centre), np.linalg.norm(root, axis=1)
    first_centre, first_root, numbers = centre, root / scales[:, None], iter(range(len(chains), 2**31))
    kept, moves, refreshes = np.empty((len(chains), burn_in + draws, size)), [], [1.0] * (not is_random)

    def log_proposal(vector: np.ndarray) -> float:
        scores = np.linalg.solve(root / scales[:, None], (vector - centre) / scales)
        return -(_TAIL + size) / 2 * np.log1p(scores @ scores / _TAIL)

    for sweep in range(burn_in + draws):
        for trace, chain in zip(kept, chains, strict=True):
            step, threshold = root @ random.standard_normal(size), np.log(random.uniform())
            if sweep % _WALK_EVERY == 0:
                moves.append(chain.move(chain.vector + step * 2 / np.sqrt(size), threshold))
            else:
                vector = centre + step / np.sqrt(random.chisquare(_TAIL) / _TAIL)
                moves.append(chain.move(vector, threshold + log_proposal(vector) - log_proposal(chain.vector)))
            if is_random and sweep % _REFRESH_EVERY == 0:
                refreshes.append(chain.refresh(next(numbers), np.log(random.uniform(size=len(chain.terms)))))
            trace[sweep] = chain.vector
        bar.update(len(chains))
        if 0 < sweep < burn_in and (sweep + 1) % _ADAPT_EVERY == 0:
            scores = (kept[:, sweep // 3 : sweep + 1].reshape(-1, size) - first_centre) / scales
            share = len(scores) / (len(scores) + 4 * _PRIOR_DRAWS * size)
            covariance = share * np.atleast_2d(np.cov(scores.T)) + (1 - share) * first_root @ first_root.T
            centre = first_centre + share * scores.mean(0) * scales
            root = scales[:, None] * np.linalg.cholesky(covariance)
    return Run(kept[:, burn_in:], (float(np.mean(moves[burn_in * len(chains) :])), float(np.mean(refreshes))))
