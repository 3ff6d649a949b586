"""The survey of long intervals by the backward equation, which needs no search for routes.

In two or three dimensions they share one grid. Their ends are gathered into a few patches. A handful of intervals that
differ most are then tried, and what most of those need is planned for all. Each interval's own weights are judged when
it is drawn.
"""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial.distance import cdist

from .._runtime import float_type, joined_rows, select_rows
from .._sde import Intervals, Model, Status, is_additive
from .boxes import BLUR, Patches, axes_for, resolving_chain
from .budget import SEARCH_SHARE, can_afford
from .checks import is_degenerate
from .grids import grid_guide, product_guide
from .groups import FEW_INTERVALS, SEED, Group, Verdict, blank_verdict
from .guides import Routes, plain_routes
from .halving import with_steps
from .local import Local, local_at, mesh_level_for
from .mean_field import mean_field
from .meshes import elapsed_at, finer_level
from .pilots import run_pilot
from .scheme import is_bounded, is_small, sizes

_LONG = 8  # of the fastest time scales
_MOST_AXES, _MOST_FAILURES = 3, 2
_MOST_PATCHES, _MANY_ENDS = 16, 128  # fewer ends can afford smaller patches
_CLOSE, _FARTHEST = 1.5, 5  # from an end to its patch's centre, in the noise's reach over the time scale there
_LEAST_GATHERED = 0.75  # a share of the ends. Those that are strewn more widely are not worth a grid.
_MEMORY, _MEMORY_IN_STEPS = 4, 10  # of the linear guide; the first in times that the noise takes to cross a patch
_TRIAL_LANES, _LEAST_EFFICIENCY, _AMPLE_EFFICIENCY = 2048, 0.05, 0.2


def on_grid(model: Model, intervals: Intervals, rows: np.ndarray) -> Group | None:
    """Those of the `rows` that are long, and that a grid guides well."""
    if not (1 < sizes(model)[0] <= _MOST_AXES and is_small(model) and _suits_tables(model) and len(rows)):
        return None
    members = jax.tree.map(lambda leaf: leaf[rows].astype(float), intervals)
    local = local_at(model, 0.0, np.stack([members.start, (members.start + members.end) / 2, members.end]))
    rates = local.rate
    if not len(long := np.flatnonzero((rates.max(0) * members.duration >= _LONG) & ~is_degenerate(local)[::2].any(0))):
        return None
    axes = axes_for(model, np.concatenate(local.noise[::2, long]))
    start, end = np.stack([members.start, members.end]) @ np.linalg.inv(axes).T
    reach = 1 / np.sqrt(rates[2] + 1 / members.duration)
    owners = _gathered(end[long], reach[long])
    if np.mean(owners >= 0) < _LEAST_GATHERED:
        return None
    rows, members, rates, start, end = select_rows((rows, members, rates[::2].max(0), start, end), long[owners >= 0])
    patches = _patches(members.end, owners[owners >= 0])
    if not (found := resolving_chain(model, members, patches, axes, np.median(reach[long]))):
        return None
    (chain, rate), duration = found, members.duration.max()
    level = int(mesh_level_for(max(rate, np.median(rates)), duration))
    crossing = np.linalg.eigvalsh(patches.blurs(chain.box))[:, -1]
    linear, damping = _damped(local_at(model, 0.0, patches.centres), crossing, duration / level)
    routes = _routes_at_rest(model, members, patches, damping, level)
    grid = grid_guide(chain, patches, linear, duration)
    traits = np.column_stack([start, end, np.log(members.duration) * np.ptp([*start, *end], axis=0).max()])
    tried = _spread_out(traits, np.ones(len(rows)), FEW_INTERVALS, 0, int(np.argmax(rates * members.duration)))
    return _judged(model, intervals, Group(rows, level, routes, blank_verdict(len(rows)), grid), tried)


def by_components(model: Model, intervals: Intervals, rows: np.ndarray) -> Iterator[Group]:
    """Likewise in more dimensions, with a `mean_field` for each interval, until that has failed a few times."""
    if sizes(model)[0] <= _MOST_AXES or sizes(model)[0] != sizes(model)[1] or not (_suits_tables(model) and len(rows)):
        return
    members, failures = jax.tree.map(lambda leaf: leaf[rows].astype(float), intervals), 0
    local = local_at(model, 0.0, np.stack([members.start, members.end]))
    is_apart = np.all((local.noise != 0) == np.eye(sizes(model)[0]), (0, 2, 3))
    for place in np.flatnonzero(((rates := local.rate.max(0)) * members.duration >= _LONG) & is_apart):
        if not can_afford(share=SEARCH_SHARE):
            return
        member, ends, group = select_rows(members, [place]), select_rows(local, (slice(None), place)), None
        if field := mean_field(model, select_rows(member, 0), ends):
            level = int(mesh_level_for(rates[place], duration := member.duration[0]))
            crossing = np.max((BLUR * field.width) ** 2 / ends.variance[1])
            linear, damping = _damped(select_rows(ends, [1]), np.array([crossing]), duration / level)
            routes = _routes_at_rest(model, member, _patches(member.end, np.zeros(1, int)), damping, level)
            guide = product_guide(field, select_rows(linear, 0), member.end[0])
            group = _judged(
                model, intervals, Group(rows[[place]], level, routes, blank_verdict(1), guide), np.zeros(1, int)
            )
        if group is not None:
            yield group
        elif (failures := failures + 1) == _MOST_FAILURES:
            return


def _suits_tables(model: Model) -> bool:
    """Noise that fades towards a bound is better served by routes, whose guides are warped to suit it."""
    return not (model.time_dependent or (is_bounded(model) and not is_additive(model)))


def _spread_out(points: np.ndarray, scales: np.ndarray, most: int, close: float, first: int = 0) -> np.ndarray:
    """At most so many rows, each the farthest from those before it, until all are `close` to one in their scales."""
    chosen, gaps = [first], np.full(len(points), np.inf)
    while len(chosen) < most:
        if (gaps := np.minimum(gaps, cdist(points, points[chosen[-1:]])[:, 0] / scales)).max() <= close:
            break
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)


def _gathered(ends: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The patch of each end, or -1 if it is too far from that patch's mean."""
    close = _CLOSE * min(len(ends) / _MANY_ENDS, 1) ** 0.5
    owners = cdist(ends, ends[_spread_out(ends, reach, _MOST_PATCHES, close)]).argmin(1)
    centres = np.stack([np.bincount(owners, x) for x in ends.T], 1) / np.bincount(owners)[:, None]
    return np.where(np.linalg.norm(ends - centres[owners], axis=1) < _FARTHEST * reach, owners, -1)


def _patches(ends: np.ndarray, owners: np.ndarray) -> Patches:
    names, owners = np.unique(owners, return_inverse=True)
    parts = [ends[owners == patch] for patch in range(len(names))]
    return Patches(owners, np.stack([x.mean(0) for x in parts]), np.stack([np.cov(x.T, bias=True) for x in parts]))


def _damped(local: Local, crossing: np.ndarray, step: float) -> tuple[Local, np.ndarray]:
    """The linear model made to forget its start in a few steps or times of `crossing` the blur; and the rate for that.

    Else its guide is large throughout, and the grid's correction would have to cancel it to the last digit.
    """
    memory = np.maximum(_MEMORY * crossing, _MEMORY_IN_STEPS * step)
    slope = np.nan_to_num(local.slope, posinf=0, neginf=0)
    growth = np.linalg.eigvals(slope).real.max(-1)
    damping = np.maximum(growth + np.maximum(growth, 1 / memory), 0)
    return local._replace(slope=slope - damping[:, None, None] * np.eye(slope.shape[-1])), damping


def _routes_at_rest(model: Model, intervals: Intervals, patches: Patches, damping: np.ndarray, level: int) -> Routes:
    """They stay at the centres of their patches, so that their guides are linear about those."""
    centre = np.repeat(patches.centres[patches.owners, None, None].astype(float_type()), len(elapsed_at(level)), 1)
    centre[:, 0, 0], centre[:, -1, 0] = intervals.start, intervals.end
    routes = plain_routes(centre, np.ones_like(centre[:, 0, 0]), sizes(model)[1])
    rates = (damping[patches.owners] * intervals.duration).astype(centre.dtype)[:, None, None, None]
    return dataclasses.replace(routes, damping=routes.damping + rates, patch=patches.owners)


def _with_fair_weights(model: Model, intervals: Intervals, trial: Group) -> Group | None:
    """A step's normals keep their variance, which costs efficiency where h curves. So shorter steps may mend that."""
    members = select_rows(intervals, trial.rows)
    for level in sorted({finer_level(trial.level, factor) for factor in (1, 2, 4)}):
        finer = trial.refined(level)
        pilot = run_pilot(SEED, model, members, finer.routes, level, _TRIAL_LANES, doubled=True, grid=trial.grid)
        if (efficiency := np.median(pilot.efficiency)) > _AMPLE_EFFICIENCY:
            break
    return finer if efficiency > _LEAST_EFFICIENCY else None


def _judged(model: Model, intervals: Intervals, group: Group, tried: np.ndarray) -> Group | None:
    """The group without the intervals whose trial failed, unless most did."""
    if (trial := _with_fair_weights(model, intervals, group.only(tried))) is None:
        return None
    parts = [part for part in with_steps(model, intervals, trial, _TRIAL_LANES) if len(part.rows)]
    rows, levels, found = joined_rows((part.rows, np.full(len(part.rows), part.level), part.verdict) for part in parts)
    served = (found.efficiency > _LEAST_EFFICIENCY) & (found.status != Status.POOR_MIXING)
    if served.mean() <= 0.5:
        return None
    group = group.only(~np.isin(group.rows, rows[~served]))
    rows, levels, found = select_rows((rows, levels, found), served)
    usual = Verdict(*(np.sort(x)[len(x) // 2] for x in found))._replace(status=found.status.max(), variance=np.inf)
    verdict = Verdict(*(np.full(len(group.rows), x) for x in usual))
    for column, known in zip(verdict, found, strict=True):
        column[np.searchsorted(group.rows, rows)] = known
    return group._replace(verdict=verdict).refined(int(levels.max()))
