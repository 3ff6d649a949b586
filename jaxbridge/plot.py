"""Plots in one call each. All take `ax=` and return the matplotlib axes."""

from ._plot.draws import autocorrelation, hidden_path, paths, qq, splice, trace
from ._plot.fits import drift, marginals, progress, residuals

__all__ = [
    "autocorrelation",
    "drift",
    "hidden_path",
    "marginals",
    "paths",
    "progress",
    "qq",
    "residuals",
    "splice",
    "trace",
]
