"""From a route to its guide: linearise the model's steps along the route, and filter `backward` from the end.

A linear model forgets: it reaches the end even from the wrong side of a barrier that the route crossed long before. So
a route may be *tethered*, by a quadratic cost for straying from it, and *tilted*, so that its own control is the
normals' mean. It also misses the repulsion of a wall or of a jump in the drift, which a *damped* route makes up for.
None of these changes the weights' mean.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import hadamard

from .._numerics import applied, inverse_root, product
from .._runtime import Array, hybrid, power_of_two, record, xp
from .._sde import Intervals, Model
from .backward import Feedback, combined, stepped_back, tether
from .clock import clock_of, has_breaks, just_inside
from .meshes import Mesh, at_step, over_steps, timing_of
from .scheme import bounds, drift_of, in_lanes, increment, is_bounded, noise_matrix, packed, sizes, state_at, unpacked
from .warps import ito_drift, stretch, unwarped, warped

_BLUR = 0.01  # of the spread that the last steps give to a component without noise of its own
_KRYLOV_TERMS = 3


@record
class Routes:
    """Ways from start to end. Each array but the last three is (points, routes, components), after any batch axes."""

    centre: Array
    spread: Array  # the deviation of the paths about it
    control: Array  # the mean velocity of each Brownian motion, for a duration of one
    tether: Array  # the root of the cost of a squared distance from the centre, for a duration of one
    tilt: Array  # the part of the control that is kept whether or not the linear model needs it
    damping: Array  # a rate at which the linear model returns to the centre besides, for a duration of one
    powers: Array  # (components,): of the coordinates that the guides are linear in
    log_share: Array  # (routes,): of the proposals
    patch: Array = None  # the part of a `GridGuide` that corrects a lone route

    @property
    def count(self) -> int:
        return self.log_share.shape[-1]

    def along(self, function: Callable[..., Array], *others: "Routes") -> "Routes":
        """With `function` applied to every array that runs along the routes, and to the others' like arrays."""
        names = [field.name for field in dataclasses.fields(self)][:-3]
        return dataclasses.replace(self, **{k: function(*(getattr(x, k) for x in (self, *others))) for k in names})


def plain_routes(centre: Array, powers: Array, columns: int) -> Routes:
    """Single routes along these paths, for so many Brownian motions, of which nothing else is known."""
    numbers = centre.__array_namespace__()
    states, noises = numbers.zeros_like(centre), numbers.zeros((*centre.shape[:-1], columns), centre.dtype)
    return Routes(
        centre, states, noises, states, noises, states[..., :1], powers, numbers.zeros((len(centre), 1), centre.dtype)
    )


class Guide(NamedTuple):
    """States are held as offsets from `anchors`, which keeps small moves of large states precise."""

    anchors: Array  # (points, components)
    powers: Array
    feedback: Feedback  # for each step and route, on warped offsets
    arrival: Array  # the inverse root of the closing step's covariance
    log_normaliser: Array  # of its density
    target: Array  # the end, as an offset
    patch: Array


@hybrid
def regridded(routes: Routes, old: Array, new: Array) -> Routes:
    """Routes on the points `old`, interpolated to the points `new`."""
    place = xp.clip(xp.searchsorted(old, new, side="right") - 1, 0, len(old) - 2)
    weight = ((new - old[place]) / (old[place + 1] - old[place]))[:, None, None]

    def moved(values: Array) -> Array:
        return xp.take(values, place, axis=-3) * (1 - weight) + xp.take(values, place + 1, axis=-3) * weight

    return routes.along(moved)


def _sigma_points(size: int) -> np.ndarray:
    """Rows of signs with mean zero, uncorrelated between any four neighbouring components."""
    signs = hadamard(order := min(power_of_two(size), 4))[np.arange(size) % order]
    return np.vstack([signs.T, -signs.T]).astype(np.float32)


def _linearised(
    model: Model,
    powers: Array,
    clock: tuple[Array, Array, Array],
    anchors: tuple[Array, Array],
    points: Array,
    normals: Array,
    stiff: bool,
) -> tuple[Array, Array, Array]:
    """The warped offset after a step, and its slopes in the one before and the normals, averaged over the `points`."""
    (anchor, later), size = anchors, points.shape[1]

    def for_point(point: Any, driving: Any) -> Any:
        offset = unwarped(model, powers, anchor, unpacked(point))
        x = state_at(model, anchor, offset)
        change = increment(model, clock[0], x, *clock[1:], unpacked(driving), stiff=stiff)
        change += ito_drift(model, powers, just_inside(model, *clock[:2])[0], x) * clock[2] ** 2
        return packed(model, warped(model, powers, later, offset + (change - (later - anchor))))

    def mean(shift: Array) -> tuple[Array, Array]:
        inputs = packed(model, points + shift[:size]), packed(model, normals + shift[size:])
        return (unpacked(jax.tree.map(lambda leaf: leaf.mean(0), in_lanes(model, for_point, (0, None))(*inputs))),) * 2

    slopes, moved = jax.jacfwd(mean, has_aux=True)(jnp.zeros(size + len(normals)))
    return moved, slopes[:, :size], slopes[:, size:]


def _closing_covariance(model: Model, interval: Intervals, mesh: Mesh) -> Array:
    """That of the noise at the end. A component without noise gets a trace of what it receives through the drift."""
    t, end, duration = just_inside(model, interval.start_time, interval.duration)[1], interval.end, interval.duration
    if has_breaks(model):
        duration *= clock_of(model, interval.start_time, duration, mesh.level, len(mesh.steps)).speed_at(1.0)
    step, span = duration * mesh.closing, duration * mesh.blurred
    noise = noise_matrix(model, t, end)
    covariance = step * product(noise, noise.T)
    # Slopes that vanish at the very end do not vanish beside it.
    beside = state_at(model, end, jax.lax.stop_gradient(noise.sum(1) * jnp.sqrt(span) / 8))
    drift, along = jax.linearize(lambda x: drift_of(model, t, x), beside)
    carried = noise * jnp.sqrt(span) * _BLUR
    for order in range(min(len(noise) - 1, _KRYLOV_TERMS)):
        carried = jax.vmap(along, 1, 1)(carried) * span / (2 * order + 3)
        covariance += product(carried, carried.T)
    return covariance + jnp.diag((16 * jnp.finfo(end.dtype).eps * drift * step) ** 2)


def _fitted_to(model: Model, interval: Intervals, mesh: Mesh, given: Array) -> Array:
    """The centres, moved to join these very ends, but at most four fifths of the way to a bound."""
    elapsed = mesh.elapsed[:, None, None]
    centre = given + (1 - elapsed) * (interval.start - given[0]) + elapsed * (interval.end - given[-1])
    for end, nearer in zip(bounds(model), (jnp.maximum, jnp.minimum), strict=True):
        if (finite := np.isfinite(end)).any():
            centre = nearer(centre, jnp.where(finite, 0.8 * np.where(finite, end, 0) + 0.2 * given, end))
    return centre


def guide_along(model: Model, interval: Intervals, mesh: Mesh, routes: Routes, leader: Array = None) -> Guide:
    """For one interval. It follows the model's parameters and the ends smoothly; the routes only need to be near.

    The anchors follow the first route, or the centre of a `leader`. A lone route without one, and without a patch,
    is taken to be neither tethered, tilted nor damped, which spares work.
    """
    held, (size, _) = leader is not None or routes.count > 1 or routes.patch is not None, sizes(model)
    centre = _fitted_to(model, interval, mesh, routes.centre)
    anchors = jax.lax.stop_gradient(centre if leader is None else _fitted_to(model, interval, mesh, leader))[:, 0]
    spread, (lower, upper) = routes.spread, bounds(model)
    if is_bounded(model):
        spread = jnp.minimum(spread, 0.7 * jnp.minimum(centre - lower, upper - centre))
    _, arrival, log_determinant = inverse_root(_closing_covariance(model, interval, mesh))
    # The change was taken before the ends were rounded.
    target = (interval.end - anchors[-1]) + (interval.change - (interval.end - interval.start))

    timing = timing_of(model, interval, mesh)

    def look_back(later: Array, k: Array) -> tuple[Array, Feedback]:
        (step, root, anchor), clock = at_step((mesh.steps, mesh.roots, anchors), k), timing(k)

        def for_route(later: Array, centre: Array, spread: Array, control: Array, holds: tuple) -> tuple:
            normals, firmness, tilt = control * root, holds[0] * jnp.sqrt(step), holds[1] * root * held
            middle = warped(model, routes.powers, anchor, centre - anchor)
            scale = stretch(model, routes.powers, anchor, centre)
            points = middle + scale * spread * _sigma_points(size)
            moved, slope, noise = _linearised(
                model, routes.powers, clock, (anchor, at_step(anchors, k + 1)), points, normals, mesh.is_stiff
            )
            slope = slope / (1 + step * holds[2]) if held else slope
            earlier, law = stepped_back(
                later, moved - applied(slope, middle) - applied(noise, normals - tilt), slope, noise
            )
            if not held:
                return earlier, law
            return combined(earlier, tether(firmness / scale, middle)), law._replace(offset=law.offset + tilt)

        return jax.vmap(for_route)(
            later, *at_step((centre, spread, routes.control, (routes.tether, routes.tilt, routes.damping)), k)
        )

    last = jnp.broadcast_to(jnp.column_stack([arrival, -applied(arrival, target)]), (routes.count, size, size + 1))
    _, feedback = over_steps(look_back, last, mesh, reverse=True)
    log_normaliser = -log_determinant - size * np.log(2 * np.pi) / 2
    return Guide(anchors, routes.powers, feedback, arrival, log_normaliser, target, routes.patch)
