"""Finding the header and the data among the rows of one table."""

import collections
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime import warn
from .cells import MISSING, looks_numeric
from .text_tables import Row, starts_like_data

_SUMMARY = re.compile(r"(?!inf|nan|n/a)[^\W\d]{3}", re.IGNORECASE)
_MOST_HEADER_ROWS = 4


class Sheet(NamedTuple):
    names: list[str]
    headers: list[list[str]]  # from the top down. A label in any of them names its column too.
    rows: list[Row]

    @property
    def has_row_numbers(self) -> bool:
        """Whether the first column is a data frame's index: whole numbers, without a name where others have one."""
        unnamed = self.names[0] in ("column 0", "Unnamed: 0") and self.names[1:2] not in ([], ["column 1"])
        return unnamed and all(row.cells[0].isdigit() for row in self.rows)


def find_table(path: Path, rows: list[Row]) -> Sheet:
    """The column names and the rows of data, without titles above them and notes below."""
    first, last = _extent(path, rows)
    header = rows[first - 1].cells if first else []
    upper = _upper_headers(rows[:first])
    # Text between rows of data stays, to be reported. A repeated header does not.
    data = [row for row in rows[first : last + 1] if row.cells != header and row.cells not in upper]
    width = max(index + 1 for row in data for index, cell in enumerate(row.cells) if cell)
    # R and pandas leave the column of row labels without a name.
    if len(header) > 1 and len(header) == width - 1 and all(any(row.cells[width - 1 :]) for row in data[:20]):
        if sum(map(looks_numeric, data[0].cells)) < width and all(map(str.isdigit, data[0].cells[-1:])):
            _refuse_wide(path, data[0])
        header = ["", *header]
    if 1 < len(header) < width:
        _refuse_wide(path, next(row for row in data if any(row.cells[len(header) :])))
    headers = [cells[:width] for cells in (*upper, header) if len(cells) >= width]
    rows = [Row(row.line, (row.cells + [""] * width)[:width]) for row in data]
    return Sheet(_names(headers, width), headers, rows)


def _upper_headers(above: list[Row]) -> list[list[str]]:
    """The rows of several labels that lie directly on the last of `above`, from the top down."""
    upper: list[list[str]] = []
    for row, below in zip(above[-2 : -_MOST_HEADER_ROWS - 1 : -1], above[::-1], strict=False):
        if row.line + 1 < below.line or not any(row.cells[1:]):
            break
        upper.insert(0, row.cells)
    return upper


def _names(headers: list[list[str]], width: int) -> list[str]:
    """The lowest row if it tells the columns apart, or else each column's labels joined."""
    labels = [[cells[index] for cells in headers if cells[index]] for index in range(width)]
    if headers and all(headers[-1][1:]) and len(set(headers[-1])) == width:
        labels = [label[-1:] for label in labels]
    return [" ".join(label) or f"column {index}" for index, label in enumerate(labels)]


def _refuse_wide(path: Path, row: Row) -> None:
    raise ValueError(f"{path}, line {row.line} has more cells than the header. Quote numbers that hold a comma.")


def _label_columns(rows: list[Row]) -> set[int]:
    """The columns that hold text in several of these rows of data, and in over a twentieth of them."""
    counts = collections.Counter(
        index
        for row in rows[:: len(rows) // 2000 + 1]
        for index, cell in enumerate(row.cells)
        if cell.lower() not in MISSING and not starts_like_data(cell)
    )
    return {index for index, count in counts.items() if count > max(min(len(rows), 2000) / 20, 1)}


def _extent(path: Path, rows: list[Row]) -> tuple[int, int]:
    """The first and last row of data. A damaged row at either end counts, so that it is reported."""
    marks = [[index for index, cell in enumerate(row.cells) if starts_like_data(cell)] for row in rows]
    # Names such as "3M" among a panel's labels say nothing of where the data end.
    labels = _label_columns([row for row, marked in zip(rows, marks, strict=True) if len(marked) > 1])
    marks = [[index for index in marked if index not in labels] for marked in marks]
    if not any(marks):
        raise ValueError(f"{path} holds no rows of numbers.")
    usual = int(np.median([len(marked) for marked in marks if marked]))
    leading = int(np.median([marked[0] for marked in marks if marked]))

    def opens_like_data(index: int) -> bool:
        return leading in marks[index] and not re.search(r"[^\W\d]{2,} [^\W\d]{4}", rows[index].cells[leading])

    sound = [index for index, marked in enumerate(marks) if len(marked) >= usual and opens_like_data(index)]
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
