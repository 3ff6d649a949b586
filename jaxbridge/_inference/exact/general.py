"""Maximum likelihood for a model with components or with time.

With its draws held, the estimated likelihood is a smooth function of the parameters. Its maximum, curvature and shape
are found with few proposals. Newton's steps then correct the maximum with more, on half the step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import _general as general
from ..._numerics import derive
from ..._runtime import Array, Devices, agreed, capacity, compiled_for, padded_rows
from ..._sde import Intervals, Model, Status, is_linear, may_jump, with_leaves
from .. import em
from ..likelihood import general as likelihood
from ..likelihood import weighings
from ..parameters import ParameterSpace, coordinates, flattened

_ROUGH_ERROR, _FINAL_ERROR = 0.7, 0.1  # of the log-likelihood
_MOST_SURVEYS, _MOST_CORRECTIONS = 3, 4
# In standard errors: a move that asks for a new survey, a correction that is too large, and one that is the last.
_SURVEY_REACH, _FAR, _NEAR = 3.0, 1.0, 0.15
_NOISE, _ACCEPTABLE_NOISE = 0.025, 0.15
_MOST_GROWTH = 64


class Options(NamedTuple):
    iterations: int
    most_samples: int | None = None
    optimizer: Any = None
    devices: Devices = ()
    progress: bool = False
    wait: Callable[[], None] = lambda: None  # for a compilation in the background


class Outcome(NamedTuple):
    ascent: em.Ascent
    terms: np.ndarray  # the log densities at the estimate
    variance: float  # of their sum
    doubts: list[str]


@compiled_for("pieces")
def _linear_score(model: Model, intervals: Intervals, counted: Array, pieces: int) -> Any:
    return jax.grad(lambda model: jnp.sum(likelihood.linear_densities(model, intervals, pieces) * counted))(
        model
    ).params


class Objective:
    """The log-likelihood with fixed draws, as a function of the parameters, on the host."""

    def __init__(
        self, seed: Array, model: Model, intervals: Intervals, weighing: weighings.Weighing, devices: Devices = ()
    ) -> None:
        self.seed, self.model, self.intervals, self.weighing, self.devices = seed, model, intervals, weighing, devices

    def terms(self, params: Any, shifts: Any = None) -> np.ndarray:
        """The log of an unbiased estimate of each interval's density. `shifts` give each interval other draws."""
        if self.weighing.pieces:
            model = with_leaves(self.model, params)
            return np.asarray(likelihood.weighed_estimate(self.seed, model, self.intervals, self.weighing)[0], float)
        terms = np.empty(len(self.intervals.duration))
        for batch, _, estimate, _ in self._batches(params, "none", shifts):
            terms[batch.rows] = estimate.log_density
        return terms

    def score(self, params: Any, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in the `free` parameters; and rows whose products add up to its Monte Carlo covariance."""
        if self.weighing.pieces:
            count = len(self.intervals.duration)
            data = padded_rows(self.intervals, capacity(count)), np.arange(capacity(count)) < count
            flat = flattened(_linear_score(with_leaves(self.model, params), *data, self.weighing.pieces))[free]
            return flat, 0 * flat[None]
        total, errors = 0.0, []
        for batch, slots, _, shares in self._batches(params, "own"):
            owners, finite = batch.owners.ravel(), np.isfinite(slots.gradient[:, free]).all(1)
            # A proposal that overflowed spoils the gradient of its slot, whose neighbours then stand in for it.
            shares, slopes = shares * finite, np.where(finite[:, None], slots.gradient[:, free], 0).astype(float)
            with np.errstate(all="ignore"):
                shares = (shares / np.bincount(owners, shares)[owners])[:, None]
            means = np.add.reduceat(shares * slopes, np.searchsorted(owners, np.arange(len(batch.rows))))
            counts = np.bincount(owners, batch.used.ravel())[owners, None]
            errors.append(shares * (slopes - means[owners]) * np.sqrt(counts / np.maximum(counts - 1, 1)))
            total = total + means.sum(0)
        return np.asarray(total), np.concatenate(errors)

    def _batches(self, params: Any, slopes: str, shifts: Any = None) -> Any:
        model = jax.device_put(with_leaves(self.model, params))
        for number, batch in enumerate(self.weighing.batches):
            own = 0 if shifts is None else shifts[batch.rows]
            slots = likelihood.slots_of(
                derive(self.seed, number), model, self.intervals, batch, slopes, self.devices, own
            )
            places = batch.owners.ravel(), batch.used.ravel()
            yield batch, slots, *likelihood.pooled(slots._replace(gradient=None), *places, count=len(batch.rows))

    def surrogate(self, space: ParameterSpace, vector: np.ndarray) -> em.Surrogate:
        def evaluate(params: Any) -> em.Evaluation:
            score = functools.cache(lambda: agreed(self.score(params, space.free)[0], self.devices))
            value = agreed(self.terms(params).sum(), self.devices)
            return em.without_paths(value, lambda factor: space.spread(factor * score()))

        return em.Surrogate(evaluate, space, vector)


def _capped(lanes: list[np.ndarray], most: int | None) -> list[np.ndarray]:
    return [np.minimum(np.maximum(own, 1), most or np.inf) for own in lanes]


def rough_weighing(
    model: Model, intervals: Intervals, most: int | None = None, few: bool = False
) -> tuple[weighings.Weighing, list[general.Group], np.ndarray]:
    """A weighing with few proposals, or the `few`est that will do; the survey behind it; and each interval's status."""
    if is_linear(model):
        pieces, _, status = general.linear_survey(model, intervals)
        return weighings.Weighing((), None, pieces), [], status
    groups = weighings.surveyed(model, intervals)
    error = np.inf if few else _ROUGH_ERROR * min(len(intervals.duration) / 300, 1) ** 0.5
    return (
        weighings.dealt(groups, _capped(weighings.lanes_for(groups, error), most)),
        groups,
        weighings.status_of(groups),
    )


def rough_maximum(
    seed: Array, model: Model, space: ParameterSpace, intervals: Intervals, guess: em.FirstGuess, options: Options
) -> tuple[em.Ascent, tuple[weighings.Weighing, list[general.Group], np.ndarray]]:
    """The maximum with few proposals, and `rough_weighing` near it."""

    def weighing_at(vector: np.ndarray) -> Any:
        return rough_weighing(with_leaves(model, space.params(vector)), intervals, options.most_samples)

    def ascend(vector: np.ndarray, basis: np.ndarray) -> tuple[em.Ascent, Any]:
        def surrogate(vector: np.ndarray, _: int = 0) -> em.Surrogate:
            return Objective(seed, model, intervals, found[0], options.devices).surrogate(space, vector)

        def is_far(other: np.ndarray) -> bool:
            return bool(np.linalg.norm(coordinates(basis, other - vector)) > _SURVEY_REACH * np.sqrt(len(vector)))

        # A first climb needs no curvature, and comes near enough for one survey to serve the rest.
        found, m_step, history = weighing_at(vector), em.general_m_step(options.optimizer), list[em.Iteration]()
        options.wait()
        reached = m_step(first, basis) if np.isfinite((first := surrogate(vector)).score).all() else vector
        for _ in range(_MOST_SURVEYS):
            if is_far(reached) or found[2].any():
                vector, found = reached, weighing_at(reached)
            limits = em.SampleSizes(), options.iterations - len(history), options.progress
            ascent = em.run_em(surrogate, m_step, reached, basis, *limits)
            reached, basis, history = ascent.vector, ascent.basis, history + ascent.history
            if not is_far(reached) or len(history) >= options.iterations:
                break
        return ascent._replace(history=history), found

    def by_differences(vector: np.ndarray, basis: np.ndarray, error: float, refinement: int) -> tuple[em.Ascent, Any]:
        _, groups, status = weighing_at(vector)
        groups = weighings.refined(groups, refinement)
        weighing = weighings.dealt(groups, _capped(weighings.lanes_for(groups, error), options.most_samples))
        objective = Objective(seed, model, intervals, weighing, options.devices)
        here = with_leaves(model, space.params(vector))
        noise = np.sqrt(
            likelihood.weighed_estimate(seed, here, intervals, weighing, options.devices).variance.sum() / 2
        )

        def height(vector: np.ndarray) -> float:
            return agreed(objective.terms(space.params(vector)).sum(), options.devices)

        ascent = em.ascend_by_differences(height, space, vector, basis, noise, weighing.proposals // len(status))
        return ascent, (weighing, groups, status)

    if may_jump(model):
        near = by_differences(guess.vector, guess.basis, _ROUGH_ERROR / 2, 1)[0]
        return by_differences(near.vector, near.basis, 1.5 * _FINAL_ERROR, 2)
    return em.from_either_start(ascend, space, guess, space.vector(model.params), options.iterations)


def maximise(
    seed: Array, model: Model, space: ParameterSpace, intervals: Intervals, guess: em.FirstGuess, options: Options
) -> Outcome:
    ascent, (weighing, groups, status) = rough_maximum(seed, model, space, intervals, guess, options)
    if groups and not ascent.failure and not may_jump(model):
        groups = weighings.refined(groups, 2)
        ascent = _corrected(seed, model, space, intervals, ascent, groups, options)
    if groups:
        weighing = weighings.dealt(groups, _capped(weighings.lanes_for(groups, _FINAL_ERROR), options.most_samples))
    fitted = with_leaves(model, space.params(ascent.vector))
    terms, variance = likelihood.weighed_estimate(
        derive(seed, np.uint32(2**31)), fitted, intervals, weighing, options.devices
    )
    status = np.maximum(
        status, np.where(likelihood.is_sound(likelihood.Estimate(terms, variance)), 0, Status.POOR_MIXING)
    )
    return Outcome(ascent, np.asarray(terms, float), float(np.sum(variance)), weighings.doubts_of(status))


def _corrected(
    seed: Array,
    model: Model,
    space: ParameterSpace,
    intervals: Intervals,
    ascent: em.Ascent,
    groups: list[general.Group],
    options: Options,
) -> em.Ascent:
    """Newton's steps with fresh draws, more of them as long as their noise is large."""
    root, vector, history = np.linalg.cholesky(ascent.covariance), ascent.vector, list(ascent.history)
    errors, lanes, growth = np.linalg.norm(root, axis=1), weighings.lanes_for(groups, _ROUGH_ERROR / 2), 1.0
    for number in range(_MOST_CORRECTIONS):
        # Two slots for each interval show the noise of the score.
        least = [
            np.maximum(own, 2 * general.slot_lanes(group.routes.count))
            for own, group in zip(lanes, groups, strict=True)
        ]
        counts = _capped([growth * own for own in least], options.most_samples and max(options.most_samples, 256))
        objective = Objective(
            derive(seed, 1 + number), model, intervals, weighings.dealt(groups, counts), options.devices
        )
        score, deviations = (own @ root for own in objective.score(space.params(vector), space.free))
        noise = np.max(np.linalg.norm(deviations @ root.T, axis=0) / errors)
        score, noise = agreed((score, noise), options.devices)
        if not np.isfinite(score).all():
            return ascent._replace(failure="The likelihood's gradient is not finite. Give the model its domain.")
        samples, distance = int(np.concatenate(counts).mean()), float(np.linalg.norm(score))
        history.append(em.Iteration(vector, history[-1].log_likelihood, distance, float(noise), samples))
        vector = space.moved(vector, root @ score)[0]
        can_grow = growth < _MOST_GROWTH and samples < (options.most_samples or np.inf)
        if noise > 2 * _NOISE and can_grow:
            growth = min(growth * (noise / _NOISE) ** 2, _MOST_GROWTH)
        elif distance < _NEAR * np.sqrt(len(vector)) + 3 * noise * np.sqrt(len(vector)):
            break
    failure = ""
    if noise > _ACCEPTABLE_NOISE:
        failure = f"The Monte Carlo error is still {noise:.2g} standard errors. Raise max_samples."
    elif np.max(np.abs(vector - ascent.vector) / errors) > _FAR + 10 * history[len(ascent.history)].noise:
        failure = (
            "The estimates move by over a standard error when the step is halved, so the step error is not under "
            "control. The model may be stiff, or its paths may meet a boundary between these observations."
        )
    return ascent._replace(vector=vector, history=history, failure=failure)
