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
    """dX = (selection X (1 - X) + mutation_in (1 - X) - mutation_out X) dt + sigma √(X (1 - X)) dW on (0, 1).

    X is an allele's frequency, and the mutation rates are those into and out of that allele. With time in generations,
    sigma² is one over the number of gene copies. By default an end absorbs unless the rates given here lead away from
    it, and else reflects.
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
        natural = ["reflecting" if own else "absorbing" for own in acting]
        kinds = as_boundaries(natural if boundaries is None else boundaries, (0, 1), False)
        returning = [name for name, own, kind in zip(rates, acting, kinds, strict=True) if own and kind == "reflecting"]
        params = {"selection": selection, **rates, "sigma": sigma}
        super().__init__(self._drift, Jacobi._diffusion, params, positive("sigma", *returning), (0, 1))
        self._bound(kinds, domain)


class FellerBranching(Entry):
    """dX = rate X dt + sigma √X dW on (0, ∞): a population that dies out at zero."""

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
    """dX = mu dt + sigma dW, until X reaches an end of `domain`: the model of a decision between two choices.

    The bounds are no parameters. Fitting sigma with fixed bounds is the same as fitting their distance with sigma = 1.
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
    """dX = theta sin(mu - X) dt + sigma dW on the circle (-π, π).

    Its stationary law is von Mises', about mu and with the concentration 2 theta / sigma². For angles in [0, 2π), give
    that as the `domain`.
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
