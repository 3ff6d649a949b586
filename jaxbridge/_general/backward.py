"""The backward filter that guides bridges and hidden states alike, and the step that follows it.

A *potential* is the density of what is still to come, an end or some rows of data, as a function of the state x. It is
held as rows [R | c], for exp(-|R x + c|² / 2) up to a factor. Over a step x' = f + A x + S z with standard normal z it
stays of that form, and z given what is to come is normal about a linear function of x. That law is the *feedback*.
Drawing z from it steers a path, and the ratio of the two densities of z is its weight. So a wrong potential wastes
paths but biases nothing (Guarniero, Johansen and Lee 2017).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import applied, product, triangulated
from .._runtime import Array

_WRITTEN_OUT = 6  # rows, up to which a loop over them is unrolled, so that it can be dissolved into single numbers


class Feedback(NamedTuple):
    """The law of one step's normals: `offset + gain @ x + root @ (standard normals)`."""

    offset: Array
    gain: Array
    root: Array
    inverse: Array  # of the root
    log_determinant: Array  # of the inverse


def log_potential(potential: Array, x: Array) -> Array:
    """Less its value at zero."""
    rises = applied(potential[:, :-1], x)
    return -jnp.sum(rises * (rises / 2 + potential[:, -1]))


def combined(*potentials: Array) -> Array:
    """Their product, in as many rows as the state has components."""
    return triangulated(jnp.vstack(potentials))


def tether(roots: Array, centre: Array) -> Array:
    """The potential that costs each component's distance from the centre, times its root, squared."""
    return jnp.column_stack([jnp.diag(roots), -roots * centre])


def stepped_back(potential: Array, constant: Array, transition: Array, loadings: Array) -> tuple[Array, Feedback]:
    """The potential before a step with this f, A and S, and the step's feedback.

    The rows are taken one by one, by Potter's updates. Those involve only R S, which has no units, and square nothing
    but its lengths. So they hold in float32 for any scales, and for noise that leaves out some directions.
    """
    slopes, identity = potential[:, :-1], np.eye(loadings.shape[1], dtype=loadings.dtype)
    misfits = (applied(slopes, constant) + potential[:, -1])[:, None]
    misfits = misfits if transition is None else jnp.hstack([product(slopes, transition), misfits])

    def take_row(law: tuple[Any, ...], row: tuple[Array, ...]) -> tuple[tuple[Any, ...], Array]:
        (mean, root, inverse, log_determinant), (loading, misfit) = law, row
        reach = jnp.sum(loading[:, None] * root, 0)
        deviation = jnp.sqrt(1 + jnp.sum(reach**2))
        direction, shrinking = applied(root, reach) / deviation, reach / (1 + deviation)
        whitened = (misfit + jnp.sum(loading[:, None] * mean, 0)) / deviation
        mean, root = mean - direction[:, None] * whitened, root - direction[:, None] * shrinking
        return (mean, root, inverse + shrinking[:, None] * loading, log_determinant + jnp.log(deviation)), whitened

    zeros = np.zeros((len(identity), misfits.shape[1]), identity.dtype)
    law, rows = (zeros, identity, identity, zeros[0, 0]), (product(slopes, loadings), misfits)
    if len(potential) > _WRITTEN_OUT:
        law, earlier = lax.scan(take_row, law, rows)
    else:
        whitened = []
        for row in zip(*rows, strict=True):
            law, result = take_row(law, row)
            whitened.append(result)
        earlier = jnp.stack(whitened)
    return earlier, Feedback(law[0][:, -1], law[0][:, :-1], *law[1:])


def steered(potential: Array, mean: Array, loadings: Array, normals: Array) -> tuple[Array, Array]:
    """The normals that drive one path's own step about this mean, from standard ones; and the log of their weight."""
    law = stepped_back(potential, mean, None, loadings)[1]
    driving = law.offset + applied(law.root, normals)
    return driving, jnp.sum((normals - driving) * (normals + driving)) / 2 - law.log_determinant
