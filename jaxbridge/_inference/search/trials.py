"""The first guess for trials, from their law on coarse meshes.

A share of stray trials is mixed in, so that the loss has a slope even where the model allows hardly any of them. The
curvature is the sum of the outer products of the trials' scores (Berndt, Hall, Hall and Hausman 1974).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..._marching import Fineness
from ..._passage import TrialCases, TrialSettings, in_working_precision, trial_logs
from ..._runtime import Array, compiled_for, float_type, in_batches
from ..._sde import Model
from ..parameters import ParameterSpace, with_free
from ..trials import PassageProblem
from .scoring import Budget, Changes, Loss, Start, reduced, search

_CELLS, _STEPS = 32, 32
_MOST_TRIALS, _MOST_SOLVES, _BATCH = 512, 32, 16
_STRAY = 1e-4  # the share of stray trials
_NEAR_ONE = 5  # Times within this factor of one need no other unit.
_POWERS, _UNIT_TRIES = (-1, -0.5, 0, 0.5, 1), 1024
_NUDGE = 1e-4  # of a difference, relative to the parameter


@compiled_for("fineness", effort="least")
def _rough_logs(
    model: Model, free: Array, vectors: Array, settings: TrialSettings, case: TrialCases, fineness: Fineness
) -> Array:
    params = jax.vmap(lambda vector: with_free(model, free, vector).params)(vectors)
    cases = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(vectors), *x.shape[1:])), case)
    logs = trial_logs(model, params, settings, cases, fineness, is_rough=True).value
    # A stray trial's own log falls slowly with the model's, so that the loss has no plateau.
    unit = jnp.where(jnp.isnan(cases.outcomes), 0, jnp.log(cases.times))
    stray = np.log(_STRAY) - unit - jnp.log1p(jnp.abs(logs + unit))
    return jnp.where(cases.counts, jnp.logaddexp(logs, stray), 0)


@dataclasses.dataclass(frozen=True)
class _TrialLoss(Loss):
    budget = Budget(starts=5, stride=4, least_gain=0.02, is_geometric=True, nearness=0.05)

    settings: TrialSettings
    case: TrialCases
    fineness: Fineness
    weight: float  # the trials that each stands for

    def batch_size(self) -> int:
        return 16 * _BATCH

    def _logs(self, vectors: np.ndarray) -> np.ndarray:
        def of_rows(rows: np.ndarray) -> Array:
            return _rough_logs(self.model, self.space.free, vectors[rows], self.settings, self.case, self.fineness)

        return in_batches(of_rows, len(vectors), _BATCH).astype(float)

    def of_batch(self, vectors: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(vectors, axis=0, return_inverse=True)  # Padding repeats rows.
        return -self.weight * self._logs(distinct).sum(1)[places.ravel()]

    def linearised(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, size = vectors.shape
        nudge = _NUDGE * (30 if float_type() == np.float32 else 1)
        steps = nudge * np.minimum(self.space.room(vectors), np.where(vectors == 0, 0.1, np.abs(vectors)))
        points = vectors[:, None] + np.vstack([np.zeros(size), np.eye(size)]) * steps[:, None]
        logs = self._logs(points.reshape(-1, size).astype(float_type())).reshape(count, size + 1, -1)
        scores = ((logs[:, 1:] - logs[:, :1]) / steps[..., None]).swapaxes(1, 2)
        return reduced(np.column_stack([x, self.case.counts[0]]) * self.weight**0.5 for x in scores)


def _in_any_unit(loss: Loss, start: np.ndarray, time: float, random: np.random.Generator) -> np.ndarray:
    """The best of a start that was meant for times near one, with each parameter in some power of the data's unit."""
    if abs(np.log(time)) < np.log(_NEAR_ONE):
        return start
    vectors = np.vstack([start, start * time ** random.choice(_POWERS, (_UNIT_TRIES, len(start)))])
    return vectors[np.argmin(loss(vectors))]


def by_trials(problem: PassageProblem, space: ParameterSpace, steps: int) -> list[Start]:
    """On a sample of the trials. The mesh in time has at least so many `steps`."""
    own, count, random = space.vector(problem.params), problem.num_intervals, np.random.default_rng(0)
    most = _MOST_TRIALS
    while True:
        chosen = np.sort(random.permutation(count)[:most])
        by_series = np.split(chosen, np.searchsorted(chosen, problem.borders[1:-1]))
        rows = [numbers - first for numbers, first in zip(by_series, problem.borders[:-1], strict=True)]
        case = (sample := problem.only(rows)).cases[0]
        if case.sharing.solves.start.size <= _MOST_SOLVES or most <= _MOST_TRIALS // 4:
            break
        most //= 4  # Each trial has a solve of its own.
    settings, case = in_working_precision((problem.settings, case))
    loss = _TrialLoss(
        problem.model, space, count, settings, case, Fineness(_CELLS, max(_STEPS, steps)), count / len(chosen)
    )
    # The data have only a scale of time. That of the state is the noise's over such a time.
    times = sample.series[0].times
    states = random.standard_normal(len(times)) * np.sqrt(np.median(times))
    with np.errstate(all="ignore"):
        own = _in_any_unit(loss, own, np.median(times), random)
        return search(loss, [Changes(states, states, times, times), Changes(times, times, times, times)], own)
