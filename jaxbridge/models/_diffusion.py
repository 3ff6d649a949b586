"""The public model class."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._boundaries import circle as _circle
from .._numerics import as_key
from .._runtime import float_type, is_traced
from .._scalar import check_finite_speed
from .._scalar import measures as _measures
from .._scalar import spectrum as _spectrum
from .._sde import Model, absorbing_ends, check_reflecting, check_scalar, inner_domain, period_of, reflects

_REMEDY = "Choose parameters that make the process revert."
_F = TypeVar("_F", bound=Callable[..., Any])


def _one_dimensional(method: _F) -> _F:
    @functools.wraps(method)
    def run(model: Model, *inputs: Any, **options: Any) -> Any:
        check_scalar(model, method.__name__, any_boundaries=True)
        return method(model, *inputs, **options)

    return cast(_F, run)


class Diffusion(Model):
    """The process dX = drift(X, p) dt + diffusion(X, p) dW.

    The two functions are enough for every method. A model is a pytree whose leaves are its parameters, so it can be
    passed through `jit`, `grad` and `vmap`. The methods of this class, but for `drift`, `diffusion` and those that
    change the parameters, are for one dimension without time.

    Args:
        drift: A function of one state and the parameters, written with `jax.numpy`.
        diffusion: Likewise; positive inside the domain. With a `dimension` d, it gives a (d, m) matrix for m Brownian
            motions, a (d,) diagonal, or one number for all components. Rows may be zero.
        params: A dict of numbers, arrays or pytrees, or any other pytree.
        constraints: An open interval for some of the names in `params`.
        domain: The open interval that the state lives in. None is an infinite end. With a `dimension`, give one
            for each component, or one for all.
        dimension: The number of components, at most 32. The state and the drift then have the shape (d,).
        names: Of the components. They label plots, and pick the columns of a DataFrame.
        time_dependent: Both functions take (t, x, p).
        closed_forms: Formulas to use in place of quadrature and simulation.
        boundaries: What the process does where it reaches a finite end of the domain, in one dimension without time:
            "reflecting", "absorbing" or "periodic", or a pair for the lower and the upper end. A periodic model's
            domain is one period, and its functions are called only within it.

    Example:
        >>> well = Diffusion(lambda x, p: p["a"] * x - x**3, lambda x, p: 0.7, params={"a": 1.0})
        >>> well.with_params(a=2.0)
        Diffusion(a=2)
        >>> round(well.spectral_gap(), 2)
        0.18
        >>> def spring(x, p):
        ...     return jnp.array([x[1], -p["k"] * x[0] - x[1]])
        >>> Diffusion(spring, lambda x, p: jnp.array([0, 1.0]), {"k": 4}, dimension=2, names=("x", "v")).names
        ('x', 'v')
    """

    def __repr__(self) -> str:
        def describe(value: Any) -> str:
            if isinstance(value, jax.Array | np.ndarray) and not is_traced(value) and value.ndim == 0:
                return f"{float(value):.6g}"
            return f"<{sum(np.size(leaf) for leaf in jax.tree.leaves(value))} values>"

        named = self._params if isinstance(self._params, dict) else {"params": self._params}
        parts = [f"{name}={describe(value)}" for name, value in named.items()]
        if not reflects(self):
            parts.append(f"boundaries={self.boundaries if len(set(self.boundaries)) > 1 else self.boundaries[0]!r}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def _is_absorbed(self) -> bool:
        """Whether an absorbing end can be reached. With traced parameters, whether there is one."""
        ends = absorbing_ends(self)
        return any(ends) and (is_traced(self) or bool(np.any(np.array(ends) & self.reachable_boundaries())))

    def _check_stationary(self, need: str) -> None:
        if self._is_absorbed():
            raise ValueError(
                f"{need} needs a stationary law, but this model's paths are absorbed. See first_passage, or make its "
                'ends reflect with with_boundaries("reflecting").'
            )
        check_finite_speed(self, need, _REMEDY)

    def _on_domain(self, function: Any, x: ArrayLike, outside: float) -> Array:
        x = jnp.asarray(x, float_type())
        beyond = (x <= self.domain[0]) | (x >= self.domain[1])
        safe = jnp.where(beyond, _measures.default_centre(self), x)
        return jnp.where(beyond, outside, function(safe))

    def _formula(self, name: str) -> Any:
        closed = getattr(self.closed_forms, name)
        if closed is None:
            return lambda x: jnp.asarray(getattr(_measures, name)(self, x))
        return lambda x: closed(x, self._params)

    @_one_dimensional
    def lamperti(self, x: ArrayLike) -> Array:
        """The transform (4.2), an antiderivative of 1 / diffusion. NaN outside the domain.

        Without a closed form it is zero at a mode of the speed measure, where there is one.
        """
        return self._on_domain(self._formula("lamperti"), x, np.nan)

    @_one_dimensional
    def inverse_lamperti(self, y: ArrayLike) -> Array:
        """The state whose `lamperti` is `y`."""
        return self._formula("inverse_lamperti")(jnp.asarray(y, float_type()))

    @_one_dimensional
    def speed_density(self, x: ArrayLike) -> Array:
        """The density (2.3), exp(2 ∫ drift / diffusion²) / diffusion², integrated from its mode."""
        return jnp.exp(self._on_domain(lambda x: _measures.log_speed_density(self, x), x, -np.inf))

    @_one_dimensional
    def scale_function(self, x: ArrayLike) -> Array:
        """The integral of 1 / (diffusion² speed_density), from the same point."""
        return self._on_domain(lambda x: _measures.scale_function(self, x), x, np.nan)

    @_one_dimensional
    def log_stationary_density(self, x: ArrayLike) -> Array:
        """The log of `stationary_density`."""
        if period_of(self):
            return jnp.asarray(_circle.log_stationary_density(self, jnp.asarray(x, float_type())))
        self._check_stationary("A stationary density")
        return self._on_domain(self._formula("log_stationary_density"), x, -np.inf)

    @_one_dimensional
    def stationary_density(self, x: ArrayLike) -> Array:
        """The normalised speed density (2.6), or on a circle the density with a constant flux.

        Raises ValueError if the speed measure is infinite, or if paths are absorbed.
        """
        return jnp.exp(self.log_stationary_density(x))

    @_one_dimensional
    def sample_stationary(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws from the stationary law."""
        shape = tuple(int(size) for size in np.atleast_1d(shape))
        if period_of(self):
            return jnp.asarray(_circle.stationary_quantiles(self, jax.random.uniform(as_key(key), shape)))
        self._check_stationary("A stationary draw")
        if self.closed_forms.sample_stationary is None:
            return jnp.asarray(_measures.stationary_quantiles(self, jax.random.uniform(as_key(key), shape)))
        return jnp.clip(self.closed_forms.sample_stationary(as_key(key), shape, self._params), *inner_domain(self))

    @_one_dimensional
    def has_finite_speed_measure(self) -> bool:
        """Condition (2.4), which the crossing methods need."""
        return bool(_measures.speed_measure_is_finite(self))

    @_one_dimensional
    def reachable_boundaries(self) -> tuple[bool, bool]:
        """Whether the process can reach the lower and the upper end of its domain in finite time."""
        lower, upper = np.asarray(_measures.reachable_boundaries(self))
        return bool(lower), bool(upper)

    @_one_dimensional
    def is_ergodic(self) -> bool:
        """Whether the process converges to a stationary law.

        With a finite speed measure, an end either meets the paper's condition (2.10) or can be reached
        and reflects. It is ergodic in both cases; `reachable_boundaries` tells them apart.
        """
        return not self._is_absorbed() and self.has_finite_speed_measure()

    @_one_dimensional
    def spectral_gap(self) -> float:
        """The least non-zero eigenvalue of minus the generator: the rate of forgetting the start."""
        check_reflecting(self, "A spectral gap")
        check_finite_speed(self, "A spectral gap", _REMEDY)
        closed = self.closed_forms.spectral_gap
        return float(_spectrum.spectral_gap(self) if closed is None else closed(self._params))

    @_one_dimensional
    def spectral_gap_bound(self) -> float:
        """The lower bound for the spectral gap in Section 2.2, due to Genon-Catalot et al. (2000)."""
        check_reflecting(self, "A spectral gap")
        check_finite_speed(self, "A spectral gap", _REMEDY)
        return float(_spectrum.spectral_gap_bound(self))
