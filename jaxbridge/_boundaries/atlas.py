"""A model on a window's uneven mesh, with what it does at each wall.

Beside a wall the diffusion coefficient and the scale density are powers of the distance. Their exponents give the
Lamperti length of the stretch that the precision cannot reach, and the dimension of the Bessel process there.
"""

import numpy as np

from .._numerics import find_cell, integrate, running_sum
from .._runtime import Array, constant, float_type, hybrid, record, xp
from .._scalar import Window, coefficients_at, find_window, generator, integrands, survey
from .._sde import Model, absorbing_ends, period_of, reflects, unrolled

_NODES = 1025
_ROUNDINGS = 64  # the least distance from a bound at which the coefficients are read
_NEAR_ONE = 0.01  # A diffusion coefficient whose power is this near to one puts its wall out of reach.
_TRAP = 1e-3  # Below this dimension no path returns from a wall, whatever it was declared to do.
_SWEEPING = 4.0  # the drift times the length over which it changes, beyond which it outruns the noise there
_LAYER = 0.0007  # the change of the log speed density, less its power law, within a wall's layer


@record
class Atlas:
    states: Array
    positions: Array  # in Lamperti space, from the lower wall or edge
    span: Array
    log_speed: Array  # in Lamperti space, up to a constant, and less the walls' power laws
    drift: Array  # likewise less the walls' Bessel drifts
    potential: Array
    roughness: Array  # a running sum of what asks for short cells: changes of the drift and of the noise
    roughness_in_transit: Array  # less, where the drift sweeps paths through too fast to feel the changes
    walls: Array  # this and the rest are for the lower and the upper side
    dimensions: Array  # 1 where there is no wall
    powers: Array  # of the distance in Lamperti space, which give that in the state
    absorbs: Array
    layers: Array  # the distance within which the power laws hold

    def log_speed_at(self, y: Array) -> Array:
        return xp.interp(y, self.positions, self.log_speed) + _power_laws(self.dimensions, y, self.span)

    def state_at(self, y: Array, model: Model) -> Array:
        state = xp.interp(y, self.positions, self.states)
        for end, bound, gap in self._finite_ends(model):
            distance = y if end == 0 else self.span - y
            fraction = xp.clip(distance / xp.maximum(gap, 1e-30), 1e-30, 1) ** self.powers[end]
            state = xp.where(self.walls[end] & (distance < gap), bound + (self.states[end] - bound) * fraction, state)
        return state

    def locate(self, model: Model, x: Array) -> Array:
        """The position of each state."""
        inner = xp.clip(x, self.states[0], self.states[-1])
        cell = find_cell(self.states, inner)
        rest = integrate(lambda x: integrands(model, x)[0], self.states[cell], inner - self.states[cell])
        y = self.positions[cell] + rest
        for end, bound, gap in self._finite_ends(model):
            fraction = xp.clip((x - bound) / (self.states[end] - bound), 1e-30, 1) ** (1 / self.powers[end])
            y = y + (gap if end else -gap) * (1 - fraction)
        return y

    def _finite_ends(self, model: Model) -> list[tuple[int, float, Array]]:
        """The place of each in the tables, its state, and its distance from the mesh."""
        ends = zip((0, -1), unrolled(model).domain, (self.positions[0], self.span - self.positions[-1]), strict=True)
        return [end for end in ends if np.isfinite(end[1])]


def _distances(y: Array, span: Array) -> tuple[Array, Array]:
    return xp.maximum(y, 1e-30), xp.maximum(span - y, 1e-8 * span)


def _power_laws(dimensions: Array, y: Array, span: Array) -> Array:
    return sum(
        (dimension - 1) * xp.log(distance) for dimension, distance in zip(dimensions, _distances(y, span), strict=True)
    )


def wall_laws(
    model: Model, sides: Array, x: Array, drift: Array, sigma: Array, sigma_slope: Array
) -> tuple[Array, ...]:
    """From the coefficients at `x`: its Lamperti distance from the wall, the wall's dimension, and the power above.

    `sides` is 0 for the lower wall and 1 for the upper. Where the noise grows fast enough, an infinite end is a wall.
    """
    is_finite = xp.asarray(np.isfinite(unrolled(model).domain))[sides]
    offset = x - xp.asarray(wall_origins(model), x.dtype)[sides]
    noise_power = offset * sigma_slope / sigma
    noise_power = xp.where(is_finite, xp.minimum(noise_power, 1 - _NEAR_ONE), xp.maximum(noise_power, 1 + _NEAR_ONE))
    scale_power, power = 2 * (offset / sigma) * (drift / sigma), 1 / (1 - noise_power)
    return xp.abs(offset / sigma * power), 1 + (scale_power - noise_power) * power, power


def wall_origins(model: Model) -> np.ndarray:
    """That the powers are of the distance from."""
    return np.nan_to_num(unrolled(model).domain, posinf=0, neginf=0)


def _readable(model: Model, x: Array) -> Array:
    lower, upper = unrolled(model).domain
    margins = (_ROUNDINGS * float(np.finfo(float_type()).eps) * np.abs(wall_origins(model))).tolist()
    return xp.clip(x, lower + margins[0], upper - margins[1]).astype(float_type()).astype(x.dtype)


@hybrid
def make_atlas(model: Model, window: Window) -> Atlas:
    """It is differentiable in the parameters, which may be any near those that the window was made for."""
    states = _readable(model, window.mesh)
    rays, at = survey(model, states), coefficients_at(model, states)
    ends, origins = states[np.array([0, -1])], wall_origins(model)
    # From two distances, so that a regular drift does not pass for a power law.
    probes = xp.stack([ends, xp.where(window.walls & np.isfinite(unrolled(model).domain), 2 * ends - origins, ends)])
    gaps, dimensions, powers = wall_laws(model, np.arange(2), probes, *coefficients_at(model, probes)[:3])
    walls = window.walls & (xp.abs(powers[0]) < 0.99 / _NEAR_ONE)
    gaps, dimensions = xp.where(walls, gaps[0], 0), xp.where(walls, 2 * dimensions[0] - dimensions[1], 1)
    positions = gaps[0] + rays.distance
    span = positions[-1] + gaps[1]
    distances = _distances(positions, span)
    log_speed = rays.log_speed - _power_laws(dimensions, positions, span)
    drift = rays.drift - (dimensions[0] - 1) / (2 * distances[0]) + (dimensions[1] - 1) / (2 * distances[1])
    steps = xp.sqrt(xp.abs(xp.diff(constant(rays.drift))) * constant(rays.length))
    steps += xp.abs(xp.diff(xp.log(constant(at.sigma)))) / 2
    sweep = constant(xp.abs(drift[1:] + drift[:-1]) * rays.length) / (2 * _SWEEPING)
    roughness = running_sum(xp.stack([steps, steps * xp.where(sweep > steps, steps / sweep, 1)]))
    absorbs = walls & (dimensions < xp.where(np.array(absorbing_ends(model)), 2 - _TRAP, _TRAP))
    # The nearer a wall is to being out of reach, or to being a trap, the more its dimension matters.
    limits = _LAYER * xp.clip(xp.where(absorbs, 2 - dimensions, dimensions), 0.05, 1)
    departs = xp.abs(log_speed - log_speed[np.array([0, -1]), None]) > limits[:, None]
    layers = xp.min(xp.stack(constant(distances)), axis=1, where=departs, initial=np.inf)
    tables, powers = (log_speed, drift, rays.potential, roughness[0], roughness[1]), xp.where(walls, powers[0], 1)
    return Atlas(states, positions, span, *tables, walls, dimensions, powers, absorbs, layers)


def line_of(model: Model, atlas: Atlas, cells: int) -> generator.Line:
    """For a lattice with so many cells. Only a model whose ends all reflect is held within the window."""
    periodic = period_of(model) is not None
    halves = np.clip(np.arange(2 * cells + 1), 1 - periodic, 2 * cells - 1 + periodic)  # a wall itself is singular
    absorbs = atlas.absorbs & (not reflects(model))
    stops = absorbs | (~atlas.walls & (not periodic and not reflects(model)))
    log_speed = atlas.log_speed_at(atlas.span / (2 * cells) * halves)
    return generator.Line(atlas.span, log_speed, atlas.dimensions, absorbs, stops, periodic)


@hybrid
def even_window(ends: Array) -> Window:
    """For a periodic model, whose coefficients have one scale everywhere."""
    return Window(
        xp.linspace(ends[0], ends[1], _NODES), xp.zeros(2, bool), xp.zeros((), bool), xp.full((), np.nan), False
    )


@hybrid
def bounded_window(
    model: Model, states: Array, durations: Array, *, free: bool = False, finite_speed: bool | None = None
) -> Window:
    """`find_window` for states that may be absorbed. A periodic model's is its period."""
    if (period := period_of(model)) is not None:
        return even_window(xp.asarray(period))
    (lower, upper), hull = model.domain, constant(xp.stack([states.min(), states.max()]))
    # An absorbed state stands just inside its end. If all are, any window will do.
    room = xp.where(hull[1] > hull[0], hull[1] - hull[0], min(upper - lower, 1))
    hull = _readable(
        model, xp.where(hull <= lower, lower + 1e-14 * room, xp.where(hull >= upper, upper - 1e-14 * room, hull))
    )
    return find_window(model, hull, durations, free=free, finite_speed=finite_speed)
