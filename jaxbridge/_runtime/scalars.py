"""Dissolving a function's small arrays into single numbers, before it is mapped over many lanes.

Under `vmap`, `jnp.array([a, b])` and `x[0]` become joins and strided reads, which XLA's CPU back end runs as scalar
code, ten times slower than the arithmetic around them. Dissolved, every operation is elementwise over the lanes, and
the zeros of a sparse matrix drop out. An operation that is not known here runs as it was written. So does one whose
primitive has changed in a later JAX, which only costs speed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

_F = TypeVar("_F", bound=Callable[..., Any])
_LARGEST = 48  # entries of an array that is dissolved

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "select_n", "is_finite"),
    *("sqrt", "rsqrt", "square", "pow", "integer_pow", "exp", "expm1", "log", "log1p", "logistic", "erf"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "atan2", "eq", "ne", "lt", "le", "gt", "ge", "and", "or"),
    *("not", "convert_element_type", "stop_gradient"),
}


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _is(entry: Any, value: int) -> bool:
    return isinstance(entry, np.generic) and bool(entry == value)


def _times(left: Any, right: Any) -> Any:
    return left if _is(left, 0) or _is(right, 1) else right if _is(right, 0) or _is(left, 1) else lax.mul(left, right)


def _plus(left: Any, right: Any) -> Any:
    return left if _is(right, 0) else right if _is(left, 0) else lax.add(left, right)


def _each(function: Callable[..., Any], *operands: np.ndarray) -> np.ndarray:
    operands = np.broadcast_arrays(*operands)
    result = np.empty(operands[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(operand[index] for operand in operands))
    return result


def _sum(x: np.ndarray, *, axes: tuple, **_: Any) -> np.ndarray:
    terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, axes).astype(int))
    return functools.reduce(functools.partial(_each, _plus), (terms[i, ...] for i in range(len(terms))))


def _dot(left: np.ndarray, right: np.ndarray, *, dimension_numbers: tuple, **_: Any) -> np.ndarray:
    summed, shared = dimension_numbers
    left, right = (
        np.moveaxis(x, (*summing, *batch), range(len(summing) + len(batch)))
        for x, summing, batch in zip((left, right), summed, shared, strict=True)
    )
    common = len(summed[0]) + len(shared[0])
    wide = np.expand_dims(right, tuple(range(common, left.ndim)))
    products = _each(_times, left.reshape(left.shape + (1,) * (right.ndim - common)), wide)
    return _sum(products, axes=tuple(range(len(summed[0]))))


# The primitives that only move entries about, in NumPy.
REARRANGEMENTS: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "reshape": lambda x, *, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}
_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda *both, **_: _each(_plus, *both),
    "add_any": lambda *both, **_: _each(_plus, *both),
    "mul": lambda *both, **_: _each(_times, *both),
    "reduce_sum": _sum,
    "dot_general": _dot,
    **REARRANGEMENTS,
    "unstack": lambda x, *, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
}


def _is_dissolved(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == object


def _dissolved(value: Any, dtype: Any) -> np.ndarray:
    if _is_dissolved(value):
        return value
    value = value if isinstance(value, jax.core.Tracer) else np.array(value, dtype)
    entries = np.empty(value.shape, object)
    for index in np.ndindex(value.shape):
        entries[index] = value[index] if index or isinstance(value, np.ndarray) else value
    return entries


def _whole(value: Any) -> Any:
    if not _is_dissolved(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _run(program: Any, constants: list[Any], inputs: list[Any]) -> list[Any]:
    known = dict(zip((*program.constvars, *program.invars), (*constants, *inputs), strict=True))

    def read(variable: Any, dissolve: bool = False) -> Any:
        if isinstance(variable, Literal):
            return _dissolved(variable.val, cast(Any, variable.aval).dtype) if dissolve else variable.val
        if dissolve:
            known[variable] = _dissolved(known[variable], variable.aval.dtype)
        return known[variable]

    def by_entries(equation: Any) -> Any:
        name, options, types = equation.primitive.name, equation.params, [v.aval for v in equation.invars]
        if name in ("jit", "pjit"):
            return _run(options["jaxpr"].jaxpr, options["jaxpr"].consts, list(map(read, equation.invars)))
        small = all(0 < aval.size <= _LARGEST for aval in types + [v.aval for v in equation.outvars])
        if not (small and all(isinstance(aval.dtype, np.dtype) for aval in types)):
            return None
        if name in _RULES and all(aval.dtype == equation.outvars[0].aval.dtype for aval in types):
            return _RULES[name](*(read(v, True) for v in equation.invars), **options)
        if name == "convert_element_type" and types[0].dtype == options["new_dtype"]:
            return read(equation.invars[0], True)
        bound = functools.partial(equation.primitive.bind, **options)
        return _each(bound, *(read(v, True) for v in equation.invars)) if name in _ELEMENTWISE else None

    for equation in program.eqns:
        try:
            results = by_entries(equation)
        except (TypeError, KeyError, AttributeError, ValueError, IndexError):  # other parameters than the rules know
            results = None
        results = results if results is None or isinstance(results, list) else [results]
        if results is None or list(map(np.shape, results)) != [v.aval.shape for v in equation.outvars]:
            operands = [v for v in equation.invars if not isinstance(v, Literal)]
            alone = program.replace(constvars=operands, invars=[], outvars=equation.outvars, eqns=[equation])
            results = jax.core.eval_jaxpr(alone, [_whole(read(v)) for v in operands])
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def in_scalars(function: _F) -> _F:
    """The same function of arrays. To keep an input or a result dissolved, pass it as a list of numbers."""

    def run(*inputs: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
        results = _run(traced.jaxpr, traced.consts, jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(_whole(result)) for result in results])

    return cast(_F, run)
