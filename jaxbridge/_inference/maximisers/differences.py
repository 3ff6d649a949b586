"""Newton's method on values alone, for a model with a coefficient that jumps.

A gradient along the paths misses what the jump contributes, because no path happens to sit on it. The values do not, so
their differences, about a standard error apart and with the same draws, stand in for the scores.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from ..._runtime import agreed
from ..likelihoods import Likelihood, SampleSizes, Score, averaged
from ..parameters import coordinates
from ..problem import Problem
from ..unbounded import Unbounded
from .interface import LINEAR_REFUSAL, FitOptions, Position
from .newton import Newton, covariance_root, narrowed

_APART = 0.6  # standard errors, on either side


@dataclasses.dataclass
class Differences(Newton):
    name = "Differences"

    @staticmethod
    def refuses(likelihood: type[Likelihood], problem: Problem, options: FitOptions) -> str:
        return LINEAR_REFUSAL * bool(options.linear)

    @property
    def sizes(self) -> SampleSizes:
        """A score costs two values for each parameter, so its error may be twice as large. A few show that error."""
        first, most, tolerance = super().sizes
        return SampleSizes(min(max(first, 4), most), most, 2 * tolerance)

    def _values(self, likelihood: Likelihood, vector: np.ndarray, repeats: int) -> np.ndarray:
        """The jackknife's pseudo-values, since the bias of a single estimate's logarithm varies with the parameters."""
        there = self.at(vector)
        terms = np.array([likelihood.unbiased(self.seed, there, np.array([k])) for k in range(repeats)], float)
        values = terms = np.where(np.isfinite(terms), terms, np.nan).reshape(repeats, -1)
        if repeats > 1:
            rests = logsumexp(terms[None], 1, (1 - np.eye(repeats))[..., None] / (repeats - 1))
            values = repeats * logsumexp(terms, 0, 1 / repeats) - (repeats - 1) * rests
        return values.sum(1)

    def scores(self, likelihood: Likelihood, vectors: np.ndarray, basis: np.ndarray, repeats: int) -> list[Score]:
        def score(vector: np.ndarray) -> Score:
            steps = _APART * basis / np.maximum(np.max(2 * np.abs(basis) / self.space.room(vector)[:, None], 0), 1)
            up, down = (
                np.array([self._values(likelihood, vector + x, repeats) for x in sign * steps.T]) for sign in (1, -1)
            )
            return averaged((up - down).T / 2 @ coordinates(steps, np.eye(len(vector))))

        return [score(vector) for vector in vectors]

    def curvature(self, scale: Unbounded, root: np.ndarray, before: Position) -> tuple[np.ndarray, float]:
        """From the values themselves, with the finer step, which a jump needs more than a smooth coefficient."""

        def value(point: np.ndarray) -> float:
            values = self._values(self.fine or self.likelihood, scale.vector(point), self.samples)
            return agreed(values.mean(), self.problem.devices)

        return covariance_root(quadratic_through(value, scale.start, steps := narrowed(root))[1], steps)


def quadratic_through(
    function: Callable[[np.ndarray], float], point: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and minus the second derivatives of a function, along the columns of `root`."""
    axes, at = np.eye(len(point)), functools.cache(lambda *step: function(point + root @ step))

    def fall(step: np.ndarray) -> float:
        return 2 * at(*0 * step) - at(*step) - at(*-step)

    curvature = np.array([[fall((a + b) / 2) - fall((a - b) / 2) for b in axes] for a in axes])
    return np.array([at(*axis) - at(*-axis) for axis in axes]) / 2, curvature
