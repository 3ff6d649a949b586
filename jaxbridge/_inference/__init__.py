"""The verbs that learn from data, and what their algorithms share. Each algorithm has a folder."""

from .bands import drift_band
from .fitting import fit
from .hidden_paths import forecast, smooth
from .integrated import fit_integrated
from .posterior import Posterior
from .results import Fit, History, PathSample, tail_probability
from .splicing import INFERENCE_METHODS
