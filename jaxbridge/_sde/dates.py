"""Calendar time as years."""

from typing import Any

import numpy as np
import pandas as pd

_YEAR = np.timedelta64(31_557_600, "s")  # 365.25 days


def _moments(times: Any) -> np.ndarray | None:
    """Dates or time spans in NumPy's types, and None for anything else."""
    kind = pd.api.types.infer_dtype(times) if isinstance(times, list | np.ndarray | pd.Index | pd.Series) else ""
    if kind == "period":
        return pd.PeriodIndex(times).asfreq("us", "start").asi8.view("datetime64[us]")
    if kind in ("datetime64", "datetime", "date"):
        return _in_utc(times)
    return pd.TimedeltaIndex(times).to_numpy() if kind in ("timedelta64", "timedelta") else None


def first_year(times: Any) -> int | None:
    """The year of the earliest date, or None if these are no dates."""
    moments = _moments(times)
    if moments is None or moments.dtype.kind != "M" or np.isnat(moments).all():
        return None
    return int(moments[~np.isnat(moments)].min().astype("datetime64[Y]").astype(int)) + 1970


def years_between(earlier: int, later: int) -> float:
    """From one 1 January to another."""
    days = np.array([earlier - 1970, later - 1970], "datetime64[Y]").astype("datetime64[D]")
    return float((days[1] - days[0]) / _YEAR)


def in_years(times: Any, epoch: int | None = None) -> Any:
    """Dates and time spans as years since the earliest, or since 1 January of `epoch`. Numbers stay as they are."""
    if (moments := _moments(times)) is None:
        return times
    known, ticks = ~np.isnat(moments), moments.view(np.int64)
    # A signed count of nanoseconds overflows after 292 years. An unsigned one spans all that they can hold.
    elapsed = (ticks - ticks.min(where=known, initial=np.iinfo(np.int64).max)).view(np.uint64)
    year = _YEAR.astype(f"timedelta64[{np.datetime_data(moments.dtype)[0]}]").astype(np.int64)
    first = 0.0
    if epoch is not None and moments.dtype.kind == "M" and known.any():
        first = (moments[known].min().astype("datetime64[us]") - np.datetime64(epoch - 1970, "Y")) / _YEAR
    return np.where(known, first + elapsed / year, np.nan)


def _in_utc(dates: Any) -> np.ndarray:
    try:
        return pd.to_datetime(pd.Index(dates), utc=True).tz_localize(None).to_numpy()
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 reads many dates as nanoseconds, but one date as it needs
        return np.array([pd.Timestamp(date).asm8 for date in dates], "datetime64[us]")
