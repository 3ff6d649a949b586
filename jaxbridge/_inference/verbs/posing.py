"""From a verb's arguments to the problem that the tables are asked about."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._numerics import derive, seed_of
from ..._passage import Passage
from ..._runtime import check_choice, check_effort, float_type, warn
from ..likelihoods import Likelihood, Purpose, choose, serving, simplest
from ..panels import SCATTERED, PanelProblem, as_panel, centres_of, drawn
from ..parameters import unflattened
from ..problem import ExactProblem, HiddenProblem, as_problem
from ..trials import as_passage_problem


def as_any_problem(model: Any, times: Any, values: Any, observation: Any, initial: Any, **options: Any) -> Any:
    """`as_problem`, for the verbs that take trials too."""
    pose = as_passage_problem if isinstance(observation, Passage) else as_problem
    return pose(model, times, values, observation, initial, **options)


def simplified(problem: ExactProblem | HiddenProblem, methods: tuple[str, ...]) -> ExactProblem | HiddenProblem:
    """Its `simplest` form. Of the methods for exact values, each verb takes only some."""
    if isinstance(problem := simplest(problem), ExactProblem):
        check_choice("method", problem.method, methods)
    return problem


def posed(
    given: Any, methods: tuple[str, ...], known: Any, random: Any, per_series: bool = False, **options: bool
) -> Any:
    """`simplified`, and as a panel if its series differ, or if a filter is to give their terms `per_series`."""
    problem = simplified(given, methods)
    has_traced_gaps = isinstance(problem, ExactProblem) and problem.weights is not None
    by_series = per_series and (has_traced_gaps or isinstance(problem, HiddenProblem))
    panel = as_panel(given if has_traced_gaps else problem, known, random, always=by_series, **options)
    return problem if has_traced_gaps and not isinstance(panel, PanelProblem) else panel


def labels_of(times: Any, values: Any, known: Any, count: int) -> tuple[Any, ...]:
    """Of the series: the index of what is `known`, or the names of pandas objects, or else their numbers."""
    data, columns = times if values is None else values, known.values() if isinstance(known, Mapping) else [known]
    options = [x.index.tolist() for x in columns if isinstance(x, pd.Series | pd.DataFrame)]
    if isinstance(data, list | tuple) and all(isinstance(one, pd.Series) for one in data):
        options.append([one.name for one in data])
    labels = next((x for x in options if len(set(x)) == len(x) == count and None not in x), range(count))
    return tuple(x if isinstance(x, int | float) else x.item() if isinstance(x, np.number) else str(x) for x in labels)


def each_at_its_own(key: Any, problem: Any, known: Any, random: Any, draws: int) -> list[list[Any]]:
    """Each series' problem at its own parameters: at so many `draws` of them given its data, if some are random."""
    if not isinstance(given := as_panel(simplest(problem), known, random), PanelProblem):
        return [[problem.of_series(index)] for index in range(len(problem.series))]
    seed = derive(seed_of(key), np.uint32(2**31))
    with given.in_enough_precision(bool(given.groups) and Purpose.VALUE in serving(given)[0].float64_for) as panel:
        panel.check()
        if panel.groups:
            warn_of((plan := choose(panel, Purpose.CLIMB)).doubts)
            vectors, shares = plan.posterior(seed, panel, SCATTERED)  # type: ignore[attr-defined]
            if (lost := ~np.isfinite(shares).all(1)).any():
                raise ValueError(f"The likelihood of values[{np.argmax(lost)}] is not finite. Check the parameters.")
            vectors = drawn(np.random.default_rng(np.asarray(seed)), panel.population, vectors, shares, draws)
        else:
            vectors = np.asarray(centres_of(panel.population, None))[:, None]

    def at(index: int, vector: np.ndarray) -> Any:
        params = unflattened(given.params, vector.astype(float_type()))
        return problem.of_series(index).at({name: params[name] for name in problem.params})

    return [[at(index, vector) for vector in rows] for index, rows in enumerate(vectors)]


def checked_samples(num_samples: Any) -> int | None:
    return None if num_samples is None else max(check_effort("num_samples", num_samples), 4)


def warn_of(doubts: Any) -> None:
    for doubt in doubts:
        warn(doubt)


@contextlib.contextmanager
def at_known_parameters(
    problem: Any, widened: bool
) -> Iterator[tuple[type[Likelihood], Any, Callable[[], Likelihood]]]:
    """For paths and residuals: the row that serves, the problem in its precision, and a call that plans for it."""
    row = serving(problem)[0]
    with problem.where_filtered(), problem.in_enough_precision(widened and Purpose.VALUE in row.float64_for) as problem:
        problem.check()

        def planned() -> Likelihood:
            warn_of((plan := choose(problem, Purpose.VALUE)).doubts)
            if not plan.has_room(problem, strictly=False):
                warn_of(plan.faults(problem, plan.terms(np.zeros(2, np.uint32), problem)))
            return plan

        yield row, problem, planned
