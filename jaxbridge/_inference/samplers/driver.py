"""The table of samplers, and what precedes any of them: a rough fit, the priors, and a normal approximation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._numerics import derive, seed_of
from ..._runtime import Array, warn
from ..gibbs import check_priors, make_prior
from ..likelihoods import Likelihood, Purpose, serving
from ..maximisers import FitOptions, maximise
from ..panels import PanelProblem, summarised
from ..parameters import ParameterSpace
from ..problem import Problem
from .gibbs import Gibbs
from .interface import ChainOptions, NearPosterior, Run, Sampler
from .marginal import Marginal

SAMPLERS: list[Sampler] = [Gibbs(), Marginal()]
_ROUGH_ITERATIONS, _MIXED_DRAWS = 20, 100


def sampler_for(likelihood: type[Likelihood], problem: Problem, options: ChainOptions) -> Sampler:
    for sampler in SAMPLERS:
        if not (refusal := sampler.refuses(likelihood, problem, options)):
            return sampler
    raise ValueError(refusal)


def run_chains(
    key: Array, problem: Problem, fixed: Any, priors: Mapping[str, Any], options: ChainOptions
) -> tuple[ParameterSpace, Run]:
    seed, row = seed_of(key), serving(problem)[0]
    sampler = sampler_for(row, problem, options)
    with problem.in_enough_precision(Purpose.CHAINS in row.float64_for) as problem:
        check_priors(space := problem.space(fixed), priors)
        problem.checked_count(len(space.names))
        # The paper's samplers serve only the chains.
        default = problem.by("auto") if row.has_lamperti_bridges else problem
        rough = FitOptions(_ROUGH_ITERATIONS, progress=options.progress, rough=True)
        ascent, start = maximise(derive(seed, 4), default, space, rough)
        if is_peaked := bool(np.isfinite(ascent.covariance).all()):
            centre, root = ascent.vector, np.linalg.cholesky(ascent.covariance)
            # A deviation may have its peak at zero, but its posterior lies beside that.
            is_folded = problem.unfolded(space).lower != space.lower
            centre = np.where(is_folded, np.maximum(centre, 0.7 * np.linalg.norm(root, axis=1)), centre)
        else:
            centre, root = start.vector, start.basis
        likelihood, fitted = ascent.likelihood, default.at(space.params(ascent.vector))
        if (terms := likelihood.terms(seed, fitted)).sound.all():
            for doubt in likelihood.misfits(key, fitted, terms):
                warn(doubt)
        if not is_peaked and (unset := [name for name in dict.fromkeys(space.owners) if name not in priors]):
            warn(
                "The likelihood has no peak, so the default priors, which take their widths from it, shape the "
                f"posterior arbitrarily. Give priors for {', '.join(unset)}, or see what fit says."
            )
        prior = make_prior(space, priors, np.abs(centre) + np.linalg.norm(root, axis=1))
        # Normal priors narrow the likelihood's normal approximation, and move it.
        root = root @ np.linalg.cholesky(np.linalg.inv(np.eye(len(root)) + (root.T * prior.precision) @ root))
        moved = centre + root @ root.T @ (prior.precision * (prior.mean - centre))
        centre = np.where(space.holds(moved), moved, centre)
        near = NearPosterior(problem, space, prior, centre, root, is_peaked and not priors)
        run = sampler.run(seed, likelihood, near, options)
        if isinstance(problem, PanelProblem) and problem.groups:
            run = run._replace(effects=_effects(seed, likelihood, near, run.vectors.reshape(-1, len(centre))))
        return space, run


def _effects(seed: Array, likelihood: Any, near: NearPosterior, vectors: np.ndarray) -> dict[str, np.ndarray]:
    """Their laws given some of the draws, mixed."""
    laws = [likelihood.posterior(seed, near.at(vector)) for vector in vectors[:: -(-len(vectors) // _MIXED_DRAWS)]]
    nodes, shares = (np.concatenate(column, 1) for column in zip(*laws, strict=True))
    return summarised(near.problem.population, nodes, shares / len(laws))
