"""Which solves answer which questions.

Questions with the same conditions share a solve. Where many differ in one number, such as a covariate of each trial,
the solves stand at a few even values of it, and their logs are interpolated.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._marching import Shares
from .._numerics import stencil
from .._runtime import (
    Array,
    array_module,
    as_numbers,
    check_choice,
    constant,
    first_entry,
    float_type,
    hybrid,
    is_traced,
    padded_indices,
    record,
    select_rows,
    static,
    xp,
)
from .._sde import Model

INTERPOLATED = 16  # solves


@record
class Conditions:
    """What may differ from one passage to the next. Each array has a row for each."""

    known: dict[str, Array]
    start: Array
    start_time: Array
    start_name: str | None = static(default=None)  # of a parameter that stands in place of `start`

    def params(self, params: Any) -> Any:
        """With a row for each."""
        rows = jax.tree.map(lambda x: array_module(x).broadcast_to(x, (len(self.start), *np.shape(x))), params)
        return rows | self.known if self.known else rows

    def starts(self, rows_of_params: Any) -> Array:
        return self.start if self.start_name is None else rows_of_params[self.start_name]


class Sharing(NamedTuple):
    questions: Conditions
    solves: Conditions
    shares: Shares

    def padded(self, questions: int, solves: int, width: int = 1) -> "Sharing":
        """To so many of each, and to a `width` of solves for each question. The last ones repeat."""

        def lengthened(tree: Any, count: int) -> Any:
            return select_rows(tree, padded_indices(np.arange(len(jax.tree.leaves(tree)[0])), count))

        room = [(0, 0), (0, max(width - self.shares.solves.shape[1], 0))]
        modes = zip(self.shares, ("edge", "constant", "constant"), strict=True)
        shares = Shares(*(array_module(x).pad(x, room, mode) for x, mode in modes))
        return Sharing(
            lengthened(self.questions, questions), lengthened(self.solves, solves), lengthened(shares, questions)
        )


def check_parameter_name(model: Model, kind: str, name: Any) -> None:
    if not isinstance(model.params, dict):
        raise ValueError(f"{kind}= names a parameter, so the model's params must be a dict.")
    if kind != "known" and name not in model.params:
        raise ValueError(
            f"{kind}={name!r} is no parameter of the model, which has {', '.join(map(str, model.params)) or 'none'}. "
            f"Put it among its params, as with model.with_added_params({{{name!r}: 0.1}}), or give a number."
        )
    check_choice(f"{kind} parameter", name, model.params)


def as_covariates(model: Model, known: Any) -> dict[str, Any]:
    """The entries of `known=`, as they were given."""
    if not isinstance(known := {} if known is None else known, Mapping | pd.DataFrame):
        raise ValueError(f"known must be a dict or a DataFrame, with values under the names of parameters: {known!r}.")
    for name in known:
        check_parameter_name(model, "known", name)
    return dict(known.items())


def as_covariate(model: Model, name: str, given: Any) -> Array:
    """A bound itself, such as no stimulus, is left to the model to judge."""
    values, (lower, upper) = as_numbers(f"known[{name!r}]", given), model.constraints.get(name, (-np.inf, np.inf))
    if not is_traced(values) and (outside := (values < lower) | (values > upper)).any():
        entry = first_entry(f"known[{name!r}]", values, outside)
        raise ValueError(f"{entry} breaks the constraint ({lower:g}, {upper:g}).")
    if values.shape[values.ndim - len(shape := np.shape(model.params[name])) :] != shape:
        raise ValueError(f"known[{name!r}] has the shape {values.shape}, but must end in the parameter's, {shape}.")
    return values


def broadcast_conditions(
    model: Model, start: Any, start_time: Any, known: Any, **others: tuple[int, ...]
) -> tuple[tuple[int, ...], Conditions, Conditions]:
    """Their shape with some `others`, and the flat conditions. The second has numbers that tell equal entries."""
    known = {name: as_covariate(model, name, x) for name, x in as_covariates(model, known).items()}
    if name := start if isinstance(start, str) else None:
        check_parameter_name(model, "start", name)
    given = Conditions(known, as_numbers("start", 0.0 if name else start), as_numbers("start_time", start_time), name)
    axes = Conditions({key: np.ndim(model.params[key]) for key in known}, 0, 0, name)
    shapes = {f"known[{key!r}]": x.shape[: x.ndim - axes.known[key]] for key, x in known.items()}
    shapes = {"start": given.start.shape, **others, **shapes, "start_time": given.start_time.shape}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{key} {own}" for key, own in shapes.items() if own)
        remedy = "Give each the same length, or add axes, as in start[:, None]."
        raise ValueError(f"The shapes of {listed} do not broadcast. {remedy}") from None
    if 0 in shape:
        raise ValueError(f"{', '.join(list(shapes)[:-1])} broadcast to an empty batch. Give at least one of each.")

    def flat(x: Array, last: int) -> Array:
        return array_module(x).broadcast_to(x, shape + x.shape[x.ndim - last :]).reshape(-1, *x.shape[x.ndim - last :])

    keys = jax.tree.map(lambda x: np.arange(x.size).reshape(x.shape) if is_traced(x) else x, given)
    return shape, jax.tree.map(flat, given, axes), jax.tree.map(flat, keys, axes)


def _groups(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct kind, and the kind of each row."""
    kinds = np.zeros(len(columns[0]), int)
    for column in np.hstack([x.reshape(len(x), -1) for x in columns]).T:
        if np.ptp(column) > 0:
            kinds = np.unique(kinds * len(kinds) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return np.unique(kinds, return_index=True)[1], kinds


@hybrid
def _interpolation(values: Array) -> tuple[Array, ...]:
    """The nodes; and for each value the first of its six, their weights, and those less the weights of four."""
    least, spacing = constant(values.min()), constant(xp.ptp(values)) / (INTERPOLATED - 1)
    spacing = xp.where(spacing > 0, spacing, 1e-3 * xp.abs(least) + 1e-6)
    (first, six), (other, four) = (stencil((values - least) / spacing, INTERPOLATED, count) for count in (6, 4))
    rough = sum(weight[:, None] * (np.arange(6) == (other - first + k)[:, None]) for k, weight in enumerate(four))
    return least + spacing * np.arange(INTERPOLATED), first, xp.stack(six, 1), xp.stack(six, 1) - rough


def shared(conditions: Conditions, keys: Conditions, may_interpolate: bool) -> Sharing:
    (columns, structure), marks = jax.tree.flatten(conditions), jax.tree.leaves(keys)
    firsts, kinds = _groups(marks)
    counts = [len(np.unique(key)) * (key.ndim == 1) for key in marks] if len(firsts) > 2 * INTERPOLATED else [0]
    if may_interpolate and max(counts):
        place = int(np.argmax(counts))
        others, groups = _groups(marks[:place] + marks[place + 1 :])
        if 2 * INTERPOLATED * len(others) < len(firsts):
            nodes, first, weights, errors = _interpolation(columns[place])
            solves = select_rows(columns, others.repeat(INTERPOLATED))
            solves[place] = array_module(nodes).tile(nodes, len(others))
            shares = Shares((groups * INTERPOLATED + first)[:, None] + np.arange(6), weights, errors)
            return Sharing(conditions, jax.tree.unflatten(structure, solves), shares)
    ones = np.ones((len(kinds), 1), float_type())
    return Sharing(conditions, select_rows(conditions, firsts), Shares(kinds[:, None], ones, 0 * ones))


def in_working_precision(tree: Any) -> Any:
    """Copies, since compiled code may not keep a 64-bit array that outlives the call."""
    return jax.tree.map(lambda x: x.astype({"f": float_type(), "i": np.int32}.get(x.dtype.kind, x.dtype)), tree)
