"""A model as functions of (t, x, p) with a state shape: its parameters, its steps, and how a path can fail."""

from .boundaries import KINDS as BOUNDARY_KINDS
from .boundaries import as_boundaries, circular_mean, nearest_turn, wrapped
from .closed_forms import ClosedForms
from .coefficients import check_indices
from .covariates import CALLED, Covariate
from .dates import first_year, in_years
from .degrees import AFFINE, CONSTANT, degree
from .intervals import Intervals, flat_intervals, hull, valid_intervals, with_stand_ins
from .model import (
    Model,
    check_model,
    check_one_component,
    check_reflecting,
    check_scalar,
    diffusion_at,
    drift_at,
    ends_at,
    given_params,
    has_timed_ends,
    is_general,
    period_of,
    reflects,
    unless_reflecting,
    unless_scalar,
)
from .parameters import Bounds, entry_name, leaf_name, named_values
from .schemes import SCHEMES, Step, bounded_step
from .states import (
    absorbed_side,
    absorbing_ends,
    check_domain,
    finite_ends,
    inner_domain,
    kept_in_domain,
    moving_ends,
)
from .status import SKIPPED, Status, explained, flagged
from .timed_ends import (
    OUTSIDE,
    check_between_ends,
    check_ends_throughout,
    check_stays_absorbed,
    ends_and_sides,
    lie_between_ends,
    side_at,
    sides_of,
)
from .traits import (
    breaks_of,
    digest_of,
    epoch_of,
    is_additive,
    is_constant,
    is_linear,
    may_jump,
    state_shape,
    unrolled,
    with_epoch,
    with_leaves,
    works_in_float64,
)
