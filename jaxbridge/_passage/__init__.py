"""First passage through an absorbing end: the `verb` for its law, the law of `trials`, and their `simulation`.

The `laws` come from `formulas` or from `_marching`, whose solves serve many questions by `sharing`. A call's `answers`
refine them, or take a model without time to `_boundaries`. The `guards` name what no mesh would show.
"""

from .formulas import NEVER
from .guards import is_within_means, warn_of_rounding
from .laws import BLIND_LEVEL, check_absorbs, check_conditions, has_formula, passage_meshes, solve_room
from .sharing import Conditions, as_covariate, as_covariates, broadcast_conditions, in_working_precision, shared
from .simulation import simulate_passage
from .trials import Passage, TrialCases, TrialSettings, trial_logs
