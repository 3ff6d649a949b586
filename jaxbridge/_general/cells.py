"""A model in two or three dimensions as a Markov chain on the cells of a box, for the host.

Neighbouring cells are joined by Scharfetter and Gummel's rates, which give the right odds against climbing a slope
however steep it is. A step of the chain only adds positive numbers, so even a chance of 1e-100 keeps its digits.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._sde import Model
from .local import local_at

_LEAST_STEPS = 256
_STAY = 0.2  # the least chance of staying, without which the chain would alternate as on a chessboard


class Box(NamedTuple):
    """In coordinates y whose noise is about independent and of unit size. The state is `origin + axes @ y`."""

    origin: np.ndarray
    axes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray  # of the cells along each axis

    @property
    def widths(self) -> np.ndarray:
        return (self.upper - self.lower) / self.counts

    @property
    def indices(self) -> np.ndarray:
        """(cells, components). The last axis runs fastest."""
        return np.indices(self.counts.tolist()).reshape(len(self.counts), -1).T

    @property
    def centres(self) -> np.ndarray:
        return self.lower + (self.indices + 0.5) * self.widths

    @property
    def states(self) -> np.ndarray:
        return self.origin + self.centres @ self.axes.T

    def place(self, states: np.ndarray) -> np.ndarray:
        return (states - self.origin) @ np.linalg.inv(self.axes).T

    def cell(self, states: np.ndarray) -> np.ndarray:
        indices = ((self.place(states) - self.lower) / self.widths).astype(int)
        return np.ravel_multi_index(tuple(indices.T), self.counts.tolist(), mode="clip")

    def marginal(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The sums of (cells, columns) over the other axes of the box."""
        values = np.moveaxis(values.reshape(*self.counts, -1), axis, 0)
        return values.reshape(len(values), -1, values.shape[-1]).sum(1)


class CellChain(NamedTuple):
    """Its arrays have a row for each cell, in the box's coordinates."""

    box: Box
    drift: np.ndarray
    noise: np.ndarray
    matrix: sparse.csr_array  # of one step's chances
    step: float

    @property
    def diffusivity(self) -> np.ndarray:
        return _diffusivity(self.noise)

    def steps_to(self, times: np.ndarray) -> np.ndarray:
        return np.rint(times / self.step).astype(int)

    def backward(self, terminal: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(times, cells, columns): the mean of `terminal` after each of the rising `times`, from each cell."""
        means = [terminal]
        for count in np.diff(self.steps_to(times), prepend=0):
            means.append(repeated(self.matrix, means[-1], count))
        return np.stack(means[1:])


def repeated(matrix: sparse.csr_array, values: np.ndarray, count: int) -> np.ndarray:
    for _ in range(count):
        values = matrix @ values
    return values


def _diffusivity(noise: np.ndarray) -> np.ndarray:
    return np.maximum((noise**2).sum(-1) / 2, 1e-12)


def chain_on(model: Model, box: Box, duration: float, most_steps: float) -> CellChain:
    """Its edges reflect. Cells that are left too fast for so many steps have their clocks slowed."""
    local, inverse = local_at(model, 0.0, box.states), np.linalg.inv(box.axes)
    drift, noise = (np.nan_to_num(x, posinf=0, neginf=0) for x in (local.drift @ inverse.T, inverse @ local.noise))
    diffusivity, numbers, moves = _diffusivity(noise), np.arange(len(drift)).reshape(box.counts), []
    for axis, width in enumerate(box.widths):
        below, above = (np.delete(numbers, last, axis).ravel() for last in (-1, 0))
        between = (drift[below, axis] + drift[above, axis]) / 2
        for source, target, along in ((below, above, between), (above, below, -between)):
            spread = diffusivity[source, axis]
            moves.append((spread / width**2 / special.exprel(-along * width / spread), source, target))
    rates, sources, targets = map(np.concatenate, zip(*moves, strict=True))
    totals = np.bincount(sources, rates, len(drift)) / (1 - _STAY)
    step = duration / np.clip(duration * totals.max(), _LEAST_STEPS, most_steps)
    leaving = sparse.csr_array((rates / np.maximum(totals[sources], 1 / step), (sources, targets)), (len(drift),) * 2)
    return CellChain(box, drift, noise, (leaving + sparse.diags_array(1 - leaving.sum(1))).tocsr(), step)
