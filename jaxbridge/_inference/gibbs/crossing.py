"""Section 4.1, the Gibbs sampler's bridges: one step of a pseudo-marginal chain for each interval, all at once.

Given the parameters, the bridges are independent. Each gets a spliced path as its proposal, which is accepted with
the probability min(1, T' / T). The parameters' own updates, conjugate for a linear drift, are in `sweeps.py`.
"""

import jax.numpy as jnp

from ..._numerics import walks
from ..._runtime import Array
from ..._scalar import UnitProcess
from ..densities import girsanov
from ..splicing import make_splicer

GIBBS_STEP, MOST_GIBBS_STEPS = 0.08, 256  # for `select_intervals`


def spliced_offsets(
    seed: Array,
    method: str,
    process: UnitProcess,
    lines: girsanov.Lines,
    duration: Array,
    offsets: Array,
    served: Array,
) -> tuple[Array, Array]:
    """Proposals for the (inner points, intervals) `offsets`, and the logs of their acceptance ratios."""
    splicer, steps = make_splicer(process, method), len(offsets) + 1
    clock = walks.Clock(jnp.full(steps, 1 / steps), duration)
    paths, log_ratio = splicer.proposed(seed, girsanov.positions(lines, offsets).T, clock, ~served)
    return (paths.T - girsanov.positions(lines, jnp.zeros_like(offsets)))[1:-1], log_ratio
