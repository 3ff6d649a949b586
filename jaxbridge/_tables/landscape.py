"""A one-dimensional model on an even grid in Lamperti space, with whatever it does at its walls.

There a bridge is a Brownian one weighted by exp(-∫ V dt), for the potential V = (mu² + mu') / 2 of the drift mu. So V
and the walls are all that a bridge feels. Code that reads a `Landscape` never calls the user's functions, and is
compiled once for all models. Positions are in a `unit` near the window's width, and times in its square, so that no
derivative overflows whatever units the user has.
"""

import numpy as np

from .._boundaries import Atlas, wall_origins
from .._numerics import find_cell, hermite, integrate, neighbours, running_sum, sum_outward, take
from .._runtime import Array, constant, hybrid, record, running_max, static, xp
from .._scalar import coefficients_at, integrands, sigma_at
from .._scalar.walls import REACHED
from .._sde import Model, is_additive, is_linear, unrolled

CELLS_A_NODE = 4  # of the landscape, for each node of the kernel's table
# A point is drawn as nearly normal while |V'''| length⁵ and |V''''| length⁶ stay below these, for the length that its
# path covers. Its mean and deviation are then off by under 0.5 % of the deviation.
_THIRD_ORDER, _FOURTH_ORDER = 3.0, 2.0
_STIFF_SHARE = 0.55  # of that length, where V'' is too large for the corrections, and they must be small
_CLEARANCE = 0.45  # that length over the distance to a rough spot, which a path then meets once in 20,000 times
_MISFIT = 0.02  # of the log speed density, beyond which the table's nodes do not resolve the model
_STIFFNESS = 1.5  # nor do they if the model's rate times their squared spacing is larger
_WALL_DRIFT = 0.25  # nor if the regular drift at a reflecting wall times their spacing is


@record
class Landscape:
    """Arrays have an entry for each node y = 0, spacing, 2 spacing, ..., or one for each end."""

    unit: Array
    spacing: Array
    states: Array
    cubics: Array  # (cells, 4): the state within each cell, in powers of the fraction of it
    drift: Array
    log_speed: Array
    potential: Array  # less the walls' own
    derivatives: Array  # (cells, 4): the first four of the whole V, at each cell's lower node
    lengths: Array  # over which those describe it
    rough_count: Array  # of the cells up to each node that the kernel's table would not resolve
    slope_errors: Array  # about that of the kernel's table, in the slope of its log
    walls: Array
    absorbs: Array
    orders: Array  # of the Bessel function in each wall's kernel; -1/2 where there is none
    powers: Array  # of the distance from a wall, which give the state's distance from `origins`
    origins: Array
    walled: tuple[bool, ...] = static()  # whether each end may be a wall
    additive: bool = static()
    linear: bool = static()

    @property
    def span(self) -> Array:
        return self.spacing * len(self.cubics)

    def state_at(self, y: Array) -> Array:
        if self.additive:
            return self.states[0] + y * ((self.states[-1] - self.states[0]) / self.span)
        place = y * (1 / self.spacing)
        cell = xp.clip(place.astype(xp.int32), 0, len(self.cubics) - 1)
        state = _cubic(neighbours(self.cubics, 4 * cell, 4), place - cell)[0]
        if not any(self.walled):
            return state
        # The state is a power of the distance in the cell by a wall, where mass may pile up.
        upper = place > 1 if all(self.walled) else self.walled[1]
        inner = self.states[np.array([1, -2])]
        wall, power, origin, first = (
            xp.where(upper, pair[1], pair[0]) for pair in (self.walls, self.powers, self.origins, inner)
        )
        distance = xp.where(upper, len(self.cubics) - place, place)
        near = origin + (first - origin) * xp.exp(power * xp.log(xp.clip(distance, 1e-12, 1)))
        return xp.where(wall & (distance < 1), near, state)

    def locate(self, x: Array) -> Array:
        """The inverse of `state_at`."""
        if self.additive:
            return (x - self.states[0]) * (self.span / (self.states[-1] - self.states[0]))
        cell = find_cell(self.states, x)
        cubic = neighbours(self.cubics, 4 * cell, 4)
        fraction = constant(xp.clip((x - cubic[0]) / xp.maximum(sum(cubic[1:]), 1e-30), 0, 1))
        for _ in range(2):  # Newton's steps, of which the last carries the derivatives
            state, slope = _cubic(cubic, fraction := constant(fraction))
            fraction = fraction + xp.clip((x - state) / constant(xp.maximum(slope, 1e-30)), -1, 1)
        place = cell + fraction
        for side in np.flatnonzero(self.walled):
            origin, is_near = self.origins[side], self.walls[side] & (cell == side * (len(self.cubics) - 1))
            share = xp.where(is_near, (x - origin) / (self.states[(1, -2)[side]] - origin), 1)
            distance = xp.maximum(share, 1e-18) ** (1 / self.powers[side])
            place = xp.where(is_near, len(self.cubics) - distance if side else distance, place)
        return place * self.spacing

    def is_rough(self, lower: Array, upper: Array) -> Array:
        """Whether the kernel's table fails to resolve the model anywhere between these positions."""
        first, last = (xp.clip(y / self.spacing, 0, len(self.cubics) - 1).astype(xp.int32) for y in (lower, upper))
        return take(self.rough_count, last + 1) > take(self.rough_count, first)


def _cubic(terms: list[Array], t: Array) -> tuple[Array, Array]:
    """Its value and its slope."""
    a, b, c, d = terms
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)


@hybrid
def make_landscape(
    model: Model, atlas: Atlas, levels: Array = None, *, nodes: int = 0, walled: tuple[bool, ...] = ()
) -> Landscape:
    """For a table with so many `nodes`. The lower and the upper of the `levels` absorb."""
    cells, (cuts, is_cut, absorbs) = CELLS_A_NODE * nodes, _cuts(model, atlas, levels)
    edges = xp.where(is_cut, cuts, xp.arange(2) * atlas.span)
    unit = 2 ** xp.round(xp.log2(constant(atlas.span)))
    spacing, walls = (edges[1] - edges[0]) / (cells * unit), atlas.walls | is_cut
    dimensions = xp.where(is_cut, 1, atlas.dimensions)
    orders = xp.where(absorbs, 1 - dimensions / 2, xp.maximum(dimensions / 2, 1e-4) - 1)
    states = _states(model, atlas, edges[0] + unit * spacing * xp.arange(cells + 1))

    # The coefficients may be singular on a wall, so the outer nodes are extrapolated.
    at = coefficients_at(model, inner := states[1:-1])
    distances = spacing * xp.stack([xp.arange(1, cells), xp.arange(cells - 1, 0, -1)])
    pushes = (dimensions[:, None] - 1) / 2 / distances
    regular = unit * at.unit_drift - pushes[0] + pushes[1]
    slope = _extended((regular[2:] - regular[:-2]) / (2 * spacing))
    potential = _extended((regular**2 + slope) / 2 + regular * (pushes[0] - pushes[1]) - pushes[0] * pushes[1])
    rises = integrate(lambda x: integrands(model, x)[1], inner[:-1], xp.diff(inner))
    log_speed = sum_outward(rises) - xp.log(at.sigma / at.sigma[cells // 2])

    smooth_speed = _extended(log_speed - xp.sum((dimensions[:, None] - 1) * xp.log(distances), 0))
    regular, drift = _extended(regular), _extended(unit * at.unit_drift)
    misfits = _misfits(*constant((smooth_speed, regular, spacing)))
    derivatives = _linear_derivatives(drift, spacing) if is_linear(model) else _derivatives(potential, spacing, orders)
    rough, slope_errors = _table_errors(misfits, constant(regular), constant(spacing), walls & ~absorbs)
    length = _described_length(*constant((derivatives, spacing, xp.pad(misfits[1:-1], (1, 2), constant_values=1))))
    origins = xp.where(is_cut, states[np.array([0, -1])], xp.asarray(wall_origins(model)))
    return Landscape(
        unit,
        spacing,
        states,
        _cubics(states, unit * spacing * xp.maximum(_extended(at.sigma), 0)),
        drift,
        _extended(log_speed),
        potential,
        xp.stack(derivatives, 1)[:-1],
        length[:-1],
        running_sum(rough.astype(xp.int32)).astype(xp.int32),
        slope_errors,
        walls,
        absorbs,
        orders,
        xp.where(is_cut, 1, atlas.powers),
        origins,
        walled,
        is_additive(model),
        is_linear(model) and not any(walled),
    )


def _cuts(model: Model, atlas: Atlas, levels: Array) -> tuple[Array, Array, Array]:
    """The levels' positions, whether each is within the atlas, and which ends then absorb."""
    if levels is None:
        return xp.zeros(2), xp.zeros(2, bool), atlas.absorbs
    inside, (lower, upper) = (levels > atlas.states[0]) & (levels < atlas.states[-1]), unrolled(model).domain
    on_wall = atlas.walls & (atlas.dimensions < REACHED) & (levels >= lower) & (levels <= upper) & xp.isfinite(levels)
    cuts = atlas.locate(model, xp.where(inside, levels, atlas.states[len(atlas.states) // 2]))
    return cuts, inside, atlas.absorbs | inside | on_wall


def _states(model: Model, atlas: Atlas, places: Array) -> Array:
    if is_additive(model):
        return atlas.states[0] + (places - atlas.positions[0]) * sigma_at(model, atlas.states[:1])
    inside = xp.clip(places, atlas.positions[0], atlas.positions[-1])
    states = hermite(inside, atlas.positions, atlas.states, sigma_at(model, atlas.states))
    return xp.clip(states, atlas.states[0], atlas.states[-1])


def _extended(values: Array) -> Array:
    """With one more at each end, on a straight line."""
    return xp.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])


def _cubics(states: Array, slopes: Array) -> Array:
    """Hermite's. The slopes are held to three times the rise, which keeps each cubic increasing."""
    rise = xp.diff(states)
    first, last = xp.minimum(slopes[:-1], 3 * rise), xp.minimum(slopes[1:], 3 * rise)
    return xp.stack([states[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise], 1)


def _linear_derivatives(drift: Array, spacing: Array) -> list[Array]:
    slope = (drift[-2] - drift[1]) / (spacing * (len(drift) - 3))
    return [drift * slope, slope**2 + 0 * drift, 0 * drift, 0 * drift]


def _derivatives(potential: Array, spacing: Array, orders: Array) -> list[Array]:
    """By differences over several cells, since rounding would swamp them over one. Averaging first misses no spike."""
    stride, count = CELLS_A_NODE, len(potential)
    averaged = xp.convolve(potential, xp.asarray(np.convolve(np.ones(stride), np.ones(stride)) / stride**2), "valid")
    a, b, c, d, e = (averaged[k * stride : len(averaged) - (4 - k) * stride] for k in range(5))
    differences = (8 * (d - b) - (e - a)) / 12, (d - c) - (c - b), (e - a) / 2 - (d - b), (a + e) - 4 * (b + d) + 6 * c
    margin = (count - len(c)) // 2
    first, second, third, fourth = (
        xp.pad(x / (stride * spacing) ** order, margin, mode="edge") for order, x in enumerate(differences, 1)
    )
    second = second - fourth * (stride * spacing) ** 2 / 12
    beyond = spacing * (np.arange(count) - np.arange(count).clip(margin, count - 1 - margin))
    first = first + beyond * (second + beyond * (third + beyond * fourth / 3) / 2)
    derivatives = [first, second + beyond * (third + beyond * fourth / 2), third + beyond * fourth, fourth]
    # Each wall adds (order² - 1/4) / (2 distance²).
    for order, sign in zip(orders, (1, -1), strict=True):
        inverse = sign / (spacing * np.maximum(np.arange(count), 1)[::sign])
        terms = [(order**2 - 0.25) * factor * inverse ** (k + 3) for k, factor in enumerate((-1, 3, -12, 60))]
        derivatives = [x + term for x, term in zip(derivatives, terms, strict=True)]
    return derivatives


def _misfits(log_speed: Array, drift: Array, spacing: Array) -> Array:
    """For each cell, how far the log speed density is from what cubics on the table's nodes make of it.

    It was integrated within the cells, so it also shows a jump in the noise, or a feature between the drift's nodes.
    """
    half = CELLS_A_NODE // 2
    a, b, c, d, e = (log_speed[1:-1][k : len(log_speed) - 2 - 6 * half + k] for k in half * np.array([0, 2, 3, 4, 6]))
    between = xp.pad(xp.abs(9 * (b - c + (d - c)) - (a - c + (e - c))) / 16, (3 * half + 1, 3 * half), mode="edge")
    unseen = xp.pad(xp.abs(xp.diff(log_speed) - spacing * (drift[1:] + drift[:-1]))[1:-1], 1)
    return xp.nan_to_num(xp.maximum(between, unseen), nan=1) / _MISFIT


def _table_errors(misfits: Array, drift: Array, spacing: Array, reflects: Array) -> tuple[Array, Array]:
    """Which cells the table's nodes do not resolve, and about the error of its slope at each node."""
    step, half = CELLS_A_NODE * spacing, CELLS_A_NODE // 2
    rates = xp.abs(drift[CELLS_A_NODE + 1 : -1] - drift[1 : -CELLS_A_NODE - 1]) / step
    stiff = xp.pad(rates * step**2 > _STIFFNESS, (half + 1, half), mode="edge")
    # A drift into a reflecting wall, or out of it, leaves a layer there.
    by_wall = np.arange(len(misfits)) < 2 * CELLS_A_NODE
    layers = reflects * xp.abs(drift[np.array([half, -1 - half])]) * step / _WALL_DRIFT
    misfits = xp.maximum(misfits, layers[0] * by_wall + layers[1] * by_wall[::-1])
    return (misfits > 1) | stiff, xp.pad(misfits, (0, 1), mode="edge") * (2 * _MISFIT / step)


def _described_length(derivatives: list[Array], spacing: Array, misfits: Array) -> Array:
    """How far about each node its derivatives describe V. It shrinks towards the ends and any rough spot."""
    _, second, third, fourth = (xp.maximum(xp.abs(x), 1e-30) for x in derivatives)
    length = xp.minimum((_THIRD_ORDER / third) ** (1 / 5), (_FOURTH_ORDER / fourth) ** (1 / 6))
    stiff = xp.where(derivatives[1] < 0, (2 / second) ** 0.25, xp.maximum((4 / second) ** 0.25, _STIFF_SHARE * length))
    length = xp.where(misfits < 1, xp.nan_to_num(xp.minimum(length, stiff)), 0)
    rise = _CLEARANCE * spacing * xp.arange(len(length))
    rising, falling = running_max(xp.stack([rise - length, rise - length[::-1]]))
    below, above = rise - rising, (rise - falling)[::-1]
    return xp.maximum(xp.minimum(below, above) - _CLEARANCE * spacing / 2, 0)
