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
    r"""Brownian motion with a drift.

    .. math:: dX = \mu\,dt + \sigma\,dW

    Its density, steps and bridges are in closed form. It has no stationary law.

    Args:
        mu: The drift.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jax, jaxbridge as jb
        >>> model = jb.models.Brownian(sigma=2.0)
        >>> middles = jb.sample_bridges(jax.random.key(0), model, 0, 0, 1, num_samples=20_000).paths[:, 50]
        >>> round(float(middles.std()), 1)  # sigma / 2
        1.0
    """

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
    r"""Geometric Brownian motion on (0, ∞): the price of Black and Scholes.

    .. math:: dX = \mu X\,dt + \sigma X\,dW

    Its density, steps and bridges are in closed form. It has no stationary law.

    Args:
        mu: The rate of growth of the mean.
        sigma: The volatility, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jax, jaxbridge as jb
        >>> model = jb.models.GeometricBrownian(mu=0.1, sigma=0.2)
        >>> prices = jb.simulate(jax.random.key(0), model, 1.0, [0, 1], num_samples=2000)
        >>> round(float(prices[:, 1].mean()), 1)  # exp(0.1)
        1.1
    """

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
    r"""The Ornstein-Uhlenbeck process, or Vasicek's interest rate.

    .. math:: dX = \theta (\mu - X)\,dt + \sigma\,dW

    Its density, steps, bridges and normal stationary law are in closed form.

    Args:
        theta: The rate of reversion, positive.
        mu: The long-run mean.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Bladt and Sørensen (2014), Lemma 3.1, for the bridges.

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.OrnsteinUhlenbeck(theta=0.5, mu=2.0).spectral_gap()
        0.5
    """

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
    r"""The square-root process of Cox, Ingersoll and Ross, on (0, ∞).

    .. math:: dX = \theta (\mu - X)\,dt + \sigma \sqrt{X}\,dW

    It reflects at zero if 2 θ μ < σ². Its density, steps and gamma stationary law are in closed form.

    Args:
        theta: The rate of reversion, positive.
        mu: The long-run mean, positive.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Cox, Ingersoll and Ross (1985).

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.CIR(theta=0.2, mu=0.06, sigma=0.07).reachable_boundaries()
        (False, False)
    """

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
    r"""The hyperbolic diffusion, whose drift is bounded and whose stationary tails are exponential.

    .. math:: dX = -\frac{\theta X}{\sqrt{1 + X^2}}\,dt + \sigma\,dW

    It knows the bounds that `method="ea1"` needs.

    Args:
        theta: The greatest speed of reversion, positive.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Bladt and Sørensen (2014), Section 3.

    Example:
        >>> import jaxbridge as jb
        >>> round(float(jb.models.Hyperbolic(theta=2.0).drift(100.0)), 2)
        -2.0
    """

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
    r"""The interest rate of Chan, Karolyi, Longstaff and Sanders, on (0, ∞).

    .. math:: dX = \theta (\mu - X)\,dt + \sigma X^\gamma\,dW

    Args:
        theta: The rate of reversion, positive.
        mu: The level that it reverts to, positive.
        sigma: The size of the noise, positive.
        gamma: The elasticity of the noise, positive. With 1/2 this is `CIR`.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Chan, Karolyi, Longstaff and Sanders (1992).

    Example:
        >>> import jaxbridge as jb
        >>> float(jb.models.CKLS(sigma=0.5, gamma=1.5).diffusion(4.0))
        4.0
    """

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
    r"""A price with a constant elasticity of variance, on (0, ∞).

    .. math:: dX = \mu X\,dt + \sigma X^\gamma\,dW

    For a price that stays at zero once it is there, give `boundaries="absorbing"`.

    Args:
        mu: The rate of growth.
        sigma: The size of the noise, positive.
        gamma: The elasticity of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.CEV(gamma=0.25, boundaries="absorbing")
        CEV(mu=0, sigma=0.5, gamma=0.25, boundaries='absorbing')
    """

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
    r"""The 3/2 model of a variance or an interest rate, on (0, ∞).

    .. math:: dX = \theta X (\mu - X)\,dt + \sigma X^{3/2}\,dW

    Its reciprocal is a `CIR` process, so its density, steps and stationary law are in closed form.

    Args:
        theta: The rate of reversion for a unit state, positive.
        mu: The level at which the drift is zero, positive.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.ThreeHalves(theta=2.0, mu=0.25).spectral_gap()  # theta mu
        0.5
    """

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
    r"""A Pearson diffusion: a linear drift, and a squared diffusion coefficient that is quadratic.

    .. math:: dX = \theta (\mu - X)\,dt + \sqrt{2 \theta (a X^2 + b X + c)}\,dW

    `OrnsteinUhlenbeck`, `CIR`, `Jacobi` and `Student` are the cases with closed forms.

    Args:
        theta: The rate of reversion, positive.
        mu: The long-run mean.
        a: The quadratic's leading coefficient.
        b: Its linear coefficient.
        c: Its constant.
        domain: An interval on which the quadratic is positive: that around mu between its real roots, if it has any.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Forman and Sørensen (2008).

    Example:
        >>> import jaxbridge as jb
        >>> float(jb.models.Pearson(theta=0.5, mu=1.0, a=0.0, b=1.0, c=0.0, domain=(0, None)).diffusion(4.0))
        2.0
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
    r"""The Jacobi diffusion on (0, 1), for a proportion.

    .. math:: dX = \theta (\mu - X)\,dt + \sigma \sqrt{X (1 - X)}\,dW

    Its stationary law is a beta law, in closed form.

    Args:
        theta: The rate of reversion, positive.
        mu: The long-run mean, between 0 and 1.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Forman and Sørensen (2008).

    Example:
        >>> import jaxbridge as jb
        >>> round(float(jb.models.Jacobi(theta=1.0, mu=0.5, sigma=1.0).stationary_density(0.3)), 3)  # uniform
        1.0
    """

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
    r"""The Pearson diffusion whose stationary law is Student's t, in closed form.

    .. math:: dX = \theta (\mu - X)\,dt + \sqrt{\sigma^2 + \frac{2 \theta (X - \mu)^2}{\nu - 1}}\,dW

    Args:
        theta: The rate of reversion, positive.
        mu: The long-run mean.
        sigma: The size of the noise at mu, positive.
        nu: The degrees of freedom of the stationary law, above 1.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Forman and Sørensen (2008).

    Example:
        >>> import jaxbridge as jb
        >>> light, heavy = jb.models.Student(nu=30.0), jb.models.Student(nu=3.0)
        >>> bool(heavy.stationary_density(5.0) > 100 * light.stationary_density(5.0))
        True
    """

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
    r"""Logistic growth in a random environment, on (0, ∞).

    .. math:: dX = r X (1 - X / K)\,dt + \sigma X\,dW

    If σ² < 2 r it is ergodic, with a gamma stationary law in closed form.

    Args:
        rate: The rate of growth r of a small population, positive.
        capacity: The carrying capacity K, positive.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.LogisticGrowth(sigma=0.5).is_ergodic(), jb.models.LogisticGrowth(sigma=2.0).is_ergodic()
        (True, False)
    """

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
    r"""A particle in a quartic potential, with wells at ±√(a / b) if a is positive.

    .. math:: dX = (a X - b X^3)\,dt + \sigma\,dW

    Args:
        a: The rate at which it leaves the barrier at zero.
        b: The strength of the confinement, positive.
        sigma: The size of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.DoubleWell(a=4.0, b=1.0).drift([-2.0, 1.0, 2.0]).tolist()
        [0.0, 3.0, 0.0]
    """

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
    r"""A short interest rate that reverts strongly only far from its middle, on (0, ∞).

    .. math:: dX = \left(\frac{a_{-1}}{X} + a_0 + a_1 X + a_2 X^2\right) dt + \sigma X^\gamma\,dW

    Args:
        a_inv: The repulsion a₋₁ from zero, positive.
        a0: The constant of the drift.
        a1: Its linear coefficient.
        a2: Its quadratic coefficient, negative.
        sigma: The size of the noise, positive.
        gamma: The elasticity of the noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Aït-Sahalia (1996).

    Example:
        >>> import jaxbridge as jb
        >>> (jb.models.AitSahalia().drift([0.01, 0.2]) > 0).tolist()
        [True, False]
    """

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
