"""Maximising a likelihood that particles estimate, by Newton's method on its noisy scores.

The curvature is a difference of scores about a standard error apart, which resampling hardly disturbs. The guide is
piloted anew at each step. Near the top the islands grow in number until their noise is small, and the step in time is
halved until the scores no longer change.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import derive
from ..._observations import Hidden
from ..._runtime import Array, in_threads, progress_bar
from ..._sde import is_linear
from .. import em
from ..filtering import PILOT_LANES, Choice, Pilots, Rows, along, choose
from .unbounded import Unbounded

_LONGEST, _WIDEST = 1.2, 0.35  # of a step and of a difference, in unbounded coordinates
# In standard errors:
_NEAR, _SETTLED, _APART, _STEP_SHIFT = 0.8, 0.15, 0.6, 0.15
_NOISE, _CURVATURE_NOISE, _ACCEPTABLE_NOISE = 0.035, 0.05, 0.15
_FEWEST_ISLANDS, _MOST_ISLANDS, _MOST_ROUNDS = 6, 48, 4
_MOST_NODES = 2**17  # of all the islands of a score, for 1,000 rows
_STEADY, _FLAT = 0.6, 0.002  # the log of a change in the standard errors, and a curvature that is none
_LOOSE = 0.75  # a standard error, in unbounded coordinates, beyond which the quadratic is not believed
_COARSE = (
    "The estimates keep moving when the step is halved, so the step error is not under control. The model may be "
    "stiff, or its paths may meet a boundary."
)
_UNSETTLED = "Newton's steps do not settle, as where the data hardly determine some parameters. Fix some."
_NOT_FINITE = "The likelihood's gradient is not finite. Give the model its domain, or start closer."
_STUCK = (
    "Its steps lead to no higher likelihood, though the gradient is not zero. The particles may be collapsing. Start "
    "closer, or fix some parameters."
)


class Place(NamedTuple):
    point: np.ndarray
    choice: Choice

    @property
    def height(self) -> float:
        assert self.choice.pilot is not None
        return self.choice.pilot.height

    @property
    def noise(self) -> float:
        assert self.choice.pilot is not None
        return float(np.sqrt(self.choice.pilot.variance / len(self.choice.pilot.heights)))


class Score(NamedTuple):
    mean: np.ndarray
    noise: float  # of the estimate that it leads to, in standard errors
    islands: int


class Summit(NamedTuple):
    place: Place  # the last
    top: np.ndarray  # the maximum beside it
    root: np.ndarray  # of its covariance
    failure: str


@dataclasses.dataclass
class Newton:
    seed: Array
    hidden: Hidden
    rows: Rows
    scale: Unbounded
    most_samples: int | None
    history: list[em.Iteration] = dataclasses.field(default_factory=list)
    draws: int = 0

    def at(self, point: np.ndarray) -> Hidden:
        return self.hidden.at(self.scale.space.params(self.scale.vector(point)))

    def place(self, point: np.ndarray, known: Choice, settle: bool = False) -> Place:
        return Place(
            point, choose(self.at(point), self.rows, "particles", self.most_samples, known, settle, steady=True)
        )

    def scores(self, choice: Choice, points: np.ndarray, islands: int) -> np.ndarray:
        """(points, islands, parameters), with the same draws at each point. An island that lost the path is NaN."""
        seeds, self.draws = derive(self.seed, self.draws + np.arange(islands)), self.draws + islands

        def score(point: np.ndarray, seed: Array) -> np.ndarray:
            height, gradient = choice.filter.score(seed, self.at(point), self.rows)
            return np.append(self.scale.space.vector(gradient) * self.scale.slopes(point), height)

        calls = [functools.partial(score, point, seed) for point in points for seed in seeds]
        result = np.reshape(in_threads(calls), (len(points), islands, -1))
        heights = np.nan_to_num(result[..., -1:], nan=-np.inf)
        is_lost = heights < np.median(heights, 1, keepdims=True) - 3 - 4 * np.sqrt(
            choice.pilot.variance if choice.pilot else 0
        )
        return np.where(np.isfinite(result).all(-1, keepdims=True) & ~is_lost, result[..., :-1], np.nan)

    def rescaled(self, place: Place, root: np.ndarray) -> tuple[Place, np.ndarray]:
        """In coordinates whose units suit what is known so far."""
        vector, root = self.scale.vector(place.point), root * self.scale.slopes(place.point)[:, None]
        self.scale = Unbounded(self.scale.space, vector, np.linalg.norm(root, axis=1))
        return place._replace(point=self.scale.start), root / self.scale.slopes(self.scale.start)[:, None]

    def note(self, place: Place, distance: float, noise: float, islands: int) -> None:
        samples = islands * PILOT_LANES
        self.history.append(em.Iteration(self.scale.vector(place.point), place.height, distance, noise, samples))

    def stepped(self, place: Place, root: np.ndarray, score: np.ndarray) -> Place | None:
        """Newton's step, shortened until it loses no likelihood."""
        for limit in _LONGEST / 3.0 ** np.arange(4):
            trial = self.place(place.point + _limited(root, score, limit), place.choice)
            if trial.height > place.height - 0.05 - 2 * np.hypot(place.noise, min(trial.noise, 2 * place.noise)):
                return trial
        return None

    def approach(self, place: Place, root: np.ndarray, iterations: int, advance: Any) -> tuple[Place, np.ndarray, str]:
        """To within about a standard error of the top."""
        while len(self.history) < iterations:
            place, root = self.rescaled(place, root)
            steps = _narrowed(root)
            scores = self.scores(place.choice, place.point + np.vstack([0 * place.point, steps.T]), 1)[:, 0]
            if np.isnan(scores[0]).any():
                return place, root, _NOT_FINITE
            root = _root(np.nan_to_num(scores[0] - scores[1:]) @ steps, steps)[0]
            self.note(place, distance := float(np.linalg.norm(root.T @ scores[0])), np.nan, 1)
            advance(distance)
            if (trial := self.stepped(place, root, scores[0])) is None:
                return place, root, _STUCK * (distance > 4 * _NEAR)
            gain, place = trial.height - place.height, trial
            if distance < _NEAR * len(root) ** 0.25 or (distance < 3 and gain < place.noise and len(self.history) > 4):
                return place, root, ""
        return place, root, f"It was still moving after {iterations} iterations. Raise max_iterations, or start closer."

    def _affordable(self, place: Place) -> int:
        """Islands for one score."""
        assert place.choice.pilot is not None
        nodes = len(place.choice.pilot.sizes) / self.rows.thousands
        return int(np.clip(_MOST_NODES / nodes, _FEWEST_ISLANDS, _MOST_ISLANDS))

    def mean_score(self, place: Place, root: np.ndarray, noise: float) -> Score:
        """From islands that are added until the estimate that it leads to has this `noise`, if there is room."""
        most = self._affordable(place) if self.most_samples is None else max(self.most_samples // PILOT_LANES, 2)
        scores = self.scores(place.choice, place.point[None], min(_FEWEST_ISLANDS, most))[0]
        while len(scores) < most and (excess := _noise(scores, root) / noise) > 1.2:
            more = min(2 * int(len(scores) * (min(excess, 2) ** 2 - 1) / 2 + 1), most - len(scores))
            scores = np.vstack([scores, self.scores(place.choice, place.point[None], more)[0]])
        finite = scores[np.isfinite(scores).all(1)]
        return Score(finite.sum(0) / (len(finite) or np.nan), _noise(scores, root), len(scores))

    def curvature(self, place: Place, root: np.ndarray, score: Score) -> tuple[np.ndarray, np.ndarray]:
        """As `_root` gives it. NaN if the scores beside the place are not finite."""
        steps = _narrowed(root * _APART)
        islands = np.ceil(score.islands * (score.noise / _CURVATURE_NOISE / _APART) ** 2 / 2)
        ends = self.scores(
            place.choice,
            place.point + np.vstack([steps.T, -steps.T]),
            int(np.clip(islands, 1, self._affordable(place) // 6)),
        )
        with np.errstate(all="ignore"):
            up, down = np.split(np.nansum(ends, 1) / np.isfinite(ends).sum(1), 2)
        return (
            _root((down - up) / 2 @ steps, steps) if np.isfinite(up + down).all() else (root * np.nan, up[0] * np.nan)
        )

    def finish(self, place: Place, root: np.ndarray, iterations: int, advance: Any) -> Summit:
        """The curvature changes quickly in a skewed likelihood, so it is taken very near the top."""
        place, root = self.rescaled(place, root)
        place, failure = self.place(place.point, place.choice, settle=True), _UNSETTLED
        score, is_near = self.mean_score(place, root, 2 * _NOISE), False
        for _ in range(max(min(_MOST_ROUNDS, iterations - len(self.history)), 1)):
            if not np.isfinite(score.mean + score.noise).all():
                return Summit(place, place.point, root * np.nan, _NOT_FINITE)
            place = self.stepped(place, root, score.mean) or place
            before, (root, values) = root, self.curvature(place, root, score)
            if not np.isfinite(root).all():
                return Summit(place, place.point, root, _NOT_FINITE)
            change = np.abs(np.log(np.linalg.svd(np.linalg.solve(before, root), compute_uv=False))).max()
            if is_near:  # then the last curvature is one more estimate of this one
                precision = sum(np.linalg.inv(own @ own.T) for own in (before, root)) / 2
                root, change = np.linalg.cholesky(np.linalg.inv(precision)), change / 2
            # The last step is taken on half the step in time, so a distance may also be that step's error.
            is_fine = is_linear(self.hidden.model) or self._affordable(place) < 2 * _FEWEST_ISLANDS
            finer = None if is_fine else self._halved(place)
            score = self.mean_score(finer or place, root, _NOISE)
            self.note(place, distance := float(np.linalg.norm(root.T @ score.mean)), score.noise, score.islands)
            advance(distance)
            is_near = distance < 3 * _SETTLED
            if distance < _SETTLED + 1.5 * score.noise * len(root) ** 0.5 and change < _STEADY:
                failure = ""
                break
            if finer is not None and distance > _SETTLED:
                coarse = self.mean_score(place, root, 2 * _NOISE)
                shift = np.abs(root @ root.T @ (score.mean - coarse.mean)) / np.linalg.norm(root, axis=1)
                is_coarse = shift.max() > _STEP_SHIFT + 2 * np.hypot(score.noise, coarse.noise)
                place, failure = (finer, _COARSE) if is_coarse else (place, _UNSETTLED)
            if np.linalg.norm(root, axis=1).max() > 3 and distance < 1:
                break
        top = place.point + _limited(root, np.nan_to_num(score.mean), _LONGEST)
        if flaw := self.flaw(place, root, values):
            return Summit(place, top, root * np.nan, flaw)
        noisy = f"The Monte Carlo error is still {score.noise:.2g} standard errors. Fix some parameters."
        return Summit(place, top, root, noisy if not score.noise < _ACCEPTABLE_NOISE else failure)

    def _halved(self, place: Place) -> Place | None:
        hidden, (own, pilot, doubts) = self.at(place.point), place.choice
        pieces = own.pieces  # type: ignore[attr-defined]
        assert pilot is not None
        if (finer := Pilots(hidden, self.rows, pieces).halved(pilot)) is None:
            return None
        return Place(
            place.point, Choice(along(hidden, self.rows, finer, pieces, 0, self.most_samples, True), finer, doubts)
        )

    def flaw(self, place: Place, root: np.ndarray, values: np.ndarray) -> str:
        """Where a standard error is wide, the likelihood itself must be seen to fall."""
        errors, space = np.linalg.norm(root, axis=1), self.scale.space
        for index in np.argsort(-errors)[: np.sum(errors > _LOOSE)]:
            tangent = root @ root[index] / errors[index]
            length = min(2, 3 / np.abs(tangent).max())
            for sign in (-1, 1):
                far = self.place(place.point + sign * length * tangent, place.choice)
                if far.height > place.height - max(length**2 / 20, 0.1) and far.noise < 1:
                    inward = np.sign(self.scale.slopes(place.point)[index])
                    return em.no_peak(space, em.Flaw(int(index), sign * inward, None))
        if values.min() <= _FLAT:
            return f"The data do not determine {space.names[np.argmax(errors)]}. Fix some parameters."
        return ""


def _narrowed(root: np.ndarray) -> np.ndarray:
    return root / np.maximum(np.abs(root).max(0) / _WIDEST, 1)


def _root(curvature: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of the covariance from the curvature along `steps`, made positive; and its own values, in that root."""
    values, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    axes = steps @ directions
    # No standard error is taken to be wider than 4 in unbounded coordinates.
    sizes = np.maximum(np.abs(values), np.abs(axes).max(0) ** 2 / 16)
    return axes / np.sqrt(sizes), values / sizes


def _limited(root: np.ndarray, score: np.ndarray, limit: float) -> np.ndarray:
    """Newton's step, damped until no coordinate moves by more than `limit`. A shorter limit shortens any step."""
    axes, sizes, _ = np.linalg.svd(root)
    for damping in np.append(0, np.geomspace(0.01, 1e12, 120)):
        if np.abs(step := axes @ (axes.T @ score / (sizes**-2 + damping))).max() <= limit:
            break
    return step * min(3 * limit / _LONGEST, 1) if damping == 0 and limit < _LONGEST else step


def _noise(scores: np.ndarray, root: np.ndarray) -> float:
    """Of the estimate that the mean of these scores leads to, in standard errors."""
    steps = scores[np.isfinite(scores).all(1)] @ root @ root.T / np.linalg.norm(root, axis=1)
    return float(np.sqrt(steps.var(0, ddof=1).max() / len(steps))) if len(steps) > 1 else np.nan


def ascend(
    newton: Newton, place: Place, root: np.ndarray, iterations: int, progress: bool, rough: bool
) -> tuple[em.Ascent, Choice]:
    """A `rough` ascent ends about a standard error from the top."""
    with progress_bar(progress, "Newton", None, " iterations") as bar:

        def advance(distance: float) -> None:
            bar.set_postfix_str(f"{distance:.2g} standard errors to go", refresh=False)
            bar.update()

        place, root, failure = newton.approach(place, root, iterations, advance)
        top = place.point
        if not failure and not rough:
            place, top, root, failure = newton.finish(place, root, iterations, advance)
        elif failure:
            root, failure = root * np.nan, newton.flaw(place, root, np.ones(1)) or failure
    root = root * newton.scale.slopes(top)[:, None]
    return em.Ascent(newton.scale.vector(top), root @ root.T, root, newton.history, failure), place.choice
