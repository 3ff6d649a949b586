"""Why a bridge is missing or doubtful."""

import enum
from typing import Any

from .._runtime import Array, hybrid, xp


class Status(enum.IntEnum):
    """The codes in `Bridges.status`. A missing bridge is NaN; a doubtful one is returned as drawn.

    Attributes:
        OK: The bridge was drawn, and nothing casts doubt on it.
        POOR_MIXING: Doubtful: a few proposals carry most of the weight.
        COARSE_STEP: Doubtful: the step is too long for the model's time scale.
        FAR_TAIL: Doubtful: both ends lie so far in a tail that crossing misses the paths that matter.
        NEAR_BOUNDARY: Doubtful: paths come near a boundary or a jump, where the method is not valid.
        UNRESOLVED: Doubtful: the model's tables, or float32 itself, are too coarse.
        NO_HIT: Doubtful: no stationary path hit a proposal within `max_tries`.
        NO_MEETING: Missing: the forward and the reversed path never met.
        ALL_REJECTED: Missing: EA1 rejected every proposal.
        NOT_FINITE: Missing: the path overflowed, or no proposal had any weight.
        OUTSIDE_PLAN: Missing: the plan no longer fits.
        NO_STATIONARY_LAW: Missing: crossing was asked of a model without a stationary law.
        INVALID_INPUT: Missing: under `jit`, an input that would have raised outside it.
        UNREACHABLE: Missing: the end is an absorbing boundary that the process cannot reach.

    Example:
        >>> import jaxbridge as jb
        >>> jb.Status(0).message
        'The bridge was drawn.'
        >>> jb.Status.NO_MEETING.is_missing
        True
    """

    OK = 0
    POOR_MIXING = 1
    COARSE_STEP = 2
    FAR_TAIL = 3
    NEAR_BOUNDARY = 4
    UNRESOLVED = 5
    NO_HIT = 6
    NO_MEETING = 7
    ALL_REJECTED = 8
    NOT_FINITE = 9
    OUTSIDE_PLAN = 10
    NO_STATIONARY_LAW = 11
    INVALID_INPUT = 12
    UNREACHABLE = 13

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """An entry of `Bridges.status` is an array, which not every Python looks up by its value."""
        return next((status for status in cls if status.value == value), None)

    @property
    def is_missing(self) -> bool:
        """Whether a bridge with this status is NaN."""
        return self >= Status.NO_MEETING

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


SKIPPED = 127  # in place of a status: the interval only pads a block, or another job draws it
_AUTO = 'Use method="auto".'
_MESSAGES = {
    Status.OK: "The bridge was drawn.",
    Status.POOR_MIXING: f"A few proposals carry most of the weight, so the chains mix poorly. {_AUTO}",
    Status.COARSE_STEP: f"The step is too long for the model's time scale. Raise substeps or num_steps. {_AUTO}",
    Status.FAR_TAIL: (
        f"Both ends lie far in a tail of the stationary law, where crossing misses the paths that matter. {_AUTO}"
    ),
    Status.NEAR_BOUNDARY: (
        f"Paths come near a boundary of the domain or a jump in a coefficient, where this method is not valid. {_AUTO}"
    ),
    Status.UNRESOLVED: (
        "The model's tables, EA1's room for points or float32 itself is too coarse for this interval. Draw it in a "
        'call of its own and outside jit, give method="lattice" if a coefficient jumps, split it into shorter '
        "intervals, or enable float64 (jax_enable_x64)."
    ),
    Status.NO_HIT: (
        f"No stationary path hit a proposal within max_tries, which biases the weights. Raise max_tries. {_AUTO}"
    ),
    Status.NO_MEETING: (
        f"The forward and reversed paths never met within max_tries: the ends are too far apart for the "
        f"duration. {_AUTO}"
    ),
    Status.ALL_REJECTED: f"Every proposal was rejected within max_tries: the interval is too long. {_AUTO}",
    Status.NOT_FINITE: f"The path overflowed, or no proposal had a positive weight. {_AUTO}",
    Status.OUTSIDE_PLAN: (
        "The plan no longer fits: with these ends and parameters, paths leave the range that it was made for. "
        "Make a new plan."
    ),
    Status.NO_STATIONARY_LAW: f"The speed measure is infinite, but crossing needs a stationary law. {_AUTO}",
    Status.INVALID_INPUT: (
        "An end is outside the domain or leaves an absorbing boundary, the duration or the diffusion coefficient is "
        "not positive, or an input is NaN. Call outside jit for the details."
    ),
    Status.UNREACHABLE: (
        "The bridge ends on an absorbing boundary that the process cannot reach at these parameters. Check them, and "
        "the end."
    ),
}
_SHORTER = "Split the interval at a known state if you have one."
_FOR_GENERAL_MODELS = {
    Status.POOR_MIXING: (
        "A few proposals carry most of the weight, independent runs disagree, or the search spent its budget, so a "
        f"route may have been missed. Check that the parameters suit the ends. {_SHORTER} The budget grows with "
        "num_samples. Under jit, pass a plan."
    ),
    Status.COARSE_STEP: (
        "Halving the step still changes the result, or the step could not be checked: the model is stiff, jumps, or "
        f"meets a boundary. {_SHORTER} Leave substeps to the default, and under jit pass a plan."
    ),
    Status.NEAR_BOUNDARY: (
        "Some paths explode, or reach states where a coefficient is NaN, and were left out. Give the model the domain "
        "that it lives on, such as domain=(0, jnp.inf)."
    ),
    Status.UNRESOLVED: (
        "float32 is too coarse for these states, times or dynamics. Subtract a constant from a large component or a "
        "late time, or enable float64 (jax_enable_x64)."
    ),
    Status.NOT_FINITE: "Every path overflowed or met a NaN. Check the parameters and the model's domain.",
}


def explained(code: int, general: bool) -> str:
    """The cause and the remedy, for a model of either kind."""
    return (_FOR_GENERAL_MODELS if general else {}).get(Status(code), Status(code).message)


@hybrid
def flagged(status: Any, condition: Any, code: Status) -> Array:
    """`status`, raised to `code` where the condition holds."""
    return xp.maximum(status, xp.where(condition, code, 0)).astype(xp.int8)
