"""Running one compiled shape over any number of rows, from the host and on all cores."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .devices import in_threads
from .records import padded_indices, to_host


def over_batches(function: Callable[[np.ndarray, int], Any], count: int, size: int) -> list[Any]:
    """`function(rows, used)` for the rows up to `count`, `size` at a time. Rows beyond the first `used` are padding."""

    def run(first: int) -> Any:
        rows = np.arange(first, min(first + size, count))
        with jax.core.eval_context():
            return to_host(function(padded_indices(rows, size), len(rows)))

    return in_threads([functools.partial(run, first) for first in range(0, count, size)])


def in_batches(function: Callable[[np.ndarray], Any], count: int, size: int) -> Any:
    """`over_batches` for a `function(rows)` with a result for each row. The results are joined."""
    parts = over_batches(lambda rows, _: function(rows), count, size)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
