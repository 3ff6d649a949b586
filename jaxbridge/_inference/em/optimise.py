"""Maximising a function of the host with an optax optimiser.

The loop runs in Python around compiled pieces. Compiling a line search would compile the objective
several times over, and would tie the result to one sample size.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._runtime import compiled, float_type
from ..parameters import ParameterSpace

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The coordinates are whitened, so the first step is Newton's, and halving is line search enough.
_DEFAULT = optax.lbfgs(linesearch=None, scale_init_precond=False)
_DEFAULT_STEPS, _OTHER_STEPS, _HALVINGS = 15, 100, 12
_SETTLED = 0.01  # a gradient this small leaves a hundredth of a standard error
# An optimiser that warms up, or gathers gradients, takes steps of next to nothing. They are added up until they
# cover this fraction of Newton's step, or of a standard error, before the objective is evaluated again.
_WORTH_A_LOOK, _MOST_UPDATES = 0.05, 20_000
_MOST_GROWTH, _MOST_APPROACH = 6.0, 1.2  # of one climb, in distances from and to a constraint


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")


@functools.lru_cache(maxsize=8)
def _compiled(optimizer: optax.GradientTransformation) -> tuple[Any, Any]:
    return compiled(optimizer.init, effort="none"), compiled(
        optax.with_extra_args_support(optimizer).update, effort="none"
    )


def _as_loss(objective: Objective, level: float) -> Callable[[jax.Array], jax.Array]:
    """Minus the objective, as a function that an optimiser can differentiate while `jit` is off."""

    def on_host(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        with jax.disable_jit(False), jax.core.eval_context():
            value, gradient = objective(np.asarray(point, np.float64))
        return jnp.asarray(level - value, point.dtype), jnp.asarray(-gradient, point.dtype)

    @jax.custom_jvp
    def loss(point: jax.Array) -> jax.Array:
        return on_host(point)[0]

    @loss.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, gradient = on_host(primals[0])
        return value, gradient @ tangents[0]

    return loss


def maximise(objective: Objective, size: int, optimizer: Any = None) -> np.ndarray:
    """The best point found, starting from zero. `objective` returns a value and its gradient."""
    init, update = _compiled(_DEFAULT if optimizer is None else optimizer)
    point = np.zeros(size)
    level, gradient = objective(point)
    value, state, updates = level, init(point.astype(float_type())), iter(range(_MOST_UPDATES))
    for count in range(_DEFAULT_STEPS if optimizer is None else _OTHER_STEPS):
        if not np.linalg.norm(gradient) > (_SETTLED if count else 0):
            break
        step = np.zeros(size)
        least = 0 if optimizer is None else _WORTH_A_LOOK * min(float(np.linalg.norm(gradient)), 1)
        for _ in updates:
            # Polyak's step needs the loss above its least value. In these coordinates the slope tells that.
            inputs = -gradient, point + step, level - value, gradient @ gradient / 2
            slope, here, loss, excess = (np.asarray(x, float_type()) for x in inputs)
            try:
                change, state = update(slope, state, here, value=excess, grad=slope)
            except TypeError:  # the optimiser has a line search of its own, and asks for the function
                with jax.disable_jit():
                    arguments = {"value": loss, "grad": slope, "value_fn": _as_loss(objective, level)}
                    change, state = optimizer.update(jnp.asarray(slope), state, jnp.asarray(here), **arguments)
                least = 0
            step += np.asarray(change, np.float64)
            if not np.linalg.norm(step) < least:
                break
        if not step.any():
            break
        step *= np.sign(step @ gradient)
        for _ in range(_HALVINGS):
            reached, ahead = objective(point + step)
            # Close to the top, rounding hides the gain in value, but not the fall in the gradient.
            flatter = reached > value - 0.05 and np.linalg.norm(ahead) < np.linalg.norm(gradient)
            if np.isfinite(ahead).all() and (reached > value or flatter):
                break
            step /= 3
        else:
            break
        point, value, gradient = point + step, reached, ahead
    return point


def climb(
    function: Objective, space: ParameterSpace, vector: np.ndarray, basis: np.ndarray, optimizer: Any
) -> np.ndarray:
    """Maximise a function of the parameters along the columns of `basis`, inside the constraints."""

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        step = basis @ point
        trusted = np.minimum(_MOST_GROWTH * space.room(vector), _MOST_APPROACH * space.ahead(vector, step))
        if not np.all(np.abs(step) <= trusted):
            return -np.inf, np.full_like(point, np.nan)
        moved, slope = space.moved(vector, step)
        value, gradient = function(moved)
        return value, basis.T @ (gradient * slope)

    return space.moved(vector, basis @ maximise(objective, basis.shape[1], optimizer))[0]
