"""Counter-based random draws that XLA fuses into the loops that use them.

The bits are Threefry-2x32 with all 20 rounds (Salmon et al. 2011), JAX's own default generator,
written inline because `jax.random` runs it as a loop that is not fused. A *seed* is a Threefry key:
two 32-bit words drawn from the user's key.

XLA's CPU back end gives a fused loop one output, so the two normals of a Box-Muller pair travel as
the real and imaginary parts of one complex array.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime import Array, float_type, is_traced, short_loop
from .elementary import cosine_and_sine, minus_two_log

_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)
_PARITY = np.uint32(0x1BD11BDA)
_DERIVED = np.uint32(0xFFFFFFFF)  # a row that no draw uses


def _four_rounds(left: Array, right: Array, rotations: Any) -> tuple[Array, Array]:
    for bits in rotations:
        left = left + right
        right = ((right << bits) | (right >> (32 - bits))) ^ left
    return left, right


def threefry(seed: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Encrypt the counters (`left`, `right`) under `seed`."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    left, right = left + keys[0], right + keys[1]
    for group in range(5):
        left, right = _four_rounds(left, right, _ROTATIONS[group % 2])
        left = left + keys[(group + 1) % 3]
        right = right + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return left, right


def as_key(key: Any) -> Array:
    """A typed key from a typed or an old-style one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype is not None and dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError(
        f"The first argument must be one JAX random key, such as jax.random.key(0), not {key!r}. "
        "Use jax.vmap for an array of keys."
    )


@jax.jit
def _first_words(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def seed_of(key: Any) -> Array:
    """`jax.random.bits(key, (2,))`. The host works out those of JAX's default generator, and spares a compilation."""
    key = as_key(key)
    if is_traced(key) or str(jax.random.key_impl(key)) != "threefry2x32" or not jax.threefry_partitionable.value:
        return _first_words(key)
    with jax.core.eval_context():
        words = np.asarray(jax.random.key_data(key))
    left, right = threefry(words, np.zeros(2, np.uint32), np.arange(2, dtype=np.uint32))
    return left ^ right


def derive(seed: Array, index: Any) -> Array:
    """The independent seed number `index` under `seed`: `threefry` of `index` and a reserved row.

    On the host, `index` may be an array.
    """
    if is_traced(seed, index):
        return _derive(seed, index)
    counters = np.asarray(index).astype(np.uint32)[..., None]
    return np.concatenate(threefry(np.asarray(seed), counters, np.full_like(counters, _DERIVED)), axis=-1)


@jax.jit
def _derive(seed: Array, index: Any) -> Array:
    """It is a loop, because XLA would copy the inline form into every use and compile each copy."""
    words = jnp.arange(2)

    def advance(group: Array, state: Array) -> Array:
        left, right = _four_rounds(state[0], state[1], [jnp.where(group % 2 == 0, *bits) for bits in _ROTATIONS.T])
        turn = lax.rem(group + 1 + words, 3)
        keys = jnp.where(turn == 0, seed[0], jnp.where(turn == 1, seed[1], seed[0] ^ seed[1] ^ _PARITY))
        return keys + jnp.where(words == 0, left, right + (group + 1).astype(jnp.uint32))

    counters = jnp.where(words == 0, jnp.asarray(index).astype(jnp.uint32), _DERIVED)
    return short_loop(0, 5, advance, seed + counters)


def _words(seed: Array, row: Any, shape: tuple[int, ...], first: Any = 0) -> tuple[Array, Array]:
    counters = lax.iota(jnp.uint32, int(np.prod(shape))).reshape(shape) + jnp.asarray(first).astype(jnp.uint32)
    return threefry(seed, counters, jnp.asarray(row).astype(jnp.uint32))


def _unit_interval(high: Array, low: Array) -> Array:
    """Uniform on (0, 1]. Converting the whole word keeps every bit of the values near zero."""
    if float_type() == np.float32:
        return high.astype(jnp.float32) * 2.0**-32 + 2.0**-33
    return (high.astype(jnp.float64) + (low.astype(jnp.float64) + 0.5) * 2.0**-32) * 2.0**-32


def uniforms(seed: Array, row: Any, shape: tuple[int, ...], first: Any = 0) -> Array:
    """Uniform draws on (0, 1]: those of a `row` of the seed from number `first` on. Rows broadcast with `shape`."""
    return _unit_interval(*_words(seed, row, shape, first))


def uniform_pairs(seed: Array, row: Any, shape: tuple[int, ...], first: Any = 0) -> tuple[Array, Array]:
    """Two independent arrays of `uniforms`. In float32 they cost as much as one."""
    if float_type() == np.float64:
        return uniforms(derive(seed, 0), row, shape, first), uniforms(derive(seed, 1), row, shape, first)
    left, right = _words(seed, row, shape, first)
    return _unit_interval(left, left), _unit_interval(right, right)


def exponential_pairs(seed: Array, row: Any, shape: tuple[int, ...]) -> list[Array]:
    """Two independent arrays of standard exponential draws."""
    return [minus_two_log(uniform) / 2 for uniform in uniform_pairs(seed, row, shape)]


def normal_pairs(seed: Array, row: Any, shape: tuple[int, ...], first: Any = 0) -> Array:
    """Complex draws whose parts are independent standard normals, from 32 bits each (64 in float64)."""
    if float_type() == np.float64:
        uniform, turn = uniform_pairs(seed, row, shape, first)
        radius, angle = jnp.sqrt(minus_two_log(uniform)), 2 * np.pi * turn
        return lax.complex(radius * jnp.cos(angle), radius * jnp.sin(angle))
    radial, angular = _words(seed, row, shape, first)
    radius = jnp.sqrt(minus_two_log(_unit_interval(radial, angular)))
    # The top bit picks a half circle, and the others a place on it.
    radius = jnp.where(lax.bitcast_convert_type(angular, jnp.int32) < 0, -radius, radius)
    angle = lax.bitcast_convert_type(angular << np.uint32(1), jnp.int32).astype(jnp.float32) * (np.pi / 2**32)
    cosine, sine = cosine_and_sine(angle)
    return lax.complex(radius * cosine, radius * sine)


def unpair(pairs: Array, count: int) -> Array:
    """The first `count` of the real parts followed by the imaginary parts, along the last axis."""
    return jnp.concatenate([pairs.real, pairs.imag], axis=-1)[..., :count]


def normals(seed: Array, row: Any, shape: tuple[int, ...]) -> Array:
    return unpair(normal_pairs(seed, row, (*shape[:-1], (shape[-1] + 1) // 2)), shape[-1])


def tagged_normals(seed: Array, row: Any, numbers: Array) -> Array:
    """One standard normal for each of the `numbers` in a row of the seed. Its lowest bit is a fair coin of its own.

    Real draws waste half of Box-Muller's pair, but XLA reads a part of a complex array by scalar code.
    """
    radial, angular = _words(seed, row, (), numbers)
    radius = jnp.sqrt(minus_two_log(_unit_interval(radial, angular)))
    angle = lax.bitcast_convert_type(angular, jnp.int32).astype(radius.dtype) * (np.pi / 2**32)
    normal = radius * (cosine_and_sine(angle)[1] if radius.dtype == np.float32 else jnp.sin(angle))
    return _with_coins(normal, angular)


def joined_normals(first: Array, second: Array) -> Array:
    """The `tagged_normals` of a step that is made of two. It keeps the first one's coins."""
    return _with_coins((first + second) * 0.5**0.5, _bits(first))


def _with_coins(normals: Array, words: Array) -> Array:
    bits = _bits(normals)
    return lax.bitcast_convert_type((bits >> 1 << 1) | (words & 1).astype(bits.dtype), normals.dtype)


def tag_signs(normals: Array) -> Array:
    """The coins of `tagged_normals`, as 1 or -1."""
    return 1 - 2 * (_bits(normals) & 1).astype(normals.dtype)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))
