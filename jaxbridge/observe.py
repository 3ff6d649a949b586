"""How data arise from a hidden path. Pass one of these as `observation=`."""

from ._observations.laws import Custom, Exact, Normal, Poisson

__all__ = ["Custom", "Exact", "Normal", "Poisson"]
