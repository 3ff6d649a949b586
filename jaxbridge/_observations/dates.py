"""Calendar time as years."""

from typing import Any

import numpy as np
import pandas as pd

_YEAR = np.timedelta64(31_557_600, "s")  # 365.25 days


def in_years(times: Any) -> Any:
    """Dates and time spans as years since the earliest. Anything else is returned as it is."""
    kind = pd.api.types.infer_dtype(times) if isinstance(times, list | np.ndarray | pd.Index | pd.Series) else ""
    if kind == "period":
        moments = pd.PeriodIndex(times).asfreq("us", "start").asi8.view("datetime64[us]")
    elif kind in ("datetime64", "datetime", "date"):
        moments = _in_utc(times)
    elif kind in ("timedelta64", "timedelta"):
        moments = pd.TimedeltaIndex(times).to_numpy()
    else:
        return times
    known, ticks = ~np.isnat(moments), moments.view(np.int64)
    # A signed count of nanoseconds overflows after 292 years. An unsigned one spans all that they can hold.
    elapsed = (ticks - ticks.min(where=known, initial=np.iinfo(np.int64).max)).view(np.uint64)
    year = _YEAR.astype(f"timedelta64[{np.datetime_data(moments.dtype)[0]}]").astype(np.int64)
    return np.where(known, elapsed / year, np.nan)


def _in_utc(dates: Any) -> np.ndarray:
    try:
        return pd.to_datetime(pd.Index(dates), utc=True).tz_localize(None).to_numpy()
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 reads many dates as nanoseconds, but one date as it needs
        return np.array([pd.Timestamp(date).asm8 for date in dates], "datetime64[us]")
