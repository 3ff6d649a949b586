"""One table for all intervals of a model: the log of its transition kernel, less that of the `reference`.

That *remainder* R(t, x, y) is smooth where the density is sharp, so a coarse grid in x, y and log t holds it, far into
the tails. At the shortest times it is minus t times the mean of the potential between x and y, with two corrections.
From there Chapman and Kolmogorov's equation doubles the time, by a matrix product. Each kernel is made to conserve
probability, or the least error would tip the balance between two wells over a long time.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from .._numerics import log_gram, stencil, sum_outward, take
from .._runtime import Array, branch, compiled_for, constant, materialised, record
from .landscape import CELLS_A_NODE, Landscape
from .reference import WallFactors, log_reference, wall_factors

# Octaves of time, with two levels each: from the expansion, and by doubling. A program must set room aside for all.
_EXPANDED, DOUBLINGS, TRACED_DOUBLINGS = 3, 32, 20
_LOG_RATIO = np.log(2) / 2  # of the times of two levels
_REACH = 6  # deviations of the shortest step that is doubled, within which a path may meet an end


@record
class KernelTable:
    """Node i is at (i + 1/2) `spacing`, and level k at the time `shortest` √2^k."""

    landscape: Landscape
    factors: WallFactors | None
    remainders: Array  # (levels, nodes, nodes), each less its `offsets`
    offsets: Array  # They grow with the time where paths die, and would drown the rest in rounding.
    shortest: Array

    @property
    def nodes(self) -> int:
        return self.remainders.shape[-1]

    @property
    def spacing(self) -> Array:
        return self.landscape.span / self.nodes

    @property
    def longest(self) -> Array:
        return self.shortest * 2.0 ** (len(self.offsets) / 2 - 1.5)

    def _levels(self, time: Array, count: int = 4) -> tuple[Array, list[Array]]:
        """The first of 4 or 6 levels and their weights, which serve 1, t, 1 / t and log t, as R mostly goes.

        They are those of Everett's formula, in second and fourth differences.
        """
        lowest = 2 ** ((count // 2 - 1) / 2)
        place = jnp.log(jnp.maximum(time / self.shortest, lowest)) * (1 / _LOG_RATIO)
        level = jnp.clip(place.astype(jnp.int32), count // 2 - 1, len(self.offsets) - 1 - count // 2)
        ahead = jnp.minimum(place - level, 1)
        weights = [0 * ahead] * count
        for centre, f in ((count // 2 - 1, 1 - ahead), (count // 2, ahead)):
            second = (f**3 - f) / 6 * (1 + _LOG_RATIO**2 * (f**2 - 4) / 20 * (count == 4))
            fourth = second * (f**2 - 4) / 20
            bends = [second, f - 2 * second, second]
            if count == 6:
                bends = [fourth, bends[0] - 4 * fourth, bends[1] + 6 * fourth, bends[2] - 4 * fourth, fourth]
            for k, weight in enumerate(bends, centre - len(bends) // 2):
                weights[k] += weight
        # Below the levels, R is in proportion to the time.
        return level - (count // 2 - 1), [
            weight * jnp.minimum(time / (self.shortest * lowest), 1) for weight in weights
        ]

    def summed_rows(self, times: Array, places: Array) -> Array:
        """(lanes, nodes): for (2, lanes) of each, the sum of the two remainders to all nodes, up to a constant."""
        (level, weights), place = self._levels(times), places / self.spacing - 0.5
        node = jnp.clip(place.astype(jnp.int32), 0, self.nodes - 2)
        flat, first, ahead = self.remainders.reshape(-1, self.nodes), level * self.nodes + node, place - node
        in_time = jnp.stack(weights)

        def total() -> Array:
            return sum(
                (in_time[k, side] * share)[:, None] * take(flat, first[side] + (k * self.nodes + i))
                for side in range(2)
                for k in range(4)
                for i, share in enumerate((1 - ahead[side], ahead[side]))
            )

        return materialised(total, self.shortest)

    def log_kernel(self, time: Array, x: Array, y: Array) -> Array:
        """To a higher order than the rows, so that its slope in x is accurate too."""
        time, x, y = jnp.broadcast_arrays(time, x, y)
        level, in_time = self._levels(time, 6)
        row, in_x = stencil(x / self.spacing - 0.5, self.nodes, 6)
        column, in_y = stencil(y / self.spacing - 0.5, self.nodes)
        steps = np.arange(6, dtype=np.int32).reshape(6, *[1] * time.ndim)
        first = ((level + steps[:, None]) * self.nodes + row + steps) * self.nodes + column
        values: Array = sum(weight * take(self.remainders.ravel(), first + k) for k, weight in enumerate(in_y))
        values = sum(weight * values[:, k] for k, weight in enumerate(in_x))
        values = sum(weight * values[k] for k, weight in enumerate(in_time))
        offset = sum(weight * take(self.offsets, level + k) for k, weight in enumerate(in_time))
        return values + offset + log_reference(self.landscape, self.factors, time, x, y)


def _expansion(landscape: Landscape, times: Array) -> Array:
    """(times, nodes, nodes): R to third order. Its next terms stand in the denominators, which keeps it bounded."""
    potential, half, nodes = landscape.potential, CELLS_A_NODE // 2, len(landscape.cubics) // CELLS_A_NODE
    total = sum_outward((potential[1:] + potential[:-1]) / 2)
    at_nodes, lags = total[half::CELLS_A_NODE], CELLS_A_NODE * (np.arange(nodes)[:, None] - np.arange(nodes))
    in_cell = jnp.diff(total[::CELLS_A_NODE]) / CELLS_A_NODE
    mean = jnp.where(lags == 0, in_cell, (at_nodes[:, None] - at_nodes) / np.where(lags == 0, 1, lags))
    # Differences of the cells' means take a spike at a jump for what it adds up to.
    step, padded = CELLS_A_NODE * landscape.spacing, jnp.pad(in_cell, 1, "reflect", reflect_type="odd")
    slope, curvature = (padded[2:] - padded[:-2]) / (2 * step), jnp.pad(jnp.diff(in_cell, 2), 1, "edge") / step**2
    mean -= jnp.diag(curvature) * step**2 / 24
    middle = np.arange(nodes)[:, None] + np.arange(nodes)
    slope, curvature = (take(jnp.repeat(x, 2)[1:] + jnp.repeat(x, 2)[:-1], middle) / 2 for x in (slope, curvature))
    t = times[:, None, None]
    stiffness = t**2 * jnp.abs(curvature)
    return -t * (mean + t * curvature / (12 + 0.4 * stiffness) - (t * slope) ** 2 / (24 + 2.4 * stiffness))


def _quadrature(landscape: Landscape, nodes: int) -> tuple[Array, Array, Array]:
    """The midpoint rule's places and log weights, and the log of the speed density's root at those places.

    By a wall the integrand is a power of the distance times an even function. The first place and weight are fitted to
    that power times two normal densities. The remainder hardly differs between that place and the node.
    """
    step, counts, variances = landscape.span / nodes, np.arange(20) + 0.5, np.array([1.5, 5.0])
    places, log_weights = (np.arange(nodes) + 0.5) * step, jnp.full(nodes, jnp.log(step))
    root_speed = landscape.log_speed[CELLS_A_NODE // 2 :: CELLS_A_NODE] / 2
    for side in np.flatnonzero(landscape.walled).tolist():
        order, is_first = landscape.orders[side], np.arange(nodes) == side * (nodes - 1)
        power = jnp.minimum(2 * order + 1, 4)  # beyond that the first node has no mass
        exact = jnp.exp(gammaln((power + 1) / 2) + (power + 1) / 2 * np.log(2 * variances)) / 2
        left = jnp.log(exact - jnp.sum(counts[1:] ** power * np.exp(-(counts[1:] ** 2) / (2 * variances[:, None])), 1))
        square = jnp.maximum(2 * (left[1] - left[0]) / (1 / variances[0] - 1 / variances[1]), 1e-5)
        places += is_first * ((1 - 2 * side) * (jnp.sqrt(square) - 0.5) * step)
        log_weights += is_first * (left[1] + square / (2 * variances[1]) - power / 2 * jnp.log(square))
        root_speed += is_first * ((0.5 + jnp.where(landscape.absorbs[side], -order, order)) * jnp.log(4 * square) / 2)
    return places, log_weights, root_speed


def _leaks(landscape: Landscape, times: Array, places: Array) -> Array:
    """(times, nodes): whether a step may meet an absorbing wall or pass the window's edge."""
    landing = places + landscape.drift[CELLS_A_NODE // 2 :: CELLS_A_NODE] * times[:, None]
    ends, reach = landscape.absorbs | ~landscape.walls, _REACH * jnp.sqrt(times[:, None])
    return (ends[0] & (landing < reach)) | (ends[1] & (landing > landscape.span - reach))


@compiled_for("doublings")
def tabulate(landscape: Landscape, horizon: Array, doublings: int) -> KernelTable:
    """For times up to `horizon`."""
    nodes = len(landscape.cubics) // CELLS_A_NODE
    factors = wall_factors(landscape) if any(landscape.walled) else None
    places, log_weights, root_speed = _quadrature(landscape, nodes)
    # A step of the squared spacing is the shortest that the nodes integrate. All tables share their times, so that
    # the errors of interpolating between those cancel in a ratio.
    level = jnp.ceil(4 * jnp.log2(constant(landscape.span / nodes)))
    times = 2 ** ((level + np.arange(2 - 2 * _EXPANDED, 2)) / 2)

    def reference(times: Array) -> Array:
        return log_reference(landscape, factors, times[:, None, None], places[:, None], places)

    def probabilities(kernels: Array, offsets: Array) -> Array:
        logs = kernels + (log_weights + root_speed - root_speed[:, None]) + offsets[:, None, None]
        return jnp.exp(jnp.minimum(logs, 30))

    def shared(excess: Array) -> Array:
        """Taking half of each row's excess from its column keeps the kernel symmetric."""
        return (excess[..., None] + excess[:, None]) / 2

    def conserving(_: Array, kernels: Array) -> Array:
        totals = probabilities(kernels, jnp.zeros(2)).sum(-1)
        return kernels - shared(jnp.where(leaks, 0, jnp.log(jnp.maximum(totals, 1e-12))))

    def doubled(kernels: Array, offsets: Array, lost: Array, times: Array) -> tuple[tuple[Array, ...], tuple]:
        moves = probabilities(kernels, offsets)
        later = jnp.sum(moves * lost[:, None], -1)
        # Each row's total, with what it has lost, is found from the shorter step's.
        excess = jnp.log(jnp.maximum(lost + later + jnp.sum(moves * moves.sum(-1)[:, None], -1), 1e-12))
        kernels = log_gram(kernels + log_weights / 2) - shared(excess)
        peaks = constant(jnp.diagonal(kernels, axis1=1, axis2=2).max(1))
        kernels, offsets = kernels - peaks[:, None, None], 2 * offsets + peaks
        return (kernels, offsets, (lost + later) * jnp.exp(-excess), 2 * times), kernels - reference(2 * times)

    def octave(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        state, remainders = branch(state[3][0] < 2.01 * horizon, lambda: doubled(*state), lambda: (state, state[0]))
        return state, (remainders, state[1])

    expanded, leaks = _expansion(landscape, times), _leaks(*constant((landscape, times[-2:], places)))
    first = lax.fori_loop(0, 3, conserving, raw := expanded[-2:] + reference(times[-2:]))
    lost = jnp.where(leaks, 1 - probabilities(first, jnp.zeros(2)).sum(-1), 0)
    remainders, offsets = lax.scan(octave, (first, jnp.zeros(2), lost, times[-2:]), length=doublings)[1]
    # What conservation mends, at a jump or a reflecting wall, grows with the root of the time.
    shares = 2 ** (np.arange(1 - _EXPANDED, 1) / 2)[:, None, None, None]
    expanded += (shares * (first - raw)).reshape(expanded.shape)
    remainders = jnp.concatenate([expanded, remainders.reshape(-1, nodes, nodes)])
    return KernelTable(landscape, factors, remainders, jnp.pad(offsets.ravel(), (len(times), 0)), times[0])
