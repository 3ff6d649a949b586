"""The part of the domain that paths between given points can reach."""

import jax
import numpy as np

from .._numerics import graded_mesh, linear, running_sum
from .._runtime import Array, constant, float_type, hybrid, record, running_max, static, with_ends, xp
from .._sde import Model, reflects
from .coefficients import sigma_at
from .rays import Rays, evaluable, has_finite_speed, outward_nodes, survey

_RAY_NODES = 768
_MESH_NODES = 1025
_NEGLIGIBLE = 25.0  # minus the log of a probability that may be ignored


@record
class Window:
    """A mesh over the reachable states. Parameters near those it was made for may share it."""

    mesh: Array
    walls: Array  # for each side: is the edge the end of the state space, a finite Lamperti distance away?
    finite_speed: Array
    fault: Array  # a reachable state where a coefficient is undefined or not positive, else NaN
    free: bool = static()  # made for unconditioned paths, not only for bridges


def blank_window() -> Window:
    """One with the shapes of any window for bridges, to compile with."""
    mesh, fault = np.linspace(0, 1, _MESH_NODES, dtype=float_type()), np.full((), np.nan, float_type())
    return Window(mesh, np.zeros(2, bool), np.ones((), bool), fault, False)


def _bridge_reach(rays: Rays, inner: Rays, duration: Array) -> Array:
    """A bridge strays only as far as a lower potential there can pay for the trip."""
    root = xp.sqrt(duration)
    margins = rays.distance[:, -1:]
    clear_of_walls = (margins[0] + inner.distance > root / 2) & (
        margins[1] + inner.distance[-1] - inner.distance > root / 2
    )
    nearby = (rays.distance < root) & (margins - rays.distance > root / 2)
    level = xp.maximum(
        xp.max(inner.potential, where=clear_of_walls, initial=0),
        xp.max(rays.potential, where=nearby & ~clear_of_walls.all(), initial=0),
    )
    gain = duration * (level - xp.clip(-running_max(-rays.potential), 0, level))
    affordable = 2 * rays.distance**2 / duration - gain < _NEGLIGIBLE
    barrier = xp.sqrt(2 * xp.maximum(xp.minimum(rays.potential[:, 1:], rays.potential[:, :-1]) - level, 0))
    return affordable & (running_sum(2 * barrier * rays.length) < _NEGLIGIBLE)


def _free_reach(rays: Rays, duration: Array) -> Array:
    """An unconditioned path goes as far as its drift and a rare run of noise carry it."""
    outward = rays.drift * np.array([[-1], [1]])
    speed = xp.maximum(xp.maximum(outward[:, 1:], outward[:, :-1]), 0) + xp.sqrt(2 * _NEGLIGIBLE / duration)
    return running_sum(rays.length / speed) < duration


@hybrid
def find_window(
    model: Model, states: Array, durations: Array, *, free: bool = False, finite_speed: bool | None = None
) -> Window:
    """The window for bridges between any of `states`, or for `free` paths that start at them.

    `finite_speed` says whether the speed measure is, if that is known.
    """
    model, states, durations = constant((model, states, durations))
    hull = evaluable(model, xp.stack([states.min(), states.max()]))
    room = xp.minimum(hull - model.domain[0], model.domain[1] - hull)
    steps = xp.minimum(0.01 * sigma_at(model, hull) * xp.sqrt(durations.min()), 0.05 * room)
    inside = graded_mesh(hull[0], hull[1], steps[0], steps[1], _RAY_NODES)
    inside = with_ends(inside, hull[0], hull[1])
    surveyed = survey(model, xp.concatenate([outward_nodes(model, hull, steps, _RAY_NODES), inside[None]]))
    rays, inner = (jax.tree.map(lambda leaf, part=part: leaf[part], surveyed) for part in (slice(2), 2))

    reached = _free_reach(rays, durations.max()) if free else _bridge_reach(rays, inner, durations.max())
    # A bridge that must survive, or wind, is not held within the bulk of the speed measure. A free path is.
    finite_speed = finite_speed if reflects(model) else free
    is_held = has_finite_speed(rays) if finite_speed is None else xp.asarray(finite_speed)
    climbed = running_max(running_max(rays.log_speed) - rays.log_speed)
    reached &= ~is_held | (climbed < _NEGLIGIBLE)
    edge = xp.max(xp.where(reached, xp.arange(1, _RAY_NODES + 1), 1), axis=1)
    faults = xp.append(xp.where(edge > rays.last, rays.fault, xp.nan), inner.fault)
    edge = xp.minimum(edge, rays.last)

    # An edge close to the end of the state space moves onto it, to within rounding.
    margins = xp.take_along_axis(rays.distance, edge[:, None], axis=1)
    span = margins.sum() + inner.distance[-1]
    walls = (rays.distance[:, -1] - margins[:, 0] < 0.02 * span) & xp.isnan(rays.fault)
    on_wall = xp.sum(rays.distance[:, -1:] - rays.distance > 1e-7 * span, axis=1)
    edge = xp.where(walls, on_wall, edge)

    # Half the mesh is even in Lamperti space. The rest follows the survey into singular boundaries.
    counted = xp.arange(_RAY_NODES - 1) < edge[:, None]
    lengths = xp.where(counted, rays.length, 0)
    lengths = xp.concatenate([lengths[0, ::-1], inner.length, lengths[1]])
    weights = lengths / lengths.sum() + (lengths > 0) / xp.sum(lengths > 0)
    nodes = xp.take_along_axis(rays.x, xp.minimum(xp.arange(_RAY_NODES), edge[:, None]), axis=1)
    nodes = xp.concatenate([nodes[0, :0:-1], inner.x, nodes[1, 1:]])
    measure = running_sum(weights)
    places = xp.interp(xp.linspace(0, measure[-1], _MESH_NODES), measure, xp.arange(len(nodes), dtype=float))
    mesh = with_ends(linear(nodes, places), nodes[0], nodes[-1])
    return constant(Window(mesh, walls, is_held, faults[xp.argmin(xp.isnan(faults))], free))
