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
from .._runtime import float_type, is_traced, reads_model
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

    return reads_model(cast(_F, run))


class Diffusion(Model):
    r"""A stochastic differential equation, given by its drift and its diffusion coefficient.

    .. math:: dX_t = b(X_t, p)\,dt + \sigma(X_t, p)\,dW_t

    The two functions are enough for every method. A model is a pytree whose leaves are its parameters p, so it can be
    passed through `jit`, `grad` and `vmap`. It is never changed: `with_params` gives a new one.

    Args:
        drift: The function b of one state and the parameters, written with `jax.numpy`.
        diffusion: Likewise σ, which is positive inside the domain. With a `dimension` d, it gives a (d, m) matrix for m
            Brownian motions, a (d,) diagonal, or one number for all components. Rows may be zero.
        params: A dict of numbers, arrays or pytrees, or any other pytree, such as an Equinox module. The functions get
            a dict in the order that it has here.
        constraints: An open interval (lower, upper) for some of the names in `params`. Fits stay inside it.
        domain: The open interval that the state lives in. None is an infinite end. With a `dimension`, give one for
            each component, or one for all. Without one, it may be a function of (t, p) that gives (lower, upper). Such
            ends move continuously, and the model then depends on time.
        dimension: The number of components, at most 32. The state and the drift then have the shape (d,). By default
            the state is a plain number.
        names: Of the components. They label plots, and pick the columns of a DataFrame.
        time_dependent: Both functions take (t, x, p).
        closed_forms: A `ClosedForms`, with formulas to use in place of quadrature and simulation.
        boundaries: What the process does where it reaches a finite end of the domain, in one dimension: "reflecting",
            "absorbing" or "periodic", or a pair for the lower and the upper end. A periodic model's domain is one
            period, and its functions are called only within it.
        breaks: Times at which a coefficient jumps or bends, as numbers or dates. Steps end there. Those of a
            `Covariate`, and of a comparison of t with numbers, are found without this.

    Raises:
        ValueError: If JAX cannot trace a function, one gives the wrong shape, a parameter breaks its constraint, or the
            domain does not suit the boundaries.

    Example:
        >>> import jax.numpy as jnp, jaxbridge as jb
        >>> well = jb.Diffusion(lambda x, p: p["a"] * x - x**3, lambda x, p: 0.7, params={"a": 1.0})
        >>> well.with_params(a=2.0)
        Diffusion(a=2)
        >>> def spring(x, p):
        ...     return jnp.array([x[1], -p["k"] * x[0] - x[1]])
        >>> jb.Diffusion(spring, lambda x, p: jnp.array([0, 1.0]), {"k": 4}, dimension=2, names=("x", "v")).names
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
        r"""The Lamperti transform: the coordinate in which the diffusion coefficient is one.

        .. math:: y(x) = \int^x \frac{du}{\sigma(u)}

        Without a closed form it is zero at a mode of the speed measure, where there is one.

        Args:
            x: States, in any shape.

        Returns:
            The transform of each. It is NaN outside the domain.

        Raises:
            ValueError: If the model has components or time.

        References:
            Bladt and Sørensen (2014), equation (4.2).

        Example:
            >>> import jaxbridge as jb
            >>> float(jb.models.CIR(sigma=0.5).lamperti(4.0))
            8.0
        """
        return self._on_domain(self._formula("lamperti"), x, np.nan)

    @_one_dimensional
    def inverse_lamperti(self, y: ArrayLike) -> Array:
        """The state whose `lamperti` transform is `y`.

        Args:
            y: Transformed states, in any shape.

        Returns:
            The states.

        Raises:
            ValueError: If the model has components or time.

        Example:
            >>> import jaxbridge as jb
            >>> float(jb.models.CIR(sigma=0.5).inverse_lamperti(8.0))
            4.0
        """
        return self._formula("inverse_lamperti")(jnp.asarray(y, float_type()))

    @_one_dimensional
    def speed_density(self, x: ArrayLike) -> Array:
        r"""The density of the speed measure, with the integral taken from its mode.

        .. math:: m(x) = \frac{1}{\sigma^2(x)} \exp\left(2 \int^x \frac{b(u)}{\sigma^2(u)}\,du\right)

        Args:
            x: States, in any shape.

        Returns:
            The density at each. It is zero outside the domain.

        Raises:
            ValueError: If the model has components or time.

        References:
            Bladt and Sørensen (2014), equation (2.3).

        Example:
            >>> import jaxbridge as jb
            >>> round(float(jb.models.OrnsteinUhlenbeck().speed_density(1.0)), 3)  # exp(-1)
            0.368
        """
        return jnp.exp(self._on_domain(lambda x: _measures.log_speed_density(self, x), x, -np.inf))

    @_one_dimensional
    def scale_function(self, x: ArrayLike) -> Array:
        """The scale function: the integral of 1 / (σ² m) from the mode of the speed density m.

        Args:
            x: States, in any shape.

        Returns:
            Its value at each. It is NaN outside the domain.

        Raises:
            ValueError: If the model has components or time.

        Example:
            >>> import jaxbridge as jb
            >>> round(float(jb.models.OrnsteinUhlenbeck().scale_function(1.0)), 2)  # the integral of exp(x²) up to 1
            1.46
        """
        return self._on_domain(lambda x: _measures.scale_function(self, x), x, np.nan)

    @_one_dimensional
    def log_stationary_density(self, x: ArrayLike) -> Array:
        """The log of `stationary_density`, which stays accurate far into the tails.

        Args:
            x: States, in any shape.

        Returns:
            The log density at each. It is minus infinity outside the domain.

        Raises:
            ValueError: If there is no stationary law, or the model has components or time.

        Example:
            >>> import jaxbridge as jb
            >>> round(float(jb.models.OrnsteinUhlenbeck().log_stationary_density(20.0)), 1)
            -400.6
        """
        if period_of(self):
            return jnp.asarray(_circle.log_stationary_density(self, jnp.asarray(x, float_type())))
        self._check_stationary("A stationary density")
        return self._on_domain(self._formula("log_stationary_density"), x, -np.inf)

    @_one_dimensional
    def stationary_density(self, x: ArrayLike) -> Array:
        """The normalised speed density, or on a circle the density with a constant flux.

        Args:
            x: States, in any shape.

        Returns:
            The density at each.

        Raises:
            ValueError: If the speed measure is infinite, paths are absorbed, or the model has components or time.

        References:
            Bladt and Sørensen (2014), equation (2.6).

        Example:
            >>> import jaxbridge as jb
            >>> round(float(jb.models.OrnsteinUhlenbeck(theta=0.5).stationary_density(0.0)), 3)  # standard normal
            0.399
        """
        return jnp.exp(self.log_stationary_density(x))

    @_one_dimensional
    def sample_stationary(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws from the stationary law.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
            shape: Of the result.

        Returns:
            The states.

        Raises:
            ValueError: If there is no stationary law, or the model has components or time.

        Example:
            >>> import jax, jaxbridge as jb
            >>> draws = jb.models.OrnsteinUhlenbeck(mu=3.0).sample_stationary(jax.random.key(0), 10_000)
            >>> round(float(draws.mean()), 1)
            3.0
        """
        shape = tuple(int(size) for size in np.atleast_1d(shape))
        if period_of(self):
            return jnp.asarray(_circle.stationary_quantiles(self, jax.random.uniform(as_key(key), shape)))
        self._check_stationary("A stationary draw")
        if self.closed_forms.sample_stationary is None:
            return jnp.asarray(_measures.stationary_quantiles(self, jax.random.uniform(as_key(key), shape)))
        return jnp.clip(self.closed_forms.sample_stationary(as_key(key), shape, self._params), *inner_domain(self))

    @_one_dimensional
    def has_finite_speed_measure(self) -> bool:
        """Whether the speed measure is finite, as the crossing methods need.

        Returns:
            True if it is.

        Raises:
            ValueError: If the model has components or time.

        References:
            Bladt and Sørensen (2014), condition (2.4).

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.OrnsteinUhlenbeck().has_finite_speed_measure()
            True
            >>> jb.models.Brownian().has_finite_speed_measure()
            False
        """
        return bool(_measures.speed_measure_is_finite(self))

    @_one_dimensional
    def reachable_boundaries(self) -> tuple[bool, bool]:
        """Feller's test of whether the process can reach each end of its domain in finite time.

        Returns:
            The answers for the lower and for the upper end.

        Raises:
            ValueError: If the model has components or time.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.CIR(theta=1.0, mu=0.2, sigma=1.0).reachable_boundaries()  # as 2 theta mu < sigma²
            (True, False)
        """
        lower, upper = np.asarray(_measures.reachable_boundaries(self))
        return bool(lower), bool(upper)

    @_one_dimensional
    def is_ergodic(self) -> bool:
        """Whether the process converges to a stationary law.

        With a finite speed measure, an end either meets the paper's condition (2.10) or can be reached and reflects. It
        is ergodic in both cases; `reachable_boundaries` tells them apart.

        Returns:
            True if it does.

        Raises:
            ValueError: If the model has components or time.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.OrnsteinUhlenbeck().is_ergodic()
            True
        """
        return not self._is_absorbed() and self.has_finite_speed_measure()

    @_one_dimensional
    def spectral_gap(self) -> float:
        """The least non-zero eigenvalue of minus the generator: the rate of forgetting the start.

        Returns:
            The rate, in inverse units of time.

        Raises:
            ValueError: Unless the model is one-dimensional, without time, reflecting, and has a stationary law.

        References:
            Bladt and Sørensen (2014), Section 2.2.

        Example:
            >>> import jaxbridge as jb
            >>> round(jb.models.DoubleWell(sigma=0.7).spectral_gap(), 2)
            0.18
        """
        check_reflecting(self, "A spectral gap")
        check_finite_speed(self, "A spectral gap", _REMEDY)
        closed = self.closed_forms.spectral_gap
        return float(_spectrum.spectral_gap(self) if closed is None else closed(self._params))

    @_one_dimensional
    def spectral_gap_bound(self) -> float:
        """A lower bound for `spectral_gap`, from the tails of the speed measure.

        Returns:
            The bound, in inverse units of time.

        Raises:
            ValueError: Unless the model is one-dimensional, without time, reflecting, and has a stationary law.

        References:
            Bladt and Sørensen (2014), Section 2.2.

        Example:
            >>> import jaxbridge as jb
            >>> model = jb.models.OrnsteinUhlenbeck()
            >>> 0 < model.spectral_gap_bound() < model.spectral_gap()
            True
        """
        check_reflecting(self, "A spectral gap")
        check_finite_speed(self, "A spectral gap", _REMEDY)
        return float(_spectrum.spectral_gap_bound(self))
