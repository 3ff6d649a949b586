"""When a path counts as near a wall: an end of the state space that lies a finite Lamperti distance away.

Beside a wall the transformed process is a Bessel process, whose drift is (dimension - 1) / (2 distance). The
higher the dimension, the harder the wall repels. Every limit on dimensions and on the probability of a visit is here.
"""

from .._numerics import running_sum
from .._runtime import Array, hybrid, xp
from .chart import Chart
from .stationary import cell_probabilities

# Dimensions below which a wall matters.
REACHED = 1.99  # Below 2 the process reaches the wall. The margin is for the error of the estimated dimension.
GRAZED = 3  # It comes closer than Brownian motion that avoids the wall, and the potential falls without bound.
APPROACHED = 4.5  # Weights against Brownian bridges have a tail too heavy for their mean to be trusted.
FELT = 8  # A wall that repels more is approached too seldom to need steps of its own.

# Probabilities that a path is at such a wall.
NEGLIGIBLE = 1e-3  # The bias is lost in the tolerance of the exact methods.
NOTICEABLE = 0.01  # The bias may show, so the result is flagged.
_STEP_DEVIATIONS = 3  # A step that starts this near to a wall may land beyond it.


def below(chart: Chart, dimension: float) -> Array:
    """For each edge of the chart, whether it is a wall that repels less than this."""
    return chart.walls & (chart.dimensions < dimension)


@hybrid
def visit_probability(chart: Chart, ends: Array, duration: Array, dimension: float) -> Array:
    """That a Brownian bridge between `ends` touches a wall below this `dimension`, or a jump in a coefficient."""
    products = xp.stack([ends.prod(0), (chart.span - ends).prod(0)], axis=-1)
    touched = xp.exp(-2 * xp.maximum(products, 0) / duration[..., None])
    low, high = xp.clip(chart.jumps, -chart.span, 2 * chart.span)
    clearance = xp.maximum(low - ends, 0).prod(0) + xp.maximum(ends - high, 0).prod(0)
    return xp.sum(below(chart, dimension) * touched, axis=-1) + chart.has_jump * xp.exp(-2 * clearance / duration)


@hybrid
def steps_graze(chart: Chart, ends: Array, step: Array) -> Array:
    """Whether plain steps of this duration go wrong at a wall or a jump, on stationary paths or those from `ends`."""
    reach, mass = _STEP_DEVIATIONS * xp.sqrt(step), running_sum(cell_probabilities(chart))
    near = xp.stack([chart.read(mass, reach), 1 - chart.read(mass, chart.span - reach)], axis=-1)
    # Only about one step in so many from within reach goes wrong.
    stationary = xp.any(below(chart, GRAZED) & (_STEP_DEVIATIONS * near > NOTICEABLE), axis=-1)
    return stationary | chart.has_jump | (visit_probability(chart, ends, reach**2, REACHED) > NOTICEABLE)
