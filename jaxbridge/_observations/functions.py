"""A user's function of the state or of the parameters, as part of an observation law or of a first state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import ByCode, check_choice, float_type, is_float32, is_traced, widened


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """Two are equal if their code is, and so share compiled programs."""

    name: str
    inputs: str
    function: ByCode
    holds_float32_arrays: bool = False  # of NumPy
    captures_tracers: bool = False

    def __call__(self, *inputs: Any) -> Any:
        def run(*inputs: Any) -> Any:
            result = self.function(*inputs)
            return jnp.asarray(result, float_type())

        return (widened(run) if self.holds_float32_arrays else run)(*inputs)

    def traced(self, *inputs: Any) -> tuple["UserFunction", Any]:
        """Itself, knowing what it holds, and its program. Raises a ValueError that says how to make it traceable."""
        try:
            program = jax.make_jaxpr(lambda *own: jnp.asarray(self.function(*own)))(*inputs)
        except KeyError as error:
            names = inputs[-1] if isinstance(inputs[-1], dict) else []
            try:
                check_choice(f"parameter in {self.name}:", error.args[0], names)
            except ValueError as unknown:
                raise ValueError(f"{unknown} Add it to the model's params, or call model.with_added_params.") from None
            raise
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"JAX cannot trace {self.name}. Write it with jax.numpy, not numpy or math, and with jnp.where for if."
            ) from error
        except (TypeError, IndexError) as error:
            raise ValueError(f"{self.name} must be a function of ({self.inputs}) for this model: {error}") from error
        holds = is_float32() and any(isinstance(own, np.ndarray) for own in program.consts)
        return dataclasses.replace(
            self, holds_float32_arrays=holds, captures_tracers=is_traced(program.consts)
        ), program


def user_function(name: str, inputs: str, function: Callable[..., Any]) -> UserFunction:
    if not callable(function):
        raise ValueError(f"{name} must be a function of ({inputs}), not {function!r}.")
    return UserFunction(name, inputs, ByCode(function))
