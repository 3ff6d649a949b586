"""Pictures of fits and posteriors."""

from typing import Any

import numpy as np
from scipy import stats

from .._inference import Fit, Posterior, drift_band
from .._io import to_pandas
from .._runtime import check_result
from .._sde import named_values
from .draws import BLUE, DARK, ORANGE, axes, literal, panels

_MOST_LABELS = 10


def progress(fit: Fit, *, ax: Any = None) -> Any:
    """Show each parameter's distance from its estimate over a fit's iterations, in standard errors.

    Args:
        fit: A `Fit`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `fit` is something else.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> jb.plot.progress(jb.fit(key, model, times, values)).get_xlabel()
        'iteration'
    """
    check_result("fit", fit, Fit, "fit or fit_integrated")
    ax, final = axes(ax), named_values(fit.params)
    for name, error in zip(fit.names, np.sqrt(np.diag(fit.covariance)), strict=True):
        track = np.append(fit.history.params[name], final[name]) - final[name]
        ax.plot(
            track / (error if np.isfinite(error) else np.abs(track).max() or 1), "o-", markersize=4, label=literal(name)
        )
    ax.axhline(0, color=DARK, linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)
    unit = "standard errors" if np.isfinite(fit.covariance).all() else "share of the largest distance"
    ax.set(xlabel="iteration", ylabel=f"{unit} from the estimate")
    if len(fit.names) <= _MOST_LABELS:
        ax.legend(frameon=False)
    return ax


def drift(fit: Fit, states: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """Show the fitted drift with its pointwise confidence band, by the delta method.

    Args:
        fit: A `Fit` of a one-dimensional model without time.
        states: At which to show it. By default the range of the data, which a fit of hidden states lacks.
        level: The probability that the band is to cover at each state.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: For any other fit, or if `states` are needed and missing.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> jb.plot.drift(jb.fit(key, model, times, values)).get_ylabel()
        'drift'
    """
    check_result("fit", fit, Fit, "fit or fit_integrated")
    if states is None and (fit.filter or fit._passage):
        raise ValueError("The data of this fit need not be states. Give the states to show the drift at.")
    if states is None:
        rows = [values / np.diff(times) if fit.observed == "integrals" else values for times, values in fit.data]
        states = np.linspace(np.nanmin(np.concatenate(rows)), np.nanmax(np.concatenate(rows)), 200)
    states, values, half = drift_band(fit, states, level)
    ax = axes(ax)
    ax.axhline(0, color=DARK, linewidth=0.8)
    ax.fill_between(
        states, values - half, values + half, color=BLUE, alpha=0.25, linewidth=0, label=f"{100 * level:g} % band"
    )
    ax.plot(states, values, color=BLUE, label="fitted")
    ax.set(xlabel="state", ylabel="drift")
    ax.legend(frameon=False)
    return ax


def residuals(values: Any, times: Any = None, *, ax: Any = None) -> Any:
    """Show quantile residuals, with the band that should hold 95 % of them.

    Args:
        values: The result of `jaxbridge.residuals`.
        times: Those of the series. By default the residuals are numbered.
        ax: The matplotlib axes to draw on, one for each column. By default a new figure is made.

    Returns:
        The axes, or an array of them for several columns.

    Raises:
        ValueError: If `ax` does not have one axes for each column.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> jb.plot.residuals(jb.residuals(jax.random.key(1), model, times, values), times).get_ylabel()
        'quantile residual'
    """
    columns, limit = np.reshape(values, (len(values), -1)).T, stats.norm.ppf(0.975)
    places = np.arange(len(values)) if times is None else np.asarray(times)[-len(values) :]

    def draw(ax: Any, i: int) -> None:
        ax.axhspan(-limit, limit, color=BLUE, alpha=0.15, linewidth=0)
        ax.plot(places, columns[i], ".", color=DARK, markersize=3)
        ax.set(xlabel="transition" if times is None else "time")

    names = ["quantile residual"] if len(columns) == 1 else [f"residual {i}" for i in range(len(columns))]
    return panels(names, None, ax, draw)


def marginals(posterior: Posterior, *, mark: Any = None, ax: Any = None) -> Any:
    """Show a histogram of each parameter's posterior draws.

    Args:
        posterior: A `Posterior`.
        mark: Parameters to draw as lines, such as a fit's `params`.
        ax: A row of matplotlib axes. By default a new figure is made, for the first ten parameters.

    Returns:
        The array of axes.

    Raises:
        ValueError: If `posterior` is something else.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> posterior = jb.sample_posterior(key, model, times, values)
        >>> [ax.get_xlabel() for ax in jb.plot.marginals(posterior, mark=model.params)]
        ['theta', 'mu', 'sigma']
    """
    import matplotlib.pyplot as plt

    check_result("posterior", posterior, Posterior, "sample_posterior")
    draws = to_pandas(posterior)
    count = min(draws.shape[1], _MOST_LABELS)
    row = np.ravel(plt.subplots(1, count, figsize=(3 * count, 2.8), layout="constrained")[1] if ax is None else ax)
    marks = {} if mark is None else named_values(mark)
    for panel, (name, column) in zip(row, draws.items(), strict=False):
        panel.hist(column, bins=40, range=tuple(column.quantile([0.002, 0.998])), density=True, color=BLUE, alpha=0.7)
        if name in marks:
            panel.axvline(marks[str(name)], color=ORANGE)
        panel.set(xlabel=literal(name), yticks=[])
        panel.locator_params(axis="x", nbins=4)
    row[0].set_ylabel("posterior density")
    return row
