"""A model as functions of (t, x, p) with a state shape: its parameters, its steps, and how a path can fail."""

from .closed_forms import ClosedForms
from .intervals import Intervals, flat_intervals, valid_intervals, with_stand_ins
from .model import (
    Model,
    check_domain,
    check_model,
    given_params,
    inner_domain,
    is_additive,
    with_leaves,
    works_in_float64,
)
from .parameters import Bounds, entry_name, leaf_name, named_values
from .schemes import SCHEMES, Step
from .status import SKIPPED, Status, flagged
