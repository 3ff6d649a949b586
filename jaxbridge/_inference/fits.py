"""What `fit_each` returns."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._runtime import Table, Tabular, check_count
from .._sde import named_values
from .results import Fit

_MOST_ROWS = 20  # of series that a table shows


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits(Tabular):
    """Independent fits of one model, as `fit_each` returns them. `fits[i]` is the `Fit` of series i.

    `params`, `standard_errors`, `covariance`, `log_likelihood` and `converged` are those of a `Fit`, as arrays with a
    row for each series.

    Attributes:
        model: The one that was given.
        labels: Of the series: the index of `known` or the names of pandas objects, and else their numbers.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(200) / 4
        >>> fits = jb.fit_each(key, model, times, jb.simulate(key, model, 2.0, times, num_samples=50))
        >>> len(fits), bool(fits[3].params["mu"] == fits.params["mu"][3])
        (50, True)
    """

    model: Any
    _fits: tuple[Fit, ...]
    labels: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: int) -> Fit:
        fit = copy.copy(self._fits[operator.index(index)])
        if fit.model is None and self.model is not None and np.isfinite(fit.log_likelihood):
            try:
                vars(fit)["model"] = self.model.with_params(fit.params)
            except ValueError:  # It has run onto a constraint, which its message says.
                return fit
        return fit

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    def _stacked(self, name: str) -> Any:
        first, *others = (getattr(fit, name) for fit in self._fits)
        rows = jax.tree.map(lambda *leaves: np.array(leaves), first, *others)
        return {name: rows[name] for name in first} if isinstance(first, dict) else rows

    @functools.cached_property
    def params(self) -> Any:
        """The estimates, fixed and known parameters included, with a row for each series. A refused one has NaN."""
        return self._stacked("params")

    @functools.cached_property
    def standard_errors(self) -> Any:
        """Likewise shaped: zero for a fixed parameter, NaN where the likelihood has no peak."""
        return self._stacked("standard_errors")

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """(series, names, names)."""
        return self._stacked("covariance")

    @functools.cached_property
    def log_likelihood(self) -> np.ndarray:
        """Of each series, at its estimates."""
        return self._stacked("log_likelihood")

    @functools.cached_property
    def converged(self) -> np.ndarray:
        """Whether each one's estimates are at a maximum."""
        return self._stacked("converged")

    @property
    def messages(self) -> tuple[str, ...]:
        """Why not, for each one that is not."""
        return tuple(fit.message for fit in self._fits)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the free parameters."""
        return self._fits[0].names

    def _columns(self) -> dict[str, np.ndarray]:
        estimates = np.array(
            [[values[name] for name in self.names] for values in map(named_values, (fit.params for fit in self._fits))]
        )
        errors, columns = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2)), dict[str, np.ndarray]()
        for name, estimate, error in zip(self.names, estimates.T, errors.T, strict=True):
            columns |= {name: estimate, f"{name}_se": error}
        return columns | {"log_likelihood": self.log_likelihood, "converged": self.converged}

    def summary(self, rows: int = _MOST_ROWS) -> str:
        """The series' estimates, and how many fits converged.

        Args:
            rows: The most series to show.

        Returns:
            A table as text.

        Raises:
            ValueError: If `rows` is no positive whole number.

        Example:
            >>> import jax, numpy as np, jaxbridge as jb
            >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(200) / 4
            >>> fits = jb.fit_each(key, model, times, jb.simulate(key, model, 2.0, times, num_samples=50))
            >>> print(fits.summary().splitlines()[0])
            OrnsteinUhlenbeck fitted to each of 50 series
        """
        return self._table(check_count("rows", rows)).text()

    def _table(self, most: int = _MOST_ROWS) -> Table:
        columns, failed = self._columns(), np.flatnonzero(~self.converged)
        rows = [list(row) for row in zip(self.labels[:most], *columns.values(), strict=False)]
        notes = [f"And {len(self) - len(rows)} more series."] * (len(self) > len(rows))
        notes += [f"{len(self) - len(failed)} of {len(self)} converged."]
        notes += [f"NOT CONVERGED: {self.labels[row]}. {self._fits[row].message}" for row in failed[:3]]
        name = "Model" if self.model is None else type(self.model).__name__
        return Table(f"{name} fitted to each of {len(self)} series", ("series", *columns), rows, notes)
