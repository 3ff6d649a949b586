"""`fit_passage`: `fit` for trials, with their own arguments."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from ..._numerics import as_key
from ..._observations import is_rows
from ..._passage import Passage, as_covariates, check_absorbs
from ..._runtime import check_concrete, verb
from ..._sde import Model
from ..results import Fit
from .fitting import checked_options, fitted
from .likelihood import estimate
from .posing import as_any_problem, labels_of, posed


@verb
def fit_passage(
    key: Array,
    model: Model,
    start: Any,
    times: Any,
    upper: Any = None,
    *,
    known: Any = None,
    delay: float | str = 0.0,
    lapse: tuple[float | str, float] | None = None,
    random: Any = None,
    subjects: Any = None,
    fixed: Iterable[str] = (),
    max_iterations: int = 50,
    progress: bool = True,
) -> Fit:
    """Estimate the parameters from the times at which trials ended, and the ends that they met.

    It is `fit` with `observation=observe.Passage(start, delay=delay, lapse=lapse)`, which `log_likelihood` and
    `sample_posterior` take too. Times and choices leave the scale of the state open, so hold the noise or the ends.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A one-dimensional one with an absorbing end, which may move. Each trial starts at t = 0.
        start: The first state: a number, one for each trial, or the name of a parameter.
        times: Of the trials, in any order. Rows, or a list of arrays, are those of several subjects.
        upper: Likewise shaped: true for a trial that ended at the upper end, false for the lower, and NaN for one that
            had not ended by its time. It may be left out if only one end absorbs, and all trials ended.
        known: Parameters with a given value for each trial or for each subject, as a dict of arrays or a DataFrame.
        delay: What is added to the time of each passage: a number, or a parameter's name.
        lapse: (share, span). That share of the trials is uniform over the absorbing ends, and over the times from 0 to
            `span`. The share may be a parameter's name.
        random: Names of parameters that are normal across the subjects, as for `fit`.
        subjects: A label for each trial, if one row holds the trials of them all.
        fixed: Names of parameters to hold at the model's values.
        max_iterations: After so many the fit ends, unconverged.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.

    Returns:
        A `Fit`. Its `data` are the times and the outcomes of each subject.

    Raises:
        ValueError: If no end absorbs, the ends cross, the start is outside them, a time is not positive, an outcome is
            neither true, false nor NaN, a covariate has the wrong length, or it is called under `jit`.

    Warns:
        AccuracyWarning: If the fit did not converge, or some trials are far less likely than the model allows.

    References:
        Ratcliff (1978); Ratcliff and Tuerlinckx (2002) for the lapses.

    Example:
        >>> import jax, jaxbridge as jb
        >>> key, model = jax.random.key(0), jb.models.DriftDiffusion().with_added_params({"t0": 0.1})
        >>> times, upper = jb.simulate_passage(key, model.with_params(mu=1.0), 0.0, delay=0.3, num_samples=2000)
        >>> result = jb.fit_passage(key, model, 0.0, times, upper, delay="t0")
        >>> round(result.params["mu"]), round(result.params["t0"], 1)
        (1, 0.3)
    """
    check_concrete("fit_passage", model, start, times, upper, known, delay, lapse)
    check_absorbs(model, "fit_passage")
    options, labels = checked_options(max_iterations, None, (), progress), None
    if subjects is not None:
        labels, (start, times, upper, known) = _by_subject(subjects, start, times, upper, as_covariates(model, known))
    problem = as_any_problem(model, times, upper, Passage(start, delay=delay, lapse=lapse), None)
    problem = posed(problem, ("auto",), known, random, estimating=True)
    named = None if labels is None else {"subjects": pd.Series(0, labels)}
    return fitted(as_key(key), problem, fixed, options, labels_of(times, times, named, len(problem.series)))


def _by_subject(subjects: Any, start: Any, times: Any, upper: Any, known: dict[str, Any]) -> tuple[Any, list[Any]]:
    """The labels, and the other arguments with an array for each."""
    if is_rows(times) or np.ndim(subjects) != 1 or len(subjects) != np.size(times):
        raise ValueError(
            f"subjects must have a label for each trial, and times be one row. Their shapes are {np.shape(subjects)} "
            f"and {(len(times), '...') if is_rows(times) else np.shape(times)}."
        )
    owners, labels = pd.factorize(pd.Series(subjects), sort=True)
    if (owners < 0).any():
        raise ValueError(f"subjects[{np.argmin(owners)}] is missing. Give every trial a label, or leave that one out.")

    def split(name: str, given: Any) -> Any:
        if given is None or not np.ndim(given):
            return given
        if len(given) != len(owners):
            raise ValueError(
                f"{name} has the length {len(given)}, but there are {len(owners)} trials. Give one value for each."
            )
        given = given if isinstance(given, pd.Series) else np.asarray(given)
        return [given[owners == number] for number in range(len(labels))]

    covariates = {name: split(f"known[{name!r}]", x) for name, x in known.items()}
    return labels, [split("start", start), split("times", times), split("upper", upper), covariates]


def trial_log_densities(model: Model, passage: Passage, times: Any, upper: Any, known: Any) -> Array:
    """Of each trial of one subject."""
    problem = posed(as_any_problem(model, times, upper, passage, None), ("auto",), known, None)
    problem.check(loosely=True)
    return jax.device_put(estimate(jax.random.key(0), problem)[0])
