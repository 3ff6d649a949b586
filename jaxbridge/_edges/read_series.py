"""A series from a text file."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.checks import as_numbers, check_choice, warn
from .._numerics.dates import in_years
from .cells import MISSING, are_compact_dates, as_dates, as_floats, looks_numeric
from .layout import choose_columns, find_table
from .text_tables import read_rows


def read_series(
    path: str | os.PathLike,
    *,
    time_column: str | int | None = None,
    value_column: str | int | None = None,
    first: Any = None,
    last: Any = None,
    scale: float = 1.0,
    step: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_missing: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The times and values in a CSV or other delimited file of up to 256 MiB, oldest first.

    Dates become years since the earliest; numeric times stay as they are. Rows with a missing value
    ("." or an empty cell, say) are skipped, and counted in a warning. Any other cell that cannot be
    read, and anything ambiguous, raises a ValueError that names the line or the option.

    Args:
        time_column: A name, or a position from 0. Likewise `value_column`, which is needed if there are several.
        first: The earliest date or time to keep. Likewise `last`; "1998" or "1998-12" includes all of it.
        scale: Multiplies the values: 0.01 turns per cent into a rate.
        step: A fixed time between the rows that are kept, in place of calendar time.
        day_first: Whether 01/02/2000 is the first of February. Likewise `decimal` ("." or ",") and
            `encoding` are found from the file where it shows them.
        keep_missing: Return NaN for a missing value instead of skipping its row.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, ".,")
    if as_numbers("scale", scale) == 0 or (step is not None and as_numbers("step", step) <= 0):
        raise ValueError(f"scale must not be zero and step must be positive, but they are {scale} and {step}.")
    path = Path(path)
    all_rows, separator = read_rows(path, encoding)
    names, rows = find_table(path, all_rows)
    when, what = choose_columns(names, rows, time_column, value_column, step)
    hints = [cell for row in rows[:1000] for cell in row.cells]
    lines, cells = np.array([row.line for row in rows]), [row.cells[what] for row in rows]
    values = as_floats(cells, separator, decimal, hints)
    absent = np.array([cell.lower() in MISSING for cell in cells])
    _refuse(
        path,
        lines,
        cells,
        ~np.isfinite(values) & ~absent,
        "a number. Correct it, or empty the cell to skip the row",
    )

    if when is None:
        times: Any = pd.Index(np.arange(len(rows), dtype=float))
    else:
        cells = [row.cells[when] for row in rows]
        numeric = np.mean([looks_numeric(cell) for cell in cells]) > 0.5 and not are_compact_dates(cells)
        times = pd.Index(as_floats(cells, separator, decimal, hints)) if numeric else as_dates(cells, day_first)
        _refuse(
            path,
            lines,
            cells,
            np.asarray(times.isna()),
            "a date or a time. Correct it, or write it as 2000-01-31",
        )
        if numeric and re.search("date|datum|fecha", names[when].lower()) and 3000 < times.min() < times.max() < 80_000:
            times = pd.to_datetime(times, unit="D", origin="1899-12-30")  # a spreadsheet's serial numbers
    order = _oldest_first(path, times, lines)
    order = order[_within(times[order], first, last)]
    kept = order if keep_missing else order[~absent[order]]
    if absent[order].all():
        raise ValueError(
            f"{path} has no values" + " in the range asked for" * (first is not None or last is not None) + "."
        )
    if skipped := len(order) - len(kept):
        line = lines[order[absent[order]]].min()
        warn(
            f"{path}: skipped {skipped} rows with a missing value, the first on line {line}.",
            UserWarning,
        )
    return np.arange(len(kept)) * step if step else np.array(in_years(times[kept]), float), values[kept] * scale


def _refuse(path: Path, lines: np.ndarray, cells: list[str], bad: np.ndarray, what: str) -> None:
    if bad.any():
        raise ValueError(f"{path}, line {lines[np.argmax(bad)]}: {cells[np.argmax(bad)]!r} is not {what}.")


def _oldest_first(path: Path, times: pd.Index, lines: np.ndarray) -> np.ndarray:
    order = np.asarray(times.argsort(kind="stable"))
    if (repeats := np.flatnonzero(times[order][1:] == times[order][:-1])).size:
        one, other = order[repeats[0] : repeats[0] + 2]
        raise ValueError(f"{path}: lines {lines[one]} and {lines[other]} have the same time, {times[one]}. Remove one.")
    if not (times.is_monotonic_increasing or times.is_monotonic_decreasing):
        warn(f"{path}: the rows are not in order of time, and were sorted.", UserWarning)
    return order


def _within(times: pd.Index, first: Any, last: Any) -> np.ndarray:
    inside = np.ones(len(times), bool)
    for bound, side in ((first, "start_time"), (last, "end_time")):
        if bound is not None:
            try:
                is_dated = isinstance(times, pd.DatetimeIndex)
                limit = getattr(pd.Period(str(bound)), side) if is_dated else float(bound)
            except ValueError:
                raise ValueError(
                    f"{bound!r} is not {'a date such as 2000-01-31' if is_dated else 'a number'}, as the times are."
                ) from None
            inside &= np.asarray(times >= limit if side == "start_time" else times <= limit)
    return inside
