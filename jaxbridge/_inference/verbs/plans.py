"""Plans that the user keeps: making one, and knowing when it no longer fits."""

import dataclasses
from typing import Any

import jax

from ..._runtime import is_traced, reads_model, record, static, verb
from ..._sde import Model
from ..likelihoods import Closed, Covering, Likelihood, kept_plan, points_of, serving
from ..panels import PanelProblem, as_panel
from ..problem import HiddenProblem
from ..trials import PassageProblem
from .posing import as_any_problem, checked_samples, posed, warn_of


@record
class LikelihoodPlan:
    """The choices that `log_likelihood` makes on the host, as `plan_likelihood` returns them.

    It is a pytree. Pass it to a function under `jit` as an argument, so that a renewed one takes effect.

    Attributes:
        shares: Which estimator serves which intervals. What each entry holds is private.
        intervals: The number of transitions that it is for.
        num_samples: Paths for each interval, or all the particles. It is 0 where nothing is drawn.
        method: The one that was asked for.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> jb.plan_likelihood(model, times, values, num_samples=16)
        LikelihoodPlan(intervals=499, num_samples=16)
    """

    shares: tuple[Likelihood, ...]
    intervals: int = static()
    num_samples: int = static()
    method: str = static(default="auto")
    _asked_samples: int | None = static(default=None)
    _seen_as: Any = None  # the observation law and the first state, if the data came with them
    _is_filtered: bool = static(default=False)
    _error_bars: Any = None
    _known: Any = None
    _panel: Any = static(default=None)  # the groups of random effects and the series' lengths, if it is for a panel
    _passage: Any = static(default=None)  # the observation, if it is for trials

    def __repr__(self) -> str:
        return f"LikelihoodPlan(intervals={self.intervals}, num_samples={self.num_samples})"

    @reads_model
    def renewed(self, model: Model, times: Any, values: Any = None, *, known: Any = None) -> "LikelihoodPlan":
        """This plan if it still fits the model and the data, and else a new one with the same options.

        Call it outside `jit` before each step of a training loop, and pass the plan to the step as an argument. The
        step compiles again only if the new plan uses other estimators or sizes.

        Args:
            model: At the present parameters.
            times: As for `log_likelihood`.
            values: Likewise.
            known: Likewise. By default what the plan was made with.

        Returns:
            A `LikelihoodPlan`.

        Raises:
            ValueError: On the data that `log_likelihood` refuses, and on traced values.

        Example:
            >>> import jax, numpy as np, jaxbridge as jb
            >>> key, times = jax.random.key(0), np.arange(500) / 4
            >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
            >>> values = jb.simulate(key, model, 2.0, times)[0]
            >>> plan = jb.plan_likelihood(model, times, values, num_samples=16)
            >>> plan.renewed(model.with_params(a=2.01), times, values) is plan
            True
        """
        seen_as: Any = () if self._seen_as is None else (self._seen_as.law, self._seen_as.initial)
        seen_as = (self._passage, None) if self._passage else seen_as or (None, None)
        if self._error_bars is not None:
            seen_as = seen_as[0].with_error_bars(self._error_bars), *seen_as[1:]
        given = as_any_problem(model, times, values, *seen_as, method=self.method, samples=self._asked_samples)
        problem = self._like(given) or given
        if self._panel is not None or self._passage:
            known, groups = self._known if known is None else known, self._panel and self._panel[0]
            problem = as_panel(problem, known, groups, always=self._panel is not None)
        if is_traced(problem) or problem.num_intervals != self.intervals or _panel_of(problem) != self._panel:
            return _planned(given, problem)
        problem.check()
        with problem.for_value(None) as working:
            held = all(not row.refuses(working) and row.has_room(working) for row in self.shares)
        return self if held else _planned(given, problem)

    def _like(self, problem: Any) -> Any:
        """The problem as the kind that the plan is for; None if it is another."""
        if isinstance(problem, PassageProblem) != bool(self._passage):
            return None
        if isinstance(problem, HiddenProblem) and not self._is_filtered:
            return problem.as_exact(self.intervals)
        return problem if isinstance(problem, HiddenProblem) == self._is_filtered else None

    def _served(self, given: Any, known: Any, random: Any, per_series: bool) -> Any:
        """The problem with the plan's options, or a ValueError if the plan is not for it."""
        if (problem := self._like(given)) is None:
            raise ValueError("Give log_likelihood the same observation= as plan_likelihood, or make a new plan.")
        method = self.method if problem.method == "auto" else problem.method
        problem = dataclasses.replace(problem, method=method, samples=problem.samples or self._asked_samples)
        problem = as_panel(problem, known, random, always=self._panel is not None or (per_series and self._is_filtered))
        if self.shares and _panel_of(problem) != self._panel:
            raise ValueError(
                "Give plan_likelihood the same series, known=, random= and per_series=, and use that plan."
            )
        for likelihood in self.shares:
            likelihood.check_plan(problem, (self.method, self._asked_samples))
            if likelihood.refuses(problem):
                raise ValueError("The plan was made for another kind of model or observation. Make a new plan.")
        if problem.num_intervals != self.intervals:
            raise ValueError(
                f"The plan is for {self.intervals} intervals, not {problem.num_intervals}. Make a new plan."
            )
        return problem


@verb
def plan_likelihood(
    model: Model,
    times: Any,
    values: Any = None,
    *,
    observation: Any = None,
    initial: Any = None,
    known: Any = None,
    random: Any = None,
    per_series: bool = False,
    over: Any = None,
    num_samples: int | None = None,
    method: str = "auto",
) -> LikelihoodPlan:
    """Choose each interval's estimator and proposals once, for parameters and data near these.

    With a plan, `log_likelihood` is smooth in the parameters. Where the plan no longer fits, it is NaN under `jit`;
    outside, it warns and plans anew. `LikelihoodPlan.renewed` keeps a training loop valid. With particles the
    likelihood steps by about its error wherever their resampling changes, and its gradient stays consistent.

    Args:
        model: A `Diffusion`, or one of `jaxbridge.models`.
        times: Increasing numbers, or dates, which count in years. A pandas Series or DataFrame that is indexed by time
            may stand for both `times` and `values`.
        values: One for each time. Rows, or a list of arrays, are independent series. If the model has a `dimension`, a
            series is (times, components) or a DataFrame.
        observation: For hidden states, the one that `log_likelihood` will get.
        initial: Likewise.
        known: Likewise.
        random: Likewise.
        per_series: Likewise.
        over: Parameters that the plan is to cover, as under `vmap` or in a sampler. It is a dict, which gives some
            names a tuple (least, greatest) or an array with a row for each member of a batch.
        num_samples: Paths for each interval, or for hidden states all the particles. By default, as many as make the
            error small.
        method: "auto", "guided" or "lattice". For hidden states it is "auto", "kalman", "lattice" or "particles".

    Returns:
        A `LikelihoodPlan`, to pass to `log_likelihood` as `plan=`.

    Raises:
        ValueError: On the data that `log_likelihood` refuses, and on traced values: plan outside `jit`.

    Warns:
        AccuracyWarning: If no estimator resolves some interval.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, times = jax.random.key(0), np.arange(500) / 4
        >>> model = jb.Diffusion(lambda x, p: p["a"] - p["b"] * x, lambda x, p: 0.5, {"a": 2.0, "b": 1.0})
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> plan = jb.plan_likelihood(model, times, values, num_samples=16)
        >>> likelihood = jax.jit(lambda model, plan: jb.log_likelihood(key, model, times, values, plan=plan))
        >>> bool(likelihood(model, plan) > likelihood(model.with_params(a=2.3), plan))
        True
    """
    given = as_any_problem(
        model, times, values, observation, initial, method=method, samples=checked_samples(num_samples)
    )
    return _planned(given, posed(given, ("auto", "guided", "lattice"), known, random, per_series), over)


def _panel_of(problem: Any) -> Any:
    return (problem.groups, tuple(len(x.times) for x in problem.series)) if isinstance(problem, PanelProblem) else None


def _planned(given: Any, problem: Any, over: Any = None) -> LikelihoodPlan:
    if is_traced(problem):
        raise ValueError("A plan needs concrete values. Make or renew it outside jit, and pass it in.")
    problem.check()
    with problem.for_value(None) as problem, jax.core.eval_context():
        if over is None:
            likelihood = kept_plan(problem)
        else:
            points, needs_none = points_of(problem, over), serving(problem)[0].has_lamperti_bridges
            likelihood = Closed() if needs_none else Covering.of(problem, points)
        warn_of(likelihood.doubts)
    # A closed form has nothing to plan, and so serves any method and any model.
    shares = () if isinstance(likelihood, Closed) else (dataclasses.replace(likelihood, doubts=()),)
    seen_as = dataclasses.replace(given.hidden, model=None) if isinstance(given, HiddenProblem) else None
    inner = getattr(problem, "inner", problem)  # A panel's series may have covariates of their own.
    known = getattr(inner, "known", {}) | getattr(problem, "known", {})
    options = (
        problem.method,
        problem.samples,
        seen_as,
        isinstance(inner, HiddenProblem),
        getattr(given, "error_bars", None),
        known or None,
        _panel_of(problem),
        given.observation if isinstance(given, PassageProblem) else None,
    )
    return LikelihoodPlan(shares, problem.num_intervals, likelihood.num_samples, *options)
