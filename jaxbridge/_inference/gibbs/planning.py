"""The Gibbs sampler's tables, steps and proposals, chosen at an estimate, and whether they suit the draws."""

import dataclasses

import numpy as np

from ..._runtime import Array, capacity, float_type, padded_rows, power_of_two, to_host, warn
from ..._scalar import CHART_CELLS, assess, on_chart, walls, window_for
from ..._sde import Model, Status
from ..densities import girsanov
from ..em import linear_groups
from ..parameters import ParameterSpace
from ..problem import ExactProblem
from ..splicing import select_intervals, spliced_steps
from .crossing import GIBBS_STEP, MOST_GIBBS_STEPS
from .priors import Prior
from .sweeps import Target

_MOST_STEPS, _STEP_IN_TIME_SCALES = 64, 0.4
_COARSE_CELLS = 512
# Steps may be this many times longer than planned before the posterior is in doubt. Chin's rule is of fourth order
# and Heun's step of second.
_SLACK, _SPLICED_SLACK = 4, 2


def plan_target(
    seed: Array, problem: ExactProblem, space: ParameterSpace, prior: Prior, root: np.ndarray, steps: int | None
) -> Target:
    model, intervals, method, selection = problem.model, problem.intervals, problem.method, None
    if method != "auto":
        selection = select_intervals(seed, model, intervals, GIBBS_STEP, MOST_GIBBS_STEPS, steps)
    # The default's bridges would have to share the chart of the stationary paths, which may be too coarse for them.
    if selection is None or np.any(selection.part.status != Status.OK):
        # The window must also hold the bridges of a larger diffusion coefficient.
        window = window_for(model, dataclasses.replace(intervals, duration=4 * intervals.duration), False)
        spliced, fewest = np.zeros(len(intervals.duration), bool), girsanov.STEPS
    else:
        window, spliced, fewest = selection.part.window, selection.served, selection.steps
    rows = np.arange(len(intervals.duration))
    coarse = dataclasses.replace(window, mesh=window.mesh[::4])
    part = on_chart(model, intervals, rows, coarse, _COARSE_CELLS)
    if np.any(part.status != Status.OK):
        part = on_chart(model, intervals, rows, window, CHART_CELLS)
    assessment = to_host(assess(part))
    needed = np.nan_to_num(assessment.rate * intervals.duration / _STEP_IN_TIME_SCALES)
    chosen = steps or max(min(power_of_two(np.quantile(needed, 0.99)), _MOST_STEPS), fewest)
    invalid = np.sum(~spliced & ((assessment.at_wall > walls.NOTICEABLE) | (needed > _SLACK * chosen)))
    if invalid and steps is None and model.closed_forms.log_transition_density is not None:
        chosen = 0
    elif invalid:
        warn(
            f"The posterior may be biased: in {invalid} intervals the bridges come near a boundary, or need more "
            f"than {chosen} steps. Raise num_steps, use a catalogue model with a closed-form density, or use fit."
        )
    groups = linear_groups(model, space, intervals.start, prior.precision > 0) if chosen else []
    conjugate = np.array([np.isin(np.arange(len(root)), group) for group in groups], bool).reshape(-1, len(root))
    guide = girsanov.make_guide(assessment, part.move, intervals.duration, assessment.efficiency > 0.1)
    walks = _walks(root, np.asarray(conjugate.any(0))).astype(float_type())
    cells = len(part.chart.states) - 1
    size = capacity(len(rows), close=True)
    (intervals, guide), wanted = padded_rows((intervals, guide), size), np.arange(size) < len(rows)
    splicing = (method, padded_rows(spliced, size) & wanted) if chosen and spliced.any() else ()
    return Target(
        model, space.free, prior, intervals, wanted, part.window, guide, conjugate, walks, chosen, cells, *splicing
    )


def _walks(root: np.ndarray, conjugate: np.ndarray) -> np.ndarray:
    """One walk of all parameters, which follows ridges, and one of those that have no other update."""
    rest = np.flatnonzero(~conjugate)
    walks = [root * 2.4 / np.sqrt(len(root))]
    if len(rest):
        walks.append(np.zeros_like(root))
        given_others = np.linalg.inv(np.linalg.inv(root).T[rest] @ np.linalg.inv(root)[:, rest])
        walks[1][np.ix_(rest, rest)] = np.linalg.cholesky(given_others) * 2.4 / np.sqrt(len(rest))
    return np.array(walks + walks[1:] * (len(rest) > 1))


def steps_wanted(target: Target, model: Model) -> int:
    """The steps that `model` needs, if the target's are too few for it; else zero."""
    part = on_chart(model, target.intervals, np.flatnonzero(target.wanted), target.window, target.cells)
    needed, slack = np.nan_to_num(assess(part).rate * part.duration / _STEP_IN_TIME_SCALES), _SLACK
    if target.spliced is not None:
        needed = np.where(target.spliced[target.wanted], spliced_steps(part, GIBBS_STEP), needed / 2)
        slack = _SPLICED_SLACK
    most = min(np.quantile(needed, 0.9, method="lower"), 2**30)
    return power_of_two(most) if most > slack * target.steps > 0 else 0


def most_steps(target: Target) -> int:
    return _MOST_STEPS if target.spliced is None else MOST_GIBBS_STEPS
