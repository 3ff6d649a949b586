"""Parameters as the user wrote them. JAX sorts the keys of a dict, and takes only arrays as leaves."""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Held:
    """A leaf that is no parameter, such as a network's activation. It belongs to the tree's structure."""

    value: Any

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        return self.value(*inputs, **named)

    def __bool__(self) -> bool:
        return bool(self.value)


def holding_settings(params: Any) -> Any:
    """With all but the numbers in any Equinox module `Held`."""

    def is_module(node: Any) -> bool:
        return any(kind.__module__.startswith("equinox.") for kind in type(node).__mro__)

    def held(leaf: Any) -> Any:
        return leaf if hasattr(leaf, "dtype") or isinstance(leaf, float) else Held(leaf)

    return jax.tree.map(lambda node: jax.tree.map(held, node) if is_module(node) else node, params, is_leaf=is_module)


def order_of(tree: Any) -> Any:
    """The keys of a tree's dicts in their order, or None if it has no dict."""
    if type(tree) is dict:
        return tuple((name, order_of(value)) for name, value in tree.items())
    inner = tuple(enumerate(map(order_of, tree))) if isinstance(tree, list | tuple) else ()
    return inner if any(child for _, child in inner) else None


def in_order(tree: Any, order: Any) -> Any:
    """With its dicts in this order. Keys that the order lacks come last."""
    if not order:
        return tree
    inner = dict(order)
    if type(tree) is dict:
        return {name: in_order(tree[name], inner.get(name)) for name in inner | tree if name in tree}
    if not isinstance(tree, list | tuple):
        return tree
    return getattr(tree, "_make", type(tree))([in_order(child, inner.get(place)) for place, child in enumerate(tree)])


def presented(params: Any, order: Any) -> Any:
    """As a user's function gets them."""

    def is_held(node: Any) -> bool:
        return isinstance(node, Held)

    if any(map(is_held, jax.tree.leaves(params, is_held))):
        params = jax.tree.map(lambda leaf: leaf.value if is_held(leaf) else leaf, params, is_leaf=is_held)
    return in_order(params, order)
