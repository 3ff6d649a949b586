"""Learning the parameters of a hidden diffusion: the first guess, the climb, the checks, and the posterior's target."""

from .fitting import Options, checked_count, maximise, precision_for
from .posterior import posterior_peak, posterior_terms
from .unbounded import Unbounded
