"""Draws of a hidden path given its noisy integrals, by the block updates of Section 4.2."""

from .energy import LONGEST_BLOCK, states_at
from .smoother import (
    REVERT,
    Setting,
    chain_batch,
    check_draws,
    complete_likelihood,
    drawn,
    filtered_likelihood,
    simulated_integrals,
    steps_for,
)
