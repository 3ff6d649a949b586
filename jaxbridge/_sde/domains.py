"""The state space: its dimension, and an open interval and a name for each component."""

from typing import Any

import numpy as np

from .._runtime import check_count
from .parameters import as_bounds

MOST_DIMENSIONS = 32


def as_state_shape(dimension: Any) -> tuple[int, ...]:
    if dimension is None:
        return ()
    if (size := check_count("dimension", dimension)) > MOST_DIMENSIONS:
        raise ValueError(f"dimension={size} is above the limit of {MOST_DIMENSIONS}. Model fewer components.")
    return (size,)


def as_domain(domain: Any, shape: tuple[int, ...]) -> Any:
    """A pair, or for a state with components a pair for each. One pair then serves them all."""
    if not shape:
        return as_bounds("domain", domain)
    entries = list(domain) if np.iterable(domain) else [domain]
    if not any(map(np.iterable, entries)) and (len(entries) == 2 or any(entry is not None for entry in entries)):
        return (as_bounds("domain", domain),) * shape[0]
    if len(entries) != shape[0]:
        raise ValueError(
            f"domain has {len(entries)} intervals for dimension={shape[0]}. Give a pair (lower, upper) for each "
            "component, or one pair for all."
        )
    return tuple(as_bounds(f"domain[{i}]", (None, None) if entry is None else entry) for i, entry in enumerate(entries))


def as_component_names(names: Any, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    if names is None:
        return None
    given, size = (names,) if isinstance(names, str) or not np.iterable(names) else tuple(names), int(np.prod(shape))
    if not all(isinstance(name, str) for name in given) or not len(given) == len(set(given)) == size:
        raise ValueError(f"names must be {size} different strings, one for each component, not {names!r}.")
    return given
