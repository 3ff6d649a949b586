"""A guide from the backward equation on a grid, which holds every route at once.

The best guide adds σᵀ ∇ log h to the noise, where h is the density of arriving. A grid cannot resolve h close to the
end, where a linear guide is right; and a linear guide knows nothing of barriers. So proposals follow the linear guide
about the end, plus a correction: the grid's guide less the linear one, both for an end that is blurred over a few
cells. That is smooth, nothing for a linear model, and the same for all ends nearby. The weights mend its errors.
"""

import itertools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from .._runtime import Array, array_module, float_type, power_of_two, record, select_rows
from .._sde import Model
from .boxes import BLUR, Patches
from .cells import CellChain
from .local import Local
from .meshes import at_step
from .scheme import packed, sizes, unpacked

_TIMES = 64
_LEAST_ROOM = 2**20  # of cells at all times


@record
class GridGuide:
    """Its shapes depend on little, so that one program serves many grids."""

    corrections: Array  # flat, of (patches, times, cells, Brownian motions): the mean velocity of each
    origin: Array  # the state in the middle of the first cell
    to_cells: Array  # the matrix that takes a move of the state to one in cells
    counts: Array  # of the cells along each axis
    duration: Array  # the longest time left that it covers
    shortest: Array  # the time in which noise crosses the blur

    def correction(self, model: Model, patch: Array, left: Array, anchor: Array, offsets: Any) -> tuple[Any, Any]:
        """For states so far from the anchor with this time `left`: at the nearest time, and linear between cells.

        The second result would be each velocity's slope along its own Brownian motion, which this guide does without.
        """
        columns = sizes(model)[1]
        first, fractions = patch.astype(jnp.int32) * _TIMES + _nearest_time(left, self), list[Array]()
        for row, count in zip(self.to_cells, self.counts, strict=True):
            place = sum(entry * x for entry, x in zip(row, offsets, strict=True)) + jnp.sum(
                row * (anchor - self.origin)
            )
            below = jnp.floor(place := place.clip(0, count - 1.001))
            first, fractions = first * count + below.astype(jnp.int32), [*fractions, place - below]
        strides, sums = [self.counts[axis + 1 :].prod() for axis in range(len(offsets))], [0] * columns
        for corner in itertools.product((0, 1), repeat=len(offsets)):
            cell, weight = first, jnp.ones_like(fractions[0])
            for is_above, stride, fraction in zip(corner, strides, fractions, strict=True):
                cell, weight = cell + is_above * stride, weight * (fraction if is_above else 1 - fraction)
            sums = [x + weight * self.corrections.at[cell * columns + j].get(mode="clip") for j, x in enumerate(sums)]
        return sums, None


@record
class ProductGuide:
    """The like for one interval of many components, each with a line of cells and a Brownian motion of its own."""

    corrections: Array  # (times, components, cells)
    lowest: Array
    width: Array
    noise: Array  # of each component, in cells
    duration: Array
    shortest: Array

    def correction(self, model: Model, patch: Array, left: Array, anchor: Array, offsets: Any) -> tuple[Any, Any]:
        table, cells = at_step(self.corrections, _nearest_time(left, self)).ravel(), self.corrections.shape[-1]
        place = ((unpacked(offsets) + (anchor - self.lowest)) / self.width).clip(0, cells - 1.001)
        first = (below := jnp.floor(place)).astype(jnp.int32) + cells * np.arange(len(anchor), dtype=np.int32)
        low, high = (table.at[first + i].get(mode="clip") for i in range(2))
        return packed(model, low + (place - below) * (high - low)), packed(model, (high - low) * self.noise)


AnyGrid: TypeAlias = GridGuide | ProductGuide


def _place_in_time(left: Array, duration: Array, shortest: Array) -> Array:
    """Half of the table's times are even, and half are even in their logarithm, since h changes fast near the end."""
    log1p = array_module(left).log1p
    return (_TIMES - 1) / 2 * (left / duration + log1p(left / shortest) / log1p(duration / shortest))


def _nearest_time(left: Array, guide: AnyGrid) -> Array:
    return jnp.round(_place_in_time(left, guide.duration, guide.shortest)).clip(0, _TIMES - 1).astype(jnp.int32)


def table_times(duration: float, shortest: float) -> np.ndarray:
    dense = np.append(0, duration * np.geomspace(1e-9, 1, 2048))
    return np.interp(np.arange(_TIMES), _place_in_time(dense, duration, shortest), dense)


def product_guide(field: Any, linear: Local, end: np.ndarray) -> ProductGuide:
    """From a `MeanField`. The linear guide is taken off with the others at their means, so it still links them."""
    width, left = field.width.astype(float), field.left.astype(float)
    linear = Local(linear.drift / width, linear.slope * width / width[:, None], linear.noise / width[:, None])
    gain, shift = _linear_guide(linear, BLUR**2 * np.eye(len(end)), left)
    mean = field.mean - (target := (end - field.lowest) / width)
    offsets = np.arange(field.log_arrival.shape[-1]) - (mean + target)[..., None]
    straight = gain @ mean[..., None] + shift[..., None] + np.einsum("kii->ki", gain)[..., None] * offsets
    table = field.noise / width[:, None] * np.gradient(field.log_arrival, axis=-1) - straight
    parts = table, field.lowest, width, np.diagonal(linear.noise), left[-1], field.shortest
    return jax.device_put(ProductGuide(*(np.asarray(x, float_type()) for x in parts)))


def grid_guide(chain: CellChain, patches: Patches, linear: Local, duration: float) -> GridGuide:
    """`linear` is the model that the linear guide follows, about each patch's centre."""
    box, inverse = chain.box, np.linalg.inv(chain.box.axes)
    times = table_times(duration, shortest := (BLUR * box.widths.min()) ** 2)
    logs = np.log(chain.backward(patches.terminal(box), times)).transpose(2, 0, 1)
    linear = Local(linear.drift @ inverse.T, inverse @ linear.slope @ box.axes, inverse @ linear.noise)
    size, columns = linear.noise.shape[1:]
    table = np.zeros(max(power_of_two(logs.size), _LEAST_ROOM) * columns, float_type())
    for patch, (centre, blur) in enumerate(zip(box.place(patches.centres), patches.blurs(box), strict=True)):
        slopes = np.gradient(logs[patch].reshape(_TIMES, *box.counts), *box.widths, axis=tuple(range(1, size + 1)))
        velocity = sum(x.reshape(_TIMES, -1, 1) * chain.noise[:, axis] for axis, x in enumerate(slopes))
        gain, shift = _linear_guide(select_rows(linear, patch), blur, chain.steps_to(times) * chain.step)
        velocity = (velocity - ((box.centres - centre) @ gain.swapaxes(1, 2) + shift[:, None])).ravel()
        table[patch * len(velocity) : (patch + 1) * len(velocity)] = velocity
    frame = box.states[0], inverse / box.widths[:, None]
    origin, to_cells, *clock = (np.asarray(x, float_type()) for x in (*frame, duration, shortest))
    return jax.device_put(GridGuide(table, origin, to_cells, box.counts.astype(np.int32), *clock))  # type: ignore[call-arg]


def _linear_guide(linear: Local, blur: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """σᵀ ∇ log h = gain @ x + shift at each time left, for a stable linear model that ends at zero with this blur."""
    drift, slope, noise = linear
    transition, rest = linalg.expm(slope * times[:, None, None]), -np.linalg.solve(slope, drift)
    lasting = linalg.solve_continuous_lyapunov(slope, -noise @ noise.T)
    spread = lasting - transition @ lasting @ transition.swapaxes(1, 2)
    steering = -(transition @ noise).swapaxes(1, 2) @ np.linalg.inv(spread + blur)
    return steering @ transition, (steering @ (rest - transition @ rest)[..., None])[..., 0]
