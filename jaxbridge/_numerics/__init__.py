"""Random draws, quadrature, interpolation, walks, chains and their diagnostics. Nothing here knows a diffusion."""

from . import walks
from .algebra import cholesky_and_inverse, continued_fractions, linear_recursion
from .bessel import log_poisson_gamma_density, sample_poisson_gamma
from .birth_death import implicit_step, implicit_step_on_ring
from .chains import MOST_BURN_IN, TRIAL_STEPS, Pool, accepts, run_chains, thinning_for, weighted_draws
from .diagnostics import (
    autocorrelation_by_lag,
    chain_diagnostics,
    effective_sample_size,
    log_mean_weight,
    r_hat,
    weight_efficiency,
)
from .elementary import decay, slope
from .fill import brownian_fill
from .interpolation import (
    clamped,
    cubic_weights,
    find_cell,
    hermite,
    last_below,
    linear,
    linear_in_each,
    neighbours,
    quadratic,
    reflect,
    stencil,
    take,
    uneven_weights,
)
from .inversion import log_integral, quantile_position
from .laplace import contour, find_saddle, log_inverse
from .law_scans import law_maps, law_scan, per_law, scans_in_parallel, slope_maps
from .matrices import (
    applied,
    conditioned,
    inverse_root,
    inverted,
    log_gram,
    lower_root,
    matmul,
    positive_part,
    product,
    triangulated,
)
from .quadrature import (
    endless_mesh,
    graded_mesh,
    integrate,
    log_cell_means,
    log_mean_exp_linear,
    running_sum,
    sum_outward,
)
from .random import (
    as_key,
    derive,
    joined_normals,
    normal_pairs,
    normals,
    seed_of,
    tag_signs,
    tagged_normals,
    uniform_pairs,
    uniforms,
)
from .rejection import Successes, first_successes, group_of
from .resampling import systematic_picks
from .skeletons import Filling, Skeletons, filled, filling, skeletons_of
