"""For each pair of nodes: the chance of moving between them, and the law of the price's change on the way.

With y the volatility in Lamperti's coordinate, write the price as dR = b dt + c dW + e dB, where W drives y. If F is
the integral of c over y, Ito's formula leaves

    R(t) - R(0) = F(y(t)) - F(y(0)) + integral of g dt + a normal whose variance is the integral of e² dt,

for a function g. So a step needs the moments of two integrals. A short base step is a normal kernel, scaled on both
sides by Sinkhorn's iteration until it keeps the speed measure. That is accurate to second order, beside a wall too.
Doubling it carries the moments along. The kernels are kept symmetric, and as bands about the diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics import matmul
from ..._observations import Hidden
from ..._runtime import Array, constant, float_type
from .coefficients import pair_coefficients
from .mesh import PARTS, VolatilityMesh

_BOOLE = (7 / 90, 32 / 90, 12 / 90, 32 / 90, 7 / 90)
_NORMALS, _WEIGHTS = (-(3**0.5), 0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)
_SCALINGS = 20  # each at least halves the error
_LEAST, _LOST = 1e-27, -200.0  # a kernel's entry, whose moments are still above underflow; and the log of any less
HEADROOM = 25.0  # added to the log of a density, so that a crash does not underflow


class NodeValues(NamedTuple):
    """The price is in the unit of the returns."""

    y: Array
    log_mass: Array  # of the speed measure
    lean: Array  # F
    trend: Array  # g
    variance: Array  # e²
    mirrors: Array  # (2, nodes): the weight of the image in each wall
    distances: Array  # likewise


class ReturnLaws(NamedTuple):
    """Each is (normals, band, nodes), for the node that a step ends at and the one that it comes from."""

    log_peak: Array
    mean: Array
    sharpness: Array  # one over the root of twice the variance


def around(values: Array, band: int) -> Array:
    """(2 band + 1, nodes): those of each node's neighbours, and zero beyond the ends."""
    padded = jnp.pad(values, band)
    return jax.vmap(lambda first: lax.dynamic_slice_in_dim(padded, first, len(values)))(np.arange(2 * band + 1))


def slopes_along_nodes(values: Array) -> Array:
    return jnp.asarray(jnp.gradient(values, axis=-1))


def _ratio(one: Array, other: Array) -> Array:
    """A derivative squares what it divides by, so its size is taken out first."""
    return one / (size := constant(other)) / (other / size)


def node_values(hidden: Hidden, mesh: VolatilityMesh, unit: Array) -> NodeValues:
    def gain_at(states: Array) -> tuple[Array, Array]:
        return _ratio((at := pair_coefficients(hidden, states)).covariance, at.variance), at

    gain, slope, at = jax.jvp(gain_at, (mesh.states,), (jnp.ones_like(mesh.states),), has_aux=True)
    widths = _ratio(mesh.stretch, jnp.sqrt(at.variance))
    rates = jnp.stack([widths, _ratio(2 * at.drift * mesh.stretch, at.variance), gain * mesh.stretch / unit])
    rises = sum(weight * rates[:, part : rates.shape[1] - PARTS + part : PARTS] for part, weight in enumerate(_BOOLE))
    y, rise, lean = jnp.cumsum(jnp.pad(rises, ((0, 0), (1, 0))), 1)
    trend = (at.price_drift - gain * at.drift - at.variance * slope / 2) / unit
    variance = (at.price_variance - gain * at.covariance) / unit**2
    log_mass = rise + (jnp.log(mesh.stretch) - jnp.log(at.variance))[::PARTS]

    # Beside a wall the speed density is a power of the distance. That sets the midpoint rule's error, and the image.
    outer, inner, places = np.array([0, -1]), np.array([1, -2]), np.arange(len(y))
    power = jnp.clip((log_mass[inner] - log_mass[outer]) / np.log(3), -0.99, 2)
    mended = jnp.where(mesh.walls, jnp.log(1 / (power + 1) - power / 24) + power * np.log(2), 0)
    log_mass += jnp.where(places == 0, mended[0], 0) + jnp.where(places == places[-1], mended[1], 0)
    distances = jnp.abs(y[outer] - y[inner])[:, None] / 2 + jnp.stack([y, y[-1] - y])
    mirrors = jnp.where(mesh.walls, jnp.cos(np.pi / 2 * power), 0)[:, None] * jnp.ones_like(y)
    return NodeValues(
        y, log_mass - constant(log_mass.max()), lean, trend[::PARTS], variance[::PARTS], mirrors, distances
    )


def _normal_kernel(one: NodeValues, other: NodeValues, step: Array) -> Array:
    images = one.mirrors * jnp.exp(-2 * one.distances * other.distances / step)
    return jnp.exp(-((one.y - other.y) ** 2) / (2 * step)) * (1 + images[0] + images[1])


def _neighbours(values: NodeValues, band: int) -> tuple[NodeValues, NodeValues, np.ndarray]:
    """Each node, those in its band, and whether these exist."""
    places = np.arange(count := len(values.y)) + np.arange(-band, band + 1)[:, None]
    here, there = (
        jax.tree.map(lambda x, at=at: x[..., at], values)
        for at in (np.arange(count)[None], np.clip(places, 0, count - 1))
    )
    return here, there, (places >= 0) & (places < count)


def scalings(values: NodeValues, band: int, step: Array) -> Array:
    here, there, exists = _neighbours(values, band)
    moves = (
        exists * _normal_kernel(here, there, step) * jnp.exp(jnp.clip((there.log_mass - here.log_mass) / 2, -60, 60))
    )

    def rescale(factors: Array, _: None) -> tuple[Array, None]:
        return jnp.sqrt(factors / jnp.sum(moves * around(factors, band), 0)), None

    return lax.scan(rescale, lax.rsqrt(moves.sum(0)), length=_SCALINGS)[0]


def _moments(values: NodeValues, mesh: VolatilityMesh, duration: Array) -> Array:
    """(6, band, nodes): the kernel, times 1, G, I, G², G I and I², for the integrals G of g and I of e².

    The lattice is cut into blocks that overlap by a band on each side, so the work grows only with its length.
    """
    count, band, step = len(values.y), mesh.band, duration / 2**mesh.doublings
    places = np.arange(0, count, 2 * band)[:, None] + np.arange(-band, 3 * band)
    rates, nearest = jnp.stack([values.trend, values.variance]), np.clip(places, 0, count - 1)
    slopes = slopes_along_nodes(rates) / slopes_along_nodes(values.y)
    blocks = jax.tree.map(lambda x: x[..., nearest], (values, scalings(values, band, step), rates, slopes))
    (one, factor, rate, slope), (other, *others) = (
        jax.tree.map(lambda x, k=k: jnp.expand_dims(x, k), blocks) for k in (-1, -2)
    )
    exists = (places == nearest)[:, :, None] & (places == nearest)[:, None]
    kernel = exists * factor * others[0] * _normal_kernel(one, other, step)
    # The trapezoid rule, and the variance of a Brownian bridge's integral.
    means, slope, left, right = (
        step * (rate + others[1]) / 2,
        (slope + others[2]) / 2,
        np.array([0, 0, 1]),
        np.array([0, 1, 1]),
    )
    products = means[left] * means[right] + step**3 / 12 * slope[left] * slope[right]

    def double(moments: Array, _: None) -> tuple[Array, None]:
        halves = matmul(moments, moments[0])
        halves = jnp.concatenate(
            [halves[:1] / 2, halves[1:3], halves[3:] + matmul(moments[1 + left], moments[1 + right])]
        )
        return halves + halves.mT, None

    moments = lax.scan(
        double, jnp.concatenate([kernel[None], kernel * means, kernel * products]), length=mesh.doublings
    )[0]
    # Rows that are read one place longer each start one column later.
    rows = jnp.pad(moments[..., band : 3 * band, :].reshape(6, len(places), -1), ((0, 0), (0, 0), (0, 2 * band)))
    return rows.reshape(6, -1, 4 * band + 1)[:, :count, : 2 * band + 1].mT


def mixtures(values: NodeValues, mesh: VolatilityMesh, duration: Array) -> tuple[ReturnLaws, Array]:
    """And for each node, how far from normal the return is given a step's ends."""
    moments, (here, there, _) = _moments(values, mesh, duration), _neighbours(values, mesh.band)
    moments = jnp.where(is_reached := moments[0] > _LEAST, moments, 1)
    kernel, (trend, variance, *squares) = moments[0], _ratio(moments[1:], moments[0])
    variance = jnp.maximum(variance, 1e-8)
    spread = jnp.maximum(squares[2] / variance**2 - 1, 0) + 1e-5  # of I, relative
    # G is a line in I and a normal rest, and I is log-normal.
    loading = (squares[1] / variance - trend) / spread
    rest = jnp.maximum(squares[0] - trend**2 - loading**2 * spread, 0)
    weights, normals = (np.array(x, float_type())[:, None, None] for x in (_WEIGHTS, _NORMALS))
    ratios = jnp.exp(jnp.sqrt(jnp.log1p(spread)) * normals)
    ratios /= jnp.sum(weights * ratios, 0)
    sharpness = lax.rsqrt(2 * (variance * ratios + rest))
    log_chance = jnp.where(is_reached, jnp.log(kernel) + (here.log_mass - there.log_mass) / 2, _LOST)
    log_peak = jnp.minimum(log_chance, 0) + jnp.log(sharpness * weights / np.pi**0.5) + HEADROOM
    mean = here.lean - there.lean + trend + loading * (ratios - 1)
    return ReturnLaws(log_peak, mean, sharpness), constant(
        (spread + (loading**2 * spread + rest) / variance)[mesh.band]
    )
