"""What exists in one dimension only: the Lamperti transform and its tables, walls, speed measure and generator."""

from . import generator, walls
from .assessment import GOOD_EFFICIENCY, Assessment, assess, force_changes, killing_potential
from .bessel_steps import regular_drift, split_step
from .chart import CHART_CELLS, Chart, locate, make_chart, moves
from .checks import check_finite_speed, check_states, check_window, seams
from .coefficients import coefficients_at, integrands, pointwise, sigma_at
from .cover import Charted, chart_cover, halves, lattice_cover, on_chart, stationary_window, window_for
from .edges import EDGE_TOLERANCE, edge_probability
from .measures import default_centre, log_stationary_density, potential_is_bounded, speed_measure_is_finite
from .rays import survey
from .rounding import ROUNDING_OF_SPREAD, is_too_coarse, rounding_message
from .short_time import smoothed_potential, step_action
from .spectrum import chart_gap
from .stationary import quantile_table, stationary_draws, tail_masses
from .time_scale import STEP_IN_TIME_SCALES, fastest_rate, typical_rate
from .unit_process import UnitProcess, unit_process
from .window import Window, blank_window, find_window
