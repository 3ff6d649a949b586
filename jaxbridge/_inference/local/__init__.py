"""Transition densities in one dimension that need no plan: each interval is solved by itself, in its own `window`.

A `path_integral` serves most intervals, and a small `lattice` the rest, but for moves so unlikely that the path of
`least_action` says all. Nothing is random and nothing is shared, so
every interval may have parameters of its own.
"""

from .density import local_density
