"""`likelihood_ratio_test`: whether the larger of two nested models fits significantly better."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._runtime import check_result, warn
from ..panels import deviation_name
from ..results import Fit


class LikelihoodRatio(NamedTuple):
    """The result of `likelihood_ratio_test`.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        degrees_of_freedom: The free parameters that the larger model adds.
        p_value: The chance of so large a gain if the smaller model is true.

    Example:
        >>> import jaxbridge as jb
        >>> jb.LikelihoodRatio(3.84, 1, 0.05).p_value
        0.05
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(one: Fit, other: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, from their fits to the same data.

    The statistic is referred to the chi-squared law. An added random effect has its deviation on the bound zero under
    the smaller model, so then the law is a mixture of those with fewer degrees of freedom.

    Args:
        one: A `Fit`.
        other: Another, of the same data. Either may be the larger. That they are nested is for you to know.

    Returns:
        A `LikelihoodRatio`.

    Raises:
        ValueError: If the fits count different data, have equally many free parameters, or the larger is clearly worse.

    Warns:
        AccuracyWarning: If a fit did not converge.

    References:
        Self and Liang (1987); Stram and Lee (1994).

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> free = jb.fit(key, model, times, values)
        >>> held = jb.fit(key, model.with_params(mu=2.5), times, values, fixed="mu")
        >>> jb.likelihood_ratio_test(held, free).p_value < 0.001
        True
    """
    for name, fit in (("one", one), ("other", other)):
        check_result(name, fit, Fit, "fit or fit_integrated")
    smaller, larger = sorted((one, other), key=lambda fit: len(fit.names))
    values = [np.concatenate([np.zeros(0), *(np.ravel(x) for _, x in fit.data)]) for fit in (one, other)]
    if one.num_observations != other.num_observations or not np.array_equal(*(x[~np.isnan(x)] for x in values)):
        raise ValueError(
            f"The fits count different data: {one.num_observations} and {other.num_observations} values, or other "
            "ones. Fit both to the same series. Exact values leave out the first, and noisy ones do not."
        )
    if not (added := len(larger.names) - len(smaller.names)):
        raise ValueError(
            "The fits have equally many free parameters, so neither contains the other. Compare their aic."
        )
    if not (one.converged and other.converged):
        warn("A fit did not converge, so the test may not hold. See its message.")
    gain = larger.log_likelihood - smaller.log_likelihood
    if not gain > -0.1 - 4 * np.hypot(one.log_likelihood_error, other.log_likelihood_error):
        raise ValueError(
            f"The larger model fits worse, by {-gain:.3g}, so it does not contain the smaller or missed its maximum. "
            "Start it at the smaller one's estimates."
        )
    deviations = (
        {deviation_name(name) for group in fit.random for name in group} & set(fit.names) for fit in (larger, smaller)
    )
    on_bound, statistic = min(len(set.difference(*deviations)), added), max(2 * gain, 0.0)
    fewer = np.arange(on_bound + 1)
    tails = [stats.chi2.sf(statistic, added - count) if count < added else float(statistic == 0) for count in fewer]
    return LikelihoodRatio(statistic, added, float(stats.binom.pmf(fewer, on_bound, 0.5) @ tails))
