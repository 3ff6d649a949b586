"""Knowing a function by its code, so that running a notebook's cell again compiles nothing.

Two functions are the same if their code is, and so is every value that it can reach. Where one of those might
change unseen, as an object's attribute might, a function is the same only as itself.
"""

import collections
import dataclasses
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np

from .precision import precise_products

_LIBRARIES = {"builtins", "functools", "jax", "jaxlib", "math", "numpy", "operator", "optax", "scipy", "jaxbridge"}
_LARGEST_ARRAY = 2**18  # numbers that are worth reading at every trace
_MOST_DEPTH = 24

# How often a function was traced after values that it reads had changed since it was fingerprinted.
_spoilt: collections.Counter = collections.Counter()


class _Opaque(Exception):
    """A value whose contents cannot be known."""


class ByCode:
    """A function that equals any other with the same code and values, and so shares its compiled programs."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._print = function, _fingerprint(function)
        self._key = _itself(function) if self._print is None else (self._print, _spoilt[self._print])
        self._hash = hash(self._key)

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        # Python reads a global when it runs the function. What is traced now must not serve later functions.
        if self._print is not None and _fingerprint(self.function) != self._print:
            _spoilt[self._print] += 1
        with precise_products():
            return self.function(*inputs, **named)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByCode) and self._hash == other._hash and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple:
        return ByCode, (self.function,)


def _itself(value: Any) -> Hashable:
    """Whoever keeps this keeps the value too, so its `id` is not reused."""
    return value if isinstance(value, Hashable) and not dataclasses.is_dataclass(value) else id(value)


def _fingerprint(function: Callable[..., Any]) -> Hashable | None:
    try:
        return _contents(function, 0)
    except (_Opaque, ValueError):  # the latter is for a closure's empty cell
        return None


def _is_from_library(value: Any) -> bool:
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0] in _LIBRARIES


def _contents(value: Any, depth: int) -> Hashable:
    def of_each(values: Iterable[Any]) -> tuple:
        return tuple(_contents(own, depth + 1) for own in values)

    if depth > _MOST_DEPTH or isinstance(value, jax.core.Tracer):
        raise _Opaque
    if value is None or type(value) in (bool, int, float, complex, str, bytes, range, slice, type(...)):
        return repr(value)  # unlike ==, it tells 1 from 1.0, and 0.0 from -0.0
    if type(value) is np.ndarray or isinstance(value, np.generic | jax.Array):
        if value.size > _LARGEST_ARRAY or not jax.numpy.issubdtype(value.dtype, np.number):
            raise _Opaque
        kind = isinstance(value, jax.Array), getattr(value, "weak_type", False), str(value.dtype), value.shape
        return *kind, hashlib.blake2b(np.asarray(value).tobytes()).digest()
    if type(value) in (tuple, list, frozenset):
        return type(value).__name__, of_each(value)
    if type(value) is dict:
        return dict, of_each(value.items())
    if isinstance(value, types.CodeType):
        signature = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
        return value.co_code, value.co_exceptiontable, value.co_names, signature, of_each(value.co_consts)
    if isinstance(value, functools.partial):
        return functools.partial, of_each((value.func, value.args, value.keywords))
    if isinstance(value, types.FunctionType):
        if _is_library_constant(value):
            return value
        cells = of_each(cell.cell_contents for cell in value.__closure__ or ())
        defaults = of_each((value.__defaults__, value.__kwdefaults__))
        if value.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES:
            return value.__code__, cells, defaults
        names = sorted(_global_names(value.__code__) & value.__globals__.keys())
        return _contents(value.__code__, depth), cells, defaults, of_each((k, value.__globals__[k]) for k in names)
    if isinstance(value, np.ufunc | np.dtype) or _is_library_constant(value):
        return _itself(value)
    if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):
        return "jit", _contents(value.__wrapped__, depth + 1)
    raise _Opaque


def _is_library_constant(value: Any) -> bool:
    """A library's module, or something that such a module offers under its own name."""
    if not _is_from_library(value):
        return False
    module = sys.modules.get(getattr(value, "__module__", ""))
    return isinstance(value, types.ModuleType) or getattr(module, getattr(value, "__name__", ""), None) is value


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> frozenset[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return frozenset(own.union(*(_global_names(x) for x in code.co_consts if isinstance(x, types.CodeType))))
