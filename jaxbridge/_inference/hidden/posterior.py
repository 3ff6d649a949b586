"""The likelihood of a hidden diffusion as the posterior's chains ask for it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import Array
from ..filtering import Choice, Guided, Rows, choose
from ..parameters import ParameterSpace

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
        own, height = hidden.at(space.params(vector)), None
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
