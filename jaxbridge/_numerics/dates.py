"""Calendar time as years."""

from typing import Any

import numpy as np
import pandas as pd

_DAYS_IN_YEAR = 365.25


def in_years(times: Any) -> Any:
    """Dates and time spans as years since the earliest. Anything else is returned as it is."""
    kind = pd.api.types.infer_dtype(times) if isinstance(times, list | np.ndarray | pd.Index | pd.Series) else ""
    if kind == "period":
        times = pd.PeriodIndex(times).to_timestamp()
    elif kind in ("datetime64", "datetime", "date"):
        times = pd.to_datetime(pd.Index(times), utc=True)
    elif kind in ("timedelta64", "timedelta"):
        times = pd.TimedeltaIndex(times)
    else:
        return times
    return np.asarray((times - times.min()) / pd.Timedelta(days=_DAYS_IN_YEAR), np.float64)
