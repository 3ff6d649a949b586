"""The likelihood of a hidden diffusion as the posterior's chains ask for it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import Array
from .. import em
from ..filtering import Choice, Guided, Rows, choose
from ..parameters import ParameterSpace
from .unbounded import Unbounded

_CHAIN_VARIANCE, _FEWEST_LANES = 0.4, 32  # of the log-likelihood, at which a pseudo-marginal chain is about the fastest
_MOST_PLANS = 12


def posterior_terms(
    seed: Array, hidden: Hidden, space: ParameterSpace, rows: Rows, choice: Choice
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The log of an unbiased estimate, as a function of the parameters and of the number of its draws."""
    if isinstance(guided := choice.filter, Guided) and choice.pilot is not None:
        wanted = guided.lanes_for(choice.pilot, _CHAIN_VARIANCE)
        guided = dataclasses.replace(guided, lanes=max(wanted, _FEWEST_LANES))
        return lambda vector, draws: guided.unbiased(derive(seed, draws[0]), hidden.at(space.params(vector)), rows)[
            None
        ]
    filters = [choice.filter]

    def terms(vector: np.ndarray, _: np.ndarray) -> np.ndarray:
        """A lattice serves only parameters near its own, so others are made as the chains need them."""
        own = hidden.at(space.params(vector))
        for known in filters:
            if (height := known.height(seed, own, rows)).sound:
                return np.array([height.log_likelihood], float)
        if filters[0].name == "kalman" or not np.isfinite(own.first_moments()[1]).all():
            return np.array([-np.inf])
        fresh = choose(own, rows, settle=False).filter
        # Lattices are asked first, since they are exact.
        filters[:] = sorted([filters[0], fresh, *filters[1:_MOST_PLANS]], key=lambda own: own.is_random)
        return np.nan_to_num(np.array([fresh.height(seed, own, rows).log_likelihood], float), nan=-np.inf)

    return terms


def posterior_peak(
    log_posterior: Callable[[np.ndarray], float], space: ParameterSpace, starts: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a root of the covariance, found in unbounded coordinates. There a proper posterior has a peak."""
    scale = Unbounded(space, starts[0])

    def height(point: np.ndarray) -> float:
        return log_posterior(scale.vector(point)) + float(np.log(np.abs(scale.slopes(point))).sum())

    point, axes = max(map(scale.point, starts), key=height), np.eye(len(scale.start))
    for axis in axes:
        point = max(point + np.linspace(-2, 2, 5)[:, None] * axis, key=height)
    free = space._replace(lower=np.full(len(point), -np.inf), upper=np.full(len(point), np.inf))
    ascent = em.ascend_by_differences(height, free, point, axes / 10, 0, 1)
    point, root = max((point, axes / 10), (ascent.vector, ascent.basis), key=lambda own: height(own[0]))
    return scale.vector(point), root / np.maximum(np.abs(root).max(0), 1) * scale.slopes(point)[:, None]
