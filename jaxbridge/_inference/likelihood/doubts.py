"""The warnings that the likelihoods of all kinds of model share."""

import jax

from ..._runtime import Array, warn

STALE_PLAN = (
    "The plan no longer fits these parameters or data, so this call made a new one. Under jit the result "
    "would be NaN. Keep a plan valid with plan = plan.renewed(model, times, values)."
)


@jax.custom_jvp
def doubting_derivative(log_density: Array) -> Array:
    """The same, with a warning if it is differentiated."""
    return log_density


@doubting_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "A coefficient compares or rounds the state. If it jumps there, this gradient is biased: use fit, which allows "
        "for jumps, or smooth it. If it is continuous, write it with jnp.maximum, jnp.minimum or jnp.abs."
    )
    return primals[0], tangents[0]
