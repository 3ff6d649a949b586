"""The M-step: maximise q with an optax optimiser, on gradients from automatic differentiation.

The coordinates are whitened, so that a unit is about one standard error in every direction, whatever the units of the
parameters. The loop runs in Python around compiled pieces. Compiling a line search would compile the objective several
times over, and would tie the result to one sample size. A function without Monte Carlo error goes to SciPy by default.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

from ..._runtime import compiled, float_type, is_float32
from ..parameters import ParameterSpace, coordinates
from .surrogate import Surrogate

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The coordinates are whitened, so the first step is Newton's, and halving is line search enough.
_DEFAULT = optax.lbfgs(linesearch=None, scale_init_precond=False)
_DEFAULT_STEPS, _OTHER_STEPS, _HALVINGS = 15, 100, 12
_FLAT_SLOPE = 0.01  # which leaves a hundredth of a standard error to climb
_ROUNDING = 0.05  # a loss of log-likelihood that float32 can feign
_LEAST_CURVATURE = 1e-4  # that whitening believes, so that one round stretches a direction at most a hundredfold
# An optimiser that warms up, or gathers gradients, takes steps of next to nothing. They are added up until they
# cover this fraction of Newton's step, or of a standard error, before the objective is evaluated again.
_WORTH_A_LOOK, _MOST_UPDATES = 0.05, 20_000
_MOST_GROWTH, _MOST_APPROACH = 6.0, 1.2  # of one climb, in distances from and to a constraint


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")


@functools.lru_cache(maxsize=8)
def _compiled(optimizer: optax.GradientTransformation) -> tuple[Any, Any]:
    update = optax.with_extra_args_support(optimizer).update
    return compiled(optimizer.init, effort="none"), compiled(update, effort="none")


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
        if not np.linalg.norm(gradient) > (_FLAT_SLOPE if count else 0):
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
            flatter = reached > value - _ROUNDING and np.linalg.norm(ahead) < np.linalg.norm(gradient)
            if np.isfinite(ahead).all() and (reached > value or flatter):
                break
            step /= 3
        else:
            break
        point, value, gradient = point + step, reached, ahead
    return point


def climb(
    function: Objective,
    space: ParameterSpace,
    vector: np.ndarray,
    basis: np.ndarray,
    optimizer: Any,
    exact: bool = False,
) -> np.ndarray:
    """Maximise a function of the parameters along the columns of `basis`, inside the constraints.

    SciPy's line search needs values that are `exact` to many digits.
    """

    def trusted(step: np.ndarray) -> np.ndarray:
        return np.minimum(_MOST_GROWTH * space.room(vector), _MOST_APPROACH * space.ahead(vector, step))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        moved, slope = space.moved(vector, basis @ point)
        value, gradient = function(moved)
        return value, basis.T @ (gradient * slope)

    def guarded(point: np.ndarray) -> tuple[float, np.ndarray]:
        step = basis @ point
        return objective(point) if np.all(np.abs(step) <= trusted(step)) else (-np.inf, np.full_like(point, np.nan))

    if optimizer is not None or not exact or is_float32():
        return space.moved(vector, basis @ maximise(guarded, basis.shape[1], optimizer))[0]
    with np.errstate(divide="ignore"):
        lower, upper = (np.min(trusted(sign * basis.T) / np.abs(basis.T), 1, initial=1e9) for sign in (-1, 1))
    return space.moved(vector, basis @ _by_scipy(objective, np.stack([-lower, upper], 1) / np.sqrt(len(lower))))[0]


def _by_scipy(objective: Objective, box: np.ndarray) -> np.ndarray:
    """Within bounds, the first step of L-BFGS-B is the gradient itself, which here is Newton's step."""
    level, slope = objective(origin := np.zeros(len(box)))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(point) if point.any() else (level, slope)
        # Where the function fails, it seems to have come back down, so that the line search halves its step.
        return (level - value, -gradient) if np.isfinite(value + gradient.sum()) else (abs(slope @ point), slope)

    options = {"maxiter": _DEFAULT_STEPS, "maxls": _HALVINGS, "gtol": _FLAT_SLOPE / 2}
    return optimize.minimize(loss, origin, jac=True, method="L-BFGS-B", bounds=box, options=options).x


def m_step(surrogate: Surrogate, basis: np.ndarray, optimizer: Any) -> np.ndarray:
    """The maximum of q. Directions are shortened where Newton's step would leave the trusted region."""
    space, vector = surrogate.space, surrogate.vector
    excess = np.max(np.abs(basis * (surrogate.score @ basis)) / space.room(vector)[:, None], axis=0)
    return climb(surrogate.q, space, vector, basis / np.sqrt(np.maximum(excess, 1)), optimizer, not surrogate.is_random)


def whitening(information: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The matrix that turns `basis`, in which `information` is given, into columns of one standard error each."""
    values, vectors = np.linalg.eigh(information)
    turn = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    # Keep flat directions from growing beyond what the precision can tell from the others.
    axes = coordinates(basis, np.eye(len(basis)))
    curvatures = np.maximum(np.abs(np.sum(axes * (information @ axes), 0)), _LEAST_CURVATURE / np.sum(basis**2, 1))
    excess = np.max(np.abs(basis @ turn) * np.sqrt(curvatures)[:, None], axis=0) * np.sqrt(np.finfo(float_type()).eps)
    return turn / np.maximum(excess, 1)
