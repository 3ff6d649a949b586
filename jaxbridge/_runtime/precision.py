"""Full precision for matrix products, and float64 for the length of a call, whatever the user's setting.

JAX 0.10 remembers the precision in which it first met a NumPy array, and then fails on that array in the other one. So
compiled code must take a copy of any 64-bit array that outlives a call.
"""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np

from .arrays import float_type, is_traced
from .shapes import default_platform

FLOAT64_REMEDY = 'call jax.config.update("jax_enable_x64", True) before making the model'

# Before JAX 0.8 the context stood in jax.experimental.
enable_x64: Any = importlib.import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental").enable_x64


def precise_products() -> contextlib.AbstractContextManager:
    """A context for a user's function. Recent GPUs round its products to ten bits, unless a precision is asked for."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def _has_float64() -> bool:
    return default_platform().lower() not in ("tpu", "metal", "mps")


def in_float64(wanted: bool = True) -> contextlib.AbstractContextManager:
    """A context with float64 as the working precision if `wanted`. It holds for this thread only."""
    if wanted and not _has_float64():
        raise ValueError(
            f"This call needs float64, which a {default_platform()} device lacks. Make it on the CPU, inside "
            '`with jax.default_device(jax.devices("cpu")[0]):`.'
        )
    return enable_x64(True) if wanted else contextlib.nullcontext()


def is_float32() -> bool:
    return float_type() == np.float32


def lowers_in_float64(function: Callable[..., Any], *inputs: Any) -> bool:
    """Whether a function of such inputs compiles in float64. One that feeds float32 constants to `lax` may not."""
    if not _has_float64():
        return False
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), np.float64), inputs)
    # While this program lives, JAX knows the function's arrays as float32.
    _narrow = jax.make_jaxpr(lambda *args: function(*args))(*inputs)
    with in_float64():
        try:
            jax.jit(function).lower(*shapes)
        except (TypeError, ValueError):
            return False
    return True


def in_pieces(value: Any) -> Any:
    """Three numbers of the working precision that add up to a float64 exactly."""
    if is_traced(value):  # it has the working precision already
        return jnp.pad(value[None], (0, 2))
    pieces = np.zeros(3, float_type())
    for index in range(3):
        pieces[index] = value - pieces.sum(dtype=np.float64)
    return pieces


def call_in_float64(function: Callable[..., Any], *inputs: Any, portable: bool = False) -> Any:
    """Inside a float32 program, call a function that uses float64 between float32 inputs and outputs.

    JAX lowers a program under the setting of its caller, which breaks float64 operations such as argmax.
    So the function is lowered by itself, and the program calls the result. That is for the default device alone,
    unless the function is `portable`: plain arithmetic and loops.
    """
    with in_float64():
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
        captured = [value for value in traced.consts if is_traced(value)]

        def run(captured: list[Any], *inputs: Any) -> list[Any]:
            given = iter(captured)
            constants = [next(given) if is_traced(value) else value for value in traced.consts]
            return jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(inputs))

        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (captured, *inputs))
        with jax.core.eval_context():
            unchecked = [jax.export.DisabledSafetyCheck.platform()] * portable
            platforms = ["cpu"] if default_platform() == "cpu" else None  # an export ignores `jax.default_device`
            lowered = jax.export.export(jax.jit(run), platforms=platforms, disabled_checks=unchecked)(*shapes)

    def pullback(arguments: tuple, cotangents: list[Any]) -> tuple:
        return call_in_float64(lambda arguments, slopes: jax.vjp(run, *arguments)[1](slopes), arguments, cotangents)

    forward = jax.custom_batching.sequential_vmap(lowered.call)
    call = jax.custom_vjp(lambda *arguments: forward(*arguments))
    call.defvjp(lambda *arguments: (forward(*arguments), arguments), pullback)
    return jax.tree.unflatten(jax.tree.structure(outputs), call(captured, *inputs))
