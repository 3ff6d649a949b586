"""The step of a general model, for one path: weakly of second order, for any noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import applied, tagged_normals
from .._runtime import Array, float_type, in_scalars
from .._sde import Model, diffusion_at, drift_at, inner_domain, is_additive, state_shape, unrolled
from .clock import just_inside

_FEW = 6  # components and Brownian motions, up to which each has arrays of its own


def sizes(model: Model) -> tuple[int, int]:
    """The number of components, and of Brownian motions."""
    size, noise = model.dimension or 1, model._structure.noise_shape
    return size, noise[1] if len(noise) == 2 else size


def is_small(model: Model) -> bool:
    return max(sizes(model)) <= _FEW


def in_lanes(model: Model, function: Callable[..., Any], axes: Any = 0) -> Callable[..., Any]:
    """`jax.vmap` of a function of one path. Vectors enter and leave it `packed`."""
    return jax.vmap(in_scalars(function) if is_small(model) else function, axes)


def packed(model: Model, vectors: Array) -> Any:
    """The form in which vectors are carried from step to step: for a small model, a list of their components."""
    return [vectors[..., i] for i in range(vectors.shape[-1])] if is_small(model) else vectors


def unpacked(vectors: Any) -> Array:
    return jnp.stack(vectors, -1) if isinstance(vectors, list) else vectors


def normals_of(model: Model, seed: Array, step: Array, lanes: Array, columns: int = 0, steps: int = 1) -> Array:
    """(steps * columns, lanes): `tagged_normals` from this step on. By default a column is a Brownian motion.

    They are carried to their step in one array, so that the generator is compiled once for all of them.
    """
    columns = columns or sizes(model)[1]
    rows = jnp.asarray(step).astype(jnp.uint32) * columns + jnp.arange(steps * columns, dtype=jnp.uint32)
    return tagged_normals(seed, rows[:, None], lanes)


def by_lanes(model: Model, normals: Array) -> Any:
    """One step's `normals_of`, packed."""
    return list(normals) if is_small(model) else normals.T


def drift_of(model: Model, t: Any, x: Array) -> Array:
    return drift_at(model, t, x.reshape(state_shape(model))).reshape(x.shape)


def _noise_of(model: Model, t: Any, x: Array) -> Array:
    return diffusion_at(model, t, x.reshape(state_shape(model)))


def _driven(noise: Array, moves: Array) -> Array:
    return noise * moves if noise.ndim < 2 else applied(noise, moves)


def _as_matrix(noise: Array, size: int) -> Array:
    return noise if noise.ndim == 2 else np.eye(size, dtype=noise.dtype) * noise


def noise_matrix(model: Model, t: Any, x: Array) -> Array:
    """(components, Brownian motions)."""
    return _as_matrix(_noise_of(model, t, x), len(x))


def bounds(model: Model) -> tuple[Array, Array]:
    """The least and the greatest state."""
    lower, upper = (np.ravel(end).astype(float_type()) for end in inner_domain(unrolled(model)))
    return lower, upper


def is_bounded(model: Model) -> bool:
    return bool(np.isfinite(unrolled(model).domain).any())


def _at_ends(model: Model, rule: Callable[..., Array], origin: Array, x: Array) -> Array:
    """`x = rule(end, inward, origin, x)` for each finite end. `inward` is 1 for a lower end, and -1 for an upper."""
    if not is_bounded(model):
        return x
    ends = list(zip(bounds(model), (1, -1), strict=True))
    if not is_small(model):
        for end, sign in ends:
            x = jnp.where(np.isfinite(end), rule(np.where(np.isfinite(end), end, 0), sign, origin, x), x)
        return x
    entries = list(x)
    for end, sign in ends:
        for i in np.flatnonzero(np.isfinite(end)).tolist():
            entries[i] = rule(end[i], sign, origin[i], entries[i])
    return jnp.stack(entries)


def mirrored(model: Model, origin: Array, offset: Array) -> Array:
    """`offset`, with `origin + offset` reflected into the domain, component by component."""

    def reflect(end: Array, inward: int, origin: Array, offset: Array) -> Array:
        return (jnp.maximum if inward > 0 else jnp.minimum)(offset, 2 * (end - origin) - offset)

    return _at_ends(model, reflect, origin, offset)


def state_at(model: Model, origin: Array, offset: Array) -> Array:
    """`origin + offset` inside the domain, and a rounding away from its ends, where a root has no derivative."""

    def clamp(end: Array, inward: int, origin: Array, x: Array) -> Array:
        gap = jnp.finfo(x.dtype).eps * jnp.abs(jax.lax.stop_gradient(origin) - end)
        return jnp.maximum(x, end + gap) if inward > 0 else jnp.minimum(x, end - gap)

    return _at_ends(model, clamp, origin, origin + offset)


def ahead(model: Model, x: Array, move: Array) -> Array:
    return state_at(model, x, mirrored(model, x, move))


def increment(
    model: Model, t: Any, x: Array, step: Array, root: Array, normals: Array, signs: Array = None, stiff: bool = False
) -> Array:
    """The change of `x` over a `step` of time in which the Brownian motions move by `root * normals`.

    The drift is Heun's. State-dependent noise adds the terms of the weak Ito-Taylor expansion of order two, with
    random `signs` standing in for the Levy areas. Without them the result is the smooth part of the step, which
    guides linearise: it lacks the areas, and the term that cancels the mean of the normals' squares.

    Heun's step leaves a fast component too little variance: 8 % at half its time scale, and a third at the whole.
    For a `stiff` drift a third stage keeps that within 2 % up to the whole time scale.
    """
    first, last = just_inside(model, t, step)
    drift, moves = drift_of(model, first, x), root * normals
    if is_additive(model):
        kick = spread = _driven(_noise_of(model, t + step / 2, x), moves)
    else:
        noise, along = jax.linearize(lambda x: _noise_of(model, first, x), x)
        kick = _driven(noise, moves)

        def halfway(shift: Array) -> Array:
            return _noise_of(model, t + step / 2, ahead(model, x, drift * (step / 2) + shift))

        if signs is None:
            spread = _driven(halfway(0) + along(kick) / 2, moves)
        else:
            areas = root * 0.5**0.5 * signs
            aside = _driven(noise, areas)
            spread = _driven(0.75 * halfway(aside) + 0.25 * halfway(-aside), moves)
            spread += (_driven(along(kick), moves - areas) - root**2 * _ito_term(model, noise, along)) / 2
    later = drift_of(model, last, ahead(model, x, drift * step + kick))
    if stiff:
        later = drift_of(model, last, ahead(model, x, (2 * drift + later) * (step / 3) + kick))
    return (drift + later) * (step / 2) + spread


def _ito_term(model: Model, noise: Array, along: Callable[[Array], Array]) -> Array:
    """The sum over the noise's columns of each one's derivative along itself."""
    size, columns = sizes(model)

    def term(j: Array) -> Array:
        return _as_matrix(along(_as_matrix(noise, size)[:, j]), size)[:, j]

    return sum(map(term, range(columns))) if is_small(model) else jax.vmap(term)(jnp.arange(columns)).sum(0)
