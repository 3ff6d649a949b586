"""Estimators of transition densities, with their gradients. The likelihoods of exact values are made of these."""

from . import girsanov
from .allocation import (
    LATTICE_FAILURE,
    Allotment,
    allocate,
    allotted_estimate,
    doubts_about,
    enough_samples,
    suits_weights,
)
from .estimators import FEW_INTERVALS, LEAST_PAIRS, Estimate, closed_density, guided_density, lattice_density
from .strain import strain
