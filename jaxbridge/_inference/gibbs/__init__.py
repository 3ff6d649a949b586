"""The priors, and the kernels of the Gibbs sampler: `sweeps` over bridges and parameters in turn."""

from .planning import most_steps, plan_target, steps_wanted
from .priors import Prior, check_priors, make_prior
from .sweeps import Target, run_sweeps, start_chain
