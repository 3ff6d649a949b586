"""What the verbs, the maximisers and the samplers ask of a likelihood.

A class is one way to compute a likelihood. An instance is a plan: the choices that this way has made on the host for
some parameters, such as its steps and its proposals. A plan is a pytree, so it can be an argument of a compiled
function, and it serves the parameters near those that it was made for.

A new likelihood needs `refuses` and `terms`, and a row in the table. All else has a default.
"""

import enum
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from ..._numerics import derive
from ..._runtime import Array, in_threads, record, static
from ..._sde import may_jump
from ..em import Evaluation, without_paths
from ..parameters import ParameterSpace, flattened
from ..problem import Problem
from ..search import Start

RENEWED_AT = 0.7  # of the strain that a plan bears, so that one which is kept has some room left


class Purpose(enum.Enum):
    """What a plan is for, which sets its accuracy."""

    CLIMB = enum.auto()  # many rough values and gradients on the way to the maximum
    ESTIMATE = enum.auto()  # the value that a fit reports
    CHAINS = enum.auto()  # unbiased estimates, as cheap as a Metropolis chain can bear
    VALUE = enum.auto()  # one accurate value, or its gradient
    PLAN = enum.auto()  # such values at other parameters too


class Terms(NamedTuple):
    log_density: Array  # of each interval. A filter has one term for all its rows.
    variance: Array  # of each one's error
    sound: Array = np.True_  # whether the plan serves these parameters and data


class Score(NamedTuple):
    gradient: np.ndarray  # in all parameters, flattened
    errors: np.ndarray  # rows whose outer products add up to its Monte Carlo covariance


class SampleSizes(NamedTuple):
    """How far a maximiser may raise the number of draws. It counts paths for EM, and repeats of a score for Newton."""

    first: int = 1
    most: int = 1
    tolerance: float = 0.025  # the Monte Carlo error of the estimates that it aims at, in standard errors


def averaged(gradients: np.ndarray) -> Score:
    """Of independent estimates, without those that are not finite. One alone has an unknown error."""
    kept = gradients[np.isfinite(gradients).all(1)]
    with np.errstate(all="ignore"):
        mean = kept.sum(0) / len(kept)
        return Score(mean, (kept - mean) / np.sqrt(len(kept) * (len(kept) - 1.0)))


@record
class Likelihood:
    name: ClassVar[str]
    data: ClassVar[type[Problem]]  # the kind that it is for
    methods: ClassVar[tuple[str, ...]] = ("auto",)  # the values of method= that lead to it
    float64_for: ClassVar[tuple[Purpose, ...]] = ()  # where rounding would be its largest error
    is_random: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True  # in the parameters, for one seed
    is_dear: ClassVar[bool] = False  # so that a chain should interpolate between its values
    has_levels: ClassVar[bool] = False  # of accuracy, so that a climb must ask for a `refined` one near the top
    imputes: ClassVar[bool] = False  # whether it has an E-step that draws the missing paths
    imputes_exactly: ClassVar[bool] = False  # from their conditional law, so that they have no weights
    has_lamperti_bridges: ClassVar[bool] = False  # which the Gibbs sampler and the linear M-step work on
    allows_jumps: ClassVar[bool] = False  # whether its gradient is right where a coefficient jumps
    trusts_search: ClassVar[bool] = True  # or else the starts are ranked by the likelihood itself
    reach: ClassVar[float] = np.inf  # the standard errors that each parameter may move before a climb plans anew

    doubts: tuple[str, ...] = static(default=(), kw_only=True)  # that the planning left
    num_samples: int = static(default=0, kw_only=True)  # paths for each interval, or all the particles
    num_handed_over: int = static(default=0, kw_only=True)  # the intervals that its E-step left to the default

    @classmethod
    def refuses(cls, problem: Any) -> str:
        """Why it cannot serve the problem, with the remedy; or nothing if it can."""
        raise NotImplementedError

    @classmethod
    def plan(cls, problem: Any, purpose: Purpose, known: Any = None) -> "Likelihood | None":
        """None leaves these parameters to the next row. It may build on a plan that is `known` nearby."""
        return cls()

    def terms(self, seed: Array, problem: Any) -> Terms:
        """Any argument may be traced, and differentiated."""
        raise NotImplementedError

    def faults(self, problem: Any, terms: Terms) -> list[str]:
        """What is wrong with concrete terms, although the plan was made for these very parameters."""
        fault = "The likelihood is not finite. Check the parameters, and the model's domain."
        return [] if np.all(terms.sound) else [fault]

    def is_valid(self, problem: Any) -> Array:
        """What stands in for the host's checks of the data, under `jit`."""
        raise NotImplementedError

    # Plans that the user keeps

    def kept(self, problem: Any) -> Self:
        """With what it needs to tell, later, whether it still serves."""
        return self

    def tightened(self) -> Self:
        """For an accelerator, which cannot skip the room that a CPU's plan keeps spare."""
        return self

    def has_room(self, problem: Any, strictly: bool = True) -> bool:
        """Whether it serves these parameters and data: `strictly`, with room to spare."""
        return True

    def check_plan(self, problem: Any, asked: tuple[str, int | None]) -> None:
        """Refuse data and options that a kept plan is not for. It was `asked` for with a method and some samples."""
        if self.is_random and (problem.method, problem.samples) != asked:
            raise ValueError("For this model the plan fixes num_samples and method. Give them to plan_likelihood.")

    # Climbing

    @classmethod
    def starts(cls, problem: Any, space: ParameterSpace) -> list[Start]:
        """The best first, from a global search on a cheap approximation."""
        raise NotImplementedError

    def rivals(self, problem: Any, space: ParameterSpace, ascent: Any, starts: list[Start]) -> list[Start]:
        """Starts for peaks that may be higher than the one that the ascent has found."""
        return []

    @classmethod
    def compile_ahead(cls, problem: Any) -> None:
        """Compile what a climb will need, while the search runs."""

    @classmethod
    def misses_jumps(cls, problem: Problem) -> bool:
        """Whether its gradient lacks what a jump in a coefficient contributes."""
        return may_jump(problem.model) and not cls.allows_jumps

    def sample_sizes(self, problem: Any) -> SampleSizes:
        return SampleSizes(6, 48, 0.05) if self.is_random else SampleSizes()

    def with_draws(self, seed: Array, problem: Any, samples: int) -> Self:
        """The E-step: with so many paths for each interval, if it `imputes`."""
        return self

    def evaluate(self, seed: Array, problem: Any) -> Evaluation:
        """The log-likelihood with its gradient. After `with_draws`, that of the data and the paths together."""
        value, gradient = jax.value_and_grad(lambda p: self.terms(seed, problem.at(p))[0].sum())(problem.params)
        return without_paths(float(value), lambda: gradient)

    def rough_value(self, seed: Array, problem: Any) -> tuple[float, float]:
        """The log-likelihood as cheaply as it can be had, or -inf; and its error."""
        terms = self.terms(seed, problem)
        value = np.sum(np.asarray(terms.log_density), dtype=float)
        return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)), float(np.sqrt(np.sum(terms.variance)))

    def scores(self, seed: Array, problems: list[Any], repeats: int) -> list[Score]:
        """For each of some parameters, with the same draws: the mean of so many independent gradients."""

        def estimate(problem: Any, seed: Array) -> np.ndarray:
            result = self.evaluate(seed, problem)
            return np.append(result.direct, flattened(result.pullback(np.zeros(0), 1)))

        seeds = derive(seed, np.arange(repeats))
        calls = [functools.partial(estimate, problem, seed) for problem in problems for seed in seeds]
        results = np.reshape(in_threads(calls), (len(problems), repeats, -1))
        return [averaged(runs[self.is_typical(runs[:, 0]), 1:]) for runs in results]

    def is_typical(self, values: np.ndarray) -> np.ndarray:
        """Which of some independent estimates of the log-likelihood have gradients that count."""
        return np.isfinite(values)

    def settled(self, problem: Any) -> Self:
        """With a step in time that has been checked, which a plan for a climb may go without."""
        return self

    def refined(self, problem: Any) -> Self | None:
        """With half the step; None if it has none, or no room for more."""
        return None

    def diagnosis(self, problem: Any, space: ParameterSpace, ascent: Any) -> str:
        """Why the end of an ascent is no estimate, where this likelihood knows more than the driver."""
        return ""

    def filter_name(self, problem: Any) -> str:
        """What `Fit.filter` says."""
        return ""

    def misfits(self, key: Array, problem: Any, terms: Terms) -> list[str]:
        """What the residuals say against the fitted model."""
        raise NotImplementedError

    # Chains, paths and residuals

    def unbiased(self, seed: Array, problem: Any, draws: np.ndarray) -> np.ndarray:
        """Logs of unbiased estimates of the terms, each with its number of `draws`. NaN asks for a new plan."""
        return np.array([self.rough_value(derive(seed, draws[0]), problem)[0]])

    @classmethod
    def paths(cls, key: Array, problem: Any, planned: Any, samples: int, steps: int) -> np.ndarray:
        """(samples, points, ...) given one series, with so many `steps` an interval. With none, only its end.

        `planned()` gives a plan for the problem, should one be needed.
        """
        raise NotImplementedError

    @classmethod
    def residuals(cls, key: Array, problem: Any, planned: Any) -> np.ndarray:
        raise NotImplementedError
