"""Times that are written as codes, such as 199912 or 1999W52, or spread over columns. They become ISO dates.

Read as a number, a code makes each New Year last as long as many months. A cell that is no valid code
becomes the empty string.
"""

import datetime
import re

import numpy as np

CODES = ("month", "quarter", "half", "week", "day", "number")
_PER_YEAR = {"month": 12, "quarter": 4, "half": 2, "week": 53, "day": 366}
_LETTERS = {"M": "month", "Q": "quarter", "T": "quarter", "H": "half", "S": "half", "W": "week"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR = r"(1\d{3}|2[01]\d\d)"
_MOSTLY = 0.9  # of the cells. The others are then reported as damaged, and do not turn a column into numbers.
_FIELDS = {
    "year": "years?|yr|yyyy|jahr|ann[ée]e|a[ñn]o",
    "month": "months?|mon|mo|mm|monat|mes|mois",
    "quarter": "quarters?|qtr|q|quartal|trimestre",
    "week": "weeks?|wk|woche|kw",
    "period": "period",
    "day": "day|dd|dy|doy|tag",
    "hour": "hours?|hr|hh",
    "minute": "minutes?|min",
    "second": "seconds?|sec",
}
_DATE_NAME = re.compile("date|datum|fecha|period|yyyy", re.IGNORECASE)


def field_named(name: str) -> str | None:
    """The part of a date that a column of this name holds."""
    return next((field for field, names in _FIELDS.items() if re.fullmatch(names, name, re.IGNORECASE)), None)


def _dates(periods: list[tuple[int, int] | None], unit: str) -> list[str]:
    """The first day of each (year, period)."""
    long_years = {period[0] for period in periods if period and period[1] == 53}
    # Epidemiologists' weeks have their 53rd in other years than ISO's. Then the file shows which years are long.
    counted = unit == "week" and any(datetime.date(year, 12, 28).isocalendar().week < 53 for year in long_years)
    first = min((period[0] for period in periods if period), default=0)

    def date(year: int, index: int) -> datetime.date:
        if unit == "day":
            return datetime.datetime.strptime(f"{year} {index}", "%Y %j").date()
        if unit != "week":
            return datetime.date(year, (index - 1) * 12 // _PER_YEAR[unit] + 1, 1)
        if not counted:
            return datetime.date.fromisocalendar(year, index, 1)
        weeks = 52 * (year - first) + sum(long < year for long in long_years) + index - 1
        return datetime.date.fromisocalendar(first, 1, 1) + datetime.timedelta(weeks=weeks)

    return [date(*period).isoformat() if period and 1 <= period[1] <= _PER_YEAR[unit] else "" for period in periods]


def _matches(pattern: str, cells: list[str]) -> list[re.Match | None]:
    """Empty unless most of the cells match. The first few decide that cheaply for a plain column."""
    expression = re.compile(pattern, re.IGNORECASE)
    if not any(map(expression.fullmatch, cells[:20])):
        return []
    matches = list(map(expression.fullmatch, cells))
    return matches if sum(map(bool, matches)) >= min(_MOSTLY * len(cells), max(len(cells) - 1, 2)) else []


def decoded(cells: list[str], name: str, code: str | None, may_be_numbers: bool) -> tuple[list[str], str] | None:
    """The dates and their unit, or None if the cells are not codes.

    `code` is the user's choice. If only the order of the times matters, doubtful codes `may_be_numbers`.
    """
    if code == "number":
        return None
    found = _lettered(cells) or _compact(cells, name, code) or _fractional(cells, name, code)
    if found is None and (matches := _matches(_YEAR + r"([-:/_ ]?)(\d{1,3})", cells)):
        periods = [(int(match[1]), int(match[3])) if match else None for match in matches]
        if len(cells) > 2 and all(period and period[1] == (period[0] + 1) % 100 for period in periods):
            return [f"{cell[:4]}-01-01" for cell in cells], "year"  # financial years, such as 1999/00
        units = [code] if code else _possible_units([match for match in matches if match], name)
        if len(units) > 1 and not may_be_numbers:
            raise ValueError(
                f"Times such as {cells[len(cells) // 2]!r} are ambiguous: they may count {'s or '.join(units)}s. "
                f"Say which with time_code= (--time-code): {', '.join(map(repr, units))}."
            )
        unit = units[0] if len(units) == 1 or "number" not in units else "number"
        found = None if unit == "number" else (_dates(periods, unit), unit)
    if found is None and code is not None:
        raise ValueError(f"Times such as {cells[0]!r} are not a year followed by a {code}. Leave out time_code.")
    return found


def _lettered(cells: list[str]) -> tuple[list[str], str] | None:
    """1999M12, 1999-Q4, 1999W52, 1999-W52-3, Q4 1999, 4Q99."""
    for pattern in (
        r"(?P<year>\d{4})\W?(?P<letter>[MQTHSW])(?P<index>\d\d?)(-(?P<day>[1-7]))?",
        r"(?P<letter>[MQTHSW])(?P<index>\d\d?)\W?(?P<year>\d{4})",
        r"(?P<letter>[QH])(?P<index>\d)\W{0,2}(?P<year>\d\d)",
        r"(?P<index>\d)(?P<letter>[QH])\W?(?P<year>\d{4}|\d\d)",
    ):
        if matches := _matches(pattern, cells):
            letter = next(match["letter"].upper() for match in matches if match)
            periods = [
                (full_year(m["year"]), int(m["index"])) if m and m["letter"].upper() == letter else None
                for m in matches
            ]
            days = [int(match.groupdict().get("day") or 1) - 1 if match else 0 for match in matches]
            dates = zip(_dates(periods, _LETTERS[letter]), days, strict=True)
            return [date and str(np.datetime64(date) + np.timedelta64(day, "D")) for date, day in dates], _LETTERS[
                letter
            ]
    return None


def full_year(year: str) -> int:
    """Two-digit years fall in the century that ends with the present year."""
    latest = datetime.date.today().year
    return int(year) if len(year) > 2 else latest - (latest - int(year)) % 100


def _evenly_spaced(numbers: list) -> bool:
    return len(np.unique(np.diff(np.unique(numbers)))) <= 1


def _compact(cells: list[str], name: str, code: str | None) -> tuple[list[str], str] | None:
    """YYYYMMDD, with or without hours, minutes and seconds, and YYMMDD."""
    day, clock = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", r"([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?"
    matches = _matches(r"(1[6-9]\d\d|2[01]\d\d)" + day, cells)
    if not matches and code in (None, "day"):
        matches = _matches(_YEAR + day + clock, cells) or _matches(r"(\d\d)" + day, cells)
        numbers = [int(match[0]) for match in matches if match]
        # A counter may look so for a while, and YYMMDD may be the weeks or months of a year.
        plain = _evenly_spaced(numbers) and not _DATE_NAME.search(name) or len(numbers) < 4
        if code is None and (plain or _matches(_YEAR + r"\d\d", cells)):
            return None
    if not matches:
        return None

    def spelt(year: str, month: str, day: str, *clock: str | None) -> str:
        return f"{full_year(year)}-{month}-{day} " + ":".join(part or "00" for part in (*clock, None, None, None)[:3])

    return [spelt(*match.groups()) if match else "" for match in matches], "day"


def _fractional(cells: list[str], name: str, code: str | None) -> tuple[list[str], str] | None:
    """1999.12 and 1999.4, if most rows follow each other as months or quarters. Decimal years do not."""
    matches = _matches(_YEAR + r"[.,](\d\d?)", cells)
    # A spreadsheet writes October as 1999.1.
    for unit, digits in (("month", 2), ("month", 1), ("quarter", 1), ("week", 2)) if matches else ():
        periods = [(int(match[1]), int(match[2].ljust(digits, "0"))) if match else None for match in matches]
        years, indices = np.unique([period for period in periods if period], axis=0).T
        valid = np.mean((indices >= 1) & (indices <= _PER_YEAR[unit])) >= _MOSTLY
        follows, turns = np.diff(years * min(_PER_YEAR[unit], 52) + indices) == 1, np.diff(years) > 0
        shown = follows[turns].any() or (not turns.any() and (unit in name.lower() or _DATE_NAME.search(name)))
        if valid and (code == unit or (code is None and shown and follows.mean() > 0.5)):
            return _dates(periods, unit), unit
    return None


def _possible_units(matches: list[re.Match], name: str) -> list[str]:
    """What a year followed by a count may mean, the likeliest first."""
    years, indices = np.array([(int(match[1]), int(match[3])) for match in matches]).T
    mark, width = matches[0][2], max(len(match[3]) for match in matches)
    plain = ["number"] * (mark == "")

    def fit(unit: str) -> bool:
        return np.mean((indices >= 1) & (indices <= _PER_YEAR[unit])) >= min(_MOSTLY, 1 - 1 / max(len(indices), 5))

    allowed = {1: ["quarter"] + ["month"] * bool(mark), 2: ["month", "quarter", "week"], 3: ["day"]}[width]
    units = [unit for unit in allowed if fit(unit)]
    if not units or (plain and (years.min() < 1600 or (indices == 0).mean() > 1 - _MOSTLY)):
        return plain or ["month"]
    if named := [unit for unit in units if re.search(f"{unit}|y{unit[0]}+$", name, re.IGNORECASE)]:
        return named[:1]
    if mark in ("-", "/") and "month" in units and (width == 2 or "quarter" not in units):
        return ["month"]
    is_dated = bool(mark or _DATE_NAME.search(name))
    if np.ptp(years) == 0:
        if "month" in units and "quarter" not in units and is_dated:
            return ["month"]
        return plain if width == 3 and not is_dated else units + plain
    if plain and not is_dated and _evenly_spaced([int(match[0]) for match in matches]):
        return units + plain
    if "month" in units:
        return [unit for unit in units if unit != "week"]
    # Weeks and days that never come near the end of a year are something else, such as YYMMDD.
    if units == ["week"] and indices.max() < 40:
        return ["week", "day", *plain]
    return units + ["half"] * bool(indices.max() <= 2) + plain * bool(width == 3 and indices.max() < 300)


def holds_field(field: str, cells: list[str]) -> bool:
    """Whether a column that is named as a part of a date holds that part."""
    pattern = {"year": r"\d{4}(\.0)?", "month": r"M?\d\d?(\.0)?|[a-z]{3,9}\.?", "period": r"[MQW]?\d\d?"}
    return bool(_matches(pattern.get(field, r"[QW]?\d{1,3}(\.0)?"), cells))


def joined_parts(columns: dict[str, list[str]], code: str | None) -> list[str]:
    """Dates from columns of years and of the smaller fields."""
    unit = next((field for field in ("month", "quarter", "week", "period", "day") if field in columns), "year")

    def number(cell: str) -> int:
        if cell[:3].lower() in _MONTHS:
            return _MONTHS.index(cell[:3].lower()) + 1
        return int(match[1]) if (match := re.fullmatch(r"[MQW]?(\d{1,4})(\.0)?", cell, re.IGNORECASE)) else -1

    years, indices = ([number(cell) for cell in columns[field]] for field in ("year", unit))
    if unit == "period":
        codes = [f"{year}:{cell.upper()}" for year, cell in zip(years, columns[unit], strict=True)]
        return (decoded(codes, "", code, False) or (codes,))[0]
    periods = [(year, index) if year > 0 else None for year, index in zip(years, indices, strict=True)]
    dates = _dates(periods, unit) if unit != "year" else [f"{year}-01-01" for year in years]
    if unit == "month" and "day" in columns:
        dates = [date and f"{date[:8]}{number(day):02}" for date, day in zip(dates, columns["day"], strict=True)]
    if "hour" not in columns:
        return dates
    clock = zip(*(columns.get(field, ["0"] * len(dates)) for field in ("hour", "minute", "second")), strict=True)
    return [
        f"{date} " + ":".join(f"{number(part):02}" for part in fields)
        for date, fields in zip(dates, clock, strict=True)
    ]
