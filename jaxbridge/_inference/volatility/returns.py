"""The changes of the price from each row that has one to the next."""

import numpy as np

from ..._runtime import Array, capacity, float_type, padded_rows, record
from ..filtering import Rows

_SAME = 1e-3  # durations this close, as a ratio, share a kernel


@record
class Returns:
    """Those that are not `live` only fill a program's room."""

    start: Array  # the row
    end: Array
    series: Array  # that begins with it, or -1
    kind: Array  # of its duration
    live: Array
    durations: Array  # of each kind
    first_rows: Array  # of each series
    seen: Array  # the rows' flags that it was made for
    unit: Array  # a typical change


def returns_of(rows: Rows) -> Returns | None:
    """None unless every series begins with a price, and some price changes."""
    seen = np.flatnonzero(rows.seen[:, 0])
    start, end = (x[~rows.opens[seen[1:]]] for x in (seen[:-1], seen[1:]))
    if not rows.seen[rows.opens].all() or not np.any(changes := rows.values[end, 0] - rows.values[start, 0]):
        return None
    order = np.argsort(lengths := np.asarray(rows.time[end] - rows.time[start], float))
    logs, kind = np.log(lengths[order]), np.empty(len(order), np.int32)
    # A cluster of durations is kept whole, unless it is wide.
    clusters = np.maximum.accumulate(np.where(np.diff(logs, prepend=-np.inf) > _SAME, logs, -np.inf))
    kind[order] = np.unique(clusters + _SAME * ((logs - clusters) // _SAME), return_inverse=True)[1]
    series = np.where(rows.opens[start], np.cumsum(rows.opens)[start] - 1, -1)
    live = np.arange(room := capacity(len(start), close=True)) < len(start)
    start, end, series, kind = padded_rows([x.astype(np.int32) for x in (start, end, series, kind)], room)
    durations = np.bincount(kind[live], lengths) / np.bincount(kind[live])
    durations, unit = (np.asarray(x, float_type()) for x in (durations, np.sqrt(np.mean(changes**2))))
    first_rows = np.flatnonzero(rows.opens).astype(np.int32)
    return Returns(start, end, np.where(live, series, 0), kind, live, durations, first_rows, rows.seen, unit)
