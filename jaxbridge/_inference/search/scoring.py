"""A global search for the maximum of a cheap, approximate likelihood, for any model in any units.

Nothing is known of how the user's functions depend on their parameters. So the search starts from the
model's own values and from several that are made of the data's scales. It scans each parameter over
sixty orders of magnitude, and goes on by Fisher scoring, which does not depend on units.
"""

import collections
import dataclasses
import itertools
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._runtime import float_type, padded_indices
from ..._sde import Model, nearest_turn, period_of
from ..parameters import ParameterSpace

_SWEEPS, _MOST_STEPS = 2, 30
_MOST_SCANNED = 12  # With more free numbers, arrays such as a network's weights keep their starting values.
_MAGNITUDES = 10 ** np.arange(-30, 30.1, 0.5)
_LOGARITHMS = np.arange(-60.0, 61, 2)  # for a parameter that enters through exp
_DAMPINGS = 10.0 ** np.arange(-6, 6, 1.5)
_TIED, _SLIGHT = 0.02, 0.5  # differences of the loss that count as none, and that hardly matter
FASTEST_RELAXATIONS = 3  # in a short interval. A faster rate leaves no trace in the data.


class Start(NamedTuple):
    vector: np.ndarray
    basis: np.ndarray  # columns of about one standard error each
    log_likelihood: float = np.nan  # by the approximation, if that has the true one's constants
    most_iterations: float = np.inf  # that it is worth

    @classmethod
    def at(cls, space: ParameterSpace, vector: np.ndarray) -> Self:
        return cls(vector, space.first_basis(vector))


class Changes(NamedTuple):
    """Of one quantity. Each change has about the mean `drift * drift_time` and the variance `sigma² * noise_time`."""

    start: np.ndarray
    change: np.ndarray
    drift_time: np.ndarray
    noise_time: np.ndarray


class Budget(NamedTuple):
    """How hard a search tries. The defaults suit a loss that costs microseconds."""

    starts: int = 16
    stride: int = 1  # a scan tries every so many points of its grid, and then those around the best
    lengths: tuple[float, ...] = (1, 3, 0.4, 0.1)  # that are tried of each of Fisher's steps
    least_gain: float = 1e-4  # of a step, or the scoring ends
    is_geometric: bool = False  # whether steps multiply the distances from the bounds, to follow ridges such as a b = c
    nearness: float = 1  # the loss for each transition, above the best, up to which the model's own start is kept
    starts_over: bool = True  # whether the leaders on a sample of the data go back to their starts on all of it


@dataclasses.dataclass(frozen=True)
class Loss:
    """Minus an approximate log-likelihood, as a function of rows of parameter vectors."""

    budget: ClassVar[Budget] = Budget()
    has_constants: ClassVar[bool] = False  # so that it can be compared with the true likelihood
    may_mislead: ClassVar[bool] = False  # by a false maximum, so that an earlier best is worth keeping

    model: Model
    space: ParameterSpace
    size: float  # the number of transitions
    rough: bool = dataclasses.field(default=False, kw_only=True)  # a variant that has a slope far from the maximum too

    @property
    def num_starts(self) -> int:
        return self.budget.starts if len(self.space.owners) <= _MOST_SCANNED else 2

    def batch_size(self) -> int:
        raise NotImplementedError

    def of_batch(self, vectors: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def linearised(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and the design matrices whose least-squares solutions are Fisher's steps."""
        raise NotImplementedError

    def judged(self, vectors: np.ndarray) -> np.ndarray:
        """The losses by which the best of several maxima is chosen."""
        return self(vectors)

    def on_all_data(self, vector: np.ndarray) -> Self | None:
        """The loss for the last steps from `vector`, if this one is on a sample of the data."""
        return None

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Infinite outside the constraints."""
        flat, size = vectors.reshape(-1, vectors.shape[-1]).astype(float_type()), self.batch_size()
        result, allowed = np.full(len(flat), np.inf), np.flatnonzero(self.space.holds(flat).all(1))
        for first in range(0, len(allowed), size):
            rows = padded_indices(allowed[first : first + size], size)
            result[rows] = self.of_batch(flat[rows])
        return np.where(np.isfinite(result), result, np.inf).reshape(vectors.shape[:-1])


def reduced(systems: Any) -> tuple[np.ndarray, np.ndarray]:
    """For `linearised`: each design, with its residuals as a last column, as only as many equations as unknowns."""
    padded = (np.vstack([x, np.zeros((x.shape[1],) * 2)]) for x in systems)
    finite = (np.nan_to_num(x, posinf=0, neginf=0).clip(-1e100, 1e100) for x in padded)
    square = np.array([np.linalg.qr(x, "r")[:-1] for x in finite])
    return square[..., -1], square[..., :-1]


def search(loss: Loss, quantities: list[Changes], start: np.ndarray) -> list[Start]:
    """The best maximum found; and then the model's own `start` and any earlier best, if those are not far worse.

    Of equal maxima it is the nearest to that start. A parameter may take its scale from any of the `quantities`.
    """
    space, random, rough = loss.space, np.random.default_rng(0), dataclasses.replace(loss, rough=True)
    copies = np.tile(start, (loss.num_starts, 1))
    options = np.array([_starts_from(random, space, copies.copy(), moves) for moves in quantities])
    vectors = np.take_along_axis(options, random.integers(len(options), size=options[:1].shape), 0)[0]
    states = np.concatenate([moves.start for moves in quantities])
    for _ in range(_SWEEPS):  # The first row is never scanned: it goes where the user's start leads.
        vectors = _scored(rough, np.vstack([vectors[:1], _scanned(random, rough, vectors[1:], states)]))[-1]
        if np.ptp(rough(vectors)) < _SLIGHT:  # all agree already
            break
    vectors[0] = start if loss(start) < loss(vectors[0]) else vectors[0]
    route = _scored(loss, vectors)
    best, others = _nearest_best(loss, route[-1], start), [start]
    # A sample of the data may lead a weakly determined parameter astray, so the leaders go on with all.
    if (whole := loss.on_all_data(earlier := route[-1, best])) is not None:
        leaders = route[[0, -1] if loss.budget.starts_over else [-1]][:, np.unique([0, best])]
        loss, route = whole, _scored(whole, leaders.reshape(-1, len(start)))
        best = _nearest_best(loss, route[-1], start)
        others += [earlier] * loss.may_mislead
    vectors = np.stack([_nearest_twin(loss, _short_of_ridge(loss, route[:, best]), start), *others])
    losses, bases = loss(vectors), [_basis_at(loss, vectors[0]), *map(space.first_basis, others)]
    starts = map(Start, vectors, bases, -losses if loss.has_constants else losses * np.nan)
    is_near = losses < losses[0] + loss.budget.nearness * loss.size
    return [next(starts), *itertools.compress(starts, is_near[1:])]


def _scanned_places(space: ParameterSpace) -> list[int]:
    sizes = collections.Counter(space.owners)
    return [i for i, owner in enumerate(space.owners) if len(space.owners) <= _MOST_SCANNED or sizes[owner] == 1]


def _starts_from(random: np.random.Generator, space: ParameterSpace, vectors: np.ndarray, moves: Changes) -> np.ndarray:
    """All but the first two rows get entries that are what a parameter of some unit might be."""
    states = moves.start
    level, spread = np.median(np.abs(states)), states.std()
    rate = np.mean(moves.change**2 / moves.noise_time) / (2 * spread**2)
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


def _scanned(random: np.random.Generator, loss: Loss, vectors: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Move each parameter in turn to its best value on a wide grid. Each row takes them in its own order."""
    space, rows, stride = loss.space, np.arange(len(vectors)), loss.budget.stride
    landmarks = np.append(_LOGARITHMS, np.quantile(states, np.linspace(0.02, 0.98, 9)))
    lower, upper = (np.where(np.isfinite(bound), bound, 0)[:, None] for bound in (space.lower, space.upper))
    grids = np.sort(np.hstack([lower + _MAGNITUDES, upper - _MAGNITUDES, np.tile(landmarks, (len(lower), 1))]))

    def best_of(turn: np.ndarray, values: np.ndarray, is_coarse: bool) -> np.ndarray:
        trials = np.repeat(vectors[:, None], values.shape[1] + 1, axis=1)
        trials[rows, 1:, turn] = values
        good = (found := loss(trials)) <= found.min(1, keepdims=True) + _SLIGHT
        # Of the good values, the one at the edge of a plateau still has a gradient. It is the worst of them or, on a
        # grid too coarse to show that, the nearest.
        places = np.arange(-1, values.shape[1]) - np.sum(values < vectors[rows, turn, None], 1)[:, None]
        edge = -np.abs(places) if is_coarse else found
        return trials[rows, np.where(good[:, 0], 0, np.argmax(np.where(good, edge, -np.inf), axis=1))]

    for turn in random.permuted(np.tile(np.array(_scanned_places(space), int), (len(rows), 1)), axis=1).T:
        vectors = best_of(turn, grids[turn, ::stride], stride > 1)
        if stride > 1:
            around = np.sum(grids[turn] < vectors[rows, turn, None], 1)[:, None] + np.arange(-stride, stride)
            vectors = best_of(turn, np.take_along_axis(grids[turn], around.clip(0, grids.shape[1] - 1), 1), False)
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


def _stepped(loss: Loss, vectors: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """No step comes more than about a hundred times closer to a bound."""
    space = loss.space
    if not loss.budget.is_geometric:
        return space.moved(vectors, np.clip(steps, *np.multiply.outer([-2.5, 2.5], space.ahead(vectors, steps))))[0]
    offsets = np.where(vectors - space.lower < space.upper - vectors, vectors - space.lower, vectors - space.upper)
    steps = steps / np.maximum(np.abs(steps / offsets).max(-1, keepdims=True) / 2.5, 1)
    return vectors + np.where(np.isfinite(offsets), offsets * np.expm1(steps / offsets), steps)


def _scored(loss: Loss, vectors: np.ndarray) -> np.ndarray:
    """(steps, rows, parameters): the route of Fisher scoring from each row.

    Each step is the best of several. Those that are damped in relative units leave alone a parameter
    that has lost its effect or presses against a bound. Two full steps in a row cut across a curved
    valley, such as that of theta (mu - x) with a small theta, which single steps would creep along.
    """
    space, route, current, active = loss.space, [vectors], loss(vectors), np.arange(len(vectors))
    while len(active) and len(route) <= _MOST_STEPS:
        residuals, design = loss.linearised(here := route[-1][active])
        units = np.minimum(space.room(here), np.where(here == 0, _own_errors(design), np.abs(here)))
        steps = [np.array(loss.budget.lengths)[:, None] * _fisher_steps(design, residuals)]
        steps.append(_damped_steps(design, residuals, units, _DAMPINGS * loss.size / 1e3))
        trials = _stepped(loss, here[:, None], np.hstack(steps))
        residuals, design = loss.linearised(trials[:, 0])
        found = loss(trials := np.hstack([trials, _stepped(loss, trials[:, :1], _fisher_steps(design, residuals))]))
        # A step that gains next to nothing may lead far out on a ridge, from where there is no way back.
        gains = current[active] - found.min(1) > (_SLIGHT / 5 if loss.rough else loss.budget.least_gain)
        route.append(route[-1].copy())
        active, best = active[gains], found.argmin(1)[gains]
        route[-1][active], current[active] = trials[gains, best], found[gains, best]
    return np.array(route)


def _is_peak(loss: Loss, vectors: np.ndarray) -> np.ndarray:
    """Whether every parameter has an effect at each row, and Fisher's step from there is short and stays inside."""
    residuals, design = loss.linearised(vectors)
    steps = _fisher_steps(design, residuals)[:, 0]
    gains = np.sum((design @ steps[..., None])[..., 0] ** 2, axis=1) / 2
    return (gains < _TIED) & loss.space.holds(vectors + 2 * steps).all(1) & (_own_errors(design) > 0).all(1)


def _nearest_best(loss: Loss, vectors: np.ndarray, start: np.ndarray) -> int:
    """Of the rows that are about the best, and peaks if any are, the nearest to `start`."""
    tied = (losses := loss.judged(vectors)) <= losses.min() + _TIED * max(loss.size / 1000, 1)
    if tied.sum() > 1 and (peaks := _is_peak(loss, vectors[tied])).any():
        tied[tied] = peaks
    distances = np.sum(np.log1p(np.abs(vectors - start) / np.where(start == 0, 1, np.abs(start))), axis=1)
    return int(np.argmin(np.where(tied, distances, np.inf)))


def _short_of_ridge(loss: Loss, route: np.ndarray) -> np.ndarray:
    """The end of the route if that is a peak, else its first point that is about as good.

    Where the approximate likelihood rises for ever, the exact one may yet have a maximum.
    """
    if _is_peak(loss, route[-1:])[0]:
        return route[-1]
    return route[np.argmax((found := loss(route)) <= found[-1] + _SLIGHT)]


def _nearest_twin(loss: Loss, vector: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A deviation may mean the same with the sign that it has in `start`, and an angle with another number of turns."""
    period = period_of(loss.model)
    flipped = np.where(vector * start < 0, -vector, vector)
    for twins in [flipped, nearest_turn(vector, start, period)] if period else [flipped]:
        for place in np.flatnonzero(twins != vector)[:_MOST_SCANNED]:
            pair = np.stack([vector, np.where(np.arange(len(start)) == place, twins, vector)])
            vector = pair[int(np.ptp(loss(pair)) < _TIED / 2)]
    return vector


def _basis_at(loss: Loss, vector: np.ndarray) -> np.ndarray:
    """Principal standard errors. In a flat direction they stop at the size of the parameters."""
    design = loss.linearised(vector[None])[1][0]
    limits = np.minimum(loss.space.room(vector), np.abs(vector) + 3 * _own_errors(design))
    limits = np.where(limits > 0, limits, 1)
    stacked = np.vstack([np.clip(np.nan_to_num(design * limits), -1e100, 1e100), np.eye(len(vector))])
    _, values, right = np.linalg.svd(stacked, False)
    return limits[:, None] * right.T / values
