"""The box that holds every route of some intervals, and cells that resolve it.

A route that leaves a box must reach its edge from the start, and the end from its edge. So the box is grown until the
product of those two chances is nothing beside that of the bridge. It is then cut down to where the bridges go.
"""

from typing import NamedTuple

import numpy as np

from .._sde import Intervals, Model
from .cells import Box, CellChain, chain_on, repeated
from .local import local_at
from .scheme import bounds, is_bounded

_COARSE_CELLS = {2: 56, 3: 22}  # along each axis
_FEWEST_CELLS = {2: 64, 3: 16}  # likewise, in the end
_COARSE_STEPS, _COARSE_TIMES = 2000, 24
_GROWTHS, _GROWTH = 12, 0.3  # of the box's width, on each side that leaks
_NEGLIGIBLE = 1e-5  # a share of an interval's bridges
# The drift across a cell, in the diffusivity over its width: Péclet's number.
_FINE_PECLET, _PECLET_AT_ENDS, _WORST_PECLET = 0.3, 0.75, 1.5
_MOST_CORRELATION = 0.15  # that remains between the axes, and that the chain leaves out
_OFTEN = 0.9  # a quantile
_WORK = 2e8  # cells times steps, for one patch
_MOST_CELLS = 2**17  # of all patches together
BLUR = 2  # cells, over which the ends are spread at least
_FLOOR = 1e-200  # of a chance. It keeps logarithms finite, and arithmetic out of the slow denormal numbers.


class Patches(NamedTuple):
    """Ends that lie close together share one solution of the backward equation."""

    owners: np.ndarray  # the patch of each interval
    centres: np.ndarray  # states
    covariances: np.ndarray  # of their ends

    def blurs(self, box: Box) -> np.ndarray:
        """The covariances of the normal curves that stand for them, in the box's coordinates."""
        inverse = np.linalg.inv(box.axes)
        return inverse @ self.covariances @ inverse.T + np.diag((BLUR * box.widths) ** 2)

    def terminal(self, box: Box) -> np.ndarray:
        """(cells, patches): those curves."""
        offsets = box.centres[:, None] - box.place(self.centres)
        return np.exp(-np.einsum("cpi,pij,cpj->cp", offsets, np.linalg.inv(self.blurs(box)), offsets) / 2) + _FLOOR


def axes_for(model: Model, noise: np.ndarray) -> np.ndarray:
    """Those in which these noise matrices are white on average. A domain's own axes are kept."""
    covariance = np.mean(noise @ noise.swapaxes(-1, -2), 0)
    return np.diag(np.sqrt(np.diag(covariance))) if is_bounded(model) else np.linalg.cholesky(covariance)


def resolving_chain(
    model: Model, intervals: Intervals, patches: Patches, axes: np.ndarray, scale: float
) -> tuple[CellChain, float] | None:
    """And the fastest rate that bridges often meet; or None if no box within the budget holds and resolves them.

    `scale` is a length of the model's, in the box's coordinates.
    """
    size, duration = len(axes), intervals.duration.max()
    box = Box(patches.centres[0], axes, np.zeros(size), np.zeros(size), np.full(size, _COARSE_CELLS[size]))
    ends = box.place(np.concatenate([intervals.start, intervals.end]))
    least, most = ((end - box.origin) / np.diag(axes) for end in bounds(model))
    reach = np.maximum(np.linalg.norm(np.ptp(ends, axis=0)) / 3, 3 * scale) * np.ones((2, size))
    box = box._replace(lower=ends.min(0), upper=ends.max(0))
    for _ in range(_GROWTHS):
        box = box._replace(lower=np.maximum(box.lower - reach[0], least), upper=np.minimum(box.upper + reach[1], most))
        visits, leaks = _visits(chain := chain_on(model, box, duration, _COARSE_STEPS), intervals, patches)
        if not (leaking := (leaks > _NEGLIGIBLE) & [box.lower > least, box.upper < most]).any():
            break
        reach = leaking * _GROWTH * (box.upper - box.lower)
    else:
        return None
    # A box that has shrunk much was judged on cells that were far too wide.
    for _ in range(_GROWTHS):
        if np.all((box := _trimmed(box, visits, ends)).widths > chain.box.widths / 2):
            break
        visits, _ = _visits(chain := chain_on(model, box, duration, _COARSE_STEPS), intervals, patches)
    shares = visits / visits.sum()
    rates = local_at(model, 0.0, chain.box.states[shares > _NEGLIGIBLE]).rate
    rate = np.quantile(rates, _OFTEN, weights=shares[shares > _NEGLIGIBLE], method="inverted_cdf")
    fine = _refined(model, box, chain, shares, duration, patches.centres)
    return None if fine is None else (fine, float(rate))


def _visits(chain: CellChain, intervals: Intervals, patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """How many bridges are in each cell on average; and (2, axes), a bound on how many would leave by each side."""
    box, times = chain.box, np.linspace(0, intervals.duration.max(), _COARSE_TIMES + 1)
    # Not the patches' curves, which on cells this wide would let paths end far down a slope.
    terminal = np.full((box.counts.prod(), len(patches.centres)), _FLOOR)
    terminal[box.cell(intervals.end), patches.owners] = 1
    arriving = chain.backward(terminal, times)
    firsts = np.ceil(intervals.duration / times[1] - 1e-3).astype(int).clip(1, _COARSE_TIMES)
    starts, sources = (firsts, box.cell(intervals.start), patches.owners), np.zeros_like(arriving)
    sources[starts] = 1 / arriving[starts]
    forward, reached = chain.matrix.T.tocsr(), sources[-1]
    visits, highest = np.zeros(len(reached)), np.zeros_like(reached)
    for k, count in reversed(list(enumerate(np.diff(chain.steps_to(times))))):
        reached = repeated(forward, reached, count) + sources[k]
        visits, highest = visits + (reached * arriving[k]).sum(1) / _COARSE_TIMES, np.maximum(highest, reached)
    returning = arriving[:, ((box.indices == 0) | (box.indices == box.counts - 1)).any(1)].max((0, 1))
    leaks = np.stack([box.marginal(highest, axis)[[0, -1]] @ returning for axis in range(len(box.counts))], 1)
    return visits, leaks


def _trimmed(box: Box, visits: np.ndarray, ends: np.ndarray) -> Box:
    visited = [np.flatnonzero(box.marginal(visits, axis) > _NEGLIGIBLE) for axis in range(len(box.counts))]
    first, last = (box.lower + box.widths * [cells[side] + 0.5 for cells in visited] for side in (0, -1))
    lower, upper = np.minimum(first, ends.min(0)) - 2 * box.widths, np.maximum(last, ends.max(0)) + 2 * box.widths
    return box._replace(lower=np.maximum(lower, box.lower), upper=np.minimum(upper, box.upper))


def _refined(
    model: Model, box: Box, coarse: CellChain, shares: np.ndarray, duration: float, ends: np.ndarray
) -> CellChain | None:
    """The chain on as many cells as the drift asks for where the bridges go and end, or as the budget allows."""
    diffusivity, lengths = coarse.diffusivity, box.upper - box.lower
    unit = coarse.noise / np.sqrt(2 * diffusivity)[..., None]
    if shares @ np.abs(np.triu(unit @ unit.swapaxes(1, 2), 1)).max((1, 2)) > _MOST_CORRELATION:
        return None
    steepness = np.sqrt(shares @ (coarse.drift / diffusivity) ** 2)
    at_ends = np.abs(coarse.drift / diffusivity)[coarse.box.cell(ends)].max(0)
    needed = np.maximum(lengths * steepness / _FINE_PECLET, _FEWEST_CELLS[len(lengths)])
    counts = np.maximum(needed, lengths * at_ends / _PECLET_AT_ENDS)
    while np.all(steepness * (widths := lengths / counts) < _WORST_PECLET) and counts.min() > 8:
        steps = 1.5 * duration * np.sum(shares @ diffusivity * (2 / widths + steepness) / widths)
        if counts.prod() * len(ends) < _MOST_CELLS and counts.prod() * steps * np.sqrt(len(ends)) < _WORK:
            return chain_on(model, box._replace(counts=counts.astype(int)), duration, steps)
        counts = np.maximum(counts / 1.05, needed) if (counts > needed).any() else counts / 1.05
    return None
