"""Ready-made models with several components, or with time."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime import array_module, as_numbers, check_count
from ._diffusion import Diffusion
from ._entry import POSITIVE, Entry, positive

_CORRELATION = (-1, 1)


def _correlation_root(partial: Array, size: int) -> Array:
    """The Cholesky factor with these partial correlations, which are listed row by row below the diagonal."""
    entries, rows = iter(partial), []
    for i in range(size):
        row, left = [], jnp.ones(())
        for _ in range(i):
            row.append(left * (own := next(entries)))
            left = left * jnp.sqrt(1 - own**2)
        rows.append(jnp.stack([*row, left, *[jnp.zeros(())] * (size - 1 - i)]))
    return jnp.stack(rows)


def _deviations_and_correlations(noise: Any) -> tuple[Any, Any]:
    """Those of a noise matrix."""
    numbers = array_module(noise)
    deviations = numbers.sqrt((noise**2).sum(1))
    if numbers is np and (not deviations.all() or np.linalg.matrix_rank(noise / deviations[:, None]) < len(noise)):
        raise ValueError("sigma leaves some direction without noise. Write such a linear model as a plain Diffusion.")
    root = numbers.linalg.cholesky(noise @ noise.T / deviations / deviations[:, None])
    left = numbers.sqrt(numbers.maximum(1 - numbers.cumsum(root**2, 1) + root**2, 1e-30))
    return deviations, (root / left)[np.tril_indices(len(noise), -1)]


class MultivariateOU(Entry):
    """dX = theta (mu - X) dt + diag(sigma) dB, for a matrix theta and correlated Brownian motions B.

    `rho` lists their correlations (1, 0), (2, 0), (2, 1), ..., each (i, j) given the components before j. So any values
    in (-1, 1) are valid. A matrix `sigma` is turned into both, since data determine no more of it. Numbers stand for
    all components, of which there are two unless a shape or `dimension` says otherwise.
    """

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return jnp.sum(p["theta"] * (p["mu"] - x), 1)

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return p["sigma"][:, None] * _correlation_root(p["rho"], len(x))

    def __init__(
        self, theta: Any = 1.0, mu: Any = 0.0, sigma: Any = 1.0, rho: Any = None, *, dimension: int | None = None
    ) -> None:
        theta, mu, sigma = as_numbers("theta", theta), as_numbers("mu", mu), as_numbers("sigma", sigma)
        size = next((len(own) for own in (theta, mu, sigma) if own.ndim), 2) if dimension is None else dimension
        pairs = check_count("dimension", size, least=2) * (size - 1) // 2
        if sigma.ndim == 2:
            if rho is not None:
                raise ValueError("A matrix sigma holds the correlations already. Leave out rho.")
            sigma, rho = _deviations_and_correlations(sigma)
        params = {"theta": theta, "mu": mu, "sigma": sigma, "rho": as_numbers("rho", 0.0 if rho is None else rho)}
        for name, shape in zip(params, ((size, size), (size,), (size,), (pairs,)), strict=True):
            if params[name].shape not in ((), shape, shape[:1]):
                raise ValueError(
                    f"With {size} components {name} must have the shape {shape}, not {params[name].shape}."
                )
            params[name] = params[name] * (np.eye(size) if params[name].ndim < len(shape) == 2 else np.ones(shape))
        constraints: Any = {"sigma": POSITIVE, "rho": _CORRELATION}
        super().__init__(self._drift, self._diffusion, params, constraints, dimension=size)


class Heston(Entry):
    """dR = (mu - V / 2) dt + √V dB, dV = kappa (theta - V) dt + sigma √V dB', with correlation rho.

    R is the log price. The variance V reflects at zero if 2 kappa theta < sigma².
    """

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return jnp.array([p["mu"] - x[1] / 2, p["kappa"] * (p["theta"] - x[1])])

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return jnp.sqrt(x[1]) * jnp.array([[1, 0], [p["sigma"] * p["rho"], p["sigma"] * jnp.sqrt(1 - p["rho"] ** 2)]])

    def __init__(
        self,
        mu: ArrayLike = 0.05,
        kappa: ArrayLike = 3.0,
        theta: ArrayLike = 0.04,
        sigma: ArrayLike = 0.3,
        rho: ArrayLike = -0.7,
    ) -> None:
        params = {"mu": mu, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}
        constraints, names = positive("kappa", "theta", "sigma") | {"rho": _CORRELATION}, ("log_price", "variance")
        super().__init__(self._drift, self._diffusion, params, constraints, [None, POSITIVE], dimension=2, names=names)


class LotkaVolterra(Entry):
    """The chemical Langevin equation of prey that are born, prey that become predators, and predators that die.

    These happen at the rates birth X, predation X Y and death Y.
    """

    @staticmethod
    def _rates(x: Array, p: Any) -> Array:
        return jnp.array([p["birth"] * x[0], p["predation"] * x[0] * x[1], p["death"] * x[1]])

    def __init__(self, birth: ArrayLike = 0.5, predation: ArrayLike = 0.0025, death: ArrayLike = 0.3) -> None:
        params = {"birth": birth, "predation": predation, "death": death}
        functions = _reactions(self._rates, ((1, -1, 0), (0, 1, -1)))
        super().__init__(*functions, params, positive(*params), POSITIVE, dimension=2, names=("prey", "predator"))


class SIR(Entry):
    """The chemical Langevin equation of an epidemic: infections at the rate beta S I, and recoveries at gamma I.

    S and I are counts, so beta is the contact rate over the population.
    """

    @staticmethod
    def _rates(x: Array, p: Any) -> Array:
        return jnp.array([p["beta"] * x[0] * x[1], p["gamma"] * x[1]])

    def __init__(self, beta: ArrayLike = 0.001, gamma: ArrayLike = 0.4) -> None:
        params, functions = {"beta": beta, "gamma": gamma}, _reactions(self._rates, ((-1, 0), (1, -1)))
        super().__init__(
            *functions, params, positive(*params), POSITIVE, dimension=2, names=("susceptible", "infected")
        )


def _reactions(rates: Callable[..., Array], changes: tuple) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """The drift and the diffusion of reactions that change the counts by the columns of `changes`."""
    return (
        lambda x, p: jnp.sum(jnp.array(changes, x.dtype) * rates(x, p), 1),
        lambda x, p: jnp.array(changes, x.dtype) * jnp.sqrt(rates(x, p)),
    )


class FitzHughNagumo(Entry):
    """dV = (V - V³ - U) / epsilon dt, dU = (gamma V - U + beta) dt + sigma dW: a neuron, with noise in its recovery."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return jnp.array([(x[0] - x[0] ** 3 - x[1]) / p["epsilon"], p["gamma"] * x[0] - x[1] + p["beta"]])

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return jnp.array([[0], [p["sigma"]]])

    def __init__(
        self, epsilon: ArrayLike = 0.1, gamma: ArrayLike = 1.5, beta: ArrayLike = 0.8, sigma: ArrayLike = 0.3
    ) -> None:
        params = {"epsilon": epsilon, "gamma": gamma, "beta": beta, "sigma": sigma}
        constraints = positive("epsilon", "sigma")
        super().__init__(self._drift, self._diffusion, params, constraints, dimension=2, names=("voltage", "recovery"))


class Lorenz63(Entry):
    """The drift (s (Y - X), X (r - Z) - Y, X Y - b Z), with independent noise sigma dW in each component."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return jnp.array([p["s"] * (x[1] - x[0]), x[0] * (p["r"] - x[2]) - x[1], x[0] * x[1] - p["b"] * x[2]])

    def __init__(self, s: ArrayLike = 10.0, r: ArrayLike = 28.0, b: ArrayLike = 8 / 3, sigma: ArrayLike = 3.0) -> None:
        params = {"s": s, "r": r, "b": b, "sigma": sigma}
        super().__init__(
            self._drift, lambda x, p: p["sigma"], params, positive(*params), dimension=3, names=tuple("xyz")
        )


def _force(potential: Callable[..., Any], x: Array, p: Any) -> Array:
    return -jax.grad(lambda x: jnp.asarray(potential(x, p), x.dtype).reshape(()))(x)


def _inertial_drift(potential: Callable[..., Any], state: Array, p: Any) -> Array:
    x, velocity = jnp.split(state, 2)
    return jnp.concatenate([velocity, _force(potential, x, p) - p["friction"] * velocity])


class Langevin(Diffusion):
    """dX = -∇U(X) dt + sigma dW; or with `friction`, dX = V dt, dV = -(∇U(X) + friction V) dt + sigma dW.

    Args:
        potential: U as a function of (x, p), where x has the shape (dimension,).
        params: The potential's own, as a dict. They stand beside sigma and friction.
        dimension: Of x. With friction the state is x and then v, so it has twice as many components.

    Example:
        >>> Langevin(lambda x, p: p["depth"] * jnp.sum((x**2 - 1) ** 2), {"depth": 2}, dimension=2, sigma=0.5)
        Langevin(depth=2, sigma=0.5)
    """

    def __init__(
        self,
        potential: Callable[..., Any],
        params: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Any] | None = None,
        *,
        dimension: int,
        sigma: ArrayLike = 1.0,
        friction: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        own = {"sigma": sigma} | ({} if friction is None else {"friction": friction})
        size = check_count("dimension", dimension)
        if not callable(potential) or not isinstance(params or {}, Mapping) or set(params or {}) & set(own):
            raise ValueError("Give a potential of (x, p), and its params as a dict without sigma and friction.")
        params, constraints = {**(params or {}), **own}, {**positive(*own), **(constraints or {})}
        drift = functools.partial(_force if friction is None else _inertial_drift, potential)
        driven = (1.0,) * size if friction is None else (0.0,) * size + (1.0,) * size
        super().__init__(
            drift, lambda x, p: p["sigma"] * jnp.array(driven), params, constraints, dimension=len(driven), names=names
        )


class SeasonalOU(Entry):
    """dX = (theta (mu - X) + a cos 2πt + b sin 2πt) dt + sigma dW. The period is 1: with dates, a year."""

    @staticmethod
    def _drift(t: Array, x: Array, p: Any) -> Array:
        angle = 2 * np.pi * (t % 1)
        return p["theta"] * (p["mu"] - x) + p["a"] * jnp.cos(angle) + p["b"] * jnp.sin(angle)

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 0.0,
        a: ArrayLike = 1.0,
        b: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
    ) -> None:
        params = {"theta": theta, "mu": mu, "a": a, "b": b, "sigma": sigma}
        super().__init__(
            self._drift, lambda t, x, p: p["sigma"], params, positive("theta", "sigma"), time_dependent=True
        )
