"""Girsanov's potential over an interval's window, as a polynomial through its values at Chebyshev's points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, polynomial

from ..._runtime import Array, constant
from .window import Lanes, OwnWindow, combined, typed

_NODES = 14
_WIDEST, _LARGEST = 16.0, 1e12  # a window in a logarithmic coordinate, and a potential

_CHEBYSHEV = -np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, _NODES - 1))
_INTEGRATING = chebyshev.chebvander(_CHEBYSHEV, _NODES) @ chebyshev.chebint(_TO_SERIES, lbnd=-1)
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, _NODES - 1 - k)) for k, row in enumerate(np.eye(_NODES))]).T
_AT_EDGES = np.vstack([polynomial.polyval([-1, 1], polynomial.polyder(_TO_POWERS, order)).T for order in (1, 2)])
_BARYCENTRIC = (-1.0) ** np.arange(_NODES) * np.where(np.abs(_CHEBYSHEV) == 1, 0.5, 1)


class PolynomialPotential(NamedTuple):
    """A polynomial in z, which runs from -1 to 1 over the window. Beside a wall z goes with the log of the distance."""

    coefficients: Array  # of the powers; then the slopes at both edges, and the curvatures
    low: Array  # of y
    high: Array
    scale: Array
    per_warp: Array = None  # one over the log of how much faster z moves at the low edge than at the high one
    floor: Array = None

    def z(self, y: Array) -> Array:
        share = (y - self.low) * self.scale
        return 2 * (share if self.floor is None else jnp.log(jnp.maximum(1 + share, self.floor)) * self.per_warp) - 1

    def at(self, z: Array) -> Array:
        """Beyond the window it goes on straight."""
        below, above = jnp.minimum(z + 1, 0) * self.coefficients[-4], jnp.maximum(z - 1, 0) * self.coefficients[-3]
        return _polynomial(self.coefficients[:_NODES], jnp.clip(z, -1, 1)) + below + above

    def doubt(self, z: Array) -> Array:
        """What that may miss."""
        return jnp.maximum(jnp.abs(z) - 1, 0) ** 2 * jnp.abs(
            jnp.where(z < 0, self.coefficients[-2], self.coefficients[-1])
        )


@jax.custom_jvp
def _polynomial(coefficients: Array, z: Array) -> Array:
    """Horner's rule as a loop, whose transpose sums one power at a time and so stays in the cache."""
    return lax.scan(lambda total, x: (total * z + x, None), jnp.zeros_like(z), coefficients, reverse=True)[0]


@_polynomial.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    coefficients, z = primals
    slope = _polynomial(typed(np.arange(1, len(coefficients)), 1) * coefficients[1:], z)
    values, change = jax.jvp(lambda x: _polynomial.fun(x, z), (coefficients,), tangents[:1])
    return values, change + slope * tangents[1]


class UnitInterval(NamedTuple):
    """An interval in Lamperti's coordinate, where it starts at zero."""

    potential: PolynomialPotential  # less its `level`, which would only cost digits
    level: Array
    at_ends: Array  # the potential there, likewise
    end: Array
    work: Array  # the drift's integral from end to end
    log_jacobian: Array
    walls: Array  # (2, intervals)
    error: Array  # of the log density. Where it is infinite, all else is only a finite stand-in.


def _lagrange(z: Array) -> tuple[Array, Array]:
    """For nodes z: the basis polynomials at Chebyshev's points, and their slopes at the nodes apart from their own."""
    is_own = np.eye(_NODES, dtype=bool)[..., None]
    products = jnp.prod(gaps := jnp.where(is_own, 1, z[:, None] - z), 1)
    # The first barycentric form. Where a point meets a node, the tiny gap cancels.
    apart = jnp.where(jnp.abs(apart := typed(_CHEBYSHEV, 2) - z) < 1e-9, 1e-9, apart)
    return jnp.prod(apart, 1, keepdims=True) / (apart * products), products[:, None] / (products * gaps)


@jax.custom_jvp
def _at_chebyshev_points(z: Array, values: Array) -> Array:
    """The polynomial through values at points near those."""
    return jnp.sum(_lagrange(z)[0] * values, 1)


@_at_chebyshev_points.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (z, values), (basis, slopes) = primals, _lagrange(primals[0])
    changes = tangents[1] - jnp.sum(slopes * (values - values[:, None]), 1) * tangents[0]
    return _at_chebyshev_points(z, values), jnp.sum(basis * changes, 1)


def _tail(values: Array) -> Array:
    """What a polynomial through values at Chebyshev's points misses."""
    return jnp.abs(combined(_TO_SERIES[-2:], constant(values))).sum(0)


def unit_interval(lanes: Lanes, window: OwnWindow) -> UnitInterval:
    (low, high), nodes = window.edges, typed(_CHEBYSHEV, 1)
    usable, half = lanes.is_straight | (high - low < _WIDEST), (high - low) / 2
    u = jnp.concatenate([low + half * (1 + nodes), jnp.stack([0 * low, lanes.end()])])
    here = lanes.at(jnp.where(usable, u, window.calm))
    usable &= jnp.all((jnp.abs(here.potential) < _LARGEST) & (here.stretch > 0) & (here.stretch < _LARGEST), 0)
    usable &= (ripple := _tail(here.stretch[:_NODES])) < 0.1 * here.stretch.min(0)
    stretch = jnp.where(usable, here.stretch[:_NODES] * half, 1)
    drift, values = jnp.where(usable, here.drift[:_NODES], 0), jnp.where(usable, here.potential, 0)

    gaps = (u[_NODES:, None] - low) / half - 1 - nodes
    shares = typed(_BARYCENTRIC, 1) / jnp.where(jnp.abs(gaps) < 1e-9, 1e-9, gaps)
    shares /= shares.sum(1, keepdims=True)
    y, work = (combined(_INTEGRATING, x) for x in (stretch, stretch * drift))
    y -= jnp.sum(shares[0] * y, 0)
    end, work = jnp.sum(shares[1] * y, 0), jnp.sum((shares[1] - shares[0]) * work, 0)

    # The map moves with the parameters. A wall that moved against it would spoil the derivatives.
    potential = PolynomialPotential(None, y[0], y[-1], 1 / (y[-1] - y[0]))
    even = (values := values - (level := constant(values[_NODES:]).mean(0)))[:_NODES]
    if not lanes.is_straight:
        ratio = jnp.where(jnp.abs((ratio := stretch[-1] / stretch[0]) - 1) < 0.1, 1.1, ratio)
        floor = 1e-3 * constant(jnp.minimum(ratio, 1 / ratio))
        potential = potential._replace(scale=potential.scale * (ratio - 1), per_warp=1 / jnp.log(ratio), floor=floor)
        usable &= jnp.all(jnp.diff(z := potential.z(y), axis=0) > np.diff(nodes, axis=0) / 4, 0)
        even = _at_chebyshev_points(jnp.where(usable, z, nodes), even)
    coefficients = combined(np.vstack([_TO_POWERS, _AT_EDGES]), combined(_TO_SERIES, even))

    # Where the stretch dies away outward, the rest of it leads to a wall.
    outward, edges = typed([-1, 1], 1), slice(0, _NODES, _NODES - 1)
    rest = here.stretch[edges] / jnp.maximum(-outward * here.bend[edges], 1e-9)
    walls = y[edges] + outward * jnp.where(window.is_open | ~usable, 0, rest)
    rounding = jnp.finfo(low.dtype).eps * (jnp.abs(level) + end**2 + jnp.abs(work))
    missed = _tail(even) / 4 + _tail(stretch * drift) + ripple * half * (jnp.abs(end) + jnp.abs(drift).max(0))
    judged = constant((walls, jnp.where(usable, missed + rounding, jnp.inf)))
    potential = potential._replace(coefficients=coefficients)
    return UnitInterval(potential, level, values[_NODES:], end, work, here.log_jacobian[-1], *judged)
