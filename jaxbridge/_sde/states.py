"""Where a model's states may lie: inside the domain, on an absorbing end, or anywhere on a circle."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime import first_entry, float_type
from .boundaries import absorbing_sides, is_at, wrapped
from .model import Model, period_of, reflects


def moving_ends(model: Model) -> tuple[bool, ...]:
    """Whether the lower and the upper end follow the time or the parameters."""
    return model._structure.moves


def finite_ends(model: Model) -> tuple[bool, ...]:
    """Whether a line has a lower and an upper end. A circle has none."""
    return tuple(((np.isfinite(model.domain) | moving_ends(model)) & (period_of(model) is None)).tolist())


def absorbing_ends(model: Model) -> tuple[bool, ...]:
    """Whether the lower and the upper end are finite and declared to absorb."""
    return (False, False) if reflects(model) else absorbing_sides(model.boundaries, finite_ends(model))


def absorbed_side(model: Model, x: Any) -> Any:
    """For each state, -1 on an absorbing lower end, 1 on an absorbing upper end, and else 0."""
    side = np.zeros(np.shape(x), np.int8)
    for sign, end, absorbs in zip((-1, 1), model.domain, absorbing_ends(model), strict=False):
        side = side + np.int8(sign) * is_at(x, end) if absorbs else side
    return side


def inner_domain(model: Model, margin: float = 1) -> tuple[Any, Any]:
    """The lower and the upper end of the domain, less `margin` roundings, in the shape of a state."""
    precision, ends = np.finfo(float_type()), np.transpose(model.domain)
    gaps = margin * np.maximum(np.abs(np.where(np.isfinite(ends), ends, 0)) * float(precision.eps), precision.tiny)
    lower, upper = ends[0] + gaps[0], ends[1] - gaps[1]
    return (float(lower), float(upper)) if model.dimension is None else (lower, upper)


def kept_in_domain(model: Model, x: np.ndarray) -> np.ndarray:
    """The nearest states that a path can have: wrapped, on an absorbing end, or just inside any other."""
    if (period := period_of(model)) is not None:
        return wrapped(x, period)
    sides = zip(absorbing_ends(model), np.transpose(model.domain), inner_domain(model), strict=True)
    return np.clip(x, *(np.asarray(end if absorbs else inner, x.dtype) for absorbs, end, inner in sides))


def check_domain(model: Model, name: str, states: np.ndarray, places: Sequence[int] | None = None) -> None:
    """The last axis of `states` holds the components, or those at `places`."""
    if period_of(model):
        return
    places = list(range(len(model.names)) if places is None else places)
    lower, upper = np.reshape(model.domain, (-1, 2))[places].T.squeeze()
    with np.errstate(over="ignore"):
        rounded = states.astype(float_type())
    bad = ((rounded <= lower) | (rounded >= upper)) & (absorbed_side(model, states) == 0)
    if bad.any() and not reflects(model):
        raise ValueError(
            f"{first_entry(name, states, bad)} is neither inside the model's domain ({lower:g}, {upper:g}), in "
            f"{float_type()}, nor exactly on an absorbing end. Correct the value: an absorbed path stays on that end."
        )
    if bad.any():
        place = np.argmax(bad) % len(places)
        whose = "the model's domain" if model.dimension is None else f"the domain of {model.names[places[place]]}"
        raise ValueError(
            f"{first_entry(name, states, bad)} is outside {whose}, the open interval ({np.ravel(lower)[place]:g}, "
            f"{np.ravel(upper)[place]:g}), in {float_type()}. Correct the value, or use a model whose domain holds it."
            + ' If paths end there, pass boundaries="absorbing".'
            * _is_on_an_end(model, states[bad][0])
        )


def _is_on_an_end(model: Model, state: float) -> bool:
    return model.dimension is None and state in model.domain
