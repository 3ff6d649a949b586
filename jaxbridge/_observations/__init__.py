"""How data arise from a path: as its exact values, or as noisy integrals of it."""

from .exact import Series, as_series, check_informative, check_values, intervals_of, unchecked_series, values_name
from .frames import dated
from .integrated import (
    Integrals,
    as_averages,
    as_integrals,
    as_integrated_series,
    check_averages,
    integral_misfit,
    rough_states,
    trapezoid_weights,
)
