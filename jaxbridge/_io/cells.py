"""Numbers and dates in any common spelling. What is ambiguous is refused, with the option that settles it."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd

from .periods import full_year

MISSING = {"", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "nd", "null", "none", "#n/a", "#na"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?") for mark in ",."}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d)[ ,T]*(.*)")


def _bare(cell: str) -> str:
    cell = re.sub(r"[\s'’$€£%]", "", cell).replace("−", "-")
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


def _decimal_mark(cells: list[str], separator: str, hints: list[str]) -> str:
    def proves(mark: str, among: list[str]) -> bool:
        other = ",."[mark == ","]
        return any(
            (cell.count(mark) == 1 and not _GROUPED[mark].fullmatch(cell))
            or (cell.count(other) > 1 and _GROUPED[other].fullmatch(cell))
            for cell in among
            if re.fullmatch(r"[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?", cell) and not _NUMERIC_DATE.fullmatch(cell)
        )

    for among in (cells, hints):
        if proves(".", among) != proves(",", among):
            return "." if proves(".", among) else ","
    marked = next((cell for cell in cells if "," in cell or ("." in cell and separator == ";")), None)
    if marked is not None and not proves(".", cells):
        raise ValueError(
            f"In numbers such as {marked!r}, the mark may set off decimals or thousands. Say which mark is the "
            "decimal one with decimal= (--decimal)."
        )
    return "."


def as_floats(cells: list[str], separator: str, decimal: str | None, hints: list[str]) -> np.ndarray:
    """NaN for a cell that is no number. `hints` are other cells of the file, which may show the decimal mark."""
    bare = [_bare(cell) for cell in cells]
    mark = decimal or _decimal_mark(bare, separator, hints)
    grouping = ",."[mark == ","]

    def number(cell: str) -> float:
        if grouping in cell and not _GROUPED[grouping].fullmatch(cell):
            return np.nan
        cell = cell.replace(grouping, "").replace(",", ".")
        return float(cell) if _NUMBER.fullmatch(cell) else np.nan

    return np.array([number(cell) for cell in bare])


def looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?", _bare(cell))) and not _NUMERIC_DATE.fullmatch(cell)


def _in_iso_order(cells: list[str], day_first: bool | None) -> list[str]:
    matches = [_NUMERIC_DATE.fullmatch(cell) for cell in cells]
    pairs = [(int(match[1]), int(match[2])) for match in matches if match]
    if day_first is None and any(first != second for first, second in pairs):
        days_lead, months_lead = (any(pair[place] > 12 for pair in pairs) for place in (0, 1))
        example = next(match[0] for match in matches if match and match[1] != match[2])
        # Nobody writes the month first between full stops.
        if days_lead == months_lead and not (re.match(r"\d+\.", example) and not months_lead):
            raise ValueError(
                f"In dates such as {example!r}, the day or the month may come first. Say which with "
                "day_first=True or False (--day-first or --month-first)."
            )
        day_first = not months_lead
    return [
        f"{full_year(match[3])}-{match[1 + bool(day_first)]:0>2}-{match[2 - bool(day_first)]:0>2} {match[4]}".strip()
        if match
        else cell
        for cell, match in zip(cells, matches, strict=True)
    ]


def _respelt(cell: str) -> str:
    if short := re.fullmatch(r"((?:\d{1,2}[ -])?[^\W\d]{3,9}[ -])(\d\d)", cell):
        return f"{short[1]}{full_year(short[2])}"
    cell = re.sub(r"^(\d{4})([^\W\d]{3,9})$", r"\1 \2", cell)
    return re.sub(r"^(\d{1,2})[./-](\d{4})$", r"\2-\1", cell)


def _parsed(cells: list[str], spelling: str) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        parsed = pd.to_datetime(cells, format=spelling, errors="coerce", utc=True)
        dates = parsed.tz_localize(None).to_numpy().astype("datetime64[us]")
        # pandas 2 reads many dates as nanoseconds, which hold the years 1678 to 2261, but one date as it needs.
        for index in np.flatnonzero(np.isnat(dates)):
            year = re.search(r"^\d{4}" if spelling == "ISO8601" else r"\d{4}", cells[index])
            if year and not 1678 <= int(year[0]) <= 2261:
                with contextlib.suppress(ValueError):
                    dates[index] = pd.Timestamp(cells[index]).asm8
    return dates


def as_dates(cells: list[str], day_first: bool | None) -> pd.DatetimeIndex:
    """NaT for a cell that is no date. Times with a zone become UTC."""
    dates = _parsed(cells, "ISO8601")
    if np.isnat(dates).any():
        spelt = _in_iso_order([_respelt(cell) for cell in cells], day_first)
        dates = _parsed([cell if re.search(r"\d{4}", cell) else "" for cell in spelt], "mixed")
    return pd.DatetimeIndex(dates)
