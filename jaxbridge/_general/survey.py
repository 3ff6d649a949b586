"""The host's survey of some intervals: their routes, their step, what their weights are worth, and what is in doubt.

Long intervals get a grid or a mean field if they can. Any other first gets one route, by moving a straight line to
where its proposals go. If it is long, ends improbably, or has uneven weights, it may have other routes, and is searched
for them unless a quick look rules them out. Last, its step is halved until that no longer matters. All draws are fixed,
so a survey does not depend on the key.
"""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from .._numerics import derive
from .._runtime import progress_bar, select_rows, to_host, where_faster
from .._sde import Intervals, Model, Status
from .budget import allowance, budget_of
from .checks import check_reach
from .grid_survey import by_components, on_grid
from .groups import FEW_INTERVALS, SEED, Group, blank_verdict, merged
from .guides import Routes
from .halving import with_steps
from .local import as_level, at_ends, level_for_rate, local_at, mesh_level_for
from .meshes import MOST_LEVEL, elapsed_at
from .pace import level_for_time
from .pilots import run_pilot
from .routes import improved, straight_routes
from .scheme import bounds, sizes
from .search import quick_look, search

_CHUNK = 2**12  # intervals times components
_NARROW = 1024  # intervals
_MOST_GRIDS = 3  # each for the intervals that the one before did not serve
_ITERATIONS, _RETRIES = 20, 3
_CAREFUL_LEVEL = 16  # the least for few intervals
_STEP_BY_BOUNDS = 0.1  # of the time in which the noise reaches one
_PILOT_LANES, _SEARCH_LANES, _FEWEST_SEARCH_LANES = 2**12, 2**14, 2**11  # the first two for all intervals together
# Of a first route. Below the first, few intervals are searched, and below the second any.
_FAIR_EFFICIENCY, _POOR_EFFICIENCY = 0.5, 0.15
_FRUITLESS_SEARCHES = 12  # in a row, after which intervals with sound weights are taken to have one route


def where_surveyed(model: Model, rows: np.ndarray) -> contextlib.AbstractContextManager:
    """Pilots for a few intervals are too narrow for an accelerator, which would also compile them for every level."""
    return where_faster(len(rows) <= _NARROW, model)


def survey(
    model: Model, intervals: Intervals, rows: np.ndarray, samples: int, may_use_grid: bool = True
) -> list[Group]:
    """Groups that hold each of the `rows` once. The more intervals there are in all, the less care each gets.

    The `samples` wanted of each add to the budget. Where that runs out, the verdicts say what is left in doubt.
    """
    intervals, count, groups = to_host(intervals), len(rows), list[Group]()
    progress, budget = (
        progress_bar(True, "routes", count, " intervals"),
        budget_of(allowance(model, count, count * samples)),
    )
    with jax.core.eval_context(), np.errstate(all="ignore"), budget, progress as bar:
        check_reach(model, intervals)
        rest, chunk = rows, _CHUNK // sizes(model)[0]
        while may_use_grid and len(groups) < _MOST_GRIDS and (gridded := on_grid(model, intervals, rest)):
            groups, rest = [*groups, gridded], np.setdiff1d(rest, gridded.rows)
            bar.update(len(gridded.rows))
        for group in (
            by_components(model, intervals, rest) if may_use_grid and len(intervals.duration) <= FEW_INTERVALS else ()
        ):
            groups, rest = [*groups, group], np.setdiff1d(rest, group.rows)
            bar.update()
        for some in (rest[first : first + chunk] for first in range(0, len(rest), chunk)):
            lone = _first_routes(model, intervals, some)
            for one in merged([wide for group in lone for wide in _widened(model, intervals, group, may_use_grid)]):
                groups += with_steps(model, intervals, one) if one.grid is None else [one]
            bar.update(len(some))
    return merged(groups)


def _first_routes(model: Model, intervals: Intervals, rows: np.ndarray) -> Iterator[Group]:
    """One route for each interval, from the straight line, on a mesh that is fine enough to follow it."""
    members = select_rows(intervals, rows)
    levels = mesh_level_for(at_ends(model, members).rate.max(0), members.duration)
    levels = np.maximum(
        levels, level_for_time(model, members.start_time, members.duration, (members.start + members.end) / 2)
    )
    levels = np.maximum(levels, _CAREFUL_LEVEL * (len(intervals.duration) <= FEW_INTERVALS))
    for retry in range(_RETRIES, -1, -1):
        planned, levels = levels, np.zeros_like(levels)
        for level in np.unique(planned[planned > 0]).tolist():
            part = select_rows(members, places := np.flatnonzero(planned == level))
            line = straight_routes(model, part, elapsed_at(level))
            routes, merits = improved(SEED, model, part, line, level, _ITERATIONS)
            rates, nearness = _rates(model, part, routes, level)
            needed = level_for_rate(rates.max(1) / 2, part.duration)
            needed = np.maximum(needed, as_level(nearness.mean(1) * part.duration / _STEP_BY_BOUNDS).clip(max=256))
            needed = np.where(merits > -1e6, np.minimum(needed, 8 * level), 2 * level)
            again = (needed > level) & (level < MOST_LEVEL) & (retry > 0)
            levels[places[again]] = np.minimum(needed[again], MOST_LEVEL)
            yield Group(rows[places], level, routes, blank_verdict(len(places))).only(~again)


def _rates(model: Model, intervals: Intervals, routes: Routes, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Along each first route: the drift's rate, and the rate at which the noise would reach a bound."""
    points = np.arange(0, level, max(level // 32, 2))
    times = intervals.start_time[:, None] + intervals.duration[:, None] * elapsed_at(level)[points]
    local, (lower, upper) = local_at(model, times, states := routes.centre[:, points, 0]), bounds(model)
    return local.rate, np.max(local.variance / np.minimum(states - lower, upper - states) ** 2, -1)


def _widened(model: Model, intervals: Intervals, group: Group, may_use_grid: bool) -> Iterator[Group]:
    """The group, with more routes for intervals that are long, improbable or poorly weighed."""
    if not len(group.rows):
        return
    members, count, level = select_rows(intervals, group.rows), len(intervals.duration), group.level
    pilot = run_pilot(derive(SEED, 0), model, members, group.routes, level, max(_PILOT_LANES // count, 1))
    span = _rates(model, members, group.routes, level)[0].mean(1) * members.duration
    effort = np.einsum("nkm,k->n", group.routes.control[:, :-1, 0] ** 2, np.diff(elapsed_at(level))) / sizes(model)[0]
    # Both grow with the room for another route: the first by forgetting, the second by bending.
    few, efficiency, suspicion = count <= FEW_INTERVALS, pilot.efficiency, span * np.sqrt(1 + effort / 4)
    poor = efficiency < (_FAIR_EFFICIENCY if few else _POOR_EFFICIENCY)
    suspects = np.flatnonzero(poor | (suspicion > (1 if few else 3)))
    suspects = suspects[np.argsort(-(suspicion / (efficiency + 1e-3))[suspects])]
    lanes, fruitless, alone = max(_SEARCH_LANES // count, _FEWEST_SEARCH_LANES), 0, np.ones(len(span), bool)
    # A mean field is as dear as a search, so in a batch it is for uneven weights that would be searched in any case.
    uneven = poor | (np.isin(np.arange(len(span)), suspects[:_FRUITLESS_SEARCHES]) & (efficiency < _FAIR_EFFICIENCY))
    for guided in by_components(model, intervals, group.rows[uneven]) if may_use_grid and not few else ():
        alone[group.rows == guided.rows] = False
        yield guided
    for place in suspects:
        if not alone[place] or (fruitless >= _FRUITLESS_SEARCHES and not poor[place]):
            continue
        one, alone[place] = group.only(np.array([place])), False
        inputs = derive(SEED, 2 + place), model, select_rows(members, [place]), one.routes, level
        is_even = efficiency[place] > _FAIR_EFFICIENCY
        found = (is_even and quick_look(*inputs, pilot.log_density[place], span[place])) or search(*inputs, lanes)
        news = found.log_density[0] - pilot.log_density[place] > 0.05 + 2 / np.sqrt(pilot.effective[place])
        fruitless = 0 if news or not found.complete else fruitless + 1
        verdict = blank_verdict(1, Status.OK if found.complete else Status.POOR_MIXING)
        verdict = verdict._replace(log_density=found.log_density, variance=found.variance)
        yield one._replace(routes=found.routes, verdict=verdict)
    yield group.only(alone)
