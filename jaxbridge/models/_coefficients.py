"""The user's two functions and their parameters, with what follows from them pointwise."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics.checks import check_choice
from .._numerics.compiling import compiled, vectorised
from .._numerics.hybrid import hybrid, on_host
from .._numerics.precision import is_float32, lowers_in_float64, widened
from .._numerics.records import float_type, is_traced
from ._parameters import Bounds, as_bounds, as_parameters, check_constraints, rounded_inside, unrounded

Coefficient = Callable[[Array, Any], Any]
_HOST_CHUNK = 4096


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClosedForms:
    """Formulas that a model may supply. Each takes the parameters `p` last and works elementwise.

    Attributes:
        lamperti: `(x, p)`, an antiderivative of 1 / diffusion. Give it with its inverse.
        inverse_lamperti: `(y, p)`.
        log_stationary_density: `(x, p)`, normalised.
        sample_stationary: `(key, shape, p)`.
        log_transition_density: `(start, end, duration, p)`.
        step: `(key, x, duration, p)`, an exact draw of the state `duration` later.
        bridge: `(normals, steps, start, end, p)`, bridge values after each of the time `steps`.
            `normals`, `steps` and the result have time as their first axis.
        potential_bounds: `(p)`, the least and greatest (mu^2 + mu') / 2 of the Lamperti drift mu.
        spectral_gap: `(p)`.
    """

    lamperti: Callable[..., Any] | None = None
    inverse_lamperti: Callable[..., Any] | None = None
    log_stationary_density: Callable[..., Any] | None = None
    sample_stationary: Callable[..., Any] | None = None
    log_transition_density: Callable[..., Any] | None = None
    step: Callable[..., Any] | None = None
    bridge: Callable[..., Any] | None = None
    potential_bounds: Callable[..., Any] | None = None
    spectral_gap: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if (self.lamperti is None) != (self.inverse_lamperti is None):
            raise ValueError("Give both lamperti and inverse_lamperti, or neither.")


@dataclasses.dataclass(frozen=True)
class _Structure:
    """All of a model but its parameter values: what compiled code is keyed on."""

    drift: Coefficient
    diffusion: Coefficient
    constraints: tuple[tuple[str, Bounds], ...]
    domain: Bounds
    closed_forms: ClosedForms
    additive: bool
    captures_tracers: bool
    holds_float32_arrays: bool  # of NumPy


class Coefficients:
    """The base of `Diffusion`: a pytree whose leaves are the parameters."""

    _structure: _Structure
    _params: Any
    # The parameters as they were given, for the verbs that work in float64. It is no part of the pytree.
    _unrounded: Any = None

    def __init_subclass__(cls) -> None:
        def unflatten(structure: _Structure, children: Any) -> Coefficients:
            model = object.__new__(cls)
            model._structure, (model._params,) = structure, children
            return model

        jax.tree_util.register_pytree_node(cls, lambda model: ((model._params,), model._structure), unflatten)

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        params: Any = None,
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        domain: tuple[float | None, float | None] = (-np.inf, np.inf),
        *,
        closed_forms: ClosedForms | None = None,
    ) -> None:
        self._set_params({} if params is None else params)
        for name in constraints or {}:
            check_choice("parameter", name, self._names())
        bounds = tuple((k, as_bounds(f"The constraint on {k!r}", v)) for k, v in (constraints or {}).items())
        self._constrain(dict(bounds))
        traces = _trace("drift", drift, self._params), _trace("diffusion", diffusion, self._params)
        program = traces[1].jaxpr
        used = [*program.outvars, *(variable for equation in program.eqns for variable in equation.invars)]
        self._structure = _Structure(
            drift,
            diffusion,
            bounds,
            as_bounds("domain", domain),
            closed_forms or ClosedForms(),
            additive=not any(variable is program.invars[0] for variable in used),
            captures_tracers=is_traced([trace.consts for trace in traces]),
            holds_float32_arrays=is_float32() and any(isinstance(c, np.ndarray) for t in traces for c in t.consts),
        )

    def _set_params(self, params: Any) -> None:
        self._params = as_parameters(params)
        if not is_traced(params):
            self._unrounded = unrounded(params)

    def _constrain(self, constraints: Mapping[str, Bounds]) -> None:
        check_constraints(given_params(self), constraints)
        for name, bounds in constraints.items():
            self._params[name] = jax.tree.map(functools.partial(rounded_inside, bounds=bounds), self._params[name])

    @property
    def _captures_tracers(self) -> bool:
        return self._structure.captures_tracers

    @property
    def params(self) -> Any:
        """The parameters, as arrays. Change them with `with_params`."""
        return copy.copy(self._params) if isinstance(self._params, dict) else self._params

    @property
    def constraints(self) -> dict[str, Bounds]:
        """The open interval that each constrained parameter lies in."""
        return dict(self._structure.constraints)

    @property
    def domain(self) -> Bounds:
        """The open interval that the state lives in."""
        return self._structure.domain

    @property
    def closed_forms(self) -> ClosedForms:
        return self._structure.closed_forms

    def _names(self) -> list[str]:
        return list(self._params) if isinstance(self._params, dict) else []

    def with_params(self, params: Any = None, /, **changes: Any) -> Self:
        """The same model with new parameters, given by name or as a pytree. Nothing recompiles."""
        if isinstance(params, Mapping):
            params, changes = None, {**params, **changes}
        for name in changes:
            check_choice("parameter", name, self._names())
        model = object.__new__(type(self))
        model._structure = self._structure
        params = given_params(self) if params is None else params
        model._set_params({**params, **changes} if changes else params)
        model._constrain(self.constraints)
        return model

    def drift(self, x: ArrayLike, params: Any = None) -> Array:
        """The drift at each `x`, with the model's parameters unless others are given."""
        return self._at(self._structure.drift, x, params)

    def diffusion(self, x: ArrayLike, params: Any = None) -> Array:
        """The diffusion coefficient at each `x`, with the model's parameters unless others are given."""
        return self._at(self._structure.diffusion, x, params)

    def _at(self, function: Coefficient, x: ArrayLike, params: Any) -> Array:
        function = widened(function) if self._structure.holds_float32_arrays else function
        return _elementwise(function, x, self._params if params is None else params)


def given_params(model: Coefficients) -> Any:
    """The parameters before they were rounded to the working precision, where those are known."""
    return model._params if model._unrounded is None else model._unrounded


def works_in_float64(model: Coefficients) -> bool:
    """Whether a verb may switch to float64 with this model."""
    leaves, tree = jax.tree.flatten(model)
    return _lowers_in_float64(tree, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=64)
def _lowers_in_float64(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> bool:
    def use(model: Coefficients, x: Array) -> list[Array]:
        forms, results = model.closed_forms, [model.drift(x), model.diffusion(x)]
        if forms.log_transition_density is not None:
            results.append(forms.log_transition_density(x, x, x, model.params))
        return results

    model, x = jax.tree.unflatten(tree, [np.zeros(shape, float_type()) for shape in shapes]), np.ones(1, float_type())
    return lowers_in_float64(use, model, x)


def with_leaves(model: Coefficients, params: Any) -> Any:
    """`with_params` without its checks and conversions, for inner loops."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(params))


def _elementwise(function: Coefficient, x: ArrayLike, params: Any) -> Array:
    x = jnp.asarray(x, float_type())

    def scalar(x: Array) -> Array:
        return jnp.asarray(function(x, params), x.dtype).reshape(())

    mapped: Callable[[Array], Array] = scalar
    for _ in range(x.ndim):
        mapped = vectorised(mapped)
    return mapped(x)


def _trace(name: str, function: Coefficient, params: Any) -> Any:
    """The function's program, or a ValueError that says how to make it traceable."""
    if not callable(function):
        raise ValueError(f"{name} must be a function of (x, p), such as lambda x, p: 1.0, not {function!r}.")
    try:
        state = jax.ShapeDtypeStruct((), float_type())
        trace = jax.make_jaxpr(lambda x, p: jnp.asarray(function(x, p)))(state, params)
    except jax.errors.TracerBoolConversionError as error:
        raise ValueError(
            f"The {name} branches in Python (if, max, min), which JAX cannot trace. With jax.numpy as jnp, "
            "write jnp.where(x > 0, a, b) for `a if x > 0 else b`, and jnp.maximum(x, 0) for max(x, 0)."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"The {name} calls numpy or math, which JAX cannot trace. Import jax.numpy as jnp and write "
            "jnp.sqrt(x) for np.sqrt(x) or math.sqrt(x), and likewise jnp.exp, jnp.log, jnp.sin."
        ) from error
    except KeyError as error:
        check_choice(f"parameter in the {name}:", error.args[0], params if isinstance(params, dict) else [])
        raise
    except TypeError as error:
        raise ValueError(f"The {name} must take a state and the parameters, (x, p): {error}") from error
    if (result := trace.out_avals[0]).size != 1:
        raise ValueError(f"The {name} must return one number for one state, not the shape {result.shape}.")
    return trace


def slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An elementwise function and its derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def unit_drift(model: Coefficients, x: Array) -> Array:
    """The drift mu of the Lamperti-transformed process, equation (4.3), at the original state `x`."""
    sigma, sigma_slope = slope(model.diffusion, x)
    return model.drift(x) / sigma - sigma_slope / 2


class Pointwise(NamedTuple):
    drift: Array
    sigma: Array
    sigma_slope: Array
    unit_drift: Array
    potential: Array  # V = (mu^2 + mu') / 2, whose integral weighs a path against Brownian motion


def _pointwise(model: Coefficients, x: Array) -> Pointwise:
    sigma, sigma_slope = slope(model.diffusion, x)
    mu, mu_slope = jax.jvp(lambda x: unit_drift(model, x), (x,), (sigma,))
    return Pointwise(model.drift(x), sigma, sigma_slope, mu, (mu**2 + mu_slope) / 2)


_compiled_pointwise = compiled(_pointwise)


def pointwise(model: Coefficients, x: Any) -> Pointwise:
    """The coefficients at each `x`. On the host, one compiled shape serves every call."""
    if not on_host():
        return _pointwise(model, jnp.asarray(x, float_type()))
    flat = np.ravel(x).astype(float_type())
    chunks = np.pad(flat, (0, -flat.size % _HOST_CHUNK), mode="edge").reshape(-1, _HOST_CHUNK)
    model = jax.tree.map(lambda leaf: leaf.astype(float_type()), model)
    columns = np.concatenate([np.asarray(_compiled_pointwise(model, chunk)) for chunk in chunks], axis=1)
    return Pointwise(*columns[:, : flat.size].astype(np.float64).reshape(-1, *np.shape(x)))


host_pointwise: Any = hybrid(pointwise)


def sigma_at(model: Coefficients, x: Array) -> Array:
    return pointwise(model, x).sigma if on_host() else model.diffusion(x)


def integrands(model: Coefficients, x: Array) -> tuple[Array, Array]:
    """The derivatives of the Lamperti transform and of minus the log scale density."""
    drift, sigma = pointwise(model, x)[:2] if on_host() else (model.drift(x), model.diffusion(x))
    return 1 / sigma, 2 * (drift / sigma) / sigma


def is_additive(model: Coefficients) -> bool:
    """Whether the diffusion coefficient is written without the state."""
    return model._structure.additive


def inner_domain(model: Coefficients, margin: float = 1) -> Bounds:
    """The domain, less `margin` roundings at each finite end."""
    precision = np.finfo(float_type())
    lower, upper = model.domain

    def gap(bound: float) -> float:
        return margin * max(abs(bound) * float(precision.eps), float(precision.tiny)) if np.isfinite(bound) else 0

    return lower + gap(lower), upper - gap(upper)
