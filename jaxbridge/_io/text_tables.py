"""Delimited text as people save it: any common encoding, separator, title rows and comments."""

import collections
import csv
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer

MOST_BYTES = 2**28
_SEPARATORS = ("\t", ";", "|", ",", " ")
# A spreadsheet's error values begin with # too.
_COMMENT = re.compile(r'[ "]*(//|%|#(?!REF!|VALUE!|N/A|DIV/0!|NAME\?|NUM!|NULL!|#+[,;\t]-?\d))')
_SNIFFED_LINES = 200
_FOREIGN = {
    b"PK\x03\x04": "a zip file or a damaged Excel file",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}
# Any other encoding would be a guess, and could turn a currency sign or a no-break space into a letter.
_READINGS: Any = {
    "cp_isolation": ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"],
    "threshold": 99,
    "preemptive_behaviour": False,
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path, encoding: str | None) -> str:
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB. Load it with pandas, and pass arrays."
        )
    raw = path.read_bytes()
    for magic, kind in _FOREIGN.items():
        if raw.startswith(magic):
            raise ValueError(f"{path} is {kind}, not text. Save it as CSV or .xlsx.")
    try:
        text = (
            raw.decode(encoding)
            if encoding
            else str(max(charset_normalizer.from_bytes(raw, **_READINGS), key=_plainness))
        )
    except (ValueError, LookupError):
        raise ValueError(f"{path} cannot be read as {encoding} text. Give its encoding, or save it as UTF-8.") from None
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _plainness(reading: charset_normalizer.CharsetMatch) -> tuple[float, bool]:
    """The library ranks its readings by how much they look like prose. A table is mostly digits and separators."""
    text = str(reading)
    return (len(text.encode("ascii", "ignore")) - text.count("\0")) / max(len(text), 1), reading.encoding != "latin_1"


def starts_like_data(cell: str) -> bool:
    """Whether a cell could be a number or a date."""
    return bool(
        re.match(
            r"[-+−(]?[$€£]?\s?[.,]?\d|[^\W\d]{3,9}\.?,?[ -]([^\W\d]{3,9}\.? )?\d{1,4}\b.{0,24}$|[MQTHSW]\d\d?\W?\d{4}$"
            r"|[QH][1-4]\W{0,2}\d\d$",
            cell,
        )
    )


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [re.sub(r"(?<=\d) (?=\d{1,2}:\d\d)", "T", line.strip()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error:
        rows = []
    if len(rows) != len(lines):  # a stray quotation mark swallowed a line break
        rows = [line.replace('"', "").split(separator) for line in lines]
    return [[cell.strip().strip("'").removeprefix('="').removesuffix('"') for cell in row] for row in rows]


def _sniffed(lines: list[str]) -> str:
    """The first separator that cuts most of the lines with numbers into the same several cells."""
    middle = max(len(lines) // 2 - _SNIFFED_LINES, 0)
    sample = [line for line in lines[middle : middle + 2 * _SNIFFED_LINES] if re.search(r"\d", line)]
    for separator in _SEPARATORS:
        rows = [row for row in _split(sample, separator) if any(map(starts_like_data, row))]
        widths = collections.Counter(sum(map(bool, row)) > 1 for row in rows)
        if widths[True] > len(rows) / 3:
            return separator
    return "\t"


def read_rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and their separator. A comment that names the columns stays."""
    numbered = [(number, line) for number, line in enumerate(re.split(r"\r\n|\r|\n", read_text(path, encoding)), 1)]
    numbered = [(number, line) for number, line in numbered if line.strip(' \t,;\xa0"')]
    is_comment = [bool(_COMMENT.match(line)) for _, line in numbered]
    if all(is_comment):
        raise ValueError(f"{path} holds no data.")
    first = is_comment.index(False)
    if first and starts_like_data(numbered[first][1].strip(' "')):
        numbered[first - 1], is_comment[first - 1] = (
            (numbered[first - 1][0], numbered[first - 1][1].lstrip("#/% ")),
            False,
        )
    numbers, lines = map(
        list, zip(*(pair for pair, skipped in zip(numbered, is_comment, strict=True) if not skipped), strict=True)
    )
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))
    separator = declared[1] if declared else _sniffed(lines)
    return list(map(Row, numbers, _split(lines, separator)))[bool(declared) :], separator
