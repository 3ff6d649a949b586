"""The posterior's chains, set up for a model and run: `augmented` with bridges, or `marginal` without them."""

from .augmented import by_gibbs
from .marginal import at_posterior_peak, by_filtered_chains, by_marginal_chains, by_solved_chains
from .settings import Run, Setting
