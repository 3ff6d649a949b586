"""Typed pytree records, and work on their rows."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_traced

_T = TypeVar("_T")
Array: TypeAlias = Any  # of JAX or, on the host, of NumPy; the two have no common type


def static(**options: Any) -> Any:
    """A record field that belongs to the pytree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[_T]) -> type[_T]:
    """Make `cls` a frozen dataclass and a pytree."""
    inherits_repr = cls.__repr__ is not object.__repr__
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=not inherits_repr)(cls))


class Deferred:
    """What a `lazy_record` holds in place of a field's `value`, which is worked out when the field is read."""

    @property
    def value(self) -> Any:
        raise NotImplementedError


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def lazy_record(cls: type[_T]) -> type[_T]:
    """A `record` whose fields may be `Deferred`. As a pytree it holds them as they are."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    data, fixed = ([f.name for f in dataclasses.fields(made) if bool(f.metadata) == kind] for kind in (False, True))

    def read(self: Any, name: str) -> Any:
        held = object.__getattribute__(self, name)
        return held.value if isinstance(held, Deferred) else held

    def flatten(self: Any) -> tuple[list, tuple]:
        held = vars(self)
        return [(jax.tree_util.GetAttrKey(name), held[name]) for name in data], tuple(held[name] for name in fixed)

    def unflatten(statics: tuple, children: Any) -> Any:
        return made(**dict(zip(data + fixed, (*children, *statics), strict=True)))

    made.__getattribute__ = read
    jax.tree_util.register_pytree_with_keys(made, flatten, unflatten)
    return made


def to_host(tree: _T) -> _T:
    return jax.tree.map(np.asarray, tree)


def select_rows(tree: _T, rows: Any) -> _T:
    """These rows of every leaf. A NumPy array cannot take a traced index by itself."""
    return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if is_traced(rows) else leaf)[rows], tree)


def joined_rows(trees: Iterable[Any]) -> Any:
    """A host's trees, one after another along the first axis of every leaf."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def either(condition: Array, one: _T, other: _T) -> _T:
    """`jnp.where` for whole trees."""
    return jax.tree.map(lambda *both: jnp.where(condition, *both), one, other)


def power_of_two(count: float) -> int:
    """The least power of two not below `count`. Padding to it keeps compiled shapes few."""
    return 1 << max(int(np.ceil(count)) - 1, 0).bit_length()


def capacity(count: int, close: bool = False) -> int:
    """The length that arrays for a series of `count` intervals are padded to, so that like series share programs.

    It doubles from step to step, and the steps lie away from the round numbers that lengths cluster at. Where
    padding costs as much as data, `close` steps keep it near a seventh.
    """
    return min(base * power_of_two(count / base) for base in ((11, 14, 18) if close else (11,)))


def padded_rows(tree: _T, size: int) -> _T:
    """A host's arrays, lengthened to `size` rows by repeating the last one."""
    return jax.tree.map(lambda leaf: leaf[padded_indices(np.arange(len(leaf)), size)], to_host(tree))


def padded_indices(indices: np.ndarray, size: int) -> np.ndarray:
    """`indices` lengthened to `size` by repeating the last one."""
    return indices[np.minimum(np.arange(size), len(indices) - 1)]


def in_chunks(tree: _T, size: int) -> _T:
    """Split the leading axis of every leaf into (chunks, size), repeating the last row as padding."""

    def split(leaf: jax.Array) -> jax.Array:
        padding = [(0, -len(leaf) % size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(-1, size, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def from_chunks(tree: _T, count: int) -> _T:
    """Undo `in_chunks` for `count` rows."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], tree)
