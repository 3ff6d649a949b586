"""Which estimator serves each interval of a one-dimensional likelihood, and the estimates that follow from that.

A chart of the model foretells how even each interval's weights will be, before any bridge is drawn. Those with even
weights are allotted to them. The rest go to the lattice, with as few cells as resolve them.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._numerics import derive
from ..._runtime import Array, capacity, padded_indices, power_of_two, record, select_rows, static, to_host
from ..._scalar import GOOD_EFFICIENCY, Assessment, Charted, Window, assess, chart_cover, lattice_cover, walls
from ..._sde import Intervals, Model, Status
from . import girsanov
from .estimators import FEW_INTERVALS, LEAST_PAIRS, Estimate, gathered, guided_density, lattice_density

LATTICE_TOLERANCE, LATTICE_FAILURE = 0.005, 0.1  # errors of a log density: that aimed at, and one that is useless
_TARGET_ERROR = 0.03  # of the whole log-likelihood
_MOST_PATHS, _MOST_CELLS = 2**23, 1024  # the former for all intervals together, when their number is left open
# Weights less efficient than this make most of the noise. The lattice takes them over if their squared
# coefficients of variation add up to more than a few, or to more than a small fraction of all intervals.
_FINE_EFFICIENCY, _AFFORDABLE_SUM, _AFFORDABLE_FRACTION = 0.95, 3, 0.01
# Even with equal weights, the score of an interval that is long against the time scale is noisy. When EM
# would need too many bridges for that, the lattice takes over all but the short intervals.
_AFFORDABLE_SCORES, _QUIET_LENGTH = 100, 0.4


@record
class Allotment:
    """Intervals that one estimator serves. `rows` is padded, so that compiled shapes recur."""

    rows: Any
    wanted: Any
    window: Window
    guide: girsanov.NormalGuide | None  # None for the lattice
    cells: int = static(default=0)
    doubtful: int = static(default=0)  # how many of them are not known to be accurate


def suits_weights(assessment: Assessment, part: Charted) -> Array:
    return (
        (part.status == Status.OK)
        & (assessment.efficiency >= GOOD_EFFICIENCY)
        & (assessment.rate * part.duration <= girsanov.LONGEST_IN_TIME_SCALES)
        & (assessment.at_wall < walls.NEGLIGIBLE)
    )


def _padding(count: int, total: int, room: int) -> np.ndarray:
    """Places for `count` of all `total` intervals. Many of them get the `room` of the whole series."""
    if count <= FEW_INTERVALS:
        return padded_indices(np.arange(count), min(FEW_INTERVALS, total))
    size = max(power_of_two(count**0.5) ** 2, 1024)
    return padded_indices(np.arange(count), room if size >= room / 4 else size)


def _guided_allotment(part: Charted, assessment: Assessment, wanted: np.ndarray, total: int, room: int) -> Allotment:
    places = _padding(len(part.rows), total, room)
    guide = girsanov.make_guide(assessment, part.move, part.duration, wanted)
    wanted = wanted[places] & (np.arange(len(places)) < len(part.rows))
    return Allotment(part.rows[places], wanted, part.window, select_rows(guide, places))


def allocate(
    model: Model,
    intervals: Intervals,
    method: str,
    most_cells: int = _MOST_CELLS,
    for_scores: bool = False,
    rows: np.ndarray | None = None,
    tight: bool = False,
) -> list[Allotment]:
    """Guided weights where they are accurate and cheap, and the lattice for the rest of all intervals or of `rows`.

    Unless they are to be `tight`, the allotments are padded so that series of similar length share their shapes.
    """
    total = len(intervals.duration)
    room = total if tight else capacity(total)
    rest = np.arange(total) if rows is None else rows
    parts = [] if method == "lattice" else list(chart_cover(model, intervals, rest))
    assessments = [to_host(assess(part)) for part in parts]
    suited, efficiency, length = np.zeros(total, bool), np.zeros(total), np.zeros(total)
    for part, assessment in zip(parts, assessments, strict=True):
        suited[part.rows], efficiency[part.rows] = (suits_weights(assessment, part), assessment.efficiency)
        length[part.rows] = assessment.rate * part.duration
    rough = suited & (efficiency < _FINE_EFFICIENCY)
    affordable = np.sum(1 / efficiency[rough] - 1) < _AFFORDABLE_SUM + _AFFORDABLE_FRACTION * min(total, 1000)
    weighed = suited & (affordable | ~rough)
    if for_scores and total * np.mean(np.where(suited, length, 0) ** 2) ** 2 > _AFFORDABLE_SCORES:
        weighed &= length < _QUIET_LENGTH
    weighed |= method == "guided"

    def attempt(rows: np.ndarray, window: Window, cells: int) -> tuple[tuple[Allotment, np.ndarray], np.ndarray]:
        padded = rows[_padding(len(rows), total, room)]
        wanted = np.arange(len(padded)) < len(rows)
        variance = lattice_density(model, window, select_rows(intervals, padded), wanted, cells).variance
        errors = np.nan_to_num(np.sqrt(variance), nan=np.inf, posinf=np.inf)[: len(rows)]
        excess = np.where(suited[rows], 0, errors / LATTICE_TOLERANCE)
        return (Allotment(padded, wanted, window, None, cells), errors), excess

    allotments = []
    hard = rest[~weighed[rest]]
    for (allotment, errors), served in lattice_cover(model, intervals, hard, attempt, most_cells) if len(hard) else ():
        rows = allotment.rows[: len(served)]
        # Where the lattice fails, usable weights are the lesser evil.
        failed = served & (errors > np.where(suited[rows], LATTICE_TOLERANCE, LATTICE_FAILURE))
        weighed[rows[failed & (suited[rows] | np.isinf(errors)) & bool(parts)]] = True
        served = served & ~weighed[rows]  # not in place: the cover still reads its mask
        doubtful = int(np.sum(served & (errors > 4 * LATTICE_TOLERANCE)))
        if served.any():
            wanted = np.pad(served, (0, len(allotment.rows) - len(served)))
            allotments.append(dataclasses.replace(allotment, wanted=wanted, doubtful=doubtful))
    for part, assessment in zip(parts, assessments, strict=True):
        if (wanted := weighed[part.rows]).any():
            allotment = _guided_allotment(part, assessment, wanted, total, room)
            allotments.append(dataclasses.replace(allotment, doubtful=int(np.sum(wanted & ~suited[part.rows]))))
    return allotments


def doubts_about(allotments: Sequence[Allotment], method: str) -> tuple[str, ...]:
    doubtful, count = sum(x.doubtful for x in allotments), sum(int(x.wanted.sum()) for x in allotments)
    remedy = 'Use method="auto".' if method != "auto" else "Check that the parameters suit the data."
    doubt = f"The density of {doubtful} of {count} intervals may be inaccurate: no estimator resolves them. {remedy}"
    return (doubt,) * bool(doubtful)


def enough_samples(count: int, variance: float) -> int:
    """For `count` intervals whose log-likelihood has this `variance` with the fewest samples."""
    fewest = 2 * LEAST_PAIRS
    # One interval alone deserves a smaller error than a long series can afford.
    wanted = max(fewest * variance / (_TARGET_ERROR**2 * min(count / 100, 1)), fewest)
    return max(min(power_of_two(wanted**0.5) ** 2, power_of_two(_MOST_PATHS / count)), fewest)


def allotted_estimate(
    seed: Array, model: Model, intervals: Intervals, allotments: tuple[Allotment, ...], samples: int
) -> Estimate:
    parts = []
    for number, allotment in enumerate(allotments):
        rows, window = select_rows(intervals, allotment.rows), allotment.window
        if allotment.guide is None:
            part = lattice_density(model, window, rows, allotment.wanted, allotment.cells)
        else:
            guide = allotment.guide._replace(duration=rows.duration)
            part = guided_density(derive(seed, number), *girsanov.geometry(model, window, rows), guide, samples)
        parts.append((allotment.rows, allotment.wanted, part))
    return gathered(parts, count=len(intervals.duration))
