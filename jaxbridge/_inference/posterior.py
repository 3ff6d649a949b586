"""`sample_posterior`: set up the Gibbs sampler, run its chains, and diagnose them."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._numerics import as_key, derive, effective_sample_size, r_hat, seed_of
from .._observations import intervals_of, unchecked_series
from .._runtime import (
    Table,
    Tabular,
    check_concrete,
    check_count,
    check_memory,
    float_type,
    in_threads,
    on_cpu,
    power_of_two,
    progress_bar,
    record,
    static,
    to_host,
    warn,
)
from .._scalar import CHART_CELLS, assess, on_chart, walls, window_for
from .._sde import Intervals, Model, Status, entry_name, leaf_name, with_leaves
from .em import linear_groups
from .fitting import rough_fit
from .gibbs import GIBBS_STEP, MOST_GIBBS_STEPS, Prior, Target, check_priors, make_prior, run_sweeps, start_chain
from .likelihood import girsanov
from .parameters import ParameterSpace, parameter_space
from .rounding import enough_precision
from .splicing import check_inference_method, method_notes, select_intervals, warn_if_unused

_SWEEPS_A_CALL = 50
_MOST_STEPS, _STEP_IN_TIME_SCALES = 64, 0.4
_COARSE_CELLS = 512
_WORST_R_HAT = 1.05


@record
class Posterior(Tabular):
    """Draws from the posterior. Each dict is by parameter name, and leaves out the fixed ones.

    Attributes:
        samples: (chain, draw), followed by the parameter's own shape.
        acceptance_rate: Of the parameter updates.
        path_acceptance_rate: Of the bridge updates.
        conjugate: The parameters that were drawn from their normal conditional law.
        method, num_handed_over, exact: As in `Fit`.
    """

    samples: dict[str, np.ndarray]
    r_hat: dict[str, np.ndarray]
    effective_sample_size: dict[str, np.ndarray]
    acceptance_rate: float
    path_acceptance_rate: float
    conjugate: tuple[str, ...] = static()
    method: str = static(default="auto")
    num_handed_over: int = static(default=0)

    @property
    def exact(self) -> bool:
        return self.method != "approximate"

    def summary(self) -> str:
        """Means, deviations, credible intervals and diagnostics, as text."""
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
        return Table(title, header, rows, method_notes(self.method, self.num_handed_over))


def sample_posterior(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    method: str = "auto",
    priors: Mapping[str, Any] | None = None,
    fixed: Iterable[str] = (),
    num_samples: int = 1000,
    num_chains: int = 4,
    burn_in: int = 250,
    num_steps: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Gibbs sampling of the parameters and the bridges between the observations.

    Parameters with a normal prior in which the drift is linear are found, and get conjugate updates.
    The others get Metropolis updates. The chains start around the maximum likelihood estimate.

    Args:
        method: "auto" moves the bridges by Gaussian proposals, and "crossing" by the paper's pseudo-marginal
            chains. "approximate" takes the paths of Section 2.1 as they come, and is inexact.
        priors: For each name, a `NormalPrior` or a log density written with `jax.numpy`. The default is
            normal about zero, ten times as wide as the estimate plus its standard error. All are cut
            off at the constraints.
        num_samples: Draws kept from each chain, after `burn_in` sweeps that also tune the proposals.
        num_steps: Steps of each bridge. By default they follow the model's time scale.

    For the other arguments see `fit`.
    """
    seed = seed_of(key)
    check_concrete("sample_posterior", seed, model, times, values)
    check_inference_method(method)
    series = unchecked_series(model, times, values)
    draws, chains = check_count("num_samples", num_samples), check_count("num_chains", num_chains)
    burn_in = check_count("burn_in", burn_in, least=0)
    steps = None if num_steps is None else -(-check_count("num_steps", num_steps, least=2) // 2) * 2

    with enough_precision(model, series) as model:
        intervals, space = intervals_of(series), parameter_space(model.params, model.constraints, fixed)
        check_priors(space, priors := {} if priors is None else priors)
        centre, root, peaked = rough_fit(jax.random.fold_in(as_key(key), 0), model, space, series)
        if not peaked and (unset := [name for name in dict.fromkeys(space.owners) if name not in priors]):
            warn(
                "The likelihood has no peak, so the default priors, which take their widths from it, shape the "
                f"posterior arbitrarily. Give priors for {', '.join(unset)}, or see what fit says."
            )
        prior = make_prior(space, priors, np.abs(centre) + np.sqrt(np.sum(root**2, axis=1)))
        centre, root = _with_normal_priors(space, centre, root, prior)
        target = _target(seed, with_leaves(model, space.params(centre)), space, intervals, prior, root, steps, method)
        served = 0 if target.spliced is None else int(target.spliced.sum())
        handed_over = 0 if method == "auto" else len(intervals.duration) - served
        warn_if_unused(method, handed_over, len(intervals.duration))
        check_memory(64.0 * chains * len(intervals.duration) * target.steps, "Use fewer chains or steps.")
        starts = _starts(seed, target, space, centre, root, chains)
        vectors, (parameter_rate, path_rate) = _run_chains(seed, target, starts, burn_in, draws, progress)

    # The diagnostics may run in float32, so they get the draws centred and scaled.
    by_chain = np.moveaxis((vectors - centre) / np.linalg.norm(root, axis=1), -1, 0)
    agreement, effective = np.asarray(r_hat(by_chain)), np.asarray(effective_sample_size(by_chain))
    if draws >= 4 and not agreement.max() < _WORST_R_HAT:
        worst = np.argmax(agreement)
        warn(f"The chains disagree on {space.names[worst]} (R-hat {agreement[worst]:.2f}). Raise num_samples.")
    conjugate = tuple(name for name, drawn in zip(space.names, target.conjugate.any(0), strict=True) if drawn)
    samples, r_hats, sizes = (_by_name(space, x) for x in (vectors, agreement, effective))
    rates = float(parameter_rate.mean()), float(path_rate.mean())
    return Posterior(samples, r_hats, sizes, *rates, conjugate, method, handed_over)


def _with_normal_priors(
    space: ParameterSpace, centre: np.ndarray, root: np.ndarray, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    """The normal approximation of the posterior, from the likelihood's. An informative prior moves it."""
    root = root @ np.linalg.cholesky(np.linalg.inv(np.eye(len(root)) + (root.T * prior.precision) @ root))
    step = root @ root.T @ (prior.precision * (prior.mean - centre))
    return np.where(space.holds(centre + step), centre + step, centre), root


def _target(
    seed: Array,
    model: Model,
    space: ParameterSpace,
    intervals: Intervals,
    prior: Prior,
    root: np.ndarray,
    steps: int | None,
    method: str,
) -> Target:
    selection = (
        None if method == "auto" else select_intervals(seed, model, intervals, GIBBS_STEP, MOST_GIBBS_STEPS, steps)
    )
    # The default's bridges would have to share the chart of the stationary paths, which may be too coarse for them.
    if selection is None or np.any(selection.part.status != Status.OK):
        # The window must also hold the bridges of a larger diffusion coefficient.
        window = window_for(model, dataclasses.replace(intervals, duration=4 * intervals.duration), False)
        spliced, fewest = np.zeros(len(intervals.duration), bool), girsanov.STEPS
    else:
        window, spliced, fewest = selection.part.window, selection.served, selection.steps
    rows = np.arange(len(intervals.duration))
    coarse = dataclasses.replace(window, mesh=window.mesh[::4])
    part = on_chart(model, intervals, rows, coarse, _COARSE_CELLS)
    if np.any(part.status != Status.OK):
        part = on_chart(model, intervals, rows, window, CHART_CELLS)
    assessment = to_host(assess(part))
    needed = np.nan_to_num(assessment.rate * intervals.duration / _STEP_IN_TIME_SCALES)
    chosen = steps or max(min(power_of_two(np.quantile(needed, 0.99)), _MOST_STEPS), fewest)
    invalid = np.sum(~spliced & ((assessment.at_wall > walls.NOTICEABLE) | (needed > 4 * chosen)))
    if invalid and steps is None and model.closed_forms.log_transition_density is not None:
        chosen = 0
    elif invalid:
        warn(
            f"The posterior may be biased: in {invalid} intervals the bridges come near a boundary, or need more "
            f"than {chosen} steps. Raise num_steps, use a catalogue model with a closed-form density, or use fit."
        )
    groups = linear_groups(model, space, intervals.start, prior.precision > 0) if chosen else []
    conjugate = np.array([np.isin(np.arange(len(root)), group) for group in groups], bool).reshape(-1, len(root))
    guide = girsanov.make_guide(assessment, part.move, intervals.duration, assessment.efficiency > 0.1)
    walks = _walks(root, np.asarray(conjugate.any(0))).astype(float_type())
    cells = len(part.chart.states) - 1
    splicing = (method, spliced) if chosen and spliced.any() else ()
    return Target(model, space.free, prior, intervals, part.window, guide, conjugate, walks, chosen, cells, *splicing)


def _walks(root: np.ndarray, conjugate: np.ndarray) -> np.ndarray:
    """One walk of all parameters, which follows ridges, and one of those that have no other update."""
    rest = np.flatnonzero(~conjugate)
    walks = [root * 2.4 / np.sqrt(len(root))]
    if len(rest):
        walks.append(np.zeros_like(root))
        given_others = np.linalg.inv(np.linalg.inv(root).T[rest] @ np.linalg.inv(root)[:, rest])
        walks[1][np.ix_(rest, rest)] = np.linalg.cholesky(given_others) * 2.4 / np.sqrt(len(rest))
    return np.array(walks + walks[1:] * (len(rest) > 1))


def _starts(
    seed: Array, target: Target, space: ParameterSpace, centre: np.ndarray, root: np.ndarray, chains: int
) -> Any:
    random = np.random.default_rng(np.asarray(derive(seed, 1)))
    states = []
    for chain in range(chains):
        step = root @ random.standard_normal(len(root))
        vector = space.moved(centre, step / max(np.max(np.abs(step) / space.room(centre)), 1))[0]
        for start in (vector, centre):
            state = to_host(start_chain(derive(derive(seed, 2), chain), target, start.astype(float_type())))
            if np.isfinite(state.point.log_prior + state.point.terms.sum()):
                break
        else:
            estimate = dict(zip(space.names, centre.round(6).tolist(), strict=True))
            raise ValueError(
                f"The prior or the likelihood is zero at the estimate {estimate}. State a prior's support in the "
                "model's constraints."
            )
        states.append(state)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def _run_chains(seed: Array, target: Target, states: Any, burn_in: int, draws: int, progress: bool) -> Any:
    """(chain, draw, ...) records. A CPU runs a chain on each core; an accelerator runs them all as one batch."""
    chains = len(states.noise)
    seeds, width = (np.stack([derive(derive(seed, 3), chain) for chain in range(chains)]), 1 if on_cpu() else chains)
    target = jax.device_put(target)
    with progress_bar(progress, "Gibbs", chains * (burn_in + draws), " sweeps") as bar:

        def run(own: slice) -> Any:
            state, records = jax.tree.map(lambda leaf: leaf[own], states), []
            for first in range(0, burn_in + draws, _SWEEPS_A_CALL):
                sweeps = np.arange(first, first + _SWEEPS_A_CALL, dtype=np.int32)
                state, kept = run_sweeps(seeds[own], target, state, sweeps, np.int32(burn_in))
                records.append(to_host(kept))
                bar.update(width * min(_SWEEPS_A_CALL, burn_in + draws - first))
            return jax.tree.map(
                lambda *parts: np.concatenate(parts)[burn_in : burn_in + draws].swapaxes(0, 1), *records
            )

        parts = in_threads([functools.partial(run, slice(first, first + width)) for first in range(0, chains, width)])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *parts)


def _by_name(space: ParameterSpace, array: np.ndarray) -> dict[str, np.ndarray]:
    """Split the last axis into the parameters' leaves, in the user's order."""
    places = space.params(np.arange(len(space.names)), others=-1)
    leaves = [(leaf_name(path), leaf.astype(int)) for path, leaf in jax.tree_util.tree_leaves_with_path(places)]
    return {name: array[..., leaf] for name, leaf in sorted(leaves, key=lambda item: item[1].min()) if leaf.min() >= 0}
