"""The first guess for a one-dimensional model: the maximum of Euler's likelihood, by a global search."""

from typing import NamedTuple

import jax
import numpy as np

from ..._runtime import float_type, in_float64, select_rows
from ..._sde import Model, works_in_float64
from ..parameters import ParameterSpace
from .euler import POOLS, PooledTransitions, Transitions, linearised, losses, pooled, with_size
from .scoring import FirstGuess, allowed_losses, basis_at, nearest_best, scored, short_of_ridge, starts_from, swept

_BATCH, _MOST_IN_PARTS = 256, 2**12


class _Landscape(NamedTuple):
    model: Model
    space: ParameterSpace
    pools: PooledTransitions
    size: float
    rough: bool

    def losses(self, vectors: np.ndarray, batch: int = _BATCH) -> np.ndarray:
        def of_batch(rows: np.ndarray) -> np.ndarray:
            return losses(self.model, self.space.free, rows, self.pools, self.rough)

        return allowed_losses(self.space, vectors, batch, of_batch)

    def linearised(self, vectors: np.ndarray) -> list[np.ndarray]:
        parts = linearised(self.model, self.space.free, vectors.astype(float_type()), self.pools, self.rough)
        return [np.nan_to_num(np.asarray(part, np.float64), posinf=0, neginf=0) for part in parts]


def first_guess(model: Model, space: ParameterSpace, transitions: Transitions) -> FirstGuess:
    """The best maximum found. Of equal ones it is the nearest to the model's own parameters."""
    start = space.vector(model.params)
    with in_float64(works_in_float64(model)), np.errstate(all="ignore"):
        model = model.with_params()
        fine = _Landscape(model, space, jax.device_put(pooled(transitions)), len(transitions.start), False)
        random = np.random.default_rng(0)
        vectors = swept(
            random, fine._replace(rough=True), starts_from(random, space, start, transitions), transitions.start
        )
        vectors[0] = start if fine.losses(start) < fine.losses(vectors[0]) else vectors[0]
        route = scored(fine, vectors)
        best = nearest_best(fine, route[-1], _heights(fine, route[-1], transitions), start)
        vector = short_of_ridge(fine, route[:, best])
        near = fine.losses(start) < fine.losses(vector) + len(transitions.start)
        return FirstGuess(vector, basis_at(fine, vector), bool(near))


def _heights(landscape: _Landscape, vectors: np.ndarray, transitions: Transitions) -> np.ndarray:
    """The transitions judge unpooled, since a wild function may fit the pools by chance."""
    unpooled = pooled(transitions, count := len(transitions.start))
    # The loss is a sum, so for a short series the program for pools serves, a part at a time.
    size, batch = (POOLS, _BATCH) if count <= _MOST_IN_PARTS else (_MOST_IN_PARTS, len(vectors))
    parts = [select_rows(unpooled, slice(first, first + size)) for first in range(0, count, size)]
    return -np.sum([landscape._replace(pools=with_size(part, size)).losses(vectors, batch) for part in parts], 0)
