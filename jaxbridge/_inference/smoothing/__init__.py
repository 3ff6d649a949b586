"""Draws of a hidden path given data that depend on all of it."""

from .crossing import plan_blocks
from .hidden import LONGEST_BLOCK, states_at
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
