"""How data arise from a path: as its exact values, or as noisy integrals of it."""

from .dates import in_years
from .exact import (
    Series,
    as_series,
    check_informative,
    check_values,
    intervals_of,
    paired_rows,
    unchecked_series,
    values_name,
)
