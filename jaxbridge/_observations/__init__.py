"""How data arise from a path: as its exact values, through an observation law, or as noisy integrals."""

from .counts import Poisson
from .custom import Custom
from .exact import (
    Series,
    check_informative,
    check_values,
    exact_series,
    intervals_of,
    plain_moves,
    values_name,
)
from .frames import indexed, is_rows, with_future
from .hidden import (
    Hidden,
    apart_from_error_bars,
    as_error_bars,
    as_hidden,
    as_law,
    check_first_state,
    check_initial,
    check_opening,
    each_series,
    first_state_of,
    hidden_series,
    seen_in_full,
)
from .initial import REMEDY as INITIAL_REMEDY
from .initial import FirstState, reads_component
from .integrated import (
    Integrals,
    Integrated,
    as_integrated_series,
    check_averages,
    integral_misfit,
    rough_states,
    trapezoid_weights,
)
from .laws import Law, Site
from .normal import Exact, Normal
