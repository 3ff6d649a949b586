"""The two halves of EM, for a loop of the user's own."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from jax import Array

from .._numerics import seed_of
from .._observations import (
    as_series,
    intervals_of,
)
from .._runtime import (
    check_concrete,
    check_count,
    chosen_devices,
    running_on,
    shows_wait,
)
from .._sde import Model, check_scalar
from . import em, exact
from .parameters import parameter_space
from .rounding import warn_of_rounding
from .splicing import check_inference_method, warn_if_unused


@shows_wait
def e_step(
    key: Array,
    model: Model,
    times: Any,
    values: Any = None,
    *,
    num_samples: int = 64,
    method: str = "auto",
    devices: Sequence[Any] | None = None,
) -> em.Expectation:
    """Draw `num_samples` weighted bridges for every interval, at the model's parameters. See `fit` for `method`."""
    check_inference_method(method)
    check_scalar(model, "e_step")
    check_concrete("e_step", key, model, times, values)
    intervals = intervals_of(as_series(model, times, values))
    warn_of_rounding(model, intervals)
    shared = () if devices is None else chosen_devices(devices)
    with running_on(shared):
        expectation = exact.scalar.expect(
            seed_of(key), model, intervals, check_count("num_samples", num_samples), shared, method
        )
    warn_if_unused(method, expectation.num_handed_over, len(intervals.duration))
    return expectation


def _surrogate(expectation: em.Expectation, fixed: Iterable[str]) -> em.Surrogate:
    if not isinstance(expectation, em.Expectation):
        raise ValueError(f"Pass the result of e_step, not {expectation!r}.")
    model = expectation.model
    space = parameter_space(model.params, model.constraints, fixed)
    return em.Surrogate(functools.partial(em.evaluate, expectation), space, space.vector(model.params))


@shows_wait
def m_step(
    expectation: em.Expectation, *, fixed: Iterable[str] = (), optimizer: Any = None, linear: Iterable[str] = ()
) -> Any:
    """The model at the maximum of q, the expected log-likelihood of the bridges. The options are `fit`'s."""
    surrogate = _surrogate(expectation, fixed)
    em.check_optimizer(optimizer)
    model, space = expectation.model, surrogate.space
    basis = em.first_basis(space, surrogate.vector)
    basis = basis @ em.whitening(surrogate.informations(basis)[0], basis)
    maximiser = exact.scalar.m_step_for(lambda: expectation, model, space, expectation._intervals, linear, optimizer)
    return model.with_params(space.params(maximiser(surrogate, basis)))


def linear_statistics(expectation: em.Expectation, linear: Iterable[str]) -> em.LinearStatistics:
    """H, B and G for the named parameters, in which the drift must be linear. B⁻¹ H maximises q."""
    surrogate = _surrogate(expectation, ())
    places = em.linear_places(expectation.model, surrogate.space, linear, expectation._intervals.start)
    return em.statistics(expectation, surrogate, surrogate.vector, places)
