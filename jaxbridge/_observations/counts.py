"""Counts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from .._runtime import Array, first_entry
from .._sde import Model
from .functions import user_function
from .laws import Site, around, logarithmic_mean, masked
from .running import Integrating


class Poisson(Integrating):
    r"""Counts that are independent given the state.

    .. math:: y \sim \operatorname{Poisson}(m(x, p))

    Args:
        mean: The positive function m of the state and the parameters: a number, or a vector with one for each column.
        integrated: m is a rate, and a count's mean is its integral since the time before, as for new cases in a week. A
            series then begins with the start of its first interval, whose value is NaN.

    Raises:
        ValueError: If `mean` is no function; and where it meets data, if a count is negative or fractional. If
            `integrated`, also if the first value is not NaN, or the model absorbs or wraps around.

    Example:
        >>> import jax, jax.numpy as jnp, jaxbridge as jb
        >>> counted, model = jb.observe.Poisson(lambda x, p: jnp.exp(x)), jb.models.OrnsteinUhlenbeck(mu=1.0)
        >>> counts, _ = jb.simulate_observed(jax.random.key(0), model, range(50), observation=counted)
        >>> bool((counts % 1 == 0).all())
        True
    """

    label = "counts"

    def __init__(self, mean: Callable[..., Any], *, integrated: bool = False) -> None:
        self._functions = {"mean": user_function("The mean of Poisson", "x, p", mean)}
        self.integrated = bool(integrated)

    def _bind(self, model: Model, row_shape: tuple[int, ...] | None) -> None:
        self.row_shape = self._trace("mean", model).out_avals[0].shape
        self.running = self.columns * self.integrated

    def check(self, model: Model, name: str, values: np.ndarray) -> None:
        super().check(model, name, values)
        for fault, bad in (("negative", values < 0), ("fractional", np.abs(values - np.round(values)) > 0)):
            if bad.any():
                raise ValueError(
                    f"{first_entry(name, values, bad)} is {fault}, but Poisson counts are whole numbers from 0. Give "
                    "the raw counts, with NaN for a missing one, or use observe.Normal."
                )

    def can_give(self, values: Array) -> Array:
        return (values >= 0) & (values % 1 == 0)

    def integrand(self, x: Array, params: Any) -> Array:
        return self._call("mean", x, params).reshape(self.columns)

    def _signed_mean(self, x: Array, params: Any) -> Array:
        return x[-self.running :] if self.running else self.integrand(x, params)

    def mean(self, x: Array, params: Any) -> Array:
        """A mean that is not positive gives no count but zero."""
        return jnp.clip(self._signed_mean(x, params), 1e-12, 1e25)

    def allows(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        return jnp.all((self._signed_mean(x, params) > 0) | (y == 0) | ~seen)

    def log_density(self, y: Array, seen: Array, x: Array, params: Any) -> Array:
        # About its peak, so that large counts do not cancel in float32.
        mean, count = self.mean(x, params), jnp.maximum(y, 1)
        excess = (mean - count) / count
        log_ratio = jnp.where(excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.5)), jnp.log(mean / count))
        small = jnp.minimum(count, 8)
        stirling = -jnp.log(2 * np.pi * count) / 2 - 1 / (12 * count) + count**-3.0 / 360
        peak = jnp.where(count < 8, small * (jnp.log(small) - 1) - jax.lax.lgamma(small + 1), stirling)
        return jnp.sum(jnp.where(seen, jnp.where(y > 0, peak + count * (log_ratio - excess), -mean), 0))

    def site(self, y: Array, seen: Array, centre: Array, spread: Array, params: Any) -> Site:
        """In the log of the mean. The weight makes a step from far away land where the mean equals the count."""
        beside = jax.vmap(jax.vmap(lambda x: self.mean(x, params)))(around(centre, spread))
        slopes, mean = (jnp.log(beside[0] / beside[1]) / (2 * spread[:, None])).T, self.mean(centre, params)
        weight = logarithmic_mean(jnp.maximum(y, jnp.minimum(mean, 0.5)), mean)
        return masked(Site(slopes, (mean - y) / weight, 1 / weight), seen)

    def summary(self, key: Array, x: Array, params: Any) -> tuple[Array, ...]:
        return (self.mean(x, params),)

    def tails(self, y: np.ndarray, summary: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
        law = stats.poisson(summary[0])
        return np.sum(np.stack([law.cdf(y - 1), law.pmf(y), law.sf(y)]) * weights, 2)

    def sample(self, key: Array, x: Array, params: Any) -> Array:
        return jax.random.poisson(key, self.mean(x, params)).astype(x.dtype)
