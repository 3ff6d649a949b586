"""Which columns of a table hold the times and the values."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._runtime import check_choice
from .cells import MISSING, as_floats, looks_numeric
from .layout import Sheet
from .periods import decoded, field_named, holds_field
from .text_tables import starts_like_data

_TIME_NAME = re.compile(r"date|datum|time|zeit|fecha|year|month|quarter|week|period|yyyy|^day$|^t$", re.IGNORECASE)
# Such a name means the time even if the rows are shuffled. "lifetime" and "monthly_return" do not.
_SURE_TIME_NAME = re.compile(r"(date|datum|time(stamp)?|zeit|fecha|year|month|period|day|t)(\W.*|_\w{1,3})?", re.I)
# These names choose no column. They only make a doubt worth a question.
_COUNTER_NAME = re.compile(r"(^|[\W_])(id|uid|idx|index|key|label|no|nr|number|row)($|[\W_])|(?-i:[a-z]I[Dd]$)", re.I)
_CLOCKLIKE_NAME = re.compile(
    r"(^|[\W_])(t|time|frames?|slice|step|tick|age|[mn]?s|sec|min|hours?|days?)($|[\W_])", re.I
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_ORDERLY = 0.8  # the `_direction` of a column of times with a few faults


class Columns(NamedTuple):
    times: dict[str, int]  # by their part in the time: "time" alone, "time" and "clock", or "year" and smaller fields
    values: tuple[int, ...]
    series: int | None


def _place(sheet: Sheet, column: str | int) -> int:
    names = sheet.names
    if not isinstance(column, str):
        if not -len(names) <= column < len(names):
            raise ValueError(f"There is no column {column}: the {len(names)} columns are counted from 0.")
        return int(column) % len(names)
    for labels in (names, *sheet.headers[::-1]):
        matches = [index for index, label in enumerate(labels) if label == column]
        matches = matches or [index for index, label in enumerate(labels) if label.lower() == column.strip().lower()]
        if len(matches) > 1:
            among = ", ".join(repr(names[index]) for index in matches)
            raise ValueError(f"Several columns are named {column!r}: {among}. Give a position, counted from 0.")
        if matches:
            return matches[0]
    if not column.isdigit():
        check_choice("column", column, names)
    return _place(sheet, int(column))


def is_several(columns: Any) -> bool:
    return np.iterable(columns) and not isinstance(columns, str)


def places_of(sheet: Sheet, given: Any) -> tuple[int, ...]:
    return tuple(_place(sheet, column) for column in (given if is_several(given) else [given]))


def _given_times(sheet: Sheet, given: Any) -> dict[str, int]:
    places = places_of(sheet, given)
    if len(places) == 1:
        return {"time": places[0]}
    if len(places) == 2 and _CLOCK.fullmatch(sheet.rows[0].cells[places[1]]):
        return {"time": places[0], "clock": places[1]}
    if not 2 <= len(places) <= 6:
        raise ValueError(f"time_column must be one column, or a year's and those of its parts, not {given!r}.")
    usual = ["year", "period" if len(places) == 2 else "month", "day", "hour", "minute", "second"]
    named = [field_named(sheet.names[place]) or "" for place in places]
    return dict(zip(named if "year" in named and all(named) else usual, places, strict=False))


def _within_series(sheet: Sheet, column: int, series: int | None, in_order: bool = False) -> np.ndarray:
    """The steps from each row to the next of its series; if `in_order`, after sorting by the column."""
    rows = sheet.rows[:5000]
    cells = [row.cells[column] for row in rows]
    numbers = as_floats(cells, "", "," if any(re.fullmatch(r"-?\d+,\d+", cell) for cell in cells) else ".", [])
    labels = np.array(["" if series is None else row.cells[series] for row in rows])
    order = np.lexsort((numbers, labels)) if in_order else np.argsort(labels, kind="stable")
    steps = np.diff(numbers[order])[labels[order][1:] == labels[order][:-1]]
    return steps[np.isfinite(steps)]


def _direction(sheet: Sheet, column: int, series: int | None) -> float:
    """The fraction of the steps that go up, less the fraction that go down."""
    signs = np.sign(_within_series(sheet, column, series))
    return float(signs[signs != 0].mean()) if signs.any() else 0.0


def _ticks(sheet: Sheet, column: int, series: int | None) -> bool:
    """Whether the column counts like a clock once it is sorted: never twice the same, and mostly by one step."""
    steps = _within_series(sheet, column, series, in_order=True)
    return bool(len(steps) > 1 and steps.min() > 0 and np.mean(steps < 1.01 * steps.min()) > 0.6)


def _check_no_rival(sheet: Sheet, chosen: int | None, others: list[int], series: int | None, stepped: bool) -> None:
    """Raise if another column might hold the times, rather than the one `chosen` for its place, or than none."""
    name = "" if chosen is None else sheet.names[chosen]
    if _CLOCKLIKE_NAME.search(name) and not _COUNTER_NAME.search(name):
        return

    def is_rival(column: int) -> bool:
        is_named, direction = _CLOCKLIKE_NAME.search(sheet.names[column]), _direction(sheet, column, series)
        if stepped and direction == (1 if chosen is None else _direction(sheet, chosen, series)):
            return False  # The order is all that counts, and it is the same.
        if (_COUNTER_NAME.search(sheet.names[column]) and not is_named) or (column == 0 and sheet.has_row_numbers):
            return False
        suspect = is_named or (_COUNTER_NAME.search(name) and not stepped)
        return _ticks(sheet, column, series) or bool(suspect and abs(direction) > _ORDERLY)

    if rivals := [column for column in others if column != chosen and is_rival(column)]:
        names = ", ".join(sheet.names[column] for column in [*([] if chosen is None else [chosen]), *rivals])
        raise ValueError(
            f"It is in doubt which column holds the times: {names}. Choose one with time_column= (--time-column)"
            + ", or pass time_column=False (--no-time-column) to keep the order of the file" * stepped
            + "."
        )


def _is_grid(sheet: Sheet, column: int) -> bool:
    """Whether the column would be evenly spaced if it were sorted."""
    steps = np.diff(np.sort(as_floats([row.cells[column] for row in sheet.rows], "", ".", [])))
    return bool(len(steps) and steps.min() > 0 and np.ptp(steps) < 0.01 * steps.min())


def _found_times(
    sheet: Sheet, sample: list[list[str]], numeric: list[int], what: tuple[int, ...], series: int | None, stepped: bool
) -> dict[str, int]:
    """Rows are sorted by their times, so a column counts as one only on evidence: its cells, name or order."""
    free = [i for i, cells in enumerate(sample) if cells and i not in (*what, series)]
    dated = [i for i in free if i not in numeric and starts_like_data(sample[i][len(sample[i]) // 2])]
    fields = {field: i for i in free if (field := field_named(sheet.names[i])) and holds_field(field, sample[i])}
    dated = [i for i in dated if i not in fields.values()]
    clocks = [i for i in dated if _CLOCK.fullmatch(sample[i][len(sample[i]) // 2])]
    others = [i for i in numeric if i not in what]
    named = [i for i in others if any(_TIME_NAME.search(labels[i]) for labels in (sheet.names, *sheet.headers))]
    if len(clocks) == 1 and len(days := [i for i in dated if i not in clocks] or named) == 1:
        return {"time": days[0], "clock": clocks[0]}
    if not dated and "year" in fields and {"month", "quarter", "week", "period", "day"} & set(fields):
        return fields
    named = [
        i for i in named if _SURE_TIME_NAME.fullmatch(sheet.names[i]) or abs(_direction(sheet, i, series)) > _ORDERLY
    ]
    if len(dated or named) > 1:
        names = ", ".join(sheet.names[i] for i in dated or named)
        raise ValueError(
            f"Several columns could hold the times: {names}. Choose one with time_column= (--time-column)."
        )
    if dated or named:
        return {"time": (dated or named)[0]}
    if not others or len(numeric) < 2:
        return {}
    chosen = _leading_time(sheet, sample, others[0], what, series, stepped)
    if what and (stepped or chosen is not None):
        _check_no_rival(sheet, chosen, others, series, stepped)
    return {} if chosen is None else {"time": chosen}


def _leading_time(
    sheet: Sheet, sample: list[list[str]], first: int, what: tuple[int, ...], series: int | None, stepped: bool
) -> int | None:
    """The `first` column that is not the values', if its order shows it to be the times'."""
    direction = _direction(sheet, first, series)
    if not stepped:
        return first if abs(direction) > _ORDERLY or _is_grid(sheet, first) else None
    # With a step, the order of the file stands unless a leading column shows that the newest row comes first.
    if (what and first > min(what)) or abs(direction) < 1 or (direction < 0 and sheet.has_row_numbers):
        return None
    if direction < 0 and not (_is_grid(sheet, first) or decoded(sample[first], "", None, True)):
        raise ValueError(
            f"{sheet.names[first]} falls from row to row, so it may hold the times of a file whose newest row comes "
            "first. If it does, say so with time_column= (--time-column); if not, pass time_column=False "
            "(--no-time-column)."
        )
    return first


def choose_columns(sheet: Sheet, time_column: Any, value_column: Any, series_column: Any, stepped: bool) -> Columns:
    rows = sheet.rows[:: max(len(sheet.rows) // 500, 1)]
    sample = [[cell for row in rows if (cell := row.cells[i]).lower() not in MISSING] for i in range(len(sheet.names))]
    what = () if value_column is None else places_of(sheet, value_column)
    if value_column is not None and not 0 < len(what) == len(set(what)):
        raise ValueError(f"value_column must name one or more different columns, not {value_column!r}.")
    series = None if series_column is None else _place(sheet, series_column)
    numeric = [i for i, cells in enumerate(sample) if cells and np.mean([looks_numeric(cell) for cell in cells]) > 0.5]
    numeric = [i for i in numeric if i != series]
    # Row numbers are neither values nor, if any other column could be, times.
    spare = [0] if sheet.has_row_numbers and 0 in numeric and 0 not in what else []
    numeric = numeric[len(spare) :]
    if time_column is not None:
        times = {} if time_column is False else _given_times(sheet, time_column)
    else:
        times = _found_times(sheet, [[]] * len(spare) + sample[len(spare) :], numeric, what, series, stepped)
        if not times and spare and len(numeric) == 1:
            times = _found_times(sheet, sample, spare + numeric, what, series, stepped)
    if not times and not stepped:
        raise ValueError("No column of times was found. Name it with time_column=, or give step= (--step).")
    candidates = [i for i in numeric if i not in times.values()]
    if not what and len(candidates) != 1:
        names = ", ".join(sheet.names[i] for i in candidates)
        found = f"Several columns hold values: {names}" if candidates else "No column holds values"
        raise ValueError(f"{found}. Choose one with value_column= (--value-column), or several as a list.")
    return Columns(times, what or (candidates[0],), series)
