"""Ready-made one-dimensional models, each with its constraints, domain and known closed forms.

Each takes `boundaries` as `Diffusion` does, and a `domain` within its own, such as one that ends at a barrier.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import _formulas
from ._entry import POSITIVE, Boundaries, Domain, Entry, constant_noise, positive


def _reversion(x: Array, p: Any) -> Array:
    return p["theta"] * (p["mu"] - x)


def _growth(x: Array, p: Any) -> Array:
    return p["mu"] * x


def _proportional(x: Array, p: Any) -> Array:
    return p["sigma"] * x


def _power(x: Array, p: Any) -> Array:
    return p["sigma"] * x ** p["gamma"]


class Brownian(Entry):
    """dX = mu dt + sigma dW."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return p["mu"]

    def __init__(
        self,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        super().__init__(
            self._drift,
            constant_noise,
            {"mu": mu, "sigma": sigma},
            {"sigma": POSITIVE},
            closed_forms=_formulas.BROWNIAN,
        )
        self._bound(boundaries, domain)


class GeometricBrownian(Entry):
    """dX = mu X dt + sigma X dW on (0, ∞)."""

    def __init__(
        self,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"mu": mu, "sigma": sigma}
        constraints = positive("sigma")
        super().__init__(
            _growth, _proportional, params, constraints, POSITIVE, closed_forms=_formulas.GEOMETRIC_BROWNIAN
        )
        self._bound(boundaries, domain)


class OrnsteinUhlenbeck(Entry):
    """dX = theta (mu - X) dt + sigma dW."""

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "mu": mu, "sigma": sigma}
        constraints = positive("theta", "sigma")
        super().__init__(_reversion, constant_noise, params, constraints, closed_forms=_formulas.ORNSTEIN_UHLENBECK)
        self._bound(boundaries, domain)


class CIR(Entry):
    """dX = theta (mu - X) dt + sigma √X dW on (0, ∞). It reflects at zero if 2 theta mu < sigma²."""

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return p["sigma"] * jnp.sqrt(x)

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 1.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "mu": mu, "sigma": sigma}
        super().__init__(
            _reversion, self._diffusion, params, positive(*params), POSITIVE, closed_forms=_formulas.SQUARE_ROOT
        )
        self._bound(boundaries, domain)


class Hyperbolic(Entry):
    """dX = -theta X / √(1 + X²) dt + sigma dW."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return -p["theta"] * x * lax.rsqrt(1 + x**2)

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "sigma": sigma}
        super().__init__(self._drift, constant_noise, params, positive(*params), closed_forms=_formulas.HYPERBOLIC)
        self._bound(boundaries, domain)


class CKLS(Entry):
    """dX = theta (mu - X) dt + sigma X^gamma dW on (0, ∞)."""

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 1.0,
        sigma: ArrayLike = 0.5,
        gamma: ArrayLike = 0.75,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "mu": mu, "sigma": sigma, "gamma": gamma}
        super().__init__(_reversion, _power, params, positive(*params), POSITIVE, closed_forms=_formulas.POWER)
        self._bound(boundaries, domain)


class CEV(Entry):
    """dX = mu X dt + sigma X^gamma dW on (0, ∞)."""

    def __init__(
        self,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 0.5,
        gamma: ArrayLike = 0.75,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"mu": mu, "sigma": sigma, "gamma": gamma}
        super().__init__(_growth, _power, params, positive("sigma", "gamma"), POSITIVE, closed_forms=_formulas.POWER)
        self._bound(boundaries, domain)


class ThreeHalves(Entry):
    """dX = theta X (mu - X) dt + sigma X^(3/2) dW on (0, ∞)."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return x * _reversion(x, p)

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return p["sigma"] * x**1.5

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 1.0,
        sigma: ArrayLike = 0.5,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "mu": mu, "sigma": sigma}
        constraints = positive(*params)
        super().__init__(
            self._drift, self._diffusion, params, constraints, POSITIVE, closed_forms=_formulas.THREE_HALVES
        )
        self._bound(boundaries, domain)


class Pearson(Entry):
    """dX = theta (mu - X) dt + √(2 theta (a X² + b X + c)) dW.

    The quadratic must be positive on `domain`: pass the interval around mu between its real roots,
    if it has any. OrnsteinUhlenbeck, CIR, Jacobi and Student are the cases with closed forms.
    """

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return jnp.sqrt(2 * p["theta"] * ((p["a"] * x + p["b"]) * x + p["c"]))

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 0.0,
        a: ArrayLike = 0.25,
        b: ArrayLike = 0.0,
        c: ArrayLike = 1.0,
        *,
        domain: tuple[float | None, float | None] = (None, None),
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "mu": mu, "a": a, "b": b, "c": c}
        super().__init__(_reversion, self._diffusion, params, positive("theta"), domain)
        self._bound(boundaries)


class Jacobi(Entry):
    """dX = theta (mu - X) dt + sigma √(X (1 - X)) dW on (0, 1): Pearson's beta case."""

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return p["sigma"] * jnp.sqrt(x * (1 - x))

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 0.5,
        sigma: ArrayLike = 0.5,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "mu": mu, "sigma": sigma}
        constraints: Any = {"theta": POSITIVE, "sigma": POSITIVE, "mu": (0, 1)}
        super().__init__(_reversion, self._diffusion, params, constraints, (0, 1), closed_forms=_formulas.JACOBI)
        self._bound(boundaries, domain)


class Student(Entry):
    """dX = theta (mu - X) dt + √(sigma² + 2 theta (X - mu)² / (nu - 1)) dW: Pearson's case of a t law."""

    @staticmethod
    def _diffusion(x: Array, p: Any) -> Array:
        return jnp.sqrt(p["sigma"] ** 2 + 2 * p["theta"] * (x - p["mu"]) ** 2 / (p["nu"] - 1))

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        nu: ArrayLike = 5.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"theta": theta, "mu": mu, "sigma": sigma, "nu": nu}
        constraints: Any = {"theta": POSITIVE, "sigma": POSITIVE, "nu": (1, None)}
        super().__init__(_reversion, self._diffusion, params, constraints, closed_forms=_formulas.STUDENT)
        self._bound(boundaries, domain)


class LogisticGrowth(Entry):
    """dX = rate X (1 - X / capacity) dt + sigma X dW on (0, ∞). Ergodic if sigma² < 2 rate."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return p["rate"] * x * (1 - x / p["capacity"])

    def __init__(
        self,
        rate: ArrayLike = 1.0,
        capacity: ArrayLike = 1.0,
        sigma: ArrayLike = 0.5,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"rate": rate, "capacity": capacity, "sigma": sigma}
        constraints = positive(*params)
        super().__init__(self._drift, _proportional, params, constraints, POSITIVE, closed_forms=_formulas.LOGISTIC)
        self._bound(boundaries, domain)


class DoubleWell(Entry):
    """dX = (a X - b X³) dt + sigma dW."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return p["a"] * x - p["b"] * x**3

    def __init__(
        self,
        a: ArrayLike = 1.0,
        b: ArrayLike = 1.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"a": a, "b": b, "sigma": sigma}
        super().__init__(self._drift, constant_noise, params, positive("b", "sigma"), closed_forms=_formulas.ADDITIVE)
        self._bound(boundaries, domain)


class AitSahalia(Entry):
    """dX = (a_inv / X + a0 + a1 X + a2 X²) dt + sigma X^gamma dW on (0, ∞): a nonlinear short rate."""

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return p["a_inv"] / x + p["a0"] + (p["a1"] + p["a2"] * x) * x

    def __init__(
        self,
        a_inv: ArrayLike = 0.0007,
        a0: ArrayLike = -0.035,
        a1: ArrayLike = 0.7,
        a2: ArrayLike = -4.0,
        sigma: ArrayLike = 0.8,
        gamma: ArrayLike = 1.5,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "reflecting",
    ) -> None:
        params = {"a_inv": a_inv, "a0": a0, "a1": a1, "a2": a2, "sigma": sigma, "gamma": gamma}
        constraints: Any = {"a_inv": POSITIVE, "a2": (None, 0), "sigma": POSITIVE, "gamma": POSITIVE}
        super().__init__(self._drift, _power, params, constraints, POSITIVE, closed_forms=_formulas.POWER)
        self._bound(boundaries, domain)
