"""An E-step as a function of the parameters: q, the likelihood by reweighting, and their curvatures.

The paths are drawn once, and their log weights then move with the parameters. The weighted mean of the log weights is
EM's q. The log of the mean weight is the log-likelihood itself, for as far as the weights stay even. Both have the same
gradient at the E-step, and the difference of their curvatures is the information that the missing paths would hold.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import log_mean_weight
from ..._runtime import float_type
from ..parameters import ParameterSpace, coordinates, flattened

DIFFERENCE = 0.05  # the step of a difference, in standard errors
_NOISE_DRAWS = 6


class Evaluation(NamedTuple):
    """The complete-data log-likelihood at some parameters, the imputed paths being held fixed."""

    direct: float  # the terms that need no path
    log_weights: np.ndarray  # (independent groups of data, independent units of paths, paths in a unit)
    pullback: Callable[[np.ndarray, float], Any]  # the gradient of sum(factors * log_weights) + factor * direct
    repeats: int = 1  # the gradient at the E-step is the mean over so many sets of paths like these


Evaluate = Callable[[Any], Evaluation]


def without_paths(value: float, gradient: Callable[[], Any]) -> Evaluation:
    """The `gradient` is worked out at most once, and only if it is asked for."""
    flat = functools.cache(lambda: flattened(gradient()))
    return Evaluation(value, np.zeros((0, 2, 1)), lambda _, factor: factor * flat())


def path_factors(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The sum over groups of the log mean weight, corrected for its bias, and its gradient in the log weights."""
    _, count, size = log_weights.shape
    peak = log_weights.max((1, 2), keepdims=True, initial=-1e30)
    weights = np.exp(log_weights - peak)
    total = weights.sum((1, 2), keepdims=True)
    weights /= total
    units = weights.sum(2, keepdims=True)
    squares = (units**2).sum(1, keepdims=True)
    log_sum = peak + np.log(total / size)
    log_mean, _ = log_mean_weight((log_sum, 2 * log_sum + np.log(squares)), count)
    return float(log_mean.sum()), weights * (1 + count / (count - 1) * (units - squares))


class Surrogate:
    """What EM knows after an E-step at `vector`.

    `exact` says that the paths were drawn from their conditional law there. Otherwise they are
    proposals, and their weights make them exact.
    """

    def __init__(self, evaluate: Evaluate, space: ParameterSpace, vector: np.ndarray, exact: bool = False) -> None:
        self.space, self._evaluate = space, evaluate
        here = evaluate(space.params(vector))
        self._offset = here.log_weights if exact else 0.0
        self._centre_on(vector, here)

    def _centre_on(self, vector: np.ndarray, here: Evaluation) -> None:
        self.vector, self._here = vector, here
        with np.errstate(all="ignore"):
            log_mean, self._factors = path_factors(here.log_weights - self._offset)
        self.log_likelihood = here.direct + log_mean
        self.score = self.space.vector(here.pullback(self._factors, 1))

    def moved_to(self, vector: np.ndarray) -> "Surrogate":
        """The E-step at `vector`, by reweighting the same paths."""
        other = copy.copy(self)
        other._centre_on(vector, self._evaluate(self.space.params(vector)))
        return other

    @property
    def is_random(self) -> bool:
        return self._factors.size > 0

    def q(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The expected complete-data log-likelihood, less its value at the E-step, and its gradient."""
        if np.array_equal(vector, self.vector):
            return 0.0, self.score
        there = self._evaluate(self.space.params(vector))
        with np.errstate(all="ignore"):
            gain = np.sum(self._factors * (there.log_weights - self._here.log_weights), where=self._factors != 0)
        return float(there.direct - self._here.direct + gain), self.space.vector(there.pullback(self._factors, 1))

    def reweighted(self, vector: np.ndarray) -> float:
        """The log-likelihood from the same paths, up to a constant."""
        there = self._evaluate(self.space.params(vector))
        with np.errstate(all="ignore"):
            return there.direct + path_factors(there.log_weights - self._offset)[0]

    def reweighted_and_score(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        there = self.moved_to(vector)
        return there.log_likelihood, there.score

    def informations(self, basis: np.ndarray, difference: float = DIFFERENCE) -> tuple[np.ndarray, np.ndarray]:
        """The complete and the observed information in the coordinates of `basis`, by differences along it.

        Differencing the score with the weights held gives the first. Letting the weights move
        subtracts the variance of the complete score, which is Louis' (1982) identity.
        """
        vector, space = self.vector, self.space
        reach = np.minimum(space.room(vector), np.abs(vector) + np.abs(basis).max(1, where=basis != 0, initial=0))
        moves, changes = [], []
        for column in basis.T:
            step = column * min(difference, DIFFERENCE / np.max(np.abs(column) / reach))
            # A step must be well above the rounding of the parameters.
            with np.errstate(over="ignore"):
                step /= min(np.max(np.abs(step) / (30 * np.spacing(np.abs(vector).astype(float_type())))), 1)
            ends = [space.params(vector + sign * step) for sign in (1, -1)]
            moves.append(space.vector(ends[0]) - space.vector(ends[1]))
            changes.append(self._scores(ends[1]) - self._scores(ends[0]))
        moved = np.array(moves)
        # Symmetrise where the errors are even: in the coordinates of the steps.
        inverse = np.linalg.pinv(coordinates(basis, moved.T).T, rcond=1e-12)
        halves = np.nan_to_num(np.einsum("ip,jkp->kij", moved, np.array(changes)) / 2, posinf=0, neginf=0)
        complete, observed = inverse @ (halves + halves.swapaxes(1, 2)) @ inverse.T
        return complete, observed

    def _scores(self, params: Any) -> np.ndarray:
        there = self._evaluate(params)
        held = self.space.vector(there.pullback(self._factors, 1))
        if not self.is_random:
            return np.stack([held, held])
        with np.errstate(all="ignore"):
            shift = path_factors(there.log_weights - self._offset)[1] - self._factors
        return np.stack([held, held + self.space.vector(there.pullback(shift, 0))])

    def score_errors(self) -> np.ndarray:
        """Rows whose outer products add up to the score's Monte Carlo covariance, by flipping its terms' signs."""
        if not self.is_random:
            return np.zeros((1, len(self.vector)))
        random, draws = np.random.default_rng(0), []
        for _ in range(_NOISE_DRAWS):
            flipped = self._factors * random.choice([-1.0, 1.0], (*self._factors.shape[:2], 1))
            centred = flipped - self._factors * flipped.sum((1, 2), keepdims=True)
            draws.append(self.space.vector(self._here.pullback(centred, 0)))
        return np.array(draws) / np.sqrt(_NOISE_DRAWS * self._here.repeats * (1 - 1 / self._factors.shape[1]))
