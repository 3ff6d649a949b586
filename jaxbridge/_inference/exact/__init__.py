"""Learning the parameters from exact values: a file for each kind of model."""

from . import bounded, general, scalar
from .rough import checked_guess, rough_fit
