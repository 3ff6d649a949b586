"""A model inside the library: two functions of (t, x, p), the shape of the state x, and the parameters p."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime import (
    ByCode,
    check_choice,
    first_entry,
    float_type,
    is_float32,
    is_traced,
    lowers_in_float64,
    vectorised,
    widened,
)
from .closed_forms import ClosedForms
from .parameters import Bounds, as_bounds, as_parameters, check_constraints, rounded_inside, unrounded

_Coefficient = Callable[[Any, Array, Any], Any]


@dataclasses.dataclass(frozen=True)
class _Autonomous:
    """A function of (x, p) as one of (t, x, p). Two are equal if their code is, and so share compiled programs."""

    function: Callable[[Array, Any], Any]

    def __call__(self, t: Any, x: Array, params: Any) -> Any:
        return self.function(x, params)


@dataclasses.dataclass(frozen=True)
class _Structure:
    """All of a model but its parameter values: what compiled code is keyed on."""

    drift: _Coefficient
    diffusion: _Coefficient
    state_shape: tuple[int, ...]
    constraints: tuple[tuple[str, Bounds], ...]
    domain: Bounds
    closed_forms: ClosedForms
    additive: bool
    captures_tracers: bool
    holds_float32_arrays: bool  # of NumPy


class Model:
    """The base of `Diffusion`: a pytree whose leaves are the parameters."""

    _structure: _Structure
    _params: Any
    # The parameters as they were given, for the verbs that work in float64. It is no part of the pytree.
    _unrounded: Any = None

    def __init_subclass__(cls) -> None:
        def unflatten(structure: _Structure, children: Any) -> Model:
            model = object.__new__(cls)
            model._structure, (model._params,) = structure, children
            return model

        jax.tree_util.register_pytree_node(cls, lambda model: ((model._params,), model._structure), unflatten)

    def __init__(
        self,
        drift: Callable[[Array, Any], Any],
        diffusion: Callable[[Array, Any], Any],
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
            _Autonomous(ByCode(drift)),
            _Autonomous(ByCode(diffusion)),
            (),
            bounds,
            as_bounds("domain", domain),
            _by_code(closed_forms or ClosedForms()),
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
        return drift_at(self, 0.0, x, params)

    def diffusion(self, x: ArrayLike, params: Any = None) -> Array:
        """The diffusion coefficient at each `x`, with the model's parameters unless others are given."""
        return diffusion_at(self, 0.0, x, params)


def _by_code(forms: ClosedForms) -> ClosedForms:
    return ClosedForms(
        **{name: f if f is None or isinstance(f, ByCode) else ByCode(f) for name, f in vars(forms).items()}
    )


def drift_at(model: Model, t: Any, x: ArrayLike, params: Any = None) -> Array:
    """The drift at time `t` for a batch of states."""
    return _for_each_state(model, model._structure.drift, t, x, params)


def diffusion_at(model: Model, t: Any, x: ArrayLike, params: Any = None) -> Array:
    """The diffusion coefficient at time `t` for a batch of states."""
    return _for_each_state(model, model._structure.diffusion, t, x, params)


def _for_each_state(model: Model, coefficient: _Coefficient, t: Any, x: ArrayLike, params: Any) -> Array:
    x, shape, function = jnp.asarray(x, float_type()), model._structure.state_shape, functools.partial(coefficient, t)
    safe = widened(function) if model._structure.holds_float32_arrays else function

    def for_one(x: Array) -> Array:
        return jnp.asarray(safe(x, model._params if params is None else params), x.dtype).reshape(shape)

    mapped: Callable[[Array], Array] = for_one
    for _ in range(x.ndim - len(shape)):
        mapped = vectorised(mapped)
    return mapped(x)


def given_params(model: Model) -> Any:
    """The parameters before they were rounded to the working precision, where those are known."""
    return model._params if model._unrounded is None else model._unrounded


def works_in_float64(model: Model) -> bool:
    """Whether a verb may switch to float64 with this model."""
    leaves, tree = jax.tree.flatten(model)
    return _lowers_in_float64(tree, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=64)
def _lowers_in_float64(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> bool:
    def use(model: Model, x: Array) -> list[Array]:
        forms, results = model.closed_forms, [model.drift(x), model.diffusion(x)]
        if forms.log_transition_density is not None:
            results.append(forms.log_transition_density(x, x, x, model.params))
        return results

    model, x = jax.tree.unflatten(tree, [np.zeros(shape, float_type()) for shape in shapes]), np.ones(1, float_type())
    return lowers_in_float64(use, model, x)


def with_leaves(model: Model, params: Any) -> Any:
    """`with_params` without its checks and conversions, for inner loops."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(params))


def _trace(name: str, function: Callable[[Array, Any], Any], params: Any) -> Any:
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


def is_additive(model: Model) -> bool:
    """Whether the diffusion coefficient is written without the state."""
    return model._structure.additive


def inner_domain(model: Model, margin: float = 1) -> Bounds:
    """The domain, less `margin` roundings at each finite end."""
    precision = np.finfo(float_type())
    lower, upper = model.domain

    def gap(bound: float) -> float:
        return margin * max(abs(bound) * float(precision.eps), float(precision.tiny)) if np.isfinite(bound) else 0

    return lower + gap(lower), upper - gap(upper)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxbridge.Diffusion or one of jaxbridge.models, not {model!r}.")


def check_domain(model: Model, name: str, states: np.ndarray) -> None:
    lower, upper = model.domain
    with np.errstate(over="ignore"):
        rounded = states.astype(float_type())
    if (bad := (rounded <= lower) | (rounded >= upper)).any():
        raise ValueError(
            f"{first_entry(name, states, bad)} is outside the model's domain, the open interval "
            f"({lower:g}, {upper:g}), in {float_type()}. Correct the value, or use a model whose domain holds it."
        )
