"""Reading off a traced program whether it is constant, affine, nonlinear or perhaps discontinuous in an input.

Derivatives would not tell: those of `sign` and `where(x > 0, 1, 0)` are zero. Any operation that is not known to be
linear counts as nonlinear, so a linear model may be missed, but no other is taken for one.
"""

from typing import Any

CONSTANT, AFFINE, NONLINEAR, MAY_JUMP = 0, 1, 2, 3

_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "copy_p", "reduce_sum", "cumsum", "concatenate", "stack", "pad", "rev"),
    *("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "slice", "split", "unstack", "tile"),
}
_PRODUCTS = {"mul", "dot_general"}
# Linear in the operands at these places, if the others are constant.
_PARTLY_LINEAR = {
    "div": slice(1),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
}
_JUMPS = {"sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge", "argmax", "argmin"}
_CALLS = {"jit", "pjit", "closed_call"}


def degree(program: Any, place: int) -> int:
    """Of a jaxpr's results in its input number `place`."""
    return max(_degrees(program, [AFFINE * (index == place) for index in range(len(program.invars))]))


def _degrees(program: Any, inputs: list[int]) -> list[int]:
    known = {id(variable): found for variable, found in zip(program.invars, inputs, strict=True)}
    for equation in program.eqns:
        operands = [known.get(id(variable), CONSTANT) for variable in equation.invars]
        if equation.primitive.name in _CALLS and "jaxpr" in equation.params:
            inner = equation.params["jaxpr"]
            results = _degrees(getattr(inner, "jaxpr", inner), operands)
        else:
            results = [_degree_of(equation, operands)] * len(equation.outvars)
        known |= {id(variable): found for variable, found in zip(equation.outvars, results, strict=True)}
    return [known.get(id(variable), CONSTANT) for variable in program.outvars]


def _degree_of(equation: Any, operands: list[int]) -> int:
    name = equation.primitive.name
    if not any(operands):
        return CONSTANT
    if name in _JUMPS or MAY_JUMP in operands:
        return MAY_JUMP
    if name in _LINEAR or (name == "convert_element_type" and equation.outvars[0].aval.dtype.kind == "f"):
        return max(operands)
    if name == "integer_pow" and equation.params["y"] == 1:
        return operands[0]
    if name in _PRODUCTS:
        return min(sum(operands), NONLINEAR)
    if name in _PARTLY_LINEAR and sum(operands[_PARTLY_LINEAR[name]]) == sum(operands):
        return max(operands)
    return NONLINEAR
