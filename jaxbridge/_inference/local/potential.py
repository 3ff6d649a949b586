"""Girsanov's potential over an interval's window, as a polynomial through its values at Chebyshev's points."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, polynomial

from ..._numerics import matmul
from ..._runtime import Array, constant
from .window import Lanes, OwnWindow, typed

_NODES = 14
_WIDEST, _LARGEST = 16.0, 1e12  # a window in a logarithmic coordinate, and a potential

_CHEBYSHEV = -np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, _NODES - 1))
_INTEGRATING = chebyshev.chebvander(_CHEBYSHEV, _NODES) @ chebyshev.chebint(_TO_SERIES, lbnd=-1)
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, _NODES - 1 - k)) for k, row in enumerate(np.eye(_NODES))]).T
_AT_EDGES = np.vstack([polynomial.polyval([-1, 1], polynomial.polyder(_TO_POWERS, order)).T for order in (1, 2)])
_BARYCENTRIC = (-1.0) ** np.arange(_NODES) * np.where(np.abs(_CHEBYSHEV) == 1, 0.5, 1)
_LEJA = np.array([0, 13, 6, 9, 3, 11, 2, 7, 4, 12, 1, 8, 5, 10], np.int32)  # an order in which Newton's form is stable


class PolynomialPotential(NamedTuple):
    """A polynomial in z, which runs from -1 to 1 over the window. Beside a wall z goes with the log of the distance."""

    coefficients: Array  # of the powers; then the slopes at both edges, and the curvatures
    low: Array  # of y
    length: Array
    warp: Array | None

    def z(self, y: Array) -> Array:
        share = (y - self.low) / self.length
        if self.warp is None:
            return 2 * share - 1
        return (
            2 * jnp.log(jnp.maximum(1 + jnp.expm1(self.warp) * share, 1e-3 * jnp.exp(-abs(self.warp)))) / self.warp - 1
        )

    def at(self, z: Array) -> Array:
        """Beyond the window it goes on straight."""
        inside, total = jnp.clip(z, -1, 1), self.coefficients[_NODES - 1]
        for power in reversed(range(_NODES - 1)):
            total = total * inside + self.coefficients[power]
        below, above = jnp.minimum(z + 1, 0), jnp.maximum(z - 1, 0)
        return total + below * self.coefficients[_NODES] + above * self.coefficients[_NODES + 1]

    def on_grid(self, z: Array) -> Array:
        """`at`, as one product for each interval, which is far faster to differentiate."""
        return _product(self.coefficients[:-2], z.reshape(-1, z.shape[-1])).reshape(z.shape)

    def doubt(self, z: Array) -> Array:
        """What that may miss."""
        return jnp.maximum(jnp.abs(z) - 1, 0) ** 2 * jnp.abs(
            jnp.where(z < 0, self.coefficients[-2], self.coefficients[-1])
        )


@jax.custom_jvp
def _product(coefficients: Array, z: Array) -> Array:
    flat, exponents = z.T[:, None], np.arange(_NODES + 2)[:, None]
    factors = (jnp.where(exponents >> bit & 1, jnp.clip(flat, -1, 1) ** (1 << bit), 1) for bit in range(4))
    beyond = jnp.where(exponents == _NODES, jnp.minimum(flat + 1, 0), jnp.maximum(flat - 1, 0))
    basis = jnp.where(exponents < _NODES, functools.reduce(jnp.multiply, factors), beyond)
    return matmul(coefficients.T[:, None], basis)[:, 0].T


@_product.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (coefficients, z), derivative = primals, np.diag(np.append(np.arange(1, _NODES), [0, 0]), 1)
    values, change = jax.jvp(lambda x: _product.fun(x, z), (coefficients,), tangents[:1])
    return values, change + _product(matmul(typed(derivative), coefficients), z) * tangents[1]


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


def _at_chebyshev_points(z: Array, values: Array) -> Array:
    """The polynomial through values at points near those, by Newton's divided differences."""
    z, order = 2 * z[_LEJA], np.arange(_NODES)[:, None]

    def add(state: tuple[Array, Array, Array], level: Array) -> tuple[tuple[Array, Array, Array], None]:
        differences, basis, total = state
        node, coefficient = z[level], differences[level]
        differences = (differences - coefficient) / jnp.where(order > level, z - node, 1)
        return (differences, basis * (2 * typed(_CHEBYSHEV, 1) - node), total + coefficient * basis), None

    return lax.scan(add, (values[_LEJA], jnp.ones_like(z), jnp.zeros_like(z)), np.arange(_NODES))[0][2]


def _tail(values: Array) -> Array:
    """What a polynomial through values at Chebyshev's points misses."""
    return jnp.abs(matmul(typed(_TO_SERIES[-2:]), constant(values))).sum(0)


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
    y, work = (matmul(typed(_INTEGRATING), x) for x in (stretch, stretch * drift))
    y -= jnp.sum(shares[0] * y, 0)
    end, work = jnp.sum(shares[1] * y, 0), jnp.sum((shares[1] - shares[0]) * work, 0)

    # The map moves with the parameters. A wall that moved against it would spoil the derivatives.
    potential, values = (
        PolynomialPotential(None, y[0], y[-1] - y[0], None),
        values - (level := constant(values[_NODES:].mean(0))),
    )
    even = values[:_NODES]
    if not lanes.is_straight:
        warp = jnp.log(stretch[-1] / stretch[0])
        potential = potential._replace(warp=jnp.where(jnp.abs(warp) < 0.1, 0.1, warp))
        usable &= jnp.all(jnp.diff(z := potential.z(y), axis=0) > np.diff(nodes, axis=0) / 4, 0)
        even = _at_chebyshev_points(jnp.where(usable, z, nodes), even)
    coefficients = matmul(typed(np.vstack([_TO_POWERS, _AT_EDGES])), matmul(typed(_TO_SERIES), even))

    # Where the stretch dies away outward, the rest of it leads to a wall.
    outward, edges = typed([-1, 1], 1), slice(0, _NODES, _NODES - 1)
    rest = here.stretch[edges] / jnp.maximum(-outward * here.bend[edges], 1e-9)
    walls = y[edges] + outward * jnp.where(window.is_open | ~usable, 0, rest)
    rounding = jnp.finfo(low.dtype).eps * (jnp.abs(level) + end**2 + jnp.abs(work))
    missed = _tail(even) / 4 + _tail(stretch * drift) + ripple * half * (jnp.abs(end) + jnp.abs(drift).max(0))
    judged = constant((walls, jnp.where(usable, missed + rounding, jnp.inf)))
    potential = potential._replace(coefficients=coefficients)
    return UnitInterval(potential, level, values[_NODES:], end, work, here.log_jacobian[-1], *judged)
