"""The problem of a panel, and the checks of `known=` and `random=`."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._runtime import Array, as_numbers, check_choice, float_type, is_traced, record, static
from ..._sde import Bounds, Model, given_params
from ..parameters import ParameterSpace, as_names, unflattened
from ..problem import HiddenProblem, Problem
from .population import Groups, Population, correlation_names, deviation_name, spread_constraints


@record
class PanelProblem(Problem):
    """The likelihood is a product over series, each at its own parameters."""

    inner: Any  # as if all series had the model's parameters
    known: dict[str, Array]
    groups: Groups = static()

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return {**self.model.constraints, **self.spreads}

    @property
    def spreads(self) -> dict[str, Bounds]:
        """The deviations and the correlations."""
        return spread_constraints(self.groups)

    @property
    def label(self) -> str:
        return self.inner.label

    @property
    def population(self) -> Population:
        bounds = (self.model.constraints.get(name, (-np.inf, np.inf)) for group in self.groups for name in group)
        return Population(self.params, self.known, self.groups, tuple(bounds), len(self.series))

    def _around(self, inner: Any) -> Self:
        return dataclasses.replace(self, model=inner.model, inner=inner, method=inner.method)

    def at(self, params: Any) -> Self:
        return self._around(self.inner.at(params))

    def by(self, method: str) -> Self:
        return self._around(self.inner.by(method))

    def of_series(self, index: int, vector: Array) -> Any:
        """One series by itself, at these flattened parameters."""
        return self.inner.of_series(index).at(unflattened(self.params, vector))

    def typical(self) -> Any:
        """All series at the medians of what is known."""
        if not self.known:
            return self.inner
        middle = {name: np.quantile(rows, 0.5, axis=0, method="lower") for name, rows in self.known.items()}
        return self.inner.at(self.params | {name: x.astype(float_type()) for name, x in middle.items()})

    @property
    def given_names(self) -> list[str]:
        return [*self.known, *self.inner.given_names]

    @property
    def borders(self) -> np.ndarray:
        return self.inner.borders

    def reported(self) -> dict[str, Any]:
        fields = self.inner.reported()
        return fields | {"known": fields.get("known", {}) | self.known, "random": self.groups}

    def unfolded(self, space: ParameterSpace) -> ParameterSpace:
        """The likelihood is even in a deviation. With both signs, one that runs to zero has an ordinary peak there."""
        return space._replace(lower=np.where(np.isin(space.owners, self.deviation_names), -np.inf, space.lower))

    def folding(self, space: ParameterSpace, vector: np.ndarray) -> np.ndarray:
        signs = {
            name: -1 for name, x in zip(space.names, vector, strict=True) if x < 0 and name in self.deviation_names
        }
        for name, (one, other) in correlation_names(self.groups).items():
            signs[name] = signs.get(deviation_name(one), 1) * signs.get(deviation_name(other), 1)
        return np.array([signs.get(name, 1) for name in space.names], float)

    @property
    def deviation_names(self) -> list[str]:
        return [deviation_name(name) for group in self.groups for name in group]

    def fitted_model(self, params: Any) -> Model:
        """A deviation of zero goes just inside any constraint that the user gave it."""
        for name in self.model.constraints.keys() & self.deviation_names:
            params = params | {name: max(params[name], self.model.constraints[name][0] + 1e-30)}
        return self.model.with_params(params)

    @contextlib.contextmanager
    def in_enough_precision(self, always: bool = False) -> Iterator[Self]:
        with self.inner.in_enough_precision(always) as inner:
            yield self._around(inner)

    @contextlib.contextmanager
    def for_value(self, always: bool | None) -> Iterator[Self]:
        with self.inner.for_value(always) as inner:
            yield self._around(inner)

    def check(self, loosely: bool = False) -> None:
        """`loosely`, or if some parameters are known for each series, only what must hold at any parameters."""
        self.inner.check(loosely or bool(self.known))

    def checked_count(self, unknowns: int) -> int:
        if self.groups and len(self.series) == 1:
            raise _one_series()
        self.check(loosely=not isinstance(self.inner, HiddenProblem))
        return self.inner.informative_count(unknowns)


def _one_series() -> ValueError:
    return ValueError(
        "Random effects vary from series to series, so one series cannot show them. Give several series as a list, "
        "or leave out random=."
    )


def _check_name(kind: str, name: Any, model: Model) -> None:
    if not isinstance(model.params, dict):
        raise ValueError(f"{kind}= names parameters, so the model's params must be a dict.")
    check_choice(f"{kind} parameter", name, model.params)


def as_known(model: Model, known: Any, count: int) -> dict[str, Array]:
    known = {} if known is None else known
    if not isinstance(known, Mapping | pd.DataFrame):
        raise ValueError(
            f"known must be a dict or a DataFrame, with a value for each series under each name: {known!r}."
        )
    result = {}
    for name, given in known.items():
        _check_name("known", name, model)
        rows, shape = as_numbers(f"known[{name!r}]", given), np.shape(model.params[name])
        rows = rows[None] if count == 1 and rows.shape == shape else rows
        if rows.shape != (count, *shape):
            raise ValueError(
                f"known[{name!r}] has {f'the length {len(rows)}' if rows.ndim == 1 else f'the shape {rows.shape}'}, "
                f"but there are {count} series. Give one value{f' of the shape {shape}' * bool(shape)} for each."
            )
        lower, upper = model.constraints.get(name, (-np.inf, np.inf))
        # A bound itself, such as no dose, is left to the model to judge.
        if not is_traced(rows) and (outside := ((rows < lower) | (rows > upper)).reshape(count, -1).any(1)).any():
            raise ValueError(f"known[{name!r}][{np.argmax(outside)}] breaks the constraint ({lower:g}, {upper:g}).")
        result[name] = rows
    return result


def _as_groups(model: Model, random: Any, known: list[str]) -> Groups:
    groups = tuple((one,) if isinstance(one, str) else tuple(as_names(one)) for one in as_names(random) if len(one))
    for place, name in enumerate(names := [name for group in groups for name in group]):
        _check_name("random", name, model)
        if name in known or name in names[:place]:
            raise ValueError(f"{name!r} is named twice in known= and random=. A parameter is one or the other, once.")
        if getattr(model.params[name], "shape", None) != ():
            raise ValueError(f"A random parameter must be one number, but {name!r} is not. Give each entry a name.")
    return groups


def as_panel(problem: Any, known: Any, random: Any, estimating: bool = False, always: bool = False) -> Any:
    """The problem itself if its series are alike, unless a panel is `always` wanted.

    The deviations and correlations stand among the model's parameters. For `estimating`, those it lacks are added.
    """
    model, count = problem.model, len(problem.series)
    problem, known = problem.taking(known, always or bool(as_names(() if random is None else random)))
    known = as_known(model, known, count)
    groups = _as_groups(model, () if random is None else random, [*known, *problem.given_names])
    if not (groups or known or always):
        return problem
    spreads = spread_constraints(groups)
    if missing := [name for name in spreads if name not in model.params and name not in correlation_names(groups)]:
        if count == 1:
            raise _one_series()
        if not estimating:
            raise ValueError(
                f"random= needs the deviation {missing[0]!r} among the model's parameters. Use the model of a fit, or "
                f"model.with_added_params({{{missing[0]!r}: 0.3}})."
            )
    for name, (lower, upper) in spreads.items():
        value = given_params(model).get(name, 0)
        if not is_traced(value) and (np.shape(value) or not (value == 0 or lower < value < upper)):
            raise ValueError(f"{name} must be one number from {lower:g} to {upper:g}, not {value}.")
    if added := {name: 0.0 for name in spreads if name not in model.params}:
        problem = problem.with_added_params(added)
    options = {"method": problem.method, "samples": problem.samples, "devices": problem.devices}
    return PanelProblem(problem.model, problem.series, problem, known, groups, **options)
