"""The two halves of Monte Carlo EM for exact values. `maximisers/em.py` alternates them."""

from .crossing import FEWEST_HELD, expect_by_crossing
from .expectation import BATCH, Expectation, closed_terms, compile_ahead, evaluate, expect, log_densities, summed
from .linear import LinearStatistics, linear_groups, linear_m_step, linear_places, path_statistics, statistics
from .optimise import check_optimizer, climb, m_step, maximise, whitening
from .surrogate import DIFFERENCE, Evaluation, Surrogate, without_paths
