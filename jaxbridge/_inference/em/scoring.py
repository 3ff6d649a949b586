"""A global search for the maximum of a cheap, approximate likelihood, for any model in any units.

Nothing is known of how the user's functions depend on their parameters. So the search starts from the
model's own values and from several that are made of the data's scales. It scans each parameter over
sixty orders of magnitude, and goes on by Fisher scoring, which does not depend on units.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._runtime import float_type, padded_indices
from ..parameters import ParameterSpace
from .euler import Transitions

_STARTS, _SWEEPS, _MOST_STEPS = 16, 2, 30
_MOST_SCANNED = 12  # With more free numbers, arrays such as a network's weights keep their starting values.
_MAGNITUDES = 10 ** np.arange(-30, 30.1, 0.5)
_LOGARITHMS = np.arange(-60.0, 61, 2)  # for a parameter that enters through exp
_LENGTHS, _DAMPINGS = np.array([1, 3, 0.4, 0.1]), 10.0 ** np.arange(-6, 6, 1.5)
# In log-likelihood units: a gain that ends the scoring, heights that count as equal, and one that hardly matters.
_SETTLED, _TIED, _SLIGHT = 1e-4, 0.02, 0.5


class FirstGuess(NamedTuple):
    vector: np.ndarray
    basis: np.ndarray  # columns of about one standard error each
    start_is_near: bool  # whether the model's own parameters are on the scale of the data too


class Landscape(Protocol):
    """The loss as a function of rows of parameter vectors."""

    @property
    def space(self) -> ParameterSpace: ...

    @property
    def size(self) -> float:
        """The number of transitions."""

    @property
    def rough(self) -> bool:
        """Whether the loss compares the drift and the noise with the data apart."""

    def losses(self, vectors: np.ndarray) -> np.ndarray: ...

    def linearised(self, vectors: np.ndarray) -> list[np.ndarray]:
        """The residuals and the design matrices whose least-squares solutions are Fisher's steps."""


def allowed_losses(
    space: ParameterSpace, vectors: np.ndarray, batch: int, losses: Callable[[np.ndarray], Any]
) -> np.ndarray:
    """`losses` of `batch` rows at a time, and infinity for a vector outside the constraints."""
    flat = vectors.reshape(-1, vectors.shape[-1]).astype(float_type())
    result, allowed = np.full(len(flat), np.inf), np.flatnonzero(space.holds(flat).all(1))
    for first in range(0, len(allowed), batch):
        rows = padded_indices(allowed[first : first + batch], batch)
        result[rows] = losses(flat[rows])
    return result.reshape(vectors.shape[:-1])


def _scanned_places(space: ParameterSpace) -> list[int]:
    sizes = collections.Counter(space.owners)
    return [i for i, owner in enumerate(space.owners) if len(space.owners) <= _MOST_SCANNED or sizes[owner] == 1]


def start_count(space: ParameterSpace) -> int:
    return _STARTS if len(space.owners) <= _MOST_SCANNED else 2


def starts_from(
    random: np.random.Generator, space: ParameterSpace, start: np.ndarray, transitions: Transitions
) -> np.ndarray:
    """The model's own vector twice, then others whose entries are what a parameter of some unit might be."""
    states = transitions.start
    level, spread = np.median(np.abs(states)), states.std()
    rate = np.mean(transitions.change**2 / transitions.noise_time) / (2 * spread**2)
    vectors = np.tile(start, (start_count(space), 1))
    for place in _scanned_places(space):
        scales = np.array([1, 1, 1, spread, 1 / spread, spread**2, level, 1 / level, rate])
        sizes = scales * np.exp(random.normal(0, 0.5, (len(vectors), len(scales))))
        lower, upper = space.lower[place], space.upper[place]
        origin, sign = (lower, 1) if np.isfinite(lower) else (upper, -1) if np.isfinite(upper) else (0, 1)
        between = random.uniform(lower, upper, sizes.shape) if np.isfinite(upper - lower) else sizes[:, :0]
        others = [np.log(sizes[:, 3:7:3]), random.choice(states, (len(vectors), 4)), between]
        options = np.hstack([origin + sign * sizes, *others, vectors[:, [place]]])
        for row in range(2, len(vectors)):
            vectors[row, place] = random.choice(options[row, (options[row] > lower) & (options[row] < upper)])
    return vectors


def swept(random: np.random.Generator, rough: Landscape, vectors: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The rows after scans and scoring in turn. The first is never scanned: it goes where the user's start leads."""
    for _ in range(_SWEEPS):
        vectors = scored(rough, np.vstack([vectors[:1], _scanned(random, rough, vectors[1:], states)]))[-1]
    return vectors


def _scanned(random: np.random.Generator, landscape: Landscape, vectors: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Move each parameter in turn to its best value on a wide grid. Each row takes them in its own order."""
    space, rows, vectors = landscape.space, np.arange(len(vectors)), vectors.copy()
    landmarks = np.append(_LOGARITHMS, np.quantile(states, np.linspace(0.02, 0.98, 9)))
    lower, upper = (np.where(np.isfinite(bound), bound, 0)[:, None] for bound in (space.lower, space.upper))
    grids = np.hstack([lower + _MAGNITUDES, upper - _MAGNITUDES, np.tile(landmarks, (len(lower), 1))])
    for turn in random.permuted(np.tile(np.array(_scanned_places(space), int), (len(rows), 1)), axis=1).T:
        trials = np.repeat(vectors[:, None], grids.shape[1] + 1, axis=1)
        trials[rows, 1:, turn] = grids[turn]
        found = landscape.losses(trials)
        good = found <= found.min(1, keepdims=True) + _SLIGHT
        # The worst of the good values lies at the edge of a plateau, where the parameter still has a gradient.
        vectors = trials[rows, np.where(good[:, 0], 0, np.argmax(np.where(good, found, -np.inf), axis=1))]
    return vectors


def _damped_steps(design: np.ndarray, residuals: np.ndarray, units: np.ndarray, dampings: np.ndarray) -> np.ndarray:
    """(rows, dampings, parameters) Levenberg steps, whose lengths are penalised in these `units`."""
    left, values, right = np.linalg.svd(np.clip(np.nan_to_num(design * units[:, None]), -1e100, 1e100), False)
    gains = values[:, None] / (values[:, None] ** 2 + dampings[:, None]) * (residuals[:, None] @ left)
    return gains @ right * units[:, None]


def _own_errors(design: np.ndarray) -> np.ndarray:
    """The standard error of each number if the others are known; zero if it has no effect."""
    return np.nan_to_num(1 / np.linalg.norm(design, axis=-2), posinf=0)


def _fisher_steps(design: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return _damped_steps(design, residuals, _own_errors(design), np.array([(1e3 * np.finfo(float_type()).eps) ** 2]))


def _stepped(space: ParameterSpace, vectors: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """No step comes more than about a hundred times closer to a bound."""
    limits = 2.5 * space.ahead(vectors, steps)
    return space.moved(vectors, np.clip(steps, -limits, limits))[0]


def scored(landscape: Landscape, vectors: np.ndarray) -> np.ndarray:
    """(steps, rows, parameters): the route of Fisher scoring from each row.

    Each step is the best of several. Those that are damped in relative units leave alone a parameter
    that has lost its effect or presses against a bound. Two full steps in a row cut across a curved
    valley, such as that of theta (mu - x) with a small theta, which single steps would creep along.
    """
    space, rows, route = landscape.space, np.arange(len(vectors)), [vectors]
    current, active = landscape.losses(vectors), np.ones(len(vectors), bool)
    while active.any() and len(route) <= _MOST_STEPS:
        residuals, design = (part[active] for part in landscape.linearised(vectors))
        here = vectors[active]
        units = np.minimum(space.room(here), np.where(here == 0, _own_errors(design), np.abs(here)))
        steps = [_LENGTHS[:, None] * _fisher_steps(design, residuals)]
        steps.append(_damped_steps(design, residuals, units, _DAMPINGS * landscape.size / 1e3))
        trials = _stepped(space, here[:, None], np.hstack(steps))
        vectors = vectors.copy()
        vectors[active] = trials[:, 0]
        residuals, design = (part[active] for part in landscape.linearised(vectors))
        trials = np.hstack([trials, _stepped(space, trials[:, :1], _fisher_steps(design, residuals))])
        found = landscape.losses(trials)
        # A step that gains next to nothing may lead far out on a ridge, from where there is no way back.
        gains = current[active] - found.min(1) > (_SLIGHT / 5 if landscape.rough else _SETTLED)
        vectors[active] = np.where(gains[:, None], trials[rows[: len(here)], found.argmin(1)], here)
        route.append(vectors)
        current[active] = found.min(1)
        active[active] = gains
    return np.array(route)


def _is_peak(landscape: Landscape, vectors: np.ndarray) -> np.ndarray:
    """Whether every parameter has an effect at each row, and Fisher's step from there is short and stays inside."""
    residuals, design = landscape.linearised(vectors)
    steps = _fisher_steps(design, residuals)[:, 0]
    gains = np.sum((design @ steps[..., None])[..., 0] ** 2, axis=1) / 2
    inside = landscape.space.holds(vectors + 2 * steps).all(1)
    return (gains < _TIED) & inside & (_own_errors(design) > 0).all(1)


def nearest_best(landscape: Landscape, vectors: np.ndarray, heights: np.ndarray, start: np.ndarray) -> int:
    """Of the rows that are about the highest, and peaks if any are, the nearest to `start`."""
    tied = heights >= heights.max() - _TIED * max(landscape.size / 1000, 1)
    if (peaks := tied & _is_peak(landscape, vectors)).any():
        tied = peaks
    distances = np.sum(np.log1p(np.abs(vectors - start) / np.where(start == 0, 1, np.abs(start))), axis=1)
    return int(np.argmin(np.where(tied, distances, np.inf)))


def short_of_ridge(landscape: Landscape, route: np.ndarray) -> np.ndarray:
    """The end of the route if that is a peak, else its first point of about that height.

    Where the approximate likelihood rises for ever, the exact one may yet have a maximum.
    """
    if _is_peak(landscape, np.tile(route[-1], (start_count(landscape.space), 1)))[0]:
        return route[-1]
    found = landscape.losses(route)
    return route[np.argmax(found <= found[-1] + _SLIGHT)]


def basis_at(landscape: Landscape, vector: np.ndarray) -> np.ndarray:
    """Principal standard errors. In a flat direction they stop at the size of the parameters."""
    design = landscape.linearised(np.tile(vector, (start_count(landscape.space), 1)))[1][0]
    limits = np.minimum(landscape.space.room(vector), np.abs(vector) + 3 * _own_errors(design))
    limits = np.where(limits > 0, limits, 1)
    stacked = np.vstack([np.clip(np.nan_to_num(design * limits), -1e100, 1e100), np.eye(len(vector))])
    _, values, right = np.linalg.svd(stacked, False)
    return limits[:, None] * right.T / values
