"""What is to be learnt from: a model, its series, how those were observed, and the options of the call.

The verbs turn their arguments into a problem, and hand that to the tables. There is one class for each kind of data.
None of them knows how its likelihood is computed.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._observations import (
    Exact,
    Hidden,
    Integrals,
    Integrated,
    Normal,
    Series,
    as_hidden,
    check_averages,
    check_first_state,
    check_informative,
    check_initial,
    check_opening,
    check_values,
    exact_series,
    hidden_series,
    intervals_of,
    plain_moves,
    seen_in_full,
)
from .._runtime import Array, Devices, constant, float_type, is_traced, record, select_rows, static, where_faster
from .._sde import Bounds, Intervals, Model, is_general, with_leaves
from .filtering import Rows, check_possible, rows_of
from .parameters import ParameterSpace, as_names, parameter_space
from .rounding import enough_precision, warn_of_coarse_values, warn_of_rounding

NOISE = "noise_variance"
_FEW_ROWS, _FEW_PARTICLES = 2**14, 2**16
_FEW_INTERVALS, _FEW_PATHS = 2**10, 2**20


@record
class Problem:
    model: Model
    series: list[Series]
    method: str = static(default="auto", kw_only=True)
    samples: int | None = static(default=None, kw_only=True)  # that were asked for; in a fit, the most allowed
    devices: Devices = static(default=(), kw_only=True)

    @property
    def params(self) -> Any:
        return self.model.params

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return self.model.constraints

    @property
    def label(self) -> str:
        """What the values are, as `Fit.observed` says it."""
        return "points"

    @functools.cached_property
    def borders(self) -> np.ndarray:
        """Between the series' intervals."""
        return np.cumsum([0, *(len(one.times) - 1 for one in self.series)])

    @property
    def num_intervals(self) -> int:
        return int(self.borders[-1])

    def space(self, fixed: Any) -> ParameterSpace:
        return parameter_space(self.params, self.constraints, [*as_names(fixed), *self.given_names])

    def at(self, params: Any) -> Self:
        return dataclasses.replace(self, model=with_leaves(self.model, params))

    def by(self, method: str) -> Self:
        return dataclasses.replace(self, method=method)

    def with_added_params(self, params: Mapping[str, Any]) -> Self:
        return dataclasses.replace(self, model=self.model.with_added_params(params))

    def unfolded(self, space: ParameterSpace) -> ParameterSpace:
        """The space to climb in, which may hold mirror images of the true one."""
        return space

    def folding(self, space: ParameterSpace, vector: np.ndarray) -> np.ndarray:
        """The signs that take a vector back from there."""
        return np.ones(len(vector))

    def fitted_model(self, params: Any) -> Model:
        """For the user, in their precision."""
        return self.model.with_params(params)

    def in_enough_precision(self, always: bool = False) -> contextlib.AbstractContextManager[Self]:
        """A context in float64 if the series need that, or `always`. It gives the problem in that precision."""
        raise NotImplementedError

    @property
    def is_small(self) -> bool:
        """Whether a CPU would be done with it before an accelerator, which takes longer to compile."""
        return False

    def where_faster(self, *inputs: Any) -> contextlib.AbstractContextManager:
        """A context for a whole call that is driven from the host."""
        return where_faster(self.is_small and not self.devices, self.model, self.series, *inputs)

    def where_filtered(self) -> contextlib.AbstractContextManager:
        """Likewise for a filter's planning and paths. Other plans are shaped for the device that made them."""
        return contextlib.nullcontext()

    def weighted(self, terms: Array) -> Array:
        """Without any terms that only fill a shape."""
        return terms

    @property
    def given_names(self) -> list[str]:
        """Of the parameters that the data give values to."""
        return []

    def taking(self, known: Any, is_apart: bool) -> tuple[Self, Any]:
        """With what is `known` within its series, and the rest of that. If it `is_apart`, a panel will hold it."""
        return self, known

    def reported(self) -> dict[str, Any]:
        """Fields of a `Fit` that only this kind of problem has."""
        return {}

    def check(self, loosely: bool = False) -> None:
        """Refuse data that the model cannot give at its present parameters; or `loosely`, at any."""

    def checked_count(self, unknowns: int) -> int:
        """The values that the likelihood counts, or a ValueError if they cannot determine so many parameters."""
        raise NotImplementedError


@record
class ExactProblem(Problem):
    """The whole state is seen without noise, so the likelihood is a product over intervals."""

    intervals: Intervals
    given: list[Series] | None = None  # the series with their empty rows, if they came with an observation
    weights: Array = None  # of the intervals, where traced gaps leave some that only fill the shape
    summed: bool = static(default=True)  # whether only the error of the sum over the intervals matters

    @classmethod
    def of_batch(cls, model: Model, intervals: Intervals, **options: Any) -> Self:
        """For intervals that belong to no series."""
        intervals = intervals if is_general(model) else dataclasses.replace(intervals, start_time=None)
        return cls(model, [], intervals, summed=False, **options)

    @property
    def num_intervals(self) -> int:
        return len(self.intervals.duration)

    @property
    def is_small(self) -> bool:
        return self.num_intervals <= _FEW_INTERVALS and self.num_intervals * (self.samples or 0) <= _FEW_PATHS

    def weighted(self, terms: Array) -> Array:
        return terms if self.weights is None else terms * self.weights

    @contextlib.contextmanager
    def in_enough_precision(self, always: bool = False) -> Iterator[Self]:
        with enough_precision(self.model, self.series, always) as model:
            yield dataclasses.replace(self, model=model, intervals=intervals_of(self.series, general=is_general(model)))

    def for_value(self, always: bool | None) -> contextlib.AbstractContextManager[Self]:
        """Log densities stay in the user's precision."""
        warn_of_rounding(self.model, self.intervals)
        return contextlib.nullcontext(self)

    def check(self, loosely: bool = False) -> None:
        check_values(self.model, self.series, domain_only=loosely)

    def checked_count(self, unknowns: int) -> int:
        self.check(loosely=True)
        return self.informative_count(unknowns)

    def informative_count(self, unknowns: int) -> int:
        moves = plain_moves(self.model, self.intervals).start
        check_informative([one.values for one in self.series], moves.size, unknowns)
        return len(moves)

    @property
    def has_terms(self) -> bool:
        return self.num_intervals > 0

    def of_series(self, index: int) -> Self:
        intervals = select_rows(self.intervals, slice(*self.borders[index : index + 2]))
        given = self.given and [self.given[index]]
        return dataclasses.replace(self, series=[self.series[index]], intervals=intervals, given=given)


@record
class HiddenProblem(Problem):
    """The state is seen through an observation law, so the likelihood needs a filter."""

    hidden: Hidden
    rows: Rows
    error_bars: list[Array] | None = None  # for each series

    has_terms = True

    @property
    def label(self) -> str:
        return self.hidden.law.label

    @property
    def is_small(self) -> bool:
        return len(self.rows) <= _FEW_ROWS and (self.samples or 0) <= _FEW_PARTICLES

    def where_filtered(self) -> contextlib.AbstractContextManager:
        return self.where_faster()

    def at(self, params: Any) -> Self:
        return dataclasses.replace(super().at(params), hidden=self.hidden.at(params))

    def with_added_params(self, params: Mapping[str, Any]) -> Self:
        hidden = dataclasses.replace(self.hidden, model=self.hidden.model.with_added_params(params))
        return dataclasses.replace(super().with_added_params(params), hidden=hidden)

    @contextlib.contextmanager
    def in_enough_precision(self, always: bool = False) -> Iterator[Self]:
        with enough_precision(self.model, self.series, always, self.hidden.works_in_float64) as model:
            yield dataclasses.replace(self, model=model, hidden=self.hidden.in_working_precision())

    def for_value(self, always: bool | None) -> contextlib.AbstractContextManager[Self]:
        """`in_enough_precision`, unless `always` is None: a traced or planned value stays in the user's precision."""
        if always is not None:
            return self.in_enough_precision(always)
        warn_of_coarse_values(self.series)
        return contextlib.nullcontext(dataclasses.replace(self, hidden=self.hidden.in_working_precision()))

    def check(self, loosely: bool = False) -> None:
        check_opening(self.hidden, self.series)
        if not loosely:
            check_first_state(constant(self.hidden))
            check_possible(*constant((self.hidden, self.rows)))

    def checked_count(self, unknowns: int) -> int:
        self.check()
        return self.informative_count(unknowns)

    def informative_count(self, unknowns: int) -> int:
        rows = self.rows
        count = int((rows.seen[~rows.opens] if self.hidden.exact_places else rows.seen).sum())
        values = np.where(rows.seen, rows.shown, np.nan)[:, rows.seen.sum(0) > 1]
        # Counts may well be all zero in one column.
        judged = isinstance(self.hidden.law, Normal | Exact) or not np.any(np.nanmax(values, 0) > np.nanmin(values, 0))
        check_informative([values.squeeze() if judged and values.size else np.arange(2)], count, unknowns)
        return count

    def of_series(self, index: int) -> Self:
        series, bars = [self.series[index]], self.error_bars and [self.error_bars[index]]
        return dataclasses.replace(self, series=series, rows=rows_of(series, bars), error_bars=bars)

    def as_exact(self, num_intervals: int | None = None) -> ExactProblem | None:
        """Without its empty rows, if every other row holds the whole state. Traced rows need the intervals' number."""
        if (series := seen_in_full(self.model, self.hidden.law, self.series)) is None:
            return None
        options: Any = {"method": self.method, "samples": self.samples, "devices": self.devices}
        intervals, weights = intervals_of(series, general=is_general(self.model)), None
        if is_traced([one.values for one in series]):
            intervals, weights = _across_gaps(intervals, self.rows.opens, num_intervals or self.num_intervals)
        return ExactProblem(self.model, series, intervals, self.series, weights, **options)


def _across_gaps(intervals: Intervals, opens: Array, count: int) -> tuple[Intervals, Array]:
    """So many intervals between the rows that are not NaN, and their weights. Those left over repeat the first."""
    places, is_first = np.arange(len(intervals.duration)), opens[:-1][~opens[1:]]
    has_start, has_end = (~jnp.isnan(x).reshape(len(x), -1).all(1) for x in (intervals.start, intervals.end))
    firsts = lax.cummax(jnp.where(has_start | is_first, places, 0))
    counts = has_end & has_start[firsts]
    durations = jax.ops.segment_sum(intervals.duration, firsts, len(places))[firsts]
    (lasts,) = jnp.nonzero(counts, size=count, fill_value=jnp.argmax(counts))
    begun, end = select_rows(intervals, firsts[lasts]), jnp.asarray(intervals.end)[lasts]
    joined = dataclasses.replace(begun, end=end, change=end - begun.start, duration=durations[lasts])
    return joined, jnp.where(counts.sum() > count, jnp.nan, np.arange(count) < counts.sum())


@record
class IntegralProblem(Problem):
    """Noisy integrals of a stationary path, as in Section 4.2. Each series has edges in place of times."""

    noise_variance: Array
    law: Integrated = static()
    block_length: float | None = static()
    steps: int | None = static()
    sweeps: int | None = static()
    table: Integrals = None  # type: ignore[assignment]  # it is made with the precision

    @property
    def params(self) -> Any:
        return {**self.model.params, NOISE: self.noise_variance}

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return {**self.model.constraints, NOISE: (0, np.inf)}

    @property
    def label(self) -> str:
        return self.law.label

    def at(self, params: Any) -> Self:
        of_model = {name: params[name] for name in self.model.params}
        return dataclasses.replace(super().at(of_model), noise_variance=params[NOISE])

    def fitted_model(self, params: Any) -> Model:
        return self.model.with_params({name: params[name] for name in self.model.params})

    @contextlib.contextmanager
    def in_enough_precision(self, always: bool = False) -> Iterator[Self]:
        with enough_precision(self.model, self.series + self.law.as_averages(self.series), always) as model:
            variance, table = np.asarray(self.noise_variance, float_type()), self.law.table(self.series)
            yield dataclasses.replace(self, model=model, noise_variance=variance, table=table)

    def checked_count(self, unknowns: int) -> int:
        count = sum(int(np.sum(~np.isnan(one.values))) for one in self.series)
        check_informative([one.values for one in self.series], count, unknowns)
        check_averages(self.model, self.table)
        return count


def as_problem(
    model: Any, times: Any, values: Any, observation: Any = None, initial: Any = None, **options: Any
) -> ExactProblem | HiddenProblem:
    """From a verb's arguments, just as they were observed. The model is put on the clock of the data."""
    check_initial(observation, initial)
    if observation is None:
        model, series = exact_series(model, times, values)
        return ExactProblem(model, series, intervals_of(series, general=is_general(model)), **options)
    model, law, series, bars = hidden_series(model, times, values, observation)
    return HiddenProblem(model, series, as_hidden(model, law, initial), rows_of(series, bars), bars, **options)
