"""The likelihood of trials that end at an absorbing end, alone or as a panel of subjects. Nothing in it is random.

A plan fixes the mesh, and whether trials that differ in one number share interpolated solves.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._marching import Fineness, LogEstimate
from ..._passage import (
    BLIND_LEVEL,
    NEVER,
    TrialCases,
    TrialSettings,
    has_formula,
    in_working_precision,
    is_within_means,
    passage_meshes,
    trial_logs,
)
from ..._runtime import (
    Array,
    array_module,
    compiled_for,
    constant,
    in_batches,
    is_traced,
    on_cpu,
    record,
    select_rows,
    static,
    to_host,
)
from ..._sde import Model
from ..em import Evaluation, without_paths
from ..panels import PanelProblem, Solutions
from ..parameters import ParameterSpace, as_function, flattened
from ..search import Start, by_trials
from ..trials import PassageProblem
from .interface import Likelihood, Purpose, Terms
from .panel import PanelLikelihood

_CELLS = 64, 128, 512
# The trials' errors have either sign, and are estimated generously. Their mean, times the root of their number, bounds
# the shift of the estimates in standard errors. These are for a value, and for a climb or a plan that is kept.
_AIMED_SHIFT, _BORNE_SHIFT, _FEWEST_TRIALS = 0.05, 0.2, 625
_FIRST_STRAIN = 10  # times that, with which a climb may begin
_DOUBTFUL_ERROR, _USELESS_ERROR = 0.2, 1.0  # of one trial
_BATCH_SOLVES, _BATCH_TRIALS = 64, 2**14
_STRAY_DEPTH = 12.0  # plus the log of the number of trials


class TrialMesh(NamedTuple):
    fineness: Fineness
    interpolates: bool

    def cases(self, problem: PassageProblem) -> TrialCases:
        return in_working_precision(problem.cases[0 if self.interpolates else -1])


def _logs(model: Model, vectors: Array, settings: TrialSettings, cases: TrialCases, fineness: Fineness) -> LogEstimate:
    rebuild = as_function(model)[1]
    return trial_logs(model, jax.vmap(lambda vector: rebuild(vector).params)(vectors), settings, cases, fineness)


@compiled_for("fineness", "derive", effort="least")
def _solved(
    model: Model, vectors: Array, settings: TrialSettings, cases: TrialCases, fineness: Fineness, derive: bool
) -> tuple[Array, LogEstimate]:
    """The gradient of each case, if it is to `derive`; and the logs of its trials."""
    if not derive:
        return None, _logs(model, vectors, settings, cases, fineness)
    total = jax.grad(lambda x: ((logs := _logs(model, x, settings, cases, fineness)).value.sum(), logs), has_aux=True)
    return total(vectors)


def _on_host(problem: PassageProblem, mesh: TrialMesh, rows: np.ndarray, vectors: np.ndarray, derive: bool) -> Any:
    """`_solved` for the cases `rows`, each at its vector."""
    cases, (settings, vectors) = to_host(mesh.cases(problem)), in_working_precision((problem.settings, vectors))
    size = min(_BATCH_SOLVES // cases.sharing.solves.start.shape[1], _BATCH_TRIALS // cases.times.shape[1])
    size = max(size, 1) * (1 if on_cpu() else 64) if problem.is_apart else 1

    def of_chunk(some: np.ndarray) -> Any:
        return _solved(problem.model, vectors[some], settings, select_rows(cases, rows[some]), mesh.fineness, derive)

    return in_batches(of_chunk, len(rows), size)


def _meshes(problem: PassageProblem) -> list[TrialMesh]:
    """In the order in which they are tried. If a finer mesh does not mend interpolated solves, they are the fault."""
    if has_formula(problem.model):
        return [TrialMesh(Fineness(0, 0), False)] * (BLIND_LEVEL + 1)
    solves = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), problem.cases[0].sharing.solves)
    meshes = passage_meshes(problem.model, solves, problem.horizon, _CELLS)
    return [TrialMesh(x, True) for x in meshes[:2] * (len(problem.cases) > 1)] + [TrialMesh(x, False) for x in meshes]


def _strain(logs: LogEstimate, tolerance: float) -> float:
    """Above one, some trial is doubtful or their errors may shift the estimates by more than the `tolerance`."""
    errors, doubtful = np.where(logs.depth > _STRAY_DEPTH, 0, np.minimum(logs.error, 1)), _is_doubtful(logs)
    shift = float(np.mean(errors) * np.sqrt(max(len(errors), _FEWEST_TRIALS)))
    return max(shift / tolerance, 1 + float(np.mean(doubtful)) if doubtful.any() else 0)


def _is_doubtful(logs: LogEstimate) -> Array:
    return logs.doubtful & ~(logs.error < _DOUBTFUL_ERROR)


def _fine_enough(problem: PassageProblem, vectors: np.ndarray, known: TrialMesh | None, purpose: Purpose) -> TrialMesh:
    """The first mesh from the `known` one on that serves each case at its vector; or else the best."""
    meshes, strains = _meshes(problem), {}
    if has_formula(problem.model):
        return meshes[0]
    meshes = meshes[meshes.index(known) if known in meshes else 0 :]
    tolerance = _BORNE_SHIFT if purpose in (Purpose.CLIMB, Purpose.CHAINS) else _AIMED_SHIFT
    # A climb may start far off, where a fine mesh would be compiled for nothing.
    borne = _FIRST_STRAIN if purpose is Purpose.CLIMB and known is None else 1
    for mesh in meshes:
        derive = purpose is Purpose.CLIMB or (purpose is Purpose.ESTIMATE and mesh == known)
        logs = jax.tree.map(problem.by_trial, _on_host(problem, mesh, np.arange(len(vectors)), vectors, derive)[1])
        strains[mesh] = _strain(logs, tolerance)
        if strains[mesh] <= borne and not np.isnan(_total(logs)):
            break
    return min(strains, key=strains.__getitem__)


def _total(logs: LogEstimate) -> np.ndarray:
    """Of each case: -inf if a trial is impossible, and NaN if the mesh is far too coarse."""
    totals = np.sum(logs.value, -1, np.float64)
    is_useless = np.mean(logs.exceeds(_USELESS_ERROR), -1) > 0.05
    return np.where(totals < NEVER / 2, -np.inf, np.where(is_useless, np.nan, totals))


@record
class PassageTimes(Likelihood):
    name, data, float64_for = "passage times", PassageProblem, (Purpose.CLIMB, Purpose.CHAINS)
    is_dear = True

    mesh: TrialMesh = static()
    is_climbing: bool = static(default=False)  # Values then come from the program of the gradient.

    @classmethod
    def refuses(cls, problem: PassageProblem) -> str:
        return ""

    @classmethod
    def plan(cls, problem: PassageProblem, purpose: Purpose, known: Any = None) -> Self:
        if is_traced(problem):
            return cls(_meshes(problem)[BLIND_LEVEL])
        mesh = _fine_enough(problem, _vectors(problem), known and known.mesh, purpose)
        has_climbed = purpose is Purpose.ESTIMATE and known is not None and mesh == known.mesh
        return cls(mesh, purpose is Purpose.CLIMB or has_climbed)

    def _logs(self, problem: PassageProblem) -> tuple[Any, LogEstimate]:
        if is_traced(problem):
            vectors: Array = jnp.tile(as_function(problem.model)[0], (len(problem.cases[0].times), 1))
            inputs = vectors, in_working_precision(problem.settings), self.mesh.cases(problem), self.mesh.fineness
            gradients, logs = _solved(problem.model, *inputs, False)
        else:
            vectors = _vectors(problem)
            gradients, logs = _on_host(problem, self.mesh, np.arange(len(vectors)), vectors, self.is_climbing)
        return gradients, jax.tree.map(problem.by_trial, logs)

    def terms(self, seed: Array, problem: PassageProblem) -> Terms:
        logs = self._logs(problem)[1]
        numbers, judged = array_module(logs), constant(logs)
        return Terms(
            numbers.where(judged.value < NEVER / 2, -np.inf, logs.value), judged.error**2, ~_is_doubtful(judged)
        )

    def faults(self, problem: PassageProblem, terms: Terms) -> list[str]:
        times, faults = np.concatenate([one.times for one in problem.series]), []
        if not np.all(terms.sound):
            faults.append(
                f"The density of {np.sum(~terms.sound)} of {len(times)} trials may be inaccurate, first that of the "
                f"time {times[~terms.sound][0]:g}: no mesh resolves them. Check that the parameters suit the data."
            )
        if (is_lost := np.asarray(terms.log_density) == -np.inf).any():
            faults.append(
                f"At these parameters {is_lost.sum()} trials are impossible, first that of the time "
                f"{times[is_lost][0]:g}. Check that the delay is shorter than every time, or allow for lapse=."
            )
        return faults

    def is_valid(self, problem: PassageProblem) -> Array:
        cases = problem.cases[0]
        is_trial = problem.by_trial((cases.times > 0) & ~(jnp.abs(cases.outcomes * (1 - cases.outcomes)) > 0))
        solves = jax.tree.map(lambda x: x[0], cases.sharing.solves)
        return is_trial & is_within_means(problem.model, solves, problem.horizon, self.mesh.fineness.steps).all()

    def has_room(self, problem: PassageProblem, strictly: bool = True) -> bool:
        return has_formula(problem.model) or _strain(self._logs(problem)[1], _BORNE_SHIFT) <= 1

    @classmethod
    def misses_jumps(cls, problem: Any) -> bool:
        return not has_formula(problem.model) and super().misses_jumps(problem)

    @classmethod
    def compile_ahead(cls, problem: PassageProblem) -> None:
        _on_host(problem, _meshes(problem)[0], np.zeros(1, int), _vectors(problem), True)

    @classmethod
    def starts(cls, problem: PassageProblem, space: ParameterSpace) -> list[Start]:
        """The search bears stray trials, but without lapses the delay must be shorter than every time."""
        starts, name = by_trials(problem, space, _meshes(problem)[0].fineness.steps // 4), problem.settings.delay_name
        ended = np.concatenate([one.times[~np.isnan(one.values)] for one in problem.series])
        if not problem.settings.has_lapses and name in space.names and len(ended):
            place, longest = space.names.index(name), ended.min() - min(0.1 * ended.min(), 0.3 * ended.std())
            for start in starts:
                start.vector[place] = min(start.vector[place], max(longest, (space.lower[place] + ended.min()) / 2))
        there = problem.at(space.params(starts[0].vector))
        there.check()
        delay = there.settings.delay_and_share(to_host(there.params), there.conditions()[0])[0]
        times, outcomes = map(np.concatenate, zip(*problem.series, strict=True))
        if not problem.settings.has_lapses and (is_early := (times <= delay) & ~np.isnan(outcomes)).any():
            raise ValueError(
                f"A trial ended at {times[is_early][0]:g}, no later than the delay of {delay[is_early][0]:g}. Give a "
                "shorter delay, make it a parameter, or allow for such trials with lapse=."
            )
        return starts

    def evaluate(self, seed: Array, problem: PassageProblem) -> Evaluation:
        gradients, logs = dataclasses.replace(self, is_climbing=True)._logs(problem)
        value = float(np.nan_to_num(_total(logs), nan=-np.inf, neginf=-np.inf))
        return without_paths(value, functools.partial(np.sum, gradients, 0, np.float64))

    def rough_value(self, seed: Array, problem: PassageProblem) -> tuple[float, float]:
        return float(np.nan_to_num(_total(self._logs(problem)[1]), nan=-np.inf, neginf=-np.inf)), 0.0

    def misfits(self, key: Array, problem: PassageProblem, terms: Terms) -> list[str]:
        times, outcomes = map(np.concatenate, zip(*problem.series, strict=True))
        depths = -np.asarray(terms.log_density) - np.where(np.isnan(outcomes), 0, np.log(times))
        if not (is_stray := depths > _STRAY_DEPTH + np.log(len(times))).any():
            return []
        return [
            f"{is_stray.sum()} of {len(times)} trials are far less likely than the model allows, first that of the "
            f"time {times[is_stray][0]:g}. They sway the estimates. Allow for them with lapse=, over a span that "
            "holds them."
        ]


def _vectors(problem: PassageProblem) -> np.ndarray:
    return np.tile(flattened(to_host(problem.params)), (len(problem.cases[0].times), 1))


@record
class PanelOfTrials(PanelLikelihood):
    name, inner_rows, float64_for = "a batch of subjects", (PassageTimes,), (Purpose.CLIMB, Purpose.CHAINS)

    mesh: TrialMesh | None = static(default=None)

    @classmethod
    def misses_jumps(cls, problem: Any) -> bool:
        return PassageTimes.misses_jumps(problem)

    def about(self, problem: PanelProblem, vectors: np.ndarray | None, purpose: Purpose) -> Self | None:
        inner: Any = problem.inner
        if vectors is None:
            return dataclasses.replace(self, mesh=_meshes(inner)[BLIND_LEVEL])
        if purpose is Purpose.CLIMB:
            first = _meshes(inner)[0]
            rough = first._replace(fineness=Fineness(*(size // 2 for size in first.fineness)))
            return dataclasses.replace(self, mesh=self.mesh or rough)
        return dataclasses.replace(
            self,
            mesh=_fine_enough(inner, vectors, self.mesh, Purpose.CHAINS if purpose is Purpose.ESTIMATE else purpose),
        )

    def refined(self, problem: PanelProblem) -> Self | None:
        """The climb and its curvature make do with half the mesh. Only the last scores need the whole."""
        return (super().refined(problem) or self).about(problem, self.centres(problem), Purpose.CHAINS)

    def is_valid(self, problem: PanelProblem) -> Array:
        return PassageTimes(self.mesh).is_valid(problem.inner).all()  # type: ignore[arg-type]

    def solved(self, seed: Array, problem: PanelProblem, rows: Any, vectors: Array, derive: bool = False) -> Solutions:
        inner: Any = problem.inner
        assert self.mesh is not None
        (count, nodes, size), flat = vectors.shape, vectors.reshape(-1, vectors.shape[-1])
        if rows is None:
            cases = select_rows(self.mesh.cases(inner), np.arange(count).repeat(nodes))
            logs = _logs(inner.model, flat, in_working_precision(inner.settings), cases, self.mesh.fineness)
            totals: Array = logs.value.sum(1)
            gradients, totals = None, jnp.where(totals < NEVER / 2, -np.inf, totals)
        else:
            gradients, logs = _on_host(inner, self.mesh, np.repeat(rows, nodes), flat, derive)
            gradients, totals = gradients if gradients is None else gradients.reshape(count, nodes, size), _total(logs)
        variances = (array_module(logs).minimum(logs.error, 1) ** 2).sum(1)
        return Solutions(totals.reshape(count, nodes), variances.reshape(count, nodes), gradients)
