"""Ready-made models that are absorbed, or that live on a circle."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime import is_traced
from .._sde import as_boundaries
from ._catalogue import CIR, Brownian, Jacobi
from ._entry import POSITIVE, Boundaries, Domain, Entry, constant_noise, positive


class WrightFisher(Entry):
    r"""The frequency of an allele under selection, mutation and genetic drift, on (0, 1).

    .. math:: dX = (s X (1 - X) + u (1 - X) - v X)\,dt + \sigma \sqrt{X (1 - X)}\,dW

    Args:
        selection: The allele's advantage s.
        mutation_in: The rate u of mutation into it.
        mutation_out: The rate v of mutation out of it.
        sigma: With time in generations, sigma² is one over the number of gene copies.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: By default an end absorbs unless the rates given here lead away from it, and else reflects.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.WrightFisher().boundaries, jb.models.WrightFisher(mutation_in=0.1).boundaries
        (('absorbing', 'absorbing'), ('reflecting', 'absorbing'))
    """

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return (p["selection"] * x + p["mutation_in"]) * (1 - x) - p["mutation_out"] * x

    def __init__(
        self,
        selection: ArrayLike = 0.0,
        mutation_in: ArrayLike = 0.0,
        mutation_out: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries | None = None,
    ) -> None:
        rates: dict[str, Any] = {"mutation_in": mutation_in, "mutation_out": mutation_out}
        acting = [is_traced(rate) or bool(np.any(rate)) for rate in rates.values()]
        natural = ["reflecting" if acts else "absorbing" for acts in acting]
        kinds = as_boundaries(natural if boundaries is None else boundaries, (0, 1), (False, False), False)
        returning = [
            name for name, acts, kind in zip(rates, acting, kinds, strict=True) if acts and kind == "reflecting"
        ]
        params = {"selection": selection, **rates, "sigma": sigma}
        super().__init__(self._drift, Jacobi._diffusion, params, positive("sigma", *returning), (0, 1))
        self._bound(kinds, domain)


class FellerBranching(Entry):
    r"""Feller's branching diffusion on (0, ∞): a population that dies out at zero.

    .. math:: dX = r X\,dt + \sigma \sqrt{X}\,dW

    Args:
        rate: The rate r of births less that of deaths.
        sigma: The size of the demographic noise, positive.
        domain: An interval within the model's own, such as one that ends at a barrier. None keeps its own.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    Example:
        >>> import jax, jaxbridge as jb
        >>> sizes = jb.simulate(jax.random.key(0), jb.models.FellerBranching(), 1.0, [0, 4], num_samples=2000)
        >>> round(float((sizes[:, 1] == 0).mean()), 1)  # exp(-2 x / t)
        0.6
    """

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return p["rate"] * x

    def __init__(
        self,
        rate: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = None,
        boundaries: Boundaries = "absorbing",
    ) -> None:
        super().__init__(self._drift, CIR._diffusion, {"rate": rate, "sigma": sigma}, positive("sigma"), POSITIVE)
        self._bound(boundaries, domain)


class DriftDiffusion(Entry):
    r"""The model of a decision between two choices: evidence adds up until it reaches a bound.

    .. math:: dX = \mu\,dt + \sigma\,dW

    The bounds are no parameters. Fitting sigma with fixed bounds is the same as fitting their distance with sigma = 1.
    `first_passage` gives the law of the choice and of its time.

    Args:
        mu: The drift towards the upper choice.
        sigma: The size of the noise, positive.
        domain: The two bounds.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter is not finite, or breaks its constraint.

    References:
        Ratcliff (1978).

    Example:
        >>> import jaxbridge as jb
        >>> jb.models.DriftDiffusion(mu=0.5, domain=(0, 2))
        DriftDiffusion(mu=0.5, sigma=1, boundaries='absorbing')
    """

    def __init__(
        self,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = (-1, 1),
        boundaries: Boundaries = "absorbing",
    ) -> None:
        super().__init__(Brownian._drift, constant_noise, {"mu": mu, "sigma": sigma}, positive("sigma"))
        self._bound(boundaries, domain)


class VonMises(Entry):
    r"""An angle that reverts to a direction, on the circle.

    .. math:: dX = \theta \sin(\mu - X)\,dt + \sigma\,dW

    Its stationary law is von Mises', about μ and with the concentration 2 θ / σ².

    Args:
        theta: The rate of reversion, positive.
        mu: The mean direction, in radians.
        sigma: The size of the noise, positive.
        domain: One turn. For angles in [0, 2π), give that.
        boundaries: What happens at the ends of the domain; see `Diffusion`.

    Raises:
        ValueError: If a parameter breaks its constraint, or the domain is not 2π long.

    Example:
        >>> import jaxbridge as jb
        >>> round(float(jb.models.VonMises(theta=0.5).stationary_density(0.0)), 2)  # e / (2π I₀(1))
        0.34
    """

    @staticmethod
    def _drift(x: Array, p: Any) -> Array:
        return p["theta"] * jnp.sin(p["mu"] - x)

    def __init__(
        self,
        theta: ArrayLike = 1.0,
        mu: ArrayLike = 0.0,
        sigma: ArrayLike = 1.0,
        *,
        domain: Domain = (-np.pi, np.pi),
        boundaries: Boundaries = "periodic",
    ) -> None:
        super().__init__(
            self._drift, constant_noise, {"theta": theta, "mu": mu, "sigma": sigma}, positive("theta", "sigma")
        )
        self._bound(boundaries, domain)
        if "periodic" in self.boundaries and not np.isclose(np.ptp(self.domain), 2 * np.pi, rtol=1e-4):
            raise ValueError(
                f"VonMises takes radians, so its domain must be 2π long, not {self.domain}. Convert the data."
            )
