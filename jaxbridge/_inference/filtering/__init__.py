"""The kernels and the planning of the three filters, which `likelihoods` offers to the verbs.

`kalman` is exact for linear models, and a `stand_in` for the others. The `lattice` serves one dimension. `particles`
run along `guides` that `piloting` finds. All step through a `timeline`.
"""

from .forecasts import summaries_of, tails_over
from .grids import normal_law
from .kalman import is_exact, is_rounded, kalman_filter
from .meshing import intervals_between, pieces_of, steps_for
from .moments import prior_moments, rough_moments
from .piloting import exact_pilot
from .possibility import check_possible
from .stand_in import filtered, stand_in_filter
from .timeline import BLOCK, Layout, Nodes, Rows, layout_of, nodes_of, over_blocks, rows_of
