"""Where a fit starts. One global search, `scoring`, runs on the cheap approximation that suits the data."""

from .euler import by_euler, transitions_of
from .integrals import ReferenceProcess, by_reference, reference_process
from .moments import by_moments
from .scoring import Start
from .stand_in import by_stand_in
from .trials import by_trials
