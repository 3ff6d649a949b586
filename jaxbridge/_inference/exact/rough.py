"""For any model: the checked first guess, and a rough fit for the posterior's chains to start from."""

import numpy as np
from jax import Array

from ..._boundaries import log_densities
from ..._numerics import seed_of
from ..._observations import (
    Series,
    check_informative,
    check_values,
    intervals_of,
    plain_moves,
)
from ..._runtime import (
    warn,
)
from ..._sde import Model, is_general, reflects, with_leaves
from .. import em
from ..misfit import misfits
from ..parameters import ParameterSpace
from . import bounded, general, scalar

_ROUGH_ITERATIONS = 10


def checked_guess(model: Model, space: ParameterSpace, series: list[Series]) -> em.FirstGuess:
    """The first guess, or a ValueError if the model cannot be fitted to these series."""
    intervals = plain_moves(model, intervals_of(series, general=is_general(model)))
    check_values(model, series, domain_only=True)
    check_informative([one.values for one in series], intervals.start.size, len(space.names))
    guess = (
        em.general_guess(model, space, intervals)
        if is_general(model)
        else em.first_guess(model, space, em.transitions_of(intervals))
    )
    # The model's own parameters need not suit the data, but the best that were found must.
    check_values(with_leaves(model, space.params(guess.vector)), series)
    return guess


def rough_fit(
    key: Array, model: Model, space: ParameterSpace, series: list[Series]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """An estimate good to a fraction of a standard error, a square root of its covariance, and whether it is a peak.

    Like `fit`, it warns of the residuals.
    """
    guess, intervals = checked_guess(model, space, series), intervals_of(series, general=is_general(model))
    if is_general(model):
        options = general.Options(_ROUGH_ITERATIONS)
        ascent, (weighing, *_) = general.rough_maximum(seed_of(key), model, space, intervals, guess, options)
        terms = general.Objective(seed_of(key), model, intervals, weighing).terms(space.params(ascent.vector))
    elif not reflects(model):
        ascent = bounded.maximise(model, space, intervals, guess, _ROUGH_ITERATIONS)
        terms = log_densities(with_leaves(model, space.params(ascent.vector)), intervals).log_density
    else:
        sizes = em.SampleSizes(em.BATCH, em.BATCH)
        ascent, _ = scalar.maximise(seed_of(key), model, space, intervals, guess, sizes, _ROUGH_ITERATIONS)
        terms = scalar.log_densities(key, with_leaves(model, space.params(ascent.vector)), intervals, em.BATCH)[0]
    for doubt in misfits(key, with_leaves(model, space.params(ascent.vector)), series, terms):
        warn(doubt)
    if np.isfinite(ascent.covariance).all():
        return ascent.vector, np.linalg.cholesky(ascent.covariance), True
    return guess.vector, guess.basis, False
