"""Series that differ: by parameters that are `known` for each, and by random effects.

A `population` gives each series its parameters, and the `quadrature` integrates over its effects. The `batches` solve
many series at many parameters in one program.
"""

from .batches import EulerBatch, FilterBatch, FormulaBatch, LocalBatch, SeriesBatch, Solutions
from .effects import drawn, effects_frame, summarised
from .population import Population, bounded, deviation_name, spread_constraints, unbounded
from .problem import PanelProblem, as_known, as_panel
from .quadrature import (
    MOST_LEVEL,
    SCATTERED,
    Sites,
    adapted,
    centres_of,
    have_outgrown,
    log_totals,
    nodes_of,
    pulled_back,
)
