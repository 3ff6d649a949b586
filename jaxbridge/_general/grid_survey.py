"""The survey of long intervals in two or three dimensions, which share one grid and need no search for routes.

Their ends are gathered into a few patches. A handful of intervals that differ most are then tried, and what most of
those need is planned for all. Each interval's own weights are judged when it is drawn.
"""

import dataclasses

import jax
import numpy as np
from scipy.spatial.distance import cdist

from .._runtime import joined_rows, select_rows
from .._sde import Intervals, Model, Status, is_additive
from .boxes import Patches, axes_for, resolving_chain
from .checks import is_degenerate
from .grids import grid_guide
from .groups import FEW_INTERVALS, Group, Verdict, blank_verdict
from .guides import Routes, plain_routes
from .halving import with_steps
from .local import Local, level_for_rate, local_at
from .meshes import elapsed_at
from .scheme import is_bounded, is_small, sizes

_LONG = 8  # of the fastest time scales
_MOST_PATCHES = 16
_CLOSE, _FARTHEST = 1.5, 8  # from an end to its patch's centre, in the noise's reach over the time scale there
_TRIAL_LANES, _LEAST_EFFICIENCY = 2048, 0.05


def on_grid(model: Model, intervals: Intervals, rows: np.ndarray) -> Group | None:
    """Those of the `rows` that are long, and that a grid guides well."""
    if not (_may_have_grid(model) and len(rows)):
        return None
    members = jax.tree.map(lambda leaf: leaf[rows].astype(float), intervals)
    local = local_at(model, 0.0, np.stack([members.start, (members.start + members.end) / 2, members.end]))
    rates = local.rate
    if not (long := (rates.max(0) * members.duration >= _LONG) & ~is_degenerate(local)[::2].any(0)).any():
        return None
    rows, members, rates = rows[long], select_rows(members, long), rates[::2, long]
    axes = axes_for(model, np.concatenate(local.noise[::2, long]))
    start, end = (x @ np.linalg.inv(axes).T for x in (members.start, members.end))
    reach = 1 / np.sqrt(rates[1] + 1 / members.duration)
    owners, distances = _gathered(end, reach)
    ends = [members.end[owners == patch] for patch in range(owners.max() + 1)]
    patches = Patches(owners, np.stack([x.mean(0) for x in ends]), np.stack([np.cov(x.T, bias=True) for x in ends]))
    if distances.max() > _FARTHEST or not (chain := resolving_chain(model, members, patches, axes, np.median(reach))):
        return None
    linear, damping = _damped(local_at(model, 0.0, patches.centres))
    level = int(level_for_rate(np.median(rates.max(0)), members.duration.max()))
    routes = _routes_at_rest(model, members, patches, damping, level)
    grid = grid_guide(chain, patches, linear, members.duration.max())
    traits = np.column_stack([start, end, np.log(members.duration) * np.ptp([*start, *end], axis=0).max()])
    tried = _spread_out(traits, np.ones(len(rows)), FEW_INTERVALS, 0, int(np.argmax(rates.max(0) * members.duration)))
    return _judged(model, intervals, Group(rows, level, routes, blank_verdict(len(rows)), grid), tried)


def _may_have_grid(model: Model) -> bool:
    """Noise that fades towards a bound is better served by routes, whose guides are warped to suit it."""
    is_warped = is_bounded(model) and not is_additive(model)
    return sizes(model)[0] in (2, 3) and is_small(model) and not (model.time_dependent or is_warped)


def _spread_out(points: np.ndarray, scales: np.ndarray, most: int, close: float, first: int = 0) -> np.ndarray:
    """At most so many rows, each the farthest from those before it, until all are `close` to one in their scales."""
    chosen, gaps = [first], np.full(len(points), np.inf)
    while len(chosen) < most:
        if (gaps := np.minimum(gaps, cdist(points, points[chosen[-1:]])[:, 0] / scales)).max() <= close:
            break
        chosen.append(int(np.argmax(gaps)))
    return np.array(chosen)


def _gathered(ends: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The patch of each end, and its distance from that patch's mean."""
    close = _CLOSE if len(ends) > FEW_INTERVALS else 0
    owners = cdist(ends, ends[_spread_out(ends, reach, _MOST_PATCHES, close)]).argmin(1)
    centres = np.stack([np.bincount(owners, x) for x in ends.T], 1) / np.bincount(owners)[:, None]
    return owners, np.linalg.norm(ends - centres[owners], axis=1) / reach


def _damped(local: Local) -> tuple[Local, np.ndarray]:
    """The linear model made to forget its start, and the rate that does so. Else its guide is large everywhere."""
    slope = np.nan_to_num(local.slope, posinf=0, neginf=0)
    damping = 2 * np.linalg.eigvals(slope).real.max(-1).clip(0)
    return local._replace(slope=slope - damping[:, None, None] * np.eye(slope.shape[-1])), damping


def _routes_at_rest(model: Model, intervals: Intervals, patches: Patches, damping: np.ndarray, level: int) -> Routes:
    """They stay at the centres of their patches, so that their guides are linear about those."""
    centre = np.repeat(patches.centres[patches.owners, None, None], len(elapsed_at(level)), 1)
    centre[:, 0, 0], centre[:, -1, 0] = intervals.start, intervals.end
    routes = plain_routes(centre, np.ones_like(intervals.end), sizes(model)[1])
    rates = (damping[patches.owners] * intervals.duration)[:, None, None, None]
    return dataclasses.replace(routes, damping=routes.damping + rates, patch=patches.owners)


def _judged(model: Model, intervals: Intervals, group: Group, tried: np.ndarray) -> Group | None:
    """The group without the intervals whose trial failed, unless most did."""
    parts = [part for part in with_steps(model, intervals, group.only(tried), _TRIAL_LANES) if len(part.rows)]
    rows, levels, found = joined_rows((part.rows, np.full(len(part.rows), part.level), part.verdict) for part in parts)
    served = (found.efficiency > _LEAST_EFFICIENCY) & (found.status != Status.POOR_MIXING)
    if served.mean() <= 0.5:
        return None
    group, (rows, levels, found) = (
        group.only(~np.isin(group.rows, rows[~served])),
        select_rows((rows, levels, found), served),
    )
    usual = Verdict(*(np.sort(x)[len(x) // 2] for x in found))._replace(status=found.status.max(), variance=np.inf)
    verdict = Verdict(*(np.full(len(group.rows), x) for x in usual))
    for column, known in zip(verdict, found, strict=True):
        column[np.searchsorted(group.rows, rows)] = known
    return group._replace(verdict=verdict).refined(int(levels.max()))
