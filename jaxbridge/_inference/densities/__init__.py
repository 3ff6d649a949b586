"""Estimators of transition densities, with their gradients. The likelihoods of exact values are made of these."""

from . import girsanov
from .allocation import (
    Allotment,
    allocate,
    allotted_estimate,
    doubts_about,
    enough_samples,
)
from .estimators import FEW_INTERVALS, LEAST_PAIRS, Estimate, closed_density, guided_density, lattice_density
from .strain import strain
