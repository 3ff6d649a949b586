"""Monte Carlo EM, accelerated by Louis' identity, with a stopping rule that knows its own noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._runtime import float_type, progress_bar
from ..parameters import ParameterSpace, coordinates
from .optimise import climb
from .peaks import Flaw, examine
from .surrogate import DIFFERENCE, Surrogate

MStep = Callable[[Surrogate, np.ndarray], np.ndarray]

_SETTLED = 0.05  # standard errors from the maximum
_ACCEPTABLE_NOISE, _PROBING_NOISE = 0.15, 0.1
_LEAST_OBSERVED_FRACTION = 0.02
_PATIENCE, _MOST_ESCAPES = 4, 2
_OVERSHOOT = 5.0  # a loss of log-likelihood that is no Monte Carlo error
_OVERSHOOTS = (
    "Its steps keep leading to a lower likelihood, as they do where the data hardly determine some parameters. "
    "Fix some, or add constraints."
)
_NO_FIXED_POINT = (
    "Its steps come no closer to a fixed point: the approximate sampler's bias is large against what these data "
    'determine. Use method="auto" or "crossing".'
)
_PERHAPS_BIAS = 'The approximate sampler\'s bias can cause that, so first try method="auto" or "crossing". Otherwise:'
_CURVATURE_ERROR = 0.1  # as a fraction of the curvature, and so 5 % of a standard error
_MOST_POLISHES = 4
_PRESSED = 1e-3  # this close to a constraint, against its standard error and its start, a parameter is on it


class Iteration(NamedTuple):
    vector: np.ndarray
    log_likelihood: float
    distance: float  # to the maximum, in standard errors, by Newton's step
    noise: float  # the Monte Carlo error of the estimates, in standard errors
    samples: int


class Ascent(NamedTuple):
    vector: np.ndarray
    covariance: np.ndarray
    basis: np.ndarray
    history: list[Iteration]
    failure: str  # empty if it converged

    def without_heights(self) -> "Ascent":
        """For E-steps whose draws say nothing of the height of the likelihood."""
        return self._replace(history=[step._replace(log_likelihood=np.nan) for step in self.history])

    def suspecting_bias(self) -> "Ascent":
        """For the approximate sampler, whose bias can lead EM to any of its failures, and blame the data for it."""
        if self.failure in ("", _NO_FIXED_POINT):
            return self
        return self._replace(failure=f"{_PERHAPS_BIAS} {self.failure}")


class SampleSizes(NamedTuple):
    first: int = 1
    most: int = 1
    tolerance: float = 0.025  # for the Monte Carlo error, in standard errors


def first_basis(space: ParameterSpace, vector: np.ndarray) -> np.ndarray:
    return np.diag(0.1 * np.minimum(space.room(vector), np.where(vector == 0, 0.1, np.abs(vector))))


def whitening(information: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix that turns `basis`, in which `information` is given, into columns of one standard error each.

    Where the curvature is wrong or absent, they change boundedly.
    """
    values, vectors = np.linalg.eigh(information)
    turn = vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
    # Keep flat directions from growing beyond what the precision can tell from the others.
    axes = coordinates(basis, np.eye(len(basis)))
    own = np.maximum(np.abs(np.sum(axes * (information @ axes), axis=0)), 1e-4 / np.sum(basis**2, axis=1)) ** -0.5
    excess = np.max(np.abs(basis @ turn) / own[:, None], axis=0) * np.sqrt(np.finfo(float_type()).eps)
    return turn / np.maximum(excess, 1)


def general_m_step(optimizer: Any) -> MStep:
    def m_step(surrogate: Surrogate, basis: np.ndarray) -> np.ndarray:
        return climb(surrogate.q, surrogate.space, surrogate.vector, _within_reach(surrogate, basis), optimizer)

    return m_step


def _within_reach(surrogate: Surrogate, basis: np.ndarray) -> np.ndarray:
    """Shorten the directions along which Newton's step would leave the trusted region."""
    turns = np.max(np.abs(basis * (surrogate.score @ basis)) / surrogate.space.room(surrogate.vector)[:, None], axis=0)
    return basis / np.sqrt(np.maximum(turns, 1))


def _accelerated(surrogate: Surrogate, after: np.ndarray, basis: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """EM covers only the observed fraction of the information in each direction: go the rest of the way."""
    fractions, directions = np.linalg.eigh(observed)
    fractions = np.clip(np.abs(fractions), _LEAST_OBSERVED_FRACTION, 1)
    covered = directions.T @ coordinates(basis, after - surrogate.vector)
    rest = covered * (1 / fractions - 1)
    length = np.linalg.norm(rest * np.sqrt(fractions))
    step = basis @ directions @ rest
    step /= max(np.max(np.abs(step) / surrogate.space.room(after)), length / 5, 1)
    if length < 0.3:
        return surrogate.space.moved(after, step)[0]
    level = surrogate.reweighted(after)
    for shrink in (1, 0.3):
        if surrogate.reweighted(further := surrogate.space.moved(after, shrink * step)[0]) > level:
            return further
    return after


def run_em(
    e_step: Callable[[np.ndarray, int], Surrogate],
    m_step: MStep,
    vector: np.ndarray,
    basis: np.ndarray,
    sizes: SampleSizes,
    max_iterations: int,
    progress: bool,
    biased: bool = False,
) -> Ascent:
    """Iterate until Newton's step is within the Monte Carlo error, that is small, and the point is a peak.

    A `biased` E-step may have no fixed point at all, so then EM also ends once it comes no closer to one.
    """
    history: list[Iteration] = []
    samples, idle, escapes, retreats = sizes.first, 0, 0, 0
    failure = f"It was still moving after {max_iterations} iterations. Raise max_iterations, or start closer."
    covariance = np.full((len(vector),) * 2, np.nan)
    with progress_bar(progress, "EM", None, " iterations") as bar:
        for _ in range(max_iterations):
            surrogate = e_step(vector, samples)
            finite = np.isfinite(surrogate.log_likelihood + surrogate.score.sum())
            if history and not (finite and surrogate.log_likelihood > history[-1].log_likelihood - _OVERSHOOT):
                # The last step went beyond where its paths could judge the likelihood.
                retreats, last = retreats + 1, history[-1].vector
                vector = last + (vector - last) / 4
                if retreats < _PATIENCE:
                    continue
                vector, failure, covariance = last, _OVERSHOOTS, np.full_like(covariance, np.nan)
                break
            if not finite:
                failure = "The likelihood or its gradient is not finite. Start elsewhere, or add constraints."
                break
            complete, observed = surrogate.informations(basis)
            turn = whitening(complete, basis)
            basis, observed = basis @ turn, turn.T @ observed @ turn
            values, directions = np.linalg.eigh(observed)
            root = basis @ directions / np.sqrt(np.maximum(np.abs(values), 1e-3))
            peaked = values.min() > 1e-3
            covariance = root @ root.T if peaked else np.full_like(covariance, np.nan)
            distance = float(np.linalg.norm(surrogate.score @ root))
            errors = surrogate.score_errors() @ root
            noise = float(np.sqrt(np.mean((errors @ root.T) ** 2, axis=0) / np.sum(root**2, axis=1)).max())
            history.append(Iteration(vector, surrogate.log_likelihood, distance, noise, samples))
            bar.set_postfix_str(f"{distance:.2g} standard errors to go", refresh=False)
            bar.update()
            if biased and np.argmin([step.distance for step in history[::-1]]) >= _PATIENCE:
                failure, covariance = _NO_FIXED_POINT, np.full_like(covariance, np.nan)
                break

            room = surrogate.space.room(vector)
            shrunk = room < _PRESSED * surrogate.space.room(history[0].vector)
            margin = room / np.sqrt(np.sum(root**2, axis=1))
            # Right by a constraint, rounding in the score can pass for a peak.
            if (np.any(margin < _PRESSED) and shrunk.any()) or (
                distance < _SETTLED and np.any(margin[shrunk] < _SETTLED)
            ):
                failure, covariance = _diagnosis(surrogate, root, values), np.full_like(covariance, np.nan)
                break
            before, vector = vector, m_step(surrogate, basis)
            if surrogate.is_random:
                vector = _accelerated(surrogate, vector, basis, observed)
            blur = 2 * float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
            can_grow = noise > sizes.tolerance and samples < sizes.most
            if distance < 1 + blur and can_grow:
                samples = min(samples * int(np.clip(np.ceil(1.3 * (noise / sizes.tolerance) ** 2), 2, 16)), sizes.most)
                continue
            if peaked and distance < max(_SETTLED, blur):
                # Fewer paths show a clear peak. Only a flaw needs them all.
                enough = max(int(samples * (noise / _PROBING_NOISE) ** 2), sizes.first)
                few = e_step(vector, enough) if 2 * enough <= samples else surrogate
                own_noise = noise if few is surrogate else noise * np.sqrt(samples / enough)
                flaw, crest_curvature = examine(few, vector, root, own_noise)
                if flaw is not None and few is not surrogate:
                    flaw, crest_curvature = examine(surrogate, vector, root, noise)
                if flaw is None:
                    if crest_curvature * max(distance, DIFFERENCE / 2) > _CURVATURE_ERROR:
                        vector, covariance = _polished(surrogate, vector, basis, crest_curvature, covariance)
                    noisy = f"The Monte Carlo error is still {noise:.2g} standard errors. Raise max_samples."
                    failure = noisy if noise > _ACCEPTABLE_NOISE else ""
                elif flaw.higher is not None and escapes < _MOST_ESCAPES:
                    vector, escapes = flaw.higher, escapes + 1
                    continue
                else:
                    failure, covariance = no_peak(surrogate.space, flaw), np.full_like(covariance, np.nan)
                break
            progressed = np.linalg.norm(coordinates(root, vector - before)) >= max(0.02, blur * (not peaked))
            idle = 0 if progressed else idle + 1
            if idle == _PATIENCE:
                failure, covariance = _diagnosis(surrogate, root, values), np.full_like(covariance, np.nan)
                break
    return Ascent(vector, covariance, basis, history, failure)


def _polished(
    surrogate: Surrogate, vector: np.ndarray, basis: np.ndarray, crest_curvature: float, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The maximum and its covariance, by Newton's method on the same paths.

    Beside a crest that bends sharply, the curvature is far from that on it, however small the distance.
    """
    for _ in range(_MOST_POLISHES):
        here = surrogate.moved_to(vector)
        values, directions = np.linalg.eigh(here.informations(basis, min(DIFFERENCE, 0.05 / crest_curvature))[1])
        if not values.min() > 0:
            break
        root = basis @ directions / np.sqrt(values)
        step, covariance = here.score @ root, root @ root.T
        if not _CURVATURE_ERROR / (10 * crest_curvature) < np.linalg.norm(step) < 1:
            break
        trials = [surrogate.space.moved(vector, fraction * root @ step)[0] for fraction in (1, 0.3)]
        better = next((trial for trial in trials if surrogate.reweighted(trial) > here.log_likelihood - 1e-3), None)
        if better is None:
            break
        vector = better
    return vector, covariance


def no_peak(space: ParameterSpace, flaw: Flaw) -> str:
    name, bound = space.names[flaw.place], (space.upper if flaw.sign > 0 else space.lower)[flaw.place]
    way = f"nears its bound {bound:g}" if np.isfinite(bound) else "grows" if flaw.sign > 0 else "decreases"
    return (
        f"The likelihood has no peak: it does not fall as {name} {way}, so the data do not determine {name}. "
        "Fix that parameter, observe more densely or for longer, or use another model."
    )


def _diagnosis(surrogate: Surrogate, root: np.ndarray, values: np.ndarray) -> str:
    space, names = surrogate.space, np.array(surrogate.space.names)
    pressed = space.room(surrogate.vector) < 0.05 * np.sqrt(np.sum(root**2, axis=1))
    if pressed.any():
        return (
            f"The likelihood has no maximum inside the constraint on {', '.join(names[pressed])}, which the "
            "estimate presses against. Fix that parameter, or use another model."
        )
    if values.min() <= 1e-3:
        loadings = np.abs(root[:, 0]) / np.sqrt(np.sum(root**2, axis=1))
        return f"The data do not determine {', '.join(names[loadings > 0.7 * loadings.max()][:6])}. Fix some."
    return "The M-step stopped short of the maximum. Use the default optimiser, or a larger learning rate."
