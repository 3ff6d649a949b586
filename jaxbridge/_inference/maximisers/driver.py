"""The one loop behind every fit: search for starts, climb from the best, check the peak, and if need be try the next.

A fit has converged when three things hold, whichever likelihood and maximiser it had:

1. Newton's step to the maximum is under 0.05 standard errors, or within the Monte Carlo error.
2. That error is under 0.15 standard errors.
3. The likelihood falls in every direction (`peaks.py`).
"""

import functools
from collections.abc import Callable

import numpy as np

from ..._numerics import derive
from ..._runtime import Array, agreed, in_background, progress_bar
from ..likelihoods import Likelihood, Purpose, choose, serving
from ..parameters import ParameterSpace, coordinates
from ..problem import Problem
from ..search import Start
from .differences import Differences
from .em import EM
from .interface import (
    ACCEPTABLE_NOISE,
    CONVERGED_DISTANCE,
    FLAT,
    NOT_FINITE,
    Ascent,
    FitOptions,
    Iteration,
    Maximiser,
    Position,
)
from .newton import Newton
from .peaks import examine, no_peak

MAXIMISERS: list[type[Maximiser]] = [EM, Newton, Differences]

_PATIENCE, _MOST_ESCAPES = 4, 2  # iterations that go back or nowhere; and moves to a higher point that a probe found
_CLEAR_GAIN = 0.1  # of the log-likelihood, by which a second ascent must beat the first
_POOR_GAP, _POOR_GAP_AN_INTERVAL = 5.0, 0.03  # between the search's log-likelihood and the true one
_CLEAR_LEAD = 2.0  # of one start over another in the search's log-likelihood, beyond its errors
# In standard errors: this close to a constraint a parameter is on it, and a shorter move is none.
_PRESSED, _IDLE = 1e-3, 0.02
_OVERSHOOTS = (
    "Its steps keep leading to a lower likelihood, as they do where the data hardly determine some parameters. "
    "Fix some, or add constraints."
)
_NO_FIXED_POINT = (
    "Its steps come no closer to a fixed point: the approximate sampler's bias is large against what these data "
    'determine. Use method="auto" or "crossing".'
)
_PERHAPS_BIAS = 'The approximate sampler\'s bias can cause that, so first try method="auto" or "crossing". Otherwise: '


def maximiser_for(likelihood: type[Likelihood], problem: Problem, options: FitOptions) -> type[Maximiser]:
    for row in MAXIMISERS:
        if not (refusal := row.refuses(likelihood, problem, options)):
            return row
    raise ValueError(refusal)


def maximise(seed: Array, problem: Problem, space: ParameterSpace, options: FitOptions) -> tuple[Ascent, Start]:
    """Also the first start. The search maximises an approximation, which may have led away from the model's own."""
    row, is_biased = serving(problem, bool(options.linear))[0], problem.method == "approximate"
    maximiser_for(row, problem, options)  # A refusal need not wait for the search.
    space = problem.unfolded(space)

    @functools.cache
    def planned(place: int) -> Likelihood:
        return choose(problem.at(space.params(starts[place].vector)), Purpose.CLIMB, None, bool(options.linear))

    @functools.cache
    def value(place: int) -> float:
        return planned(place).rough_value(seed, problem.at(space.params(starts[place].vector)))[0]

    wait = in_background(lambda: row.compile_ahead(problem))
    try:
        starts = agreed(row.starts(problem, space), problem.devices)
        planned((order := list(range(len(starts))) if row.trusts_search else _ranked(starts, value, problem))[0])
    finally:
        wait()
    best, knows_level = None, not (is_biased or row.imputes_exactly)
    for place in order[: 1 if is_biased else 2]:
        iterations = int(min(options.iterations, starts[place].most_iterations))
        ascent = _ascend(seed, planned(place), problem, space, options._replace(iterations=iterations), starts[place])
        if cause := ascent.likelihood.diagnosis(problem, space, ascent):
            ascent = ascent._replace(failure=cause, covariance=ascent.covariance * np.nan)
        if best is None or (_level(ascent) > _level(best) + _CLEAR_GAIN if knows_level else not ascent.failure):
            best = ascent
        if cause or not ascent.failure or len(ascent.history) == iterations:
            break
    assert best is not None
    for start in best.likelihood.rivals(problem, space, best, starts) if best.history else ():
        plan = choose(problem.at(space.params(start.vector)), Purpose.CLIMB)
        rival = _ascend(seed, plan, problem, space, options, start)
        margin = -_CLEAR_GAIN if best.failure else _CLEAR_GAIN
        if not rival.failure and _height(seed, problem, space, rival) > _height(seed, problem, space, best) + margin:
            best = rival
    if is_biased and best.failure not in ("", _NO_FIXED_POINT):  # the bias can lead to any failure, and blame the data
        best = best._replace(failure=_PERHAPS_BIAS + best.failure)
    history = best.history if knows_level else [step._replace(log_likelihood=np.nan) for step in best.history]
    history = [step._replace(vector=step.vector * problem.folding(space, step.vector)) for step in history]
    signs = problem.folding(space, best.vector)
    best = best._replace(vector=best.vector * signs, covariance=best.covariance * np.outer(signs, signs))
    return best._replace(history=history), starts[order[0]]


def _height(seed: Array, problem: Problem, space: ParameterSpace, ascent: Ascent) -> float:
    there = problem.at(space.params(ascent.vector))
    return choose(there, Purpose.ESTIMATE, ascent.likelihood).rough_value(seed, there)[0]


def _level(ascent: Ascent) -> float:
    return ascent.history[-1].log_likelihood if ascent.history else -np.inf


def _ranked(starts: list[Start], value: Callable[[int], float], problem: Problem) -> list[int]:
    """Their places, by the true `value`. Where the search's own is near that, it may rule the other starts out."""
    if len(places := list(range(len(starts)))) == 1:
        return places
    first, *others = (start.log_likelihood for start in starts)
    is_right = (gap := abs(value(0) - first)) < _POOR_GAP + _POOR_GAP_AN_INTERVAL * problem.num_intervals
    rivals = [
        place for place, other in enumerate(others, 1) if not (is_right and first - other > 2 * gap + _CLEAR_LEAD)
    ]
    return sorted([0, *rivals], key=value, reverse=True) + [place for place in places[1:] if place not in rivals]


def _ascend(
    seed: Array, likelihood: Likelihood, problem: Problem, space: ParameterSpace, options: FitOptions, start: Start
) -> Ascent:
    def begun(likelihood: Likelihood, vector: np.ndarray) -> Maximiser:
        row = maximiser_for(type(likelihood), problem, options)
        return row(derive(seed, 1), likelihood, problem, space, options, vector)

    maximiser = begun(likelihood, start.vector)
    vector, basis, here, history = start.vector, start.basis, None, list[Iteration]()
    idle = escapes = retreats = 0

    def ended(failure: str, root: np.ndarray | None = None) -> Ascent:
        covariance = np.full_like(basis, np.nan) if root is None else root @ root.T
        return Ascent(vector, covariance, history, failure, maximiser.likelihood)

    with progress_bar(options.progress, maximiser.name, None, " iterations") as bar:
        while len(history) < options.iterations:
            if history:
                maximiser.follow(vector, basis)
            if maximiser.refuses(type(maximiser.likelihood), problem, options):  # particles took over from a lattice
                maximiser = begun(maximiser.likelihood, vector)
            if (measured := maximiser.measure(vector, basis, here)) is None:
                # The last step went beyond where the likelihood could be judged.
                if here is None or (retreats := retreats + 1) == _PATIENCE:
                    vector = vector if here is None else here.vector
                    return ended(NOT_FINITE if here is None else _OVERSHOOTS)
                vector = here.vector + (vector - here.vector) / 4
                continue
            here, basis, is_peaked = measured, measured.basis, measured.least_curvature > FLAT
            history.append(Iteration(vector, here.log_likelihood, here.distance, here.noise, here.samples))
            bar.set_postfix_str(f"{here.distance:.2g} standard errors to go", refresh=False)
            bar.update()
            if problem.method == "approximate" and np.argmin([step.distance for step in history[::-1]]) >= _PATIENCE:
                return ended(_NO_FIXED_POINT)
            if _is_on_constraint(space, here, history[0].vector):
                return ended(_why_stuck(space, here))
            vector = maximiser.step(here)
            is_sharpened = maximiser.sharpen(here, vector)
            if maximiser.failure:
                return ended(maximiser.failure, here.root if is_peaked else None)
            if is_sharpened:
                continue
            if is_peaked and here.distance < max(CONVERGED_DISTANCE, here.blur):
                for surface, noise in maximiser.surfaces(here, vector):
                    flaw, bend = examine(surface, vector, here.root, noise, maximiser.is_smooth)
                    if flaw is None:
                        vector, root = maximiser.polished(here, vector, bend)
                        noisy = f"The Monte Carlo error is still {here.noise:.2g} standard errors. Raise max_samples."
                        return ended(noisy * (here.noise > ACCEPTABLE_NOISE), root)
                assert flaw is not None
                if flaw.higher is None or (escapes := escapes + 1) > _MOST_ESCAPES:
                    return ended(no_peak(space, flaw))
                vector = flaw.higher
                continue
            moved = np.linalg.norm(coordinates(here.root, vector - here.vector))
            idle = 0 if moved >= max(_IDLE, here.blur * (not is_peaked)) else idle + 1
            if idle == _PATIENCE:
                return ended(_why_stuck(space, here))
    failure = f"It was still moving after {options.iterations} iterations. Raise max_iterations, or start closer."
    return ended(failure, here.root if here and here.least_curvature > FLAT else None)


def _is_on_constraint(space: ParameterSpace, here: Position, first: np.ndarray) -> bool:
    """Right by a constraint, rounding in the score can pass for a peak."""
    room = space.room(here.vector)
    has_shrunk, margin = room < _PRESSED * space.room(first), room / here.standard_errors
    is_still = here.distance < CONVERGED_DISTANCE and np.any(margin[has_shrunk] < CONVERGED_DISTANCE)
    return bool(is_still or (np.any(margin < _PRESSED) and has_shrunk.any()))


def _why_stuck(space: ParameterSpace, here: Position) -> str:
    names = np.array(space.names)
    if (pressed := space.room(here.vector) < CONVERGED_DISTANCE * here.standard_errors).any():
        return (
            f"The likelihood has no maximum inside the constraint on {', '.join(names[pressed])}, which the "
            "estimate presses against. Fix that parameter, or use another model."
        )
    if here.least_curvature <= FLAT:
        loadings = np.abs(here.root[:, 0]) / here.standard_errors
        return f"The data do not determine {', '.join(names[loadings > 0.7 * loadings.max()][:6])}. Fix some."
    return (
        "Its steps stopped short of the maximum. Use the default optimiser or a larger learning rate, or start closer."
    )
