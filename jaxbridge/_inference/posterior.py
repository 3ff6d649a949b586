"""`sample_posterior`: set up the sampler, run its chains, and diagnose them."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._numerics import as_key, derive, effective_sample_size, r_hat, seed_of
from .._observations import Hidden, Series, dated, intervals_of, plain_or_hidden, unchecked_series
from .._runtime import (
    Table,
    Tabular,
    check_concrete,
    check_count,
    check_memory,
    record,
    static,
    verb,
    warn,
)
from .._sde import Model, check_model, check_scalar, entry_name, is_general, is_linear, leaf_name, reflects
from . import hidden
from .chains import Run, Setting, at_posterior_peak, by_filtered_chains, by_gibbs, by_marginal_chains, by_solved_chains
from .exact import rough_fit
from .filtering import rows_of
from .gibbs import (
    Prior,
    check_priors,
    make_prior,
)
from .likelihood import checked_hidden
from .parameters import ParameterSpace, parameter_space
from .rounding import enough_precision
from .splicing import check_inference_method, method_notes, warn_if_unused

_ROUGH_ITERATIONS = 25
_WORST_R_HAT = 1.05
_EMULATED = "Not exact: a polynomial stood in for the log-likelihood. It predicts values left out to within 0.004."


@record
class Posterior(Tabular):
    """Draws from the posterior, as `sample_posterior` returns them. It shows as a table.

    Each dict is by parameter name, and leaves out the fixed ones.

    Attributes:
        samples: (chain, draw), followed by the parameter's own shape.
        r_hat: Split R-hat, which is near 1 if the chains agree.
        effective_sample_size: What all the chains are worth in independent draws.
        acceptance_rate: Of the parameter updates.
        path_acceptance_rate: Of the bridge updates.
        conjugate: The parameters that were drawn from their normal conditional law.
        method: The one that was asked for.
        num_handed_over: The intervals that this method could not serve, and left to the default.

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
    _emulated: bool = static(default=False)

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
                size, agreement = float(self.effective_sample_size[name][index]), float(self.r_hat[name][index])
                diagnostics = round(size), round(agreement, 3)
                label = entry_name(name, index)
                rows.append([label, draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975]), *diagnostics])
        header = ("parameter", "mean", "deviation", "2.5 %", "97.5 %", "effective draws", "r_hat")
        title = "Posterior from {} chains of {} draws".format(*samples.shape[:2])
        return Table(
            title, header, rows, method_notes(self.method, self.num_handed_over) + [_EMULATED] * self._emulated
        )


@verb
def sample_posterior(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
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

    For a model with components, time, hidden states or other boundaries than reflecting ones, all parameters move
    together, by Metropolis-Hastings on the likelihood or on an unbiased estimate of it.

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
        Bladt and Sørensen (2014), Section 4.1; Roberts and Stramer (2001); Andrieu and Roberts (2009).

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> posterior = jb.sample_posterior(key, model, times, values, priors={"theta": jb.NormalPrior(1.0, 0.5)})
        >>> round(float(posterior.samples["sigma"].mean()), 1)
        0.5
    """
    seed = seed_of(key)
    check_concrete("sample_posterior", seed, model, times, values)
    draws, chains = check_count("num_samples", num_samples), check_count("num_chains", num_chains)
    lengths = chains, check_count("burn_in", burn_in, least=0), draws, progress
    check_model(model)
    numbers = sum(map(np.size, jax.tree.leaves(model))) + 2
    check_memory(64.0 * chains * (lengths[1] + draws) * numbers, "Ask for fewer samples, chains or sweeps of burn-in.")
    priors = {} if priors is None else priors
    model, times, values, law, series = plain_or_hidden(model, times, values, observation, initial, method)
    if law is None:
        setting, run = _for_exact_values(as_key(key), model, times, values, method, priors, fixed, num_steps, lengths)
    elif num_steps is not None:
        raise ValueError("num_steps= is for exactly observed series. Leave it out: the filter chooses its steps.")
    else:
        given = checked_hidden(model, law, initial, series, method)
        setting, run = _for_hidden_states(seed, given, series, method, priors, fixed, lengths)
    vectors, rates, conjugate, handed_over, emulated = run
    space, centre, root = setting.space, setting.centre, setting.root
    # The diagnostics may run in float32, so they get the draws centred and scaled.
    by_chain = np.moveaxis((vectors - centre) / np.linalg.norm(root, axis=1), -1, 0)
    agreement, effective = np.asarray(r_hat(by_chain)), np.asarray(effective_sample_size(by_chain))
    if draws >= 4 and not agreement.max() < _WORST_R_HAT:
        worst = np.argmax(agreement)
        warn(f"The chains disagree on {space.names[worst]} (R-hat {agreement[worst]:.2f}). Raise num_samples.")
    samples, r_hats, sizes = (_by_name(space, x) for x in (vectors, agreement, effective))
    return Posterior(samples, r_hats, sizes, *rates, conjugate, method, handed_over, emulated)


def _setting(
    model: Model,
    space: ParameterSpace,
    intervals: Any,
    priors: Mapping[str, Any],
    rough: tuple[Any, ...],
    lengths: tuple,
) -> Setting:
    """`rough` is as from `rough_fit`."""
    centre, root, peaked = rough
    if not peaked and (unset := [name for name in dict.fromkeys(space.owners) if name not in priors]):
        warn(
            "The likelihood has no peak, so the default priors, which take their widths from it, shape the "
            f"posterior arbitrarily. Give priors for {', '.join(unset)}, or see what fit says."
        )
    prior = make_prior(space, priors, np.abs(centre) + np.sqrt(np.sum(root**2, axis=1)))
    return Setting(model, space, intervals, prior, *_with_normal_priors(space, centre, root, prior), *lengths)


def _for_exact_values(
    key: Array,
    model: Model,
    times: Any,
    values: Any,
    method: str,
    priors: Mapping[str, Any],
    fixed: Iterable[str],
    num_steps: int | None,
    lengths: tuple,
) -> tuple[Setting, Run]:
    check_inference_method(method)
    series = unchecked_series(model := dated(model, times, values), times, values)
    if method != "auto" or num_steps is not None:
        check_scalar(model, "num_steps=" if method == "auto" else f"method={method!r}")
    steps = None if num_steps is None else -(-check_count("num_steps", num_steps, least=2) // 2) * 2
    check_memory(64.0 * lengths[0] * sum(len(one.times) for one in series) * (steps or 1), "Use fewer chains or steps.")
    is_solved = (is_general(model) and is_linear(model)) or not reflects(model)
    with enough_precision(model, series, always=is_solved) as model:
        intervals = intervals_of(series, general=is_general(model))
        space, seed = parameter_space(model.params, model.constraints, fixed), seed_of(key)
        check_priors(space, priors)
        setting = _setting(
            model, space, intervals, priors, rough_fit(jax.random.fold_in(key, 0), model, space, series), lengths
        )
        if not reflects(model):
            run = by_solved_chains(seed, setting)
        else:
            run = by_marginal_chains(seed, setting) if is_general(model) else by_gibbs(seed, setting, steps, method)
    warn_if_unused(method, run.handed_over, len(intervals.duration))
    return setting, run


def _for_hidden_states(
    seed: Array,
    given: Hidden,
    series: list[Series],
    method: str,
    priors: Mapping[str, Any],
    fixed: Iterable[str],
    lengths: tuple,
) -> tuple[Setting, Run]:
    rows = rows_of(series)
    with hidden.precision_for(given, series) as working:
        space = parameter_space(working.model.params, working.model.constraints, fixed)
        check_priors(space, priors)
        hidden.checked_count(working, rows, space)
        options = hidden.Options(method, _ROUGH_ITERATIONS, progress=lengths[-1], rough=True)
        ascent, choice, _, doubts, fallback = hidden.maximise(derive(seed, 4), working, space, rows, options)
        for doubt in doubts:
            warn(doubt)
        peaked = np.isfinite(ascent.covariance).all()
        rough = (ascent.vector, np.linalg.cholesky(ascent.covariance), True) if peaked else (*fallback, False)
        setting = _setting(working.model, space, None, priors, rough, lengths)
        setting, choice = at_posterior_peak(seed, setting, working, rows, method, choice if peaked else None)
        return setting, by_filtered_chains(seed, setting, working, rows, choice)


def _with_normal_priors(
    space: ParameterSpace, centre: np.ndarray, root: np.ndarray, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    """The normal approximation of the posterior, from the likelihood's. An informative prior moves it."""
    root = root @ np.linalg.cholesky(np.linalg.inv(np.eye(len(root)) + (root.T * prior.precision) @ root))
    step = root @ root.T @ (prior.precision * (prior.mean - centre))
    return np.where(space.holds(centre + step), centre + step, centre), root


def _by_name(space: ParameterSpace, array: np.ndarray) -> dict[str, np.ndarray]:
    """Split the last axis into the parameters' leaves, in the user's order."""
    places = space.params(np.arange(len(space.names)), others=-1)
    leaves = [(leaf_name(path), leaf.astype(int)) for path, leaf in jax.tree_util.tree_leaves_with_path(places)]
    return {name: array[..., leaf] for name, leaf in sorted(leaves, key=lambda item: item[1].min()) if leaf.min() >= 0}
