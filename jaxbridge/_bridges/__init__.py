"""The verbs that draw bridges. They check a request, have it planned and executed, and report on the result."""

from .kernels import Splice
from .methods import (
    METHODS,
    Stationary,
    count_until_hit,
    crossing_status,
    needed_steps,
    spliced_paths,
    without_boundaries,
)
from .planning import BridgePlan, check_plan, planned_jobs
from .request import as_intervals, as_request, traced_keep, with_times
from .result import Bridges
from .sampling import sample_bridges
from .streaming import Chunk, ChunkLayout, Tiling
