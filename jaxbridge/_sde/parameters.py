"""Parameters as arrays, their constraints, and their names."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import (
    as_numbers,
    check_choice,
    first_entry,
    float_type,
    holding_settings,
    in_order,
    is_traced,
    order_of,
)

Bounds = tuple[float, float]


def as_bounds(what: str, pair: Any) -> Bounds:
    """(lower, upper) as floats, None standing for an infinite end."""
    try:
        lower, upper = pair
        bounds = (-np.inf if lower is None else float(lower), np.inf if upper is None else float(upper))
    except (TypeError, ValueError):
        bounds = (np.nan, np.nan)
    if not bounds[0] < bounds[1]:
        raise ValueError(f"{what} must be a pair (lower, upper) with lower < upper, not {pair!r}.")
    return bounds


def as_constraints(kind: str, constraints: Any, names: Iterable[str]) -> tuple[tuple[str, Bounds], ...]:
    """Each constrained name, which must be among the `names`, with its bounds."""
    for name in constraints or {}:
        check_choice(kind, name, names)
    return tuple((name, as_bounds(f"The constraint on {name!r}", pair)) for name, pair in (constraints or {}).items())


def as_parameters(params: Any) -> Any:
    """Every leaf as an array of the working precision, so that 1 and 1.0 share compiled code."""

    def convert(path: Any, leaf: Any) -> Any:
        if callable(leaf):
            raise ValueError(
                f"The parameter {leaf_name(path)} is a function, but params holds numbers. Let the drift close over "
                "it, or split a network's arrays from the rest, as eqx.partition does."
            )
        array = as_numbers(f"The parameter {leaf_name(path)}", leaf)
        if is_traced(array):
            return jnp.asarray(array, float_type())
        with jax.ensure_compile_time_eval():
            return jnp.asarray(array.astype(float_type()))

    return _mapped(convert, params)


def unrounded(params: Any) -> Any:
    """Every leaf as a float64 array on the host."""
    return _mapped(lambda _, leaf: np.array(leaf, np.float64), params)


def _mapped(convert: Callable[[Any, Any], Any], params: Any) -> Any:
    params = dict(params) if isinstance(params, Mapping) else params
    return in_order(jax.tree_util.tree_map_with_path(convert, holding_settings(params)), order_of(params))


def check_constraints(params: Any, constraints: Mapping[str, Bounds]) -> None:
    for name, (lower, upper) in constraints.items():
        for leaf in jax.tree.leaves(params[name]):
            if is_traced(leaf):
                continue
            value = np.asarray(leaf)
            if (bad := (value <= lower) | (value >= upper)).any():
                raise ValueError(
                    f"The parameter {first_entry(name, value, bad)} breaks its constraint: "
                    f"it must lie strictly between {lower:g} and {upper:g}."
                )


def rounded_inside(leaf: Any, bounds: Bounds) -> Any:
    """A value close to its bound, such as an estimate from float64, must not be rounded onto it."""
    if is_traced(leaf):
        return leaf
    value, (lower, upper) = np.asarray(leaf), bounds
    precision = np.finfo(value.dtype)
    gaps = [
        max(abs(bound) * float(precision.eps), float(precision.tiny)) if np.isfinite(bound) else 0 for bound in bounds
    ]
    inside = np.where(value <= lower, lower + gaps[0], np.where(value >= upper, upper - gaps[1], value))
    return leaf if np.array_equal(inside, value) else as_parameters(inside)


def leaf_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return name + str(list(index)) if index else name


def named_values(params: Any) -> dict[str, float]:
    """Every number in `params` under a name such as 'theta' or 'layers.0.weight[2, 1]'."""
    return {
        entry_name(leaf_name(path), index): float(value)
        for path, leaf in jax.tree_util.tree_leaves_with_path(params)
        for index, value in np.ndenumerate(np.asarray(leaf))
    }
