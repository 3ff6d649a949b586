"""Bridges and densities of general models against independent answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb
from jaxbridge._bridges.planning.recent import forget_plans
from jaxbridge._general import survey
from jaxbridge._general.search import _free_paths_suffice
from jaxbridge._runtime import select_rows, shaped_for
from jaxbridge._sde import Intervals

from general_cases import BRIDGES, find, linear_moments, problem, reference_error

KEY = jax.random.key(0)
QUICK = {"rotating_ou", "oscillator", "bent_oscillator"}
CASES = [
    pytest.param(
        case, id=f"{case['model']} {case['duration']}", marks=[pytest.mark.long] * (case["model"] not in QUICK)
    )
    for case in BRIDGES
]


@pytest.fixture
def _by_routes(monkeypatch):
    """As in more dimensions, or in a fit, where no grid is used."""
    monkeypatch.setitem(survey.__globals__, "on_grid", lambda *_: None)
    forget_plans()
    yield
    forget_plans()


def draw(case, **options):
    options = {"start_time": case["start_time"], "num_samples": 20_000, "num_steps": 20} | options
    return jb.sample_bridges(KEY, *problem(case), **options)


@pytest.mark.parametrize("case", CASES)
def test_bridges_and_density_match_the_reference(case):
    bridges = draw(case)
    assert bridges.ok.all() and reference_error(bridges.paths, case) < 1
    assert np.array_equal(bridges.paths[:, [0, -1]], np.tile(np.float32([case["start"], case["end"]]), (20_000, 1, 1)))
    assert len(np.unique(bridges.paths[:, 5:16].reshape(20_000, -1), axis=0)) > 19_000
    density = jb.log_transition_density(KEY, *problem(case), start_time=case["start_time"], num_samples=100_000)
    assert abs(density - case["log_density"]) < 0.05


@pytest.mark.long
@pytest.mark.usefixtures("_by_routes")
def test_unweighted_proposals_are_rejected_and_weighted_ones_are_not():
    case = find("maier_stein")
    proposals = draw(case, weighted=True, num_samples=60_000)
    assert reference_error(proposals.paths, case) > 1.5
    weights = np.asarray(proposals.weights, float)
    assert (
        reference_error(np.random.default_rng(0).choice(proposals.paths, 60_000, p=weights / weights.sum()), case) < 1
    )


@pytest.mark.long
def test_an_end_that_free_paths_reach_needs_no_search(monkeypatch):
    monkeypatch.setitem(survey.__globals__, "search", None)
    forget_plans()
    assert reference_error(draw(case := find("cell_differentiation")).paths, case) < 1


def test_free_paths_say_nothing_of_an_end_that_they_seldom_reach():
    """Brownian motion has one time scale, its duration. The ends are 0, 1 and 5 deviations away, in any units."""
    for unit in (1e-3, 1e3):
        model = jb.Diffusion(lambda x, p: 0 * x, lambda x, p: p["unit"], {"unit": unit}, dimension=2)
        ends = unit * np.outer([0, 1, 5], [1, 0])
        intervals = Intervals(0 * ends, ends, ends, np.ones(3), np.zeros(3))
        densities = stats.norm.logpdf(ends, 0, unit).sum(1)
        suffice = [_free_paths_suffice(model, select_rows(intervals, [i]), densities[i], 0.0) for i in range(3)]
        assert suffice == [True, True, False]


def test_a_straight_brownian_bridge_is_rejected():
    case = find("lotka_volterra_long")
    model, *interval = problem(case)
    noise = model.diffusion(np.add(case["start"], case["end"]) / 2)
    wrong = jb.Diffusion(lambda x, p: 0 * x, lambda x, p: noise, dimension=2)
    assert reference_error(jb.sample_bridges(KEY, wrong, *interval, num_steps=20).paths, case) > 10


MIX = np.array([[1e-3, 5e-4], [-300, 1e3]])
WELL, CALM = jb.models.DoubleWell(sigma=0.24), jb.models.OrnsteinUhlenbeck()


def mixed_drift(x, p):
    y = np.float32(np.linalg.inv(MIX)) @ x
    return np.float32(MIX) @ jnp.array([y[0] - y[0] ** 3, -y[1]])


@pytest.mark.long
@pytest.mark.usefixtures("_by_routes")
def test_a_deep_well_is_left_early_and_late(monkeypatch):
    """Two one-dimensional models, mixed and in very unequal units. One route alone misses most of the law."""
    model = jb.Diffusion(mixed_drift, lambda x, p: np.float32(MIX * [0.24, 1]), dimension=2)
    interval = MIX @ [-1, 0], MIX @ [1, 0], 16
    exact = np.asarray(jb.sample_bridges(KEY, WELL, -1, 1, 16, num_samples=50_000, num_steps=8).paths, float)[:, 1:-1]
    density = jb.log_transition_density(KEY, WELL, -1, 1, 16) + jb.log_transition_density(KEY, CALM, 0, 0, 16)
    density -= np.log(np.linalg.det(MIX))
    paths = jb.sample_bridges(KEY, model, *interval, num_samples=20_000, num_steps=8).paths
    first = np.asarray(paths, float)[:, 1:-1] @ np.linalg.inv(MIX)[0]
    assert np.abs((first.mean(0) - exact.mean(0)) / exact.std(0)).max() < 0.06
    assert np.abs(first.std(0) / exact.std(0) - 1).max() < 0.04
    assert abs(jb.log_transition_density(KEY, model, *interval, num_samples=100_000) - density) < 0.05

    monkeypatch.setitem(survey.__globals__, "_widened", lambda model, intervals, group, may_use_grid: [group])
    with warnings.catch_warnings(action="ignore"):
        assert abs(jb.log_transition_density(KEY, model, *interval, num_samples=100_000) - density) > 0.5


@pytest.mark.long
def test_twenty_nonlinear_components():
    model = jb.Diffusion(lambda x, p: x - x**3, lambda x, p: 0.8, dimension=20)
    well, start, end = jb.models.DoubleWell(sigma=0.8), np.full(20, -1.0), np.tile([0.2, -1.0], 10)
    middle = np.asarray(jb.sample_bridges(KEY, model, start, end, 0.5, num_samples=5000, num_steps=2).paths[:, 1])
    exact = np.asarray(jb.sample_bridges(KEY, well, -1, end[:2], 0.5, num_samples=100_000, num_steps=2).paths[..., 1])
    middle = middle.reshape(-1, 2).T
    assert np.abs((middle.mean(1) - exact.mean(1)) / exact.std(1)).max() < 0.03
    assert np.abs(middle.std(1) / exact.std(1) - 1).max() < 0.02


LINEAR = jb.Diffusion(
    lambda x, p: p["slope"] @ x + p["shift"],
    lambda x, p: p["noise"],
    {"slope": np.eye(3), "shift": np.zeros(3), "noise": np.ones((3, 2))},
    dimension=3,
)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0.3, 2))
def test_any_linear_model_in_any_units_has_its_gaussian_law(seed, duration):
    random = np.random.default_rng(seed)
    slope, noise = random.normal(size=(3, 3)) + [[-1, 0, 0], [0, -1, 0], [3, 0, -1]], random.normal(size=(3, 2))
    noise[:2] += 3 * np.eye(2)
    noise[2], units, start = 0, 10 ** random.uniform(-5, 5, 3), random.normal(size=3)
    model = LINEAR.with_params(slope=slope * units[:, None] / units, noise=noise * units[:, None])
    (transition, covariance), (half, early) = (linear_moments(slope, noise, own) for own in (duration, duration / 2))
    end = random.multivariate_normal(transition @ start, covariance)
    exact = stats.multivariate_normal(transition @ start, covariance).logpdf(end) - np.log(units).sum()
    assert abs(jb.log_transition_density(KEY, model, start * units, end * units, duration) - exact) < 0.01

    bridges = jb.sample_bridges(KEY, model, start * units, end * units, duration, num_samples=10_000, num_steps=8)
    gain = early @ half.T @ np.linalg.inv(covariance)
    mean, root = half @ start + gain @ (end - transition @ start), np.linalg.cholesky(early - gain @ half @ early)
    scores = np.linalg.solve(root, (np.asarray(bridges.paths[:, 4], float) / units - mean).T)
    assert bridges.info.method == "linear"
    assert np.abs(scores.mean(1)).max() < 0.045 and np.abs(np.cov(scores) - np.eye(3)).max() < 0.065


@pytest.mark.parametrize("drift", [jnp.sign, lambda x: jnp.where(x > 0, 1, -1), jnp.abs, lambda x: x * x[0], jnp.floor])
def test_no_nonlinear_drift_passes_for_linear(drift):
    with pytest.raises(ValueError, match="affine"):
        model = jb.Diffusion(lambda x, p: drift(x), lambda x, p: 1.0, dimension=2)
        jb.sample_bridges(KEY, model, [1, 1], [2, 1], 1, method="linear")


@pytest.mark.long
def test_the_accelerators_shapes_give_the_same_law():
    case = find("bent_oscillator")
    with shaped_for("gpu"):
        assert reference_error(draw(case).paths, case) < 1


def test_a_pulse_between_the_points_of_a_coarse_mesh_is_felt():
    pulse = jb.Covariate([0, 0.53, 0.54, 0.55, 1], [0, 0, 100, 0, 0])
    model = jb.Diffusion(lambda t, x, p: pulse(t), lambda t, x, p: 0.5, time_dependent=True)
    assert abs(jb.log_transition_density(KEY, model, 0, 1.3, 1) - stats.norm(1, 0.5).logpdf(1.3)) < 0.01
    assert abs(jb.simulate(KEY, model, 0, [0, 1], num_samples=10_000)[:, 1].mean() - 1) < 0.02
    bridges = jb.sample_bridges(KEY, model, 0, 1, 1, num_samples=10_000, num_steps=4, method="particles")
    assert np.abs(bridges.paths.mean(0) - np.array([0, 0, 0, 1, 1])).max() < 0.015


def test_simulated_noise_that_does_not_commute_has_its_levy_area():
    """Z = ∫ X dY has the variance 1 / 2 at time 1, and the fourth moment 7 / 4. Euler's scheme misses both."""
    model = jb.Diffusion(lambda x, p: 0 * x, lambda x, p: jnp.array([[1, 0], [0, 1], [0, x[0]]]), dimension=3)
    z = np.asarray(jb.simulate(KEY, model, np.zeros(3), [0, 1], num_samples=200_000, substeps=4)[:, 1, 2], float)
    assert (
        abs(z.var() - 0.5) < 4 * np.sqrt(1.5 / len(z)) and abs(np.mean(z**4) - 1.75) < 4 * np.std(z**4) / len(z) ** 0.5
    )
    euler = jb.simulate(KEY, model, np.zeros(3), [0, 1], num_samples=200_000, substeps=4, scheme="euler")
    assert euler[:, 1, 2].var() < 0.4


def test_simulated_heston_has_the_laws_of_its_parts():
    model = jb.models.Heston(mu=0.1, kappa=2, theta=0.09, sigma=0.5, rho=-0.6)
    log_price, variance = np.asarray(jb.simulate(KEY, model, [0, 0.04], [0, 1], num_samples=100_000)[:, 1], float).T
    scale = 0.25 * -np.expm1(-2) / 8
    assert (
        stats.kstest(variance, stats.ncx2(4 * 2 * 0.09 / 0.25, 0.04 * np.exp(-2) / scale, scale=scale).cdf)[0] < 0.007
    )
    assert abs(np.exp(log_price).mean() - np.exp(0.1)) < 4 * np.exp(log_price).std() / len(log_price) ** 0.5
    assert variance.min() > 0


@pytest.mark.long
def test_a_twice_integrated_component_has_its_law_beside_the_ends():
    model = LINEAR.with_params(slope=[[0, 1, 0], [0, 0, 1], [-1, -2, -2]], noise=[[0, 0], [0, 0], [1, 0]])
    drawn, exact = (
        np.asarray(
            jb.sample_bridges(KEY, model, [1, 1, 1], [2, 0, -1], 2, num_samples=40_000, num_steps=20, method=own).paths,
            float,
        )[:, 1:-1]
        for own in ("particles", "linear")
    )
    assert (
        np.abs((drawn - exact).mean(0) / exact.std(0)).max() < 0.06
        and np.abs(drawn.std(0) / exact.std(0) - 1).max() < 0.04
    )
