"""The states that the paths over one interval can reach, and the coefficients there.

A state is named by its offset u from the interval's start, in a coordinate that has no bounds. Lamperti's coordinate y
is in units of the root of the duration, so that every interval lasts one. Intervals lie along the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import matmul, slope
from ..._runtime import Array, constant, float_type, record, static
from ..._sde import Intervals, Model, is_additive

_RUNGS, _FIRST_RUNG, _SPAN = 12, 0.15, 1000.0
_DEPTH = 10.0  # minus the log of the chance that a path leaves the window
_ENERGIES = _DEPTH * np.array([1, 6], np.float32)[:, None, None]  # at which Chernoff's bound on that is tried
_LARGEST = 1e15  # whose square is finite
UNUSABLE = 1e9  # the error of a value that says nothing


def typed(array: Any, axes: int = 0) -> np.ndarray:
    """A constant in the working precision, with so many further axes."""
    return np.asarray(array, float_type())[(..., *[None] * axes)]


def combined(matrix: np.ndarray, rows: Array) -> Array:
    """A constant matrix times the first axis, along which nothing needs to be transposed."""
    return matmul(typed(matrix), rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])


class JudgedDensity(NamedTuple):
    log_density: Array
    error: Array
    surprise: Array  # about how far the log density lies below that of a typical move
    gradients: Any = None  # of the log density, if they were taken with it

    def blended(self, other: "JudgedDensity", need: Array) -> "JudgedDensity":
        """The more accurate of the two, smoothly. The other counts only as far as it is needed, from 0 to 1."""
        share = constant(need**2 * (3 - 2 * need) / (1 + jnp.minimum(other.error / self.error, UNUSABLE) ** 4))

        def mixed(one: Array, other: Array) -> Array:
            part = share.reshape(-1, *[1] * (one.ndim - 1))
            return jnp.where(part > 1e-4, jnp.where(part > 1 - 1e-4, other, one + part * (other - one)), one)

        return jax.tree.map(mixed, self, other)


class AtOffsets(NamedTuple):
    stretch: Array  # dy / du
    bend: Array  # the slope of its log
    drift: Array  # of y
    potential: Array  # (drift^2 + its slope) / 2
    log_jacobian: Array  # log dy / dx


def _with_slopes(model: Model, x: Array) -> Any:
    return jax.jvp(lambda x: (model._drift_at(x), *slope(model._diffusion_at, x)), (x,), (jnp.ones_like(x),))


@record
class Lanes:
    """Intervals with their model. If `apart`, each has its own row of every parameter."""

    model: Any
    intervals: Intervals
    apart: bool = static()

    @property
    def is_straight(self) -> bool:
        """Whether u is y itself."""
        return is_additive(self.model) and not np.isfinite(self.model.domain).any()

    def taken_apart(self) -> "Lanes":
        count = len(self.intervals.duration)
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), self.model)
        return self if self.apart else Lanes(rows, self.intervals, True)

    def each(self, function: Any, x: Array) -> Any:
        """A function of the model and some states, for each interval's own."""
        if not self.apart:
            return function(self.model, x)
        return jax.vmap(function, (0, -1), -1)(self.model, x)

    def _unit(self) -> Array:
        """Of u, on the whole line."""
        intervals = (fixed := constant(self)).intervals
        step = fixed.each(Model._diffusion_at, intervals.start) * jnp.sqrt(intervals.duration)
        return step if self.is_straight else 8 * step + 2 * jnp.abs(intervals.change)

    def end(self) -> Array:
        """The offset of the interval's end."""
        (lower, upper), start, change = self.model.domain, self.intervals.start, self.intervals.change

        def log_ratio(bound: float) -> Array:
            ratio, is_near = change / (start - bound), jnp.abs(change) < jnp.abs(start - bound) / 2
            far = jnp.log(jnp.abs(self.intervals.end - bound)) - jnp.log(jnp.abs(start - bound))
            return jnp.where(is_near, jnp.log1p(jnp.where(is_near, ratio, 0)), far)

        if np.isfinite([lower, upper]).any():
            return sum(sign * log_ratio(bound) for sign, bound in ((1, lower), (-1, upper)) if np.isfinite(bound))
        return change / self._unit() if self.is_straight else jnp.arcsinh(change / self._unit())

    def limits(self) -> tuple[Array, Array]:
        """The offsets beyond which the working precision cannot tell a state from a bound."""
        (lower, upper), start, info = self.model.domain, constant(self.intervals.start), jnp.finfo(float_type())
        far = jnp.full_like(start, _LARGEST if self.is_straight else 60)
        if not np.isfinite([lower, upper]).any():
            return -far, far

        def limit(bound: float, other: float) -> Array:
            if np.isinf(bound):
                return jnp.log(_LARGEST) - jnp.log(jnp.abs(start - other))
            beside = jnp.log((upper - lower) / jnp.abs(start - other)) if np.isfinite(other) else 0
            return jnp.log(jnp.abs(start - bound)) - np.log(max(8 * info.eps * abs(bound), 1e-30)) + beside

        return -jnp.maximum(limit(lower, upper), 0), jnp.maximum(limit(upper, lower), 0)

    def _state(self, u: Array) -> tuple[Array, Array, Array]:
        """x, its slope in u, and the slope of that one's log. The last two belong to x as it was rounded."""
        (lower, upper), start = self.model.domain, self.intervals.start
        if np.isfinite(upper - lower):
            x = lower + (upper - lower) * jax.nn.sigmoid(u + jnp.log(start - lower) - jnp.log(upper - start))
            return x, (x - lower) * (upper - x) / (upper - lower), (upper + lower - 2 * x) / (upper - lower)
        for sign, bound in ((1, lower), (-1, upper)):
            if np.isfinite(bound):
                x = bound + sign * jnp.exp(sign * u + jnp.log(sign * (start - bound)))
                return x, sign * (x - bound), jnp.full_like(x, sign)
        unit = self._unit()
        if self.is_straight:
            return start + unit * u, unit * jnp.ones_like(u), jnp.zeros_like(u)
        return start + unit * jnp.sinh(u), unit * jnp.cosh(u), jnp.tanh(u)

    def at(self, u: Array) -> AtOffsets:
        (x, speed, bend), duration = self._state(u), self.intervals.duration
        (drift, sigma, sigma_slope), slopes = self.each(_with_slopes, x)
        # `pointwise` gives the same, but each division costs a kernel, and its derivative more.
        inverse, per_root = 1 / sigma, lax.rsqrt(duration)
        unit_drift, ratio = (pull := drift * inverse) - sigma_slope / 2, speed * inverse
        potential = (unit_drift**2 + slopes[0] - pull * sigma_slope - sigma * slopes[2] / 2) / 2
        scaled = unit_drift * (duration * per_root), potential * duration
        return AtOffsets(ratio * per_root, bend - sigma_slope * ratio, *scaled, jnp.log(inverse * per_root))


class OwnWindow(NamedTuple):
    edges: Array  # (2, intervals): the least and the greatest offset
    is_open: Array  # likewise: whether paths go on beyond, as they do to a wall
    calm: Array  # an offset inside, where the coefficients are moderate


def window_of(lanes: Lanes) -> OwnWindow:
    """Climb outward from both ends: on rungs that grow, and then on even ones up to the first that is out of reach."""
    end, outward = lanes.end(), typed([-1, 1], 1)
    feet, limits = jnp.stack([jnp.minimum(end, 0), jnp.maximum(end, 0)]), jnp.stack(lanes.limits())
    place = typed(np.arange(_RUNGS), 2)
    if lanes.is_straight:
        rungs = _FIRST_RUNG * _SPAN ** ((place - 1) / (_RUNGS - 2)) * jnp.ones_like(feet)
    else:
        step = jnp.minimum(1 / lanes.at(feet).stretch, _LARGEST)
        growth = (_SPAN * (1 + step)) ** np.minimum((place - 1) / (_RUNGS - 4), 1)
        rungs = jnp.log1p(_FIRST_RUNG * step * growth) * 2 ** np.maximum(place + 3 - _RUNGS, 0)
    rungs = jnp.minimum(rungs * (place > 0), jnp.maximum(outward * (limits - feet), 1e-3))
    summing = np.tril(np.ones((_RUNGS, _RUNGS - 1)), -1)

    def climb(_: int, state: Array) -> Array:
        here = lanes.at(u := feet + outward * (rungs := state[:_RUNGS]))
        is_tame = (jnp.abs(here.drift) < _LARGEST) & (here.stretch > 0) & (here.stretch < _LARGEST) | (place == 0)
        is_tame = place < jnp.min(jnp.where(is_tame, _RUNGS, place), 0)
        # Geometric means between the rungs err on the side of a wider window.
        drift, stretch = here.drift[:, None], here.stretch[:, None]
        rates = jnp.sqrt(stretch * jnp.maximum(jnp.sqrt(drift**2 + 2 * _ENERGIES) - outward * drift, 0))
        gains = jnp.where(is_tame[1:, None], 2 * rates[1:] * rates[:-1] * jnp.diff(rungs, axis=0)[:, None], 0)
        # A wall that holds paths back also lets them try again and again.
        tries = 2 * jnp.log(jnp.maximum(stretch / stretch[0], 1))
        depth = jnp.max((combined(summing, gains) - tries) / (_DEPTH + _ENERGIES), 1)
        is_inside = is_tame & (depth < 1)
        last, beyond = is_inside.sum(0) - 1, jnp.minimum(is_inside.sum(0), is_tame.sum(0) - 1)

        def of(values: Array, rung: Array) -> Array:
            return jnp.sum(jnp.where(place == rung, values, 0), 0)

        # The depth may rise steeply within a rung, so half of one is added.
        share = jnp.clip((1 - of(depth, last)) / (of(depth, beyond) - of(depth, last) + 1e-20), 0, 1)
        reach = of(rungs, last) + (share + 0.5) * (of(rungs, beyond) - of(rungs, last))
        stretch = jnp.where(is_inside, here.stretch, 0)
        calm = jnp.max(jnp.where(stretch == stretch.max((0, 1)), u, -jnp.inf), (0, 1))
        found = jnp.stack([reach, of(depth, beyond), jnp.broadcast_to(calm, reach.shape)])
        return jnp.concatenate([of(rungs, beyond) * place / (_RUNGS - 1), found])

    reach, depth, calm = lax.fori_loop(0, 2, climb, jnp.pad(rungs.astype(float_type()), ((0, 3), (0, 0), (0, 0))))[-3:]
    return OwnWindow(feet + outward * reach, depth < 0.6, calm[0])
