"""The picture of a path that was drawn given data, and of its forecast."""

from typing import Any, NamedTuple

import numpy as np

from .._inference import PathSample, tail_probability
from .._runtime import check_result
from .._sde import nearest_turn
from .draws import BLUE, DARK, ORANGE, panels

_GREEN = "#1b9e77"


class _Panel(NamedTuple):
    name: str
    field: str | None  # of a sample, whose column at `place` it shows
    place: int
    column: int | None  # of the data


def _column(sample: PathSample, field: str, place: int) -> np.ndarray:
    return (drawn := getattr(sample, field)).reshape(*drawn.shape[:2], -1)[..., place]


def _panels(sample: PathSample, columns: int) -> list[_Panel]:
    """One for each component, and one for each column of data that does not show a component as it is."""
    result = [_Panel(name, "paths", place, None) for place, name in enumerate(sample.names)]
    if sample.data is None:
        if columns not in (0, len(result)):
            raise ValueError(f"The values have {columns} columns, but the paths have {len(result)} components.")
        return [panel._replace(column=panel.place if columns else None) for panel in result]
    if sample.signal is not None and columns > (observed := sample.signal[0, 0].size):
        raise ValueError(f"The values have {columns} columns, but the sample's observation has {observed}.")
    for column in range(columns):
        signal = None if sample.signal is None else _column(sample, "signal", column)
        for place, panel in enumerate(result[: len(sample.names)]):
            if (
                signal is not None
                and panel.column is None
                and np.allclose(signal, _column(sample, "paths", place), 1e-5, 0)
            ):
                result[place] = panel._replace(column=column)
                break
        else:
            result.append(
                _Panel(
                    f"observed {column}" if columns > 1 else "observed",
                    None if signal is None else "signal",
                    column,
                    column,
                )
            )
    return result


def _broken_at_wraps(times: np.ndarray, lines: np.ndarray, angles: np.ndarray, period: Any) -> tuple[np.ndarray, ...]:
    """With a gap in the `lines` wherever the `angles` wrap around, so that none is drawn across the picture."""
    wraps: Any = [] if period is None else np.flatnonzero(np.abs(np.diff(angles)) > (period[1] - period[0]) / 2) + 1
    return np.insert(np.asarray(times, float), wraps, np.nan), np.insert(lines, wraps, np.nan, axis=1)


def _grid(samples: list[PathSample], forecasts: list[Any], component: str | int, level: float, ax: Any) -> Any:
    import matplotlib.pyplot as plt

    if ax is None:
        rows = -(-len(samples) // (columns := min(len(samples), 4)))
        ax = plt.subplots(rows, columns, figsize=(2.6 * columns, 2 * rows), sharey=True, layout="constrained")[1]
    if len(cells := np.ravel(ax)) < len(samples):
        raise ValueError(f"Give ax= one axes for each of the {len(samples)} series.")
    for index, (cell, sample, ahead) in enumerate(zip(cells[: len(samples)], samples, forecasts, strict=True)):
        hidden_path(sample, forecast=ahead, component=component, level=level, ax=cell).get_legend().remove()
        cell.set_title(f"series {index}", fontsize="small")
    for cell in cells[len(samples) :]:
        cell.set_axis_off()
    return ax


def hidden_path(
    sample: Any,
    times: Any = None,
    values: Any = None,
    *,
    forecast: Any = None,
    component: str | int | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Show an imputed, smoothed or forecast path: its mean, its band, one draw, and the observations.

    Observations that are not a component plus noise, as counts are not, get axes of their own, with their mean.

    Args:
        sample: A `PathSample`; or a panel's list of them, which gets a grid with one panel for each series.
        times: Of the observations to show. By default those that `smooth` or `forecast` was given.
        values: Their values.
        forecast: A `PathSample` that continues the picture, or a list likewise.
        component: The name or the number of one panel to show. By default all are shown.
        level: The probability within the band at each time.
        ax: The matplotlib axes to draw on, one for each panel. By default a new figure is made.

    Returns:
        The axes, or an array of them for several panels.

    Raises:
        ValueError: If `sample` is something else, or the values or the axes do not match its components.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> model, seen = jb.models.OrnsteinUhlenbeck(), jb.observe.Normal(lambda x, p: x, 0.3)
        >>> sample = jb.smooth(jax.random.key(0), model, [0, 1, 2, 3], [0.1, np.nan, 0.9, 1.2], observation=seen)
        >>> ahead = jb.forecast(jax.random.key(1), model, *sample.data, [3, 4, 5], observation=seen)
        >>> jb.plot.hidden_path(sample, forecast=ahead).get_xlabel()
        'time'
    """
    if isinstance(sample, list) and sample and times is None:
        return _grid(sample, forecast or [None] * len(sample), component or 0, level, ax)
    check_result("sample", sample, PathSample, "smooth, forecast or impute")
    tail, label = tail_probability(level), f"{100 * level:g} % band"
    if times is None and sample.data is not None:
        times, values = sample.data
    if set(sample.names) <= set(getattr(values, "columns", ())):
        values = values[list(sample.names)]
    values = np.zeros((0, 0)) if times is None else np.asarray(values, float).reshape(len(times), -1)
    shown = _panels(sample, values.shape[1])

    def draw(ax: Any, i: int) -> None:
        _, field, place, column = shown[i]
        for part, colour in ((sample, BLUE), (forecast, _GREEN)):
            if part is None or field is None:
                continue
            drawn, names = (
                _column(part, field, place),
                (label, "one draw", "mean") if part is sample else (None, None, "forecast"),
            )
            lines = np.vstack([np.quantile(drawn, [tail, 1 - tail], axis=0), drawn[0], drawn.mean(0, dtype=float)])
            if field == "paths" and part.period is not None:
                lines = np.vstack([part.band(level), nearest_turn(drawn[0], part.mean, part.period), part.mean])
            at, lines = _broken_at_wraps(part.times, lines, lines[-1], part.period if field == "paths" else None)
            ax.fill_between(at, *lines[:2], color=colour, alpha=0.25, linewidth=0, label=names[0])
            ax.plot(at, lines[2], color=DARK, alpha=0.5, linewidth=0.5, label=names[1])
            ax.plot(at, lines[3], color=colour, label=names[2])
        if column is not None:
            ax.plot(times, values[:, column], ".", color=ORANGE, markersize=4, label="observed")
        ax.set(xlabel="time")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(
                frameon=False, ncols=5, fontsize="small", columnspacing=1, loc="lower center", bbox_to_anchor=(0.5, 1)
            )

    return panels([panel.name for panel in shown], component, ax, draw)
