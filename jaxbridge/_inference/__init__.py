"""Learning from data. The `verbs` pose a `problem`, and ask three tables: `likelihoods`, `maximisers` and `samplers`.

The other folders hold the algorithms that the rows of those tables are made of.
"""

from .bands import drift_band
from .fits import Fits
from .panels import spread_constraints
from .results import Fit, History, PathSample, tail_probability
from .splicing import INFERENCE_METHODS
from .verbs.fit_each import fit_each
from .verbs.fitting import fit
from .verbs.hidden_paths import forecast, smooth
from .verbs.integrated import fit_integrated
from .verbs.passage import trial_log_densities
from .verbs.posterior import Posterior
