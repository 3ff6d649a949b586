"""How data arise from a hidden path. Pass one of these as `observation=`."""

from ._observations import Custom, Exact, Integrated, Normal, Poisson

__all__ = ["Custom", "Exact", "Integrated", "Normal", "Poisson"]
