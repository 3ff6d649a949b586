"""Newton's method for many independent series at once. Every iteration is a few batches over those that still move.

It works in unbounded coordinates. The curvature is a difference of gradients, which BFGS's update keeps fresh on the
way, and is measured again at the end. A series has converged when Newton's step is short, both in standard errors and
in those coordinates, and the likelihood falls on either side in every direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..panels import Solutions
from ..parameters import ParameterSpace
from ..unbounded import Unbounded
from .interface import CONVERGED_DISTANCE, NOT_FINITE
from .peaks import LEAST_FALL, Flaw, no_peak

Solve = Callable[[np.ndarray, np.ndarray, bool], Solutions]  # of rows, their (rows, nodes, free parameters), and derive

# In unbounded coordinates: the longest step, the widest difference, a step that is none, and too large an error.
_LONGEST, _WIDEST, _SHORT, _LOOSEST = 1.5, 0.2, 0.03, 30.0
_APART, _PROBED = 0.2, 2.0  # in standard errors: a difference, and where the fall is checked
_MEASURED_EVERY = 8


class Climbs(NamedTuple):
    """A row for each series."""

    vector: np.ndarray
    root: np.ndarray  # of the covariance
    value: np.ndarray
    variance: np.ndarray
    failure: np.ndarray  # texts, empty where it converged
    history: np.ndarray  # lists of the vector, the value and the distance at each iteration


class _Climbers:
    def __init__(self, solve: Solve, space: ParameterSpace, rows: np.ndarray, vectors: np.ndarray, roots: np.ndarray):
        self.solve, self.space, self.rows = solve, space, rows
        self.firsts, self.errors = vectors, np.linalg.norm(roots, axis=2)
        scale = self.scale(everyone := np.arange(len(rows)))
        self.point, self.root = scale.start[:, 0], roots / scale.slopes(scale.start).mT
        self.value, self.variance, self.slope = (x[:, 0] for x in self.at(everyone, self.point[:, None]))
        self.is_peaked, self.radius = np.zeros(len(rows), bool), np.full(len(rows), _LONGEST)

    def scale(self, some: np.ndarray) -> Unbounded:
        return Unbounded(self.space, self.firsts[some, None], self.errors[some, None])

    def at(self, some: np.ndarray, points: np.ndarray, derive: bool = True) -> tuple[np.ndarray, ...]:
        scale = self.scale(some)
        value, variance, gradient = self.solve(self.rows[some], scale.vector(points), derive)
        slope = gradient * scale.slopes(points) if derive else 0 * points
        return np.where(np.isfinite(value + slope.sum(2)), value, -np.inf), variance, slope

    def measure(self, some: np.ndarray) -> None:
        """The curvature. Where it has the wrong sign or is next to none, its size is used."""
        steps = _APART * self.root[some]
        steps /= np.maximum(np.abs(steps).max(1, keepdims=True) / _WIDEST, 1)
        up, down = np.split(self.at(some, self.point[some, None] + np.hstack([steps.mT, -steps.mT]))[2], 2, 1)
        is_finite = np.isfinite(curvature := (down - up) / 2 @ steps).all((1, 2))
        curvature = np.where(is_finite[:, None, None], curvature, np.eye(steps.shape[1]))
        values, directions = np.linalg.eigh((curvature + curvature.mT) / 2)
        least = (np.abs(axes := steps @ directions).max(1) / _LOOSEST) ** 2
        self.root[some] = axes / np.sqrt(np.maximum(np.abs(values), least))[:, None]
        self.is_peaked[some] = is_finite & (values > least).all(1)

    def newton(self, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """His step, and its length in standard errors."""
        score = self.slope[some, None] @ self.root[some]
        return (score @ self.root[some].mT)[:, 0], np.linalg.norm(score[:, 0], axis=1)

    def advance(self, some: np.ndarray) -> np.ndarray:
        """A step that Levenberg's damping keeps within the radius. Returns where the curvature proved wrong."""
        (axes, sizes, _), step = np.linalg.svd(root := self.root[some]), self.newton(some)[0]
        dampings = np.append(0, np.geomspace(1e-3, 1e15, 40))[:, None]
        trials = step[:, None] @ axes / (1 + dampings * sizes[:, None] ** 2) @ axes.mT
        step = trials[np.arange(len(some)), np.argmax(np.abs(trials).max(2) <= self.radius[some, None], 1)]
        value, variance, slope = (x[:, 0] for x in self.at(some, (self.point[some] + step)[:, None]))
        is_taken = value > self.value[some] - 0.01 - 1e-6 * np.abs(self.value[some])
        longest = np.abs(step).max(1)
        self.radius[some] = np.where(is_taken, np.minimum(2 * self.radius[some], _LONGEST), longest / 4)
        moved, change = np.linalg.solve(root, step[..., None]), root.mT @ (self.slope[some] - slope)[..., None]
        length, bend = moved.mT @ moved, moved.mT @ change
        is_curved = is_taken & ((bend > 0.1 * length) & (change.mT @ change < 30 * bend))[:, 0, 0]
        update = np.eye(step.shape[1]) + (change @ change.mT / bend - moved @ moved.mT / length)[is_curved]
        self.root[some[is_curved]] = root[is_curved] @ np.linalg.inv(np.linalg.cholesky(update)).mT
        for old, new in zip(
            (self.point, self.value, self.variance, self.slope),
            (self.point[some] + step, value, variance, slope),
            strict=True,
        ):
            old[some[is_taken]] = new[is_taken]
        return ~is_curved

    def flaws(self, some: np.ndarray) -> list[str]:
        """Along each parameter's tangent, on which the others stay at their best to first order."""
        root = self.root[some]
        tangents = _PROBED * root @ root.mT / np.linalg.norm(root, axis=2)[..., None]
        tangents /= np.maximum(np.abs(tangents).max(2, keepdims=True) / _LONGEST, 1)
        falls = (
            self.value[some, None] - self.at(some, self.point[some, None] + np.hstack([tangents, -tangents]), False)[0]
        )
        sides, places = np.divmod(falls.argmin(1), root.shape[1])
        return [
            self.no_peak(i, 1 - 2 * side) * int(fall < LEAST_FALL)
            for i, side, fall in zip(places, sides, falls.min(1), strict=True)
        ]

    def no_peak(self, place: int, sign: float) -> str:
        """With the sign of an unbounded coordinate, which runs against a parameter that has only an upper bound."""
        is_reversed = np.isinf(self.space.lower[place]) and np.isfinite(self.space.upper[place])
        return no_peak(self.space, Flaw(place, -sign if is_reversed else sign, None))


def climb_each(
    solve: Solve,
    space: ParameterSpace,
    rows: np.ndarray,
    vectors: np.ndarray,
    roots: np.ndarray,
    iterations: int,
    is_curved: np.ndarray | bool = False,
) -> Climbs:
    """From these vectors. The `roots` give the parameters' scales, and where it `is_curved` also a first curvature."""
    with np.errstate(all="ignore"):
        state, failure = _Climbers(solve, space, rows, vectors, roots), np.full(len(rows), NOT_FINITE, object)
        moving, is_stale = np.flatnonzero(np.isfinite(state.value)), ~np.broadcast_to(is_curved, len(rows))
        failure[moving] = f"It was still moving after {iterations} iterations. Raise max_iterations, or start closer."
        history = np.fromiter(([] for _ in rows), object, len(rows))
        for iteration in range(1, iterations + 1):
            is_due = (
                is_stale[moving]
                | (state.newton(moving)[1] < CONVERGED_DISTANCE / 2)
                | (iteration % _MEASURED_EVERY == 0)
            )
            state.measure(moving[is_due])
            step, distance = state.newton(moving)
            here = state.scale(moving).vector(state.point[moving, None])[:, 0]
            for track, *entry in zip(history[moving], here, state.value[moving], distance, strict=True):
                track.append(entry)
            is_still, is_peaked = is_due & (distance < CONVERGED_DISTANCE), state.is_peaked[moving]
            has_arrived = is_still & is_peaked & (np.abs(step).max(1) < _SHORT)
            arrived = moving[has_arrived]
            failure[arrived] = state.flaws(arrived)
            state.point[arrived] += step[has_arrived]
            state.value[arrived] += distance[has_arrived] ** 2 / 2
            is_stuck = (is_still & ~is_peaked) | (~has_arrived & (state.radius[moving] < 1e-7))
            for row, way in zip(moving[is_stuck], step[is_stuck], strict=True):
                place = int(np.argmax(np.linalg.norm(state.root[row], axis=1)))
                failure[row] = state.no_peak(place, np.sign(way[place]) or 1)
            if not len(moving := moving[~(has_arrived | is_stuck)]):
                break
            is_stale[moving] = state.advance(moving)
        scale, point = state.scale(np.arange(len(rows))), state.point[:, None]
        return Climbs(
            scale.vector(point)[:, 0],
            state.root * scale.slopes(point).mT,
            state.value,
            state.variance,
            failure,
            history,
        )
