"""Independent priors for the parameters, cut off at their constraints."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime import Array, ByProgram, as_numbers, float_type, record, static
from ..parameters import ParameterSpace

_DEFAULT_WIDTH = 10


class NormalPrior(NamedTuple):
    """A normal prior for `sample_posterior`. It is conjugate for a parameter in which the drift is linear.

    It is cut off at the parameter's constraint.

    Attributes:
        mean: A number, or an array in the parameter's shape.
        deviation: Likewise, and positive.

    Example:
        >>> import jaxbridge as jb
        >>> priors = {"theta": jb.NormalPrior(1.0, 0.5), "mu": jb.NormalPrior(mean=0.0, deviation=10.0)}
        >>> priors["theta"]
        NormalPrior(mean=1.0, deviation=0.5)
    """

    mean: float
    deviation: float


@record
class Prior:
    mean: Array
    precision: Array  # zero where a function stands in
    lower: Array
    upper: Array
    functions: tuple[tuple[str, Callable[[Any], Any]], ...] = static()

    def log_density(self, vector: Array, params: Any) -> Array:
        total = -jnp.sum(self.precision * (vector - self.mean) ** 2) / 2
        for name, function in self.functions:
            total += jnp.sum(function(params[name] if isinstance(params, dict) else params))
        return jnp.where(jnp.all((vector > self.lower) & (vector < self.upper)), total, -jnp.inf)


def _traced(space: ParameterSpace, name: str, prior: Callable[[Any], Any]) -> ByProgram:
    return ByProgram(prior).traced(space.template[name] if isinstance(space.template, dict) else space.template)[0]


def check_priors(space: ParameterSpace, priors: Mapping[str, Any]) -> None:
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict from parameter names to priors, not {priors!r}.")
    for name, prior in priors.items():
        space.places([name])
        if isinstance(prior, NormalPrior):
            as_numbers(f"The prior mean of {name}", prior.mean)
            if np.any(as_numbers(f"The prior deviation of {name}", prior.deviation) <= 0):
                raise ValueError(f"The prior deviation of {name} must be positive, not {prior.deviation}.")
        elif not callable(prior):
            raise ValueError(f"The prior of {name} must be a NormalPrior or a log density function, not {prior!r}.")
        else:
            try:
                _traced(space, name, prior)
            except jax.errors.JAXTypeError as error:
                raise ValueError(f"Write the prior of {name} with jax.numpy or jax.scipy.stats.") from error


def make_prior(space: ParameterSpace, priors: Mapping[str, Any], scales: np.ndarray) -> Prior:
    """A parameter without a prior gets a normal one about zero, ten times as wide as its scale."""
    mean, precision = np.zeros(len(scales)), 1 / (_DEFAULT_WIDTH * scales) ** 2
    for name, prior in priors.items():
        places = space.places([name])
        normal = isinstance(prior, NormalPrior)
        mean[places] = np.ravel(prior.mean) if normal else 0
        precision[places] = np.ravel(prior.deviation).astype(float) ** -2 if normal else 0
    functions = tuple((name, _traced(space, name, prior)) for name, prior in priors.items() if callable(prior))
    mean, precision, lower, upper = (x.astype(float_type()) for x in (mean, precision, space.lower, space.upper))
    return Prior(mean, precision, lower, upper, functions)
