from . import models
from ._bridges.sampling import sample_bridges, plan_bridges
from ._bridges.status import Status
from ._numerics.checks import AccuracyWarning
from ._paths.simulate import simulate
from .models._diffusion import Diffusion
from ._inference.fitting import fit, e_step, m_step, linear_statistics
from ._inference.likelihood import log_likelihood, log_transition_density, plan_likelihood
from ._inference.checking import impute, residuals
from ._inference.posterior import sample_posterior
from ._inference.priors import NormalPrior
from ._inference.integrated import fit_integrated, smooth_integrated, simulate_integrated
