"""A model as functions of (t, x, p) with a state shape: its parameters, its steps, and how a path can fail."""

from .closed_forms import ClosedForms
from .coefficients import check_indices
from .covariates import CALLED, Covariate
from .dates import first_year, in_years
from .degrees import AFFINE, CONSTANT, degree
from .intervals import Intervals, flat_intervals, valid_intervals, with_stand_ins
from .model import (
    Model,
    check_domain,
    check_model,
    check_scalar,
    diffusion_at,
    drift_at,
    epoch_of,
    given_params,
    inner_domain,
    is_additive,
    is_general,
    is_linear,
    may_jump,
    state_shape,
    with_epoch,
    with_leaves,
    works_in_float64,
)
from .parameters import Bounds, entry_name, leaf_name, named_values
from .schemes import SCHEMES, Step
from .status import SKIPPED, Status, explained, flagged
