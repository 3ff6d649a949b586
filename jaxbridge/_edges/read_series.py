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
from .text_tables import Row, read_rows, starts_like_data

_TIME_NAME = re.compile(r"date|datum|time|zeit|fecha|year|month|period|^day$|^t$", re.IGNORECASE)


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
    names, rows = _table(path, all_rows)
    when, what = _columns(names, rows, time_column, value_column, step)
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


def _table(path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names and the rows of data, without titles above them and notes below."""
    counts = [sum(starts_like_data(cell) or cell.lower() in MISSING - {""} for cell in row.cells) for row in rows]
    if not any(counts):
        raise ValueError(f"{path} holds no rows of numbers.")
    usual = int(np.median([count for count in counts if count]))
    leading = int(
        np.median(
            [
                next(i for i, cell in enumerate(row.cells) if starts_like_data(cell) or cell.lower() in MISSING)
                for row, n in zip(rows, counts, strict=True)
                if n
            ]
        )
    )

    def is_data(index: int) -> bool:
        cells = rows[index].cells
        dated = len(cells) > leading and starts_like_data(cells[leading])
        return counts[index] >= usual or (
            dated and len(cells[leading]) < 36 and not any(map(str.isalpha, "".join(cells[leading + 1 :])))
        )

    places = [index for index in range(len(rows)) if is_data(index)]
    header = rows[places[0] - 1].cells if places[0] else []
    # Text between rows of data stays, to be reported. A repeated header does not.
    data = [row for row in rows[places[0] : places[-1] + 1] if row.cells != header]
    for row in rows[places[-1] + 1 :] + rows[: places[0]]:
        if len(row.cells) > leading and re.fullmatch(r"[\d./:T -]{6,}", row.cells[leading]):
            data.append(row)
    data.sort()
    width = max(max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in data if any(row.cells))
    if len(header) > 1 and width > len(header) + 1 - (len(data[0].cells) <= len(header)):
        wide = next(row for row in data if any(row.cells[len(header) :]))
        raise ValueError(f"{path}, line {wide.line} has more cells than the header. Quote numbers that hold a comma.")
    names = [""] * (width - len(header) == 1 and len(header) > 1) + header if len(header) >= width - 1 else []
    names = [name or f"column {index}" for index, name in enumerate((names + [""] * width)[:width])]
    return names, [Row(row.line, (row.cells + [""] * width)[:width]) for row in data]


def _place(names: list[str], column: str | int) -> int:
    if isinstance(column, int):
        if not -len(names) <= column < len(names):
            raise ValueError(f"There is no column {column}: the {len(names)} columns are counted from 0.")
        return column % len(names)
    matches = [index for index, name in enumerate(names) if name == column]
    matches = matches or [index for index, name in enumerate(names) if name.lower() == column.strip().lower()]
    if len(matches) > 1:
        raise ValueError(f"Several columns are named {column!r}. Give a position, counted from 0.")
    if not matches and not column.isdigit():
        check_choice("column", column, names)
    return matches[0] if matches else _place(names, int(column))


def _columns(
    names: list[str], rows: list[Row], time_column: Any, value_column: Any, step: Any
) -> tuple[int | None, int]:
    sample = rows[:: max(len(rows) // 500, 1)]
    filled = [[cell for row in sample if (cell := row.cells[i]).lower() not in MISSING] for i in range(len(names))]
    numeric = [i for i, cells in enumerate(filled) if cells and np.mean([looks_numeric(cell) for cell in cells]) > 0.5]
    dated = [
        i for i, cells in enumerate(filled) if i not in numeric and cells and starts_like_data(cells[len(cells) // 2])
    ]
    what = None if value_column is None else _place(names, value_column)
    # A data frame's row numbers, saved without a name, are neither times nor values.
    if (
        len(numeric + dated) > 2
        and 0 in numeric
        and names[0] == "column 0"
        and all(map(str.isdigit, filled[0]))
        and names[1] != "column 1"
    ):
        numeric.remove(0)
    others = [i for i in numeric if i != what]
    named = [i for i in others if _TIME_NAME.search(names[i])]
    if time_column is not None:
        when: int | None = _place(names, time_column)
    elif len(dated or named) > 1:
        raise ValueError(
            f"Several columns could hold the times: {', '.join(names[i] for i in dated or named)}. "
            "Choose one with time_column= (--time-column)."
        )
    else:
        when = next(iter(dated or named or others[: len(numeric) > 1]), None)
    if when is None and step is None:
        raise ValueError("No column of times was found. Name it with time_column=, or give step= (--step).")
    candidates = [i for i in numeric if i != when]
    if what is None and len(candidates) != 1:
        found = (
            f"Several columns hold values: {', '.join(names[i] for i in candidates)}"
            if candidates
            else "No column holds values"
        )
        raise ValueError(f"{found}. Choose one with value_column= (--value-column).")
    return when, candidates[0] if what is None else what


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
