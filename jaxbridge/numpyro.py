"""A distribution for NumPyro. It needs the `numpyro` extra, and `import jaxbridge.numpyro`."""

from ._inference.verbs.distribution import DiffusionSeries

__all__ = ["DiffusionSeries"]
