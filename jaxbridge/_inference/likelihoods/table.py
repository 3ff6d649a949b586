"""The table of likelihoods. A problem goes to the first row that neither refuses it nor declines to plan for it."""

from ..._runtime import check_choice, is_traced, on_cpu
from ..problem import ExactProblem, HiddenProblem, Problem
from .closed import Closed
from .crossing import DensityIdentity
from .girsanov import Girsanov
from .guided import GuidedProposals
from .integrals import BlockSampled
from .interface import Likelihood, Purpose
from .kalman import KalmanFilter
from .lattice import LatticeFilter
from .linear import LinearMoments
from .marched import MarchedEquation
from .panel import PanelOfFilters, PanelOfFormulas, PanelOfIntervals
from .panel_in_turn import NoisyPanel, PanelInTurn
from .particles import ParticleFilter
from .solved import ForwardEquation
from .trials import PanelOfTrials, PassageTimes
from .volatility import VolatilityFilter

LIKELIHOODS: list[type[Likelihood]] = [
    *(Closed, Girsanov, DensityIdentity, ForwardEquation, LinearMoments, GuidedProposals, MarchedEquation),
    *(KalmanFilter, VolatilityFilter, LatticeFilter, ParticleFilter),
    BlockSampled,
    *(PassageTimes, PanelOfTrials),
    *(PanelOfFormulas, PanelOfIntervals, PanelOfFilters, PanelInTurn, NoisyPanel),
]


def _refusals(problem: Problem) -> dict[type[Likelihood], str]:
    """Of the rows for this kind of data and this method."""
    rows = [row for row in LIKELIHOODS if isinstance(problem, row.data) and problem.method in row.methods]
    return {row: row.refuses(problem) for row in rows}


def serving(problem: Problem, imputing: bool = False) -> list[type[Likelihood]]:
    """The rows that serve the problem, those with an E-step first if `imputing`. Else the last row's refusal."""
    methods = dict.fromkeys(name for row in LIKELIHOODS if isinstance(problem, row.data) for name in row.methods)
    check_choice("method", problem.method, methods)
    if all((refusals := _refusals(problem)).values()):
        raise ValueError([*refusals.values()][-1])
    return sorted((row for row in refusals if not refusals[row]), key=lambda row: imputing and not row.imputes)


def choose(problem: Problem, purpose: Purpose, known: Likelihood | None = None, imputing: bool = False) -> Likelihood:
    """A plan for the problem's parameters. It builds on one that is `known` nearby, whose row is then asked first."""
    for row in sorted(serving(problem, imputing), key=lambda row: row is not type(known)):
        if (plan := row.plan(problem, purpose, known if row is type(known) else None)) is not None:
            return plan
    raise ValueError(f'method={problem.method!r} does not resolve these steps and observations. Use method="auto".')


def kept_plan(problem: Problem) -> Likelihood:
    """One for the user to keep, and to pass to their own programs."""
    with problem.where_filtered():
        plan = choose(problem, Purpose.PLAN).kept(problem)
    return plan if on_cpu() else plan.tightened()


def simplest(problem: ExactProblem | HiddenProblem, by_rows: bool = False) -> ExactProblem | HiddenProblem:
    """Rows that are either complete or empty need no filter. A caller that works `by_rows` keeps one that serves."""
    if not isinstance(problem, HiddenProblem) or (exact := problem.as_exact()) is None or not _refusals(exact):
        return problem
    # Traced rows of several components may be missing in part.
    by_rows = by_rows or (is_traced(problem.rows.values) and problem.hidden.size > 1)
    return problem if by_rows and not all(_refusals(problem).values()) else exact
