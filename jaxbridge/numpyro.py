"""Distributions for NumPyro. They need the `numpyro` extra, and `import jaxbridge.numpyro`."""

from ._inference.verbs.distribution import DiffusionSeries, PassageTrials

__all__ = ["DiffusionSeries", "PassageTrials"]
