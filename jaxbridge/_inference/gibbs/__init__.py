"""The posterior's kernels: `sweeps` over bridges and parameters in turn, and `marginal` moves without bridges."""

from .emulation import Emulator
from .marginal import MarginalTarget, run_marginal_chains
from .planning import most_steps, plan_target, steps_wanted
from .priors import Prior, check_priors, make_prior
from .sweeps import Target, run_sweeps, start_chain
