"""The verbs that draw bridges. They check a request, have it planned and executed, and report on the result."""

from .assessment import Assessment, assess
from .choice import GOOD_EFFICIENCY
from .cover import Part, charted_parts, lattice_cover, part_on, window_for
from .crossing import needed_substeps
from .edges import EDGE_TOLERANCE, edge_chance
from .guided import WALL_TOLERANCE
from .kernels import Splice
from .request import as_intervals
from .result import Bridges
from .sampling import sample_bridges, with_times
from .streaming import Chunk, Layout, Tiling
from .tasks import METHODS, Tasks
