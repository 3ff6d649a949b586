"""Diffusions seen through noisy integrals over intervals (Section 4.2): simulation, smoothing and fitting."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from .._numerics import as_key, derive, seed_of
from .._observations import (
    Integrals,
    Integrated,
    as_integrated_series,
    check_averages,
    check_informative,
)
from .._paths import simulate
from .._runtime import (
    as_numbers,
    as_times,
    capacity,
    check_concrete,
    check_count,
    check_effort,
    check_memory,
    float_type,
    verb,
)
from .._scalar import check_finite_speed
from .._sde import check_scalar, given_params, in_years, inner_domain, with_leaves
from ..models._diffusion import Diffusion
from . import em, smoothing
from .misfit import integrated_misfits
from .parameters import ParameterSpace, as_names, parameter_space
from .results import Fit, PathSample, fine_times, make_fit, warn_of_faults
from .rounding import enough_precision
from .splicing import check_inference_method, warn_if_unused

NOISE = "noise_variance"
_MONTE_CARLO_TOLERANCE = 0.06
_MOST_NODES = 2**22
_REVERT = "Use a model that reverts."
# Pure noise gives less evidence than this 19 times in 20. A short series of a real process often does too.
_FAINT, _FAINT_ITERATIONS, _SHORT = 3.0, 2, 200
_ONLY_NOISE = (
    "The values hardly depend on each other, so they cannot tell the process from the noise. Observe more "
    f"densely or for longer, or hold a known noise with fixed=[{NOISE!r}]."
)
_NO_NOISE = (
    f"The likelihood is highest without noise, where {NOISE} meets its constraint. "
    f"Pass {NOISE}=0 and fixed=[{NOISE!r}]."
)


def _law(averages: bool) -> Integrated:
    return Integrated(lambda x, p: x, lambda x, p: p[NOISE] ** 0.5, averages=averages)


def _checked(name: str, model: Diffusion, noise_variance: Any, *data: Any) -> float:
    check_scalar(model, name)
    check_concrete(name, model, noise_variance, *data)
    if name != "fit_integrated":  # there the parameters are only a start
        check_finite_speed(model, name, _REVERT)
    variance = as_numbers(NOISE, noise_variance)
    if variance.ndim or variance < 0:
        raise ValueError(f"noise_variance must be one number, and cannot be negative, but is {noise_variance!r}.")
    return float(variance)


def _checked_options(block_length: Any, num_steps: Any, num_sweeps: Any) -> tuple[float | None, int | None, int | None]:
    if block_length is not None and not 1 <= as_numbers("block_length", block_length) <= smoothing.LONGEST_BLOCK:
        raise ValueError(f"block_length must lie between 1 and 100 observations, not {block_length!r}.")
    steps = None if num_steps is None else check_count("num_steps", num_steps, least=2)
    check_memory(64.0 * (steps or 0) ** 2, "Ask for fewer steps.")  # an interval's nodes have a full matrix
    return (
        block_length and float(block_length),
        steps,
        None if num_sweeps is None else check_effort("num_sweeps", num_sweeps, least=2),
    )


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
    keys = jax.random.split(as_key(key), 3)
    times = fine_times(edges, steps)
    path = np.asarray(simulate(keys[0], model, model.sample_stationary(keys[1]), times), np.float64)
    means = _law(averages).of_path(edges, path[0])
    noise = np.sqrt(variance) * np.asarray(jax.random.normal(keys[2], (capacity(len(means)),)))[: len(means)]
    return means + noise, PathSample(times, path)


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
    length, steps, sweeps = _checked_options(block_length, num_steps, num_sweeps)
    check_memory(16.0 * len(series[0].times) * (steps or 2) * samples, "Ask for fewer samples or steps.")
    with enough_precision(model, series + _law(averages).as_averages(series)) as model:
        data = _law(averages).table(series)
        setting, target = smoothing.prepare(model, np.asarray(variance, float_type()), data, steps, method)
        check_memory(16.0 * samples * len(setting.reference.states), "Ask for fewer samples.")
        crossing = smoothing.plan_blocks(model, target, method, length)
        warn_if_unused(
            method, handed_over := smoothing.count_handed_over(data, method, crossing), count := len(series[0].values)
        )
        batches = smoothing.draw_batches(seed_of(key), target, samples, length, sweeps, crossing)
        smoothing.check_draws(target, batches)
        steps = target.centre.shape[-1] - 1
        paths = np.concatenate([smoothing.states_at(target.chart, batch.positions)[0] for batch in batches])
        paths = paths[:samples, : count * steps + 1]
        paths = np.clip(paths, *inner_domain(model))
    rate, mean_length = np.mean([(batch.acceptance[:count].mean(), batch.mean_length) for batch in batches], axis=0)
    times = fine_times(series[0].times, steps)
    return PathSample(times, paths, float(rate), float(mean_length), method, handed_over)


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
    seed = seed_of(key)
    variance = _checked("fit_integrated", model, noise_variance, seed, edges, values)
    if not isinstance(model.params, dict) or NOISE in model.params:
        raise ValueError(f"fit_integrated needs the model's params to be a dict without the name {NOISE!r}.")
    series, fixed = as_integrated_series(edges, values), as_names(fixed)
    count = sum(int(np.sum(~np.isnan(one.values))) for one in series)
    em.check_optimizer(optimizer)
    check_inference_method(method)
    length, steps, sweeps = _checked_options(block_length, num_steps, num_sweeps)
    iterations = check_count("max_iterations", max_iterations)
    rows = sum(len(one.times) for one in series) - 1
    most = check_count("max_samples", max_samples or int(np.clip(_MOST_NODES // (8 * rows), 32, 512)))
    sizes = em.SampleSizes(min(2 * smoothing.chain_batch(), most), most, _MONTE_CARLO_TOLERANCE)

    with enough_precision(model, series + _law(averages).as_averages(series)) as working:
        data, params = _law(averages).table(series), {**working.params, NOISE: np.asarray(variance, float_type())}
        space = parameter_space(params, {**model.constraints, NOISE: (0, np.inf)}, fixed)
        check_informative([one.values for one in series], count, len(space.names))
        check_averages(working, data)
        reference, attempts = smoothing.reference_process(data), []
        # Where the data hardly tell a process from noise, EM would wander over a plateau for a long time.
        faint = reference.evidence < _FAINT and NOISE not in fixed and len(space.names) > 2 and count > _SHORT
        iterations = min(iterations, _FAINT_ITERATIONS) if faint else iterations
        for start in _starts(working, space, reference):
            e_step = _EStep(seed, working, space, data, length, steps, sweeps, method)
            basis = em.first_basis(space, start)
            ascent = em.run_em(e_step, em.general_m_step(optimizer), start, basis, sizes, iterations, progress)
            attempts.append((ascent, e_step))
            if not ascent.failure or len(ascent.history) == iterations or faint or _noise_vanishes(space, ascent):
                break
        ascent, e_step = attempts[0 if attempts[-1][0].failure else -1]
        if ascent.failure and faint:
            ascent = ascent._replace(vector=start, failure=_ONLY_NOISE, covariance=ascent.covariance * np.nan)
        elif ascent.failure and _noise_vanishes(space, ascent):
            ascent = ascent._replace(failure=_NO_NOISE)
        if method == "approximate":
            ascent = ascent.suspecting_bias()
        likelihood = e_step.log_likelihood(ascent.vector)
        fitted, noise = e_step.split(space.params(ascent.vector))

        def simulated(index: int, edges: np.ndarray) -> np.ndarray:
            own = jax.random.fold_in(as_key(key), index)
            values = simulate_integrated(own, fitted, edges, noise_variance=noise, averages=averages, num_steps=4)[0]
            return values if averages else values / np.diff(edges)

        doubts = integrated_misfits(series, _law(averages).as_averages(series), simulated)
        observed = _law(averages).label
        result = make_fit(space, ascent.without_heights(), likelihood, series, count, observed, doubts)
    warn_if_unused(method, e_step.handed_over, sum(len(one.values) for one in series))
    warn_of_faults(result)
    model = model.with_params({name: result.params[name] for name in model.params})
    return dataclasses.replace(result, model=model, method=method, num_handed_over=e_step.handed_over)


def _noise_vanishes(space: ParameterSpace, ascent: em.Ascent) -> bool:
    if NOISE not in space.names or not ascent.history:
        return False
    place = space.names.index(NOISE)
    return bool(NOISE in ascent.failure and ascent.vector[place] < ascent.history[0].vector[place])


def _starts(model: Diffusion, space: ParameterSpace, reference: smoothing.ReferenceProcess) -> Iterator[np.ndarray]:
    """The first guess, and then the model's own parameters if they are on the scale of the data."""
    guess = None
    if set(space.owners) != {NOISE}:
        own = parameter_space(model.params, model.constraints, set(model.params) - set(space.owners))
        guess = smoothing.integrated_guess(model, own, reference)
    if guess is not None:
        yield space.vector({**own.params(guess.vector), NOISE: reference.noise_variance})
    else:
        check_finite_speed(model, "fit_integrated", _REVERT)
    if guess is None or (guess.start_is_near and model.has_finite_speed_measure()):
        yield space.vector({**given_params(model), NOISE: reference.noise_variance})


@dataclasses.dataclass
class _EStep:
    """Draws of the hidden path. Each E-step refines the setting of the one before."""

    seed: Array
    model: Diffusion
    space: ParameterSpace
    data: Integrals
    block_length: float | None
    steps: int | None
    sweeps: int | None
    method: str
    handed_over: int = 0
    setting: smoothing.Setting | None = None
    calls: int = 1

    def split(self, params: dict[str, Any]) -> tuple[Any, Any]:
        return with_leaves(self.model, {name: params[name] for name in self.model.params}), params[NOISE]

    def drawn(self, vector: np.ndarray, number: int, samples: int) -> tuple[smoothing.Setting, Any, list]:
        params = self.split(self.space.params(vector))
        setting, target = smoothing.prepare(*params, self.data, self.steps, self.method, self.setting)
        crossing = smoothing.plan_blocks(params[0], target, self.method, self.block_length)
        self.handed_over = smoothing.count_handed_over(self.data, self.method, crossing)
        options = self.block_length, self.sweeps, crossing
        return setting, target, smoothing.draw_batches(derive(self.seed, number), target, samples, *options)

    def __call__(self, vector: np.ndarray, samples: int) -> em.Surrogate:
        self.calls += 1
        setting, target, batches = self.drawn(vector, self.calls, samples)
        self.setting = setting
        nowhere = self.space.params(np.full_like(vector, np.nan))
        needed = smoothing.steps_for(self.split(self.space.params(vector))[0], setting)
        limit = max(2 * (target.centre.shape[-1] - 1), 1.5 * needed)

        def evaluate(params: Any) -> em.Evaluation:
            if (
                not smoothing.steps_for(self.split(params)[0], setting) <= limit
            ):  # the grid would give a wrong likelihood
                return em.Evaluation(
                    -np.inf, np.zeros((1, len(batches) * smoothing.chain_batch(), 1)), lambda *_: nowhere
                )
            terms, gradient = smoothing.complete_likelihood(*self.split(params), setting, batches)
            return em.Evaluation(0.0, terms.reshape(1, -1, 1), lambda factors, _: gradient(factors))

        return em.Surrogate(evaluate, self.space, vector, exact=True)

    def log_likelihood(self, vector: np.ndarray) -> tuple[float, float]:
        """With its standard error. It warns if the draws there are doubtful."""
        _, target, batches = self.drawn(vector, 0, 1)
        smoothing.check_draws(target, batches)
        value, error = smoothing.filtered_likelihood(derive(self.seed, 1), target)
        return value + np.sum(self.data.seen * np.log(self.data.noise_scale), dtype=np.float64) / 2, error
