"""The problem of trials that end at an absorbing end. A series is one subject's trials, in any order."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from .._observations import Series, is_rows
from .._passage import (
    Conditions,
    Passage,
    TrialCases,
    TrialSettings,
    as_covariate,
    as_covariates,
    broadcast_conditions,
    check_absorbs,
    check_conditions,
    has_formula,
    shared,
    solve_room,
    warn_of_rounding,
)
from .._runtime import (
    Array,
    array_module,
    as_numbers,
    capacity,
    constant,
    first_entry,
    in_float64,
    is_float32,
    is_traced,
    padded_indices,
    record,
    select_rows,
    static,
)
from .._sde import Model, absorbing_ends, works_in_float64
from .problem import Problem

_FEW_TRIALS = 2**16


@record
class PassageProblem(Problem):
    """The likelihood is a product over trials. A series' values are their outcomes."""

    settings: TrialSettings
    starts: list[Array] | None  # for each series, unless a parameter is the start
    start_name: str | None = static()
    known: dict[str, list[Array]]  # likewise
    is_apart: bool = static(default=False)  # whether each series is a case, or else all are one
    cases: tuple[TrialCases, ...] = ()  # with interpolated solves, if that saves any; and last without

    has_terms = True

    @property
    def label(self) -> str:
        return "trials"

    @functools.cached_property
    def borders(self) -> np.ndarray:
        """Between the series' trials."""
        return np.cumsum([0, *(len(one.times) for one in self.series)])

    @property
    def is_small(self) -> bool:
        return self.num_intervals <= _FEW_TRIALS

    @property
    def given_names(self) -> list[str]:
        return list(self.known)

    @property
    def observation(self) -> Passage:
        given = self.settings
        lapse = (given.share_name or given.share, given.span) if given.has_lapses else None
        return Passage(self.start_name or self.starts, delay=given.delay_name or given.delay, lapse=lapse)

    @property
    def horizon(self) -> Array:
        return constant(_joined([one.times for one in self.series])).max()

    def taking(self, known: Any, is_apart: bool) -> tuple[Self, dict[str, Any]]:
        by_trial, by_series = dict(self.known), {}
        for name, given in as_covariates(self.model, known).items():
            rows = given if is_rows(given, 1 + np.ndim(self.params[name])) else as_covariate(self.model, name, given)
            if len(self.series) > 1 and getattr(rows, "shape", 0) == (len(self.series), *np.shape(self.params[name])):
                by_series[name] = rows
            else:
                convert = functools.partial(as_covariate, self.model, name)
                by_trial[name] = _for_trials(f"known[{name!r}]", rows, self.series, convert, np.ndim(self.params[name]))
        problem = dataclasses.replace(self, known=by_trial, is_apart=is_apart or bool(by_series))
        return problem._with_cases(), by_series

    def conditions(self, rows: slice = slice(None)) -> tuple[Conditions, Conditions]:
        """Of the trials of these series; and numbers that tell equal ones."""
        known = {name: _joined(parts[rows]) for name, parts in self.known.items()}
        count, start = sum(len(one.times) for one in self.series[rows]), self.start_name
        start = start if self.starts is None else _joined(self.starts[rows])
        return broadcast_conditions(self.model, start, 0.0, known, times=(count,))[1:]

    def _with_cases(self) -> Self:
        parts = [slice(i, i + 1) for i in range(len(self.series))] if self.is_apart else [slice(None)]
        given, cases = [self.conditions(part) for part in parts], list[TrialCases]()
        if has_formula(self.model):
            given = [(conditions, jax.tree.map(np.zeros_like, keys)) for conditions, keys in given]
        counts = np.array([len(conditions.start) for conditions, _ in given])
        room = capacity(counts.max(), close=True)
        data = [Series(*map(_joined, zip(*self.series[part], strict=True))) for part in parts]
        data = [select_rows(one, padded_indices(np.arange(len(one.times)), room)) for one in data]
        for may_interpolate in (True, False):
            sharings = [shared(*pair, may_interpolate) for pair in given]
            solves = max(len(one.solves.start) for one in sharings)
            solves = solves if self.is_apart else solve_room(solves)  # Many cases fill a batch without padding.
            width = max(one.shares.solves.shape[1] for one in sharings)
            padded = [(one.padded(room, solves, width), *series) for one, series in zip(sharings, data, strict=True)]
            stacked = jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *padded)
            cases.append(TrialCases(*stacked, np.arange(room) < counts[:, None]))  # type: ignore[call-arg]
            if width == 1:
                break
        return dataclasses.replace(self, cases=tuple(cases))

    def by_trial(self, by_case: Array) -> Array:
        """(cases, room) without the padding."""
        counts = np.diff(self.borders) if self.is_apart else self.borders[-1:]
        return by_case.ravel()[np.flatnonzero(np.arange(by_case.shape[1]) < counts[:, None])]

    def of_series(self, index: int) -> Self:
        return self.only([np.arange(len(one.times) * (i == index)) for i, one in enumerate(self.series)])

    def only(self, rows: list[np.ndarray]) -> Self:
        """These trials of each series, as one."""

        def chosen(parts: Any) -> list[Any]:
            return [_joined([part[some] for part, some in zip(parts, rows, strict=True)])]

        series = [Series(*(chosen(column)[0] for column in zip(*self.series, strict=True)))]
        known, starts = {name: chosen(x) for name, x in self.known.items()}, self.starts and chosen(self.starts)
        return dataclasses.replace(self, series=series, known=known, starts=starts, is_apart=False)._with_cases()

    @contextlib.contextmanager
    def in_enough_precision(self, always: bool = False) -> Iterator[Self]:
        with in_float64(always and is_float32() and works_in_float64(self.model)):
            yield dataclasses.replace(self, model=self.model.with_params())

    def for_value(self, always: bool | None) -> contextlib.AbstractContextManager[Self]:
        warn_of_rounding(self.model, self.conditions()[0], self.horizon)
        return contextlib.nullcontext(self)

    def check(self, loosely: bool = False) -> None:
        """Lapses may come after the ends have met, and a search may move the ends apart."""
        if is_traced(fixed := constant(self)):
            return
        conditions = fixed.conditions()[0]
        delay = fixed.settings.delay_and_share(jax.tree.map(np.asarray, fixed.params), conditions)[0]
        horizon = np.maximum(_joined([one.times for one in fixed.series]) - delay, 0)
        check_conditions(fixed.model, conditions, None if loosely or self.settings.has_lapses else horizon)

    def checked_count(self, unknowns: int) -> int:
        self.check(loosely=True)
        return self.informative_count(unknowns)

    def informative_count(self, unknowns: int) -> int:
        if (ended := sum(int(np.sum(~np.isnan(one.values))) for one in self.series)) <= unknowns:
            raise ValueError(
                f"Too few trials: {ended} that ended cannot determine {unknowns} parameters. Give more, or fix some."
            )
        return self.num_intervals

    def reported(self) -> dict[str, Any]:
        passage, known = self.observation, {name: _joined(parts) for name, parts in self.known.items()}
        starts = None if self.starts is None else _joined(self.starts)
        start = passage.start if starts is None else float(starts[0]) if not np.ptp(starts) else starts.tolist()
        return {"known": known, "_passage": {"start": start, "delay": passage.delay, "lapse": passage.lapse}}


def _joined(parts: Any) -> Array:
    return array_module(parts).concatenate(parts)


def _for_trials(name: str, given: Any, series: list[Series], convert: Any, axes: int = 0) -> list[Array]:
    """One array for each series, from one for each, or from one row or one value for them all."""
    is_by_series = is_rows(given, 1 + axes) and (len(series) > 1 or len(given) == 1)
    if is_by_series and len(given) != len(series):
        raise ValueError(f"{name} has {len(given)} rows for {len(series)} subjects. Give one for each.")
    parts = []
    for index, (times, _) in enumerate(series):
        part, which = convert(given[index] if is_by_series else given), f" of subject {index}" * (len(series) > 1)
        if part.ndim > axes and part.shape[: part.ndim - axes] != times.shape:
            size = f"the length {len(part)}" if part.ndim == 1 + axes else f"the shape {part.shape}"
            raise ValueError(f"{name}{which} has {size}, but there are {len(times)} trials. Give one value for each.")
        parts.append(array_module(part).broadcast_to(part, times.shape + part.shape[part.ndim - axes :]))
    return parts


def _as_outcomes(model: Model, given: Any) -> Array:
    if isinstance(given, pd.Series | pd.api.extensions.ExtensionArray) and pd.api.types.is_bool_dtype(given):
        given = given.to_numpy(float, na_value=np.nan)
    outcomes = as_numbers("upper", given, allow_nan=True)
    if is_traced(outcomes):
        return outcomes
    if (bad := ~np.isin(outcomes, (0, 1)) & ~np.isnan(outcomes)).any():
        raise ValueError(
            f"{first_entry('upper', outcomes, bad)}, but an outcome is true or 1 for the upper end, false or 0 for the "
            "lower, and NaN for a trial that had not ended. Pass a comparison, such as choices == 1."
        )
    for end, absorbs in enumerate(absorbing_ends(model)):
        if not absorbs and (bad := outcomes == end).any():
            side = ("lower", "upper")[end]
            raise ValueError(
                f"{first_entry('upper', outcomes, bad)}, but the {side} end of this model does not absorb. Mark a "
                "trial that had not ended with NaN."
            )
    return outcomes


def as_passage_problem(
    model: Any, times: Any, outcomes: Any, passage: Passage, initial: Any, **options: Any
) -> PassageProblem:
    check_absorbs(model, "A fit of passage times")
    if initial is not None:
        raise ValueError("Trials begin at the start of observe.Passage. Leave out initial=.")
    if isinstance(times, pd.DataFrame):
        raise ValueError("times is a DataFrame. Pass its column of times, and that of the outcomes as upper.")
    series, rows = [], list(times) if is_rows(times) else [times]
    for index, row in enumerate(rows):
        row = as_numbers(label := "times" + f"[{index}]" * (len(rows) > 1), row)
        if row.ndim != 1 or not len(row):
            raise ValueError(f"{label} must be a row with the time of each trial, but has the shape {row.shape}.")
        if not is_traced(row) and (bad := row <= 0).any():
            raise ValueError(f"The time of a trial must be positive, but {first_entry(label, row, bad)}. Leave it out.")
        series.append(Series(row, None))
    if outcomes is None and all(absorbs := absorbing_ends(model)):
        raise ValueError("Both ends absorb, so give upper: for each trial, whether it ended at the upper one.")
    outcomes = absorbs[1] if outcomes is None else outcomes
    ends = _for_trials("upper", outcomes, series, functools.partial(_as_outcomes, model))
    series, starts = [Series(one.times, end) for one, end in zip(series, ends, strict=True)], None
    if not isinstance(passage.start, str):
        starts = _for_trials("start", passage.start, series, functools.partial(as_numbers, "start"))
    name = passage.start if starts is None else None
    return PassageProblem(model, series, TrialSettings.of(model, passage), starts, name, {}, **options)
