"""Cutting a file's rows into its tables, without the notes below them."""

import itertools
import re
from pathlib import Path

from .._runtime import warn
from .cells import MISSING, looks_numeric
from .text_tables import Row, starts_like_data

_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*|utc|gmt")
_WORD = re.compile(r"[^\W\d]{3}")


def _is_value(cell: str) -> bool:
    """A number or a date, and not a sentence that begins with one."""
    return starts_like_data(cell) and not (_WORD.search(cell) and _WORD.search(_MONTH.sub("", cell.lower())))


def _is_data(row: Row) -> bool:
    return any(map(_is_value, row.cells))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell.lower() not in MISSING]


def _opening(row: Row) -> str:
    cell = next(filter(None, row.cells))
    return "number" if looks_numeric(cell) else "date" if _is_value(cell) else "text"


def _width(rows: list[Row]) -> int:
    return max(len(_filled(row)) for row in rows[:100])


def _starts_table(header: list[Row], before: list[Row], gap: list[Row], after: list[Row]) -> bool:
    """Whether the text in `gap` heads a new table. If not, it stays among the data, to be reported."""
    if not any(len(_filled(row)) >= min(_width(after), 2) for row in gap):
        return False
    if all(row.cells in [row.cells for row in header] for row in gap):  # a new page, unless the rows come again
        return _width(after) > 1 and after[0].cells[:-1] in [row.cells[:-1] for row in before]
    set_off = after[0].line - before[-1].line > 2
    reshaped = _width(after) != _width(before) or _opening(after[0]) != _opening(before[-1])
    return set_off or reshaped or (_width(after) > 1 and after[0].cells[0] in [row.cells[0] for row in before])


def _without_notes(rows: list[Row]) -> list[Row]:
    """A note has words and no values but perhaps its own number, and is set off or does not open as data do."""
    full = [index for index, row in enumerate(rows) if any(map(_is_value, _filled(row)[1:]))]
    full = [index for index in full if _opening(rows[index]) == _opening(rows[full[len(full) // 2]])]
    for index in range(full[-1] + 1, len(rows)) if full else ():
        row, last = rows[index], rows[full[-1]]
        is_prose = any(_WORD.search(cell) and not _is_value(cell) for cell in _filled(row))
        apart = row.line > rows[index - 1].line + 1 or _opening(row) != _opening(last)
        if is_prose and apart and not any(map(_is_value, _filled(row)[1:])):
            return rows[:index]
    return rows


def chosen_table(path: Path, rows: list[Row], table: int | None) -> list[Row]:
    """The rows of that table with the text above them. By default it is the first, and others draw a warning."""
    sections: list[tuple[list[Row], list[Row]]] = []  # the text above each table, and the rest
    gap: list[Row] = []
    for is_data, run in ((key, list(group)) for key, group in itertools.groupby(rows, _is_data)):
        if not is_data:
            gap = run
            continue
        if not sections or _starts_table(*sections[-1], gap, run):
            sections.append((gap, run))
        else:
            sections[-1][1].extend(gap + run)
        gap = []
    # A few lines of numbers about the file, such as a station's position, are no series.
    longest = max((len(body) for _, body in sections), default=0)
    series = [
        (above, body)
        for above, body in sections
        if len(body) == longest or (len(body) > 1 and (_opening(body[-1]) != "text" or len(body) > longest / 2))
    ]
    if table is not None and not 0 <= table < len(series):
        raise ValueError(f"There is no table {table}: {path} has {len(series)}, counted from 0.")
    if not series:
        return rows
    above, body = series[table or 0]
    below = [(text + rest)[0].line for text, rest in sections if rest[0].line > body[-1].line]
    if below and table is None:
        hint = " Choose among the tables with table= (--table), counted from 0." * (len(series) > 1)
        warn(f"{path}: read the first table, and ignored a second one from line {below[0]} on.{hint}", UserWarning)
    return _without_notes(above + body + ([] if below else gap))
