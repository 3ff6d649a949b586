"""Maximum likelihood for a discretely observed diffusion, by Monte Carlo EM (Section 4.1)."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._bridges.tasks import Intervals
from .._numerics.backend import Devices, chosen_devices
from .._numerics.checks import check_count, warn
from .._numerics.random import as_key, seed_of
from .._numerics.records import is_abstract
from ..models._coefficients import Coefficients, with_leaves
from .em import MStep, Outcome, Sizes, first_basis, general_m_step, run_em, whitened
from .expectation import BATCH, Expectation, closed_terms, euler_terms, evaluate, expect, summed
from .likelihood import estimate
from .linear import LinearStatistics, linear_m_step, linear_places, statistics
from .optimise import check_optimizer
from .parameters import ParameterSpace, as_names, parameter_space
from .results import Fit, make_fit
from .series import as_series, check_informative, intervals_of
from .surrogate import Surrogate

_MOST_PATHS = 2**22
_ROUGH_ITERATIONS = 10
_EULER_ITERATIONS, _SWEEPS, _MOST_SWEPT = 20, 2, 12


def fit(
    key: Array,
    model: Coefficients,
    times: Any,
    values: Any = None,
    *,
    fixed: Iterable[str] = (),
    optimizer: Any = None,
    linear: Iterable[str] = (),
    max_iterations: int = 50,
    max_samples: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate the parameters, starting from the model's own and conditioning on each first value.

    An Euler-type fit gives a first guess, and EM goes on from there. A model with a closed-form density
    needs no bridges. A fit that does not converge warns, and says why in `message`.

    Args:
        times: Increasing numbers or dates (counted in years), or a pandas Series in place of both arguments.
        values: One for each time. Rows, or a list of arrays, are independent series.
        fixed: Names of parameters to hold at their values.
        optimizer: Any optax optimiser for the M-step; L-BFGS by default. It moves in units of about
            one standard error, so a learning rate near 0.1 suits Adam.
        linear: Names of parameters in which the drift is linear, for the closed-form M-step.
        max_samples: A cap on the bridges for each interval. Their number grows until the Monte Carlo
            error is a fortieth of a standard error.
        devices: Share the E-step among these, such as `jax.devices()` across hosts.

    Example:
        >>> import jaxbridge as jb
        >>> times = np.arange(1000) / 4
        >>> values = jb.simulate(jax.random.key(0), jb.models.CIR(1.0, 2.0, 0.5), 2.0, times)[0]
        >>> result = fit(jax.random.key(1), jb.models.CIR(), times, values)
        >>> result.converged, round(result.params["sigma"], 1)
        (True, 0.5)
    """
    key = as_key(key)
    check_concrete("fit", model, times, values)
    series = as_series(model, times, values)
    intervals, space = intervals_of(series), parameter_space(model.params, model.constraints, fixed)
    count = len(intervals.duration)
    check_informative([one.values for one in series], count, len(space.names))
    check_optimizer(optimizer)
    iterations = check_count("max_iterations", max_iterations)
    most = check_count("max_samples", max(_MOST_PATHS // count, BATCH) if max_samples is None else max_samples)
    shared = () if devices is None else chosen_devices(devices)
    outcome = _maximise(
        seed_of(key),
        model,
        space,
        intervals,
        Sizes(BATCH, most),
        iterations,
        linear,
        optimizer,
        shared,
        progress,
    )
    warn_unless_converged(outcome)
    fitted = model.with_params(space.params(outcome.vector))
    terms, variance = estimate(jax.random.fold_in(key, 1), fitted, intervals)
    likelihood = np.sum(np.asarray(terms), dtype=np.float64), np.sqrt(np.sum(np.asarray(variance)))
    return make_fit(fitted, space, outcome, likelihood, series, count, "points")


def _maximise(
    seed: Array,
    model: Coefficients,
    space: ParameterSpace,
    intervals: Intervals,
    sizes: Sizes,
    iterations: int,
    linear: Iterable[str] = (),
    optimizer: Any = None,
    devices: Devices = (),
    progress: bool = False,
) -> Outcome:
    latest: list[Expectation] = []

    def with_bridges(vector: np.ndarray, samples: int) -> Surrogate:
        latest[:] = [expect(seed, with_leaves(model, space.params(vector)), intervals, samples, devices)]
        return Surrogate(functools.partial(evaluate, latest[0]), space, vector)

    maximiser = _m_step_for(lambda: latest[0], model, space, intervals, linear, optimizer)
    closed = model.closed_forms.log_transition_density is not None and not as_names(linear)
    expectation = _direct(closed_terms, model, space, intervals) if closed else with_bridges
    guess, basis = _first_guess(model, space, intervals)
    outcome = run_em(expectation, maximiser, guess, basis, sizes, iterations, progress)
    start = space.vector(model.params)
    # A rough guess may lead onto a plateau, such as that of endlessly fast reversion. There the errors are huge.
    if np.all(np.sqrt(np.diag(outcome.covariance)) < 2 * space.room(outcome.vector)) or np.array_equal(guess, start):
        return outcome
    if len(outcome.history) == iterations:
        return outcome
    other = run_em(expectation, maximiser, start, first_basis(space, start), sizes, iterations, progress)
    heights = [one.history[-1].log_likelihood if one.history else -np.inf for one in (outcome, other)]
    return other if heights[1] > heights[0] + 0.1 else outcome


def rough_fit(
    seed: Array, model: Coefficients, space: ParameterSpace, intervals: Intervals
) -> tuple[np.ndarray, np.ndarray]:
    """An estimate good to a fraction of a standard error, and a square root of its covariance."""
    outcome = _maximise(seed, model, space, intervals, Sizes(BATCH, BATCH), _ROUGH_ITERATIONS)
    if np.isfinite(outcome.covariance).all():
        return outcome.vector, np.linalg.cholesky(outcome.covariance)
    start = space.vector(model.params)
    vector = np.where(space.room(outcome.vector) < 0.01 * space.room(start), start, outcome.vector)
    return vector, first_basis(space, vector)


def check_concrete(name: str, *inputs: Any) -> None:
    if is_abstract(inputs):
        raise ValueError(f"{name} plans on the host, and cannot run under jit, grad or vmap. log_likelihood can.")


def warn_unless_converged(outcome: Outcome) -> None:
    if outcome.failure:
        warn(f"The fit did not converge. {outcome.failure}")


def _direct(
    terms: Callable[..., Array], model: Coefficients, space: ParameterSpace, intervals: Intervals
) -> Callable[[np.ndarray, int], Surrogate]:
    """The E-step of a likelihood with nothing missing."""
    data = jax.device_put(intervals)
    return lambda vector, _: Surrogate(lambda params: summed(terms, with_leaves(model, params), data), space, vector)


def _first_guess(model: Coefficients, space: ParameterSpace, intervals: Intervals) -> tuple[np.ndarray, np.ndarray]:
    """The Euler fit, and a basis of its standard errors."""
    euler = _direct(euler_terms, model, space, intervals)
    start = vector = space.vector(model.params)
    # Newton's method from afar may slide into a constraint: theta (mu - x) with the wrong mu sends theta
    # to zero. One parameter at a time does not.
    for place in list(range(len(start))) * _SWEEPS * (len(start) <= _MOST_SWEPT):
        vector = _along(euler(vector, 0), place)
    outcome = run_em(euler, general_m_step(None), vector, first_basis(space, vector), Sizes(), _EULER_ITERATIONS, False)
    if np.any(space.room(outcome.vector) < 1e-3 * space.room(start)):  # the exact fit may yet stay clear of it
        return start, first_basis(space, start)
    return outcome.vector, outcome.basis


def _along(surrogate: Surrogate, place: int) -> np.ndarray:
    space, vector = surrogate.space, surrogate.vector
    column = first_basis(space, vector)[:, [place]]
    curvature = (surrogate.score - surrogate.q(vector + column[:, 0])[1]) @ column[:, 0]
    if not np.isfinite(curvature):
        return vector
    return general_m_step(None)(surrogate, column / np.sqrt(max(abs(curvature), 1e-6)))


def _m_step_for(
    expectation: Callable[[], Expectation],
    model: Coefficients,
    space: ParameterSpace,
    intervals: Intervals,
    linear: Iterable[str],
    optimizer: Any,
) -> MStep:
    if not as_names(linear):
        return general_m_step(optimizer)
    return linear_m_step(expectation, linear_places(model, space, linear, intervals.start), optimizer)


def e_step(
    key: Array,
    model: Coefficients,
    times: Any,
    values: Any = None,
    *,
    num_samples: int = 64,
    devices: Sequence[Any] | None = None,
) -> Expectation:
    """Draw `num_samples` weighted bridges for every interval, at the model's parameters."""
    check_concrete("e_step", key, model, times, values)
    intervals = intervals_of(as_series(model, times, values))
    shared = () if devices is None else chosen_devices(devices)
    return expect(seed_of(key), model, intervals, check_count("num_samples", num_samples), shared)


def _surrogate(expectation: Expectation, fixed: Iterable[str]) -> Surrogate:
    if not isinstance(expectation, Expectation):
        raise ValueError(f"Pass the result of e_step, not {expectation!r}.")
    model = expectation.model
    space = parameter_space(model.params, model.constraints, fixed)
    return Surrogate(functools.partial(evaluate, expectation), space, space.vector(model.params))


def m_step(
    expectation: Expectation, *, fixed: Iterable[str] = (), optimizer: Any = None, linear: Iterable[str] = ()
) -> Any:
    """The model at the maximum of q, the expected log-likelihood of the bridges. The options are `fit`'s."""
    surrogate = _surrogate(expectation, fixed)
    check_optimizer(optimizer)
    model, space = expectation.model, surrogate.space
    basis = first_basis(space, surrogate.vector)
    basis = whitened(surrogate.informations(basis)[0], basis)
    maximiser = _m_step_for(lambda: expectation, model, space, expectation._intervals, linear, optimizer)
    return model.with_params(space.params(maximiser(surrogate, basis)))


def linear_statistics(expectation: Expectation, linear: Iterable[str]) -> LinearStatistics:
    """H, B and G for the named parameters, in which the drift must be linear. B⁻¹ H maximises q."""
    surrogate = _surrogate(expectation, ())
    places = linear_places(expectation.model, surrogate.space, linear, expectation._intervals.start)
    return statistics(expectation, surrogate, surrogate.vector, places)
