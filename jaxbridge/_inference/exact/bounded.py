"""Maximum likelihood for exact values of a model that absorbs or wraps around: the likelihood itself is climbed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._boundaries import Problem, Settled, gradient_of, problem_of, settle
from ..._sde import Intervals, Model, may_jump, nearest_turn, period_of, with_leaves
from .. import em
from ..parameters import ParameterSpace, flattened

_MOST_PHASES = 8
_TRIES = 60  # of parameters about the first guess, if no path reaches an observed boundary there


def solved(model: Model, intervals: Intervals) -> tuple[float, Problem | None, Settled | None]:
    """The log-likelihood and what it came from. It is -inf where the parameters make it unsound."""
    try:
        problem = problem_of(model, intervals)
    except ValueError:  # paths reach states where a coefficient fails
        return -np.inf, None, None
    solution = (settled := settle(model, problem)).solution
    height = float(solution.log_density.sum(dtype=np.float64))
    return height if np.isfinite(height) and not solution.exceeds(1).any() else -np.inf, problem, settled


def maximise(
    model: Model,
    space: ParameterSpace,
    intervals: Intervals,
    guess: em.FirstGuess,
    iterations: int,
    optimizer: Any = None,
    progress: bool = False,
) -> em.Ascent:
    def height(vector: np.ndarray) -> float:
        return solved(with_leaves(model, space.params(vector)), intervals)[0]

    def evaluate(params: Any) -> em.Evaluation:
        value, problem, settled = solved(own := with_leaves(model, params), intervals)

        @functools.cache
        def gradient() -> np.ndarray:
            if problem is None or settled is None or value == -np.inf:
                return flattened(params) * np.nan
            return flattened(gradient_of(own, problem, settled))

        return em.without_paths(value, lambda factor: factor * gradient())

    def ascend(start: np.ndarray, basis: np.ndarray) -> em.Ascent:
        if may_jump(model):  # a gradient misses what a jump contributes
            return em.ascend_by_differences(height, space, start, basis, 0, 1)
        return em.ascend_by_scores(evaluate, space, start, basis, iterations, optimizer, progress)

    if (period := period_of(model)) is not None:
        guess = guess._replace(
            vector=_with_near_phases(height, space, guess.vector, space.vector(model.params), period)
        )
    first, *others = _starts(height, space, guess, space.vector(model.params))
    ascent = ascend(*first)
    if not ascent.failure or len(ascent.history) == iterations or not others:
        return ascent
    other = ascend(*others[0])
    return other if height(other.vector) > height(ascent.vector) + 0.1 else ascent


def _with_near_phases(
    height: Callable[[np.ndarray], float], space: ParameterSpace, vector: np.ndarray, own: np.ndarray, period: Any
) -> np.ndarray:
    """A parameter that is itself an angle may have been found any number of turns from the user's `own`."""
    near = nearest_turn(vector, own, period)
    for place in np.flatnonzero((near != vector) & space.holds(near))[:_MOST_PHASES]:
        if height(trial := np.where(np.arange(len(own)) == place, near, vector)) > height(vector) - 0.01:
            vector = trial
    return vector


def _starts(
    height: Callable[[np.ndarray], float], space: ParameterSpace, guess: em.FirstGuess, own: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those with a likelihood, the best first. Euler's guess knows neither the boundaries nor a move's true winding."""
    starts = [(height(guess.vector), guess.vector, guess.basis)]
    if guess.start_is_near or starts[0][0] == -np.inf:
        starts.append((height(own), own, em.first_basis(space, own)))
    random = np.random.default_rng(0)
    for spread in np.geomspace(1, 100, _TRIES):
        if max(start[0] for start in starts) > -np.inf:
            return [start[1:] for start in sorted(starts, key=lambda start: -start[0]) if start[0] > -np.inf]
        vector = space.moved(guess.vector, spread * guess.basis @ random.standard_normal(len(own)))[0]
        starts = [(height(vector), vector, guess.basis)]
    raise ValueError(
        "No parameters were found at which the model can give these values: a series is absorbed at a boundary that "
        "its paths do not reach. Check the model there, or start at parameters with which they do."
    )
