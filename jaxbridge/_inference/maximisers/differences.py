"""Newton's method on values alone, for a model with a coefficient that jumps.

A gradient along the paths misses what the jump contributes, because no path happens to sit on it. The values do not, so
their differences, about a standard error apart and with the same draws, stand in for the scores.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..._numerics import derive
from ..likelihoods import Likelihood, SampleSizes, Score, averaged
from ..parameters import coordinates
from ..problem import Problem
from .newton import Newton

_APART = 0.6  # standard errors, on either side


@dataclasses.dataclass
class Differences(Newton):
    name = "Differences"

    @staticmethod
    def refuses(likelihood: type[Likelihood], problem: Problem) -> str:
        return ""

    @property
    def sizes(self) -> SampleSizes:
        """A score costs two values for each parameter, so its error may be twice as large. A few show that error."""
        first, most, tolerance = super().sizes
        return SampleSizes(min(max(first, 4), most), most, 2 * tolerance)

    def scores(self, likelihood: Likelihood, vectors: np.ndarray, basis: np.ndarray, repeats: int) -> list[Score]:
        def score(vector: np.ndarray) -> Score:
            steps = basis * np.minimum(
                _APART, 1 / np.max(3 * np.abs(basis) / self.space.room(vector)[:, None], 0, initial=1)
            )
            ends = [self.at(vector + sign * step) for step in steps.T for sign in (1, -1)]
            values = [
                [likelihood.unbiased(derive(self.seed, 1), end, np.array([k])).sum() for end in ends]
                for k in range(repeats)
            ]
            slopes = -np.diff(np.reshape(values, (repeats, -1, 2)))[..., 0] / 2
            return averaged(slopes @ coordinates(steps, np.eye(len(vector))))

        return [score(vector) for vector in vectors]


def quadratic_through(
    function: Callable[[np.ndarray], float], point: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and minus the second derivatives of a function, along the columns of `root`."""
    axes, at = np.eye(len(point)), functools.cache(lambda *step: function(point + root @ step))

    def fall(step: np.ndarray) -> float:
        return 2 * at(*0 * step) - at(*step) - at(*-step)

    curvature = np.array([[fall((a + b) / 2) - fall((a - b) / 2) for b in axes] for a in axes])
    return np.array([at(*axis) - at(*-axis) for axis in axes]) / 2, curvature
