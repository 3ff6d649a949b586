"""One table for all intervals of a one-dimensional model, whatever its boundaries.

The `landscape` holds the model, and the `kernel` table its transitions against a `reference`. From those come the laws
of single `points` and of a bridge's `endings`, by `halving` whole paths, and `densities`.
`cover` makes the tables for a batch.
"""

from .cover import (
    FEWEST_NODES,
    Resolution,
    Tables,
    landscape_for,
    placed,
    refinements,
    sides_of,
    tables_for,
    window_of,
    with_kernel,
)
from .densities import drift_from, log_share_between, unit_bridge_drift
from .endings import arrival, images, is_unreachable, winding
from .halving import Times, bridge_points
from .landscape import Landscape
