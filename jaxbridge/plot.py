"""Plots in one call each. All take `ax=` and return the matplotlib axes."""

from ._edges.plot_fits import drift, marginals, progress, residuals
from ._edges.plot_paths import autocorrelation, hidden_path, paths, qq, splice, trace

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
