"""Small tables as text and as HTML."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import is_traced


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = [[_cell(value) for value in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines]
        return "\n".join([self.title, *body, *self.notes])

    def html(self) -> str:
        def row(tag: str, values: Sequence[Any]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(_cell(v))}</{tag}>" for v in values) + "</tr>"

        body = "".join(row("td", values) for values in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<div><b>{html.escape(self.title)}</b><table><thead>{row('th', self.header)}</thead>"
            f"<tbody>{body}</tbody></table>{notes}</div>"
        )


class Tabular:
    """A result that shows as a table, in a terminal and in a notebook."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(<traced>)" if is_traced(self) else self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
