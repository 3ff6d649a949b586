"""The ways to climb a likelihood, one file each. One `driver` runs them, and alone says whether a fit has converged."""

from .differences import quadratic_through
from .driver import MAXIMISERS, maximise, maximiser_for
from .interface import Ascent, FitOptions
