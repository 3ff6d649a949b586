"""Transition densities and log-likelihoods, with their gradients."""

from .allocation import Share, allocate
from .densities import LEAST_PAIRS, closed_density, lattice_density, tile_width
from .estimation import estimate
from .girsanov import (
    STEPS,
    Guide,
    Lines,
    Potential,
    action,
    antithetic_offsets,
    geometry,
    log_weights,
    make_guide,
    offsets_from,
    positions,
    simpson_weights,
)
