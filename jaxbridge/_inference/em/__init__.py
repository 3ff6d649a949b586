"""Maximum likelihood by Monte Carlo EM, from the first guess to the check of the peak."""

from .ascents import ascend_by_scores, from_either_start
from .crossing import crossing_sizes, expect_by_crossing
from .differences import ascend_by_differences
from .euler import Transitions, transitions_of
from .expectation import BATCH, Expectation, closed_terms, compile_ahead, evaluate, expect, log_densities, summed
from .iteration import Ascent, Iteration, MStep, SampleSizes, first_basis, general_m_step, no_peak, run_em, whitening
from .linear import LinearStatistics, linear_groups, linear_m_step, linear_places, path_statistics, statistics
from .moments import general_guess
from .optimise import check_optimizer
from .peaks import Flaw
from .scoring import FirstGuess
from .starting import first_guess
from .surrogate import Evaluation, Surrogate, without_paths
