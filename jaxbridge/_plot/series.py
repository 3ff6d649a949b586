"""The picture of how the series of a panel differ."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from .._inference import Fits
from .._io import to_pandas
from .draws import BLUE, ORANGE, literal, panels

_MOST_LABELS, _MOST_PANELS = 30, 10


def by_series(result: Any, *, name: str | None = None, ax: Any = None) -> Any:
    """Show each series' own value of the parameters, with its 95 % interval.

    Args:
        result: A `Fit` or a `Posterior` with random effects, whose population median is drawn as a line; or `Fits`, of
            which those that did not converge are left out.
        name: Of one parameter to show. By default all are shown, up to ten.
        ax: The matplotlib axes to draw on, one for each parameter. By default a new figure is made.

    Returns:
        The axes, or an array of them for several parameters.

    Raises:
        ValueError: If the result has no values by series.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(200) / 4
        >>> fits = jb.fit_each(key, model, times, jb.simulate(key, model, 2.0, times, num_samples=50))
        >>> jb.plot.by_series(fits, name="mu").get_xlabel()
        'series'
    """
    if isinstance(result, Fits):
        table, names, medians = (
            to_pandas(result).where(lambda rows: rows.converged),
            list(result.names),
            dict[str, Any](),
        )
        for one in names:
            half = ndtri(0.975) * table[f"{one}_se"]
            table[f"{one}_lower"], table[f"{one}_upper"] = table[one] - half, table[one] + half
    elif (table := getattr(result, "effects", None)) is not None:
        names = list(table.columns[::4])
        medians = getattr(result, "params", None) or {one: np.median(x) for one, x in result.samples.items()}
    else:
        raise ValueError("by_series needs the result of fit_each, or of fit or sample_posterior with random=.")
    names, places = names[: None if name else _MOST_PANELS], np.arange(len(table))

    def draw(ax: Any, i: int) -> None:
        middle, lower, upper = (table[names[i] + suffix].to_numpy(float) for suffix in ("", "_lower", "_upper"))
        ax.vlines(places, lower, upper, color=BLUE, alpha=0.4, linewidth=1)
        ax.plot(places, middle, ".", color=BLUE)
        if names[i] in medians:
            ax.axhline(medians[names[i]], color=ORANGE, linewidth=1)
        if len(table) <= _MOST_LABELS:
            texts = [literal(label) for label in table.index]
            ax.set_xticks(places, texts, rotation=90 * (max(map(len, texts)) > 2))
        ax.set(xlabel="series")

    return panels(names, name, ax, draw)
