"""The steps that an interval is cut into, as fractions of its duration, and loops over them.

A mesh of some *level* has that many equal steps, of which the last is halved again and again. What is left at the end
is the *closing* step. It is not simulated: a normal density stands for it, so it must be short.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, float_type, hybrid, on_cpu, power_of_two, record, static, xp
from .._sde import Intervals, Model
from .clock import clock_of, has_breaks

HALVINGS = 6
LEAST_LEVEL, MOST_LEVEL, STIFFEST_LEVEL = 8, 4096, 16384  # Only a drift's rate may ask for more than the second.
STIFF_LEVEL = 4096  # From here on the step has a third stage. On coarser meshes the guides gain more from short steps.


@record
class Mesh:
    """Steps beyond `count` have no length, and only pad the shape."""

    elapsed: Array  # at each point
    steps: Array
    roots: Array  # of the steps that have noise
    closing: Array
    blurred: Array  # the last stretch, over which the end's blur is judged
    level: Array
    # To follow the Brownian motions of the mesh of twice the level, this many first steps take two normals each.
    doubled: Array = None
    count: Array = None  # if known only at run time
    differentiable: bool = static(default=False)

    @property
    def is_stiff(self) -> bool:
        return self.steps.shape[-1] >= STIFF_LEVEL


def level_mesh(level: Any, room: int, doubled: Any = None, differentiable: bool = False) -> Mesh:
    """The mesh of this level, with room for that of level `room`."""
    numbers: Any = np if isinstance(level, int | np.integer) else jnp
    k, dtype = numbers.arange(room + HALVINGS + 1), float_type()
    left = numbers.where(k < level, level - k, 0.5 ** numbers.clip(k - level + 1, 0, HALVINGS)) / level
    left = numbers.where(k < level + HALVINGS, left, 0)
    k = k[:-1]
    steps = numbers.where(k < level - 1, 1 / level, left[:-1] - left[1:])
    roots = numbers.sqrt(steps) * (k < level + HALVINGS - 1)
    lengths = (numbers.asarray(x, dtype) for x in (1 - left, steps, roots))
    ends = (numbers.asarray(x / level, dtype) for x in (0.5**HALVINGS, 4))
    count = numbers.asarray(level + HALVINGS, np.int32) if on_cpu() else None
    return Mesh(*lengths, *ends, numbers.asarray(level, np.int32), doubled, count, differentiable)  # type: ignore[call-arg]


def finer_level(level: int, factor: int) -> int:
    return max(level, min(level * factor, MOST_LEVEL))


def elapsed_at(level: int) -> np.ndarray:
    return np.asarray(level_mesh(level, level).elapsed, np.float64)


@hybrid
def mesh_through(fractions: Array, *, level: int = 0, even: bool = False, graded: bool = False) -> tuple[Mesh, Array]:
    """A mesh as fine as that of the level, whose points include those of these steps; and the places of those.

    A component without noise needs several steps to build up its spread. So a `graded` mesh has at least eight between
    either end and any point shown.
    """
    shown = xp.cumsum(fractions[::-1])[::-1] / fractions.sum()  # as time left, which is precise near the end
    level += -level % len(fractions) * even
    closing = xp.minimum(0.5**HALVINGS / level, shown[-1] / (64 if graded else 8))
    tail = (closing * level) ** (xp.arange(1, HALVINGS + 1) / HALVINGS) / level
    parts = [shown, xp.arange(1, level) / level, tail, xp.zeros(1)]
    if even:  # the points shown are among the even ones
        parts[1] = parts[1][np.flatnonzero(np.arange(1, len(parts[1]) + 1) % (level // len(fractions)))]
    if graded:
        for first, is_start in ((fractions[0] / fractions.sum(), True), (shown[-1], False)):
            farther = first * (8 / level / first) ** (xp.arange(1, 17) / 17)
            gaps = xp.minimum(xp.concatenate([first * xp.arange(1, 8) / 8, farther]), 0.5)
            parts.append(1 - gaps if is_start else xp.maximum(gaps, 2 * closing))
    order = xp.argsort(-(left := xp.concatenate(parts)), stable=True)
    left, places = left[order], xp.argsort(order)[: len(fractions)].astype(xp.int32)
    steps, noisy = left[:-1] - left[1:], xp.arange(2, len(left) + 1) < len(left)
    blurred = xp.minimum(4 / level, xp.minimum(shown[-1], 0.5) if graded else 0.5)
    return Mesh(
        1 - left,
        steps,
        xp.sqrt(xp.maximum(steps, 1e-30)) * (noisy & (steps > 0)),
        closing,
        blurred,
        xp.asarray(level, np.int32),
    ), places


def padded_mesh(mesh: Mesh) -> Mesh:
    """A host's mesh, in the shape of those of the levels."""
    count = len(mesh.steps)
    gap = 0, room_for(count - HALVINGS) + HALVINGS - count
    parts = np.pad(mesh.elapsed, gap, "edge"), np.pad(mesh.steps, gap), np.pad(mesh.roots, gap)
    return Mesh(*parts, mesh.closing, mesh.blurred, mesh.level, None, np.int32(count) if on_cpu() else None)  # type: ignore[call-arg]


def room_for(level: int) -> int:
    """A CPU skips the padding, so one program serves many levels."""
    return next(room for room in (128, 1024, power_of_two(level)) if room >= level) if on_cpu() else level


def at_step(tree: Any, k: Array) -> Any:
    """Row `k` of every leaf, by a gather, which is what `vmap` would make of some slices but not of others.

    XLA then names the two kinds `dynamic-slice.n` and `dynamic_slice.n`, and jaxlib 0.10 fails on a CPU where one
    fused loop has both with the same n.
    """

    def row(leaf: Array) -> Array:
        numbers = lax.GatherDimensionNumbers(tuple(range(leaf.ndim - 1)), (0,), (0,))
        return lax.gather(leaf, jnp.reshape(k, 1), numbers, (1, *leaf.shape[1:]), mode="promise_in_bounds")

    return jax.tree.map(row, tree)


def timing_of(model: Model, interval: Intervals, mesh: Mesh) -> Callable[[Array], tuple[Array, Array, Array]]:
    """For a step's number: its first time, its length, and the root of that if it has noise."""
    elapsed, steps, roots = mesh.elapsed, mesh.steps, mesh.roots
    if has_breaks(model):
        clock = clock_of(model, interval.start_time, interval.duration, mesh.level, len(steps))
        speeds = clock.speed_at(elapsed[:-1] + steps / 2)
        elapsed, steps, roots = clock.at(elapsed), steps * speeds, roots * jnp.sqrt(speeds)

    def timing(k: Array) -> tuple[Array, Array, Array]:
        since, step, root = at_step((elapsed, steps, roots), k)
        return (
            interval.start_time + interval.duration * since,
            interval.duration * step,
            jnp.sqrt(interval.duration) * root,
        )

    return timing


def over_steps(
    body: Callable[[Any, Array], tuple[Any, Any]], state: Any, mesh: Mesh, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` of `body(state, k)` over the steps. What it gives for padding means nothing."""
    room = len(mesh.steps)

    def scanned(body: Callable[[Any, Array], tuple[Any, Any]]) -> tuple[Any, Any]:
        def counting(both: tuple[Any, Array], _: None) -> tuple[Any, Any]:
            moved, results = body(*both)
            return (moved, both[1] + (-1 if reverse else 1)), results

        (last, _), results = lax.scan(counting, (state, jnp.int32((room - 1) * reverse)), None, room, reverse)
        return last, results

    if mesh.count is None:
        return scanned(jax.checkpoint(body) if mesh.differentiable else body)
    body = jax.jit(body)  # so that it is traced once
    shapes = jax.eval_shape(body, state, jnp.int32(0))[1]
    if mesh.differentiable:

        def skip(state: Any, k: Array) -> tuple[Any, Any]:
            return state, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

        def guarded(state: Any, k: Array) -> tuple[Any, Any]:
            return lax.cond(k < mesh.count, body, skip, state, k)

        return scanned(jax.checkpoint(guarded))

    def advance(k: Array, both: tuple[Any, Any]) -> tuple[Any, Any]:
        k = mesh.count - 1 - k if reverse else k
        state, results = body(both[0], k)
        return state, jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, k, 0), both[1], results)

    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), mesh.count, advance, (state, blank))
