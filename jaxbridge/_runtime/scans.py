"""`lax.scan` for an accelerator, which would spend a long recursion of small steps on launching them.

The steps are cut into chunks that run side by side. All that a chunk needs is the carry that it begins with, and there
are two ways to find those. Each function returns the last carry of every chunk, and the outputs of all steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .records import Array, either, from_chunks, in_chunks, select_rows

_Step = Callable[[Any, Any], tuple[Any, Any]]


class StepMaps(NamedTuple):
    """How steps act on the carry, in a form in which two in turn are one."""

    of: Callable[[Any], Any]  # the inputs of a step
    joined: Callable[[Any, Any], Any]  # the earlier one and the later
    applied: Callable[[Any, Any], Any]  # to a carry


def _count(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def _in_order(tree: Any, reverse: bool) -> Any:
    return jax.tree.map(lambda leaf: jnp.flip(leaf, 0), tree) if reverse else tree


def handed_on(first: Any, carries: Any) -> Any:
    """The carry before each step, from those after each."""
    return jax.tree.map(lambda one, others: jnp.concatenate([one[None], others[:-1]]), first, carries)


def prefix_scan(advance: _Step, carry: Any, inputs: Any, maps: StepMaps, length: int, reverse: bool = False) -> Any:
    """In a depth of twice the chunks' `length`, plus the logarithm of their number (Hillis and Steele 1986).

    Unlike `lax.associative_scan`, it has one shape at every level, and so compiles one level only.
    """
    chunks = in_chunks(_in_order(inputs, reverse), length)

    def of_chunk(steps: Any) -> Any:
        def extend(so_far: Any, step: Any) -> tuple[Any, None]:
            return maps.joined(so_far, maps.of(step)), None

        first = maps.of(select_rows(steps, 0))
        return lax.scan(extend, first, select_rows(steps, slice(1, None)))[0] if length > 1 else first

    def double(runs: Any, reach: Array) -> tuple[Any, None]:
        longer = jax.vmap(maps.joined)(jax.tree.map(lambda leaf: jnp.roll(leaf, reach, 0), runs), runs)
        return jax.vmap(either)(np.arange(_count(chunks)) >= reach, longer, runs), None

    reaches = 1 << np.arange((_count(chunks) - 1).bit_length(), dtype=np.int32)
    runs = lax.scan(jax.checkpoint(double, prevent_cse=False), jax.vmap(of_chunk)(chunks), reaches)[0]
    starts = handed_on(carry, jax.vmap(maps.applied, (None, 0))(carry, runs))
    ends, outputs = jax.vmap(lambda *both: lax.scan(advance, *both))(starts, chunks)
    return ends, _in_order(from_chunks(outputs, _count(inputs)), reverse)


def settling_scan(
    advance: _Step, carry: Any, inputs: Any, is_near: Callable[[Any, Any], Array], length: int, reverse: bool = False
) -> Any:
    """For a recursion that forgets. Chunks begin again where those before them ended, until all are `is_near` to that.

    Each round makes one more chunk exact, so at worst this takes as long as a plain scan. It has no reverse derivative.
    """
    chunks = in_chunks(_in_order(inputs, reverse), length)
    run = jax.jit(lambda starts: jax.vmap(lambda *both: lax.scan(advance, *both))(starts, chunks))

    def again(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, _, starts, _ = state
        later = handed_on(carry, (result := run(starts))[0])
        return rounds + 1, jax.vmap(is_near)(*lax.stop_gradient((starts, later))).all(), later, result

    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_count(chunks), *leaf.shape)), carry)
    state = 0, False, starts, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(run, starts))
    ends, outputs = lax.while_loop(lambda state: ~state[1] & (state[0] < _count(chunks)), again, state)[-1]
    return ends, _in_order(from_chunks(outputs, _count(inputs)), reverse)
