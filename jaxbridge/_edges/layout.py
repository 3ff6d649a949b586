"""Finding the table in a file's rows, and the times and values among its columns."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .._numerics.checks import check_choice, warn
from .cells import MISSING, looks_numeric
from .text_tables import Row, starts_like_data

_TIME_NAME = re.compile(r"date|datum|time|zeit|fecha|year|month|period|^day$|^t$", re.IGNORECASE)
_SUMMARY = re.compile(r"(?!inf|nan|n/a)[^\W\d]{3}", re.IGNORECASE)


def find_table(path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names and the rows of data, without titles above them and notes below."""
    first, last = _extent(path, rows)
    header = rows[first - 1].cells if first else []
    # Text between rows of data stays, to be reported. A repeated header does not.
    data = [row for row in rows[first : last + 1] if row.cells != header]
    width = max(index + 1 for row in data for index, cell in enumerate(row.cells) if cell)
    # R and pandas leave the column of row labels without a name.
    if len(header) > 1 and len(header) == width - 1 and all(any(row.cells[width - 1 :]) for row in data[:20]):
        if sum(map(looks_numeric, data[0].cells)) < width and all(map(str.isdigit, data[0].cells[-1:])):
            _refuse_wide(path, data[0])
        header = ["", *header]
    if 1 < len(header) < width:
        _refuse_wide(path, next(row for row in data if any(row.cells[len(header) :])))
    names = (header if len(header) >= width else []) + [""] * width
    names = [name or f"column {index}" for index, name in enumerate(names[:width])]
    return names, [Row(row.line, (row.cells + [""] * width)[:width]) for row in data]


def _refuse_wide(path: Path, row: Row) -> None:
    raise ValueError(f"{path}, line {row.line} has more cells than the header. Quote numbers that hold a comma.")


def _extent(path: Path, rows: list[Row]) -> tuple[int, int]:
    """The first and last row of data. A damaged row at either end counts, so that it is reported."""
    marks = [[index for index, cell in enumerate(row.cells) if starts_like_data(cell)] for row in rows]
    if not any(marks):
        raise ValueError(f"{path} holds no rows of numbers.")
    usual = int(np.median([len(own) for own in marks if own]))
    leading = int(np.median([own[0] for own in marks if own]))

    def opens_like_data(index: int) -> bool:
        return leading in marks[index] and not re.search(r"[^\W\d]{2,} [^\W\d]{4}", rows[index].cells[leading])

    sound = [index for index, own in enumerate(marks) if len(own) >= usual and opens_like_data(index)]
    if not sound:
        raise ValueError(f"{path} holds no rows of numbers.")
    first, last = sound[0], sound[-1]

    def has_values(index: int) -> bool:
        return usual > 1 and len(marks[index]) >= usual - 1 and leading not in marks[index]

    def is_header(index: int) -> bool:
        return index >= 0 and not marks[index] and sum(map(bool, rows[index].cells)) >= usual

    while first and (opens_like_data(first - 1) or (has_values(first - 1) and is_header(first - 2))):
        if len(rows[first - 1].cells) < usual and not re.fullmatch(r"[\d./:T -]+", rows[first - 1].cells[leading]):
            break
        first -= 1
    for index in range(last + 1, len(rows)):
        if has_values(index) and _SUMMARY.match(rows[index].cells[leading]):
            warn(
                f"{path}: ignored line {rows[index].line}, {rows[index].cells[leading]!r}, below the data.", UserWarning
            )
        elif has_values(index) or opens_like_data(index):
            last = index
    return first, last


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


def choose_columns(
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
