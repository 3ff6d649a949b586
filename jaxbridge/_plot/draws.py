"""Pictures of paths and chains."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._bridges import Bridges, Splice
from .._inference import PathSample, Posterior
from .._numerics import autocorrelation_by_lag
from .._runtime import check_choice, check_result

BLUE, ORANGE, DARK = "#1f6fb2", "#d95f02", "#222222"
_SHOWN_CHAINS = 4


def axes(ax: Any) -> Any:
    import matplotlib.pyplot as plt  # slow to import, and most programs never plot

    return plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1] if ax is None else ax


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def _one(bridges: Bridges, array: Any, interval: Any) -> np.ndarray:
    if bridges.status.ndim > 1 and interval is None:
        if np.prod(bridges.status.shape[:-1]) > 1:
            raise ValueError(
                f"These bridges are a batch of shape {bridges.status.shape[:-1]}. Choose one with interval=."
            )
        interval = (0,) * (bridges.status.ndim - 1)
    return np.asarray(array)[() if interval is None else interval]


def component_place(names: Sequence[str], component: str | int) -> int:
    if not isinstance(component, str) and -len(names) <= component < len(names):
        return int(component) % len(names)
    check_choice("component", component, names)
    return list(names).index(str(component))


def panels(names: Sequence[str], component: str | int | None, ax: Any, draw: Callable[[Any, int], None]) -> Any:
    """`draw(axes, place)` for one component, or for each on a column of axes. Only the first keeps its legend."""
    import matplotlib.pyplot as plt

    places = range(len(names)) if component is None else [component_place(names, component)]
    if ax is None and len(places) > 1:
        ax = plt.subplots(len(places), sharex=True, figsize=(6.4, 1 + 1.7 * len(places)), layout="constrained")[1]
    column = np.ravel(ax := axes(ax))
    if len(column) != len(places):
        raise ValueError(f"Give ax= one axes for each of {', '.join(names)}, or choose one with component=.")
    for panel, place in zip(column, places, strict=True):
        draw(panel, place)
        panel.set(ylabel=literal(names[place]), xlabel=panel.get_xlabel() if panel is column[-1] else "")
        if panel is not column[0] and panel.get_legend():
            panel.get_legend().remove()
    return ax


def _drawn(bridges: Bridges, interval: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the paths that are not missing as (samples, points, components), and their weights."""
    times, drawn, weights = (_one(bridges, x, interval) for x in (bridges.times, bridges.paths, bridges.weights))
    drawn = drawn[..., None] if drawn.ndim == 2 else drawn
    if drawn.shape[1:] != (len(times), len(bridges.names)):
        raise ValueError("These bridges hold the results of keep=, not paths.")
    present = np.isfinite(drawn).all((1, 2))
    return times, drawn[present], weights[present]


def paths(
    bridges: Bridges, *, interval: Any = None, component: str | int | None = None, num_paths: int = 8, ax: Any = None
) -> Any:
    """Show some bridges over their median, and their 50 % and 90 % quantile bands.

    Args:
        bridges: From `sample_bridges`.
        interval: The index of one interval, if the bridges are a batch.
        component: The name or the number of one to show. By default each gets its own axes.
        num_paths: The paths drawn as lines.
        ax: The matplotlib axes to draw on, one for each component shown. By default a new figure is made.

    Returns:
        The axes, or an array of them for several components.

    Raises:
        ValueError: For anything but `Bridges` that hold paths, or for a batch without `interval`.

    Example:
        >>> import jax, jaxbridge as jb
        >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
        >>> jb.plot.paths(bridges).get_xlabel()
        'time'
    """
    check_result("bridges", bridges, Bridges, "sample_bridges")
    times, drawn, weights = _drawn(bridges, interval)
    return panels(bridges.names, component, ax, lambda ax, i: _bands(ax, times, drawn[..., i], weights, num_paths))


def phase_plane(
    result: Any, components: Sequence[str | int] = (0, 1), *, interval: Any = None, num_paths: int = 20, ax: Any = None
) -> Any:
    """Show one component of some paths against another.

    Args:
        result: `Bridges`, a `PathSample`, a DataFrame, or an array of (..., points, components).
        components: The names or the numbers of the two.
        interval: The index of one interval, if the bridges are a batch.
        num_paths: The paths drawn.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the paths have one component, or a component is unknown.

    Example:
        >>> import jax, jaxbridge as jb
        >>> spiral = jb.models.MultivariateOU(theta=[[1, -4], [4, 1]], sigma=0.3)
        >>> bridges = jb.sample_bridges(jax.random.key(0), spiral, [2, 0], [0, 0], 2.0, num_samples=20)
        >>> jb.plot.phase_plane(bridges).get_ylabel()
        'x[1]'
    """
    if isinstance(result, Bridges):
        _, drawn, weights = _drawn(result, interval)
        if result.log_weights is not None:
            drawn = drawn[
                np.random.default_rng(0).choice(len(drawn), num_paths, p=(odds := weights.astype(float)) / odds.sum())
            ]
    else:
        drawn = np.asarray(result.paths if isinstance(result, PathSample) else result)
    names = getattr(result, "names", None) or list(map(str, getattr(result, "columns", ())))
    names = names or [f"x[{i}]" for i in range(drawn.shape[-1] if drawn.ndim > 1 else 1)]
    if len(names) < 2 or len(components) != 2:
        raise ValueError("A phase plane needs paths with several components, and a pair of them. Use plot.paths.")
    places, ax = [component_place(names, one) for one in components], axes(ax)
    x, y = drawn.reshape(-1, *drawn.shape[-2:])[:num_paths, :, places].T
    ax.plot(x, y, color=BLUE, alpha=max(0.3, 1 / x.shape[1]), linewidth=0.7)
    ax.plot(x[0], y[0], "o", color=DARK, label="start")
    ax.plot(x[-1], y[-1], "s", color=ORANGE, label="end")
    ax.set(xlabel=literal(names[places[0]]), ylabel=literal(names[places[1]]))
    ax.legend(frameon=False)
    return ax


def _bands(ax: Any, times: np.ndarray, drawn: np.ndarray, weights: np.ndarray, num_paths: int) -> None:
    levels = np.quantile(drawn, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, weights=weights, method="inverted_cdf")
    ax.fill_between(times, levels[0], levels[4], color=BLUE, alpha=0.15, linewidth=0, label="90 %")
    ax.fill_between(times, levels[1], levels[3], color=BLUE, alpha=0.3, linewidth=0, label="50 %")
    ax.plot(times, drawn[:num_paths].T, color=DARK, alpha=0.45, linewidth=0.6)
    ax.plot(times, levels[2], color=ORANGE, linewidth=2, label="median")
    ax.set(xlabel="time")
    ax.legend(frameon=False)


def splice(tried: Splice, duration: float = 1.0, *, ax: Any = None) -> Any:
    """Show a forward path, a reversed path and their splice.

    Args:
        tried: From `kernels.splice`.
        duration: That of the paths, for the axis of time.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `tried` is no `Splice`.

    Example:
        >>> import jax, jaxbridge as jb
        >>> tried = jb.kernels.splice(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
        >>> jb.plot.splice(tried).get_ylabel()
        'state'
    """
    check_result("tried", tried, Splice, "kernels.splice")
    times, ax = np.linspace(0, duration, len(tried.path)), axes(ax)
    ax.plot(times, tried.path, color=DARK, alpha=0.25, linewidth=6, label="splice" if tried.met else "no crossing")
    ax.plot(times, tried.forward, color=BLUE, linewidth=1.2, label="forward")
    ax.plot(times, tried.reversed_path, color=ORANGE, linewidth=1.2, label="reversed")
    if tried.met:
        ax.plot(times[tried.meeting], tried.path[tried.meeting], "o", color=DARK)
    ax.set(xlabel="time", ylabel="state")
    ax.legend(frameon=False)
    return ax


def qq(sample: Any, reference: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Show the quantiles of a sample against those of another, or of a law.

    Args:
        sample: Numbers, in any shape. NaN is left out.
        reference: Another sample, or a law with a `ppf`, such as one of `scipy.stats`.
        label: For the legend.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the sample is empty.

    Example:
        >>> import numpy as np, scipy.stats, jaxbridge as jb
        >>> jb.plot.qq(np.random.default_rng(0).normal(size=1000), scipy.stats.norm()).get_xlabel()
        'reference quantile'
    """
    if not np.size(sample):
        raise ValueError("The sample is empty. Give at least one number.")
    count = min(np.size(sample), 200)
    levels, ax = (np.arange(count) + 0.5) / count, axes(ax)
    expected = reference.ppf(levels) if hasattr(reference, "ppf") else np.nanquantile(reference, levels)
    ax.axline((expected[0], expected[0]), slope=1, color=DARK, linewidth=0.8)
    ax.plot(expected, np.nanquantile(sample, levels), ".", markersize=4, label=label and literal(label))
    ax.set(xlabel="reference quantile", ylabel="sample quantile")
    if label:
        ax.legend(frameon=False)
    return ax


def _chains(result: Any, name: str | None, interval: Any) -> tuple[np.ndarray, str]:
    if isinstance(result, Bridges):
        chains = _one(result, result.by_chain(), interval)
        if chains.ndim == 4:
            place = component_place(result.names, name or 0)
            return chains[:, :, chains.shape[2] // 2, place], f"{literal(result.names[place])} halfway"
        return (chains[..., chains.shape[-1] // 2], "the path's middle") if chains.ndim > 2 else (chains, "kept value")
    if not isinstance(result, Posterior):
        return np.atleast_2d(result), literal(name or "value")
    name = next(iter(result.samples)) if name is None else name
    check_choice("parameter", name, result.samples)
    samples = result.samples[name]
    return samples.reshape(*samples.shape[:2], -1)[..., 0], literal(name)


def trace(result: Any, name: str | None = None, *, interval: Any = None, ax: Any = None) -> Any:
    """Show the first four chains, draw by draw.

    Args:
        result: `Bridges`, which are shown at their middle; a `Posterior`; or an array of (chain, draw).
        name: Of the parameter, or of the component if bridges have several. By default the first.
        interval: The index of one interval, if the bridges are a batch.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the name is no parameter or component, or for a batch without `interval`.

    Example:
        >>> import jax, jaxbridge as jb
        >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0, 1, 1, method="crossing")
        >>> jb.plot.trace(bridges).get_xlabel()
        'draw'
    """
    (chains, label), ax = _chains(result, name, interval), axes(ax)
    ax.plot(chains[:_SHOWN_CHAINS].T, linewidth=0.6, alpha=0.8)
    ax.set(xlabel="draw", ylabel=label)
    return ax


def autocorrelation(
    result: Any, name: str | None = None, *, interval: Any = None, lags: int = 30, ax: Any = None
) -> Any:
    """Show the autocorrelation of chains by its lag.

    Args:
        result: `Bridges`, which are judged at their middle; a `Posterior`; or an array of (chain, draw).
        name: Of the parameter, or of the component if bridges have several. By default the first.
        interval: The index of one interval, if the bridges are a batch.
        lags: The longest lag shown.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If the name is no parameter or component, or for a batch without `interval`.

    Example:
        >>> import jax, jaxbridge as jb
        >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0, 1, 1, method="crossing")
        >>> jb.plot.autocorrelation(bridges, lags=10).get_xlabel()
        'lag'
    """
    (chains, label), ax = _chains(result, name, interval), axes(ax)
    values = np.asarray(autocorrelation_by_lag(chains))[: lags + 1]
    ax.bar(np.arange(len(values)), values, width=0.6, color=BLUE)
    ax.axhline(0, color=DARK, linewidth=0.8)
    ax.set(xlabel="lag", ylabel=f"autocorrelation of\n{label}")
    return ax
