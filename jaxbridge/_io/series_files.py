"""A series, or a panel of them, from a text file or a workbook."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import as_numbers, check_choice, check_count, warn
from .._sde import first_year, in_years
from .cells import MISSING, as_dates, as_floats, looks_numeric
from .columns import choose_columns, is_several
from .constants import constants_of
from .layout import find_table
from .periods import CODES, decoded, joined_parts
from .sections import chosen_table
from .spreadsheets import is_workbook, read_workbook
from .text_tables import read_rows

_SUMMARY = re.compile(r"\b(totals?|subtotal|sum|mean|average|median|summe|gesamt\w*|ergebnis)\b", re.IGNORECASE)
_WHOLE = re.compile(r"(\d{5,}|\d{1,3}(?:[,.\s']\d{3})+)(?:[.,]0+)?")


def read_series(
    path: str | os.PathLike,
    *,
    time_column: str | int | Sequence[str | int] | None = None,
    value_column: str | int | Sequence[str | int] | None = None,
    series_column: str | int | None = None,
    first: Any = None,
    last: Any = None,
    scale: float | Sequence[float] = 1.0,
    step: float | None = None,
    time_code: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    table: int | None = None,
    keep_missing: bool = False,
    calendar: bool = False,
    constants: bool | str | int | Sequence[str | int] = False,
) -> tuple[Any, ...]:
    r"""Read the times and values in a delimited text file or an .xlsx workbook of up to 256 MiB.

    The encoding, the separator, the decimal mark and the spelling of the dates are found from the file. Titles,
    comments and notes are skipped. What is ambiguous is refused, never guessed.

    Args:
        path: The file. A workbook needs the `excel` extra.
        time_column: A name, or a position from 0; a list for a time in parts, such as ["year", "month"]; False if there
            is none.
        value_column: Likewise; it is needed if there are several. A list gives values of the shape (times, columns),
            for a model with a `dimension`. A row is then skipped if any of them is missing.
        series_column: The column that says which series of a panel each row belongs to.
        first: The earliest date or time to keep.
        last: The latest. "1998" or "1998-12" includes all of it.
        scale: Multiplies the values: 0.01 turns per cent into a rate. A list has one factor for each column.
        step: A fixed time between the rows that are kept, in place of calendar time.
        time_code: What follows the year in times such as 200004: a "month", "quarter", "half", "week" or "day".
            "number" says that they are no codes.
        day_first: Whether 01/02/2000 is the first of February, if no date in the file shows that.
        decimal: The decimal mark, "." or ",", if no number shows it.
        encoding: Of a text file, if it is neither Unicode nor Windows-1252.
        sheet: Of a workbook with several: a name, or a position from 0.
        table: Of several, one below another: a position from 0. By default the first, with a warning.
        keep_missing: Return NaN for a missing value instead of skipping its row, unless another row has its time.
        calendar: Count dates from 1 January of the earliest one's year, as a time-dependent model expects.
        constants: Also return columns that are constant within each series, such as a dose: these, as numbers, or with
            True all that there are. A cell may be empty if another row of its series gives the value.

    Returns:
        A pair of arrays, the times and the values, oldest first. Dates and coded periods become years since the
        earliest; numeric times stay as they are. With `series_column` both are lists, in the order in which the series
        first appear, as `fit` takes them. With `constants` a DataFrame follows, with a row for each series under its
        name, as `known=` takes it.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If a cell cannot be read, a time repeats, or something is ambiguous. It names the line or the
            option.

    Warns:
        UserWarning: If rows with a missing value ("." or an empty cell, say) were skipped, or the rows were sorted.

    Example:
        >>> import pathlib, tempfile, jaxbridge as jb
        >>> path = pathlib.Path(tempfile.mkdtemp(), "rates.csv")
        >>> _ = path.write_text("date;rate\n31.01.2024;5,25\n29.02.2024;5,5\n31.03.2024;5,0\n")
        >>> times, values = jb.read_series(path)
        >>> times.round(2).tolist(), values.tolist()
        ([0.0, 0.08, 0.16], [5.25, 5.5, 5.0])
    """
    for kind, choice, choices in (("decimal mark", decimal, ".,"), ("time_code", time_code, CODES)):
        if choice is not None:
            check_choice(kind, choice, choices)
    if np.any(as_numbers("scale", scale) == 0) or (step is not None and as_numbers("step", step) <= 0):
        raise ValueError(f"scale must not be zero and step must be positive, but they are {scale} and {step}.")
    path = Path(path)
    if sheet is not None and not is_workbook(path):
        raise ValueError(f"{path} is no .xlsx workbook, so it has no sheets. Leave out sheet.")
    all_rows, separator = (read_workbook(path, sheet), "") if is_workbook(path) else read_rows(path, encoding)
    found = find_table(path, chosen_table(path, all_rows, None if table is None else check_count("table", table, 0)))
    columns = choose_columns(found, time_column, value_column, series_column, step is not None)
    lines, hints = np.array([row.line for row in found.rows]), [cell for row in found.rows[:1000] for cell in row.cells]

    def column(index: int) -> list[str]:
        return [row.cells[index] for row in found.rows]

    def numbers(cells: list[str]) -> np.ndarray:
        return as_floats(cells, separator, decimal, hints)

    if np.shape(scale) not in ((), (1,), (len(columns.values),)):
        raise ValueError(
            f"scale must be one number, or one for each of the {len(columns.values)} columns, not {scale}."
        )
    values = np.stack([_as_values(path, lines, column(index), numbers) for index in columns.values], 1) * scale
    absent = (np.all if keep_missing else np.any)(np.isnan(values), axis=1)
    values = values if is_several(value_column) else values[:, 0]
    times: pd.Index = pd.Index(np.arange(len(lines), dtype=float))
    if parts := {part: column(index) for part, index in columns.times.items()}:
        name, only_order = found.names[min(columns.times.values())], step is not None and first is last is None
        times, unit = _as_times(parts, name, numbers, time_code, day_first, only_order)
        cells = [" ".join(cells) for cells in zip(*parts.values(), strict=True)]
        kind = f"a year and a {unit}. Correct it, or pass time_code=" if unit else "a date or a time. Correct it"
        _refuse(path, lines, cells, np.asarray(times.isna()), f"{kind}, or write it as 2000-01-31")
        first, last = (_as_limit(limit, unit) for limit in (first, last))

    labels = [""] * len(lines) if columns.series is None else column(columns.series)
    if columns.series is not None:
        _refuse(path, lines, labels, np.array(labels) == "", "the name of a series. Fill it in on every row")
    groups = _in_order(path, times, lines, labels, inside := _within(times, first, last), absent)
    wanted = np.flatnonzero(inside)
    if absent[wanted].all():
        raise ValueError(f"{path} has no values" + " in the range asked for" * (len(wanted) < len(lines)) + ".")
    if not keep_missing and len(skipped := wanted[absent[wanted]]):
        message = f"skipped {len(skipped)} rows with a missing value, the first on line {lines[skipped].min()}"
        warn(f"{path}: {message}.", UserWarning)
        groups = {label: rows[~absent[rows]] for label, rows in groups.items()}
    groups = groups if columns.series is None else _with_values(path, groups, absent)
    kept = list(groups.values())
    used = times[np.concatenate(kept)]
    clock = np.array(in_years(used, year := first_year(used) if calendar else None), float)
    clocks = np.split(clock, np.cumsum(list(map(len, kept)))[:-1])
    if step:
        clocks = [np.arange(len(t)) * step + (0 if year is None else t[0]) for t in clocks]
    result: tuple[Any, ...] = clocks, [values[rows] for rows in kept]
    result = (result[0][0], result[1][0]) if columns.series is None else result
    if constants is False:
        return result
    # A row without a value, such as that of a dose, may be the one that holds a constant.
    members = pd.Series(labels).groupby(labels).indices
    return *result, constants_of(path, found, columns, constants, {label: members[label] for label in groups}, numbers)


def _as_values(path: Path, lines: np.ndarray, cells: list[str], numbers: Any) -> np.ndarray:
    """NaN where a value is missing."""
    values, absent = numbers(cells), np.array([cell.lower() in MISSING for cell in cells])
    _refuse(
        path, lines, cells, ~np.isfinite(values) & ~absent, "a number. Correct it, or empty the cell to skip the row"
    )
    return np.where(absent, np.nan, values)


def _as_times(
    parts: dict[str, list[str]], name: str, numbers: Any, code: str | None, day_first: bool | None, only_order: bool
) -> tuple[pd.Index, str]:
    """Dates or numbers, and the unit of the periods if they were written as codes."""
    if "year" in parts:
        return as_dates(joined_parts(parts, code), None), ""
    # A data frame writes the code 199912 as 199912.0, and a spreadsheet as 199,912.
    bare = [re.sub(r"\W", "", match[1]) if (match := _WHOLE.fullmatch(cell)) else cell for cell in parts["time"]]
    if bare != parts["time"] and not np.array_equal(numbers(bare), numbers(parts["time"]), equal_nan=True):
        bare = parts["time"]
    cells, unit = decoded(bare, name, code, only_order) or (parts["time"], "")
    if "clock" in parts:
        days = [re.sub(r"[T ]00:00:00$", "", cell) for cell in cells]
        return as_dates([f"{day} {clock}" for day, clock in zip(days, parts["clock"], strict=True)], day_first), ""
    if unit or np.mean([looks_numeric(cell) for cell in cells]) <= 0.5:
        return as_dates(cells, day_first), unit
    times = pd.Index(numbers(cells))
    if code is None and re.search("date|datum|fecha", name.lower()) and 3000 < times.min() < times.max() < 80_000:
        return pd.to_datetime(times, unit="D", origin="1899-12-30"), ""  # a spreadsheet's serial numbers
    return times, ""


def _as_limit(limit: Any, unit: str) -> Any:
    """A limit may be written in the file's own code."""
    if unit in CODES and re.fullmatch(r"\d{5,7}|\d{4}(\.|\W?[MHSW])\d+", str(limit), re.IGNORECASE):
        return (decoded([str(limit)], "", unit, False) or ([limit],))[0][0] or limit
    return limit


def _refuse(path: Path, lines: np.ndarray, cells: list[str], bad: np.ndarray, what: str) -> None:
    if bad.any():
        raise ValueError(f"{path}, line {lines[np.argmax(bad)]}: {cells[np.argmax(bad)]!r} is not {what}.")


def _in_order(
    path: Path, times: pd.Index, lines: np.ndarray, labels: list[str], inside: np.ndarray, absent: np.ndarray
) -> dict[str, np.ndarray]:
    """The rows of each series that are `inside`, oldest first. One without a value yields to another at its time."""
    groups, shuffled, moments = {}, False, times.to_numpy()
    for label, rows in pd.Series(labels).groupby(labels, sort=False).indices.items():
        by_value = rows[np.argsort(absent[rows], kind="stable")]
        rows = np.setdiff1d(rows, by_value[pd.Index(moments[by_value]).duplicated() & absent[by_value]])
        order = rows[np.argsort(moments[rows], kind="stable")]
        if (repeats := np.flatnonzero(moments[order][1:] == moments[order][:-1])).size:
            one, other = order[repeats[0] : repeats[0] + 2]
            remedy = "Remove one."
            if len(repeats) > max(len(rows) / 4, 1):
                remedy = (
                    "If the file holds several series, name their column with series_column= (--series-column). If "
                    "the time lies in several columns, list them in time_column=."
                )
            raise ValueError(
                f"{path}: lines {lines[one]} and {lines[other]} have the same time, {times[one]}. {remedy}"
            )
        shuffled |= not (np.array_equal(order, rows) or np.array_equal(order, rows[::-1]))
        groups[label] = order[inside[order]]
    if shuffled:
        warn(f"{path}: the rows are not in order of time, and were sorted.", UserWarning)
    return {label: groups[label] for label in dict.fromkeys(labels)}


def _with_values(path: Path, groups: dict[str, np.ndarray], absent: np.ndarray) -> dict[str, np.ndarray]:
    """The series of a panel that have any. Even a single value tells of hidden states."""
    if totals := [label for label, rows in groups.items() if len(rows) == 1 and _SUMMARY.search(label)]:
        warn(f"{path}: left out {len(totals)} rows that sum up the others, such as {totals[0]!r}.", UserWarning)
        groups = {label: rows for label, rows in groups.items() if label not in totals}
    counts = {label: np.sum(~absent[rows]) for label, rows in groups.items()}
    if max(counts.values(), default=0) < 2:
        raise ValueError(f"{path}: no series has two values. Check series_column.")
    if empty := [label for label, count in counts.items() if not count]:
        warn(f"{path}: left out {len(empty)} series without a value, such as {empty[0]!r}.", UserWarning)
    return {label: rows for label, rows in groups.items() if counts[label]}


def _within(times: pd.Index, first: Any, last: Any) -> np.ndarray:
    inside, is_dated = np.ones(len(times), bool), isinstance(times, pd.DatetimeIndex)
    moments = times.to_numpy().astype("datetime64[us]" if is_dated else float)
    for bound, side in ((first, "start"), (last, "end")):
        if bound is not None:
            try:
                limit: Any = float(bound) if not is_dated else pd.Period(str(bound)).asfreq("us", side).ordinal
            except ValueError:
                raise ValueError(
                    f"{bound!r} is not {'a date such as 2000-01-31' if is_dated else 'a number'}, as the times are."
                ) from None
            limit = np.datetime64(limit, "us") if is_dated else limit
            inside &= moments >= limit if side == "start" else moments <= limit
    return inside
