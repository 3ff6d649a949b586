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

from .._numerics.records import float_type

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The coordinates are whitened, so the first step is Newton's, and halving is line search enough.
_DEFAULT = optax.lbfgs(linesearch=None, scale_init_precond=False)
_DEFAULT_STEPS, _OTHER_STEPS, _HALVINGS = 15, 100, 12
_SETTLED = 0.01  # a gradient this small leaves a hundredth of a standard error


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")


@functools.lru_cache(maxsize=8)
def _compiled(optimizer: optax.GradientTransformation) -> tuple[Any, Any]:
    return jax.jit(optimizer.init), jax.jit(optax.with_extra_args_support(optimizer).update)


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
    value, state = level, init(point.astype(float_type()))
    for count in range(_DEFAULT_STEPS if optimizer is None else _OTHER_STEPS):
        if count and np.linalg.norm(gradient) < _SETTLED:
            break
        slope, here, loss = (np.asarray(x, float_type()) for x in (-gradient, point, level - value))
        try:
            step, state = update(slope, state, here, value=loss, grad=slope)
        except TypeError:  # the optimiser has a line search of its own, and asks for the function
            with jax.disable_jit():
                arguments = {"value": loss, "grad": slope, "value_fn": _as_loss(objective, level)}
                step, state = optimizer.update(jnp.asarray(slope), state, jnp.asarray(here), **arguments)
        step = np.asarray(step, np.float64)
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
