"""Whether a stationary point of the likelihood is a peak.

A small gradient and a negative curvature are also found far out on a plateau, and beside a curved
ridge. So the likelihood itself is evaluated some standard errors away. Where it does not fall as its
quadratic says, its profile is followed outward until it has clearly fallen.
"""

from typing import NamedTuple

import numpy as np

from .optimise import climb
from .surrogate import Surrogate

_SCREENED, _FOLLOWED = 2.0, 4.0  # standard errors
_QUADRATIC = (0.6, 1.7)  # falls, as multiples of the quadratic one, that need no closer look
# In log-likelihood units. The least fall of a peak is four times what EM's stopping rule may leave to climb.
_CLEAR_FALL, _LEAST_FALL = 0.3, 0.005
_MOST_PROBES, _MOST_CLIMBS = 10, 4


class Flaw(NamedTuple):
    """A direction in which the likelihood does not fall."""

    place: int
    sign: float
    higher: np.ndarray | None  # a point there that is clearly higher, if there is one


def examine(surrogate: Surrogate, vector: np.ndarray, root: np.ndarray, noise: float) -> tuple[Flaw | None, float]:
    """Probe around `vector`. `root` is a square root of its covariance, and `noise` its Monte Carlo error.

    Returns the flaw, if there is one, and how sharply the crest of the likelihood curves, in standard errors.
    """
    space, top, margin, bend = surrogate.space, surrogate.reweighted(vector), _LEAST_FALL + noise, 0.0
    for place, row in enumerate(root):
        # Along this tangent the other parameters stay at their best, to first order.
        tangent = root @ row / np.linalg.norm(row)
        reach = min(_SCREENED, 0.7 / np.max(np.abs(tangent) / space.room(vector), initial=1e-9))
        falls = np.array([top - surrogate.reweighted(vector + sign * reach * tangent) for sign in (1, -1)])
        # A crest that curves away from its tangent adds a quartic term to the fall.
        bend = max(bend, np.sqrt(8 * max(np.nan_to_num(falls.mean(), posinf=0) - reach**2 / 2, 0)) / reach**2)
        shares = falls / (reach**2 / 2)
        if reach >= 1 and np.all((shares > _QUADRATIC[0]) & (shares < _QUADRATIC[1])):
            continue
        across = root @ np.linalg.svd(row[None])[2][1:].T
        across[place] = 0
        flaws = []
        for sign in (1, -1):
            fall, highest, rise = _followed(surrogate, vector, top, margin, place, sign * tangent, across)
            if fall < margin:
                flaws.append((rise, -abs(fall), Flaw(place, sign, highest if rise > 2 * margin else None)))
        if flaws:
            return max(flaws, key=lambda entry: entry[:2])[2], bend
    return None, bend


def _followed(
    surrogate: Surrogate,
    vector: np.ndarray,
    top: float,
    margin: float,
    place: int,
    tangent: np.ndarray,
    across: np.ndarray,
) -> tuple[float, np.ndarray, float]:
    """Follow the profile likelihood of the parameter at `place`, from the height `top` at `vector`.

    Returns how far it has fallen where the probes end, its highest point, and the rise to that.
    """
    space, point, direction, error = surrogate.space, vector, tangent, abs(tangent[place])
    gap, fall, highest, rise = space.ahead(vector, tangent)[place], np.inf, vector, 0.0
    for _ in range(_MOST_PROBES):
        # A step on the scale of the parameter itself keeps a curved ridge within the reach of a climb.
        size = min(space.room(point)[place], max(abs(point[place]), error / 2 * (point[place] * tangent[place] <= 0)))
        length = min(max(error, 2 * abs(point[place] - vector[place])), 2 * size, space.ahead(point, tangent)[place] / 2)
        for share in (1, 1 / 3, 1 / 9):
            probe = space.moved(point, direction * share * length / abs(direction[place]))[0]
            height, reached = _profiled(surrogate, probe, across)
            if np.isfinite(height):
                break
        else:  # the model, or what the paths can say of it, ends here
            break
        fall, direction, point = top - height, reached - point, reached
        if rising := -fall > rise:
            highest, rise = point, -fall
        far = abs(point[place] - vector[place]) >= _FOLLOWED * error
        if fall > _CLEAR_FALL or space.ahead(point, tangent)[place] < 0.02 * gap or (far and not rising):
            break
    return (-rise if rise > margin else fall), highest, rise


def _profiled(surrogate: Surrogate, vector: np.ndarray, across: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest point from `vector` along the columns of `across`, with its height."""
    height = surrogate.reweighted(vector)
    for _ in range(_MOST_CLIMBS if across.size and np.isfinite(height) else 0):
        vector = climb(surrogate.reweighted_and_score, surrogate.space, vector, across, None)
        before, height = height, surrogate.reweighted(vector)
        if height - before < _CLEAR_FALL:
            break
    return height, vector
