"""How data arise from a hidden path, or from its first passage. Pass one of these as `observation=`.

The parameters that their functions read stand in the model's `params`. Their methods are the library's own, and no
part of its interface.
"""

from ._observations import Custom, Exact, Integrated, Normal, Poisson
from ._passage import Passage

__all__ = ["Custom", "Exact", "Integrated", "Normal", "Passage", "Poisson"]
