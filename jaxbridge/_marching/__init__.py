"""One-dimensional models with time, by marching their forward equation through it. Their ends may absorb and move.

In the `frames` the ends stand still. A solve has `cells` and a `timing`, and the `rates` between its cells drive the
`march`. Three meshes give the `accuracy`; `straight` lines serve the far tails. From those come `passage` times,
transition `densities`, and by `reversal` bridges. Paths take `walks`.
"""

from .accuracy import AIMED_ERROR, DOUBTFUL_ERROR, LogEstimate
from .cells import wall_distance
from .densities import MarchGroup, blind_fineness, densities_with_gradient, marched_densities, settled_densities
from .frames import Launch, coefficients, inner_state, model_with, plain_ends
from .levels import finenesses, least_steps
from .passage import PassageLogs, Shares, marched_passage, rough_passage
from .reversal import reversed_bridges
from .timing import Fineness
from .walks import MOST_STEPS, Itinerary, Walker, walked, walkers_from
