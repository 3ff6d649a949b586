"""The Gibbs sampler of Section 4.1: the bridges given the parameters, then the parameters given the bridges.

It needs no likelihood, only that of a path, so parameters in which the drift is linear have conjugate updates. The
sweeps are in `gibbs/sweeps.py`. Their bridges get their steps at the estimate, and the draws then show whether that
was enough.
"""

import functools
from typing import Any

import jax
import numpy as np

from ..._numerics import derive
from ..._runtime import Array, check_memory, float_type, in_threads, on_cpu, progress_bar, select_rows, to_host, warn
from ..gibbs import Target, most_steps, plan_target, run_sweeps, start_chain, steps_wanted
from ..likelihoods import Likelihood
from ..problem import Problem
from .interface import ChainOptions, NearPosterior, Run, Sampler

_SWEEPS_A_CALL = 50
_PROBED_DRAWS = 4  # at which the steps are checked


class Gibbs(Sampler):
    name = "Gibbs"

    def refuses(self, likelihood: type[Likelihood], problem: Problem, options: ChainOptions) -> str:
        return "" if likelihood.has_lamperti_bridges else "It holds its bridges in Lamperti space."

    def run(self, seed: Array, likelihood: Likelihood, near: NearPosterior, options: ChainOptions) -> Run:
        """Unless the steps are given, the chains run again with more if their draws need them."""
        (problem, space, prior, centre, root, _), (chains, burn_in, draws, steps, progress) = near, options
        while True:
            check_memory(64.0 * chains * problem.num_intervals * (steps or 1), "Use fewer chains or steps.")
            target = plan_target(seed, near.at(centre), space, prior, root, steps)
            check_memory(64.0 * chains * problem.num_intervals * target.steps, "Use fewer chains or steps.")
            vectors, rates = _run_chains(seed, target, _starts(seed, target, near, chains), burn_in, draws, progress)
            # Where the likelihood is flat, the chains may go far from the estimate that the steps were chosen at.
            probes = vectors.reshape(-1, len(centre))[:: -(-chains * draws // _PROBED_DRAWS)]
            wanted = max(steps_wanted(target, near.at(vector).model) for vector in probes)
            if not wanted or options.steps or target.steps >= most_steps(target):
                break
            steps = min(wanted, most_steps(target))
        if wanted:
            warn(f"The posterior may be biased: its draws need {wanted} steps, not {target.steps}. Raise num_steps.")
        served = 0 if target.spliced is None else int(target.spliced.sum())
        conjugate = tuple(name for name, drawn in zip(space.names, target.conjugate.any(0), strict=True) if drawn)
        handed_over = 0 if problem.method == "auto" else problem.num_intervals - served
        return Run(vectors, (float(rates[0].mean()), float(rates[1].mean())), conjugate, handed_over)


def _starts(seed: Array, target: Target, near: NearPosterior, chains: int) -> Any:
    random, states = np.random.default_rng(np.asarray(derive(seed, 1))), []
    for chain in range(chains):
        for start in near.starts(random):
            state = to_host(start_chain(derive(derive(seed, 2), chain), target, start.astype(float_type())))
            if np.isfinite(state.point.log_prior + state.point.terms.sum()):
                break
        else:
            raise near.impossible()
        states.append(state)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def _run_chains(seed: Array, target: Target, states: Any, burn_in: int, draws: int, progress: bool) -> Any:
    """(chain, draw, ...) records. A CPU runs a chain on each core; an accelerator runs them all as one batch."""
    chains = len(states.noise)
    seeds, width = (np.stack([derive(derive(seed, 3), chain) for chain in range(chains)]), 1 if on_cpu() else chains)
    target = jax.device_put(target)
    groups = [slice(first, first + width) for first in range(0, chains, width)]
    states, records = [select_rows(states, group) for group in groups], []

    def advance(group: slice, state: Any, sweeps: np.ndarray) -> tuple[Any, Any]:
        state, kept = run_sweeps(seeds[group], target, state, sweeps, np.int32(burn_in))
        return state, to_host(kept)

    # The threads end with each round of sweeps, so that Ctrl-C is heard.
    with progress_bar(progress, "Gibbs", chains * (burn_in + draws), " sweeps") as bar:
        for first in range(0, burn_in + draws, _SWEEPS_A_CALL):
            sweeps = np.arange(first, first + _SWEEPS_A_CALL, dtype=np.int32)
            calls = [functools.partial(advance, *pair, sweeps) for pair in zip(groups, states, strict=True)]
            states, kept = zip(*in_threads(calls), strict=True)
            records.append(jax.tree.map(lambda *parts: np.concatenate(parts, 1), *kept))
            bar.update(chains * min(_SWEEPS_A_CALL, burn_in + draws - first))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[burn_in : burn_in + draws].swapaxes(0, 1), *records)
