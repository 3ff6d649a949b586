"""What precedes and follows the climbs of many series: the starts, and further tries for those that fail.

A global search for each series would cost more than its fit. So a few series of different scales are searched, and
every series takes the best of their starts.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._runtime import float_type, in_background, select_rows
from ..likelihoods import TOLERATED_ERROR, Purpose, searched, serving
from ..panels import EulerBatch, LocalBatch, PanelProblem, SeriesBatch, Solutions
from ..parameters import ParameterSpace
from ..search import Start
from .each import Climbs, Solve, climb_each

_SEARCHED, _ROUNDS = 3, 4  # series in each round
_CLEAR_GAIN = 0.1  # of a log-likelihood


def _starts(problem: PanelProblem, space: ParameterSpace, rows: np.ndarray) -> list[Start]:
    return [start for found in searched(problem, space, rows, _SEARCHED) for start in found[:2]]


def _ranked(solve: Solve, rows: np.ndarray, starts: list[Start], count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The vectors and the bases of each series' best start, of its second best, and so on."""
    vectors, bases = (np.array(column) for column in list(zip(*starts, strict=True))[:2])
    values = solve(rows, np.broadcast_to(vectors, (len(rows), *vectors.shape)), False).value
    return [(vectors[best], bases[best]) for best in np.argsort(-values, 1).T[:count]]


def _keep_better(climbs: Climbs, places: Any, others: Climbs) -> bool:
    """Whether any has converged only now."""
    had_failed, has_failed = climbs.failure[places] != "", others.failure != ""
    is_better = others.value > climbs.value[places] + np.where(had_failed & ~has_failed, -_CLEAR_GAIN / 10, _CLEAR_GAIN)
    for old, new in zip(climbs, others, strict=True):
        old[places[is_better]] = new[is_better]
    return bool(np.any(is_better & ~has_failed))


def maximise_each(problem: PanelProblem, space: ParameterSpace, iterations: int, tick: Callable[[], Any]) -> Climbs:
    """Every series by itself. It calls `tick` after each batch."""
    plan: Any = serving(problem)[0]()
    everyone, wholes = np.arange(len(problem.series)), plan.centres(problem)

    def whole(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        result = np.repeat(wholes[rows, None], vectors.shape[1], 1)
        result[..., space.free] = np.clip(vectors, -(largest := np.finfo(float_type()).max), largest)
        return result

    def solver(batch: SeriesBatch) -> Solve:
        def solve(rows: np.ndarray, vectors: np.ndarray, derive: bool) -> Solutions:
            result = batch(problem.inner, rows, whole(rows, vectors), derive)
            tick()
            return result._replace(gradient=result.gradient[..., space.free]) if derive else result

        return solve

    def followed(rows: np.ndarray, vectors: np.ndarray) -> bool:
        """Whether these need more pieces than the plan had."""
        nonlocal plan
        before, plan = plan.pieces, plan.about(problem, whole(rows, vectors[:, None])[:, 0], Purpose.CLIMB)
        return bool(plan.pieces > before)

    wait = in_background(lambda: plan.compile_ahead(problem))
    starts = [*_starts(problem, space, everyone), Start.at(space, space.vector(problem.params))]
    wait()
    followed(everyone[:1].repeat(len(starts)), np.array([start.vector for start in starts]))
    if plan.kind is LocalBatch:
        rough = solver(EulerBatch())
        best, *others = (
            climb_each(rough, space, everyone, *x, iterations) for x in _ranked(rough, everyone, starts, 2)
        )
        for other in others:
            _keep_better(best, everyone, other)
        vectors, roots, is_curved = best.vector, best.root, best.failure == ""
        if len(lost := everyone[~is_curved]):
            vectors[lost], roots[lost] = _ranked(solver(plan.batch), lost, starts, 1)[0]
    else:
        (vectors, roots), is_curved = _ranked(solver(plan.batch), everyone, starts, 1)[0], False
    climbs = climb_each(solver(plan.batch), space, everyone, vectors, roots, iterations, is_curved)
    for _ in range(_ROUNDS - 1):
        if not len(failed := everyone[climbs.failure != ""]) or not (starts := _starts(problem, space, failed)):
            break
        again = climb_each(
            solver(plan.batch), space, failed, *_ranked(solver(plan.batch), failed, starts, 1)[0], iterations
        )
        if not _keep_better(climbs, failed, again):
            break
    done = everyone[climbs.failure == ""]
    if not (len(done) and followed(done, climbs.vector[done])):
        done = done[climbs.variance[done] > TOLERATED_ERROR**2]
    if len(done):
        careful = solver(dataclasses.replace(plan.batch, is_careful=True))
        finer = climb_each(careful, space, done, *select_rows(climbs[:2], done), iterations, True)
        for old, new in zip(climbs, finer, strict=True):
            old[done] = new
    return climbs
