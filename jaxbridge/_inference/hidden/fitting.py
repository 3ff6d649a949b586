"""Maximum likelihood for a hidden diffusion, by whichever filter serves each stage."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._numerics import derive
from ..._observations import Exact, Hidden, Normal, Series, check_informative
from ..._runtime import Array, float_type, in_background
from ..._sde import is_general, may_jump
from .. import em
from ..filtering import Choice, Height, Rows, choose, compile_score, is_exact, unsound
from ..parameters import ParameterSpace, flattened
from ..rounding import hidden_precision
from .guessing import Guess, guesses
from .newton import Newton, Place, ascend
from .unbounded import Unbounded

_MOST_PLANS = 4
_POOR_STAND_IN = 0.03  # a gap for each row between its likelihood and the true one
_NO_NOISE = (
    "The likelihood is highest without observation noise: the deviation{} runs to zero, where standard errors do not "
    "hold. Use observe.Exact, or hold the deviation at a known value."
)


class Options(NamedTuple):
    method: str
    iterations: int
    most_samples: int | None = None
    optimizer: Any = None
    progress: bool = False
    rough: bool = False  # whether a fraction of a standard error will do


class Outcome(NamedTuple):
    ascent: em.Ascent
    choice: Choice  # at the estimate
    height: Height
    doubts: list[str]
    guess: tuple[np.ndarray, np.ndarray]  # the first, and a root of its rough covariance


def precision_for(hidden: Hidden, series: list[Series]) -> contextlib.AbstractContextManager[Hidden]:
    """Filters without Monte Carlo error work in float64, so that their curvature is clean."""
    return hidden_precision(hidden, series, always=is_exact(hidden) or not is_general(hidden.model))


def checked_count(hidden: Hidden, rows: Rows, space: ParameterSpace) -> int:
    """The values that the likelihood counts, or a ValueError if they cannot determine the parameters."""
    count = int((rows.seen[~rows.opens] if hidden.exact_places else rows.seen).sum())
    values = np.where(rows.seen, rows.values, np.nan)[:, rows.seen.sum(0) > 1]
    # Counts may well be all zero in one column.
    judged = isinstance(hidden.law, Normal | Exact) or not np.any(np.nanmax(values, 0) > np.nanmin(values, 0))
    check_informative([values.squeeze() if judged and values.size else np.arange(2)], count, len(space.names))
    return count


def maximise(seed: Array, hidden: Hidden, space: ParameterSpace, rows: Rows, options: Options) -> Outcome:
    scale = Unbounded(space, space.vector(hidden.model.params))

    def at(vector: np.ndarray) -> Hidden:
        return hidden.at(space.params(vector))

    by_particles = options.method == "particles" or (is_general(hidden.model) and not is_exact(hidden))
    # The gradient's program is compiled while the search and the pilots run.
    wait = in_background(lambda: compile_score(hidden, rows) if by_particles and not may_jump(hidden.model) else None)
    try:
        guess, choice = _best_guess(seed, hidden, scale, rows, options)
    finally:
        wait()
    vector, basis = first = scale.vector(guess.point), guess.root * scale.slopes(guess.point)[:, None]
    history: list[em.Iteration] = []
    for _ in range(_MOST_PLANS):
        left = max(options.iterations - len(history), 1)
        if may_jump(hidden.model):
            ascent = _by_values(seed, hidden, space, rows, choice, vector, basis)
        elif choice.filter.is_random:
            newton, point = Newton(derive(seed, 1), hidden, rows, scale, options.most_samples), scale.point(vector)
            root = basis / scale.slopes(point)[:, None]
            ascent, choice = ascend(newton, Place(point, choice), root, left, options.progress, options.rough)
        else:
            ascent = _by_scores(hidden, space, rows, choice, vector, basis, options._replace(iterations=left))
        moved = np.linalg.norm(np.linalg.lstsq(basis, ascent.vector - vector)[0])
        vector, history, used = ascent.vector, history + ascent.history, choice.filter
        basis = ascent.basis if np.isfinite(ascent.basis).all() else basis
        if not used.is_random and (height := used.stricter().height(seed, at(vector), rows)).sound:
            break
        choice = choose(at(vector), rows, options.method, options.most_samples, choice)
        if used.is_random and not (may_jump(hidden.model) and moved > 3):
            break
    if choice.filter.is_random or choice.filter is not used:
        height = choice.filter.height(derive(seed, 2), at(vector), rows)
    ascent = ascent._replace(history=history)
    if not height.sound:
        ascent = ascent._replace(failure=ascent.failure or unsound(choice, at(vector), rows))
    if vanished := _vanished_noise(hidden, space, rows, ascent):
        ascent = ascent._replace(failure=vanished, covariance=ascent.covariance * np.nan)
    return Outcome(ascent, choice, height, list(choice.doubts), first)


def _best_guess(seed: Array, hidden: Hidden, scale: Unbounded, rows: Rows, options: Options) -> tuple[Guess, Choice]:
    """By the true likelihood. The user's start is tried too where the stand-in is a poor one."""
    found, tried = guesses(hidden, scale, rows), list[tuple[float, Guess, Choice]]()
    for guess in found[:1] if is_exact(hidden) else found:
        gap = abs(tried[0][0] - found[0].height) if tried else np.inf
        if (
            gap < 5 + _POOR_STAND_IN * len(rows)
            and guess.height < found[0].height - 2 * gap - 2
            and np.isfinite(guess.height)
        ):
            continue
        own = hidden.at(scale.space.params(scale.vector(guess.point)))
        choice = choose(own, rows, options.method, options.most_samples, settle=False, steady=True)
        height = choice.pilot.height if choice.pilot else choice.filter.height(seed, own, rows).log_likelihood
        tried.append((float(np.nan_to_num(height, nan=-np.inf)), guess, choice))
    return max(tried, key=lambda own: own[0])[1:]


def _by_scores(
    hidden: Hidden,
    space: ParameterSpace,
    rows: Rows,
    choice: Choice,
    vector: np.ndarray,
    basis: np.ndarray,
    options: Options,
) -> em.Ascent:
    def evaluate(params: Any) -> em.Evaluation:
        value, gradient = choice.filter.score(None, hidden.at(params), rows)
        return em.without_paths(value, lambda factor: factor * flattened(gradient))

    return em.ascend_by_scores(evaluate, space, vector, basis, options.iterations, options.optimizer, options.progress)


def _by_values(
    seed: Array,
    hidden: Hidden,
    space: ParameterSpace,
    rows: Rows,
    choice: Choice,
    vector: np.ndarray,
    basis: np.ndarray,
) -> em.Ascent:
    """A gradient misses what a jump in a coefficient contributes."""

    def height(vector: np.ndarray) -> Height:
        return choice.filter.height(seed, hidden.at(space.params(vector)), rows)

    noise = float(np.sqrt(height(vector).variance))
    return em.ascend_by_differences(lambda own: float(height(own).log_likelihood), space, vector, basis, noise, 1)


def _vanished_noise(hidden: Hidden, space: ParameterSpace, rows: Rows, ascent: em.Ascent) -> str:
    """The likelihood is even in a deviation, so without a constraint zero can pass for a peak."""
    if not isinstance(law := hidden.law, Normal) or not law.is_even:
        return ""
    state, vector = np.ones(hidden.size, float_type()), ascent.vector.astype(float_type())
    with jax.core.eval_context():
        deviations = np.asarray(law.deviation(state, space.params(vector)), float)
        slopes = np.asarray(jax.jacfwd(lambda own: law.deviation(state, space.params(own)))(vector), float)
    moves = np.array(
        [
            np.median(np.abs(np.diff(own[seen]))) if seen.sum() > 1 else 0
            for own, seen in zip(rows.values.T, rows.seen.T, strict=True)
        ]
    )
    errors = np.sqrt(np.sum(slopes @ ascent.covariance * slopes, 1))
    vanished = slopes.any(1) & (deviations < (0.03 * moves if ascent.failure else errors / 10))
    return _NO_NOISE.format(f" of column {np.argmax(vanished)}" * (len(vanished) > 1)) if vanished.any() else ""
