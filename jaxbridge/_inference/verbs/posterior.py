"""`sample_posterior`: check the arguments, run the chains, and diagnose them."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..._numerics import as_key, chain_diagnostics
from ..._runtime import Table, Tabular, check_concrete, check_count, check_memory, record, static, verb, warn
from ..._sde import Model, entry_name, leaf_name
from ..panels import effects_frame
from ..parameters import ParameterSpace, flattened
from ..samplers import ChainOptions, run_chains
from ..splicing import INFERENCE_METHODS, method_notes, warn_if_unused
from .posing import as_any_problem, labels_of, posed

_WORST_R_HAT = 1.05
_EMULATED = "Not exact: a polynomial stood in for the log-likelihood. It predicts values left out to within 0.004."


@record
class Posterior(Tabular):
    """Draws from the posterior, as `sample_posterior` returns them. It shows as a table.

    Each dict is by parameter name, and leaves out the fixed ones.

    Attributes:
        samples: (chain, draw), followed by the parameter's own shape.
        r_hat: Rank-normalised split R-hat, as in ArviZ. It is near 1 if the chains agree in location and in spread.
        effective_sample_size: What all the chains are worth in independent draws, for the bulk of the posterior.
        acceptance_rate: Of the parameter updates.
        path_acceptance_rate: Of the bridge updates.
        conjugate: The parameters that were drawn from their normal conditional law.
        method: The one that was asked for.
        num_handed_over: The intervals that this method could not serve, and left to the default.
        tail_effective_sample_size: What they are worth for the 5 % and the 95 % quantile, whichever is less.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> posterior = jb.sample_posterior(key, model, times, values)
        >>> posterior.samples["mu"].shape, bool(posterior.r_hat["mu"] < 1.05)
        ((4, 1000), True)
    """

    samples: dict[str, np.ndarray]
    r_hat: dict[str, np.ndarray]
    effective_sample_size: dict[str, np.ndarray]
    acceptance_rate: float
    path_acceptance_rate: float
    conjugate: tuple[str, ...] = static()
    method: str = static(default="auto")
    num_handed_over: int = static(default=0)
    tail_effective_sample_size: dict[str, np.ndarray] | None = None
    _emulated: bool = static(default=False)
    _effects: dict[str, np.ndarray] | None = None
    _labels: tuple[Any, ...] = static(default=())

    @property
    def effects(self) -> pd.DataFrame | None:
        """As for a `Fit`, but with the uncertainty of the parameters included."""
        return effects_frame(self._effects, self._labels)

    @property
    def exact(self) -> bool:
        """False if the approximate sampler was used, or if a polynomial stood in for the likelihood."""
        return self.method != "approximate" and not self._emulated

    def summary(self) -> str:
        """Means, deviations, credible intervals and diagnostics.

        Returns:
            A table as text.

        Example:
            >>> import jax, numpy as np, jaxbridge as jb
            >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
            >>> values = jb.simulate(key, model, 2.0, times)[0]
            >>> posterior = jb.sample_posterior(key, model, times, values)
            >>> print(posterior.summary().splitlines()[0])
            Posterior from 4 chains of 1000 draws
        """
        return self._table().text()

    def _table(self) -> Table:
        rows = []
        for name, samples in self.samples.items():
            for index in np.ndindex(samples.shape[2:]):
                draws = samples[(..., *index)].astype(np.float64)
                sizes = self.effective_sample_size, self.tail_effective_sample_size or self.effective_sample_size
                diagnostics = *(round(float(x[name][index])) for x in sizes), round(float(self.r_hat[name][index]), 3)
                label = entry_name(name, index)
                rows.append([label, draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975]), *diagnostics])
        header = ("parameter", "mean", "deviation", "2.5 %", "97.5 %", "effective draws", "in the tails", "r_hat")
        title = "Posterior from {} chains of {} draws".format(*samples.shape[:2])
        notes = method_notes(self.method, self.num_handed_over) + [_EMULATED] * self._emulated
        return Table(title, header, rows, notes)


@verb
def sample_posterior(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    random: Any = None,
    method: str = "auto",
    priors: Mapping[str, Any] | None = None,
    fixed: Iterable[str] = (),
    num_samples: int = 1000,
    num_chains: int = 4,
    burn_in: int = 250,
    num_steps: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Draw the parameters from their posterior, by Gibbs sampling of them and the bridges between the observations.

    Parameters with a normal prior in which the drift is linear are found, and get conjugate updates. The others get
    Metropolis updates. The chains start around the maximum likelihood estimate.

    For a model with components, time, hidden states or other boundaries than reflecting ones, and for series that
    differ, all parameters move together, by Metropolis-Hastings on the likelihood or on an unbiased estimate of it.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time. Rows, or a list of arrays, are independent series. If the model has a `dimension`, a
            series is (times, components) or a DataFrame.
        observation: One of `jaxbridge.observe`, if the state is hidden. `values` then has a row for each time, with NaN
            for what is missing.
        initial: With an `observation`: the normal law of the state at the first time, as (mean, covariance) or as a
            function of the parameters that gives them. The covariance may be singular. By default it is the stationary
            law.
        known: Parameters with a given value for each series, as a dict of arrays or a DataFrame.
        random: Names of parameters that are normal across the series, on a scale without bounds. Each keeps its name
            for its median, and adds its deviation `name_sd`. Names in a tuple are correlated, which adds `a_b_corr`.
        method: "auto" moves the bridges by Gaussian proposals, and "crossing" by the paper's pseudo-marginal chains.
            "approximate" takes the paper's approximate bridges as they come, and is inexact. For hidden states it is
            "auto", "kalman", "lattice" or "particles".
        priors: For each name, a `NormalPrior` or a log density written with `jax.numpy`. The default is normal about
            zero, ten times as wide as the estimate plus its standard error. All are cut off at the constraints.
        fixed: Names of parameters to hold at the model's values.
        num_samples: Draws kept from each chain.
        num_chains: Independent chains.
        burn_in: Sweeps that each chain discards first. They also tune the proposals.
        num_steps: Steps of each bridge. By default they follow the model's time scale, and the chains run again with
            more if their draws need them.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.

    Returns:
        A `Posterior`.

    Raises:
        ValueError: On the input that `fit` refuses, on a malformed prior, if a prior is zero at the estimate, or if
            the draws would not fit in memory.

    Warns:
        AccuracyWarning: If the chains disagree, the steps are too coarse for their draws, default priors have no peak
            to follow, or the residuals show what the model cannot explain.

    References:
        Bladt and Sørensen (2014), Section 4.1; Roberts and Stramer (2001); Andrieu and Roberts (2009). For the
        diagnostics, Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> posterior = jb.sample_posterior(key, model, times, values, priors={"theta": jb.NormalPrior(1.0, 0.5)})
        >>> round(float(posterior.samples["sigma"].mean()), 1)
        0.5
    """
    check_concrete("sample_posterior", key := as_key(key), model, times, values, known)
    draws, chains = check_count("num_samples", num_samples), check_count("num_chains", num_chains)
    steps = None if num_steps is None else -(-check_count("num_steps", num_steps, least=2) // 2) * 2
    options = ChainOptions(chains, check_count("burn_in", burn_in, least=0), draws, steps, progress)
    problem = as_any_problem(model, times, values, observation, initial, method=method)
    problem = posed(problem, INFERENCE_METHODS, known, random, estimating=True)
    numbers = chains * (options.burn_in + draws) * (len(flattened(problem.params)) + 2)
    check_memory(64.0 * numbers, "Ask for fewer samples, chains or sweeps of burn-in.")
    with problem.where_faster(key):
        space, run = run_chains(key, problem, fixed, {} if priors is None else priors, options)
    warn_if_unused(method, run.handed_over, problem.num_intervals)
    agreement, bulk, tail = chain_diagnostics(np.moveaxis(run.vectors, -1, 0))
    if draws >= 4 and not agreement.max() < _WORST_R_HAT:
        worst = np.argmax(agreement)
        warn(f"The chains disagree on {space.names[worst]} (R-hat {agreement[worst]:.2f}). Raise num_samples.")
    samples, r_hats, sizes, tails = (_by_name(space, x) for x in (run.vectors, agreement, bulk, tail))
    effects = run.effects, labels_of(times, values, known, len(problem.series)) if run.effects else ()
    return Posterior(
        samples, r_hats, sizes, *run.rates, run.conjugate, method, run.handed_over, tails, run.emulated, *effects
    )


def _by_name(space: ParameterSpace, array: np.ndarray) -> dict[str, np.ndarray]:
    """Split the last axis into the parameters' leaves, in the user's order."""
    places = space.params(np.arange(len(space.names)), others=-1)
    leaves = [(leaf_name(path), leaf.astype(int)) for path, leaf in jax.tree_util.tree_leaves_with_path(places)]
    return {name: array[..., leaf] for name, leaf in sorted(leaves, key=lambda item: item[1].min()) if leaf.min() >= 0}
