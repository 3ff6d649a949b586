"""What fits return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._observations import Series
from .._runtime import Table, Tabular, check_choice, check_memory, record, static
from .._sde import circular_mean, named_values, nearest_turn
from .panels import effects_frame
from .splicing import method_notes


def tail_probability(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


@record
class History:
    """The iterations of a fit, one entry each: the `history` of a `Fit`.

    Attributes:
        params: Where each iteration began, by name.
        log_likelihood: A rough estimate there; NaN for integrated observations and the approximate method.
        distance: Newton's step to the maximum, in standard errors.
        monte_carlo_error: Of the estimates, in standard errors.
        num_samples: Paths for each interval.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> history = jb.fit(key, model, times, values).history
        >>> bool(history.distance[-1] < 0.05), len(history.params["mu"]) == len(history)
        (True, True)
    """

    params: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    distance: np.ndarray
    monte_carlo_error: np.ndarray
    num_samples: np.ndarray

    def __len__(self) -> int:
        return len(self.distance)


class _Profiler(NamedTuple):
    """It holds the model's and the observation's functions, so it is neither saved nor pickled."""

    intervals: Callable[..., dict[str, tuple[float, float]]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Profiler, ()


@record
class Fit(Tabular):
    """A maximum likelihood fit, as `fit`, `fit_passage` and `fit_integrated` return it. It shows as a table.

    Attributes:
        model: The model at the estimates.
        params: The estimates, fixed parameters included.
        standard_errors: Likewise shaped: zero for a fixed parameter, NaN if the likelihood has no peak.
        covariance: Of the free parameters, in the order of `names`: the inverse of the observed information.
        log_likelihood: At the estimates.
        log_likelihood_error: Its Monte Carlo or numerical error.
        history: The iterations, as a `History`.
        data: (times, values) of each series. For integrated observations the times are the edges.
        names: Of the free parameters, with one for each entry of an array.
        num_observations: The transitions or the values that the likelihood counts.
        observed: "points", "integrals" or "averages"; for hidden states "noisy values", "counts", "exact values" or
            "observations"; or "trials".
        converged: Whether the estimates are at a maximum, within a small Monte Carlo error.
        message: Why not, if they are not.
        warnings: What the residuals show that the model does not explain, with the rows and the likely cause.
        method: The one that was asked for.
        num_handed_over: The intervals that this method could not serve at the estimates, and left to the default.
        filter: For hidden states, the one that served at the estimates: "kalman", "lattice" or "particles".
        known: For a panel, the parameters that were given for each series; for trials, also those of each trial.
        random: The names of those with random effects, in tuples of correlated ones.
        labels: Of a panel's series: the index of `known` or the names of pandas objects, and else their numbers.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> result = jb.fit(key, model, times, values, fixed=["mu"])
        >>> result.names, result.standard_errors["mu"], result.num_observations
        (('theta', 'sigma'), 0.0, 499)
    """

    model: Any
    params: Any
    standard_errors: Any
    covariance: np.ndarray
    log_likelihood: float
    log_likelihood_error: float
    history: History
    data: tuple[Series, ...]
    names: tuple[str, ...] = static()
    num_observations: int = static()
    observed: str = static()
    converged: bool = static()
    message: str = static()
    warnings: tuple[str, ...] = static(default=())
    method: str = static(default="auto")
    num_handed_over: int = static(default=0)
    filter: str = static(default="")
    known: dict[str, np.ndarray] | None = None
    random: tuple[tuple[str, ...], ...] = static(default=())
    labels: tuple[Any, ...] = static(default=())
    _effects: dict[str, np.ndarray] | None = None
    _passage: Any = static(default=None)  # for trials, the arguments of their `observe.Passage`

    def _profile_by(self, intervals: Callable[["Fit", float], dict[str, tuple[float, float]]]) -> None:
        vars(self)["_profiler"] = _Profiler(intervals)

    @property
    def effects(self) -> pd.DataFrame | None:
        """A row for each series, if there are random effects, with what its data say of them, given the estimates.

        Each has its median under its own name, then `name_se`, and the 95 % limits `name_lower` and `name_upper`.
        """
        return effects_frame(self._effects, self.labels)

    @property
    def exact(self) -> bool:
        """False if the approximate sampler was used, which biases the estimates."""
        return self.method != "approximate"

    @property
    def aic(self) -> float:
        """Akaike's criterion, which adds 2 for each free parameter to minus twice the log-likelihood."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which charges the log of `num_observations` for each parameter."""
        return len(self.names) * float(np.log(self.num_observations)) - 2 * self.log_likelihood

    def confidence_intervals(self, level: float = 0.95, *, method: str = "wald") -> dict[str, tuple[float, float]]:
        """Intervals for the free parameters.

        Args:
            level: The probability that each is to cover, between 0 and 1.
            method: "wald" goes so many standard errors either way, and takes no account of constraints. "profile"
                follows the likelihood itself, with the other parameters at their best. It suits short series and
                deviations near zero, and costs a few fits. A limit that the data do not set is the parameter's bound.

        Returns:
            A dict from each of `names` to its (lower, upper) limits.

        Raises:
            ValueError: If the level is not between 0 and 1. For a profile, if the fit did not converge, is of
                `fit_integrated`, or was loaded from a file.

        Example:
            >>> import jax, numpy as np, jaxbridge as jb
            >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
            >>> values = jb.simulate(key, model, 2.0, times)[0]
            >>> lower, upper = jb.fit(key, model, times, values).confidence_intervals(0.999)["mu"]
            >>> lower < 2 < upper
            True
        """
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            (intervals,) = vars(self).get("_profiler", _Profiler())
            if not self.converged or intervals is None:
                raise ValueError(
                    "A profile needs a fit that has converged, just as fit or fit_each returned it: a saved one lacks "
                    'the functions. For integrals, use fit with observe.Integrated. Or use method="wald".'
                )
            return intervals(self, -ndtri(tail_probability(level)))
        values = named_values(self.params)
        halves = -ndtri(tail_probability(level)) * np.sqrt(np.diag(self.covariance))
        return {
            name: (float(values[name] - half), float(values[name] + half))
            for name, half in zip(self.names, halves, strict=True)
        }

    def summary(self) -> str:
        """The estimates, the quality of the fit and any warnings.

        Returns:
            A table as text.

        Example:
            >>> import jax, numpy as np, jaxbridge as jb
            >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
            >>> values = jb.simulate(key, model, 2.0, times)[0]
            >>> print(jb.fit(key, model, times, values).summary().splitlines()[0])
            OrnsteinUhlenbeck fitted to 499 transitions
        """
        return self._table().text()

    def _table(self) -> Table:
        values, errors = named_values(self.params), named_values(self.standard_errors)
        rows: list[list[Any]] = [
            [name, values[name], errors[name], *bounds] for name, bounds in self.confidence_intervals().items()
        ]
        known = named_values({name: self.params[name] for name in self.known or ()})
        rows += [[name, value, "fixed", "", ""] for name, value in values.items() if name not in (*self.names, *known)]
        rows += [[name, "", "known", "", ""] for name in self.known or ()]
        notes = [
            f"log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}, "
            f"AIC {self.aic:.1f}, BIC {self.bic:.1f}",
            f"Converged in {len(self.history)} iterations." if self.converged else f"NOT CONVERGED. {self.message}",
            *([f"Filter: {self.filter}."] if self.filter else method_notes(self.method, self.num_handed_over)),
            *([f"Random effects of {len(self.data)} series: see effects."] if self.random else []),
            *(f"WARNING. {warning}" for warning in self.warnings),
        ]
        kind = "transitions" if self.observed == "points" else self.observed
        name = "Model" if self.model is None else type(self.model).__name__
        header = ("parameter", "estimate", "std. error", "2.5 %", "97.5 %")
        return Table(f"{name} fitted to {self.num_observations} {kind}", header, rows, notes)


def fine_times(times: np.ndarray, steps: int, values: int = 1) -> np.ndarray:
    """With so many even steps from each time to the next, if there is memory for so many `values` at each point."""
    check_memory(24.0 * (values + 1) * (len(times) - 1) * steps + 24.0 * values, "Ask for fewer samples or steps.")
    return np.append(times[:-1, None] + np.diff(times)[:, None] * np.arange(steps) / steps, times[-1])


@record
class PathSample(Tabular):
    """Draws of a path given data, as `smooth`, `forecast`, `impute` and `smooth_integrated` return them.

    Attributes:
        times: (points,).
        paths: (num_samples, points), and then the components if the model has a `dimension`. They are independent, but
            that those from particles may share an early stretch with a few others.
        acceptance_rate: Of the block updates, from `smooth_integrated`.
        block_length: Their mean length, in observations.
        method: The one that `smooth_integrated` was asked for.
        num_handed_over: The intervals that this method could not serve, and left to the default.
        names: Of the components.
        signal: The mean of the observation along each path, (num_samples, points) and then any columns. It is given by
            `smooth`, `forecast` and `simulate_observed`, except for `Custom` and `Integrated`.
        data: The (times, values) that those three drew the paths for.
        period: The domain of a periodic model, and else None.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> model, seen = jb.models.OrnsteinUhlenbeck(), jb.observe.Normal(lambda x, p: x, 0.3)
        >>> sample = jb.smooth(jax.random.key(0), model, [0, 1, 2, 3], [0.1, np.nan, 0.9, 1.2], observation=seen)
        >>> sample.times.shape, sample.paths.shape, sample.mean.shape
        ((13,), (1000, 13), (13,))
    """

    times: np.ndarray
    paths: np.ndarray
    acceptance_rate: float | None = None
    block_length: float | None = None
    method: str = static(default="auto")
    num_handed_over: int = static(default=0)
    names: tuple[str, ...] = static(default=("state",))
    signal: np.ndarray | None = None
    data: Series | None = None
    period: tuple[float, float] | None = static(default=None)

    @property
    def exact(self) -> bool:
        """False if the approximate sampler was used, which biases the paths."""
        return self.method != "approximate"

    @property
    def mean(self) -> np.ndarray:
        """The mean of the paths at each time. For a periodic model it is the circular mean."""
        paths = np.asarray(self.paths, np.float64)
        return paths.mean(0) if self.period is None else circular_mean(paths, self.period)

    def band(self, level: float = 0.95) -> np.ndarray:
        """Pointwise credible limits. For a periodic model they lie around `mean`, and may pass the domain's ends.

        Args:
            level: The probability between them at each time.

        Returns:
            The lower and the upper limit, as (2, points) and then any components.

        Raises:
            ValueError: If the level is not between 0 and 1.

        Example:
            >>> import jax, numpy as np, jaxbridge as jb
            >>> model, seen = jb.models.OrnsteinUhlenbeck(), jb.observe.Normal(lambda x, p: x, 0.3)
            >>> sample = jb.smooth(jax.random.key(0), model, [0, 1, 2, 3], [0.1, np.nan, 0.9, 1.2], observation=seen)
            >>> lower, upper = sample.band(0.9)
            >>> float(sample.times[np.argmax(upper - lower)].round())  # it is widest in the gap
            1.0
        """
        paths = self.paths if self.period is None else nearest_turn(self.paths, self.mean, self.period)
        return np.quantile(paths, [tail_probability(level), 1 - tail_probability(level)], axis=0)

    def _table(self) -> Table:
        width = float(np.mean(np.diff(self.band(), axis=0)))
        row = [*self.paths.shape[:2], float(self.times[0]), float(self.times[-1]), width]
        header = ("draws", "points", "from", "to", "mean width of the 95 % band")
        return Table("Hidden paths", header, [row], method_notes(self.method, self.num_handed_over))
