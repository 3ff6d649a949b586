"""Knowing a user's function by what it traces to.

Compiled programs are kept for each function. But a function may read a global, an attribute or an array that has
changed since, and a notebook's cell that is run again makes a new function with the old meaning. So every verb traces
the functions anew, and two are the same if their programs are, with all constants and nested programs.
"""

import collections
import contextlib
import contextvars
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .arrays import is_traced
from .precision import enable_x64, is_float32, precise_products
from .presentation import order_of, presented


class _Equals:
    """The functions with one program. A kept program may hand back an old one, whose globals have changed since."""

    latest: "ByProgram"


_equals: weakref.WeakValueDictionary[Hashable, _Equals] = weakref.WeakValueDictionary()
_IN_USER_CODE = contextvars.ContextVar("in_user_code", default=False)
_retirements: collections.Counter[str] = collections.Counter()


class ByProgram:
    """A function that equals any other with the same program. Until it is `traced`, it is equal to itself alone."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function: Callable[..., Any] = function.function if isinstance(function, ByProgram) else function
        self.digest, self.captures_tracers = "", False
        self._key: Hashable = self.function if self.is_fixed else object()
        self._inputs: tuple[Any, ...] | None = None  # like those that it takes, if it holds NumPy arrays
        self._order: Any = None  # of the names in its last input
        self._equals: _Equals | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether it is one of the catalogue's, and reads nothing but its inputs."""
        return _is_fixed(self.function)

    def traced(self, *inputs: Any) -> tuple["ByProgram", Any]:
        """Itself as it is now, for inputs like these; and its program, in float64 if it has one there.

        Some verbs switch to float64, where constants that float32 rounds alike differ. So both programs count.
        """
        fresh = ByProgram(self.function)
        fresh._order = order_of(inputs[-1])
        inputs = jax.tree.map(lambda x: _shape_of(x) if hasattr(x, "dtype") else x, inputs)
        program, digest = fresh._program(inputs), _Digest()
        fresh.captures_tracers = is_traced(program.consts)
        fresh._inputs = inputs if not all(isinstance(value, jax.Array) for value in program.consts) else None
        digest.add(program)
        if digest.has_own_derivatives:
            with contextlib.suppress(TypeError, ValueError):
                digest.add(fresh._program(inputs, differentiated=True))
        if is_float32() and not (fresh.captures_tracers or fresh.is_fixed):
            program = _with_copies(program)
            with contextlib.suppress(TypeError, ValueError), enable_x64(True):
                digest.add(program := fresh._program(inputs))
        fresh.digest = digest.sum.hexdigest()
        if not (fresh.captures_tracers or fresh.is_fixed):
            fresh._key = fresh.digest, _retirements[fresh.digest], *digest.callbacks
            fresh._equals = _equals.setdefault(fresh._key, _Equals())
            fresh._equals.latest = fresh
        return fresh, program

    def retire(self) -> None:
        """No later function is to equal this one: the user's own `jit` has kept another program for it."""
        _retirements[self.digest] += 1

    def _program(self, inputs: tuple[Any, ...], differentiated: bool = False) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        shapes = [_shape_of(leaf) for leaf in leaves if hasattr(leaf, "dtype")]

        def run(*arrays: Any) -> Any:
            given = iter(arrays)
            arguments = jax.tree.unflatten(
                structure, [next(given) if hasattr(leaf, "dtype") else leaf for leaf in leaves]
            )
            return jnp.asarray(self._run(*arguments))

        def with_slopes(*arrays: Any) -> Any:
            changes = [
                x if jnp.issubdtype(x.dtype, np.floating) else np.zeros(x.shape, jax.dtypes.float0) for x in arrays
            ]
            return jax.jvp(run, arrays, tuple(changes))

        return jax.make_jaxpr(with_slopes if differentiated else run)(*shapes)

    def _run(self, *inputs: Any) -> Any:
        token = _IN_USER_CODE.set(True)
        try:
            with precise_products():
                return self.function(*inputs[:-1], presented(inputs[-1], self._order))
        finally:
            _IN_USER_CODE.reset(token)

    def directly(self, *inputs: Any) -> Any:
        """This very function's result, from whatever it reads now.

        JAX 0.10 remembers its conversion of a NumPy array while any program holds that. It then misses changes made in
        place, and fails on the array in the other precision. So programs get copies.
        """
        if self._inputs is None:
            return self._run(*inputs)
        program, results = jax.make_jaxpr(lambda: self._run(*inputs), return_shape=True)()
        remembered = []  # as float32, for a program of the user's own
        if not is_float32():
            with contextlib.suppress(TypeError, ValueError), enable_x64(False):
                remembered = self._program(self._inputs).consts
        program = _with_copies(program, remembered)
        return jax.tree.unflatten(jax.tree.structure(results), jax.core.eval_jaxpr(program.jaxpr, program.consts))

    def __call__(self, *inputs: Any) -> Any:
        """By the last function that was seen to have this program."""
        return (self if self._equals is None or _IN_USER_CODE.get() else self._equals.latest).directly(*inputs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_equals": None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByProgram) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _is_fixed(value: Any) -> bool:
    # Not by `__module__`, which `functools.wraps` copies to a user's wrapper.
    module = str(value.__globals__.get("__name__")) if isinstance(value, types.FunctionType) else ""
    is_in_catalogue = module.startswith("jaxbridge.models.")
    return is_in_catalogue and ("<locals>" not in value.__qualname__ or module.endswith("_formulas"))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    """In the working precision."""
    is_float = jnp.issubdtype(array.dtype, np.floating)
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(np.float64) if is_float else array.dtype)


def _with_copies(program: Any, narrow: Any = ()) -> Any:
    def copy(value: Any) -> Any:
        is_narrow = any(value is other for other in narrow) and value.dtype.itemsize == 4
        return np.array(value, f"{value.dtype.kind}8" if is_narrow else value.dtype)

    constants = [value if isinstance(value, jax.Array) else copy(value) for value in program.consts]
    return core.ClosedJaxpr(program.jaxpr, constants)


class _Digest:
    """Of programs. It is the same in every process."""

    def __init__(self) -> None:
        self.sum, self.has_own_derivatives = hashlib.sha256(), False
        self.callbacks: list[Hashable] = []  # Python functions that a program calls as it runs

    def add(self, value: Any) -> None:
        if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
            self.add((value.jaxpr, value.consts))
        elif isinstance(value, core.Jaxpr):
            self._add_program(value)
        elif isinstance(value, tuple | list):
            self.sum.update(f"({len(value)}".encode())
            for item in value:
                self.add(item)
        elif isinstance(value, jax.core.Tracer) or " at 0x" in (text := _text_of(value)):
            self.sum.update(b"?")
        else:
            self.sum.update(f"{text},".encode())

    def _add_program(self, program: Any) -> None:
        numbers = {variable: number for number, variable in enumerate((*program.constvars, *program.invars))}

        def named(variables: Any) -> list[Any]:
            return [v.val if isinstance(v, core.Literal) else f"v{numbers[v]}" for v in variables]

        self.add([str(variable.aval) for variable in numbers])
        self.add(getattr(program, "consts", ()))
        for equation in program.eqns:
            self.add((equation.primitive.name, named(equation.invars), sorted(equation.params.items())))
            self.has_own_derivatives |= equation.primitive.name.startswith("custom_jvp")
            self.callbacks += [equation.params["callback"]] if "callback" in equation.params else []
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        self.add(named(program.outvars))


def _text_of(value: Any) -> str:
    if isinstance(value, type) or not (hasattr(value, "dtype") and hasattr(value, "shape")):
        return repr(value)
    with jax.core.eval_context():
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
    return f"{value.dtype}{value.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
