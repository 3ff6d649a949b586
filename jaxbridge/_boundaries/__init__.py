"""One-dimensional models that absorb or wrap around. All of it reads an `atlas`, and a periodic model its `circle`.

`densities`, those of passage times among them, pose `problems`, whose moves `solving` takes through `meshing` and
then `green`, on `sweeps`. Free paths take `steps`.
"""

from . import circle
from .atlas import Atlas, bounded_window, even_window, line_of, make_atlas, wall_origins
from .densities import CellGroup, Settled, gradient_of, log_densities, merged, settle
from .problems import MoveProblem, problem_of
from .solving import Solution
from .steps import Terrain, is_singular, longest_step, make_terrain
