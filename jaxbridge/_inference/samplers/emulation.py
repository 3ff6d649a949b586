"""A stand-in for a smooth log-likelihood that is dear to evaluate, for chains that ask for it thousands of times.

It is a polynomial through the values met so far. It answers only where it interpolates, and only while it predicts each
of those values from the others to within a tolerance. Any other point is evaluated, and joins them.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

_TOLERANCE = 0.004  # of the root mean square of those predictions, in log-likelihood units
_MOST_TERMS, _HIGHEST_DEGREE = 330, 8
_POINTS_A_TERM, _MOST_LEVERAGE = 3, 1.0
_DEPTH = 12.0  # below the highest value, beyond which a point is not fitted
_GROWTH = 1.2  # of the number of points between two fits


class Emulator:
    """`coordinates` are such that the log-likelihood is roughly minus half their square."""

    def __init__(
        self, function: Callable[[np.ndarray], float], coordinates: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._function, self._coordinates = function, coordinates
        self._points: list[np.ndarray] = []
        self._values: list[float] = []
        self._due, self.has_answered = 0.0, False
        self._fit: tuple[np.ndarray, ...] | None = None  # powers, an inverse root of the design, and coefficients

    def __call__(self, vector: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            point = self._coordinates(vector) / 3
            if self._fit is not None:
                powers, whitening, coefficients = self._fit
                row = np.prod(point**powers, 1) @ whitening
                if row @ row < _MOST_LEVERAGE:
                    self.has_answered = True
                    return float(row @ coefficients)
        if np.isfinite(value := self._function(vector)) and np.isfinite(point).all():
            self._points.append(point)
            self._values.append(value)
            if len(self._values) > self._due:
                self._due, self._fit = _GROWTH * len(self._values), self._fitted()
        return value

    def _fitted(self) -> tuple[np.ndarray, ...] | None:
        """Of the lowest degree that is good enough."""
        kept = np.array(self._values) > max(self._values) - _DEPTH
        points, values = np.array(self._points)[kept], np.array(self._values)[kept]
        for degree in range(3, _HIGHEST_DEGREE + 1):
            if math.comb(degree + (size := points.shape[1]), size) > min(_MOST_TERMS, len(values) / _POINTS_A_TERM):
                break
            factors = itertools.combinations_with_replacement(range(size + 1), degree)
            powers = np.array([np.bincount(term, minlength=size + 1)[1:] for term in factors])
            basis, sizes, turn = np.linalg.svd(np.prod(points[:, None] ** powers, 2), full_matrices=False)
            coefficients = basis.T @ values
            left_out = (values - basis @ coefficients) / np.maximum(1 - np.sum(basis**2, 1), 1e-12)
            # A point counts as often as the posterior visits it, but the far ones must be roughly right too.
            weights = np.exp((values - values.max()) / 4)
            if sizes[-1] > 1e-10 * sizes[0] and np.average(left_out**2, weights=weights) < _TOLERANCE**2:
                return powers, turn.T / sizes, coefficients
        return None
