"""What all likelihoods of exact values share: the search for a start, the paths between values, and the residuals."""

from typing import Any

import numpy as np

from ..._general import input_status, rounding_faults
from ..._observations import plain_moves
from ..._runtime import Array, record
from ..._sde import Status, is_general, state_shape, valid_intervals
from .. import search
from ..em import Expectation
from ..imputation import paths_through
from ..misfit import misfits
from ..parameters import ParameterSpace
from ..problem import ExactProblem
from ..residuals import general_residuals, quantile_residuals
from .interface import Likelihood, Terms


@record
class ExactLikelihood(Likelihood):
    data = ExactProblem
    has_kernel_table = True  # whether `_tables` holds the model's densities, from which a bridge's drift is read

    def is_valid(self, problem: ExactProblem) -> Array:
        model, intervals = problem.model, problem.intervals
        return input_status(model, intervals) == Status.OK if is_general(model) else valid_intervals(model, intervals)

    @classmethod
    def starts(cls, problem: ExactProblem, space: ParameterSpace) -> list[search.Start]:
        model, moves = problem.model, plain_moves(problem.model, problem.intervals)
        if is_general(model):
            starts = search.by_moments(model, space, moves)
        else:
            starts = search.by_euler(model, space, search.transitions_of(moves))
        # The model's own parameters need not suit the data, but the best that were found must.
        problem.at(space.params(starts[0].vector)).check()
        return starts

    def expectation(self, seed: Array, problem: ExactProblem, samples: int) -> Expectation:
        """For `e_step`. Unless it `imputes`, q is the log-likelihood itself, with any draws held."""
        sizes = self.num_samples, problem.devices
        return Expectation(problem.model, problem.intervals, seed, (), *sizes, _whole=(self, problem))

    def misfits(self, key: Array, problem: ExactProblem, terms: Terms) -> list[str]:
        found = misfits(key, problem.model, problem.series, np.asarray(terms.log_density, float))
        rounded, message = rounding_faults(problem.model, problem.intervals) if is_general(problem.model) else (0, "")
        return [message] * bool(np.any(rounded)) + found

    @classmethod
    def paths(cls, key: Array, problem: ExactProblem, planned: Any, samples: int, steps: int) -> np.ndarray:
        times = (problem.given or problem.series)[0].times
        return paths_through(key, problem.model, times, problem.series[0], samples, steps)

    @classmethod
    def residuals(cls, key: Array, problem: ExactProblem, planned: Any) -> np.ndarray:
        model, intervals = problem.model, problem.intervals
        if is_general(model):
            ranks = general_residuals(key, model, intervals)[0].reshape(-1, *state_shape(model))
        else:
            ranks = quantile_residuals(key, model, intervals)
        if problem.given is None:
            return ranks
        seen = [~np.isnan(one.values) for one in problem.given]
        by_row = np.full(sum(map(len, seen)), np.nan)
        by_row[np.concatenate([rows & (np.cumsum(rows) > 1) for rows in seen])] = ranks
        return by_row
