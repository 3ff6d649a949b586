"""Diffusions seen through noisy integrals over intervals (Section 4.2): simulation, smoothing and fitting."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from ..._numerics import as_key, seed_of
from ..._observations import Integrated, as_integrated_series
from ..._runtime import as_numbers, as_times, check_concrete, check_count, check_effort, check_memory, verb
from ..._scalar import check_finite_speed
from ..._sde import check_scalar, in_years, inner_domain
from ...models._diffusion import Diffusion
from .. import smoothing
from ..problem import NOISE, IntegralProblem
from ..results import Fit, PathSample, fine_times
from ..splicing import check_inference_method, warn_if_unused
from .fitting import checked_options, fitted


def _law(averages: bool) -> Integrated:
    return Integrated(lambda x, p: x, lambda x, p: p[NOISE] ** 0.5, averages=averages)


def _checked(name: str, model: Diffusion, noise_variance: Any, *data: Any) -> float:
    check_scalar(model, name, "the stationary law of a reversible process")
    check_concrete(name, model, noise_variance, *data)
    if name != "fit_integrated":  # there the parameters are only a start
        check_finite_speed(model, name, smoothing.REVERT)
    variance = as_numbers(NOISE, noise_variance)
    if variance.ndim or variance < 0:
        raise ValueError(f"noise_variance must be one number, and cannot be negative, but is {noise_variance!r}.")
    return float(variance)


def _checked_blocks(block_length: Any, num_steps: Any, num_sweeps: Any) -> tuple[float | None, int | None, int | None]:
    if block_length is not None and not 1 <= as_numbers("block_length", block_length) <= smoothing.LONGEST_BLOCK:
        raise ValueError(f"block_length must lie between 1 and 100 observations, not {block_length!r}.")
    steps = None if num_steps is None else check_count("num_steps", num_steps, least=2)
    check_memory(64.0 * (steps or 0) ** 2, "Ask for fewer steps.")  # an interval's nodes have a full matrix
    sweeps = None if num_sweeps is None else check_effort("num_sweeps", num_sweeps, least=2)
    return block_length and float(block_length), steps, sweeps


@verb
def simulate_integrated(
    key: Array,
    model: Diffusion,
    edges: Any,
    *,
    noise_variance: float = 0.0,
    averages: bool = False,
    num_steps: int = 64,
) -> tuple[np.ndarray, PathSample]:
    """Simulate a stationary path, and its noisy integrals over intervals.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A one-dimensional model without time, whose ends reflect and which has a stationary law.
        edges: n + 1 increasing numbers or dates, which bound the n intervals.
        noise_variance: Of the normal noise that is added to each value.
        averages: Give averages over the intervals, not integrals.
        num_steps: Even steps of the path in each interval, over which the trapezoid rule runs.

    Returns:
        The n values, and a `PathSample` of the one path.

    Raises:
        ValueError: For any other model, a negative variance, edges that do not increase, or under `jit`.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, edges = jax.random.key(0), jb.models.OrnsteinUhlenbeck(0.5, 2.0, 1.0), np.arange(301)
        >>> values, truth = jb.simulate_integrated(key, model, edges, noise_variance=0.1)
        >>> values.shape, truth.paths.shape
        ((300,), (1, 19201))
    """
    variance = _checked("simulate_integrated", model, noise_variance, edges)
    edges, steps = as_times("edges", in_years(edges)), check_count("num_steps", num_steps)
    return smoothing.simulated_integrals(as_key(key), model, _law(averages), edges, variance, steps)


@verb
def smooth_integrated(
    key: Array,
    model: Diffusion,
    edges: Any,
    values: Any,
    *,
    noise_variance: float,
    method: str = "auto",
    averages: bool = False,
    num_samples: int = 200,
    block_length: float | None = None,
    num_steps: int | None = None,
    num_sweeps: int | None = None,
) -> PathSample:
    """Draw the path of a stationary diffusion, given one series of its noisy integrals.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A one-dimensional model without time, whose ends reflect and which has a stationary law. Its parameters
            are taken as known.
        edges: n + 1 increasing numbers or dates.
        values: n observations, NaN where one is missing.
        noise_variance: Of their normal noise. It may be 0.
        method: How blocks of the path are proposed: "auto", "crossing" or "approximate". See `fit_integrated`.
        averages: The values are averages over their intervals, not integrals.
        num_samples: Independent paths.
        block_length: The mean length of the blocks of the path that are updated, in observations. By default it adapts.
        num_steps: Steps of the path in each interval. By default they follow the model's time scale.
        num_sweeps: Updates of the whole path behind each draw. By default they follow the acceptance rate.

    Returns:
        A `PathSample`, with the `mean` path and a credible `band`.

    Raises:
        ValueError: For any other model, several series, edges that are not one more than the values, or under `jit`.

    Warns:
        AccuracyWarning: If few updates are accepted, the steps are too coarse, or the path grazes a boundary.

    References:
        Bladt and Sørensen (2014), Section 4.2.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, edges = jax.random.key(0), jb.models.OrnsteinUhlenbeck(0.5, 2.0, 1.0), np.arange(301)
        >>> values, truth = jb.simulate_integrated(key, model, edges, noise_variance=0.1)
        >>> sample = jb.smooth_integrated(key, model, edges, values, noise_variance=0.1, num_samples=64)
        >>> errors = sample.mean - np.interp(sample.times, truth.times, truth.paths[0])
        >>> bool(errors.std() < 0.5)  # the process itself has the deviation 1
        True
    """
    variance = _checked("smooth_integrated", model, noise_variance, key, edges, values)
    series, samples = as_integrated_series(edges, values), check_count("num_samples", num_samples)
    if len(series) > 1:
        raise ValueError("smooth_integrated takes one series. Call it for each.")
    check_inference_method(method)
    blocks, count = _checked_blocks(block_length, num_steps, num_sweeps), len(series[0].values)
    check_memory(16.0 * (count + 1) * (blocks[1] or 2) * samples, "Ask for fewer samples or steps.")
    given = IntegralProblem(model, series, variance, _law(averages), *blocks, method=method)
    with given.in_enough_precision() as problem:
        _, target, batches, handed_over = smoothing.drawn(seed_of(key), problem, samples)
        warn_if_unused(method, handed_over, count)
        smoothing.check_draws(target, batches)
        steps = target.centre.shape[-1] - 1
        paths = np.concatenate([smoothing.states_at(target.chart, batch.positions)[0] for batch in batches])
        paths = np.clip(paths[:samples, : count * steps + 1], *inner_domain(problem.model))
    rate, mean_length = np.mean([(batch.acceptance[:count].mean(), batch.mean_length) for batch in batches], axis=0)
    return PathSample(fine_times(series[0].times, steps), paths, float(rate), float(mean_length), method, handed_over)


@verb
def fit_integrated(
    key: Array,
    model: Diffusion,
    edges: Any,
    values: Any,
    noise_variance: float = 1.0,
    *,
    method: str = "auto",
    averages: bool = False,
    fixed: Iterable[str] = (),
    optimizer: Any = None,
    block_length: float | None = None,
    num_steps: int | None = None,
    num_sweeps: int | None = None,
    max_iterations: int = 50,
    max_samples: int | None = None,
    progress: bool = True,
) -> Fit:
    r"""Estimate a stationary diffusion and the noise variance from noisy integrals, by Monte Carlo EM.

    .. math:: y_j = \int_{t_j}^{t_{j+1}} X_t\,dt + \varepsilon_j

    For other models, or a first state that is not stationary, use `fit` with `observe.Integrated`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A one-dimensional model without time, whose ends reflect. Its parameters are a dict, and need not be near
            the truth.
        edges: The n + 1 increasing times t, as numbers or dates. Lists of rows give independent series.
        values: The n observations y, NaN where one is missing.
        noise_variance: That of ε, if "noise_variance" is in `fixed`. Otherwise it is estimated from any start, like the
            model's parameters.
        method: How blocks of the path are proposed. "auto" draws from a normal approximation that has seen the data.
            "crossing" is the paper's algorithm on its exact sampler. "approximate" uses its approximate one, and is
            inexact. Intervals that these two cannot serve are left to "auto".
        averages: The values are averages over their intervals, not integrals.
        fixed: Names of parameters to hold at the model's values.
        optimizer: Any optax optimiser for the M-step; L-BFGS by default. It moves in units of about one standard error,
            so a learning rate near 0.1 suits Adam.
        block_length: The mean length of the blocks of the path that are updated, in observations. By default it adapts
            to the acceptance rate or, for spliced blocks, follows the noise.
        num_steps: Steps of the path in each interval. By default they follow the model's time scale.
        num_sweeps: Updates of the whole path behind each draw. By default they follow the acceptance rate.
        max_iterations: After so many the fit ends, unconverged.
        max_samples: A cap on the paths of one E-step.
        progress: In a terminal or a notebook, show a bar once the work has taken three seconds.

    Returns:
        A `Fit`. Its `params` include "noise_variance".

    Raises:
        ValueError: For any other model, edges that are not one more than the values, data that are too few or mostly
            outside the domain, or under `jit`.

    Warns:
        AccuracyWarning: If the fit did not converge, the path's draws are doubtful, or the values hold outliers or many
            repeats.

    References:
        Bladt and Sørensen (2014), Section 4.2.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, edges = jax.random.key(0), jb.models.OrnsteinUhlenbeck(0.5, 2.0, 1.0), np.arange(301)
        >>> values, truth = jb.simulate_integrated(key, model, edges, noise_variance=0.1)
        >>> result = jb.fit_integrated(key, model, edges, values, noise_variance=0.1, fixed=["noise_variance"])
        >>> result.converged, round(result.params["mu"]), result.observed
        (True, 2, 'integrals')
    """
    variance = _checked("fit_integrated", model, noise_variance, key := as_key(key), edges, values)
    if not isinstance(model.params, dict) or NOISE in model.params:
        raise ValueError(f"fit_integrated needs the model's params to be a dict without the name {NOISE!r}.")
    series, blocks = as_integrated_series(edges, values), _checked_blocks(block_length, num_steps, num_sweeps)
    most = check_count("max_samples", max_samples) if max_samples else None
    problem = IntegralProblem(model, series, variance, _law(averages), *blocks, method=method, samples=most)
    return fitted(key, problem, fixed, checked_options(max_iterations, optimizer, (), progress))
