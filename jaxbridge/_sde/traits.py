"""What the library reads off a model, and the variants of it that the algorithms work with."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from .._runtime import (
    float_type,
    lowers_in_float64,
)
from .model import Model, copied, diffusion_at, drift_at, ends_at, period_of, reflects
from .structure import retraced


def state_shape(model: Model) -> tuple[int, ...]:
    return model._structure.state_shape


def is_linear(model: Model) -> bool:
    """Whether the process is Gaussian: its drift is affine in the state, its noise additive, and it has no bounds."""
    structure = model._structure
    return structure.additive and structure.affine and reflects(model) and not np.isfinite(structure.domain).any()


def is_constant(model: Model) -> bool:
    """Whether it is Brownian motion with a drift, between ends that stand still."""
    return model._structure.is_constant


def may_jump(model: Model) -> bool:
    """Whether a coefficient compares or rounds the state, and so may be discontinuous in it."""
    return model._structure.may_jump


def is_additive(model: Model) -> bool:
    """Whether the diffusion coefficient is written without the state."""
    return model._structure.additive


def unrolled(model: Model) -> Any:
    """A periodic model on the whole line, where its coefficients repeat. Any other stays as it is."""
    if period_of(model) is None:
        return model
    return copied(model, domain=(-np.inf, np.inf))


def epoch_of(model: Model) -> int | None:
    """The year from whose 1 January the model's t counts, if it has met dated data."""
    return model._structure.drift.epoch


def with_epoch(model: Any, year: int | None) -> Any:
    """The model with its dated covariates on the clock that starts on 1 January of `year`."""
    if year in (None, epoch_of(model)) or not model.time_dependent:
        return model
    structure = model._structure
    names = [name for name in ("drift", "diffusion", "ends") if getattr(structure, name)]
    dated = copied(model, **{name: dataclasses.replace(getattr(structure, name), epoch=year) for name in names})
    dated._structure = retraced(dated._structure, model.params)
    return dated


def breaks_of(model: Model) -> np.ndarray:
    """The times at which a coefficient jumps or bends, in order."""
    return np.frombuffer(model._structure.breaks)


def digest_of(model: Model) -> str:
    """Of the programs of its functions, and of its breaks. The catalogue's closed forms go by the release."""
    structure = model._structure
    return hashlib.sha256(
        "".join(function.digest for function in structure.functions).encode() + structure.breaks
    ).hexdigest()


def with_leaves(model: Model, params: Any) -> Any:
    """`with_params` without its checks and conversions, for inner loops."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(params))


def works_in_float64(model: Model) -> bool:
    """Whether a verb may switch to float64 with this model."""
    leaves, tree = jax.tree.flatten(model)
    return _lowers_in_float64(tree, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=64)
def _lowers_in_float64(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> bool:
    def use(model: Model, x: Array) -> list[Array]:
        forms, results = model.closed_forms, [drift_at(model, x.sum(), x), diffusion_at(model, x.sum(), x)]
        results.append(ends_at(model, x.sum()))
        if forms.log_transition_density is not None:
            results.append(forms.log_transition_density(x, x, x, model.params))
        return results

    model = jax.tree.unflatten(tree, [np.zeros(shape, float_type()) for shape in shapes])
    return lowers_in_float64(use, model, np.ones((1, *state_shape(model)), float_type()))
