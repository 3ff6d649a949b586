"""Drifts that are linear in some parameters alpha, for which q = alpha H - alpha B alpha / 2 + G.

This is the closed-form M-step of Section 4.1. Girsanov's exponent is linear in the drift in one term, and quadratic in
the other, so it is quadratic in alpha. B is the mean integral of the products of the drift's basis functions along the
bridges, and the maximum lies at B⁻¹ H.
"""

from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np

from ..._numerics import integrate, matmul
from ..._runtime import Array, compiled, compiled_for, float_type, to_host
from ..._scalar import coefficients_at, integrands
from ..._sde import Intervals, Model, check_scalar, with_leaves
from ..densities import girsanov
from ..parameters import ParameterSpace, as_function
from .expectation import Expectation, weighted_states
from .optimise import climb
from .surrogate import Surrogate


class LinearStatistics(NamedTuple):
    """The paper's statistics H, B and G, as `linear_statistics` returns them.

    Attributes:
        names: Of the linear parameters, in the order of the rows of H and B.
        H: The vector of q's linear term.
        B: The matrix of its quadratic term.
        G: The constant, such that q is zero at the parameters of the E-step.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> names, H, B, G = jb.linear_statistics(jb.e_step(key, model, times, values), ["a", "b"])
        >>> names, H.shape, B.shape
        (('a', 'b'), (2,), (2, 2))
    """

    names: tuple[str, ...]
    H: np.ndarray
    B: np.ndarray
    G: float


@compiled
def path_statistics(model: Model, intervals: Intervals, states: Array, weights: Array) -> tuple[Array, Array]:
    """The gradient in all parameters of Girsanov's exponent along (points, samples, intervals) paths, and B."""
    flat, rebuild = as_function(model)
    mass = jnp.asarray(girsanov.simpson_weights(len(states) - 1))[:, None, None] * weights * intervals.duration

    def exponent(flat: Array) -> tuple[Array, Array]:
        there = rebuild(flat)
        at = coefficients_at(there, states)
        travelled = integrate(lambda x: integrands(there, x)[1], intervals.start, intervals.change) / 2
        return travelled.sum() - jnp.sum(mass * at.potential), at.unit_drift

    gradient, basis = jax.jacfwd(exponent)(flat)
    basis = basis.reshape(-1, len(flat))
    return gradient, matmul(basis.T * mass.ravel(), basis)


@compiled_for(effort="least")
def _couplings(model: Model, states: Array) -> Array:
    flat, rebuild = as_function(model)
    slopes_at = jax.jacfwd(lambda flat: rebuild(flat)._drift_at(states))
    slopes, hessian = slopes_at(flat), jax.jacfwd(slopes_at)(flat)
    in_diffusion = (jax.jacfwd(lambda flat: rebuild(flat)._diffusion_at(states))(flat) != 0).any(0)
    # A kink, as of abs(alpha) or a threshold, has no second derivative but changes the first.
    turned = jax.vmap(slopes_at)(flat * (1 - 2 * jnp.eye(len(flat))))
    kinked = (jnp.diagonal(turned, axis1=0, axis2=2) != slopes).any(0)
    return (hessian != 0).any(0) | jnp.diag(in_diffusion | kinked | (slopes == 0).all(0))


def _coupled(model: Model, space: ParameterSpace, states: np.ndarray) -> np.ndarray:
    """For each pair of free numbers, whether the drift fails to be linear in them or the diffusion has them."""
    vector = space.vector(model.params)
    # Zeros would hide products.
    generic = space.moved(vector, 0.1 * np.minimum(space.room(vector), np.where(vector == 0, 1, vector)))[0]
    probes = np.quantile(states, np.linspace(0, 1, 16)).astype(float_type())
    return np.asarray(_couplings(with_leaves(model, space.params(generic)), probes))[np.ix_(space.free, space.free)]


def linear_groups(model: Model, space: ParameterSpace, states: np.ndarray, allowed: np.ndarray) -> list[list[int]]:
    """Groups of the `allowed` free numbers such that the drift is linear in each group, the others held."""
    coupled = _coupled(model, space, states)
    groups: list[list[int]] = []
    for place in np.flatnonzero(allowed & ~coupled.diagonal()):
        home = next((group for group in groups if not coupled[place, group].any()), None)
        if home is None:
            groups.append(home := [])
        home.append(int(place))
    return groups


def linear_places(expectation: Expectation, space: ParameterSpace, names: Any) -> np.ndarray:
    check_scalar(model := expectation.model, "linear=", "Girsanov's exponent along bridges in Lamperti space")
    places, states = space.places(names), expectation._intervals.start
    if (coupled := _coupled(model, space, states)[np.ix_(places, places)].any(0)).any():
        raise ValueError(
            f"The drift is not jointly linear in {', '.join(np.array(space.names)[places[coupled]])}, or the diffusion "
            "coefficient depends on them. Write theta * (mu - x) as a - b * x, or leave out linear."
        )
    return places


def statistics(
    expectation: Expectation, surrogate: Surrogate, vector: np.ndarray, places: np.ndarray
) -> LinearStatistics:
    """H, B and G with the other parameters as in `vector`.

    B comes from the bridges. H and G are then read off the slope and value of q, so that the step has
    the same fixed point as the general one, to the last term of the quadrature.
    """
    space = surrogate.space
    params = space.params(vector)
    model = with_leaves(expectation.model, params)
    _, products = to_host(path_statistics(model, expectation._intervals, *weighted_states(expectation, params)))
    B = products[np.ix_(space.free[places], space.free[places])].astype(np.float64)
    value, gradient = surrogate.q(vector)
    alpha = vector[places]
    H = gradient[places] + B @ alpha
    return LinearStatistics(tuple(space.names[i] for i in places), H, B, value - alpha @ H + alpha @ B @ alpha / 2)


def linear_m_step(
    expectation: Expectation, surrogate: Surrogate, basis: np.ndarray, places: np.ndarray, optimizer: Any
) -> np.ndarray:
    """alpha = B⁻¹ H, with the profile maximised over the other parameters."""
    space = surrogate.space

    def profiled(vector: np.ndarray) -> np.ndarray:
        _, H, B, _ = statistics(expectation, surrogate, vector, places)
        step = np.zeros_like(vector)
        step[places] = np.linalg.lstsq(B, H - B @ vector[places], rcond=1e-9)[0]
        if space.holds(vector + step).all():
            return vector + step
        return space.moved(vector, step / np.max(np.abs(step) / space.room(vector)))[0]

    others = np.setdiff1d(np.arange(len(basis)), places)
    if len(others) == 0:
        return profiled(surrogate.vector)
    reduced = np.zeros((len(basis), len(others)))
    reduced[others] = np.linalg.cholesky(basis[others] @ basis[others].T)
    start = profiled(surrogate.vector)
    return profiled(climb(lambda vector: surrogate.q(profiled(vector)), space, start, reduced, optimizer))
