"""Newton's method on noisy scores, for a likelihood that proposals or particles estimate.

The curvature is a difference of scores about a standard error apart, with the same draws, which even resampling hardly
disturbs. It works in unbounded coordinates, where a likelihood is nearly quadratic. There are three stages:

1. Far from the top, each iteration takes one rough score and one difference for each parameter.
2. Near it, the step in time is checked, and several scores are averaged.
3. At it, the step is halved, the curvature is taken with care, and the scores grow in number until their noise is
   small. If halving the step moved the maximum, it is halved again.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._numerics import derive
from ..._runtime import agreed
from .. import em
from ..likelihoods import Likelihood, Score
from ..problem import Problem
from ..unbounded import Unbounded
from .interface import LINEAR_REFUSAL, NEAR, FitOptions, Maximiser, Position

# In unbounded coordinates: the longest step, the widest difference, and the largest standard error that is believed.
_LONGEST, _WIDEST, _LOOSEST = 1.2, 0.35, 4.0
# In standard errors: a careful difference, a move that asks for a new curvature, and a shift that asks for a halving.
_APART, _STALE, _STEP_SHIFT = 0.6, 0.5, 0.5
_CURVATURE_NOISE = 0.05  # relative
_MOST_HALVINGS, _MOST_FINE_ITERATIONS = 3, 8
_COARSE = (
    "The estimates keep moving when the step is halved, so the step error is not under control. The model may be "
    "stiff, or its paths may meet a boundary."
)
_UNSETTLED = "Newton's steps do not settle, as where the data hardly determine some parameters. Fix some."


@dataclasses.dataclass
class Newton(Maximiser):
    name, is_smooth = "Newton", False

    calls: int = 0
    halvings: int = 0
    fine_iterations: int = 0
    fine: Any = None  # the latest plan with half the step, if there was room for one
    curved_at: Any = None  # where the curvature was taken with care
    coarse: Position | None = None  # the last before the latest halving, until their maxima have been compared
    has_gained: bool = True
    latest: Any = (None, None, None)  # a plan, a vector, and the value that they gave

    @staticmethod
    def refuses(likelihood: type[Likelihood], problem: Problem, options: FitOptions) -> str:
        return LINEAR_REFUSAL if options.linear else "Its scores miss a jump." * likelihood.misses_jumps(problem)

    def scores(self, likelihood: Likelihood, vectors: np.ndarray, basis: np.ndarray, repeats: int) -> list[Score]:
        """In the free parameters. Where the same draws give no smooth function, there is no use in keeping them."""
        self.calls += not likelihood.is_smooth
        scores = likelihood.scores(derive(self.seed, self.calls), [self.at(vector) for vector in vectors], repeats)
        return [Score(*(x[..., self.space.free] for x in score)) for score in scores]

    def _slopes(
        self, likelihood: Likelihood, scale: Unbounded, steps: np.ndarray, root: np.ndarray, repeats: int
    ) -> Any:
        """The scores at these `steps` from the scale's origin, along its coordinates; and the errors of the first."""
        points = scale.start + steps
        scores = self.scores(likelihood, scale.vector(points), root * scale.slopes(scale.start)[:, None], repeats)
        gradients, slopes = np.array([score.gradient for score in scores]), scale.slopes(points)
        errors: Any = np.linalg.qr(np.nan_to_num(scores[0].errors) * slopes[0], "r")
        is_known = repeats > 1 or not likelihood.is_random
        return agreed((gradients * slopes, errors * (1 if is_known else np.nan)), self.problem.devices)

    def _value(self, likelihood: Likelihood, vector: np.ndarray) -> tuple[float, float]:
        """With the error that a difference from another value would have."""
        if self.latest[0] is not likelihood or self.latest[1] is not vector:
            value, error = agreed(likelihood.rough_value(self.seed, self.at(vector)), self.problem.devices)
            self.latest = likelihood, vector, (value, 0 if likelihood.is_smooth else error)
        return self.latest[2]

    def measure(self, vector: np.ndarray, basis: np.ndarray, before: Position | None) -> Position | None:
        scale, origin = Unbounded(self.space, vector, np.linalg.norm(basis, axis=1)), np.zeros((1, len(vector)))
        root = basis / (units := scale.slopes(scale.start)[:, None])
        if not np.isfinite(value := self._value(self.likelihood, vector)[0]):
            return None
        if not self.samples:
            steps = narrowed(root)
            slopes, errors = self._slopes(self.likelihood, scale, np.vstack([origin, steps.T]), root, 1)
            root, least = covariance_root(np.nan_to_num(slopes[0] - slopes[1:]) @ steps, steps)
        else:
            assert before is not None
            self.fine = self.likelihood.refined(self.at(vector)) if self.halvings else None
            least = before.least_curvature
            self.fine_iterations += bool(self.halvings)
            if self.halvings and (
                self.curved_at is None
                or np.linalg.norm(np.linalg.solve(root, scale.point(self.curved_at) - scale.start))
                > _STALE * self.leeway
            ):
                root, least = self.curvature(scale, root, before)
                self.curved_at = vector
            slopes, errors = self._slopes(self.fine or self.likelihood, scale, origin, root, self.samples)
        if not np.isfinite(slopes[0] @ root).all():
            return None
        samples = max(self.samples, 1) * max(self.likelihood.num_samples, 1)
        return Position(vector, value, root * units, root * units, least, slopes[0] @ root, errors @ root, samples)

    @property
    def leeway(self) -> float:
        """Without noise, a curvature can be taken closer to the top and over shorter steps."""
        return 1.0 if self.likelihood.is_random else 0.4

    def curvature(self, scale: Unbounded, root: np.ndarray, before: Position) -> tuple[np.ndarray, float]:
        """By central differences. The noise of a smooth likelihood cancels in them."""
        steps, most = narrowed(root * _APART * self.leeway), max(self.sizes.most // 6, 1)
        one = before.noise**2 * before.samples / max(self.likelihood.num_samples, 1)
        wanted = np.ceil(np.nan_to_num(one) / (_CURVATURE_NOISE * _APART) ** 2 / 2)
        repeats = 1 if self.likelihood.is_smooth else int(np.clip(wanted, 1, most))
        up, down = np.split(self._slopes(self.likelihood, scale, np.vstack([steps.T, -steps.T]), root, repeats)[0], 2)
        return covariance_root((down - up) / 2 @ steps, steps)

    def step(self, here: Position) -> np.ndarray:
        """Newton's, or an optimiser's on the same quadratic; shortened until it loses no likelihood."""
        scale, score = Unbounded(self.space, here.vector, here.standard_errors), here.score
        if self.options.optimizer is not None:
            score = em.maximise(
                lambda x: (x @ (here.score - x / 2), here.score - x), len(score), self.options.optimizer
            )
        root, (level, error) = here.root / scale.slopes(scale.start)[:, None], self._value(self.likelihood, here.vector)
        for shrink in 3.0 ** -np.arange(5):
            vector = scale.vector(scale.start + _damped(root, root @ score, shrink))
            # Rough values cannot judge a short step that better scores ask for.
            if self.samples and here.distance < NEAR + here.blur:
                return vector
            likelihood = self.likelihood if self.likelihood.reach else self.planned_for(vector)
            value, other = self._value(likelihood, vector)
            if value > level - 0.05 - 2 * np.hypot(error, min(other, 2 * error)):
                self.has_gained = value > level + error
                if likelihood is not self.likelihood:
                    self.likelihood, self.planned_at = likelihood, vector
                return vector
        self.has_gained = False
        return here.vector

    def sharpen(self, here: Position, vector: np.ndarray) -> bool:
        if self.options.rough:
            return False
        if not self.samples:
            if here.distance < NEAR * len(vector) ** 0.25 or not self.has_gained and here.distance < 3 * NEAR:
                self.follow(vector, here.basis)
                self.likelihood = self.likelihood.settled(self.at(vector))
                self.samples = self.sizes.first
            return bool(self.samples) or here.distance < here.blur
        if self.fine_iterations >= _MOST_FINE_ITERATIONS and here.distance > here.blur:
            self.failure = _UNSETTLED
        coarse, self.coarse = self.coarse, None
        has_shifted = coarse and self.fine and here.distance > _STEP_SHIFT + coarse.blur + here.blur
        if has_shifted:
            self.likelihood, self.failure = self.fine, _COARSE * (self.halvings == _MOST_HALVINGS)
        if has_shifted or (not self.halvings and here.distance < NEAR + here.blur):
            self.halvings, self.coarse = self.halvings + 1, here
        return self.grow(here) or self.coarse is not None

    def surfaces(self, here: Position, vector: np.ndarray) -> Iterator[tuple[em.Surrogate, float]]:
        """The particles' values are too noisy to show a fall, so their scores are integrated outward instead."""
        scale, repeats = Unbounded(self.space, vector, here.standard_errors), 1 if self.likelihood.is_smooth else 2
        inverse = np.linalg.pinv(here.root / scale.slopes(scale.start)[:, None])
        visited = [(0 * vector, 0.0, 0 * vector)]  # each step from the top, with the value and the slope there
        tilt = 0 * vector
        if self.likelihood.has_levels and self.fine and not self.likelihood.is_random:
            # The coarser level's peak lies a little aside, and must not pass for a higher one.
            tilt = self.scores(self.likelihood, vector[None], here.root, 1)[0].gradient * scale.slopes(scale.start)

        def evaluate(params: Any) -> em.Evaluation:
            there = self.space.vector(params).astype(float)
            likelihood = self.likelihood if self.likelihood.reach else self.planned_for(there)

            def gradient() -> np.ndarray:
                if np.allclose(step, 0, atol=1e-5):
                    return self.space.params(0 * there, others=0.0)
                score = self.scores(likelihood, there[None], here.root, repeats)[0].gradient
                score = score - tilt / scale.slopes(scale.start + step)
                return self.space.params(agreed(score, self.problem.devices), others=0.0)

            step = scale.point(there) - scale.start
            if likelihood.is_smooth:
                return em.without_paths(self._value(likelihood, there)[0] - tilt @ step, gradient)
            slope = self.space.vector(found := gradient()) * scale.slopes(scale.start + step)
            inner = (x for x in visited if np.linalg.norm(inverse @ x[0]) <= np.linalg.norm(inverse @ step))
            start, level, first = min(inner, key=lambda x: np.linalg.norm(inverse @ (step - x[0])))
            value = level + (first + slope) @ (step - start) / 2
            visited.extend([(step, value, slope)] * bool(np.isfinite(value)))
            return em.without_paths(value, lambda: found)

        noise = np.nan_to_num(here.noise, nan=0.1) * np.sqrt(max(self.samples, 1) / repeats)
        yield em.Surrogate(evaluate, self.space, vector), noise


def narrowed(root: np.ndarray) -> np.ndarray:
    return root / np.maximum(np.abs(root).max(0) / _WIDEST, 1)


def covariance_root(curvature: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """A root of the covariance from the curvature along `steps`, made positive; and the least, in that root."""
    if not np.isfinite(curvature).all():
        return steps * np.nan, np.nan
    values, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    axes = steps @ directions
    sizes = np.maximum(np.abs(values), (np.abs(axes).max(0) / _LOOSEST) ** 2)
    return axes / np.sqrt(sizes), float(np.min(values / sizes))


def _damped(root: np.ndarray, step: np.ndarray, shrink: float) -> np.ndarray:
    """As by Levenberg, until no coordinate moves by more than a share of the longest step, nor of its own."""
    (axes, sizes, _), limit = np.linalg.svd(root), shrink * min(_LONGEST, np.abs(step).max())
    dampings = np.append(0, np.geomspace(0.01, 1e12, 120))
    trials = (axes @ (axes.T @ step / (1 + damping * sizes**2)) for damping in dampings)
    return next((trial for trial in trials if np.abs(trial).max() <= limit * (1 + 1e-9)), 0 * step)
