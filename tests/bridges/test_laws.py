"""Every sampler against an independent answer, and wrong samplers against the same checks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paper_tables import REJECTIONS
from printed_sampler import chain_draws, is_hit
from scipy import stats

import jaxbridge as jb
from jaxbridge._bridges.methods import tabulated

from cases import (
    BRIDGES,
    PLAIN_CIR,
    PLAIN_OU,
    cir_bridge_error,
    find,
    label,
    law_error,
    ou_bridge_law,
    plain_model,
    problem,
    reference_error,
)

KEY, DRAWS = jax.random.key(0), 200_000


def draw(*inputs, **options):
    return jb.sample_bridges(KEY, *inputs, **{"num_samples": DRAWS, "num_steps": 20, "progress": False, **options})


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize("case", BRIDGES, ids=label)
def test_auto_matches_the_reference(case):
    bridges = draw(*problem(case))
    assert bridges.ok.all() and reference_error(bridges.paths, case) < 1


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("crossing", "ornstein_uhlenbeck 0 to 0"),
        ("crossing", "ornstein_uhlenbeck 0 to 2"),
        ("crossing", "ornstein_uhlenbeck -2 to -2"),
        ("crossing", "ornstein_uhlenbeck -3 to -2"),
        slow("crossing", "hyperbolic_fast 0 to 0"),
        slow("crossing", "cir 5 to 1"),
        slow("crossing", "double_well -1 to 1 in 30"),
        slow("crossing", "no_closed_lamperti 0 to 0"),
        slow("mcwm", "ornstein_uhlenbeck 0 to 2"),
        ("lattice", "ornstein_uhlenbeck -2 to 2"),
        pytest.param("guided", "ornstein_uhlenbeck -3 to -2", marks=pytest.mark.oldest),
        ("guided", "double_well -1 to 1 in 4"),
        ("ea1", "hyperbolic -1 to 2"),
    ],
)
@pytest.mark.run_bound
def test_a_fixed_method_matches_the_reference(method, name):
    bridges = draw(*problem(find(name)), method=method)
    assert bridges.info.method == method and reference_error(bridges.paths, find(name)) < 1
    assert bridges.info.r_hat < 1.05 and bridges.info.effective_sample_size > DRAWS / 5


@pytest.mark.parametrize(
    ("stationary_start", "between_points", "right"),
    [(True, True, True), (False, True, False), (True, False, False)],
)
def test_the_printed_start_and_grid_only_crossing_each_fail(stationary_start, between_points, right):
    paths = chain_draws(0, -2.0, -2.0, stationary_start=stationary_start, between_points=between_points, draws=200)
    assert (reference_error(paths, find("ornstein_uhlenbeck -2 to -2")) < 1) == right


@pytest.mark.long
def test_the_approximate_sampler_fails_where_mcwm_does_not():
    case = find("ornstein_uhlenbeck -2 to -2")
    assert (
        reference_error(draw(*problem(case), method="approximate", num_steps=100, num_samples=40_000).paths, case) > 5
    )
    nearly = draw(*problem(case), method="mcwm", num_samples=4000)
    middle = case["marginals"][1]
    # Its own bias, from 50 stationary paths, is allowed a tenth of the approximate sampler's.
    assert (
        abs(nearly.paths[:, 10].mean() - middle["mean"])
        < 0.018 + 4 * middle["sd"] / nearly.info.effective_sample_size**0.5
    )


@pytest.mark.parametrize("table", REJECTIONS)
def test_rejection_probabilities_of_the_paper(table):
    name, ends, printed = REJECTIONS[table]
    for (start, end), expected in zip(ends, printed, strict=True):
        bridges = draw(plain_model(name), start, end, 1, method="approximate", num_steps=100, num_samples=40_000)
        assert bridges.info.rejection_rate == pytest.approx(expected, abs=0.015)


@pytest.mark.long
def test_the_last_crossing_mirrors_the_first():
    options = {"method": "approximate", "num_steps": 100, "num_samples": 40_000}
    first, last = (
        draw(plain_model("ornstein_uhlenbeck"), 0, 1, 1, **options),
        draw(PLAIN_OU, 1, 0, 1, splice="last", scheme="milstein", **options),
    )
    assert stats.ks_2samp(first.paths[:, 30], last.paths[:, 70]).pvalue > 1e-4


def last_splices(end, steps, count):
    """Section 2.1 in NumPy, for the plain OU from 0 in unit time: the pairs that met, and the fraction that did."""
    random, paths = np.random.default_rng(0), [np.repeat([[0], [end]], count, axis=1)]
    for _ in range(steps):
        paths.append(paths[-1] * (1 - 0.5 / steps) + random.normal(0, steps**-0.5, (2, count)))
    forward, backward = np.array(paths)[:, 0].T, np.array(paths)[::-1, 1].T
    crossed = np.diff(np.sign(forward - backward)) != 0
    meeting = steps - 1 - np.argmax(crossed[:, ::-1], axis=1)
    return np.where(np.arange(steps + 1) <= meeting[:, None], forward, backward)[crossed.any(1)], crossed.any(1).mean()


def test_approximate_bridges_and_single_splices_match_numpy_on_an_odd_grid():
    ends, keys = np.array([1.0, -0.5]), jax.random.split(KEY, 20_000)
    bridges = draw(PLAIN_OU, 0, ends, 1, method="approximate", num_steps=7, num_samples=20_000, splice="last")
    splices = jax.jit(jax.vmap(lambda key, end: jb.kernels.splice(key, PLAIN_OU, 0, end, 1, num_steps=7, last=True)))
    for paths, rejection, end in zip(np.asarray(bridges.paths), bridges.info.rejection_rate, ends, strict=True):
        expected, met = last_splices(end, 7, 40_000)
        tried = jax.tree.map(np.asarray, splices(keys, np.full(len(keys), end)))
        for found, rate in [(paths, 1 - rejection), (tried.path[tried.met], tried.met.mean())]:
            assert rate == pytest.approx(met, abs=4 * np.sqrt(0.25 / 40_000 + 0.25 / 20_000))
            assert min(stats.ks_2samp(found[:, k], expected[:, k]).pvalue for k in range(1, 7)) > 1e-4
        joined = np.where(np.arange(8) <= tried.meeting[:, None], tried.forward, tried.reversed_path)
        assert np.array_equal(joined[tried.met], tried.path[tried.met])


@pytest.mark.parametrize("options", [{"splice": "last"}, slow({"substeps": 3, "num_hits": 2, "thinning": 2})], ids=str)
def test_crossing_on_an_odd_uneven_grid_for_a_batch(options):
    times, starts = np.array([0, 0.02, 0.2, 0.25, 0.5, 0.75]), [-1.5, 0.5]
    bridges = draw(PLAIN_OU, starts, -1, times=times, num_steps=None, method="crossing", **options)
    for paths, start in zip(np.asarray(bridges.paths), starts, strict=True):
        assert max(law_error(paths[:, k], ou_bridge_law(start, -1, 0.75, times[k])) for k in range(1, 5)) < 1


@pytest.mark.parametrize("method", ["crossing", "guided", "lattice", "analytic"])
def test_covariance_and_quadratic_variation(method):
    model = jb.models.OrnsteinUhlenbeck(0.5) if method == "analytic" else plain_model("ornstein_uhlenbeck")
    bridges, times = draw(model, 0, 2, 1, method=method), np.linspace(0, 1, 21)
    paths, noise = np.asarray(bridges.paths, float), 4 / np.sqrt(float(bridges.info.effective_sample_size))
    exact = (
        np.sinh(np.minimum.outer(times, times) / 2)
        * np.sinh((1 - np.maximum.outer(times, times)) / 2)
        / (np.sinh(0.5) / 2)
    )
    assert np.cov(paths[:, 5], paths[:, 15])[0, 1] == pytest.approx(exact[5, 15], abs=noise * 0.2)
    moves, squares = np.diff(np.eye(21), axis=0), np.sum(np.diff(paths) ** 2, axis=1)
    expected = np.trace(moves @ exact @ moves.T) + np.sum(np.diff(2 * np.sinh(times / 2) / np.sinh(0.5)) ** 2)
    # A lattice point is uniform in its cell, which adds width² / 6 to the square of a step of at least 24 width².
    inflation = 1 / 144 if method == "lattice" else 0
    assert -noise * squares.std() < squares.mean() - expected < noise * squares.std() + inflation


@pytest.mark.parametrize(
    ("start", "end", "duration", "params"),
    [
        (-6, -6, 10, {}),
        (-8, 8, 0.01, {}),
        (0, -15, 10, {}),
        (1, -1, 2000, {}),
        (1003, 998, 3, {"mu": 1000, "sigma": 2}),
        (0.001, 0.0012, 5, {"mu": 0.001, "sigma": 1e-4}),
        (0.3, 0.1, 0.05, {"theta": 400}),
    ],
)
def test_auto_on_hard_ou_bridges(start, end, duration, params):
    bridges = draw(PLAIN_OU.with_params(params), start, end, duration)
    for point in (1, 5, 10, 19):
        assert (
            law_error(bridges.paths[:, point], ou_bridge_law(start, end, duration, duration * point / 20, **params)) < 1
        )


@pytest.mark.parametrize(
    ("start", "end", "params"),
    [(1e-4, 0.02, (0.5, 0.02, 0.14)), (0.02, 0.05, (0.1, 0.042, 0.3)), (1e-4, 0.03, (0.1, 0.042, 0.3))],
)
def test_cir_near_and_at_zero(start, end, params):
    params = dict(zip(PLAIN_CIR.params, params, strict=True))
    paths = np.asarray(draw(PLAIN_CIR.with_params(params), start, end, 1).paths)
    assert paths.min() > 0 and cir_bridge_error(paths[:, 10], start, end, 1, 0.5, **params) < 1


AT_WALL = PLAIN_CIR.with_params(theta=0.1, mu=0.042, sigma=0.3), 0.02, 0.05, 1


@pytest.mark.parametrize(
    ("method", "options"), [("guided", {}), slow("approximate", {}), slow("crossing", {"substeps": 4})]
)
def test_a_method_that_is_invalid_at_a_wall_says_so(method, options):
    with pytest.warns(jb.AccuracyWarning, match="boundary"):
        bridges = draw(*AT_WALL, method=method, num_samples=2000, **options)
    assert (bridges.status == jb.Status.NEAR_BOUNDARY).all()


@pytest.mark.parametrize("method", ["crossing", "mcwm"])
def test_crossing_hands_over_a_process_that_reaches_its_boundary(method):
    with pytest.warns(jb.AccuracyWarning, match="cannot serve 1 of 1 intervals.*boundary"):
        bridges = draw(*AT_WALL, method=method)
    assert bridges.info.method == "lattice" and bridges.ok.all()
    assert cir_bridge_error(np.asarray(bridges.paths)[:, 10], *AT_WALL[1:], 0.5, theta=0.1, mu=0.042, sigma=0.3) < 1


@pytest.mark.long
@pytest.mark.parametrize("dimension", [3.1, 4.6])
def test_crossing_beside_the_weakest_walls_that_it_accepts(dimension):
    params = {"theta": 1.0, "mu": dimension / 4, "sigma": 1.0}
    bridges = draw(PLAIN_CIR.with_params(params), 0.5, 1, 4, method="crossing")
    assert bridges.info.method == "crossing"
    assert cir_bridge_error(np.asarray(bridges.paths)[:, 10], 0.5, 1, 4, 2, **params) < 1


@pytest.mark.long
def test_a_stiff_start_follows_the_flow():
    paths = draw(plain_model("double_well"), 5, 1, 10).paths
    free = jb.simulate(KEY, plain_model("double_well"), 5, [0, 0.5], num_samples=DRAWS)[:, 1]
    # Nine and a half time units later, the end hardly matters.
    assert abs(paths[:, 1].mean() - free.mean()) < 0.03 * free.std() and paths.max() == 5


def test_a_fine_lattice_shares_kernels_only_between_equal_durations():
    end, duration = np.array([7, 6.5, 7]), np.array([8, 8, 7])
    plan = jb.plan_bridges(PLAIN_OU, -7, end, duration, num_steps=20, method="lattice")
    assert any(group.size > 256 and len(group.rows) == 3 for group in plan.groups)
    for paths, *own in zip(draw(PLAIN_OU, -7, end, duration, method="lattice").paths, end, duration, strict=True):
        assert law_error(paths[:, 5], ou_bridge_law(-7, *own, own[1] / 4)) < 1


def test_models_without_a_stationary_law():
    law = stats.lognorm(0.4 * np.sqrt(1.25), scale=np.sqrt(100 * 300))
    growth = jb.models.GeometricBrownian(0.1, 0.4)
    for model in (growth, jb.Diffusion(growth.drift, growth.diffusion, growth.params, domain=growth.domain)):
        assert law_error(draw(model, 100, 300, 5).paths[:, 10], law) < 1
    assert law_error(draw(jb.models.Brownian(3.0, 2.0), 0, 4, 4).paths[:, 10], stats.norm(2, 2)) < 1
    assert law_error(draw(jb.models.OrnsteinUhlenbeck(0.5), 3, 3, 1e5).paths[:, 10], stats.norm(0, 1)) < 1


@pytest.mark.long
def test_a_mixed_batch_reports_each_choice(monkeypatch):
    """OU's own points are so cheap from the table that crossing could not win, unless they are costed like others."""
    monkeypatch.setattr(tabulated, "_CPU_COSTS", (3e7, 900, 900))
    start, end, duration = np.array([[1, 0, -6], [1, 1, -6], [0.05, 12, 10]])
    copies = 60  # many long intervals with some hundreds of draws each are crossing's case
    batch = [np.repeat(x, [copies, copies, 1]) for x in (start, end, duration)]
    bridges = draw(plain_model("ornstein_uhlenbeck"), *batch, num_samples=256)
    assert bridges.info.method[[0, copies, -1]].tolist() == ["guided", "crossing", "table"]
    for index, rows in enumerate([slice(copies), slice(copies, -1), slice(-1, None)]):
        law = ou_bridge_law(start[index], end[index], duration[index], duration[index] / 4)
        assert stats.kstest(np.ravel(bridges.paths[rows, ::7, 5]), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(("samples", "method"), [(1, "table"), (256, "crossing")])
def test_crossing_wins_the_long_intervals_that_repay_its_chains(samples, method):
    start, end = np.random.default_rng(0).uniform(-1, 1, (2, 256))
    plan = jb.plan_bridges(plain_model("hyperbolic"), start, end, 30, num_samples=samples)
    assert [group.method for group in plan.groups] == [method]


@pytest.mark.parametrize("method", ["guided", slow("crossing")])
def test_weighted_draws(method):
    case = find("ornstein_uhlenbeck -3 to 3") if method == "crossing" else find("double_well -1 to 1 in 4")
    bridges, quarter = draw(*problem(case), method=method, weighted=True), case["marginals"][0]
    assert bridges.expectation(lambda path: path[5]) == pytest.approx(quarter["mean"], abs=0.03 * quarter["sd"])
    assert method == "crossing" or abs(bridges.paths[:, 5].mean() - quarter["mean"]) > 0.06 * quarter["sd"]


@pytest.mark.long
def test_own_times_and_a_kept_function():
    times = np.array([0.001, 0.3, 0.31, 2.5])
    for method in ("guided", "lattice"):
        bridges = draw(PLAIN_OU, 0, 2, 3, times=times, num_steps=None, method=method)
        assert max(law_error(bridges.paths[:, k], ou_bridge_law(0, 2, 3, t)) for k, t in enumerate(times)) < 1
    areas = draw(jb.models.Brownian(), 0, 1, 1, keep=lambda times, path: jnp.trapezoid(path, times)).paths
    assert areas.shape == (DRAWS,) and law_error(areas, stats.norm(0.5, np.sqrt((1 - 1 / 400) / 12))) < 1


@pytest.mark.long
def test_hit_probability_against_the_numpy_sampler():
    exact = np.asarray(draw(jb.models.OrnsteinUhlenbeck(0.5), -2, -2, 1).paths)
    hits = is_hit(np.random.default_rng(0), exact, True, True)
    estimate = jb.hit_probability(KEY, jb.models.OrnsteinUhlenbeck(0.5), -2, -2, 1)
    error = np.hypot(estimate.standard_error, hits.std() / np.sqrt(len(hits)))
    assert estimate.probability == pytest.approx(hits.mean(), abs=4 * error)


def test_a_jump_in_the_drift_is_not_missed():
    """With the drift -sign(x), the potential is flat but for the jump, which autodiff does not see."""
    model = jb.Diffusion(lambda x, p: -jnp.sign(x), lambda x, p: 1.0)
    # From 0 to x in time t, the density is known (Karatzas and Shreve 1984), and the process is reversible.
    states = np.linspace(-4, 4, 8001)
    density = stats.norm.pdf(np.abs(states), -0.5, np.sqrt(0.5))
    density += np.exp(-2 * np.abs(states)) * stats.norm.sf(np.abs(states), 0.5, np.sqrt(0.5))
    weights = density**2 * np.exp(2 * np.abs(states))
    assert draw(model, 0, 0, 1).paths[:, 10].std() == pytest.approx(
        np.sqrt(weights @ states**2 / weights.sum()), rel=0.015
    )
    with pytest.warns(jb.AccuracyWarning, match="jump"):
        draw(model, 0, 0, 1, method="guided")


WAVY = jb.Diffusion(
    lambda x, p: 0.39 * x - 0.24 * x**3 + 0.73 * jnp.sin(3.86 * x) + 0.12,
    lambda x, p: 1.24 * (1 + 0.15 * jnp.tanh(2 * x)),
)


def test_rows_are_independent_where_the_weights_are_uneven():
    """One long guided chain would be worth a tenth of its length here."""
    count = 30_000
    drawn = [draw(WAVY, -0.28, -0.28, 1.28, method=method, num_samples=count) for method in ("guided", "auto")]
    middles = np.array([bridges.paths[:, 10] for bridges in drawn], float)
    assert all(bridges.ok.all() and bridges.info.effective_sample_size == count for bridges in drawn)
    assert max(abs(np.corrcoef(x[:-lag], x[lag:])[0, 1]) for x in middles for lag in (1, 32, 528)) < 4 / np.sqrt(count)
    assert drawn[1].info.method == "lattice" and stats.ks_2samp(*middles).pvalue > 1e-3


def test_chains_that_prove_too_short_are_flagged_and_drawn_again():
    """The plan cannot know this: only the review of the weights that were drawn can tell."""
    options = {"num_samples": 10_000, "burn_in": 0}
    model, start, end, duration = problem(find("no_closed_lamperti -1 to 2"))
    assert [group.method for group in jb.plan_bridges(model, start, end, duration, num_steps=20).groups] == ["guided"]
    bridges = draw(model, start, end, duration, **options)
    assert bridges.ok.all() and bridges.info.method == "table"


def test_guided_rows_are_independent_and_a_chain_of_one_proposal_is_wrong():
    case = find("no_closed_lamperti -1 to 2")
    paths = np.asarray(draw(*problem(case), method="guided").paths, float)
    assert reference_error(paths, case) < 1 and len(np.unique(paths[:, 9:12], axis=0)) == DRAWS
    assert max(abs(np.corrcoef(paths[:-lag, 10], paths[lag:, 10])[0, 1]) for lag in (1, 32, 528)) < 4 / np.sqrt(DRAWS)
    with pytest.warns(jb.AccuracyWarning, match="POOR_MIXING"):
        assert reference_error(draw(*problem(case), method="guided", burn_in=0).paths, case) > 1


@pytest.mark.parametrize(("start", "end", "theta"), [(-9, 9, 1.0), (6, 6, 1.5), (0, 1, 2.0)])
def test_points_between_those_of_a_skeleton(start, end, theta):
    """A force that changes along the path shows first beside the ends."""
    points = np.array([1, 2, 3, 5, 8, 13, 50, 87, 95, 98])
    options = {"method": "guided", "num_steps": 100, "keep": lambda path: path[points]}
    kept = np.asarray(draw(PLAIN_OU.with_params(theta=theta), start, end, 1, **options).paths)
    laws = [ou_bridge_law(start, end, 1, point / 100, theta=theta) for point in points]
    assert max(map(law_error, kept.T, laws)) < 1


@pytest.mark.parametrize("method", ["guided", slow("analytic"), slow("approximate"), slow("lattice")])
def test_jit_draws_the_same_paths(method):
    model = jb.models.OrnsteinUhlenbeck() if method == "analytic" else PLAIN_OU
    call = functools.partial(
        jb.sample_bridges, model=model, start=0, end=[0, 1], duration=1, num_samples=300, num_steps=7, method=method
    )
    np.testing.assert_allclose(jax.jit(call)(KEY).paths, call(KEY).paths, atol=1e-4)
