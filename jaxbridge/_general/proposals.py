"""Guided proposals and their weights.

A proposal takes the model's own steps, with its normals drawn by the guide of one route. Its weight is the density of
those normals over their density under the whole mixture of guides, times the closing step's density of the end. So the
mean weight is the transition density of the scheme, whatever the routes are, and no weight exceeds that of the route
that explains the path best over that route's share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import applied, matmul, product, tag_signs, uniforms
from .._runtime import Array
from .._sde import Intervals, Model
from .backward import Feedback
from .grids import AnyGrid
from .guides import Guide
from .meshes import Mesh, at_step, over_steps, timing_of
from .scheme import by_lanes, in_lanes, increment, mirrored, normals_of, packed, state_at, unpacked
from .warps import warped, warped_places

_CHOICE_ROW = 2**32 - 2  # of the seed, for each proposal's route
_ABSURD = 1e8  # a squared normal that ends a proposal before it overflows
_MOST_WIDENING = 0.15  # the log of a factor on a normal's deviation
LOST = -1e30  # the log weight of a proposal that was ended


class Proposals(NamedTuple):
    log_weights: Array  # (lanes,)
    by_route: Array  # (routes, lanes): the log weight if that route were the only one
    miss: Array  # (lanes,): the squared distance from the end, in deviations of the closing step
    records: Any  # what `observe` gave at each step


def propose(
    seed: Array,
    model: Model,
    interval: Intervals,
    mesh: Mesh,
    guide: Guide,
    grid: AnyGrid | None,
    log_shares: Array,
    lanes: Array,
    antithetic: bool = False,
    observe: Callable[[Any, Any, Any, Array], Any] = lambda *_: None,
) -> Proposals:
    """The proposals with the numbers `lanes` for one interval. A number always gives the same path.

    If they are `antithetic`, an odd number has the opposite normals of the one before it. Before each step,
    `observe` sees the offsets from the anchor, plain and warped, and the normals, all packed;
    and which proposals are alive.
    """
    lanes, count = lanes.astype(jnp.uint32), len(log_shares)
    numbers, sign = lanes >> int(antithetic), 1 - 2 * (lanes & int(antithetic)).astype(log_shares.dtype)
    choice = uniforms(seed, jnp.uint32(_CHOICE_ROW), (), numbers)
    route = jnp.sum(choice > jnp.cumsum(jnp.exp(log_shares))[:-1, None], axis=0, dtype=jnp.int32)
    indicator = (route == jnp.arange(count)[:, None]).astype(log_shares.dtype)

    timing, copies = timing_of(model, interval, mesh), 1 if mesh.doubled is None else 2

    def noise_of(k: Array) -> Array:
        return normals_of(model, seed, k if copies == 1 else k + jnp.minimum(k, mesh.doubled), numbers, steps=copies)

    def survivors(offset: Any, squares: Array, living: Array) -> tuple[Any, Array]:
        living &= (squares < _ABSURD) & (jnp.abs(unpacked(offset)).sum() < -LOST)
        return packed(model, jnp.where(living, unpacked(offset), 0)), living

    def advance(state: tuple[Any, ...], k: Array) -> tuple[tuple[Any, ...], Any]:
        # A step is judged as the next begins. Else XLA would work all of it out again for each of its results.
        (offsets, living), (by_route, noise) = in_lanes(model, survivors)(*state[:3]), state[3:]
        (t, step, root), noise = timing(k), [by_lanes(model, x) for x in jnp.split(noise, copies)]
        laws, anchor, later = at_step(guide.feedback, k), *(at_step(guide.anchors, i) for i in (k, k + 1))

        transformed = offsets
        if warped_places(model):
            transformed = in_lanes(model, lambda x: packed(model, warped(model, guide.powers, anchor, unpacked(x))))(
                offsets
            )

        correction = None, None
        if grid is not None:
            left = interval.duration * (1 - at_step(mesh.elapsed, k)) - step / 2
            correction = grid.correction(model, guide.patch, left, anchor, offsets)

        def take_step(
            offset: Any, transformed: Any, draws: Any, sign: Array, correction: Any, chosen: Any
        ) -> tuple[Any, ...]:
            offset, fresh = unpacked(offset), unpacked(draws[0])
            signs = unpacked(jax.tree.map(tag_signs, draws[0]))
            if mesh.doubled is not None:
                fresh = jnp.where(k < mesh.doubled, (fresh + unpacked(draws[1])) * 0.5**0.5, fresh)
            kicks, (pull, curvature) = sign * fresh, correction
            widening: Array = np.zeros(1, fresh.dtype)
            if curvature is not None:  # Where the log of the guide curves, the normals have another variance.
                widening = jnp.clip(root**2 / 2 * unpacked(curvature), -_MOST_WIDENING, _MOST_WIDENING)
                kicks *= jnp.exp(widening)
            normals = applied(
                unpacked(chosen).reshape(len(fresh), -1),
                jnp.hstack([np.ones(1, fresh.dtype), unpacked(transformed), kicks]),
            )
            normals = normals if pull is None else normals + root * unpacked(pull)
            change = increment(model, t, state_at(model, anchor, offset), step, root, normals, signs, mesh.is_stiff)
            moved = mirrored(model, later, offset + (change - (later - anchor)))
            squares = jnp.sum(normals**2)
            ratio = (jnp.sum(fresh**2) - squares) / 2 + widening.sum()
            return packed(model, moved), packed(model, normals), ratio, squares

        table = jnp.concatenate([laws.offset[..., None], laws.gain, laws.root], -1).reshape(count, -1)
        # A product with each lane's indicator is faster than a look-up, on every device.
        chosen = table[0] if count == 1 else packed(model, product(jnp.nan_to_num(table).T, indicator).T)
        moved, normals, ratio, squares = in_lanes(model, take_step, (0, 0, 0, 0, 0, None if count == 1 else 0))(
            offsets, transformed, noise, sign, correction, chosen
        )
        if count > 1:  # A very narrow law cannot find its own rounded normals again, which would give a huge weight.
            ratio = jnp.where(indicator > 0, ratio, _log_ratios(laws, transformed, normals))
        by_route += ratio - laws.log_determinant[:, None]
        # Drawing a step ahead gives the draws a kernel of their own, which XLA needs to vectorise them.
        state = moved, squares, living, by_route, noise_of(k + 1)
        return state, observe(offsets, transformed, normals, living & (squares < _ABSURD))

    def miss_of(offset: Any) -> Array:
        return jnp.sum(applied(guide.arrival, unpacked(offset) - guide.target) ** 2)

    first = jnp.broadcast_to(interval.start - guide.anchors[0], (len(lanes), len(interval.start)))
    # All of the state depends on the interval from the start, or `vmap` would trace the loop several times over.
    zeros = jnp.broadcast_to(jnp.where(living := jnp.isfinite(first).all(1), jnp.zeros(()), LOST), (count, len(lanes)))
    state = packed(model, first), zeros[0], living, zeros, noise_of(jnp.int32(0))
    state, records = over_steps(advance, state, mesh)
    (offsets, living), by_route = in_lanes(model, survivors)(*state[:3]), state[3]
    # A route whose guide failed proposes nothing.
    living &= ~jnp.any(jnp.isnan(by_route) & (indicator > 0), 0)
    miss, by_route = in_lanes(model, miss_of)(offsets), jnp.where(living, jnp.fmin(by_route, -LOST), LOST)
    mixed = by_route[0] if count == 1 else -jax.nn.logsumexp(log_shares[:, None] - by_route, axis=0)
    closing = guide.log_normaliser - miss / 2
    return Proposals(jnp.fmax(mixed + closing, LOST), by_route + closing, miss, records)


def _log_ratios(laws: Feedback, offsets: Any, normals: Any) -> Array:
    """(routes, lanes): of the normals' own density to that under each law, apart from its determinant."""
    offsets, normals = (jnp.stack(x) if isinstance(x, list) else x.T for x in (offsets, normals))
    maps = jnp.concatenate(
        [-product(laws.inverse, jnp.concatenate([laws.offset[..., None], laws.gain], -1)), laws.inverse], -1
    )
    inputs = jnp.vstack([jnp.ones_like(offsets[0]), offsets, normals])
    whitened = matmul(maps.swapaxes(0, 1).reshape(-1, len(inputs)), inputs)
    excess = whitened.reshape(len(normals), len(maps), -1) ** 2 - normals[:, None] ** 2
    return (sum(excess) if len(excess) <= 6 else excess.sum(0)) / 2
