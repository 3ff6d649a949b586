"""Ways to use `run_em` that the fits of several kinds of model share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..parameters import ParameterSpace
from .iteration import Ascent, SampleSizes, first_basis, general_m_step, run_em
from .scoring import FirstGuess
from .surrogate import Evaluate, Surrogate

_T = TypeVar("_T")
_CLEAR_GAIN = 0.1  # of the log-likelihood


def ascend_by_scores(
    evaluate: Evaluate,
    space: ParameterSpace,
    vector: np.ndarray,
    basis: np.ndarray,
    iterations: int,
    optimizer: Any,
    progress: bool,
) -> Ascent:
    """For a likelihood without Monte Carlo error. Nothing is missing, so q is the log-likelihood itself."""

    def surrogate(vector: np.ndarray, _: int) -> Surrogate:
        return Surrogate(evaluate, space, vector)

    return run_em(surrogate, general_m_step(optimizer), vector, basis, SampleSizes(), iterations, progress)


def from_either_start(
    ascend: Callable[[np.ndarray, np.ndarray], tuple[Ascent, _T]],
    space: ParameterSpace,
    guess: FirstGuess,
    start: np.ndarray,
    iterations: int,
) -> tuple[Ascent, _T]:
    """`ascend(vector, basis)` from the guess or, if that fails and does worse, from the user's `start`.

    The guess maximises an approximation, which may have led away from a maximum that the start is close to.
    """
    first = ascend(guess.vector, guess.basis)
    if not first[0].failure or len(first[0].history) >= iterations or not guess.start_is_near:
        return first
    other = ascend(start, first_basis(space, start))
    heights = [own.history[-1].log_likelihood if own.history else -np.inf for own, _ in (first, other)]
    return other if heights[1] > heights[0] + _CLEAR_GAIN else first
