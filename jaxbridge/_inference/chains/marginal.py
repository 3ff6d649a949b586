"""Setting up the chains that move all parameters together, on the likelihood or on an unbiased estimate of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ..._general import scales_of, within_reach
from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import (
    compiled_for,
    float_type,
    progress_bar,
    warn,
)
from ..exact.bounded import solved
from ..exact.general import Objective, rough_weighing
from ..filtering import Choice, Rows, choose
from ..gibbs import (
    Emulator,
    MarginalTarget,
    Prior,
    run_marginal_chains,
)
from ..hidden import Unbounded, posterior_peak, posterior_terms
from ..likelihood.weighings import warn_of_doubts
from .settings import Run, Setting, dispersed, impossible

_FAR_DRAWS = (
    "The posterior may be biased: its draws reach rates or noise levels far from those that the step was "
    "chosen for. Give narrower priors, or fix the parameters that the data do not determine."
)


@compiled_for(effort="none")
def _log_prior(prior: Prior, vector: Any, params: Any) -> Array:
    return prior.log_density(vector, params)


def _marginal_run(seed: Array, setting: Setting, terms: Callable[..., np.ndarray], count: int, is_random: bool) -> Run:
    """`terms` are as in `MarginalTarget`, and there are so many."""
    _, space, _, prior, centre, root, chains, burn_in, draws, progress = setting
    random = np.random.default_rng(np.asarray(derive(seed, 1)))
    target = MarginalTarget(
        lambda vector: float(_log_prior(prior, vector.astype(float_type()), space.params(vector))),
        terms,
        count,
        is_random,
    )

    def is_possible(vector: np.ndarray) -> bool:
        return bool(np.isfinite(target.log_prior(vector) + terms(vector, np.zeros(count, int)).sum()))

    if not is_possible(centre):
        raise impossible(space, centre)
    starts = np.array(
        [start if is_possible(start := dispersed(random, space, centre, root)) else centre for _ in range(chains)]
    )
    with progress_bar(progress, "Metropolis", chains * (burn_in + draws), " sweeps") as bar:
        vectors, *rates = run_marginal_chains(random, target, starts, centre, root, burn_in, draws, bar.update)
    return Run(vectors, (rates[0], rates[1]))


def _emulated_run(seed: Array, setting: Setting, height: Callable[[np.ndarray], float]) -> Run:
    """For a log-likelihood that is not random."""
    scale = Unbounded(setting.space, setting.centre, np.linalg.norm(setting.root, axis=1))
    inverse = np.linalg.pinv(setting.root / scale.slopes(scale.start)[:, None])
    emulator = Emulator(height, lambda vector: inverse @ (scale.point(vector) - scale.start))
    run = _marginal_run(seed, setting, lambda vector, _: np.array([emulator(vector)]), 1, False)
    return run._replace(emulated=emulator.has_answered)


def _probes(run: Run) -> np.ndarray:
    flat = run.vectors.reshape(-1, run.vectors.shape[-1])
    return flat[:: -(-len(flat) // 20)]


def at_posterior_peak(
    seed: Array, setting: Setting, hidden: Hidden, rows: Rows, method: str, at_maximum: Choice | None
) -> tuple[Setting, Choice]:
    """The chains' centre, and a filter for it. Without a maximum, the search begins at the model's own parameters."""
    space, choice = setting.space, at_maximum or choose(hidden, rows, method, settle=False)
    starts = [setting.centre] if at_maximum else [space.vector(hidden.model.params), setting.centre]
    for settle in (False, True):
        terms = posterior_terms(derive(seed, 5), hidden, space, rows, choice)

        def log_posterior(vector: np.ndarray, terms: Callable[..., np.ndarray] = terms) -> float:
            prior = float(_log_prior(setting.prior, vector.astype(float_type()), space.params(vector)))
            return prior + float(terms(vector, np.zeros(1, int))[0]) if np.isfinite(prior) else -np.inf

        centre, root = posterior_peak(log_posterior, space, starts)
        choice, starts = choose(hidden.at(space.params(centre)), rows, method, settle=settle), [starts[0], centre]
    return setting._replace(centre=centre, root=root), choice


def by_filtered_chains(seed: Array, setting: Setting, hidden: Hidden, rows: Rows, choice: Choice) -> Run:
    """For hidden states, whose likelihood is one term."""
    chosen, space = choice.filter, setting.space
    terms = posterior_terms(derive(seed, 3), hidden, space, rows, choice)
    if chosen.name == "lattice":
        return _emulated_run(seed, setting, lambda vector: float(terms(vector, np.zeros(1, int))[0]))
    run = _marginal_run(seed, setting, terms, 1, chosen.is_random)
    if chosen.is_random:
        few = dataclasses.replace(chosen, islands=2)  # type: ignore[type-var]
        if np.mean([few.height(seed, hidden.at(space.params(x)), rows).sound for x in _probes(run)]) < 0.9:
            warn(_FAR_DRAWS)
    return run


def by_marginal_chains(seed: Array, setting: Setting) -> Run:
    model, space, intervals, _, centre, *_ = setting
    weighing, _, status = rough_weighing(setting.at(centre), intervals, few=True)
    warn_of_doubts(status)
    objective = Objective(derive(seed, 3), model, intervals, weighing)

    def terms(vector: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        return objective.terms(space.params(vector), shifts)

    run = _marginal_run(seed, setting, terms, len(intervals.duration), not weighing.pieces)
    planned = scales_of(setting.at(centre), intervals)
    reached = (within_reach(scales_of(setting.at(x), intervals), planned).all() for x in _probes(run))
    if not weighing.pieces and np.mean(list(reached)) < 0.9:
        warn(_FAR_DRAWS)
    return run


def by_solved_chains(seed: Array, setting: Setting) -> Run:
    """For exact values of a model that absorbs or wraps around."""
    return _emulated_run(seed, setting, lambda vector: solved(setting.at(vector), setting.intervals)[0])
