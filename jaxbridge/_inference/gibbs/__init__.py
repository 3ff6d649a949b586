"""Draws from the posterior, by updating bridges and parameters in turn."""

from .crossing import GIBBS_STEP, MOST_GIBBS_STEPS
from .priors import Prior, check_priors, make_prior
from .sweeps import Target, run_sweeps, start_chain
