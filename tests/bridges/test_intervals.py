"""Batches of different intervals: each row against its own law, with its own times, its drift and its barriers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb
from jaxbridge._runtime import in_float64
from jaxbridge._tables import landscape

import boundary_references as exact
from boundary_cases import BARRIER, NEUTRAL, ROTOR
from cases import (
    BRIDGES,
    PLAIN_CIR,
    PLAIN_OU,
    cir_bridge_error,
    label,
    law_error,
    no_compilation,
    ou_bridge_law,
    problem,
    reference_error,
)
from interval_cases import (
    MODELS,
    NEAR_FELLER,
    STATES,
    TICK,
    WELL,
    cir_intervals,
    cir_log_density,
    cir_point_laws,
    kernels,
    on_nodes,
    point_laws,
    standardised_error,
)

KEY, long = jax.random.key(0), pytest.mark.long
ROWS, COPIES = 2000, 32  # 64,000 scores: the tolerances are five or more standard errors
WALK = jb.Diffusion(lambda x, p: 0.3, lambda x, p: 1.0)


def draw(*inputs, **options):
    bridges = jb.sample_bridges(KEY, *inputs, **{"num_samples": 100_000, "num_steps": 20, "method": "table", **options})
    assert bridges.ok.all()
    return np.asarray(bridges.paths, float)


def one_each(model, *columns, **options):
    """(rows, copies, points), drawn as so many different intervals."""
    bridges = jb.sample_bridges(
        KEY, model, *(np.tile(own[:, None], COPIES) for own in columns), num_samples=1, **options
    )
    assert bridges.ok.all() and set(bridges.info.method.flat) == {"table"}
    return np.asarray(bridges.paths)[:, :, 0]


@pytest.mark.parametrize("name", MODELS)
def test_each_row_has_its_own_law(name):
    first, last, ticks = on_nodes(0, ROWS, (20, 40, 160))
    paths = one_each(MODELS[name], STATES[first], STATES[last], ticks * TICK, num_steps=20)
    for point in (1, 10, 13):
        laws = point_laws(kernels(name), first, last, ticks * point // 20, ticks * (20 - point) // 20)
        assert standardised_error(paths[..., point], STATES, laws) < 1
    # Neither Brownian bridges pass, nor the right ones in the wrong rows.
    for wrong in (one_each(WALK, STATES[first], STATES[last], ticks * TICK, num_steps=20), np.roll(paths, 1, 0)):
        assert standardised_error(wrong[..., 13], STATES, laws) > 10


def test_points_that_are_all_taken_for_normal_are_rejected(monkeypatch):
    monkeypatch.setattr(landscape, "_described_length", lambda derivatives, *_: derivatives[0] * 0 + 1e3)
    first, last, ticks = on_nodes(1, ROWS, (40,))
    paths = one_each(WELL, STATES[first], STATES[last], ticks * TICK, num_steps=20)
    assert (
        standardised_error(paths[..., 10], STATES, point_laws(kernels("double_well"), first, last, *[ticks // 2] * 2))
        > 1
    )


def test_cir_near_fellers_limit():
    model, start, end, duration = cir_intervals(0, ROWS)
    paths = one_each(model, start, end, duration, num_steps=20)
    assert paths.min() > 0
    for point in (1, 10):
        states, laws = cir_point_laws(start, end, duration * point / 20, duration * (1 - point / 20))
        assert standardised_error(np.sqrt(paths[..., point]), np.sqrt(states), laws) < 1


@pytest.mark.parametrize("case", BRIDGES, ids=label)
def test_the_table_matches_the_reference(case):
    assert reference_error(draw(*problem(case), num_steps=4), case) < 1


@pytest.mark.parametrize("params", [(0.1, 0.042, 0.3), (0.5, 0.02, 0.14), (1.0, 0.05, 0.1)])
def test_walls_of_any_dimension(params):
    params = dict(zip(PLAIN_CIR.params, params, strict=True))
    paths = draw(PLAIN_CIR.with_params(params), 1e-4, 0.03, 1)
    assert all(cir_bridge_error(paths[:, k], 1e-4, 0.03, 1, k / 20, **params) < 1 for k in (1, 10))


@pytest.mark.parametrize(("scale", "level", "theta"), [(1, 0, 0.5), (1e-4, 1e-3, 0.5), (2, 1000, 0.5), (1, 0, 400)])
def test_far_ends_and_durations_of_all_sizes_in_any_units(scale, level, theta):
    """The absolute value hides that the model is linear."""
    params = {"theta": theta, "mu": level, "sigma": scale}
    model = jb.Diffusion(
        lambda x, p: jnp.sign(p["mu"] - x) * p["theta"] * abs(p["mu"] - x), lambda x, p: p["sigma"], params
    )
    start, end, duration = np.array([[-6, -8, 0, 1, 0.2], [-6, 8, -15, -1, 0.21], [10, 0.01, 10, 2000, 1e-3]])
    start, end, duration = *(level + scale * own * (0.5 / theta) ** 0.5 for own in (start, end)), duration * 0.5 / theta
    for own in (model, PLAIN_OU.with_params(params)):
        for paths, *row in zip(draw(own, start, end, duration, num_steps=4), start, end, duration, strict=True):
            assert law_error(paths[:, 1], ou_bridge_law(*row, row[2] / 4, **params)) < 1


def test_deep_wells_keep_their_shares_over_a_long_time():
    model = jb.Diffusion(
        lambda x, p: jnp.where(x > 0, 1, 4) * x * (1 - x**2) + 0 * p["c"], lambda x, p: 0.6, {"c": 0.0}
    )
    states = np.linspace(-2.5, 2.5, 5001)
    masses = np.exp(np.where(states > 0, 1, 4) * (states**2 - states**4 / 2) / 0.36)
    assert exact.score(draw(model, 1, -1, 1e5, num_steps=4)[:, 2] > 0, masses[states > 0].sum() / masses.sum()) < 4


def test_absorbing_ends():
    model, law = BARRIER.with_params(mu=-1.0), exact.passage_time(1, -1)
    dying, dead, surviving = draw(model, [1.0, 0, 1e-4], [0.0, 0, 1e-4], 1.0)
    assert not dead.any() and surviving.min() > 0 and np.all(np.diff(dying == 0).sum(1) == 1)
    assert all(exact.score(dying[:, k] == 0, law.cdf(k / 20) / law.cdf(1)) < 4 for k in (3, 10, 19))
    assert all(law_error(surviving[:, k], stats.maxwell(scale=(k * (20 - k)) ** 0.5 / 20)) < 1 for k in (1, 10))
    states, widths = exact.cells(0, 5)
    masses = np.exp(exact.killed_brownian(1, states, 0.3, -1)) * exact.passage_time(states, -1).cdf(0.7) * widths
    assert exact.tabulated_error(dying[dying[:, 6] > 0, 6], states, masses) < 1


def test_two_singular_absorbing_ends():
    (fixing, lasting), (states, widths) = (
        draw(NEUTRAL, 0.1, [1.0, 0.5], [2.0, 150.0], num_steps=4),
        exact.cells(0, 1, 1000),
    )
    early, late = (exact.wright_fisher(0.1, np.float64(1), t) for t in (1.5, 2.0))
    assert fixing.min() > 0 and exact.score(fixing[:, 3] == 1, early / late) < 4
    masses = exact.wright_fisher(0.1, states, 1.0) * exact.wright_fisher(states, np.float64(1), 1.0) * widths
    assert exact.tabulated_error(fixing[fixing[:, 2] < 1, 2], states, masses) < 1
    assert law_error(lasting[:, 2], stats.beta(2, 2)) < 1


@pytest.mark.parametrize("duration", [0.2, 2.0, 20.0])
def test_a_circle(duration):
    paths, (states, widths) = draw(ROTOR.with_params(w=2.0, k=1.5), 2.0, -1.0, duration), exact.cells(-np.pi, np.pi)
    early, late = (exact.on_circle(lambda x: 2 - 1.5 * np.sin(x), np.ones_like, duration * own) for own in (0.25, 0.75))
    below = np.cumsum(early(2.0, states) * late(states, -1.0) * widths)
    assert stats.kstest(paths[:, 5], lambda x: np.interp(x, states + widths / 2, below / below[-1])).pvalue > 1e-3


@long
def test_a_jump_in_the_noise_is_flagged_or_handed_to_the_lattice():
    model = jb.Diffusion(lambda x, p: -x, lambda x, p: jnp.where(x > 0, 2.0, 1.0))
    with pytest.warns(jb.AccuracyWarning, match="UNRESOLVED"):
        jb.sample_bridges(KEY, model, -0.5, 0.5, 1, num_samples=10, num_steps=20, method="table")
    assert jb.sample_bridges(KEY, model, -0.5, 0.5, 1, num_samples=10, num_steps=20).info.method == "lattice"


def test_fresh_batches_compile_nothing_and_hold_their_times_back():
    one_each(WELL, *np.random.default_rng(0).uniform(0.1, 2, (3, 2000)), num_steps=20)
    start, end, duration = np.random.default_rng(1).uniform(0.1, 2, (3, 50_000))
    with no_compilation():
        bridges = jb.sample_bridges(KEY, WELL, start, end, duration, start_time=3.0, num_samples=1, num_steps=20)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(bridges)) < 1.5 * bridges.paths.nbytes
    np.testing.assert_allclose(bridges.times, 3 + duration[:, None] * np.linspace(0, 1, 21))
    assert np.array_equal(jax.tree.map(lambda leaf: leaf[5:7], bridges).times, bridges.times[5:7])


@pytest.mark.oldest
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_own_times_and_drifts(wrap):
    (first, last, ticks), power = on_nodes(2, ROWS, (4, 16, 40, 160)), kernels("double_well")
    before = np.where(np.arange(ROWS) % 2, ticks // 4, ticks - 1)

    @wrap
    def both(start, end, duration, at):
        bridges = jb.sample_bridges(KEY, WELL, start, end, duration, at=at[:, None], num_samples=COPIES)
        return bridges, jb.bridge_drift(KEY, WELL, start, end, duration)

    bridges, drifts = both(STATES[first], STATES[last], ticks * TICK, before * TICK)
    assert bridges.ok.all() and bridges.paths.shape == (ROWS, COPIES, 1)
    np.testing.assert_allclose(bridges.times[:, 0], before * TICK, rtol=1e-6)
    assert standardised_error(bridges.paths[..., 0], STATES, point_laws(power, first, last, before, ticks - before)) < 1
    logs = np.log([power(n)[i + np.array([-2, -1, 1, 2]), j] for i, j, n in zip(first, last, ticks, strict=True)])
    slopes = logs @ [1, -8, 8, -1] / (12 * (STATES[1] - STATES[0]))
    assert np.all(np.abs(drifts - 0.64 * slopes) < 0.02 * 0.8 / np.sqrt(ticks * TICK))


def test_a_plan_lends_its_table_to_a_jitted_step_and_has_a_range():
    (first, last, ticks), power = on_nodes(2, 256, (4, 16, 40)), kernels("double_well")
    extremes, start, duration = np.linspace(-3, 3, 256), STATES[first], ticks * TICK
    plan = jb.plan_bridges(WELL, extremes, extremes, 1.0, at=[0.5], num_samples=1)
    drift = jax.jit(lambda x: jb.bridge_drift(KEY, WELL, x, STATES[last], duration, plan=plan))
    logs = np.log([power(n)[i + np.array([-2, -1, 1, 2]), j] for i, j, n in zip(first, last, ticks, strict=True)])
    slopes = logs @ [1, -8, 8, -1] / (12 * (STATES[1] - STATES[0]))
    assert np.all(np.abs(drift(start) - 0.64 * slopes) < 0.02 * 0.8 / np.sqrt(duration))
    assert np.isnan(drift(np.append(30, start[1:]))).tolist() == [True] + [False] * 255
    with pytest.raises(ValueError, match="batch of shape"):
        jb.bridge_drift(KEY, WELL, 0, 0, 1, plan=plan)


@given(st.lists(st.sampled_from([0.0, 1e-6, 0.2, 0.5, 0.9999, 1.0]), min_size=3, max_size=3), st.floats(0.01, 5))
def test_own_times_may_repeat_or_lie_on_the_ends(shares, duration):
    at = duration * np.sort(shares)
    for model in (WELL, jb.models.OrnsteinUhlenbeck(), jb.models.SeasonalOU()):
        paths = np.asarray(jb.sample_bridges(KEY, model, -1.0, 0.5, duration, at=at, num_samples=8).paths)
        assert np.all(paths[:, at == 0] == -1) and np.all(paths[:, at == duration] == 0.5) and np.isfinite(paths).all()
        assert np.all(np.abs(np.diff(paths)) <= 10 * np.sqrt(np.diff(at)) + 2 * np.diff(at) / duration + 1e-4)


@pytest.mark.parametrize("model", [jb.models.OrnsteinUhlenbeck(0.5), PLAIN_OU], ids=["analytic", "table"])
def test_own_times_have_the_joint_law_and_are_streamed_stored_and_kept(model, tmp_path):
    at, options = np.array([[0.1, 0.4], [0.3, 1.9]]), {"num_samples": 100_000, "chunk_size": 100_000}
    stored = jb.save_bridges(tmp_path / "b.npy", KEY, model, 0, 2, [1, 2], at=at, start_time=5, **options)
    assert np.array_equal(stored.times, 5 + at)
    for paths, (s, t), duration in zip(np.asarray(stored.paths, float), at, (1, 2), strict=True):
        onward = ou_bridge_law(paths[:, 0], 2, duration - s, t - s)
        assert law_error(paths[:, 0], ou_bridge_law(0, 2, duration, s)) < 1
        assert law_error((paths[:, 1] - onward.mean()) / onward.std(), stats.norm()) < 1
    kept = jb.sample_bridges(KEY, model, 0, 2, [1, 2], at=at, num_samples=1, keep=lambda times, path: times)
    np.testing.assert_allclose(kept.paths[:, 0], at, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 0.5}, r"t\[:, None\]"),
        ({"at": np.ones((3, 1))}, r"shape \(\*batch, points\)"),
        ({"at": [0.5, 0.2]}, r"at\[1\] = 0.2"),
        ({"at": [-0.1]}, "rise from 0"),
        ({"at": [[0.5], [2.5]]}, r"at\[1, 0\] = 2.5 is beyond"),
        ({"at": [0.5], "num_steps": 4}, "neither times nor num_steps"),
        ({"at": [0.5], "method": "guided"}, "same times"),
    ],
)
def test_bad_own_times_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jb.sample_bridges(KEY, PLAIN_OU, 0, 1, [1, 2], **options)


def test_under_jit_bad_times_and_states_are_nan_and_spare_the_rest():
    @jax.jit
    def both(start, at):
        bridges = jb.sample_bridges(KEY, PLAIN_OU, start, 1.0, 1.0, at=at, num_samples=1)
        return bridges, jb.bridge_drift(KEY, PLAIN_OU, start, 1.0, 1 - at[:, 0])

    bridges, drifts = both(np.array([0, 0, np.nan]), np.array([[0.5], [1.5], [0.5]]))
    assert bridges.status[:, 0].tolist() == [0, jb.Status.INVALID_INPUT, jb.Status.INVALID_INPUT]
    assert np.isnan(bridges.paths[:, 0, 0]).tolist() == np.isnan(drifts).tolist() == [False, True, True]
    assert drifts[0] == pytest.approx(0.5 / np.sinh(0.25), rel=1e-4)


def drift_error(model, x, end, remaining, log_density):
    """Over the tolerance, 0.02 sigma / √remaining."""
    sigma, nudge = np.asarray(model.diffusion(x), float), 1e-6 * np.minimum(np.abs(x), 1)
    slopes = (log_density(x + nudge, end, remaining) - log_density(x - nudge, end, remaining)) / (2 * nudge)
    errors = jb.bridge_drift(KEY, model, x, end, remaining) - (model.drift(x) + sigma**2 * slopes)
    return np.max(np.abs(errors) * np.sqrt(remaining) / (0.02 * sigma))


def test_drifts_by_walls_and_on_a_circle():
    model, x, end, remaining = cir_intervals(1, 1000)
    assert drift_error(model, x, end, remaining / 4, lambda *own: cir_log_density(*own, **NEAR_FELLER)) < 1
    assert drift_error(model, x, end, remaining / 4, lambda *own: cir_log_density(*own, 0.5, 1.2, 0.95)) > 1
    killed = BARRIER.with_params(mu=-1.0)
    assert drift_error(killed, x, end, remaining, lambda *own: exact.killed_brownian(*own, -1)) < 1
    assert drift_error(killed, x, 0.0, remaining, lambda x, _, t: exact.passage_time(x, -1).logcdf(t)) < 1
    assert jb.bridge_drift(KEY, killed, 0.0, 0.0, 1.0) == 0
    turning = ROTOR.with_params(w=1.0)
    assert drift_error(turning, x % 6 - 3, -end % 3, remaining, lambda *own: exact.wrapped_normal(*own, 1, 1)) < 1


def test_a_drift_beside_a_jump_says_that_it_is_in_doubt():
    with pytest.warns(jb.AccuracyWarning, match="jumps"):
        jb.bridge_drift(KEY, jb.Diffusion(lambda x, p: -jnp.sign(x), lambda x, p: 1.0), 1e-3, 0.5, 1.0)


def test_the_barrier_that_a_paths_least_point_misses():
    price = jb.Diffusion(lambda x, p: 0.05 * x, lambda x, p: 0.3 * x, domain=(0, None))
    levels = np.array([60, 85, 99, 100, 102])
    truth = np.exp(-2 * np.log(100 / levels).clip(0) * np.log(105 / levels) / 0.045)
    np.testing.assert_allclose(jb.barrier_probability(price, 100, 105, 0.5, lower=levels), truth, atol=1e-4)
    lowest = jb.sample_bridges(KEY, price, 100, 105, 0.5, num_samples=20_000, keep=lambda path: path.min()).paths
    assert exact.score(lowest <= 85, truth[1]) > 4


@pytest.mark.parametrize("name", MODELS)
def test_barriers_of_different_intervals(name):
    (first, last, ticks), free, killed = on_nodes(3, 500), kernels(name), kernels(name, lower=-0.5)
    truth = [1 - killed(n)[i, j] / free(n)[i, j] for i, j, n in zip(first, last, ticks, strict=True)]
    found = jb.barrier_probability(MODELS[name], STATES[first], STATES[last], ticks * TICK, lower=-0.5)
    np.testing.assert_allclose(found, truth, atol=1e-3)


def test_barriers_with_any_boundaries():
    start, end, duration = 0.3, np.array([0.2, 0.9]), np.array([[0.05], [0.4]])
    between = exact.between_bounds(start, end, duration)[0]
    found = jb.barrier_probability(WALK, start, end, duration, 0, 1)
    np.testing.assert_allclose(found, 1 - between / stats.norm.pdf(end, start, duration**0.5), atol=1e-3)
    # Among the paths that survive, and those that are absorbed.
    found = jb.barrier_probability(BARRIER, start, end, duration, upper=1)
    np.testing.assert_allclose(found, 1 - between / np.exp(exact.killed_brownian(start, end, duration)), atol=1e-3)
    times = (np.arange(1000) + 0.5) / 1000
    absorbed = exact.between_bounds(start, start, times)[1].mean() / (2 * stats.norm.sf(start))
    assert jb.barrier_probability(BARRIER, start, 0, 1, upper=1) == pytest.approx(1 - absorbed, abs=1e-3)
    # A reflecting wall is a level too.
    touched = jb.barrier_probability(BARRIER.with_boundaries("reflecting"), start, end, duration, lower=0)
    np.testing.assert_allclose(touched, 2 / (1 + np.exp(2 * start * end / duration)), atol=1e-3)
    # On a circle, one level is met from either side.
    around = (
        exact.between_bounds(0.5, 0.75, 0.1)[0]
        / (2 * np.pi)
        / np.exp(exact.wrapped_normal(np.pi, 1.5 * np.pi, 0.4 * np.pi**2, 0, 1))
    )
    found = jb.barrier_probability(ROTOR, 1 + np.pi, 1 + 1.5 * np.pi, 0.4 * np.pi**2, upper=1)
    assert found == pytest.approx(1 - around, abs=1e-3)


@long
def test_a_barrier_under_jit_and_its_gradient():
    def reached(sigma, level):
        return jb.barrier_probability(jb.models.Brownian(0.0, sigma), [1.0, -1.0], 0.5, 2.0, lower=level).sum()

    value, slopes = jax.jit(jax.value_and_grad(reached, (0, 1)))(1.0, 0.0)
    np.testing.assert_allclose([value - 1, *slopes], np.exp(-0.5) * np.array([1, 1, 1.5]), rtol=0.01)


@pytest.mark.parametrize(
    ("model", "levels", "message"),
    [
        (WELL, {}, "lower=, upper= or both"),
        (WELL, {"lower": [0, 3], "upper": 2}, r"lower\[1\] = 3 is not below"),
        (WELL, {"lower": [0, 0, 0]}, "does not broadcast"),
        (jb.models.SeasonalOU(), {"lower": 0}, "depends on time"),
    ],
)
def test_bad_barriers_name_the_cause(model, levels, message):
    with pytest.raises(ValueError, match=message):
        jb.barrier_probability(model, 1, [1, 1.5], 1, **levels)


@long
def test_float64():
    with in_float64():
        model = jb.Diffusion(lambda x, p: 0.5 * (1 - x), lambda x, p: 0.95 * jnp.sqrt(x), domain=(0, None))
        assert cir_bridge_error(draw(model, 0.01, 1, 2, num_steps=4)[:, 1], 0.01, 1, 2, 0.5, **NEAR_FELLER) < 1
        assert jb.bridge_drift(KEY, model, 0.5, 1, 1).dtype == np.float64
