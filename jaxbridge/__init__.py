"""Exact diffusion bridges in large batches, and likelihood inference for SDEs, in JAX.

Write a model as a `Diffusion`, or take one from `models`. Then `simulate` draws its paths and `sample_bridges` its
bridges. `log_likelihood`, `fit` and `sample_posterior` learn its parameters from data, and `smooth` and `forecast` draw
the path given those. `observe` has the laws of noisy data, `plot` the pictures, and `kernels` pure functions to build
on. Every function that draws takes a JAX key first.
"""

from . import kernels, models, observe, plot
from ._bridges.barriers import barrier_probability
from ._bridges.hit_probability import HitProbability, hit_probability
from ._bridges.planning.plans import BridgePlan
from ._bridges.result import BridgeInfo, Bridges
from ._bridges.sampling import plan_bridges, sample_bridges
from ._bridges.streaming import Chunk, stream_bridges
from ._inference.em.expectation import Expectation
from ._inference.em.linear import LinearStatistics
from ._inference.fits import Fits
from ._inference.gibbs.priors import NormalPrior
from ._inference.results import Fit, History, PathSample
from ._inference.verbs.bridge_drift import bridge_drift
from ._inference.verbs.em_steps import e_step, linear_statistics, m_step
from ._inference.verbs.exact_paths import impute
from ._inference.verbs.fit_each import fit_each
from ._inference.verbs.fitting import fit
from ._inference.verbs.hidden_paths import forecast, simulate_observed, smooth
from ._inference.verbs.integrated import fit_integrated, simulate_integrated, smooth_integrated
from ._inference.verbs.likelihood import log_likelihood, log_transition_density
from ._inference.verbs.likelihood_ratio import LikelihoodRatio, likelihood_ratio_test
from ._inference.verbs.passage import fit_passage
from ._inference.verbs.plans import LikelihoodPlan, plan_likelihood
from ._inference.verbs.posterior import Posterior, sample_posterior
from ._inference.verbs.residuals import residuals
from ._io.convert import to_arviz, to_pandas
from ._io.fit_files import load_fit, save_fit
from ._io.series_files import read_series
from ._io.store import StoredBridges, load_bridges, save_bridges
from ._passage.simulation import Trials, simulate_passage
from ._passage.verb import FirstPassage, first_passage
from ._paths.simulate import simulate
from ._runtime.cache import enable_compilation_cache
from ._runtime.checks import AccuracyWarning
from ._sde.closed_forms import ClosedForms
from ._sde.covariates import Covariate
from ._sde.status import Status
from ._version import __version__
from .models._diffusion import Diffusion

__all__ = [
    "AccuracyWarning",
    "BridgeInfo",
    "BridgePlan",
    "Bridges",
    "Chunk",
    "ClosedForms",
    "Covariate",
    "Diffusion",
    "Expectation",
    "FirstPassage",
    "Fit",
    "Fits",
    "History",
    "HitProbability",
    "LikelihoodPlan",
    "LikelihoodRatio",
    "LinearStatistics",
    "NormalPrior",
    "PathSample",
    "Posterior",
    "Status",
    "StoredBridges",
    "Trials",
    "__version__",
    "barrier_probability",
    "bridge_drift",
    "e_step",
    "enable_compilation_cache",
    "first_passage",
    "fit",
    "fit_each",
    "fit_integrated",
    "fit_passage",
    "forecast",
    "hit_probability",
    "impute",
    "kernels",
    "likelihood_ratio_test",
    "linear_statistics",
    "load_bridges",
    "load_fit",
    "log_likelihood",
    "log_transition_density",
    "m_step",
    "models",
    "observe",
    "plan_bridges",
    "plan_likelihood",
    "plot",
    "read_series",
    "residuals",
    "sample_bridges",
    "sample_posterior",
    "save_bridges",
    "save_fit",
    "simulate",
    "simulate_integrated",
    "simulate_observed",
    "simulate_passage",
    "smooth",
    "smooth_integrated",
    "stream_bridges",
    "to_arviz",
    "to_pandas",
]
