"""The columns of a panel that are constant within each series, such as a dose or a group."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .cells import MISSING, looks_numeric
from .columns import Columns, is_several, places_of
from .layout import Sheet


def constants_of(
    path: Path, sheet: Sheet, columns: Columns, wanted: Any, members: dict[str, np.ndarray], numbers: Callable[..., Any]
) -> pd.DataFrame:
    """A row for each series, whose `members` are rows of the sheet. True asks for every such column, text included."""
    used = {*columns.times.values(), *columns.values, columns.series, *[0] * sheet.has_row_numbers}
    every = [place for place in range(len(sheet.names)) if place not in used and sheet.names[place]]
    found = {}
    places = every if wanted is True else places_of(sheet, wanted)
    for place, asked in zip(
        places, every if wanted is True else wanted if is_several(wanted) else [wanted], strict=True
    ):
        cells, name = np.array([row.cells[place] for row in sheet.rows], object), sheet.names[place]
        is_given = np.array([cell.lower() not in MISSING for cell in cells])
        is_text = wanted is True and not any(map(looks_numeric, cells))
        entries, firsts = cells if is_text else numbers(list(cells)), []
        for label, rows in members.items():
            rows, series = rows[is_given[rows]], f"series {label!r}" if label else "the series"
            if not len(rows):
                fault = f"{path}: {series} has no {name}. Fill it in on one of its rows."
            elif not is_text and len(bad := rows[~np.isfinite(entries[rows])]):
                fault = f"{path}, line {sheet.rows[bad[0]].line}: {cells[bad[0]]!r} is not a number. Correct it."
            elif len(others := rows[entries[rows] != entries[rows[0]]]):
                lines = " and ".join(f"{cells[row]} on line {sheet.rows[row].line}" for row in (rows[0], others[0]))
                fault = (
                    f"{path}: {name} is not constant within {series}: it is {lines}. Correct it, or use a Covariate."
                )
            else:
                firsts.append(entries[rows[0]])
                continue
            if wanted is not True:
                raise ValueError(fault)
            break
        else:
            found[asked if isinstance(asked, str) else name] = firsts
    return pd.DataFrame(
        found, pd.Index(list(members), name=None if columns.series is None else sheet.names[columns.series])
    )
