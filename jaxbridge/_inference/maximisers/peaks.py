"""Whether a stationary point of the likelihood is a peak.

A small gradient and a negative curvature are also found far out on a plateau, and beside a curved
ridge. So the likelihood itself is evaluated some standard errors away. Where it does not fall as its
quadratic says, its profile is followed outward until it has clearly fallen.
"""

from typing import NamedTuple

import numpy as np

from ..em import Surrogate, climb
from ..parameters import ParameterSpace

_SCREENED, _FOLLOWED = 2.0, 4.0  # standard errors
# A peak needs no closer look if it falls by this fraction of its quadratic, and its crest bends less than this.
# A bend can pass for curvature only if it is about one over the distance from the crest, which is far more.
_LEAST_FRACTION, _MILD_CURVE = 0.4, 1.5
# In log-likelihood units. The least fall of a peak is four times what the stopping rule may leave to climb.
_CLEAR_FALL, LEAST_FALL = 0.3, 0.005
_NUDGE = 0.2  # standard errors, over which a curvature is measured
_MOST_PROBES, _MOST_CLIMBS = 10, 4


class Flaw(NamedTuple):
    """A direction in which the likelihood does not fall."""

    place: int
    sign: float
    higher: np.ndarray | None  # a point there that is clearly higher, if there is one


def examine(
    surrogate: Surrogate, vector: np.ndarray, root: np.ndarray, noise: float, climbs: bool
) -> tuple[Flaw | None, float]:
    """Probe around `vector`. `root` is a square root of its covariance, and `noise` its Monte Carlo error.

    Unless it `climbs`, a profile is followed by one of Newton's steps at each probe.
    Returns the flaw, if there is one, and how sharply the crest of the likelihood curves, in standard errors.
    """
    space, top, margin, crest_curvature = surrogate.space, surrogate.reweighted(vector), LEAST_FALL + noise, 0.0
    for place, row in enumerate(root):
        # Along this tangent the other parameters stay at their best, to first order.
        tangent = root @ row / np.linalg.norm(row)
        reach = min(_SCREENED, 0.7 / np.max(np.abs(tangent) / space.room(vector), initial=1e-9))
        falls = np.array([top - surrogate.reweighted(vector + sign * reach * tangent) for sign in (1, -1)])
        # A crest that curves away from its tangent adds a quartic term to the fall.
        bend = np.sqrt(8 * max(np.nan_to_num(falls.mean(), posinf=0) - reach**2 / 2, 0)) / reach**2
        crest_curvature = max(crest_curvature, bend)
        falls_enough = np.all(np.isfinite(falls) & (falls > _LEAST_FRACTION * reach**2 / 2))
        if reach >= 1 and falls_enough and bend < _MILD_CURVE:
            continue
        across = root @ np.linalg.svd(row[None])[2][1:].T
        across[place] = 0
        flaws = []
        for sign in (1, -1):
            fall, highest, rise = _followed(surrogate, vector, top, margin, place, sign * tangent, across, climbs)
            if fall < margin:
                flaws.append((rise, -abs(fall), Flaw(place, sign, highest if rise > 2 * margin else None)))
        if flaws:
            return max(flaws, key=lambda entry: entry[:2])[2], crest_curvature
    return None, crest_curvature


def _followed(
    surrogate: Surrogate,
    vector: np.ndarray,
    top: float,
    margin: float,
    place: int,
    tangent: np.ndarray,
    across: np.ndarray,
    climbs: bool,
) -> tuple[float, np.ndarray, float]:
    """Follow the profile likelihood of the parameter at `place`, from the value `top` at `vector`.

    Returns how little it has fallen far out or where the probes end, its highest point, and the rise to that.
    """
    space, point, direction, error = surrogate.space, vector, tangent, abs(tangent[place])
    gap, fall, least, highest, rise = space.ahead(vector, tangent)[place], np.inf, np.inf, vector, 0.0
    clear = max(_CLEAR_FALL, 2 * margin)
    for _ in range(_MOST_PROBES):
        # A step on the scale of the parameter itself keeps a curved ridge within the reach of a climb.
        # One that is near zero by chance, or heads for it, steps on the scale of its error.
        least_size = error / (2 if point[place] * tangent[place] <= 0 else 300)
        size = min(space.room(point)[place], max(abs(point[place]), least_size))
        stride = max(error, 2 * abs(point[place] - vector[place]))
        length = min(stride, 2 * size, space.ahead(point, tangent)[place] / 2)
        for fraction in (1, 1 / 3, 1 / 9):
            probe = space.moved(point, direction * fraction * length / abs(direction[place]))[0]
            value, reached, across = _profiled(surrogate, probe, across, top - clear, climbs)
            if np.isfinite(value):
                break
        else:  # the model, or what the paths can say of it, ends here
            break
        fall, direction, point = top - value, reached - point, reached
        if rising := -fall > rise:
            highest, rise = point, -fall
        far = abs(point[place] - vector[place]) >= _FOLLOWED * error
        least = min(least, fall) if far else least
        if fall > clear or space.ahead(point, tangent)[place] < 0.02 * gap or (far and not rising):
            break
    return (-rise if rise > margin else min(fall, least)), highest, rise


def _profiled(
    surrogate: Surrogate, vector: np.ndarray, across: np.ndarray, floor: float, climbs: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value and place of the maximum along the columns of `across`, and those as standard errors there.

    A climb that stopped short would pass for a fall. So it goes on, with the curvature measured anew, until
    Newton's step has nothing to gain or cannot reach the `floor`.
    """
    space, (value, score) = surrogate.space, surrogate.reweighted_and_score(vector)
    gain = np.sum((score @ across) ** 2) / 2
    if not climbs and LEAST_FALL < gain < np.inf and value + 3 * gain > floor:
        moved = space.moved(vector, across @ (score @ across) / max(np.sqrt(gain), 1))[0]
        return *max((value, vector), (surrogate.reweighted(moved), moved), key=lambda pair: pair[0]), across
    for _ in range(_MOST_CLIMBS if climbs and across.size and np.isfinite(value) else 0):
        fractions = np.minimum(_NUDGE, _NUDGE / np.max(np.abs(across) / space.room(vector)[:, None], axis=0, initial=1))
        changes = [score - surrogate.reweighted_and_score(vector + step)[1] for step in (across * fractions).T]
        curvature = np.array(changes) @ across / fractions[:, None]
        if not np.isfinite(curvature).all():
            break
        values, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        across = across @ directions / np.sqrt(np.maximum(np.abs(values), 1e-4))
        gain = np.sum((score @ across) ** 2) / 2
        if gain < LEAST_FALL / 10 or (values.min() > 0 and value + 3 * gain < floor):
            break
        vector = climb(surrogate.reweighted_and_score, space, vector, across, None, not surrogate.is_random)
        value, score = surrogate.reweighted_and_score(vector)
    return value, vector, across


def no_peak(space: ParameterSpace, flaw: Flaw) -> str:
    name, bound = space.names[flaw.place], (space.upper if flaw.sign > 0 else space.lower)[flaw.place]
    way = f"nears its bound {bound:g}" if np.isfinite(bound) else "grows" if flaw.sign > 0 else "decreases"
    return (
        f"The likelihood has no peak: it does not fall as {name} {way}, so the data do not determine {name}. "
        "Fix that parameter, observe more densely or for longer, or use another model."
    )
