"""Choosing between NumPy and JAX: by a `hybrid` function written against `xp`, or by `array_module`.

Planning is hundreds of small operations. Compiling them takes seconds, and NumPy runs them in
milliseconds. So a hybrid function runs in NumPy on concrete values, and in JAX on traced ones.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_F = TypeVar("_F", bound=Callable[..., Any])

_ON_HOST = contextvars.ContextVar("on_host", default=False)
on_host = _ON_HOST.get


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if on_host() else jnp, name)


xp: Any = _Namespace()


def float_type() -> np.dtype:
    """float32, or float64 once the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def _captures(node: Any) -> bool:
    return getattr(node, "_captures_tracers", False)


def captures_tracers(*trees: Any) -> bool:
    """Whether the functions of any model or observation among them close over a tracer."""
    return any(map(_captures, jax.tree.leaves(trees, is_leaf=_captures)))


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, or any model's functions close over one."""
    return any(isinstance(x, jax.core.Tracer) or _captures(x) for x in jax.tree.leaves(trees, is_leaf=_captures))


def is_staging() -> bool:
    """Whether this is under `jit`, where even an operation on a constant gives a tracer."""
    return is_traced(lax.stop_gradient(np.float32(0)))


def array_module(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, else NumPy. Unlike `hybrid`, it converts nothing and compiles nothing."""
    return jnp if is_traced(*trees) else np


def _with_floats(tree: Any, dtype: Any) -> Any:
    def convert(leaf: Any) -> Any:
        array = np.asarray(leaf)
        return array.astype(dtype) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def hybrid(function: _F) -> _F:
    """Run `function` in float64 NumPy, or compiled if an argument is traced. Keywords are static."""
    traced = jax.jit(function, static_argnames=tuple(function.__kwdefaults__ or ()))

    @functools.wraps(function)
    def run(*args: Any, **options: Any) -> Any:
        if on_host():
            return function(*args, **options)
        if is_traced(args):
            return traced(*args, **options)
        token = _ON_HOST.set(True)
        try:
            with np.errstate(all="ignore"), jax.core.eval_context():
                return _with_floats(function(*_with_floats(args, np.float64), **options), float_type())
        finally:
            _ON_HOST.reset(token)

    return cast(_F, run)


def constant(tree: Any) -> Any:
    """`stop_gradient`, leaving concrete values concrete even under `jit`."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _refusing(leaf: Any, reason: str) -> Any:
    return leaf


@_refusing.defjvp
def _(reason: str, *_: Any) -> Any:
    raise ValueError(reason)


def underivable(tree: Any, reason: str) -> Any:
    """The same tree, but differentiating through it raises a ValueError with this `reason`."""
    return jax.tree.map(lambda leaf: _refusing(leaf, reason) if is_traced(leaf) else leaf, tree)


def log_sum_exp(x: Any) -> Any:
    peak = xp.clip(constant(x.max(-1)), -1e37, 1e37)
    return peak + xp.log(xp.exp(x - peak[..., None]).sum(-1))


def with_ends(x: Any, first: Any, last: Any) -> Any:
    """`x` with its first and last entries replaced."""
    return xp.concatenate([first[None], x[1:-1], last[None]])


def with_rows(x: Any, rows: Any, values: Any) -> Any:
    """`x` with these rows replaced."""
    if not isinstance(x, np.ndarray):
        return x.at[rows].set(values.astype(x.dtype))
    x = x.copy()
    x[rows] = values
    return x
