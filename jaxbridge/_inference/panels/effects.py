"""What the data say of each series' effects: their summary, and draws of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .population import Population, bounded, unbounded


def _on_their_scales(population: Population, vectors: np.ndarray) -> tuple[list[int], np.ndarray]:
    places = [population.places(name)[0] for name in population.names]
    with np.errstate(all="ignore"):
        columns = [unbounded(vectors[..., i], bounds) for i, bounds in zip(places, population.bounds, strict=True)]
    return places, np.nan_to_num(np.stack(columns, -1), posinf=0, neginf=0)


def summarised(population: Population, vectors: np.ndarray, shares: np.ndarray) -> dict[str, np.ndarray]:
    """From each series' (nodes, parameters) and their probabilities. The limits are normal on the effect's scale."""

    def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.sum(shares * values, 1)
        return mean, np.sqrt(np.sum(shares * (values - mean[:, None]) ** 2, 1))

    (places, values), columns = _on_their_scales(population, vectors), dict[str, np.ndarray]()
    for index, (name, bounds) in enumerate(zip(population.names, population.bounds, strict=True)):
        mean, deviation = moments(values[..., index])
        middle, lower, upper = (bounded(mean + ndtri(share) * deviation, bounds) for share in (0.5, 0.025, 0.975))
        columns |= {name: middle, f"{name}_se": moments(vectors[..., places[index]])[1]}
        columns |= {f"{name}_lower": np.minimum(lower, upper), f"{name}_upper": np.maximum(lower, upper)}
    return columns


def effects_frame(columns: Any, labels: tuple[Any, ...]) -> pd.DataFrame | None:
    return pd.DataFrame(columns, pd.Index(labels, name="series")) if columns else None


def drawn(random: Any, population: Population, vectors: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """So many of each series' vectors. Enough of them are moved to have the very mean and covariance of the effects."""
    (places, values), results = _on_their_scales(population, vectors), []
    for rows, effects, weights in zip(vectors, values, shares, strict=True):
        order = np.argsort(effects[:, 0])
        marks = (np.arange(count) + random.uniform()) / count * weights.sum()
        chosen = order[np.searchsorted(np.cumsum(weights[order])[:-1], marks)]
        results.append(rows[chosen])
        if count < 4 * len(places):
            continue
        offsets, mean = effects[chosen] - effects[chosen].mean(0), weights @ effects
        units = np.sqrt(weights @ (effects - mean) ** 2) + 1e-300
        wanted, had = ((x / units).T * w @ (x / units) for x, w in ((effects - mean, weights), (offsets, 1 / count)))
        moved = mean + offsets / units @ _power(had, -0.5) @ _power(wanted, 0.5) * units
        for place, column, bounds in zip(places, moved.T, population.bounds, strict=True):
            results[-1][:, place] = bounded(column, bounds)
    return np.array(results)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, 1e-6) ** exponent @ axes.T
