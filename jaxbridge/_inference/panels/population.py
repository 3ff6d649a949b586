"""How the parameters of each series follow from those of the model.

A random parameter is normal across series on a scale without bounds. The model's own value is its median, and the
model's `name_sd` its deviation on that scale. The effects z of a series are standard normal.
"""

import itertools
from typing import Any

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from ..._numerics import inverse_root, matmul
from ..._runtime import Array, array_module, is_traced, record, static
from ..._sde import Bounds
from ..parameters import flattened, unflattened

Groups = tuple[tuple[str, ...], ...]  # of names whose effects are correlated
_LEAST_DEVIATION = 1e-12


def deviation_name(name: str) -> str:
    return f"{name}_sd"


def correlation_names(groups: Groups) -> dict[str, tuple[str, str]]:
    return {f"{a}_{b}_corr": (a, b) for group in groups for a, b in itertools.combinations(group, 2)}


def spread_constraints(groups: Groups) -> dict[str, Bounds]:
    """Of the parameters that random effects add."""
    deviations = {deviation_name(name): (0.0, np.inf) for group in groups for name in group}
    return deviations | dict.fromkeys(correlation_names(groups), (-1.0, 1.0))


def unbounded(value: Array, bounds: Bounds) -> Array:
    """Itself, the log of its distance from one bound, or the logit between two."""
    logs = [array_module(value).log(abs(value - bound)) for bound in bounds if np.isfinite(bound)]
    return logs[0] - sum(logs[1:]) if logs else value


def bounded(value: Array, bounds: Bounds) -> Array:
    (lower, upper), numbers = bounds, array_module(value)
    if np.isfinite(upper - lower):
        return lower + (upper - lower) * (jax.nn.sigmoid if is_traced(value) else expit)(value)
    return (
        lower + numbers.exp(value)
        if np.isfinite(lower)
        else upper - numbers.exp(value)
        if np.isfinite(upper)
        else value
    )


@record
class Population:
    params: Any
    known: dict[str, Array]  # with a row for each series
    groups: Groups = static()
    bounds: tuple[Bounds, ...] = static()  # of each random parameter
    count: int = static()  # of series

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(itertools.chain(*self.groups))

    def places(self, name: str) -> np.ndarray:
        """Among all parameters, flattened."""
        shapes = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), self.params)
        return flattened(unflattened(shapes, np.arange(len(flattened(shapes))))[name]).astype(int)

    def location(self) -> Array:
        pairs = zip(self.names, self.bounds, strict=True)
        return jnp.array([unbounded(self.params[name], bounds) for name, bounds in pairs])

    def roots(self) -> tuple[Array, Array]:
        """One of the covariance, and its inverse. A deviation may have either sign, so zero is an ordinary point."""
        names, deviations = self.names, jnp.array([self.params[deviation_name(name)] for name in self.names])
        correlation = jnp.eye(len(names))
        for name, pair in correlation_names(self.groups).items():
            places = np.array([names.index(one) for one in pair])
            correlation = correlation.at[places, places[::-1]].set(self.params[name])
        deviations += jnp.where(deviations == 0, _LEAST_DEVIATION, 0)
        lower, inverse, _ = inverse_root(correlation)
        # Three correlations or more may contradict each other.
        deviations *= jnp.where(jnp.abs(matmul(lower, lower.T) - correlation).max() < 1e-3, 1, jnp.nan)
        return deviations[:, None] * lower, inverse / deviations

    def vectors(self, effects: Array) -> Array:
        """(series, nodes, parameters), flattened, from (series, nodes, effects)."""
        flat = jax.flatten_util.ravel_pytree(self.params)[0]
        vectors = jnp.broadcast_to(flat, (*effects.shape[:2], len(flat)))
        for name, rows in self.known.items():
            vectors = vectors.at[..., self.places(name)].set(jnp.asarray(rows, flat.dtype).reshape(self.count, 1, -1))
        values = self.location() + matmul(effects, self.roots()[0].T) if self.groups else effects
        for column, (name, bounds) in enumerate(zip(self.names, self.bounds, strict=True)):
            vectors = vectors.at[..., self.places(name)[0]].set(bounded(values[..., column], bounds))
        return vectors
