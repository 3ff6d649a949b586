"""Coordinates for the free parameters that have no bounds, and in which a step of one is a large change."""

import numpy as np
from scipy.special import expit, logit

from .parameters import ParameterSpace

_FARTHEST = 40.0


class Unbounded:
    """The log of the distance from one bound, the logit between two, and else the inverse hyperbolic sine."""

    def __init__(self, space: ParameterSpace, start: np.ndarray, errors: np.ndarray | float = 0.0) -> None:
        """Within a few of its standard `errors` of zero, the last is about linear."""
        self.space = space
        above, below = np.isfinite(space.lower), np.isfinite(space.upper)
        self.is_plain, self._is_between = ~above & ~below, above & below
        self._end = np.where(above, space.lower, np.where(below, space.upper, 0))
        self._inward = np.where(below & ~above, -1, 1)
        size = np.maximum(np.abs(start) / 2, 4 * errors)
        self._unit = np.where(self._is_between, space.upper - space.lower, np.where(size > 0, size, 1))
        self.start = self.point(start)

    def point(self, vector: np.ndarray) -> np.ndarray:
        distance = self._inward * (vector - self._end) / self._unit
        with np.errstate(all="ignore"):
            bounded = np.where(self._is_between, logit(distance), np.log(distance))
        return np.where(self.is_plain, np.arcsinh(distance), bounded)

    def vector(self, point: np.ndarray) -> np.ndarray:
        point = np.clip(point, -_FARTHEST, _FARTHEST)
        distance = np.where(self.is_plain, np.sinh(point), np.where(self._is_between, expit(point), np.exp(point)))
        return self._end + self._inward * self._unit * distance

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of `vector`."""
        point = np.clip(point, -_FARTHEST, _FARTHEST)
        bounded = np.where(self._is_between, expit(point) * expit(-point), np.exp(point))
        return self._inward * self._unit * np.where(self.is_plain, np.cosh(point), bounded)
