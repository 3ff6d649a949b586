"""The ways to climb a likelihood, one file each. One `driver` runs them, and alone says whether a fit has converged."""

from .differences import quadratic_through
from .driver import MAXIMISERS, maximise, maximiser_for
from .each_driver import maximise_each
from .interface import Ascent, FitOptions, Iteration
