"""Setting up the pseudo-marginal chains of a model with components or with time."""

from typing import Any

import numpy as np
from jax import Array

from .._general import scales_of, within_reach
from .._numerics import derive
from .._runtime import (
    compiled_for,
    float_type,
    progress_bar,
    warn,
)
from .chain_settings import Run, Setting, dispersed, impossible
from .general_fitting import Objective, rough_weighing
from .gibbs import (
    MarginalTarget,
    Prior,
    run_marginal_chains,
)
from .likelihood.weighings import warn_of_doubts


@compiled_for(effort="none")
def _log_prior(prior: Prior, vector: Any, params: Any) -> Array:
    return prior.log_density(vector, params)


def by_marginal_chains(seed: Array, setting: Setting) -> Run:
    model, space, intervals, prior, centre, root, chains, burn_in, draws, progress = setting
    weighing, _, status = rough_weighing(setting.at(centre), intervals, few=True)
    warn_of_doubts(status)
    objective = Objective(derive(seed, 3), model, intervals, weighing)
    random = np.random.default_rng(np.asarray(derive(seed, 1)))
    target = MarginalTarget(
        lambda vector: float(_log_prior(prior, vector.astype(float_type()), space.params(vector))),
        lambda vector, shifts: objective.terms(space.params(vector), shifts),
        len(intervals.duration),
        not weighing.pieces,
    )

    def is_possible(vector: np.ndarray) -> bool:
        return bool(np.isfinite(target.log_prior(vector) + objective.terms(space.params(vector)).sum()))

    if not is_possible(centre):
        raise impossible(space, centre)
    starts = np.array(
        [start if is_possible(start := dispersed(random, space, centre, root)) else centre for _ in range(chains)]
    )
    with progress_bar(progress, "Metropolis", chains * (burn_in + draws), " sweeps") as bar:
        vectors, *rates = run_marginal_chains(random, target, starts, centre, root, burn_in, draws, bar.update)
    planned = scales_of(setting.at(centre), intervals)
    probes = vectors.reshape(-1, len(centre))[:: -(-chains * draws // 20)]
    if (
        not weighing.pieces
        and np.mean([within_reach(scales_of(setting.at(x), intervals), planned).all() for x in probes]) < 0.9
    ):
        warn(
            "The posterior may be biased: its draws reach rates or noise levels far from those that the step was "
            "chosen for. Give narrower priors, or fix the parameters that the data do not determine."
        )
    return Run(vectors, (rates[0], rates[1]))
