"""Filters for hidden states: their likelihood, its gradient, their paths and their forecasts.

`choice` picks one of three that share an `interface`: `exact` on `kalman`, the `lattice`, or `guided`, which runs
`particles` along `guides` that `piloting` finds. All step through a `timeline`.
"""

from .choice import Choice, check_method, choose, compile_score, pieces_of, sound_filter, unsound
from .clouds import rough_cloud
from .guided import Guided, along
from .interface import Filter, Height, intervals_between, quantile_residuals_of, summaries_of
from .kalman import is_exact
from .piloting import PILOT_LANES, Pilots
from .possibility import check_possible
from .stand_in import stand_in_filter
from .timeline import Layout, Nodes, Rows, layout_of, nodes_of, rows_of
