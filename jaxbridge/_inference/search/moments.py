"""The first guess for a model with components or with time, from a normal approximation of its transitions.

Their moments come from the extended Kalman filter. Unlike Euler's, they have full rank where the noise is degenerate.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._general import drift_of, just_inside, noise_matrix, state_at, steps_through
from ..._numerics import applied, inverse_root, product
from ..._runtime import Array, compiled_for, float_type, in_float64, in_scalars, padded_indices, select_rows
from ..._sde import Intervals, Model, works_in_float64
from ..parameters import ParameterSpace, with_free
from .scoring import Changes, Loss, Start, reduced, search

_PART, _MOST_PARTS = 128, 16  # transitions
_PIECES = 4


class _Sample(NamedTuple):
    intervals: Intervals
    weight: Array  # the transitions that each stands for
    scale: Array  # of each component's changes, for a duration of one


def _moments(model: Model, interval: Intervals) -> tuple[Array, Array]:
    piece, size = steps_through(model, interval.start_time, interval.duration, _PIECES, _PIECES), len(interval.start)

    def advance(moments: tuple[Any, Any], k: Array) -> tuple[tuple[Any, Any], None]:
        shift, covariance = jnp.array(moments[0]), jnp.array(moments[1])
        (t, step), here = piece(k), state_at(model, interval.start, shift)
        push = drift_of(model, just_inside(model, t, step)[0], here) * step / 2
        t, x = t + step / 2, state_at(model, interval.start, shift + push)
        drift, along = jax.linearize(lambda x: drift_of(model, t, x), x)
        slope = jax.vmap(along, 1, 1)(np.eye(size, dtype=x.dtype)) * step / 2
        half = np.eye(size, dtype=x.dtype) + slope + product(slope, slope) / 2
        noise = noise_matrix(model, t, x)
        carried = product(product(half, covariance), half.T) + product(noise, noise.T) * step
        return (apart(shift + drift * step), apart(product(product(half, carried), half.T))), None

    def apart(values: Array) -> Any:
        return [apart(row) for row in values] if values.ndim and size <= 3 else values

    first = apart(jnp.zeros(size)), apart(jnp.zeros((size, size)))
    numbers = jnp.arange(_PIECES, dtype=interval.duration.dtype)
    shift, covariance = lax.scan(in_scalars(advance) if size <= 3 else advance, first, numbers)[0]
    return jnp.array(shift), jnp.array(covariance)


def _fine(model: Model, sample: _Sample) -> tuple[Array, Array, Array]:
    """The loss; the residuals; and a function of the parameters whose Jacobian here is their design matrix."""

    def for_one(interval: Intervals, weight: Array) -> tuple[Array, Array, Array]:
        shift, covariance = _moments(model, interval)
        _, inverse, log_determinant = inverse_root(lax.stop_gradient(covariance))
        scores, (rows, columns) = applied(inverse, interval.change - shift), np.tril_indices(len(shift))
        factors = np.where(rows == columns, 0.5**0.5, 1).astype(shift.dtype)
        excess = (scores[:, None] * scores - jnp.eye(len(shift)))[rows, columns] * factors
        fitted = jnp.append(-scores, product(product(inverse, covariance), inverse.T)[rows, columns] * factors)
        root = jnp.sqrt(weight)
        return weight * (log_determinant + jnp.sum(scores**2) / 2), root * jnp.append(scores, excess), root * fitted

    loss, residuals, fitted = jax.vmap(for_one)(sample.intervals, sample.weight)
    return loss.sum(), residuals.ravel(), fitted.ravel()


def _rough(model: Model, sample: _Sample) -> tuple[Array, Array, Array]:
    """Likewise, with each component's drift and noise compared with the data apart, on a log scale."""

    def coefficients(interval: Intervals) -> tuple[Array, Array]:
        t = interval.start_time + interval.duration / 2
        return drift_of(model, t, interval.start), jnp.sum(noise_matrix(model, t, interval.start) ** 2, 1)

    drift, variance = jax.vmap(coefficients)(sample.intervals)
    duration, weight = sample.intervals.duration[:, None], sample.weight[:, None]
    misfit = (sample.intervals.change - drift * duration) / (sample.scale * jnp.sqrt(duration))
    spread = jnp.sqrt(jnp.sum(weight * misfit**2, 0) / weight.sum())
    # A component without noise counts as off by a fixed factor, so that noise gains nothing by vanishing.
    excess = jnp.where(variance == 0, 10, jnp.log(sample.scale) - jnp.log(jnp.where(variance == 0, 1, variance)) / 2)
    residuals = jnp.sqrt(weight) * jnp.hstack([misfit / lax.stop_gradient(spread), 2**0.5 * excess])
    return weight.sum() * jnp.log(spread).sum() + jnp.sum(weight * excess**2), residuals.ravel(), -residuals.ravel()


@compiled_for("rough")
def _losses(model: Model, free: Array, vectors: Array, sample: _Sample, rough: bool) -> Array:
    return jax.vmap(lambda vector: (_rough if rough else _fine)(with_free(model, free, vector), sample)[0])(vectors)


@compiled_for("rough", effort="least")
def _linearised(model: Model, free: Array, vector: Array, sample: _Sample, rough: bool) -> tuple[Array, Array]:
    def fitted(vector: Array) -> tuple[Array, Array]:
        return (_rough if rough else _fine)(with_free(model, free, vector), sample)[:0:-1]  # type: ignore[return-value]

    return jax.jacfwd(fitted, has_aux=True)(vector)[::-1]


@dataclasses.dataclass(frozen=True)
class _MomentLoss(Loss):
    intervals: Intervals
    parts: list[_Sample]

    def batch_size(self) -> int:
        return 256 if self.rough else 12

    def of_batch(self, vectors: np.ndarray) -> np.ndarray:
        return np.sum([_losses(self.model, self.space.free, vectors, part, self.rough) for part in self.parts], 0)

    def linearised(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def system(vector: np.ndarray) -> np.ndarray:
            parts = (_linearised(self.model, self.space.free, vector, part, self.rough) for part in self.parts)
            return np.vstack([np.column_stack([design, residuals]) for residuals, design in parts]).astype(float)

        return reduced(map(system, vectors.astype(float_type())))

    def judged(self, vectors: np.ndarray) -> np.ndarray:
        return (self.on_all_data(vectors[0]) or self)(vectors)

    def on_all_data(self, vector: np.ndarray) -> Self | None:
        parts = _parts(self.intervals, _MOST_PARTS)
        return dataclasses.replace(self, parts=parts) if len(parts) > len(self.parts) else None


def _parts(intervals: Intervals, most: int) -> list[_Sample]:
    """Transitions from all over the data, which together stand for all of them."""
    count = len(intervals.duration)
    rows = np.random.default_rng(0).permutation(count)[: most * _PART]
    scale = np.sqrt(np.mean(intervals.change.astype(float) ** 2 / intervals.duration[:, None], 0))
    parts = []
    for first in range(0, len(rows), _PART):
        weight = (first + np.arange(_PART) < len(rows)) * count / len(rows)
        parts.append(_Sample(select_rows(intervals, padded_indices(rows[first:], _PART)), weight, scale))
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, float_type()), parts))


def by_moments(model: Model, space: ParameterSpace, intervals: Intervals) -> list[Start]:
    start, duration = space.vector(model.params), intervals.duration.astype(float)
    components = zip(intervals.start.T.astype(float), intervals.change.T.astype(float), strict=True)
    with in_float64(works_in_float64(model)), np.errstate(all="ignore"):
        loss = _MomentLoss(model.with_params(), space, len(duration), intervals, _parts(intervals, 1))
        return search(loss, [Changes(*component, duration, duration) for component in components], start)
