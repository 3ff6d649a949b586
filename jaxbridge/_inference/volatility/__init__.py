"""A filter on a lattice for a price that is seen exactly, while its volatility is hidden and moves by itself.

Given the volatility's path, a change of the price is normal. Given only the path's two ends, it is nearly a mixture of
three normals, which the `kernels` hold for each pair of nodes of a `mesh`. So the `filter` carries the law of the
volatility alone. The names are those of finance, but any such pair of components will do.
"""

from . import filter, paths
from .coefficients import is_volatility_model, stand_in_terms
from .mesh import Extent, VolatilityMesh, mesh_for
from .returns import Returns, returns_of
