"""One file a method. Each says what it can serve and at what cost, prepares, and draws: see `interface.py`."""

from .approximate import spliced_paths, until_meeting
from .bounded_guided import without_boundaries
from .crossing import Crossing, Stationary, count_until_hit, crossing_status, needed_steps, rounded_substeps
from .guided import Guided
from .interface import ChartMethod, Draws, Job, Method
from .mcwm import MCWM, MCWM_HITS, hit_fractions
from .table import METHODS, check_method, method_named, methods_for
