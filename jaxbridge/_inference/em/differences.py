"""Maximising a likelihood by its values alone, for where a pathwise gradient misses what a jump contributes."""

import functools
from collections.abc import Callable

import numpy as np

from ..parameters import ParameterSpace
from .iteration import Ascent, Iteration

_MOST_STEPS, _LONGEST_STEP, _SETTLED = 8, 3.0, 0.3  # the latter two in standard errors
_FLAT, _SHARP = 0.05, 2.0  # curvatures, between which the differences were taken on about the right scale
_FAILURE = "A coefficient may jump, and differences of the likelihood found no maximum. Start closer, or smooth it."


def ascend_by_differences(
    height: Callable[[np.ndarray], float],
    space: ParameterSpace,
    vector: np.ndarray,
    root: np.ndarray,
    noise: float,
    samples: int,
) -> Ascent:
    """Newton's method on values a standard error apart. `root` is a first square root of the covariance.

    The `noise` of the heights and the `samples` behind them are only recorded.
    """
    history = []
    for _ in range(_MOST_STEPS):
        root = root / np.maximum(np.max(3 * np.abs(root) / space.room(vector)[:, None], axis=0), 1)
        level, score, curvature = _quadratic(height, vector, root)
        if not np.isfinite(curvature + score).all():
            break
        values, directions = np.linalg.eigh(curvature)
        turn = directions / np.sqrt(np.maximum(np.abs(values), _FLAT))
        root, distance = root @ turn, float(np.linalg.norm(score @ turn))
        history.append(Iteration(vector, level, distance, noise, samples))
        vector = space.moved(vector, root @ (score @ turn) / max(distance / _LONGEST_STEP, 1))[0]
        if distance < _SETTLED and values.min() > _FLAT and values.max() < _SHARP:
            return Ascent(vector, root @ root.T, root, history, "")
    return Ascent(vector, np.full_like(root, np.nan), root, history, _FAILURE)


def _quadratic(
    height: Callable[[np.ndarray], float], vector: np.ndarray, root: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The height, its slopes and minus its second derivatives along the columns of `root`."""
    axes, at = np.eye(len(vector)), functools.cache(lambda *step: height(vector + root @ step))

    def fall(step: np.ndarray) -> float:
        return 2 * at(*0 * step) - at(*step) - at(*-step)

    curvature = np.array([[fall((a + b) / 2) - fall((a - b) / 2) for b in axes] for a in axes])
    return at(*0 * vector), np.array([at(*axis) - at(*-axis) for axis in axes]) / 2, curvature
