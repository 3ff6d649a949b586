"""The rows of an Excel workbook, as the text that a CSV file would hold."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from .._runtime import check_choice
from .text_tables import MOST_BYTES, Row


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise ValueError(f"{path} unpacks to more than the limit of {MOST_BYTES >> 20} MiB. Save it as CSV.")
    return True


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _rows_of(sheet: Any) -> list[Row]:
    """Without the empty rows, and the empty columns on either side."""
    sheet.reset_dimensions()  # some programs record the wrong ones
    rows = [Row(line, list(map(_as_text, cells))) for line, cells in enumerate(sheet.iter_rows(values_only=True), 1)]
    used = {index for row in rows for index, cell in enumerate(row.cells) if cell}
    columns = slice(min(used, default=0), max(used, default=0) + 1)
    return [Row(line, (cells + [""] * columns.stop)[columns]) for line, cells in rows if any(cells)]


def read_workbook(path: Path, sheet: str | int | None) -> list[Row]:
    """The rows of that sheet, or of the only one with numbers. A formula gives the value that was saved with it."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError(f"{path} is an Excel file, which needs openpyxl. Install it: pip install openpyxl") from None
    try:
        # openpyxl warns of styles and extensions that it drops, which hold no data.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            sheets = {one.title: one for one in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets}
            if sheet is not None:
                return _rows_of(sheets[_sheet_name(list(sheets), sheet)])
            found = {name: _rows_of(one) for name, one in sheets.items() if one.sheet_state == "visible"}
    except (zipfile.BadZipFile, KeyError, ParseError) as error:
        raise ValueError(f"{path} is a damaged Excel file ({error}). Save it again, or as CSV.") from None
    filled = [name for name, rows in found.items() if sum(map(_has_number, rows)) >= max(2, len(rows) / 4)]
    if len(filled) != 1:
        which = f"several sheets of numbers: {', '.join(filled)}" if filled else "no sheet of numbers"
        raise ValueError(f"{path} has {which}. Choose one with sheet= (--sheet).")
    return found[filled[0]]


def _has_number(row: Row) -> bool:
    return any(cell.lstrip("-")[:1].isdigit() and len(cell.split()) < 3 for cell in row.cells)


def _sheet_name(names: list[str], sheet: str | int) -> str:
    if sheet not in names and str(sheet).isdigit() and int(sheet) < len(names):
        return names[int(sheet)]
    check_choice("sheet", sheet, names)
    return str(sheet)
