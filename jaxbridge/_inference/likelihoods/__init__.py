"""The ways to compute a likelihood, one file each. They share an `interface`, and the `table` chooses among them."""

from .closed import Closed
from .exact import ExactLikelihood
from .filter import Filter
from .interface import Likelihood, Purpose, SampleSizes, Score, Terms, averaged
from .table import LIKELIHOODS, choose, kept_plan, serving, simplest

# The panels ask the table in turn, so it must come first.
# isort: split
from .covering import Covering, points_of
from .panel import TOLERATED_ERROR, BatchedPanel, PanelLikelihood
from .panel_starts import searched
