"""The law of the hidden state at a series' first time: a normal one that the user gives, or the stationary one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._boundaries import circle
from .._general import drift_of, noise_matrix, stationary_moments
from .._numerics import conditioned, integrate, sum_outward
from .._runtime import Array, as_numbers, float_type, in_scalars, record, static
from .._sde import AFFINE, CONSTANT, Model, absorbing_ends, degree, period_of, unrolled
from .functions import UserFunction, user_function

REMEDY = "Give the normal law of the state at the first time as initial=(mean, covariance)."
_NODES, _ZOOMS, _DEPTH = 257, 4, 40.0  # the last is the log of a negligible density


@record
class Initial:
    """Given as numbers or as a function; else the components at `places` have their stationary law."""

    given: tuple[Array, Array] | None = None
    functions: tuple[UserFunction, ...] = static(default=())  # the mean and the covariance
    places: tuple[int, ...] = static(default=())
    tabulated: bool = static(default=False)  # that law is of one component, and not normal
    size: int = static(default=0)  # the components that it is for. Any others start at zero.

    @property
    def is_stationary(self) -> bool:
        return self.given is None and not self.functions


class DensityTable(NamedTuple):
    """A stationary law in one dimension."""

    states: Array
    log_density: Array
    mean: Array
    variance: Array

    def at(self, x: Array) -> Array:
        return jnp.interp(x, self.states, self.log_density, -1e20, -1e20)


class FirstState(NamedTuple):
    mean: Array
    covariance: Array
    table: DensityTable | None = None  # the true law of the tabulated component, whose moments are the above


def as_initial(model: Model, initial: Any, exact: tuple[int, ...]) -> Initial:
    """`exact` are the components that are observed without noise."""
    if initial is None:
        return _stationary(model, exact)
    if not callable(initial):
        return Initial(_shaped(len(model.names), *(as_numbers("initial", x) for x in _pair(initial))))
    parts = (user_function("initial", "p", lambda p, i=i: _pair(initial(p))[i]) for i in range(2))
    functions, programs = zip(*(part.traced(model.params) for part in parts), strict=True)
    _shaped(len(model.names), *(np.zeros(program.out_avals[0].shape) for program in programs))
    return Initial(None, functions)


def _pair(initial: Any) -> Any:
    if not isinstance(initial, tuple | list) or len(initial) != 2:
        raise ValueError(f"initial must be a pair (mean, covariance), or a function of p that gives one: {initial!r}.")
    return initial


def _shaped(size: int, mean: Array, covariance: Array) -> tuple[Array, Array]:
    if mean.shape not in ((), (size,)) or covariance.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"initial has a mean of the shape {mean.shape} and a covariance of the shape {covariance.shape}. For this "
            f"model give {size} mean{'s' * (size > 1)}, and as many variances or a matrix."
        )
    ones = np.ones(size, mean.dtype)
    return mean * ones, covariance if covariance.ndim == 2 else covariance * np.diag(ones)


def check_moments(model: Model, mean: np.ndarray, covariance: np.ndarray) -> None:
    """Those that the user gave."""
    if not np.isfinite(covariance + mean).all():
        raise ValueError("initial is not finite at these parameters. Check its function, and their constraints.")
    scale = np.sqrt(np.abs(np.diag(covariance))) + 1e-30
    correlation = covariance / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-4 or np.linalg.eigvalsh(correlation)[0] < -1e-4:
        raise ValueError(f"The covariance in initial must be symmetric, with no negative variance: {covariance}.")
    lower, upper = np.reshape(unrolled(model).domain, (-1, 2)).T
    if (outside := (mean + 4 * scale < lower) | (mean - 4 * scale > upper)).any():
        raise ValueError(f"initial puts {model.names[np.argmax(outside)]} outside its domain. Correct its mean.")


def _degrees(model: Model, function: Any, rows: list[int], columns: list[int]) -> int:
    """Of some rows of a coefficient in some components of the state, the time counting as one more component."""

    def entries(model: Model, chosen: Array, *others: Array) -> list[Array]:
        given = [chosen[columns.index(i)] if i in columns else other for i, other in enumerate(others)]
        result = function(model, given[-1], jnp.stack(given[:-1]))
        return [result[row] for row in rows]

    inputs = np.ones(len(columns), float_type()), *np.ones(len(model.names) + 1, float_type())
    if not rows or not columns:
        return CONSTANT
    program = jax.make_jaxpr(in_scalars(lambda *x: entries(x[-1], *x[:-1])))(*inputs, model)
    return degree(program.jaxpr, 0)


def reads_component(model: Model, place: int) -> bool:
    """Whether any coefficient depends on it."""
    every = list(range(len(model.names)))
    return any(_degrees(model, function, every, [place]) > CONSTANT for function in (drift_of, noise_matrix))


def _stationary(model: Model, exact: tuple[int, ...]) -> Initial:
    """Of the whole state if it is linear, else of the hidden components if they move by themselves."""
    every = list(range(size := len(model.names)))
    hidden = [place for place in every if place not in exact]
    read = [place for place in every if place in hidden or _degrees(model, drift_of, every, [place]) > CONSTANT]
    if not hidden:
        return Initial()
    if any(absorbing_ends(model)):
        raise ValueError(f"A model with an absorbing end has no stationary law to start from. {REMEDY}")
    for places in (read, hidden):
        others = [place for place in range(size + model.time_dependent) if place not in places]
        if any(_degrees(model, function, places, others) > CONSTANT for function in (drift_of, noise_matrix)):
            continue
        linear = _degrees(model, drift_of, places, places) <= AFFINE
        linear &= _degrees(model, noise_matrix, places, places) == CONSTANT
        if linear and not np.isfinite(np.reshape(model.domain, (-1, 2))[places]).any():
            return Initial(places=tuple(places))
        if len(places) == 1:
            return Initial(places=tuple(places), tabulated=True)
    cause = "depends on time" if model.time_dependent else "is nonlinear in several components"
    raise ValueError(f"No stationary law is known for this model, which {cause}. {REMEDY}")


def _inside(model: Model) -> np.ndarray:
    lower, upper = np.reshape(model.domain, (-1, 2)).T
    return np.clip(0, lower + np.minimum((upper - lower) / 2, 1), upper - np.minimum((upper - lower) / 2, 1))


def first_state(model: Model, initial: Initial) -> FirstState:
    """NaN if a stationary law is asked for and there is none."""
    if not initial.is_stationary:
        given = initial.given or _shaped(initial.size, *(function(model.params) for function in initial.functions))
        mean, covariance = (jnp.pad(jnp.asarray(x, float_type()), (0, len(model.names) - initial.size)) for x in given)
        return FirstState(mean, covariance)
    state, places = jnp.asarray(_inside(model).astype(float_type())), np.array(initial.places, int)
    table, covariance = None, jnp.zeros((len(state),) * 2)
    if not initial.places:
        return FirstState(state, covariance)
    if initial.tabulated:
        table = _on_circle(model) if period_of(model) else _tabulated(model, state, initial.places[0])
        moments = table.mean, table.variance
    else:
        moments = stationary_moments(model, state, places)
    return FirstState(state.at[places].set(moments[0]), covariance.at[np.ix_(places, places)].set(moments[1]), table)


def given_exactly(first: FirstState, places: tuple[int, ...], y: Array, seen: Array) -> tuple[Array, Array]:
    """The mean and covariance once these components are known to be `y`."""
    mean, covariance = first[:2]
    for column, place in enumerate(places):
        axis = np.eye(len(mean), dtype=mean.dtype)[place]
        is_free = covariance[place, place] > 1e-5 * first.covariance[place, place]
        gain, covariance, _ = conditioned(
            covariance, axis * (seen[column] & is_free), jnp.where(is_free & seen[column], 0, 1)
        )
        mean = mean + gain * (y[column] - mean[place])
        mean = jnp.where(axis * seen[column] > 0, y[column], mean)
    return mean, covariance


def _on_circle(model: Model) -> DensityTable:
    """Its moments are those about the mode, with the circle cut opposite."""
    states = np.linspace(model.domain[0], model.domain[1], _NODES, dtype=float_type())
    log_density, length = jnp.asarray(circle.log_stationary_density(model, states)), np.ptp(model.domain)
    mode = jnp.asarray(states)[jnp.argmax(log_density)]
    offsets = (states - mode + length / 2) % length - length / 2
    return DensityTable(jnp.asarray(states), log_density, mode, jnp.sum(jax.nn.softmax(log_density) * offsets**2))


def _tabulated(model: Model, state: Array, place: int) -> DensityTable:
    """The speed density, on nodes that close in on its mass. They are spaced in a coordinate without bounds."""
    lower, upper = (float(end) for end in np.reshape(model.domain, (-1, 2))[place])
    end, inward = (lower, 1) if np.isfinite(lower) else (upper, -1)
    margin = max((abs(end) for end in (lower, upper) if np.isfinite(end)), default=0) * float(
        jnp.finfo(state.dtype).eps
    )
    reach = 1e12 if np.isinf(end) else -np.log(max(4 * margin / min(upper - lower, 1), 1e-12))

    def state_at(w: Array) -> Array:
        if np.isfinite(upper - lower):
            return lower + (upper - lower) * jax.nn.sigmoid(w)
        return w if np.isinf(end) else end + inward * jnp.exp(inward * w)

    def coefficients(model: Model, w: Array) -> tuple[Array, Array]:
        """The slope in w of minus the log scale density, and the log speed density in w less that integral."""
        x, stretch = jax.jvp(state_at, (w,), (jnp.ones_like(w),))
        whole = state.at[place].set(x)
        variance = jnp.sum(noise_matrix(model, 0.0, whole)[place] ** 2)
        return 2 * drift_of(model, 0.0, whole)[place] / variance * stretch, jnp.log(stretch / variance)

    def law_on(model: Model, nodes: Array) -> tuple[Array, Array]:
        """The log density in w, less its maximum, and the trapezoid rule's masses."""
        pointwise = jnp.vectorize(lambda w: coefficients(model, w))
        logs = sum_outward(integrate(lambda w: pointwise(w)[0], nodes[:-1], jnp.diff(nodes))) + pointwise(nodes)[1]
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        logs = jnp.maximum(logs - lax.stop_gradient(logs.max()), -10 * _DEPTH)
        return logs, jnp.exp(logs) * jnp.gradient(nodes)

    def spaced(low: Array, centre: Array, high: Array, scale: Array) -> Array:
        first, last = (jnp.arcsinh((x - centre) / scale) for x in (low, high))
        return centre + scale * jnp.sinh(jnp.linspace(first, last, _NODES))

    def zoom(nodes: Array, _: None) -> tuple[Array, Array]:
        logs, masses = law_on(jax.tree.map(lax.stop_gradient, model), nodes)
        peak, kept = jnp.argmax(masses), masses > masses.max() * np.exp(-_DEPTH)
        low, high = jnp.maximum(jnp.argmax(kept) - 2, 0), jnp.minimum(_NODES + 1 - jnp.argmax(kept[::-1]), _NODES - 1)
        width = jnp.sum(masses * jnp.minimum(jnp.abs(nodes - nodes[peak]), 1e15)) / masses.sum()
        quartiles = nodes[jnp.searchsorted(jnp.cumsum(masses), np.array([0.1, 0.9], masses.dtype) * masses.sum())]
        scale = jnp.minimum(width, quartiles[1] - quartiles[0]) + jnp.gradient(nodes)[peak] / 4
        return spaced(nodes[low], nodes[peak], nodes[high], scale), masses[np.array([0, -1])] / masses.sum()

    limits = jnp.array([-reach, 0, reach, 1e-9 if np.isinf(end) else 1.0], state.dtype)
    nodes, edges = lax.scan(zoom, spaced(*limits), length=_ZOOMS)
    (logs, masses), (states, stretch) = law_on(model, nodes), jax.jvp(state_at, (nodes,), (jnp.ones_like(nodes),))
    total = masses.sum() * jnp.where(edges[0].max() < 1e-3, 1, jnp.nan)
    mean = jnp.sum(masses * states) / total
    # Heavy tails may have no variance, so the far states count less.
    variance = np.pi / 2 * (jnp.sum(masses * jnp.abs(states - mean)) / total) ** 2
    return DensityTable(states, logs - jnp.log(total * stretch), mean, variance)
