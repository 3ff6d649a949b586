"""The likelihood of a panel whose series need plans of their own, and so are solved one after another."""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import derive as derived
from ..._runtime import Array, in_threads, record
from ..panels import PanelProblem, Solutions
from ..parameters import flattened
from . import table
from .interface import Likelihood, Purpose, SampleSizes
from .panel import PanelLikelihood


@record
class PanelInTurn(PanelLikelihood):
    name, float64_for = "series in turn", (Purpose.CLIMB, Purpose.CHAINS)

    shares: tuple[Likelihood, ...] = ()  # a plan for each series

    @classmethod
    def refuses(cls, problem: PanelProblem) -> str:
        return "Its series have Monte Carlo errors." * (table.serving(problem.inner)[0].is_random and not cls.is_random)

    def about(self, problem: PanelProblem, vectors: np.ndarray | None, purpose: Purpose) -> Self | None:
        if vectors is None:
            raise ValueError(
                "Under jit or vmap the likelihood of this panel needs a plan. Make it outside, with plan_likelihood "
                "and the same known=, random= and per_series=, and pass it as plan=."
            )
        shares = []
        for index, known in enumerate(self.shares or [None] * len(vectors)):
            alone = problem.of_series(index, vectors[index])
            shares.append(table.choose(alone, purpose, known) if alone.has_terms else _NOTHING)
            if shares[-1].is_random and not self.is_random:
                return None
            shares[-1] = shares[-1].kept(alone) if purpose is Purpose.PLAN else shares[-1]
        doubts = tuple(dict.fromkeys(doubt for share in shares for doubt in share.doubts))
        return dataclasses.replace(self, shares=tuple(shares), doubts=doubts)

    def solved(self, seed: Array, problem: PanelProblem, rows: Any, vectors: Array, derive: bool = False) -> Solutions:
        if rows is None:
            each = [jax.lax.map(functools.partial(self._traced, seed, problem, i), x) for i, x in enumerate(vectors)]
            return Solutions(*map(jnp.stack, zip(*each, strict=True)))
        calls = [
            functools.partial(self._of_series, seed, problem, *pair, derive) for pair in zip(rows, vectors, strict=True)
        ]
        results = np.array([calls[0](), *in_threads(calls[1:])])
        return Solutions(results[..., 0], results[..., 1], results[..., 2:] if derive else None)

    def _traced(self, seed: Array, problem: PanelProblem, index: int, vector: Array) -> tuple[Array, Array]:
        if not (alone := problem.of_series(index, vector)).has_terms:
            return jnp.zeros(()), jnp.zeros(())
        value, variance, sound = self.shares[index].terms(derived(seed, index), alone)
        return jnp.sum(value) * jnp.where(jnp.all(sound), 1, jnp.nan), jnp.sum(variance)

    def _of_series(
        self, seed: Array, problem: PanelProblem, index: int, vectors: np.ndarray, derive: bool
    ) -> np.ndarray:
        """A row for each vector, all with the same draws. Where the series' plan does not serve, it gets another."""
        results, plans = np.zeros((len(vectors), 2 + derive * vectors.shape[1])), [self.shares[index]]
        seed = derived(seed, int(index))
        for row, vector in zip(results, vectors, strict=True) if plans[0].name else ():
            alone = problem.of_series(index, vector)
            try:
                # It falls back on the plans of the nodes before, and at last on one of its own.
                for plan in itertools.chain(plans[:], (table.choose(alone, Purpose.CLIMB) for _ in range(1))):
                    if is_sound := _solve(plan, seed, alone, row):
                        break
                plans += [plan] * (plan not in plans and is_sound)
            except ValueError:  # the model fails at these parameters
                row[:] = np.nan
        return results

    def _each(self, problem: PanelProblem, change: str) -> Self:
        vectors = self.centres(problem)
        shares = [getattr(x, change)(problem.of_series(i, vectors[i])) or x for i, x in enumerate(self.shares)]
        return dataclasses.replace(self, shares=tuple(shares))

    def settled(self, problem: PanelProblem) -> Self:
        return self._each(problem, "settled")

    def filter_name(self, problem: PanelProblem) -> str:
        return max(share.filter_name(problem.inner) for share in self.shares)

    def has_room(self, problem: PanelProblem, strictly: bool = True) -> bool:
        vectors = self.centres(problem)
        return all(share.has_room(problem.of_series(i, vectors[i]), strictly) for i, share in enumerate(self.shares))


def _solve(plan: Likelihood, seed: Array, problem: Any, row: np.ndarray) -> bool:
    """Fill in the value, its variance and any gradient that the row has room for. Whether the plan serves."""
    if len(row) > 2 and not plan.is_random:
        row[0] = (found := plan.evaluate(seed, problem)).direct
        row[2:] = flattened(found.pullback(np.zeros(0), 1))
        return bool(np.isfinite(row[0]))
    terms = plan.terms(seed, problem)
    row[:2] = [np.sum(np.asarray(x), dtype=float) for x in terms[:2]]
    row[2:] = plan.scores(seed, [problem], 1)[0].gradient if len(row) > 2 else 0
    return bool(np.all(terms.sound))


@record
class NoisyPanel(PanelInTurn):
    name, is_random, is_smooth, is_dear = "series in turn, with draws", True, False, False
    float64_for: ClassVar[Any] = ()

    def sample_sizes(self, problem: PanelProblem) -> SampleSizes:
        return SampleSizes(2, 4, 0.1) if problem.groups else SampleSizes(4, 32, 0.05)

    def refined(self, problem: PanelProblem) -> Self:
        """In time. The draws err by more than the quadrature does."""
        return self._each(problem, "refined")


@record
class _Nothing(Likelihood):
    """For a series of one exact value."""

    name = ""


_NOTHING = _Nothing()
