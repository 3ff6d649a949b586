"""What the driver asks of a maximiser, and the tolerances that all fits share.

A maximiser measures the likelihood at a point, and proposes the next point. It never decides that a fit has ended.
Distances are in standard errors throughout, so no tolerance depends on the units of the parameters.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import Array
from ..em import Surrogate
from ..likelihoods import Likelihood, Purpose, SampleSizes, choose
from ..parameters import ParameterSpace, coordinates
from ..problem import Problem

CONVERGED_DISTANCE = 0.05  # Newton's step that is left
ACCEPTABLE_NOISE = 0.15  # the Monte Carlo error of the estimates
NEAR = 1.0  # the distance within which more draws are worth their cost
FLAT = 1e-3  # a curvature that counts as none, against that of the complete data or of the widest step
NOT_FINITE = (
    "The likelihood or its gradient is not finite. Start elsewhere, add constraints, or give the model its domain."
)
LINEAR_REFUSAL = (
    "linear= rests on Girsanov's exponent along bridges in Lamperti space, so it is for exact values of a "
    "one-dimensional model without time, whose ends reflect. Leave it out."
)


class FitOptions(NamedTuple):
    iterations: int
    optimizer: Any = None
    linear: tuple[str, ...] = ()
    progress: bool = False
    rough: bool = False  # whether the fewest draws will do


class Position(NamedTuple):
    """What a maximiser has measured at a point."""

    vector: np.ndarray
    log_likelihood: float
    basis: np.ndarray  # the directions that it measures and steps along
    root: np.ndarray  # of the covariance, the flattest direction first. Where the curvature is wrong, its size is used.
    least_curvature: float
    score: np.ndarray  # along the columns of `root`, and so also Newton's step
    errors: np.ndarray  # rows whose outer products add up to its Monte Carlo covariance; NaN if that is unknown
    samples: int

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.score))

    @property
    def standard_errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @property
    def noise(self) -> float:
        """The largest Monte Carlo error of an estimate."""
        return float(np.max(np.linalg.norm(self.errors @ self.root.T, axis=0) / self.standard_errors))

    @property
    def blur(self) -> float:
        """The distance that Monte Carlo error alone may feign."""
        return float(np.nan_to_num(2 * np.linalg.norm(self.errors), nan=NEAR))


class Iteration(NamedTuple):
    vector: np.ndarray
    log_likelihood: float
    distance: float
    noise: float
    samples: int


class Ascent(NamedTuple):
    vector: np.ndarray
    covariance: np.ndarray  # NaN without a peak
    history: list[Iteration]
    failure: str  # empty if it converged
    likelihood: Likelihood  # planned nearby


@dataclasses.dataclass
class Maximiser:
    """One ascent, with what its iterations share."""

    seed: Array
    likelihood: Likelihood
    problem: Problem
    space: ParameterSpace
    options: FitOptions
    planned_at: np.ndarray
    samples: int = 0
    failure: str = ""  # which ends the ascent

    name = ""
    is_smooth = True  # whether its `surfaces` are smooth and cheap enough to be climbed

    @staticmethod
    def refuses(likelihood: type[Likelihood], problem: Problem, options: FitOptions) -> str:
        raise NotImplementedError

    def measure(self, vector: np.ndarray, basis: np.ndarray, before: Position | None) -> Position | None:
        """None where the likelihood is not finite, or far below that `before`."""
        raise NotImplementedError

    def step(self, here: Position) -> np.ndarray:
        raise NotImplementedError

    def sharpen(self, here: Position, vector: np.ndarray) -> bool:
        """Near the top, take more draws or finer steps for the next point, `vector`. False if none are needed."""
        raise NotImplementedError

    def surfaces(self, here: Position, vector: np.ndarray) -> Iterator[tuple[Surrogate, float]]:
        """For the check of the peak: the likelihood and its noise. A flaw asks for the next, which is dearer."""
        raise NotImplementedError

    def polished(self, here: Position, vector: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and a root of its covariance, given how sharply the crest of the likelihood bends."""
        return vector, here.root

    @property
    def sizes(self) -> SampleSizes:
        return self.likelihood.sample_sizes(self.problem)

    def at(self, vector: np.ndarray) -> Any:
        return self.problem.at(self.space.params(vector))

    def planned_for(self, vector: np.ndarray) -> Likelihood:
        return choose(self.at(vector), Purpose.CLIMB, self.likelihood)

    def follow(self, vector: np.ndarray, basis: np.ndarray) -> None:
        """Plan anew, if the parameters have left those that the plan serves."""
        moved = np.sqrt(np.mean(coordinates(basis, vector - self.planned_at) ** 2))
        if moved > self.likelihood.reach or not (
            self.likelihood.is_random or self.likelihood.has_room(self.at(vector))
        ):
            self.likelihood, self.planned_at = self.planned_for(vector), vector

    def grow(self, here: Position) -> bool:
        """Enough samples to bring the noise down to the likelihood's tolerance, as far as it allows."""
        _, most, tolerance = self.sizes
        if self.options.rough or here.distance > NEAR + here.blur or here.noise <= tolerance or self.samples >= most:
            return False
        factor = np.clip(np.ceil(np.nan_to_num(1.3 * (here.noise / tolerance) ** 2)), 2, 16)
        self.samples = min(self.samples * int(factor), most)
        return True
