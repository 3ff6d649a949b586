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

from .._runtime import as_numbers, check_choice, float_type, in_order, is_traced, order_of, vectorised, warn
from .boundaries import ABSORBING, PERIODIC, REFLECTING, as_boundaries, wrapped
from .closed_forms import ClosedForms
from .coefficients import Coefficient, as_coefficient
from .domain_functions import as_moving_ends
from .domains import as_component_names, as_domain, as_state_shape
from .parameters import Bounds, as_constraints, as_parameters, check_constraints, rounded_inside, unrounded
from .structure import Structure, as_breaks, retraced

_ON_A_LINE = "paths that move on a line by a law that never changes"
_SERVED = (
    'simulate, sample_bridges, log_likelihood, fit, sample_posterior and smooth serve the model with method="auto".'
)


class Model:
    """The base of `Diffusion`: a pytree whose leaves are the parameters."""

    _structure: Structure
    _params: Any
    # The parameters as they were given, for the verbs that work in float64. It is no part of the pytree.
    _unrounded: Any = None

    def __init_subclass__(cls) -> None:
        def unflatten(structure: Structure, children: Any) -> Model:
            model = object.__new__(cls)
            model._structure, model._params = structure, in_order(children[0], structure.order)
            return model

        jax.tree_util.register_pytree_node(cls, lambda model: ((model._params,), model._structure), unflatten)

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        params: Any = None,
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        domain: Sequence[Any] | Callable[..., Any] = (-np.inf, np.inf),
        *,
        dimension: int | None = None,
        names: Sequence[str] | None = None,
        time_dependent: bool = False,
        closed_forms: ClosedForms | None = None,
        boundaries: str | Sequence[str] = REFLECTING,
        breaks: Any = None,
    ) -> None:
        self._set_params({} if params is None else params)
        bounds = as_constraints("parameter", constraints, self._names())
        self._constrain(dict(bounds))
        shape, moves = as_state_shape(dimension), callable(domain)
        if closed_forms is not None and (shape or time_dependent or moves):
            raise ValueError(
                "closed_forms is for one-dimensional models without time. Leave it out: a linear model is "
                "recognised, and solved in closed form."
            )
        structure = Structure(
            as_coefficient("drift", drift, bool(time_dependent)),
            as_coefficient("diffusion", diffusion, bool(time_dependent)),
            shape,
            as_component_names(names, shape),
            bounds,
            as_domain((None, None) if moves else domain, shape),
            closed_forms or ClosedForms(),
            order_of(self._params),
            as_breaks(breaks, bool(time_dependent) or moves),
        )
        self._structure = structure = retraced(structure, self._params)
        self._bound(boundaries, domain if moves else None)
        if self.closed_forms != structure.closed_forms:
            raise ValueError(
                f"Of closed_forms, a model with boundaries={boundaries!r} takes only lamperti and inverse_lamperti. "
                "Leave out the others: its laws are solved for."
            )

    def _bound(self, boundaries: Any, domain: Any = None) -> None:
        """Closed forms hold only for the domain and the boundaries that they were derived for."""
        structure = before = self._structure
        if callable(domain):
            if structure.state_shape:
                raise ValueError("A domain that moves is for one-dimensional models. With dimension=, give numbers.")
            ends = as_moving_ends(domain, structure.drift.epoch)
            structure = retraced(dataclasses.replace(structure, ends=ends), self._params)
        elif domain is not None:
            domain = as_domain(domain, structure.state_shape)
            structure = dataclasses.replace(structure, domain=domain, ends=None, moves=(False, False))
            structure = structure if before.ends is None else retraced(structure, self._params)
        boundaries = as_boundaries(boundaries, structure.domain, structure.moves, bool(structure.state_shape))
        if (structure, boundaries) == (before, before.boundaries):
            return
        self._structure = dataclasses.replace(
            structure,
            boundaries=boundaries,
            period=structure.domain if PERIODIC in boundaries else None,
            closed_forms=ClosedForms(
                lamperti=structure.closed_forms.lamperti, inverse_lamperti=structure.closed_forms.inverse_lamperti
            ),
        )

    def _retrace(self) -> None:
        """Bring what compiled code is keyed on up to date with whatever the functions read."""
        before = self._structure
        if all(function.is_fixed for function in before.functions):
            return
        self._structure = retraced(before, self._params)
        for old, new in zip(before.functions, self._structure.functions, strict=True):
            if is_traced(self._params) and old.digest != new.digest:
                old.retire()
        if self._structure.lacks_breaks:
            warn(
                "A coefficient compares or rounds t in a way whose jumps cannot be found, so a short pulse may be "
                "missed. Give the model breaks=, with the times at which it jumps or bends, or breaks=[] if there are "
                "none. A parameter that moves a jump has no derivative: smooth that jump."
            )

    def _set_params(self, params: Any, order: Any = None) -> None:
        self._params = in_order(as_parameters(params), order)
        if not is_traced(params):
            self._unrounded = in_order(unrounded(params), order)

    def _constrain(self, constraints: Mapping[str, Bounds]) -> None:
        check_constraints(given_params(self), constraints)
        for name, bounds in constraints.items():
            inside = jax.tree.map(functools.partial(rounded_inside, bounds=bounds), self._params[name])
            self._params[name] = in_order(inside, order_of(self._params[name]))

    @property
    def _captures_tracers(self) -> bool:
        coefficients = self._structure.drift, self._structure.diffusion, self._structure.ends
        return any(one is not None and one.function.captures_tracers for one in coefficients)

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
        """The open interval that the state lives in, or one for each component. Ends that move count as infinite."""
        return self._structure.domain

    def domain_at(self, t: ArrayLike) -> tuple[Array, Array]:
        """The lower and the upper end of a one-dimensional domain at some times.

        Args:
            t: Times, in any shape.

        Returns:
            Two arrays in the shape of `t`.

        Raises:
            ValueError: If the model has components.

        Example:
            >>> import jaxbridge as jb
            >>> closing = jb.models.Brownian().with_boundaries("absorbing", domain=lambda t, p: (t - 2, 2 - t))
            >>> closing.domain_at([0, 1.5])[1].tolist()
            [2.0, 0.5]
        """
        check_one_component(self, "domain_at")
        self._retrace()
        t = jnp.asarray(t, float_type())
        lower, upper = jax.vmap(functools.partial(ends_at, self), 0, 1)(t.ravel())
        return lower.reshape(t.shape), upper.reshape(t.shape)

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
        """Whether the two functions take the time, or the domain does."""
        return self._structure.drift.takes_time or self._structure.ends is not None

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
        model._set_params({**params, **changes} if changes else params, self._structure.order)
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
        model._set_params({**given_params(self), **params})
        constraints_now, order = self._structure.constraints + bounds, order_of(model._params)
        model._structure = dataclasses.replace(self._structure, constraints=constraints_now, order=order)
        model._constrain(model.constraints)
        return model

    def with_boundaries(
        self, boundaries: str | Sequence[str], domain: Sequence[Any] | Callable[..., Any] | None = None
    ) -> Self:
        """The same coefficients with other boundaries. Closed-form densities, steps and bridges are dropped.

        Args:
            boundaries: As for `Diffusion`.
            domain: A new domain, as for `Diffusion`. None keeps the model's own.

        Returns:
            The new model.

        Raises:
            ValueError: If the model has components, or the domain lacks the finite ends that are needed.

        Example:
            >>> import jaxbridge as jb
            >>> jb.models.Brownian().with_boundaries("absorbing", domain=(0, None))
            Brownian(mu=0, sigma=1, boundaries='absorbing')
        """
        check_one_component(self, "with_boundaries")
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
        return self._as_written(self._structure.drift, self._structure.state_shape, t, x, params)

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
        return self._as_written(self._structure.diffusion, self._structure.noise_shape, t, x, params)

    def _as_written(
        self, coefficient: Coefficient, result: tuple[int, ...], t: Any, x: ArrayLike, params: Any
    ) -> Array:
        if coefficient.takes_time and (t is None or np.ndim(t)):
            raise ValueError("This model's coefficients depend on time. Pass one time as t=.")
        if is_traced(self._params):
            self._retrace()
        return _for_each_state(self, functools.partial(coefficient, directly=True), result, t, x, params)

    def _drift_at(self, x: ArrayLike) -> Array:
        """For the library's own use, on a model without time."""
        return drift_at(self, 0.0, x)

    def _diffusion_at(self, x: ArrayLike) -> Array:
        return diffusion_at(self, 0.0, x)


def copied(model: Model, **changes: Any) -> Any:
    """With these changes to its structure."""
    other = copy.copy(model)
    other._structure = dataclasses.replace(model._structure, **changes)
    return other


def drift_at(model: Model, t: Any, x: ArrayLike, params: Any = None) -> Array:
    """The drift at time `t` for a batch of states."""
    return _for_each_state(model, model._structure.drift, model._structure.state_shape, t, x, params)


def diffusion_at(model: Model, t: Any, x: ArrayLike, params: Any = None) -> Array:
    """The diffusion coefficient at time `t` for a batch of states."""
    return _for_each_state(model, model._structure.diffusion, model._structure.noise_shape, t, x, params)


def ends_at(model: Model, t: Array) -> Array:
    """The lower and the upper end of a one-dimensional domain at one time."""
    if (ends := model._structure.ends) is None:
        return jnp.asarray(model.domain, float_type())
    return ends(t, jnp.zeros((), float_type()), model._params)


def _for_each_state(
    model: Model, coefficient: Callable[..., Any], result: tuple[int, ...], t: Any, x: ArrayLike, params: Any
) -> Array:
    x, shape = jnp.asarray(x, float_type()), model._structure.state_shape
    if x.shape[x.ndim - len(shape) :] != shape:
        raise ValueError(f"The last axis of x must hold the {shape[0]} components, but x has the shape {x.shape}.")
    x = x if (period := period_of(model)) is None else wrapped(x, period)

    def for_one(x: Array) -> Array:
        return jnp.asarray(coefficient(t, x, model._params if params is None else params), x.dtype).reshape(result)

    mapped: Callable[[Array], Array] = for_one
    for _ in range(x.ndim - len(shape)):
        mapped = vectorised(mapped)
    return mapped(x)


def is_general(model: Model) -> bool:
    """Whether the model has components or depends on time, so that no one-dimensional method serves it."""
    return model.dimension is not None or model.time_dependent


def reflects(model: Model) -> bool:
    """Whether no end absorbs, wraps around or moves."""
    return model.boundaries == (REFLECTING, REFLECTING) and not any(model._structure.moves)


def has_timed_ends(model: Model) -> bool:
    """Whether the model has time, and ends that absorb, wrap around or move. Only `_marching` serves it."""
    return model.time_dependent and not reflects(model)


def period_of(model: Model) -> Bounds | None:
    return model._structure.period


def given_params(model: Model) -> Any:
    """The parameters before they were rounded to the working precision, where those are known."""
    return model._params if model._unrounded is None else model._unrounded


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxbridge.Diffusion or one of jaxbridge.models, not {model!r}.")


def unless_scalar(model: Model, what: str, basis: str, any_boundaries: bool = False) -> str:
    """Why something that rests on this `basis` cannot serve the model; or nothing if it can."""
    if not is_general(model):
        return "" if any_boundaries else unless_reflecting(model, what, basis)
    cause = "depends on time" if model.dimension is None else f"has dimension={model.dimension}"
    return f"{what} is for one-dimensional models without time, but this model {cause}. It rests on {basis}. {_SERVED}"


def unless_reflecting(model: Model, what: str, basis: str) -> str:
    kind = "a periodic" if period_of(model) else "an absorbing" if ABSORBING in model.boundaries else "a moving"
    return "" if reflects(model) else f"{what} cannot serve {kind} boundary. It rests on {basis}. {_SERVED}"


def check_scalar(model: Any, what: str, basis: str = _ON_A_LINE, any_boundaries: bool = False) -> None:
    check_model(model)
    if refusal := unless_scalar(model, what, basis, any_boundaries):
        raise ValueError(refusal)


def check_one_component(model: Any, what: str) -> None:
    check_model(model)
    if model.dimension is not None:
        raise ValueError(f"{what} is for one-dimensional models, but this model has dimension={model.dimension}.")


def check_reflecting(model: Model, what: str, basis: str = _ON_A_LINE) -> None:
    if refusal := unless_reflecting(model, what, basis):
        raise ValueError(refusal)
