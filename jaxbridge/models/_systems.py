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
            row.append(left * (entry := next(entries)))
            left = left * jnp.sqrt(1 - entry**2)
        rows.append(jnp.stack([*row, left, *[jnp.zeros(())] * (size - 1 - i)]))
    return jnp.stack(rows)


def _deviations_and_correlations(noise: Any) -> tuple[Any, Any]:
    """Those of a noise matrix."""
    numbers = array_module(noise)
    deviations = numbers.sqrt((noise**2).sum(1))
    if numbers is np and (not deviations.all() or np.linalg.matrix_rank(noise / deviations[:, None]) < len(noise)):
        raise ValueError("sigma leaves some direction without noise. Write such a linear model as a plain Diffusion.")
    root = numbers.linalg.cholesky((noise[:, None] * noise).sum(-1) / deviations / deviations[:, None])
    left = numbers.sqrt(numbers.maximum(1 - numbers.cumsum(root**2, 1) + root**2, 1e-30))
    return deviations, (root / left)[np.tril_indices(len(noise), -1)]


class MultivariateOU(Entry):
    r"""The Ornstein-Uhlenbeck process with several components, and correlated Brownian motions B.

    .. math:: dX = \Theta (\mu - X)\,dt + \operatorname{diag}(\sigma)\,dB

    It is linear, so its density, steps and bridges are in closed form.

    Args:
        theta: The matrix Θ, or its diagonal, or one number for that.
        mu: The long-run mean of each component, or one for all.
        sigma: The size of each component's noise, or one for all. A matrix is turned into `sigma` and `rho`, since data
            determine no more of it.
        rho: The correlations (1, 0), (2, 0), (2, 1), ..., each (i, j) given the components before j. So any values in
            (-1, 1) are valid. Zero by default.
        dimension: The number of components, if no shape shows it. Two by default.

    Raises:
        ValueError: If the shapes disagree, or `sigma` leaves some direction without noise.

    Example:
        >>> import jaxbridge as jb
        >>> spiral = jb.models.MultivariateOU(theta=[[1, -2], [2, 1]])
        >>> spiral.drift([1.0, 0.0]).tolist()
        [-1.0, -2.0]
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
        size = next((len(x) for x in (theta, mu, sigma) if x.ndim), 2) if dimension is None else dimension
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
    r"""Heston's stochastic volatility: a log price R and its variance V.

    .. math::

        dR = (\mu - V / 2)\,dt + \sqrt{V}\,dB

        dV = \kappa (\theta - V)\,dt + \sigma \sqrt{V}\,dW

    The variance reflects at zero if 2 κ θ < σ².

    Args:
        mu: The rate of growth of the mean price.
        kappa: The variance's rate of reversion, positive.
        theta: Its long-run mean, positive.
        sigma: The size of its noise, positive.
        rho: The correlation of B and W, between -1 and 1.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Heston (1993).

    Example:
        >>> import jaxbridge as jb
        >>> model = jb.models.Heston()
        >>> model.names, model.diffusion([0.0, 0.04]).shape
        (('log_price', 'variance'), (2, 2))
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
    r"""Prey X and predators Y, as the chemical Langevin equation of three reactions.

    .. math::

        dX = (a X - b X Y)\,dt + \sqrt{a X}\,dW_1 - \sqrt{b X Y}\,dW_2

        dY = (b X Y - c Y)\,dt + \sqrt{b X Y}\,dW_2 - \sqrt{c Y}\,dW_3

    The states are counts, and the noise is that of their random births and deaths.

    Args:
        birth: The prey's rate a of births, positive.
        predation: The rate b at which a prey and a predator become two predators, positive.
        death: The predators' rate c of deaths, positive.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> model = jb.models.LotkaVolterra(birth=1.0, predation=0.25, death=0.5)
        >>> model.names, model.drift([2.0, 4.0]).tolist()  # the equilibrium
        (('prey', 'predator'), [0.0, 0.0])
    """

    @staticmethod
    def _rates(x: Array, p: Any) -> Array:
        return jnp.array([p["birth"] * x[0], p["predation"] * x[0] * x[1], p["death"] * x[1]])

    def __init__(self, birth: ArrayLike = 0.5, predation: ArrayLike = 0.0025, death: ArrayLike = 0.3) -> None:
        params = {"birth": birth, "predation": predation, "death": death}
        functions = _reactions(self._rates, ((1, -1, 0), (0, 1, -1)))
        super().__init__(*functions, params, positive(*params), POSITIVE, dimension=2, names=("prey", "predator"))


class SIR(Entry):
    r"""An epidemic among S susceptible and I infected, as a chemical Langevin equation.

    .. math::

        dS = -\beta S I\,dt - \sqrt{\beta S I}\,dW_1

        dI = (\beta S I - \gamma I)\,dt + \sqrt{\beta S I}\,dW_1 - \sqrt{\gamma I}\,dW_2

    Args:
        beta: The contact rate over the population, since S and I are counts. It is positive.
        gamma: The rate of recovery, positive.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.SIR(beta=0.001, gamma=0.4).drift([1000.0, 10.0]).round().tolist()
        [-10.0, 6.0]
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
    r"""A neuron's voltage V and recovery U, with noise in the recovery alone.

    .. math::

        dV = \frac{V - V^3 - U}{\epsilon}\,dt

        dU = (\gamma V - U + \beta)\,dt + \sigma\,dW

    Args:
        epsilon: The voltage's time scale against the recovery's, positive.
        gamma: How strongly the voltage drives the recovery.
        beta: The recovery's constant input.
        sigma: The size of the noise, positive.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> model = jb.models.FitzHughNagumo(sigma=0.5)
        >>> model.names, model.diffusion([0.0, 0.0]).tolist()
        (('voltage', 'recovery'), [[0.0], [0.5]])
    """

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
    r"""Lorenz's chaotic convection, with independent noise in each component.

    .. math::

        dX = s (Y - X)\,dt + \sigma\,dW_1

        dY = (X (r - Z) - Y)\,dt + \sigma\,dW_2

        dZ = (X Y - b Z)\,dt + \sigma\,dW_3

    Args:
        s: The Prandtl number, positive.
        r: The Rayleigh number over its critical value, positive.
        b: The geometric factor, positive.
        sigma: The size of the noise, positive.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Lorenz (1963).

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.Lorenz63().drift([1.0, 2.0, 0.0]).tolist()
        [10.0, 26.0, 2.0]
    """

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
    r"""A particle in a potential U of your own: overdamped, or with `friction` γ and a velocity V.

    .. math::

        dX = -\nabla U(X)\,dt + \sigma\,dW

        \text{or}\quad dX = V\,dt, \quad dV = -(\nabla U(X) + \gamma V)\,dt + \sigma\,dW

    Args:
        potential: U as a function of (x, p), where x has the shape (dimension,).
        params: The potential's own, as a dict. They stand beside sigma and friction.
        constraints: An open interval for some of their names.
        dimension: Of x. With friction the state is x and then v, so it has twice as many components.
        sigma: The size of the noise, positive.
        friction: Positive, or None for the overdamped equation.
        names: Of the components.

    Raises:
        ValueError: If JAX cannot trace the potential, or its parameters are no dict or include sigma or friction.

    Example:
        >>> import jax.numpy as jnp, jaxbridge as jb
        >>> jb.models.Langevin(lambda x, p: p["depth"] * jnp.sum((x**2 - 1) ** 2), {"depth": 2}, dimension=2, sigma=0.5)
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
        added = {"sigma": sigma} | ({} if friction is None else {"friction": friction})
        size = check_count("dimension", dimension)
        if not callable(potential) or not isinstance(params or {}, Mapping) or set(params or {}) & set(added):
            raise ValueError("Give a potential of (x, p), and its params as a dict without sigma and friction.")
        params, constraints = {**(params or {}), **added}, {**positive(*added), **(constraints or {})}
        drift = functools.partial(_force if friction is None else _inertial_drift, potential)
        driven = (1.0,) * size if friction is None else (0.0,) * size + (1.0,) * size
        super().__init__(
            drift, lambda x, p: p["sigma"] * jnp.array(driven), params, constraints, dimension=len(driven), names=names
        )


class SeasonalOU(Entry):
    r"""An Ornstein-Uhlenbeck process that is forced with the period 1: with dates, a year.

    .. math:: dX = (\theta (\mu - X) + a \cos 2 \pi t + b \sin 2 \pi t)\,dt + \sigma\,dW

    It is linear, so its density, steps and bridges are in closed form.

    Args:
        theta: The rate of reversion, positive.
        mu: The mean over a period.
        a: The amplitude of the cosine.
        b: That of the sine.
        sigma: The size of the noise, positive.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> float(jb.models.SeasonalOU(a=3.0).drift(0.0, t=0.5))
        -3.0
    """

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
        constraints = positive("theta", "sigma")
        super().__init__(self._drift, lambda t, x, p: p["sigma"], params, constraints, time_dependent=True, breaks=[])
