"""How short a step must be for a model."""

from .._runtime import Array, hybrid, running_max, xp
from .chart import Chart
from .stationary import cell_probabilities

STEP_IN_TIME_SCALES = 0.15  # Heun's error in a variance is then about half a percent
_IGNORED_MASS = 0.03


@hybrid
def fastest_rate(chart: Chart, drift: Array, positions: Array) -> Array:
    """The rate |drift'| that a path from each position meets, in the bulk or on its way there."""
    rates = xp.abs(xp.diff(drift)) / chart.spacing
    masses = cell_probabilities(chart)
    order = xp.argsort(rates)
    bulk = rates[order][xp.argmax(xp.cumsum(masses[order]) > 1 - _IGNORED_MASS)]
    # A narrow feature that holds little mass, such as a barrier, still decides who gets across.
    below = xp.cumsum(masses)
    central = (below > _IGNORED_MASS) & (below < 1 - _IGNORED_MASS)
    bulk = xp.maximum(bulk, xp.max(rates, where=central, initial=0) / 2)
    upper = below > 0.5
    outward = xp.where(upper, running_max(rates * upper), running_max((rates * ~upper)[::-1])[::-1])
    cell = xp.clip((positions / chart.spacing).astype(xp.int32), 0, len(rates) - 1)
    return xp.maximum(bulk, outward[cell])


@hybrid
def typical_rate(chart: Chart) -> Array:
    """The root mean square of |drift'| under the stationary law. Each rate is capped at the bulk's fastest."""
    cap = fastest_rate(chart, chart.drift, chart.spacing * xp.argmax(chart.log_speed)[None])[0]
    return xp.sqrt(
        xp.sum(cell_probabilities(chart) * xp.minimum(xp.abs(xp.diff(chart.drift)) / chart.spacing, cap) ** 2)
    )
