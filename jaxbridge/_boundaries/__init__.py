"""One-dimensional models that absorb or wrap around.

All read an `atlas`, and a periodic model its `circle`. `densities` are solved by `green` on cells from `meshing`. Free
paths take `steps`; bridges and filters move along a `chain`.
"""

from . import chain, circle
from .atlas import Atlas, bounded_window, make_atlas
from .densities import Group, Problem, Settled, Solution, gradient_of, log_densities, merged, problem_of, settle
from .steps import Terrain, is_singular, longest_step, make_terrain
