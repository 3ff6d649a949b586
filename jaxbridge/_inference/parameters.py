"""The free parameters of a fit, as one vector."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import numpy as np

from .._runtime import check_choice, float_type, is_traced
from .._sde import Bounds, Model, named_values, with_leaves


def as_function(model: Model) -> tuple[Any, Callable[[Any], Any]]:
    """Inside compiled code: all parameters as one vector, and the model as a function of that."""
    flat, unravel = jax.flatten_util.ravel_pytree(model.params)
    return flat, lambda flat: with_leaves(model, unravel(flat))


def with_free(model: Model, free: Any, vector: Any) -> Any:
    """Likewise, `model` with `vector` at the places `free` among its parameters."""
    flat, rebuild = as_function(model)
    return rebuild(flat.at[free].set(vector))


def flattened(params: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(np.ravel(leaf) for leaf in jax.tree.leaves(params))])


def unflattened(params: Any, flat: Any) -> Any:
    """Undo `flattened`, for a tree like `params`."""
    leaves, structure = jax.tree.flatten(params)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    return jax.tree.unflatten(
        structure, (flat[end - np.size(x) : end].reshape(np.shape(x)) for x, end in zip(leaves, ends, strict=True))
    )


class ParameterSpace(NamedTuple):
    template: Any  # all parameters, the fixed ones at their values
    free: np.ndarray  # the place of each free number among all of them
    names: tuple[str, ...]
    owners: tuple[str, ...]  # the top-level name that each belongs to
    lower: np.ndarray
    upper: np.ndarray

    def vector(self, params: Any) -> np.ndarray:
        return flattened(params)[self.free]

    def params(self, vector: Any, others: float | None = None) -> Any:
        """The pytree with these free values. The rest keep theirs, or are set to `others`."""
        flat: Any = flattened(self.template)
        flat = flat if others is None else np.full(len(flat), others)
        if is_traced(vector):
            flat = jax.numpy.asarray(flat).at[self.free].set(vector)
        else:
            flat[self.free] = vector
        tree = unflattened(self.template, flat.astype(float_type()))
        return {name: tree[name] for name in self.template} if isinstance(tree, dict) else tree

    def only(self, kept: np.ndarray, vector: np.ndarray) -> "ParameterSpace":
        """With the others fixed at their values in `vector`."""
        names, owners = (tuple(itertools.compress(x, kept)) for x in (self.names, self.owners))
        return ParameterSpace(self.params(vector), self.free[kept], names, owners, self.lower[kept], self.upper[kept])

    def first_basis(self, vector: np.ndarray) -> np.ndarray:
        """A tenth of each number's size, which stands in for its standard error until that is measured."""
        return np.diag(0.1 * np.minimum(self.room(vector), np.where(vector == 0, 0.1, np.abs(vector))))

    def room(self, vector: np.ndarray) -> np.ndarray:
        """The scale on which each number feels its constraint; infinite without one."""
        with np.errstate(divide="ignore"):
            return 1 / (1 / (vector - self.lower) + 1 / (self.upper - vector))

    def ahead(self, vector: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The distance to the bound that each entry of `step` heads for."""
        return np.where(step < 0, vector - self.lower, self.upper - vector)

    def moved(self, vector: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`vector + step`, kept inside the constraints, and its slope in `step`.

        A step is straight for half of the way to a bound, so that it can follow a straight ridge of the
        likelihood. From there on it approaches the bound exponentially.
        """
        gap = self.ahead(vector, step)
        with np.errstate(all="ignore"):
            slope = np.exp(np.clip(1 - 2 * np.abs(step) / gap, -20, 0))
            approaching = np.where(step < 0, self.lower + gap * slope / 2, self.upper - gap * slope / 2)
        return np.where(slope < 1, approaching, vector + step), slope

    def holds(self, vectors: np.ndarray) -> np.ndarray:
        """Whether each number lies inside its constraint."""
        return (vectors > self.lower) & (vectors < self.upper)

    def places(self, names: Iterable[str]) -> np.ndarray:
        """Where the numbers under these top-level names lie in the vector."""
        names = as_names(names)
        for name in names:
            check_choice("free parameter", name, dict.fromkeys(self.owners))
        return np.flatnonzero(np.isin(self.owners, names))


def coordinates(basis: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A step, or columns of them, in terms of the columns of `basis`. Its rows may differ in scale without limit."""
    sizes = np.linalg.norm(basis, axis=1)
    return np.linalg.solve(basis / sizes[:, None], (steps.T / sizes).T)


def as_names(names: Any) -> list[str]:
    if isinstance(names, Mapping):
        raise ValueError("Give parameter names only, and set their values with model.with_params(...).")
    return [names] if isinstance(names, str) else list(names)


def parameter_space(params: Any, constraints: Mapping[str, Bounds], fixed: Iterable[str] = ()) -> ParameterSpace:
    groups = params if isinstance(params, dict) else {"params": params}
    fixed = as_names(fixed)
    for name in fixed:
        check_choice("parameter", name, groups)
    template = jax.tree.map(np.asarray, params)
    names = list(named_values(params))
    owners = [name for name in sorted(groups) for _ in flattened(groups[name])]
    # JAX sorts the names; tables keep the user's order.
    free = [place for name in groups if name not in fixed for place, owner in enumerate(owners) if owner == name]
    if not free:
        raise ValueError("There is nothing to estimate: the model has no free parameters. Give it params.")
    lower, upper = np.array([constraints.get(owners[place], (-np.inf, np.inf)) for place in free], float).T
    ordered = {name: template[name] for name in params} if isinstance(params, dict) else template
    return ParameterSpace(
        ordered, np.array(free), tuple(names[i] for i in free), tuple(owners[i] for i in free), lower, upper
    )
