"""Derivative rules that look at which inputs move."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .arrays import captures_tracers
from .records import Array
from .shapes import on_cpu


def moving_leaves(tree: Any) -> dict[int, Any]:
    """By their places, but for tangents that are known to be zero."""
    return {place: x for place, x in enumerate(jax.tree.leaves(tree)) if not isinstance(x, SymbolicZero)}


def varied(function: Callable[[Any], Any], inputs: Any, moving: Iterable[int]) -> tuple[Any, dict[int, Array]]:
    """As a function of these leaves alone, and their values."""
    leaves, structure = moving_leaves(inputs), jax.tree.structure(inputs)
    values = {place: leaves[place] for place in moving}
    return lambda some: function(jax.tree.unflatten(structure, (leaves | some).values())), values


def suits_forward_mode(moving: Any) -> bool:
    """For so few numbers, forward mode runs faster than reverse mode, and compiles sooner."""
    return sum(map(jnp.size, jax.tree.leaves(moving))) <= (8 if on_cpu() else 32)


def by_forward_mode(function: Callable[[Any, bool], tuple[Array, Any]], inputs: Any) -> tuple[Array, Any]:
    """`function(inputs, False)`, whose first result is differentiated forwards even under `jax.grad`.

    That is one pass, which stores nothing. If many numbers move, `function(inputs, True)` serves reverse mode.
    So it does where a user's function closes over tracers, which a rule of our own could not follow.
    """
    if captures_tracers(inputs):
        return function(inputs, True)

    def with_tangent(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        changes = moving_leaves(tangents)
        is_reversed = not suits_forward_mode(changes)
        of_some, values = varied(lambda inputs: function(inputs, is_reversed), *primals, changes)
        if is_reversed:
            value, change, others = jax.jvp(of_some, (values,), (changes,), has_aux=True)
        else:
            vector, unravel = ravel_pytree(values)
            slopes, (value, others) = jax.jacfwd(lambda x: ((y := of_some(unravel(x)))[0], y), has_aux=True)(vector)
            change = jnp.sum(slopes * ravel_pytree(changes)[0], -1)
        return (value, others), (change, jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), others))

    run = jax.custom_jvp(lambda inputs: function(inputs, False))
    run.defjvp(with_tangent, symbolic_zeros=True)
    return run(inputs)
