"""What a sampler of the posterior starts from, and what it gives."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime import Array
from ..gibbs import Prior
from ..likelihoods import Likelihood
from ..parameters import ParameterSpace
from ..problem import Problem


class ChainOptions(NamedTuple):
    chains: int
    burn_in: int
    draws: int
    steps: int | None  # of each bridge, if the user chose them
    progress: bool


class NearPosterior(NamedTuple):
    """A normal law that is near the posterior."""

    problem: Any
    space: ParameterSpace
    prior: Prior
    centre: np.ndarray
    root: np.ndarray  # of its covariance
    is_trusted: bool  # whether it follows a peak, with only the default priors

    def at(self, vector: np.ndarray) -> Any:
        return self.problem.at(self.space.params(vector))

    def starts(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For one chain to try in turn: a draw inside the constraints, and the centre."""
        step = self.root @ random.standard_normal(len(self.root))
        step /= max(np.max(np.abs(step) / self.space.room(self.centre)), 1)
        return self.space.moved(self.centre, step)[0], self.centre

    def impossible(self) -> ValueError:
        estimate = dict(zip(self.space.names, self.centre.round(6).tolist(), strict=True))
        return ValueError(
            f"The prior or the likelihood is zero at the estimate {estimate}. State a prior's support in the "
            "model's constraints."
        )


class Run(NamedTuple):
    vectors: np.ndarray  # (chain, draw, parameter)
    rates: tuple[float, float]  # of acceptance: for the parameters, and for the paths or the draws behind an estimate
    conjugate: tuple[str, ...] = ()
    handed_over: int = 0
    emulated: bool = False  # whether a polynomial stood in for the likelihood
    effects: dict[str, np.ndarray] | None = None  # of a panel's series


class Sampler:
    name = ""

    def refuses(self, likelihood: type[Likelihood], problem: Problem, options: ChainOptions) -> str:
        raise NotImplementedError

    def run(self, seed: Array, likelihood: Likelihood, near: NearPosterior, options: ChainOptions) -> Run:
        """The `likelihood` is planned near the estimate."""
        raise NotImplementedError
