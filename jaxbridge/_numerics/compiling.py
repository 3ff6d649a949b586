"""`jit` with the compiler options that this library's kernels want."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax

from .records import is_abstract, is_traced

F = TypeVar("F", bound=Callable[..., Any])

_CPU_OPTIONS = {
    # XLA leaves 512-bit vector units unused unless asked.
    "xla_cpu_prefer_vector_width": 512,
    # The kernels run as fast, and compile sooner.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    # In jaxlib 0.10 these library fusions are slow here, and miscompute some sums of two reductions.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# The older code generator compiles a third sooner, but cannot vectorise the random draws.
_SOONER = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options(sooner: bool) -> dict[str, Any]:
    """Those that this XLA knows."""
    known = {}
    for name, value in (_CPU_OPTIONS | (_SOONER if sooner else {})).items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
            known[name] = value
        except jax.errors.JaxRuntimeError:
            pass
    return known


def compiled(function: F, static: tuple[str, ...] = (), sooner: bool = False) -> F:
    """`function` under `jit`. Only an outermost `jit` may carry options, so a nested call goes without."""
    nested = jax.jit(function, static_argnames=static)
    outermost = functools.cache(lambda: jax.jit(function, static_argnames=static, compiler_options=_options(sooner)))

    @functools.wraps(function)
    def run(*args: Any, **named: Any) -> Any:
        # Under `jit`, even an operation on a constant gives a tracer.
        inside = is_abstract(args, named) or is_traced(lax.stop_gradient(np.float32(0)))
        return (nested if inside else outermost())(*args, **named)

    return cast(F, run)


def compiled_for(*static: str, sooner: bool = False) -> Callable[[F], F]:
    """`compiled` as a decorator, for a function with these static arguments. `sooner` favours compile time."""
    return lambda function: compiled(function, static, sooner)
