"""The first guess: maxima of the likelihood that Kalman's filter gives on linear stand-ins.

Many parameter vectors cost that filter little more than one. So it is searched widely, whatever the units, and climbed
by scoring with differences, which needs no gradient to be compiled.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..._observations import Hidden
from ..._runtime import Array, compiled_for, float_type, in_batches, in_float64, select_rows
from ..filtering import Nodes, Rows, is_exact, layout_of, nodes_of, pieces_of, rough_cloud, stand_in_filter
from ..parameters import with_free
from .unbounded import Unbounded

_BATCH, _MOST_ROWS = 16, 1500
# Deviations about where a climb and a search begin, which hold what the stand-in cannot determine.
_PRIOR, _VAGUE, _SCANS = 5.0, 200.0, 3
_SWEEPS, _MOST_STEPS, _SETTLED, _LONGEST = 6, 40, 0.01, 2.0


class Guess(NamedTuple):
    point: np.ndarray
    height: float  # the stand-in's, scaled to all rows
    root: np.ndarray  # of a rough covariance


@compiled_for("pieces", effort="least")
def _terms(hidden: Hidden, free: Array, vectors: Array, nodes: Nodes, pieces: int) -> Array:
    def terms(vector: Array) -> Array:
        return stand_in_filter(hidden.at(with_free(hidden.model, free, vector).params), nodes, pieces).term

    return jax.vmap(terms)(vectors)


class _Landscape:
    def __init__(self, hidden: Hidden, rows: Rows, counts: np.ndarray, pieces: int, scale: Unbounded) -> None:
        self.hidden, self.pieces, self.scale = hidden.in_working_precision(), pieces, scale
        self.layout = layout_of(hidden.model, rows, counts)
        self.nodes = jax.device_put(nodes_of(rows, self.layout))

    def terms(self, points: np.ndarray) -> np.ndarray:
        vectors = self.scale.vector(points).astype(float_type())

        def batch(rows: np.ndarray) -> np.ndarray:
            terms = _terms(self.hidden, self.scale.space.free, vectors[rows], self.nodes, self.pieces)
            return np.asarray(terms, float)[:, self.layout.arrivals]

        return in_batches(batch, len(points), _BATCH)

    def heights(self, points: np.ndarray, origin: np.ndarray, width: float = _PRIOR) -> np.ndarray:
        prior = np.sum((points - origin) ** 2, 1) / (2 * width**2)
        return np.nan_to_num(self.terms(points).sum(1) - prior, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def summit(self, point: np.ndarray) -> Guess:
        """A parameter that is too small to matter has no slope, so each is then scanned over all scales."""
        guess = self.climbed(point)
        for _ in range(_SCANS if np.isfinite(guess.height) else 0):
            loose = np.argsort(-(errors := np.linalg.norm(guess.root, axis=1)))[: min(np.sum(errors > 0.7), 4)]
            leaps = np.eye(len(point))[loose] * np.linspace(-31, 31, 2 * _BATCH)[:, None, None]
            points = guess.point + np.vstack([0 * point, leaps.reshape(-1, len(point))])
            if (heights := self.heights(points, guess.point, _VAGUE)).max() < heights[0] + 0.02:
                break
            guess = self.climbed(points[np.argmax(heights)])
        return guess

    def swept(self, point: np.ndarray) -> np.ndarray:
        """The best of leaps at random, of each parameter alone, and of several by one factor, as units would."""
        random, size = np.random.default_rng(0), len(point)
        for sweep in range(_SWEEPS):
            lengths = np.array([1, -1, 3, -3, 8, -8]) * 0.8**sweep
            alone = np.eye(size)[random.permutation(size)[:16]]
            together = np.vstack([np.sign(point + 1e-9) * self.scale.is_plain + ~self.scale.is_plain] * 6)
            together[1:] *= random.uniform(size=(5, size)) < 0.6
            leaps = (np.vstack([alone, together]) * lengths[:, None, None]).reshape(-1, size)
            points = point + np.vstack([0 * point, leaps, random.normal(size=(2 * _BATCH, size)) * 0.8**sweep])
            heights = self.heights(points, self.scale.start, _VAGUE)
            point = points[np.argmax(heights)]
            if sweep and not heights.max() > heights[0] + 3:
                break
        return point

    def climbed(self, point: np.ndarray) -> Guess:
        """By the outer product of the rows' scores, with several dampings and lengths tried at once."""
        identity, nudge = np.eye(len(point)), 10 * np.finfo(float_type()).eps ** 0.5
        origin, height, information = point, self.heights(point[None], point)[0], identity
        for _ in range(_MOST_STEPS if np.isfinite(height) else 0):
            terms = self.terms(np.vstack([point, point + nudge * identity]))
            if not np.isfinite(scores := (terms[1:] - terms[0]) / nudge).all():
                break
            slope = scores.sum(1) - (point - origin) / _PRIOR**2
            scores -= scores.mean(1, keepdims=True)
            information = scores @ scores.T + identity / _PRIOR**2
            damped = (information + damping * np.diag(np.diag(information)) for damping in (1e-9, 1e-3, 0.03, 1))
            steps = np.array([np.linalg.solve(own, slope) for own in damped])
            steps = (steps * np.array([0.03, 0.2, 0.5, 1, 2, 6, 40, 1000])[:, None, None]).reshape(-1, len(point))
            steps /= np.maximum(np.abs(steps).max(1, keepdims=True) / _LONGEST, 1)
            heights = self.heights(point + steps, origin)
            if not (gain := heights.max() - height) > 0:
                break
            point, height = point + steps[np.argmax(heights)], heights.max()
            if gain < _SETTLED:
                break
        values, directions = np.linalg.eigh(information)
        return Guess(point, float(self.heights(point[None], point)[0]), directions / np.sqrt(np.maximum(values, 1)))

    def with_signs_of_start(self, guess: Guess) -> Guess:
        """A deviation that has no constraint may have crossed zero, where it means the same."""
        for place in np.flatnonzero(self.scale.is_plain & (guess.point * self.scale.start < 0)):
            flip = np.where(np.arange(len(guess.point)) == place, -1, 1)
            if np.ptp(self.terms(np.stack([guess.point, guess.point * flip])).sum(1)) < 0.01:
                guess = Guess(guess.point * flip, guess.height, guess.root * flip[:, None])
        return guess


def guesses(hidden: Hidden, scale: Unbounded, rows: Rows) -> list[Guess]:
    """The distinct maxima that were found, the best first; and then the user's start."""
    whole, rows = len(rows), rows if is_exact(hidden) else select_rows(rows, slice(_MOST_ROWS))
    pieces, wide = pieces_of(hidden, rows)[0], hidden.works_in_float64()

    def counts_at(point: np.ndarray) -> np.ndarray:
        if is_exact(hidden):
            return np.ones(len(rows), int)
        return rough_cloud(hidden.at(scale.space.params(scale.vector(point))), rows, pieces)[0].layout.counts

    counts, found = counts_at(scale.start), list[Guess]()
    for _ in range(2):
        with in_float64(wide), np.errstate(all="ignore"):
            landscape = _Landscape(hidden, rows, counts, pieces, scale)
            starts = [own.point for own in found] or [scale.start, landscape.swept(scale.start)]
            found = [landscape.with_signs_of_start(landscape.summit(point)) for point in starts]
            start = Guess(
                scale.start, landscape.heights(scale.start[None], scale.start)[0], 0.3 * np.eye(len(scale.start))
            )
        # Of two that are alike, the one from the user's start is kept.
        best, other = found if found[0].height > found[-1].height - 0.1 else found[::-1]
        needed = counts_at(best.point) if np.isfinite(best.height) else counts
        if needed.sum() < 1.5 * counts.sum():
            break
        counts = np.minimum(needed, 8 * counts)
    distinct = np.linalg.norm(np.linalg.solve(best.root, other.point - best.point)) > 3
    chosen = [own for own in (best, other)[: 1 + distinct] if np.isfinite(own.height)] + [start]
    return [
        own._replace(height=own.height * whole / len(rows), root=own.root * (len(rows) / whole) ** 0.5)
        for own in chosen
    ]
