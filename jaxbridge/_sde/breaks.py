"""The times at which a coefficient jumps or bends, read off its traced program.

The walk follows each value that is a straight line in t. Where two such lines are compared, they cross at a break. A
covariate marks its argument, and brings its own. Any other comparison or rounding of the time has breaks that cannot be
found, because they are endless or move with the parameters.
"""

import contextlib
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .._runtime import REARRANGEMENTS
from .covariates import COVARIATE_VALUE, CovariateArgument

_COMPARISONS, _BENDS = {"lt", "le", "gt", "ge", "sign"}, {"max", "min", "abs"}
_ROUNDINGS = {"floor", "ceil", "round", "rem", "argmax", "argmin"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat"}


class _Affine(NamedTuple):
    slope: np.ndarray
    offset: np.ndarray


class _Follows(enum.IntEnum):
    """What a value that is no known line depends on."""

    NEITHER, TIME, STATE = range(3)


_LINEAR: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "neg": lambda a: -a,
    "convert_element_type": lambda a, **_: a,
    **REARRANGEMENTS,
}


def _known(value: Any) -> _Affine | _Follows:
    if isinstance(value, jax.core.Tracer) or not isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype):
        return _Follows.NEITHER
    return _Affine(np.broadcast_to(0.0, np.shape(value)), np.asarray(value, float))


def _follows(value: _Affine | _Follows) -> _Follows:
    return _Follows(int(value.slope.any())) if isinstance(value, _Affine) else value


def _compares(program: Any) -> bool:
    return any(
        equation.primitive.name in _COMPARISONS | _ROUNDINGS or any(map(_compares, _inner_programs(equation)))
        for equation in program.eqns
    )


def _inner_programs(equation: Any) -> list[Any]:
    """A function with a derivative of its own, such as softplus, compares only to keep its precision."""
    values = [] if equation.primitive.name.startswith("custom_") else jax.tree.leaves(equation.params)
    return [value for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


class _Walk:
    def __init__(self, epoch: int | None) -> None:
        self.epoch, self.breaks, self.is_complete = epoch, [np.zeros(0)], True

    def through(self, program: Any, inputs: list[Any]) -> list[Any]:
        constants, program = getattr(program, "consts", []), getattr(program, "jaxpr", program)
        known = dict(zip((*program.constvars, *program.invars), (*map(_known, constants), *inputs), strict=True))

        def read(variables: Any) -> list[Any]:
            return [_known(v.val) if isinstance(v, core.Literal) else known[v] for v in variables]

        for equation in program.eqns:
            if equation.primitive.name in _CALLS and "jaxpr" in equation.params:
                results = self.through(equation.params["jaxpr"], read(equation.invars))
            else:
                results = [self._result(equation, read(equation.invars))] * len(equation.outvars)
            known.update(zip(equation.outvars, results, strict=True))
        return read(program.outvars)

    def _result(self, equation: Any, operands: list[Any]) -> _Affine | _Follows:
        name, options = equation.primitive.name, equation.params
        follows, are_lines = (
            max(map(_follows, operands), default=_Follows.NEITHER),
            all(isinstance(x, _Affine) for x in operands),
        )
        truncates = name == "convert_element_type" and not np.issubdtype(options["new_dtype"], np.floating)
        if name == "name" and options["name"] == COVARIATE_VALUE:
            return max(follows, _Follows.TIME)
        if name == "name" and isinstance(options["name"], CovariateArgument):
            if follows == _Follows.TIME and are_lines:
                times = options["name"].covariate._breaks(self.epoch)
                self._cross(operands[0].slope[..., None], operands[0].offset[..., None] - times)
            self.is_complete &= are_lines or follows != _Follows.TIME
            return _Follows.STATE if follows == _Follows.STATE else _Follows.NEITHER
        if are_lines and not truncates and (line := _line(name, operands, options)) is not None:
            return line
        if follows != _Follows.TIME:
            return follows
        if are_lines and name in _COMPARISONS | _BENDS:
            self._cross(*(np.subtract(*pair) if len(pair) == 2 else pair[0] for pair in zip(*operands, strict=True)))
            return _Follows.TIME if name in _BENDS else _Follows.NEITHER
        compares = truncates or name in _COMPARISONS | _ROUNDINGS or any(map(_compares, _inner_programs(equation)))
        self.is_complete &= not compares
        return follows

    def _cross(self, slope: np.ndarray, offset: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            self.breaks.append(np.ravel(-offset / slope))


def _line(name: str, operands: list[_Affine], options: dict[str, Any]) -> _Affine | None:
    if name in _LINEAR:
        with contextlib.suppress(TypeError):  # A later JAX may name a primitive's parameters otherwise.
            return _Affine(*(np.asarray(_LINEAR[name](*parts, **options)) for parts in zip(*operands, strict=True)))
    if name == "iota" and len(options["shape"]) == 1:
        return _Affine(np.zeros(options["shape"]), np.arange(options["shape"][0], dtype=float))
    if name == "mul" and operands[1].slope.any():
        operands = operands[::-1]
    if name in ("mul", "div") and not operands[1].slope.any():
        with np.errstate(all="ignore"):
            combine = np.multiply if name == "mul" else np.divide
            return _Affine(*(np.asarray(combine(x, operands[1].offset)) for x in operands[0]))
    return None


def find_breaks(programs: list[Any], epoch: int | None) -> tuple[np.ndarray, bool]:
    """Those of some programs of (t, x, p), and whether all were found."""
    walk = _Walk(epoch)
    for program in programs:
        others = [_Follows.NEITHER] * (len(program.in_avals) - 2)
        walk.through(program, [_Affine(np.ones(()), np.zeros(())), _Follows.STATE, *others])
    breaks = np.concatenate(walk.breaks)
    return np.unique(breaks[np.abs(breaks) < np.finfo(np.float32).max]), walk.is_complete
