"""Transition densities and log-likelihoods, with their gradients."""

from . import girsanov
from .allocation import Allotment, allocate
from .bounded import doubts_about
from .densities import FEW_INTERVALS, LEAST_PAIRS, Estimate, closed_density, lattice_density
from .estimation import estimate
from .hidden import checked_hidden
from .plans import allocate_or_warn, enough_samples, planned_estimate
