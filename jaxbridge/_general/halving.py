"""Choosing the step by halving it on the same noise, and judging the weights at that step.

The same normals drive proposals on one mesh and on one twice as fine, so most of the noise cancels in their difference.
The mesh is refined until that difference is small, in the density and in the law halfway.
"""

from collections.abc import Iterator

import numpy as np

from .._numerics import derive
from .._runtime import select_rows
from .._sde import Intervals, Model, Status
from .budget import can_afford, work_of
from .checks import check_arrivals
from .groups import FEW_INTERVALS, SEED, Group, Verdict
from .local import is_too_stiff
from .meshes import MOST_LEVEL, finer_level
from .pilots import RoutePilot, run_pilot
from .scheme import sizes

_FIRST_LANES, _MOST_LANES, _FEWEST_LANES = 2**13, 2**18, 256  # the first two for all intervals together
_MOST_STEPS = 2**26  # of a pilot's lanes together, for each pair of components
_FEWEST_EFFECTIVE, _MOST_EFFECTIVE = 100, 4000  # wanted of each interval's pilot
_STEP_ERROR, _DOUBTFUL_ERROR = 0.012, 0.04  # in the log density, and in deviations of the state halfway
_LEAST_EFFICIENCY, _LEAST_EFFECTIVE, _HEAVY_TAIL = 1e-3, 20, 0.8
_LOST_SHARE, _HALVINGS_FOR_LOSSES = 2e-3, 3
_DEAR_ROW = 8192  # steps
_REPEATED_SHARE, _PROPOSALS = 0.03, (*2.0 ** np.arange(10, 0, -1), 1.25, 1)


def with_steps(model: Model, intervals: Intervals, group: Group, lanes: int = _FEWEST_LANES) -> Iterator[Group]:
    """The group at the levels where halving the step no longer matters, with verdicts from at least so many lanes."""
    count, first_level, seed = len(intervals.duration), group.level, derive(SEED, 1)
    few = count <= FEW_INTERVALS
    pending = [(group, max(_FIRST_LANES // count, lanes))]
    while pending:
        group, lanes = pending.pop()
        if not len(group.rows):
            continue
        members, finer = select_rows(intervals, group.rows), group.refined(2 * group.level)
        coarse = run_pilot(seed, model, members, group.routes, group.level, lanes, doubled=True, grid=group.grid)
        fine = run_pilot(seed, model, members, finer.routes, finer.level, lanes, grid=group.grid)
        change, error = _step_errors(coarse, fine)
        excess = np.nan_to_num(np.abs(change) - 3 * error).max(1)
        if few:  # a jump or a wall makes the error fall so slowly that it is several times the change
            excess = np.maximum(excess, np.nan_to_num(2 * np.abs(change) - 3 * error)[:, 0])
        change, error, alive = change[:, 0], error[:, 0], coarse.effective > 0
        lossy = (coarse.lost > _LOST_SHARE) & (group.level < first_level << _HALVINGS_FOR_LOSSES)
        is_stiff = is_too_stiff(model, members, group.level)
        refine = ((excess > _STEP_ERROR) | lossy | is_stiff) & alive & (group.level < MOST_LEVEL)
        work = 3 * work_of(model, lanes, group.level, group.routes.count)  # of an interval's two pilots
        refine &= can_afford(2 * work * refine.sum())
        most = max(
            min(_MOST_LANES, _MOST_STEPS // group.level // max(sizes(model)[0] // 2, 1)) // count, 16 * _FEWEST_LANES
        )
        vague = coarse.effective < max(_MOST_EFFECTIVE / count, _FEWEST_EFFECTIVE / 2)
        enlarge = (vague | (few & (error > _STEP_ERROR / 2))) & alive & ~refine & (lanes < most)
        known = group.verdict
        enlarge &= (known.status != Status.POOR_MIXING) & can_afford(4 * work * enlarge.sum())
        moved = known._replace(log_density=known.log_density + change, variance=known.variance + error**2)
        pending += [(finer._replace(verdict=moved).only(refine), lanes), (group.only(enlarge), min(4 * lanes, most))]

        done = ~refine & ~enlarge
        check_arrivals(model, select_rows(members, done), group.rows[done], select_rows(coarse, done))
        verdict = Verdict(
            _status(known, coarse, fine, excess, is_stiff),
            np.maximum(np.minimum(coarse.efficiency, fine.efficiency), 1e-6),
            _proposals_a_row(coarse, group.cost),
            coarse.log_density,
            1 / np.maximum(coarse.effective, 1),
            coarse.lane_variance,
            -4 / 3 * change,
            (4 / 3 * error) ** 2,
        )
        # For so few intervals, an error that cannot be ruled out is worth more steps.
        halvings = np.digitize(np.nan_to_num(np.abs(change) + error), [_STEP_ERROR, 2 * _STEP_ERROR]) * few
        for number in np.unique(halvings[done]).tolist():
            level = finer_level(group.level, 2**number)
            judged = verdict._replace(bias=verdict.bias * (group.level / level) ** 2)
            yield group._replace(verdict=judged).only(done & (halvings == number)).refined(level)


def _status(
    known: Verdict, coarse: RoutePilot, fine: RoutePilot, excess: np.ndarray, is_stiff: np.ndarray
) -> np.ndarray:
    thin = (coarse.efficiency < _LEAST_EFFICIENCY) | (coarse.effective < _LEAST_EFFECTIVE)
    heavy = (np.minimum(coarse.tail_index, fine.tail_index) > _HEAVY_TAIL) & (coarse.efficiency < 0.1)
    # The search's last and widest mixture is an independent run.
    noise = 3.5 * np.sqrt(known.variance + 1 / np.maximum(coarse.effective, 1))
    apart = np.abs(coarse.log_density - known.log_density) > _DOUBTFUL_ERROR + noise
    faults = {
        Status.NOT_FINITE: coarse.effective == 0,
        Status.NEAR_BOUNDARY: (coarse.lost > _LOST_SHARE) & ~is_stiff,
        Status.COARSE_STEP: (excess > _DOUBTFUL_ERROR) | is_stiff,
        Status.POOR_MIXING: thin | heavy | apart,
    }
    return np.select(list(faults.values()), list(map(int, faults)), known.status).astype(np.int8)


def _step_errors(coarse: RoutePilot, fine: RoutePilot) -> tuple[np.ndarray, np.ndarray]:
    """What halving the step changes in the log density and in two moments halfway; and the standard error of that."""
    shares = fine.weights[..., None]
    centre = np.sum(shares * fine.middle, 1, keepdims=True)
    scale = np.sqrt(np.sum(shares * (fine.middle - centre) ** 2, 1, keepdims=True))

    def estimates(pilot: RoutePilot) -> tuple[np.ndarray, np.ndarray]:
        scores, shares = (pilot.middle - centre) / scale, pilot.weights[..., None]
        features = np.concatenate([scores, scores**2 / 2], -1)
        means = np.sum(shares * features, 1, keepdims=True)
        influence = np.concatenate([shares, shares * (features - means)], -1)
        return np.hstack([pilot.log_density[:, None], means[:, 0]]), influence

    change, influence = (after - before for before, after in zip(estimates(coarse), estimates(fine), strict=True))
    return change, np.linalg.norm(influence[:, ::2] + influence[:, 1::2], axis=1)


def _proposals_a_row(pilot: RoutePilot, cost: float) -> np.ndarray:
    """How many proposals to draw for each row of the result, so that resampling seldom picks one twice.

    A proposal is picked twice only if its weight is this many times the mean. The last few repeats cost the sample
    little, and twice the time to avoid. Where proposals take many steps, more are put up with.
    """
    relative, counts = pilot.weights * pilot.log_weights.shape[1], np.full(len(pilot.miss), _PROPOSALS[0])
    for count in _PROPOSALS[1:]:
        few_repeats = np.maximum(relative - count, 0).mean(1) < _REPEATED_SHARE
        effective = count * pilot.efficiency
        counts[(few_repeats & (effective > 0.9)) | (effective > (4 if count * cost < _DEAR_ROW else 1.5))] = count
    return counts
