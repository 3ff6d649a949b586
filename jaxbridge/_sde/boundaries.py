"""What happens at the ends of a one-dimensional domain: the process reflects, is absorbed, or wraps around."""

from typing import Any

import numpy as np

from .._runtime import Array, array_module, check_choice
from .parameters import Bounds

REFLECTING, ABSORBING, PERIODIC = KINDS = ("reflecting", "absorbing", "periodic")


def as_boundaries(boundaries: Any, domain: Any, moves: tuple[bool, ...], has_components: bool) -> tuple[str, str]:
    """The kinds of the lower and the upper end. An end that `moves` is finite, whatever the `domain` says."""
    pair = (boundaries,) * 2 if isinstance(boundaries, str) or not np.iterable(boundaries) else tuple(boundaries)
    if len(pair) != 2:
        raise ValueError(f"boundaries must be one of {', '.join(KINDS)}, or a pair of them, not {boundaries!r}.")
    for kind in pair:
        check_choice("kind of boundary", kind, KINDS)
    if pair != (REFLECTING,) * 2 and has_components:
        raise ValueError(
            f"boundaries={boundaries!r} is for one-dimensional models. With dimension= every boundary reflects: "
            "leave boundaries out."
        )
    if PERIODIC in pair and pair[0] != pair[1]:
        raise ValueError(f'A period joins the two ends, so write boundaries="periodic", not {boundaries!r}.')
    if PERIODIC in pair and any(moves):
        raise ValueError("A period cannot change. Give it as numbers, such as domain=(-jnp.pi, jnp.pi).")
    if PERIODIC in pair and not np.isfinite(domain).all():
        raise ValueError(f"A periodic model needs one period as its domain, such as (-jnp.pi, jnp.pi), not {domain}.")
    if ABSORBING in pair and not any(absorbing_sides(pair, np.isfinite(domain) | moves)):
        raise ValueError(
            f"Only a finite end can absorb, but the domain is {domain} and boundaries={boundaries!r}. Give the "
            "barrier as an end of the domain, such as domain=(0, jnp.inf)."
        )
    return str(pair[0]), str(pair[1])


def absorbing_sides(boundaries: tuple[str, ...], finite: Any) -> tuple[bool, ...]:
    return tuple(kind == ABSORBING and bool(exists) for kind, exists in zip(boundaries, finite, strict=True))


def is_at(x: Array, end: float) -> Array:
    """Whether each state is this end of the domain, as either precision writes it."""
    return (x == end) | (x == float(np.float32(end)))


def wrapped(x: Array, period: Bounds) -> Array:
    """Each state moved by whole periods into this one. Those within it, or on its ends, stay as they are."""
    (lower, upper), numbers = period, array_module(x)
    moved = numbers.clip(x - (upper - lower) * numbers.floor((x - lower) / (upper - lower)), lower, upper)
    return numbers.where((x >= lower) & (x <= upper), x, moved)


def circular_mean(x: np.ndarray, period: Bounds) -> np.ndarray:
    """Along the first axis, and within the period."""
    radius = (period[1] - period[0]) / (2 * np.pi)
    return wrapped(radius * np.angle(np.exp(1j * x / radius).sum(0)), period)


def nearest_turn(x: np.ndarray, centre: Any, period: Bounds) -> np.ndarray:
    """Each state moved by whole periods to within half a period of `centre`."""
    length = period[1] - period[0]
    return x - length * np.round((x - centre) / length)
