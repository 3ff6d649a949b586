"""Kalman's filter at all nodes at once, in logarithmic depth (Särkkä and García-Fernández 2021).

Given the state before them, some steps and their rows have an affine mean, a covariance and a normal likelihood, and
two such *runs* join into one. From a state that is taken as known, a sharp row has a huge curvature, which leaves
float32 few digits. But the same rule holds exactly for the differences from any guess at the filter's moments, and near
the answer those have no large terms. So each round's result is the next one's guess. Only the last is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics import applied, inverted, product
from ..._runtime import Array, StepMaps, handed_on, prefix_scan, select_rows

Belief: TypeAlias = tuple[Array, Array]  # a mean and a covariance
_GUESSES = 2


class KalmanRun(NamedTuple):
    """The moments after some nodes, and how they and the likelihood of the rows depend on the mean before."""

    mean: Array
    covariance: Array
    transition: Array
    slope: Array
    curvature: Array  # with its sign turned


def _joined(earlier: KalmanRun, later: KalmanRun) -> KalmanRun:
    narrowing = jnp.eye(len(later.mean)) + product(earlier.covariance, later.curvature)
    kept = inverted(narrowing, lax.rsqrt(jnp.abs(jnp.diagonal(lax.stop_gradient(later.curvature))) + 1e-30))
    carried, narrowed = product(kept, earlier.transition), product(kept, earlier.covariance)
    slope = later.slope - applied(later.curvature, earlier.mean)
    return KalmanRun(
        later.mean + applied(later.transition, earlier.mean + applied(narrowed, slope)),
        later.covariance + product(later.transition, product(narrowed, later.transition.T)),
        product(later.transition, carried),
        earlier.slope + applied(carried.T, slope),
        earlier.curvature + product(carried.T, product(later.curvature, earlier.transition)),
    )


def all_at_once(
    advance: Callable[[Belief, Any], Any], run_from: Callable[[Belief, Any], KalmanRun], state: Belief, inputs: Any
) -> Any:
    """What `lax.scan(advance, state, inputs)` gives. `run_from` is the same step as a run."""
    origin, zeros = lax.stop_gradient(state), jax.tree.map(jnp.zeros_like, state)
    still = zeros[1], zeros[0], zeros[1]  # A start depends on nothing before it.

    def of_node(step: tuple[Belief, Belief, Any]) -> KalmanRun:
        run = run_from(step[0], step[2])
        return run._replace(mean=run.mean - step[1][0], covariance=run.covariance - step[1][1])

    def from_guess(difference: Belief, step: tuple[Belief, Belief, Any]) -> Any:
        return advance(jax.tree.map(jnp.add, step[0], difference), step[2])

    def improved(guess: Belief) -> Any:
        steps = handed_on(origin, guess), guess, inputs
        maps = StepMaps(of_node, _joined, lambda start, run: _joined(KalmanRun(start[0], start[1], *still), run)[:2])
        return prefix_scan(from_guess, jax.tree.map(jnp.subtract, state, origin), steps, maps, 1)

    count = len(jax.tree.leaves(inputs)[0])
    guess = jnp.tile(origin[0], (count, 1)), jnp.tile(zeros[1], (count, 1, 1))
    guess = lax.scan(lambda guess, _: (lax.stop_gradient(improved(guess)[0]), None), guess, length=_GUESSES)[0]
    beliefs, results = improved(guess)
    return select_rows(beliefs, -1), results
