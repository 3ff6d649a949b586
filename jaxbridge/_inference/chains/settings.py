"""What either sampler of the posterior starts from, and what it gives."""

from typing import Any, NamedTuple

import numpy as np

from ..._sde import Model, with_leaves
from ..gibbs import (
    Prior,
)
from ..parameters import ParameterSpace


class Setting(NamedTuple):
    model: Model
    space: ParameterSpace
    intervals: Any  # `Intervals`, or None for hidden states
    prior: Prior
    centre: np.ndarray  # of the normal approximation
    root: np.ndarray  # of its covariance
    chains: int
    burn_in: int
    draws: int
    progress: bool

    def at(self, vector: np.ndarray) -> Model:
        return with_leaves(self.model, self.space.params(vector))


class Run(NamedTuple):
    vectors: np.ndarray
    rates: tuple[float, float]
    conjugate: tuple[str, ...] = ()
    handed_over: int = 0
    emulated: bool = False  # whether a polynomial stood in for the likelihood


def dispersed(random: np.random.Generator, space: ParameterSpace, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    step = root @ random.standard_normal(len(root))
    return space.moved(centre, step / max(np.max(np.abs(step) / space.room(centre)), 1))[0]


def impossible(space: ParameterSpace, centre: np.ndarray) -> ValueError:
    estimate = dict(zip(space.names, centre.round(6).tolist(), strict=True))
    return ValueError(
        f"The prior or the likelihood is zero at the estimate {estimate}. State a prior's support in the "
        "model's constraints."
    )
