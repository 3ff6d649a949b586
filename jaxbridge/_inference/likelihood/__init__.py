"""Transition densities and log-likelihoods, with their gradients."""

from . import girsanov
from .allocation import Allotment, allocate
from .densities import LEAST_PAIRS, closed_density, lattice_density, tile_width
from .estimation import estimate
from .plans import planned_estimate
