"""A model inside the library: two functions of (t, x, p), the shape of the state x, and the parameters p."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime import (
    ByCode,
    as_numbers,
    check_choice,
    float_type,
    is_float32,
    is_traced,
    vectorised,
    widened,
)
from .boundaries import PERIODIC, REFLECTING, as_boundaries, wrapped
from .closed_forms import ClosedForms
from .coefficients import STATE, Coefficient, as_coefficient, noise_shape, trace
from .degrees import AFFINE, CONSTANT, MAY_JUMP, degree
from .domains import as_component_names, as_domain, as_state_shape
from .parameters import Bounds, as_constraints, as_parameters, check_constraints, rounded_inside, unrounded


@dataclasses.dataclass(frozen=True)
class _Structure:
    """All of a model but its parameter values: what compiled code is keyed on."""

    drift: Coefficient
    diffusion: Coefficient
    state_shape: tuple[int, ...]
    noise_shape: tuple[int, ...]  # of the diffusion coefficient: a number, a diagonal or a matrix
    names: tuple[str, ...] | None
    constraints: tuple[tuple[str, Bounds], ...]
    domain: Any
    closed_forms: ClosedForms
    additive: bool
    linear: bool
    may_jump: bool
    captures_tracers: bool
    holds_float32_arrays: bool  # of NumPy
    boundaries: tuple[str, str] = (REFLECTING, REFLECTING)
    period: Bounds | None = None  # with which the coefficients repeat. It outlasts the domain in `unrolled`.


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
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        params: Any = None,
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        domain: Sequence[Any] = (-np.inf, np.inf),
        *,
        dimension: int | None = None,
        names: Sequence[str] | None = None,
        time_dependent: bool = False,
        closed_forms: ClosedForms | None = None,
        boundaries: str | Sequence[str] = REFLECTING,
    ) -> None:
        self._set_params({} if params is None else params)
        bounds = as_constraints("parameter", constraints, self._names())
        self._constrain(dict(bounds))
        shape = as_state_shape(dimension)
        if closed_forms is not None and (shape or time_dependent):
            raise ValueError(
                "closed_forms is for one-dimensional models without time. Leave it out: a linear model is "
                "recognised, and solved in closed form."
            )
        given = {"drift": drift, "diffusion": diffusion}
        coefficients = {name: as_coefficient(name, own, bool(time_dependent)) for name, own in given.items()}
        traces = [trace(name, own, shape, self._params) for name, own in coefficients.items()]
        additive = degree(traces[1].jaxpr, STATE) == CONSTANT
        self._structure = _Structure(
            coefficients["drift"],
            coefficients["diffusion"],
            shape,
            noise_shape(traces[0], traces[1], shape),
            as_component_names(names, shape),
            bounds,
            domain := as_domain(domain, shape),
            _by_code(closed_forms or ClosedForms()),
            additive=additive,
            linear=additive and degree(traces[0].jaxpr, STATE) <= AFFINE and not np.isfinite(domain).any(),
            may_jump=any(degree(own.jaxpr, STATE) == MAY_JUMP for own in traces),
            captures_tracers=is_traced([own.consts for own in traces]),
            holds_float32_arrays=is_float32() and any(isinstance(c, np.ndarray) for t in traces for c in t.consts),
        )
        self._bound(boundaries)
        if self.closed_forms != _by_code(closed_forms or ClosedForms()):
            raise ValueError(
                f"Of closed_forms, a model with boundaries={boundaries!r} takes only lamperti and inverse_lamperti. "
                "Leave out the others: its laws are solved for."
            )

    def _bound(self, boundaries: Any, domain: Any = None) -> None:
        """Closed forms hold only for the domain and the boundaries that they were derived for."""
        own = self._structure
        domain = own.domain if domain is None else as_domain(domain, own.state_shape)
        boundaries = as_boundaries(boundaries, domain, is_general(self))
        if (domain, boundaries) == (own.domain, own.boundaries):
            return
        self._structure = dataclasses.replace(
            own,
            domain=domain,
            boundaries=boundaries,
            period=domain if PERIODIC in boundaries else None,
            linear=own.linear and not np.isfinite(domain).any(),
            closed_forms=ClosedForms(
                lamperti=own.closed_forms.lamperti, inverse_lamperti=own.closed_forms.inverse_lamperti
            ),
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
    def domain(self) -> Any:
        """The open interval that the state lives in, or one for each component."""
        return self._structure.domain

    @property
    def boundaries(self) -> tuple[str, str]:
        """What happens at the lower and at the upper end of the domain, where the process reaches them."""
        return self._structure.boundaries

    @property
    def dimension(self) -> int | None:
        """The number of components, or None if the state is a plain number."""
        return self._structure.state_shape[0] if self._structure.state_shape else None

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each component."""
        unnamed = ("state",) if self.dimension is None else tuple(f"x[{i}]" for i in range(self.dimension))
        return self._structure.names or unnamed

    @property
    def time_dependent(self) -> bool:
        """Whether the two functions take the time."""
        return self._structure.drift.takes_time

    @property
    def closed_forms(self) -> ClosedForms:
        """The formulas that the model was given, as a `ClosedForms`."""
        return self._structure.closed_forms

    def _names(self) -> list[str]:
        return list(self._params) if isinstance(self._params, dict) else []

    def with_params(self, params: Any = None, /, **changes: Any) -> Self:
        """The same model with new parameters. Nothing is compiled again for it.

        Args:
            params: A dict with some of the names, or a whole pytree like the model's own.
            **changes: New values by name.

        Returns:
            The new model.

        Raises:
            ValueError: If a name is unknown, or a value is not finite or breaks its constraint.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.OrnsteinUhlenbeck().with_params(mu=2.5)
            OrnsteinUhlenbeck(theta=1, mu=2.5, sigma=1)
        """
        if isinstance(params, Mapping):
            params, changes = None, {**params, **changes}
        for name in changes:
            check_choice("parameter", name, self._names())
            if is_general(self) and isinstance(changes[name], list) and hasattr(self._params[name], "shape"):
                changes[name] = as_numbers(name, changes[name])  # a matrix written out is no tree of parameters
        model = object.__new__(type(self))
        model._structure = self._structure
        params = given_params(self) if params is None else params
        model._set_params({**params, **changes} if changes else params)
        model._constrain(self.constraints)
        return model

    def with_added_params(
        self, params: Mapping[str, Any], constraints: Mapping[str, tuple[float | None, float | None]] | None = None
    ) -> Self:
        """The same model with further parameters, such as those of an observation.

        Args:
            params: The new ones, by name.
            constraints: An open interval for some of them.

        Returns:
            The new model.

        Raises:
            ValueError: If a name is taken, or the model's parameters are no dict.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.Brownian().with_added_params({"tau": 0.3}, {"tau": (0, None)})
            Brownian(mu=0, sigma=1, tau=0.3)
        """
        if not isinstance(self._params, dict) or not isinstance(params, Mapping):
            raise ValueError("Parameters are added by name, so they and the model's own must be dicts.")
        if taken := [name for name in params if name in self._params]:
            raise ValueError(f"The model has a parameter {taken[0]!r} already. Change it with with_params.")
        bounds = as_constraints("added parameter", constraints, params)
        model = object.__new__(type(self))
        model._structure = dataclasses.replace(self._structure, constraints=self._structure.constraints + bounds)
        model._set_params({**given_params(self), **params})
        model._constrain(model.constraints)
        return model

    def with_boundaries(self, boundaries: str | Sequence[str], domain: Sequence[Any] | None = None) -> Self:
        """The same coefficients with other boundaries. Closed-form densities, steps and bridges are dropped.

        Args:
            boundaries: As for `Diffusion`.
            domain: A new domain. None keeps the model's own.

        Returns:
            The new model.

        Raises:
            ValueError: If the model has components or time, or the domain lacks the finite ends that are needed.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.Brownian().with_boundaries("absorbing", domain=(0, None))
            Brownian(mu=0, sigma=1, boundaries='absorbing')
        """
        check_scalar(self, "with_boundaries", any_boundaries=True)
        model = copied(self)
        model._bound(boundaries, domain)
        return model

    def drift(self, x: ArrayLike, params: Any = None, *, t: Any = None) -> Array:
        """The drift at each of some states.

        Args:
            x: States. If the model has a `dimension`, the last axis holds the components.
            params: Parameters to use in place of the model's own.
            t: One time, which a time-dependent model needs.

        Returns:
            An array in the shape of `x`.

        Raises:
            ValueError: If the last axis of `x` is wrong, or `t` is needed and is not one number.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.OrnsteinUhlenbeck(theta=2.0, mu=1.0).drift([0.0, 3.0]).tolist()
            [2.0, -4.0]
        """
        return drift_at(self, self._time(t), x, params)

    def diffusion(self, x: ArrayLike, params: Any = None, *, t: Any = None) -> Array:
        """The diffusion coefficient at each of some states.

        Args:
            x: States. If the model has a `dimension`, the last axis holds the components.
            params: Parameters to use in place of the model's own.
            t: One time, which a time-dependent model needs.

        Returns:
            For each state a number, a diagonal or a matrix, as the model's function gives it.

        Raises:
            ValueError: If the last axis of `x` is wrong, or `t` is needed and is not one number.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.CIR(sigma=0.5).diffusion([1.0, 4.0]).tolist()
            [0.5, 1.0]
        """
        return diffusion_at(self, self._time(t), x, params)

    def _time(self, t: Any) -> Any:
        if self.time_dependent and (t is None or np.ndim(t)):
            raise ValueError("This model's coefficients depend on time. Pass one time as t=.")
        return 0.0 if t is None else t


def copied(model: Model, **changes: Any) -> Any:
    """With these changes to its structure."""
    other = copy.copy(model)
    other._structure = dataclasses.replace(model._structure, **changes)
    return other


def _by_code(forms: ClosedForms) -> ClosedForms:
    return ClosedForms(
        **{name: f if f is None or isinstance(f, ByCode) else ByCode(f) for name, f in vars(forms).items()}
    )


def drift_at(model: Model, t: Any, x: ArrayLike, params: Any = None) -> Array:
    """The drift at time `t` for a batch of states."""
    return _for_each_state(model, model._structure.drift, model._structure.state_shape, t, x, params)


def diffusion_at(model: Model, t: Any, x: ArrayLike, params: Any = None) -> Array:
    """The diffusion coefficient at time `t` for a batch of states."""
    return _for_each_state(model, model._structure.diffusion, model._structure.noise_shape, t, x, params)


def _for_each_state(
    model: Model, coefficient: Coefficient, result: tuple[int, ...], t: Any, x: ArrayLike, params: Any
) -> Array:
    x, shape = jnp.asarray(x, float_type()), model._structure.state_shape
    if x.shape[x.ndim - len(shape) :] != shape:
        raise ValueError(f"The last axis of x must hold the {shape[0]} components, but x has the shape {x.shape}.")
    x = x if (period := period_of(model)) is None else wrapped(x, period)
    safe = widened(coefficient) if model._structure.holds_float32_arrays else coefficient

    def for_one(x: Array) -> Array:
        return jnp.asarray(safe(t, x, model._params if params is None else params), x.dtype).reshape(result)

    mapped: Callable[[Array], Array] = for_one
    for _ in range(x.ndim - len(shape)):
        mapped = vectorised(mapped)
    return mapped(x)


def is_general(model: Model) -> bool:
    """Whether the model has components or depends on time, so that no one-dimensional method serves it."""
    return model.dimension is not None or model.time_dependent


def reflects(model: Model) -> bool:
    """Whether no end absorbs or wraps around."""
    return model.boundaries == (REFLECTING, REFLECTING)


def period_of(model: Model) -> Bounds | None:
    return model._structure.period


def given_params(model: Model) -> Any:
    """The parameters before they were rounded to the working precision, where those are known."""
    return model._params if model._unrounded is None else model._unrounded


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxbridge.Diffusion or one of jaxbridge.models, not {model!r}.")


def check_scalar(model: Any, what: str, any_boundaries: bool = False) -> None:
    check_model(model)
    if is_general(model):
        cause = "depends on time" if model.dimension is None else f"has dimension={model.dimension}"
        raise ValueError(
            f"{what} is for one-dimensional models without time, but this model {cause}. simulate, sample_bridges, "
            'log_likelihood, fit and sample_posterior serve it, with method="auto".'
        )
    if not any_boundaries:
        check_reflecting(model, what)


def check_reflecting(model: Model, what: str) -> None:
    if not reflects(model):
        raise ValueError(
            f"{what} cannot serve {'a periodic' if period_of(model) else 'an absorbing'} boundary. simulate, "
            'sample_bridges, log_likelihood, fit, sample_posterior and smooth do, with method="auto".'
        )
