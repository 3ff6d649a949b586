"""The engine for general models: those with several components, or with time in their coefficients.

`linear` has the closed forms. Any other model is stepped by `scheme` on `meshes`. `guides` from the `backward` filter
steer its `proposals` along `routes`, which the host's `survey` finds by `pilots` and a `search`, before `halving`
settles the step. In two or three dimensions `grid_survey` finds all routes at once, as `grids` from a chain on the
`cells` of `boxes`. With time, `clock` makes steps end at breaks, and `pace` judges whether they follow the
coefficients.
"""

from .backward import combined, log_potential, steered, stepped_back, tether
from .batches import guides_for, slots_for, with_room
from .budget import SEARCH_SHARE, WorkBudget, allowance, work_of
from .checks import as_rows, check_rows, is_degenerate, rounding_faults
from .clock import FEWEST_CELLS, breaks_within, clock_of, has_breaks, just_inside, rounding_at, steps_through
from .free_paths import FREE_LANES, Schedule, free_paths, stepped
from .grids import AnyGrid
from .groups import Group, merged
from .guides import Guide, Routes, guide_along, regridded
from .linear import (
    flow_of,
    linear_bridges,
    linear_paths,
    linear_survey,
    log_density,
    outruns,
    pieces_for,
    stationary_moments,
)
from .local import Local, at_ends, level_for_rate, local_at
from .meshes import (
    HALVINGS,
    LEAST_LEVEL,
    MOST_LEVEL,
    Mesh,
    elapsed_at,
    finer_level,
    level_mesh,
    mesh_through,
    padded_mesh,
    room_for,
)
from .pace import Pace, hides_pulses, level_for_time, pace_of, steps_for_pulses, varies_fast
from .pilots import pilot_block, slot_lanes
from .proposals import LOST, propose
from .routes import straight_routes
from .scheme import (
    ahead,
    bounds,
    by_lanes,
    drift_of,
    in_lanes,
    increment,
    is_bounded,
    is_small,
    mirrored,
    noise_matrix,
    normals_of,
    packed,
    sizes,
    state_at,
    unpacked,
)
from .survey import survey, where_surveyed
from .traced import BLIND_LEVEL, Scales, blind_routes, input_status, is_rounded, rate_at, scales_of, within_reach
