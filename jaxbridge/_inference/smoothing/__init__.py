"""Draws of a hidden path given its noisy integrals, by the block updates of Section 4.2."""

from .crossing import plan_blocks
from .energy import LONGEST_BLOCK, states_at
from .smoother import (
    Setting,
    chain_batch,
    check_draws,
    complete_likelihood,
    count_handed_over,
    draw_batches,
    filtered_likelihood,
    prepare,
    steps_for,
)
from .starting import ReferenceProcess, integrated_guess, reference_process
