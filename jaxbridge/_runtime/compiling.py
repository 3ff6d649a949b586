"""`jit` with the compiler options that this library's kernels want."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib

from .arrays import is_staging, is_traced
from .shapes import default_platform, platform

_F = TypeVar("_F", bound=Callable[..., Any])

_CPU_OPTIONS = {
    # XLA leaves 512-bit vector units unused unless asked.
    "xla_cpu_prefer_vector_width": 512,
    # In jaxlib 0.10 these library fusions are slow here, and miscompute some sums of two reductions.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Trying out variants of each kernel takes half of a first call on a recent GPU, to save milliseconds.
_GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_FAULTY_JAXLIBS, _TILE_BYTES = ("0.10.2",), 2**17
_LIGHT = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# These programs get a core each, so sharing their loops among threads would only add waiting.
_OWN_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# How hard the compiler works. Full effort runs a sixth faster and compiles that much longer. With the
# least it compiles a third sooner again, but cannot vectorise random draws.
_EFFORTS: dict[str, dict[str, Any]] = {
    "full": _OWN_CORE,
    "brisk": _OWN_CORE | {"xla_backend_optimization_level": 1},  # as fast for simple vector loops
    "light": _LIGHT,
    "least": _LIGHT | {"xla_cpu_use_fusion_emitters": False},
    # For tiny programs, which would never repay any optimising.
    "none": _LIGHT | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
}


def _options(effort: str) -> dict[str, Any]:
    """Those that this XLA knows. An accelerator has no efforts."""
    wanted = _CPU_OPTIONS | _EFFORTS[effort] if effort else _GPU_OPTIONS
    if _are_known(*wanted.items()):
        return wanted
    return {name: value for name, value in wanted.items() if _are_known((name, value))}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(function: _F, static: tuple[str, ...] = (), effort: str = "light", donated: tuple[str, ...] = ()) -> _F:
    """`function` under `jit`. Only an outermost `jit` may carry options, so a nested call goes without."""
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def outermost(*options: tuple[str, Any]) -> Any:
        return jax.jit(function, static_argnames=static, donate_argnames=donated, compiler_options=dict(options))

    @functools.wraps(function)
    def run(*args: Any, **named: Any) -> Any:
        if is_traced(args, named) or is_staging():
            return nested(*args, **named)
        options = _options(effort if platform() == default_platform() == "cpu" else "")
        return outermost(*options.items())(*args, **named)

    return cast(_F, run)


def compiled_for(*static: str, effort: str = "light", donated: tuple[str, ...] = ()) -> Callable[[_F], _F]:
    """`compiled` as a decorator, for a function with these static arguments."""
    return lambda function: compiled(function, static, effort, donated)


def vectorised(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`jax.vmap` for a user's function, which is right even where `_CPU_OPTIONS` cannot be passed.

    Inside the user's own `jit`, jaxlib 0.10.2 computes sums in tiles of 128 KiB of results, and may get a last
    tile wrong if it is not full (jax-ml/jax#39103). So the batch is padded to whole tiles.
    """

    def run(batch: Any) -> Any:
        tile = _TILE_BYTES // batch.dtype.itemsize
        if len(batch) <= tile or jaxlib.__version__ not in _FAULTY_JAXLIBS or default_platform() != "cpu":
            return jax.vmap(function)(batch)
        padding = [(0, -len(batch) % tile)] + [(0, 0)] * (batch.ndim - 1)
        return jax.vmap(function)(jnp.pad(batch, padding, mode="edge"))[: len(batch)]

    return run
