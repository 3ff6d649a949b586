"""A user's drift and diffusion as functions of (t, x, p), and what tracing them shows."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax

from .._runtime import Array, ByProgram, check_choice, float_type
from .covariates import counting_from


@dataclasses.dataclass(frozen=True)
class Coefficient:
    """Two are equal if their programs are, and so share what is compiled."""

    function: ByProgram
    takes_time: bool
    epoch: int | None = None  # the year from whose 1 January t counts, if the model was given dated data

    def __call__(self, t: Any, x: Array, params: Any, directly: bool = False) -> Any:
        with counting_from(self.epoch):
            return (self.function.directly if directly else self.function)(*[t] * self.takes_time, x, params)


def takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def as_coefficient(name: str, function: Any, takes_time: bool) -> Coefficient:
    inputs = "t, x, p" if takes_time else "x, p"
    if not callable(function):
        raise ValueError(f"{name} must be a function of ({inputs}), such as lambda {inputs}: 1.0, not {function!r}.")
    if not takes_time and takes(function, 3) and not takes(function, 2):
        raise ValueError(f"The {name} takes three arguments. If they are (t, x, p), pass time_dependent=True.")
    if takes_time and takes(function, 2) and not takes(function, 3):
        raise ValueError(f"With time_dependent=True both functions take (t, x, p), but the {name} takes two arguments.")
    return Coefficient(ByProgram(function), takes_time)


def trace(name: str, coefficient: Coefficient, shape: tuple[int, ...], params: Any) -> tuple[Coefficient, Any]:
    """The coefficient as it is now and its program, or a ValueError that says how to make it traceable."""
    try:
        time, state = (jax.ShapeDtypeStruct(axes, float_type()) for axes in ((), shape))
        with counting_from(coefficient.epoch):
            function, program = coefficient.function.traced(*[time] * coefficient.takes_time, state, params)
        return dataclasses.replace(coefficient, function=function), program
    except jax.errors.TracerBoolConversionError as error:
        raise ValueError(
            f"The {name} branches in Python (if, max, min), which JAX cannot trace. With jax.numpy as jnp, "
            "write jnp.where(x > 0, a, b) for `a if x > 0 else b`, and jnp.maximum(x, 0) for max(x, 0)."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"The {name} calls numpy or math, which JAX cannot trace. Import jax.numpy as jnp and write "
            "jnp.sqrt(x) for np.sqrt(x) or math.sqrt(x), and likewise jnp.exp, jnp.log, jnp.sin, jnp.array."
        ) from error
    except KeyError as error:
        check_choice(f"parameter in the {name}:", error.args[0], params if isinstance(params, dict) else [])
        raise
    except (TypeError, IndexError) as error:
        inputs = "the time, a state and the parameters, (t, x, p)" if coefficient.takes_time else None
        state_is = f"has the shape {shape}" if shape else "is one number, unless you pass dimension="
        raise ValueError(
            f"The {name} must take {inputs or 'a state and the parameters, (x, p)'}, where x {state_is}: {error}"
        ) from error


def noise_shape(drift: Any, diffusion: Any, shape: tuple[int, ...], place: int) -> tuple[int, ...]:
    """The shape of the diffusion coefficient, from the two programs. Raises if either does not suit the state.

    That is their input number `place`.
    """
    results = {"drift": drift.out_avals[0], "diffusion": diffusion.out_avals[0]}
    if not shape:
        for name, result in results.items():
            if result.size != 1:
                raise ValueError(
                    f"The {name} must return one number for one state, not the shape {result.shape}. "
                    "For a state with several components, pass dimension=."
                )
        return ()
    (size,), found = shape, results["diffusion"].shape
    if results["drift"].shape != shape and not results["drift"].size == size == 1:
        raise ValueError(f"With dimension={size} the drift must have the shape {shape}, not {results['drift'].shape}.")
    if found not in ((), shape) and not (len(found) == 2 and found[0] == size and found[1] > 0):
        raise ValueError(
            f"With dimension={size} the diffusion must be one number, a diagonal of the shape {shape}, or a matrix "
            f"with {size} rows and a column for each Brownian motion. It has the shape {found}."
        )
    for name, program in (("drift", drift), ("diffusion", diffusion)):
        check_indices(f"The {name}", program.jaxpr, size, place)
    return found


def check_indices(name: str, program: Any, size: int, place: int) -> None:
    """JAX reads the last component for x[5] of a shorter state, where NumPy would raise."""
    makers = {id(variable): equation for equation in program.eqns for variable in equation.outvars}
    for equation in program.eqns:
        if equation.primitive.name in ("dynamic_slice", "gather") and equation.invars[0] is program.invars[place]:
            maker = makers.get(id(equation.invars[1]))
            if maker is None or maker.primitive.name not in ("select_n", "broadcast_in_dim"):
                continue
            if (index := getattr(maker.invars[len(maker.invars) // 2], "val", 0)) >= size:
                raise ValueError(f"{name} reads x[{int(index)}], but dimension={size}. Components count from 0.")
