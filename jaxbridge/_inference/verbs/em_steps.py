"""The two halves of EM, for a loop of the user's own."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from jax import Array

from ..._numerics import seed_of
from ..._runtime import check_concrete, check_effort, check_result, chosen_devices, reads_model, running_on, verb
from ..._sde import Model
from .. import em
from ..likelihoods import Purpose, choose, serving
from ..parameters import as_names, parameter_space
from ..problem import as_problem
from ..splicing import check_inference_method, warn_if_unused
from .posing import warn_of


@verb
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
    """The E-step of EM: draw weighted bridges for every interval, at the model's parameters.

    `fit` alternates this with `m_step`, and also accelerates and stops the iteration.

    For a model with components or with time the bridges are guided proposals, whose normals are held, and q is the
    log-likelihood that they estimate. Where that needs no draws, as for a linear model or one that absorbs or wraps
    around, nothing is missing, and q is the log-likelihood itself.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion` with parameters, or one of `jaxbridge.models`.
        times: Increasing numbers or dates, or a pandas Series in place of both `times` and `values`.
        values: One for each time, or a row of components. Rows, or a list of arrays, are independent series.
        num_samples: Bridges for each interval. It is rounded up to whole batches.
        method: "auto", "crossing" or "approximate", as for `fit`.
        devices: Share the bridges among these.

    Returns:
        An `Expectation`, for `m_step` or `linear_statistics`.

    Raises:
        ValueError: On the data that `fit` refuses, under `jit`, and if a coefficient jumps where q has no gradient.

    References:
        Bladt and Sørensen (2014), Section 4.1.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> jb.e_step(key, model, times, values)
        Expectation(Diffusion(a=2, b=1), intervals=499, num_samples=64)
    """
    check_inference_method(method)
    check_concrete("e_step", key, model, times, values)
    samples, shared = check_effort("num_samples", num_samples), () if devices is None else chosen_devices(devices)
    (problem := as_problem(model, times, values, method=method, samples=samples, devices=shared)).check()
    row = serving(problem, imputing=True)[0]
    if row.misses_jumps(problem):
        raise ValueError("The M-step needs a gradient, which misses what a jump in a coefficient contributes. Use fit.")
    with running_on(shared), problem.for_value(None):
        likelihood: Any = choose(problem, Purpose.CLIMB if row.imputes else Purpose.VALUE, imputing=True)
        expectation = likelihood.expectation(seed_of(key), problem, samples)
    warn_of(likelihood.doubts)
    warn_if_unused(method, expectation.num_handed_over, problem.num_intervals)
    return expectation


def _surrogate(expectation: em.Expectation, fixed: Iterable[str]) -> em.Surrogate:
    check_result("expectation", expectation, em.Expectation, "e_step")
    model = expectation.model
    space = parameter_space(model.params, model.constraints, fixed)
    return em.Surrogate(functools.partial(em.evaluate, expectation), space, space.vector(model.params))


@verb
def m_step(
    expectation: em.Expectation, *, fixed: Iterable[str] = (), optimizer: Any = None, linear: Iterable[str] = ()
) -> Any:
    """The M-step of EM: maximise q, the expected log-likelihood of the bridges that `e_step` drew.

    Args:
        expectation: From `e_step`.
        fixed: Names of parameters to hold at the model's values.
        optimizer: Any optax optimiser for the M-step; L-BFGS by default. It moves in units of about one standard error,
            so a learning rate near 0.1 suits Adam.
        linear: Names of parameters in which the drift is linear, for the closed-form M-step.

    Returns:
        The model at the maximum.

    Raises:
        ValueError: If `expectation` is something else, a name is unknown, or the drift is not linear in `linear`.

    References:
        Bladt and Sørensen (2014), Section 4.1.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> model = model.with_params(a=1.0)
        >>> for _ in range(3):
        ...     model = jb.m_step(jb.e_step(key, model, times, values))
        >>> round(float(model.params["a"] / model.params["b"]))  # the long-run mean
        2
    """
    surrogate = _surrogate(expectation, fixed)
    em.check_optimizer(optimizer)
    basis = (space := surrogate.space).first_basis(surrogate.vector)
    basis = basis @ em.whitening(surrogate.informations(basis)[0], basis)
    if as_names(linear):
        places = em.linear_places(expectation, space, linear)
        vector = em.linear_m_step(expectation, surrogate, basis, places, optimizer)
    else:
        vector = em.m_step(surrogate, basis, optimizer)
    return expectation.model.with_params(space.params(vector))


@reads_model
def linear_statistics(expectation: em.Expectation, linear: Iterable[str]) -> em.LinearStatistics:
    r"""The statistics that give q in closed form, for parameters α in which the drift is linear.

    .. math:: q(\alpha) = \alpha^\top H - \frac{1}{2} \alpha^\top B\,\alpha + G

    Args:
        expectation: From `e_step`.
        linear: The names of those parameters. The diffusion coefficient must not depend on them.

    Returns:
        The `LinearStatistics`. B⁻¹ H maximises q.

    Raises:
        ValueError: If `expectation` is something else, or the drift is not jointly linear in those parameters.

    References:
        Bladt and Sørensen (2014), Section 4.1.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> statistics = jb.linear_statistics(jb.e_step(key, model, times, values), ["a", "b"])
        >>> a, b = np.linalg.solve(statistics.B, statistics.H)
        >>> round(a / b)  # the long-run mean
        2
    """
    surrogate = _surrogate(expectation, ())
    places = em.linear_places(expectation, surrogate.space, linear)
    return em.statistics(expectation, surrogate, surrogate.vector, places)
