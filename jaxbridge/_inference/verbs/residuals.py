"""`residuals`: each observation ranked in the model's forecast of it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..._numerics import as_key
from ..._runtime import check_concrete, verb
from ..._sde import Model
from ..likelihoods import simplest
from ..problem import as_problem
from .posing import at_known_parameters, each_at_its_own


@verb
def residuals(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    random: Any = None,
) -> np.ndarray:
    r"""Quantile residuals, which are independent standard normals if the model is right.

    .. math:: r_i = \Phi^{-1}(P(X_{t_i} \le x_i \mid x_{i-1}))

    Each observation is ranked among simulated forecasts, which adds noise of about 0.04. Beyond their range the
    residual grows by one for each forecast deviation, so that outliers show. The residual of an absorption is
    randomised, and those after it are NaN. Each component is ranked after its linear dependence on the earlier ones is
    taken out, so the columns are nearly uncorrelated.

    With an `observation`, each value is ranked in its forecast from the rows before, each column by itself. A count's
    residual is randomised.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: Usually a fitted one, `fit.model`.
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
        random: As for `fit`. The deviations stand among the model's parameters, as in the model of a fit.
            Each series is judged at one draw of its effects given its data, which keeps the residuals normal.

    Returns:
        One for each transition, and then any components. With an `observation` there is one for each value, which is
        NaN for a missing one and for the first row of `Exact`. Several series follow one another.

    Raises:
        ValueError: On the data that `log_likelihood` refuses, if forecasts explode, for a `Custom` law without
            `sample`, or under `jit`.

    References:
        Dunn and Smyth (1996).

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> scores = jb.residuals(jax.random.key(1), model, times, values)
        >>> scores.shape, bool(abs(scores.std() - 1) < 0.15)
        ((499,), True)
    """
    check_concrete("residuals", key, model, times, values, known)
    problem = simplest(as_problem(model, times, values, observation, initial), by_rows=True)
    if known is None and random is None:
        return _residuals(as_key(key), problem)
    each = enumerate(each_at_its_own(key, problem, known, random, 1))
    return np.concatenate(
        [_residuals(jax.random.fold_in(as_key(key), i), one) for i, (one,) in each if one.has_terms or one.given]
    )


def _residuals(key: Array, problem: Any) -> np.ndarray:
    if not problem.has_terms:
        return np.full(len(problem.given[0].times), np.nan)
    with at_known_parameters(problem, widened=True) as (row, problem, planned):
        return row.residuals(key, problem, planned)
