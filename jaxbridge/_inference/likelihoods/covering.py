"""Several plans that together cover a batch or a range of parameters. Each call takes that of the nearest point."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import stats

from ..._runtime import (
    Array,
    array_module,
    as_numbers,
    check_choice,
    constant,
    float_type,
    is_traced,
    record,
    select_rows,
    static,
)
from ..._sde import Bounds
from ..panels import bounded, unbounded
from .interface import Likelihood, Terms
from .table import kept_plan

_POINTS, _MOST_CORNERS, _MOST_PLANS = 64, 16, 64


def points_of(problem: Any, over: Any) -> dict[str, np.ndarray]:
    """A row for each point. A range is filled with its corners and Sobol's points, evenly on the unbounded scale."""
    over = getattr(over, "params", over)
    if not isinstance(over, Mapping) or not over:
        raise ValueError(f"over must be a dict from names to (least, greatest) or to an array of values, not {over!r}.")
    for name in over:
        check_choice("parameter", name, problem.params)
    given = {name: as_numbers(f"over[{name!r}]", x) for name, x in over.items()}
    ranges = [name for name in over if isinstance(over[name], tuple)]
    for name, rows in given.items():
        lower, upper = problem.constraints.get(name, (-np.inf, np.inf))
        count = 2 if name in ranges else len(np.atleast_1d(next(x for k, x in given.items() if k not in ranges)))
        if rows.shape != (shape := (count, *np.shape(problem.params[name]))) or np.any(
            (rows <= lower) | (rows >= upper)
        ):
            raise ValueError(
                f"over[{name!r}] must have the shape {shape}, and lie inside its constraint: {over[name]}."
            )
    batch = {name: rows for name, rows in given.items() if name not in ranges}
    if not ranges:
        return batch
    corners = itertools.islice(itertools.product((0.0, 1.0), repeat=len(ranges)), _MOST_CORNERS)
    shares = np.vstack([np.full(len(ranges), 0.5), *corners, stats.qmc.Sobol(len(ranges), seed=0).random(_POINTS)])
    count = max([len(shares), *map(len, batch.values())])
    points = {name: rows[np.arange(count) % len(rows)] for name, rows in batch.items()}
    for name, column in zip(ranges, shares[np.arange(count) % len(shares)].T, strict=True):
        low, high = unbounded(given[name], bounds := problem.constraints.get(name, (-np.inf, np.inf)))
        points[name] = bounded(low + np.multiply.outer(column, high - low), bounds)
    return points


def _coordinates(params: Mapping[str, Any], bounds: tuple[tuple[str, Bounds], ...]) -> Array:
    return array_module(params).concatenate([unbounded(params[name], limits).ravel() for name, limits in bounds])


@record
class Covering(Likelihood):
    stacks: tuple[Any, ...]  # Plans of one structure are stacked, and so compiled once.
    anchors: Array  # (points, coordinates)
    units: Array
    choices: Array  # (points, 2): the stack and the row in it
    bounds: tuple[tuple[str, Bounds], ...] = static()

    @classmethod
    def of(cls, problem: Any, points: dict[str, np.ndarray]) -> "Covering":
        """Every point that no plan so far serves gets one."""
        bounds = tuple((name, problem.constraints.get(name, (-np.inf, np.inf))) for name in points)
        each = [select_rows(points, row) for row in range(len(next(iter(points.values()))))]
        anchors = np.array([_coordinates(point, bounds) for point in each])
        anchors /= (units := np.where(np.ptp(anchors, 0) > 0, np.ptp(anchors, 0), 1))
        stacks: dict[Any, list[Likelihood]] = {}
        choices, made, doubts = list[tuple[int, int]](), list[tuple[int, Likelihood]](), list[str]()
        for row, point in enumerate(each):
            there = problem.at({**problem.params, **jax.tree.map(lambda x: np.asarray(x, float_type()), point)})
            nearest = sorted(made, key=lambda pair: np.sum((anchors[pair[0]] - anchors[row]) ** 2))
            if (owner := next((i for i, plan in nearest[:4] if plan.has_room(there)), None)) is not None:
                choices.append(choices[owner])
                continue
            if len(made) == _MOST_PLANS:
                raise ValueError(
                    f"More than {_MOST_PLANS} plans would be needed to cover these parameters. Narrow over=."
                )
            plan = kept_plan(there)
            doubts += plan.doubts
            made.append((row, plan := dataclasses.replace(plan, doubts=())))
            kind = jax.tree.structure(plan), tuple(map(np.shape, jax.tree.leaves(plan)))
            stacks.setdefault(kind, []).append(plan)
            choices.append((list(stacks).index(kind), len(stacks[kind]) - 1))
        stacked = tuple(jax.tree.map(lambda *leaves: np.stack(leaves), *plans) for plans in stacks.values())
        options: Any = {"doubts": tuple(dict.fromkeys(doubts)), "num_samples": max(x.num_samples for _, x in made)}
        return cls(
            stacked,
            anchors.astype(float_type()),
            units.astype(float_type()),
            np.array(choices, np.int32),
            bounds,
            **options,
        )

    def _choice(self, problem: Any) -> Array:
        place = _coordinates(constant(problem.params), self.bounds) / self.units
        return select_rows(self.choices, ((self.anchors - place) ** 2).sum(1).argmin())

    def _nearest(self, problem: Any) -> Likelihood:
        stack, row = self._choice(problem)
        return select_rows(self.stacks[stack], row)

    def terms(self, seed: Array, problem: Any) -> Terms:
        if not is_traced(self, constant(problem.params)):
            return self._nearest(problem).terms(seed, problem)

        def from_stack(stack: Any) -> Terms:
            value, variance, sound = select_rows(stack, row).terms(seed, problem)
            return Terms(jnp.asarray(value), jnp.asarray(variance, float_type()), jnp.all(sound))

        place, row = self._choice(problem)
        return lax.switch(place, [lambda stack=stack: from_stack(stack) for stack in self.stacks])

    def refuses(self, problem: Any) -> str:  # type: ignore[override]
        return self.stacks[0].refuses(problem)

    def misses_jumps(self, problem: Any) -> bool:  # type: ignore[override]
        return self.stacks[0].misses_jumps(problem)

    def check_plan(self, problem: Any, asked: tuple[str, int | None]) -> None:
        self.stacks[0].check_plan(problem, asked)

    def is_valid(self, problem: Any) -> Array:
        return self.stacks[0].is_valid(problem)

    def faults(self, problem: Any, terms: Terms) -> list[str]:
        return self._nearest(problem).faults(problem, terms)

    def has_room(self, problem: Any, strictly: bool = True) -> bool:
        return self._nearest(problem).has_room(problem, strictly)
