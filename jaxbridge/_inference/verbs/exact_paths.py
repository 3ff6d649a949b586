"""`impute`: the path between exact values."""

from typing import Any

from jax import Array

from ..._numerics import as_key
from ..._runtime import check_concrete, check_count, verb
from ..._sde import Model, period_of
from ..problem import as_problem
from ..results import PathSample, fine_times
from .posing import at_known_parameters


@verb
def impute(
    key: Array, model: Model, times: Any, values: Any = None, *, num_samples: int = 100, num_steps: int = 10
) -> PathSample:
    """Draw the whole path through one series of exact values: a bridge between every two.

    For noisy values, or values with gaps, use `smooth`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        model: A `Diffusion`, or one of `jaxbridge.models`.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time, or a row of components.
        num_samples: Independent paths.
        num_steps: Even steps shown from each time to the next.

    Returns:
        A `PathSample`. Its `paths[:, ::num_steps]` are the values.

    Raises:
        ValueError: On several series, a value that is NaN or outside the domain, times that do not increase, a result
            that would not fit in memory, or under `jit`.

    Warns:
        AccuracyWarning: If some bridges are missing or doubtful.

    Example:
        >>> import jax, jaxbridge as jb
        >>> sample = jb.impute(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), [0, 1, 3], [0.5, 1.0, -1.0])
        >>> sample.paths.shape, sample.paths[0, ::10].tolist()
        ((100, 21), [0.5, 1.0, -1.0])
    """
    check_concrete("impute", key, model, times, values)
    samples, steps = check_count("num_samples", num_samples), check_count("num_steps", num_steps)
    if len((problem := as_problem(model, times, values)).series) > 1:
        raise ValueError("impute takes one series. Call it for each.")
    shown = fine_times(problem.series[0].times, steps, samples * len(model.names))
    with at_known_parameters(problem, widened=False) as (row, problem, planned):
        paths = row.paths(as_key(key), problem, planned, samples, steps)
    return PathSample(shown, paths, names=model.names, period=period_of(model))
