"""The nodes of the volatility. They are even in Lamperti's coordinate y, in which its noise has the size one."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from ..._observations import Hidden
from ..._runtime import Array, capacity, compiled_for, float_type, record, static, to_host
from .coefficients import domain_of_volatility, pair_coefficients, place_of_volatility
from .returns import Returns

PARTS = 4  # of the way from node to node, for integrals
_TABLE, _SPAN, _FARTHEST = 4097, 14.0, 36.0  # points at sinh(u) up to that u; and the most e-folds towards a bound
_DEPTH, _BULK = 24.0, 6.0  # minus the logs of the stationary density at the edges, and where the spacing is set
_FIRST_REACH, _WANDERING = 6.5, 24.0  # in deviations of the longest step: the band, and the window about a given start
_MOST_NODES = 4096
# Pairs of nodes for each return. The kernels cost more than the returns once their bands add up to the second number.
_MOST_PAIRS, _FREE_BANDS = 3e5, 400

_coefficients = compiled_for(effort="none")(pair_coefficients)


class Extent(NamedTuple):
    """What a plan asks of a mesh. A filter's strains tell how to change it."""

    margins: tuple[float, float] = (0, 0)  # added at the low and the high end, as shares of the first window
    fineness: float = 1
    reach: float = _FIRST_REACH
    doublings: int = 2  # of the base step, which give a return's duration

    def eased(self, low: float, high: float, band: float, spacing: float) -> "Extent":
        """For these strains, where they are 1 or more."""
        below, above = (x + (strain >= 1) * (0.3 + x) for x, strain in zip(self.margins, (low, high), strict=True))
        fineness, reach = self.fineness * (1.15 * spacing if spacing > 1 else 1), self.reach * (1.3 if band >= 1 else 1)
        return Extent((below, above), fineness, reach, self.doublings)


@record
class VolatilityMesh:
    states: Array  # at the nodes, and at the parts between them
    stretch: Array  # their slope in the nodes' index
    walls: Array  # whether each end lies half a cell from a wall
    band: int = static()  # the most nodes that a step may pass
    doublings: int = static()


class _Survey(NamedTuple):
    w: np.ndarray  # a coordinate without bounds
    y: np.ndarray
    log_speed: np.ndarray
    freedom: np.ndarray  # the share of the volatility's noise that a return leaves unknown, as a deviation
    leaning: np.ndarray  # the price's noise that it shares with the volatility


def _state(domain: tuple[float, float], w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And its slope."""
    lower, upper = domain
    if np.isfinite(upper - lower):
        return lower + (upper - lower) * special.expit(w), (upper - lower) * special.expit(w) * special.expit(-w)
    if np.isinf(domain).all():
        return w, np.ones_like(w)
    bound, inward = (lower, 1) if np.isfinite(lower) else (upper, -1)
    return bound + inward * np.exp(inward * w), np.exp(inward * w)


def _survey(hidden: Hidden, centre: float, scale: float) -> _Survey:
    """Outward from the `centre`, where y is zero, as far as the coefficients are finite."""
    domain = lower, upper = domain_of_volatility(hidden)
    u, middle = np.linspace(-_SPAN, _SPAN, _TABLE), _TABLE // 2
    if np.isfinite(domain).any():
        distances = np.where(np.isinf(domain), 1, np.maximum([centre - lower, upper - centre], 1e-6 * scale))
        w = np.log(distances[0] / distances[1]) + _FARTHEST * np.sinh(u / 2) / np.sinh(_SPAN / 2)
    else:
        w = centre + scale * np.sinh(u) / 30
    x, slope = _state(domain, w)
    at = to_host(_coefficients(hidden, x.astype(float_type())))
    drift, variance, _, price_variance, covariance = (column.astype(float) for column in at)
    rounding = 64 * np.finfo(float_type()).eps * np.abs(x)
    is_fine = np.isfinite(at).all(0) & (variance > 0) & (price_variance > 0)
    is_fine &= np.minimum(x - lower, upper - x) > rounding
    pieces = np.cumsum(~is_fine)
    kept = is_fine & (pieces == pieces[middle]) & is_fine[middle]
    rates = np.array([slope / np.sqrt(variance), 2 * drift * slope / variance])
    # Sums from the middle keep their digits there.
    sides = np.s_[middle::-1], np.s_[middle:]
    down, up = (integrate.cumulative_trapezoid(rates[:, side], w[side], initial=0) for side in sides)
    y, rise = np.hstack([down[:, :0:-1], up])
    leaning = covariance / np.sqrt(variance)
    columns = w, y, rise - np.log(variance) / 2, np.sqrt(np.maximum(1 - leaning**2 / price_variance, 0)), leaning
    return _Survey(*(column[kept] for column in columns))


def _limits(survey: _Survey, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Of y, and whether they are walls. Towards one, y converges like an exponential in w."""
    y, w = (np.array([x[[0, 4, 8]], x[[-1, -5, -9]]]).T for x in (survey.y, survey.w))
    rates = np.diff(y, axis=0) / np.diff(w, axis=0)
    decay = np.log(rates[1] / rates[0]) / np.abs(w[2] - w[0]) * 2
    rest = np.where(np.abs(y[2] - y[0]) < 1e-4 * step, 0, np.where(decay > 0, rates[0] / decay, np.inf))
    return y[0] + np.where(walls := rest < step / 4, [-1, 1] * rest, 0), walls


def _window(hidden: Hidden, survey: _Survey, spread: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest y; and the points of the survey that the volatility mostly stays at."""
    y = survey.y
    if hidden.initial.is_stationary:
        # A density that is singular at a wall has little mass there.
        masses = survey.log_speed + np.log(np.gradient(y) + 1e-300)
        tails = np.minimum(np.logaddexp.accumulate(masses), np.logaddexp.accumulate(masses[::-1])[::-1])
        depth = special.logsumexp(masses) - tails
        return y[depth < _DEPTH][[0, -1]] + [-step, step], depth < _BULK
    edges = spread + _WANDERING * step * np.array([-1, 1])
    return edges, (y >= edges[0]) & (y <= edges[1])


def _has_local_time(survey: _Survey, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Whether walls beside these nodes are reached, with a noise that the price shares. The kernels omit that term."""
    leanings, speeds = (np.interp([outer, inner], survey.y, x) for x in (np.abs(survey.leaning), survey.log_speed))
    return (leanings[0] > 0.7 * leanings[1]) & (speeds[1] - speeds[0] < np.log(3))


@np.errstate(all="ignore")
def mesh_for(hidden: Hidden, returns: Returns, extent: Extent, known: VolatilityMesh | None) -> VolatilityMesh | None:
    """In the shape of one that is `known`, if that will do. None where it would cost too much, or could not serve."""
    own, (means, covariance), domain = place_of_volatility(hidden), hidden.first_moments(), domain_of_volatility(hidden)
    (shortest, longest), centre = np.sqrt(returns.durations[[0, -1]].astype(float)), means[own]
    noise = np.sqrt(_coefficients(hidden, np.full(_TABLE, centre, float_type())).variance[0].item())
    if not np.isfinite(scale := np.hypot(deviation := np.sqrt(covariance[own, own]), noise * shortest)):
        return None
    if len((survey := _survey(hidden, centre, scale)).y) < _TABLE / 8:
        return None
    spread = np.interp(centre + 6 * deviation * np.array([-1, 1]), _state(domain, survey.w)[0], survey.y)
    (edges, bulk), (limits, walls) = _window(hidden, survey, spread, longest), _limits(survey, shortest)
    edges = np.clip(edges + np.diff(edges) * np.array([-1, 1]) * extent.margins, *limits)
    spacing = shortest * min(survey.freedom[bulk].min(initial=1), 2 ** (-extent.doublings / 2)) / extent.fineness
    if not (needed := np.diff(edges)[0] / spacing) < _MOST_NODES:
        return None

    # The nodes that are left over widen the window, and are else spent on the spacing.
    nodes, band = capacity(max(int(needed) + 1, 32), close=True), int(np.ceil(extent.reach * longest / spacing))
    if known is not None and (size := len(known.states) // PARTS + 1) < 2 * nodes and known.band < 1.5 * band:
        nodes, band = max(nodes, size), max(band, known.band)
    for side, share in ((0, -0.5), (1, 1), (0, -1)):
        edges[side] = np.clip(edges[side] + share * max(nodes * spacing - np.diff(edges)[0], 0), *limits)
    spacing = np.diff(edges)[0] / nodes
    band = min(4 * int(np.ceil(max(band, extent.reach * longest / spacing) / 4)), nodes)
    walls &= edges == limits
    if nodes * (2 * band + 1) * max(1, band * len(returns.durations) / _FREE_BANDS) > _MOST_PAIRS:
        return None

    wanted = edges[0] + spacing * (0.5 + np.arange(PARTS * (nodes - 1) + 1) / PARTS)
    if np.any(walls & _has_local_time(survey, wanted[[0, -1]], wanted[[PARTS, -PARTS - 1]])):
        return None
    near = (survey.y > edges[0] - 4 * spacing) & (survey.y < edges[1] + 4 * spacing)
    near &= (np.abs(survey.y[:, None] - limits) > 1e-3 * spacing).all(1)
    if near.sum() < 16:
        return None
    curve = interpolate.CubicSpline(survey.y[near], survey.w[near])
    states, slope = _state(domain, curve(wanted))
    stretch = slope * curve(wanted, 1) * spacing
    return VolatilityMesh(states.astype(float_type()), stretch.astype(float_type()), walls, band, extent.doublings)
