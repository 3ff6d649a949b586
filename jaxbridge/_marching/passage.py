"""Laws of passage times, read from solves that many times share.

Every array has a first axis for the *cases*: sets of parameters, each with solves and questions of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import last_below, uneven_weights
from .._runtime import Array, constant, either
from .._sde import Model
from .accuracy import UNDERFLOW, LogEstimate, extrapolated, safe_log
from .frames import Launch, model_with
from .march import Marched, MarchLayout, absorbed_masses, layout_of, log_survival, march
from .straight import straight_passage
from .timing import COARSENINGS, Fineness

_EARLY = (0.08, 0.15)
_WIDTHS = (np.inf, np.inf)  # The distance from the nearest end sets them.


class Shares(NamedTuple):
    """(questions, solves used): the solves whose logs are mixed into each answer."""

    solves: Array
    weights: Array
    error_weights: Array  # which give the error of that mixture


class PassageLogs(NamedTuple):
    density: Any
    cdf: Any
    survival: Any  # at either end


def _tables(marched: Marched) -> Array:
    """(steps + 1, 5) logs: the two hazards, the two probabilities, and the survival. The first row is never read."""
    columns = jnp.pad(safe_log(jnp.hstack([marched.hazards, absorbed_masses(marched)])), [(1, 0), (0, 0)], "edge")
    return jnp.hstack([columns, log_survival(marched)[:, None]])


def _read(marched: Marched, layouts: MarchLayout, coarsest: int, solves: Array, time: Array, upper: Array) -> Any:
    """For one case: `PassageLogs` of each question's solves, and whether each is lost, as by underflow."""
    tables, count = jax.vmap(_tables)(marched), marched.times.shape[1]
    time, upper, fixed = time[:, None], upper[:, None].astype(int), constant(time[:, None])
    # The cubic must not reach across a break.
    stretch = jnp.sum(fixed[..., None] > constant(layouts.stretches.elapsed)[solves, 1:-1], -1)
    begin, end = ((count - 1) // coarsest * layouts.stretches.borders[solves, stretch + k] for k in (0, 1))
    step = last_below(count, lambda k: constant(marched.times)[solves, k], fixed + 0 * solves)
    rows = jnp.minimum(jnp.maximum(step - 1, begin), end - 3) + np.arange(4)[:, None, None]
    weights = uneven_weights(marched.times[solves, rows], time)
    hazards, masses, survivals = (tables[solves, rows, column] for column in (upper, 2 + upper, 4))
    logs = (jnp.minimum(jnp.sum(weights * x, 0), x.max(0) + 0.5) for x in (hazards + survivals, masses, survivals))
    is_crowded = layouts.stretches.is_crowded[solves]
    is_lost = ((x.min(0) < np.log(UNDERFLOW) + 1) | (rows[0] == 0) | is_crowded for x in (hazards, masses))
    return PassageLogs(*logs), PassageLogs(*is_lost, is_crowded)  # type: ignore[call-arg]


def _read_roughly(marched: Marched, solves: Array, time: Array, upper: Array) -> PassageLogs:
    """From the mass that each step absorbs. However poor the mesh, that adds up to at most one."""
    exposures, steps = jnp.maximum(marched.exposures, 0) + UNDERFLOW, jnp.diff(marched.times)[..., None]
    total = exposures.sum(2, keepdims=True)
    before = -jnp.pad(jnp.cumsum(total[:, :-1], 1), [(0, 0), (1, 0), (0, 0)])
    densities = before + jnp.log(-jnp.expm1(-total) / total) + jnp.log(exposures / steps)
    tables, middles = jnp.concatenate([densities, before - total / 2], 2), marched.times[:, 1:] - steps[..., 0] / 2
    step = last_below(middles.shape[1], lambda k: middles[solves, k], time[:, None] + 0 * solves)
    share = (time[:, None] - middles[solves, step]) / (middles[solves, step + 1] - middles[solves, step])

    def interpolated(column: Any) -> Array:
        first, second = (tables[solves, step + k, column] for k in (0, 1))
        return jnp.minimum(first + share * (second - first), jnp.maximum(first, second))

    return PassageLogs(interpolated(upper[:, None].astype(int)), jnp.zeros_like(share), interpolated(2))


def _marched(model: Model, solves: Launch, fineness: Fineness, coarsenings: Any) -> tuple[list[Marched], MarchLayout]:
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), solves)
    layouts = jax.vmap(lambda one: layout_of(model, one, fineness, _EARLY, _WIDTHS))(flat)
    meshes = [march(model, flat, layouts, fineness, coarsening) for coarsening in coarsenings]
    return jax.tree.map(lambda leaf: leaf.reshape(*solves.start.shape, *leaf.shape[1:]), (meshes, layouts))


def rough_passage(model: Model, solves: Launch, shares: Shares, questions: Launch, upper: Array, size: Fineness) -> Any:
    """`PassageLogs` without errors and without the cdf, for a search.

    Coarse cells add noise to a strong drift, which a search would exploit. So two meshes must agree, or the logs fall.
    """

    def mixed(fine: Array, coarse: Array) -> Array:
        logs = fine - (fine - coarse) ** 2 / (1 + jnp.abs(fine - coarse))
        return jnp.minimum(jnp.sum(shares.weights * logs, -1), logs.max(-1))

    meshes = _marched(model, solves, size, COARSENINGS[:2])[0]
    return jax.tree.map(mixed, *(jax.vmap(_read_roughly)(x, shares.solves, questions.duration, upper) for x in meshes))


def marched_passage(
    model: Model, solves: Launch, shares: Shares, questions: Launch, upper: Array, fineness: Fineness
) -> PassageLogs:
    """A `LogEstimate` for each of the `questions`, whose durations are the times."""
    time, (meshes, layouts) = questions.duration, _marched(model, solves, fineness, COARSENINGS)
    read, coarsest = jax.vmap(_read, (0, 0, None, 0, 0, 0)), fineness.steps // COARSENINGS[-1]
    logs, is_lost = zip(*(read(one, layouts, coarsest, shares.solves, time, upper) for one in meshes), strict=True)

    def mixed(kind: int, log_unit: Array = 0.0) -> LogEstimate:
        each = extrapolated(model, *(mesh[kind] for mesh in logs))
        value = jnp.sum(shares.weights * each.value, -1)
        shared = constant(jnp.abs(jnp.sum(shares.error_weights * each.value, -1)))
        error = jnp.sum(jnp.abs(shares.weights) * each.error, -1) + shared
        error = jnp.where(is_lost[0][kind].any(-1) | jnp.isnan(error), np.inf, error)
        return LogEstimate(value, *constant((error, -value - log_unit)))

    def straight(question: Launch, upper: Array) -> tuple[LogEstimate, LogEstimate, Array]:
        return straight_passage(model_with(model, question.params), question, upper)

    density, cdf, survival = mixed(0, jnp.log(time)), mixed(1), mixed(2)
    early_density, early_cdf, is_closed = jax.vmap(jax.vmap(straight))(questions, upper)
    never = LogEstimate(-np.inf, 0.0, 0.0)
    cdf = either(is_closed, either(jnp.isfinite(cdf.error), cdf, never), cdf.or_else(early_cdf))
    return PassageLogs(either(is_closed, never, density.or_else(early_density)), cdf, survival)
