"""Plots in one call each. All take `ax=` and return the matplotlib axes: an array of them for several components."""

from ._plot.draws import autocorrelation, paths, phase_plane, qq, splice, trace
from ._plot.fits import drift, marginals, progress, residuals
from ._plot.hidden import hidden_path
from ._plot.series import by_series
from ._plot.trials import passage

__all__ = [
    "autocorrelation",
    "by_series",
    "drift",
    "hidden_path",
    "marginals",
    "passage",
    "paths",
    "phase_plane",
    "progress",
    "qq",
    "residuals",
    "splice",
    "trace",
]
