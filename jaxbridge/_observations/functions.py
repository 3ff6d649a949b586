"""A user's function of the state or of the parameters, as part of an observation law or of a first state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._runtime import ByProgram, check_choice, float_type


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """Once traced, two are equal if their programs are, and so share what is compiled."""

    name: str
    inputs: str
    function: ByProgram

    @property
    def captures_tracers(self) -> bool:
        return self.function.captures_tracers

    def __call__(self, *inputs: Any) -> Any:
        return jnp.asarray(self.function(*inputs), float_type())

    def traced(self, *inputs: Any) -> tuple["UserFunction", Any]:
        """Itself as it is now, and its program. Raises a ValueError that says how to make it traceable."""
        try:
            function, program = self.function.traced(*inputs)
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
        return dataclasses.replace(self, function=function), program


def user_function(name: str, inputs: str, function: Callable[..., Any]) -> UserFunction:
    if not callable(function):
        raise ValueError(f"{name} must be a function of ({inputs}), not {function!r}.")
    return UserFunction(name, inputs, ByProgram(function))
