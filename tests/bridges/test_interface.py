import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbridge as jb
from jaxbridge._bridges.planning import recent

from cases import PLAIN_CIR, PLAIN_OU, law_error, no_compilation, ou_bridge_law

KEY = jax.random.key(0)
SMALL = {"num_samples": 16, "num_steps": 20}


@pytest.mark.oldest
@given(start=st.floats(-5, 5), end=st.floats(-5, 5), duration=st.floats(1e-6, 1), seed=st.integers(0, 1000))
def test_ends_are_exact_and_keys_decide(start, end, duration, seed):
    one, again, other = (
        jb.sample_bridges(key, PLAIN_OU, start, end, duration, **SMALL).paths
        for key in (jax.random.key(seed), jax.random.PRNGKey(seed), jax.random.key(seed + 1))
    )
    assert (one[:, 0] == np.float32(start)).all() and (one[:, -1] == np.float32(end)).all()
    assert np.array_equal(one, again) and not np.array_equal(one, other)


def test_new_parameters_and_ends_do_not_recompile():
    for method in ("approximate", "guided"):
        jb.sample_bridges(KEY, PLAIN_OU, 0.0, 1.0, 1.0, method=method, **SMALL)
        with no_compilation():
            jb.sample_bridges(
                KEY, PLAIN_OU.with_params(theta=1, sigma=1.5), 1, np.float64(0.5), 0.7, method=method, **SMALL
            )
    with pytest.raises(AssertionError), no_compilation():
        jax.jit(lambda x: x + 1)(1.0)


def test_a_plan_is_reused_only_for_the_same_problem(monkeypatch):
    planned, plan_jobs = [], recent.plan_jobs
    monkeypatch.setattr(recent, "plan_jobs", lambda *inputs: planned.append(inputs) or plan_jobs(*inputs))
    recent.forget_plans()
    problems = [(PLAIN_OU, 0, 1, 1), (PLAIN_OU.with_params(sigma=2), 0, 1, 1), (PLAIN_OU, 0, 1, 0.9)]
    first, again = ([jb.sample_bridges(KEY, *inputs, **SMALL).paths for inputs in problems] for _ in range(2))
    assert len(planned) == 3 and np.array_equal(first, again)


def test_shapes_broadcast():
    bridges = jb.sample_bridges(KEY, PLAIN_OU, [[0], [1]], np.arange(3), 1, **SMALL)
    assert bridges.paths.shape == (2, 3, 16, 21) and bridges.paths.dtype == np.float32
    assert bridges.times.shape == (2, 3, 21) and bridges.info.method.shape == bridges.info.r_hat.shape == (
        2,
        3,
    )
    np.testing.assert_array_equal(bridges.paths[:, :, 0, -1], [[0, 1, 2]] * 2)
    assert "guided" in repr(bridges) and "<table>" in bridges._repr_html_()


def test_awkward_grids_in_float32():
    late = 4096 + 1e-4 * np.arange(21)
    bridges = jb.sample_bridges(KEY, PLAIN_OU, 0, 0, times=late, num_samples=16)
    assert np.array_equal(bridges.times, late)
    assert np.mean(np.diff(bridges.paths) ** 2) == pytest.approx(0.95e-4, rel=4 * np.sqrt(2 / 304))
    summed = np.cumsum([0] + [0.05] * 20, dtype=np.float32)
    assert (jb.sample_bridges(KEY, PLAIN_OU, 0, 1, 1, times=summed, num_samples=16).paths[:, -1] == 1).all()


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ((PLAIN_CIR, 1, [1, -1], 1), {}, r"end\[1\] = -1 is outside"),
        ((PLAIN_OU, 0, 0, 0), {}, "duration must be positive"),
        ((PLAIN_OU, np.nan, 0, 1), {}, "start = nan"),
        ((jb.Diffusion(lambda x, p: -x, lambda x, p: x), -1, 1, 1), {}, "must be positive"),
        ((jb.Diffusion(lambda x, p: -x, lambda x, p: jnp.sqrt(x)), 0.1, 0.1, 1), {}, "domain"),
        ((PLAIN_OU, [0, 1], [0, 1, 2], 1), {}, "do not broadcast"),
        ((jb.models.Brownian(), 0, 0, 1), {"method": "crossing"}, "speed measure is infinite"),
        ((jb.models.Brownian(), 0, 0, 1), {"method": "approximate"}, "speed measure is infinite"),
        ((PLAIN_OU, 0, 0, 1), {"method": "ea1"}, "bounded"),
        ((PLAIN_OU, 0, 0, 1), {"method": "analytic"}, "closed-form"),
        ((PLAIN_OU, 0, 0, 1), {"method": "guide"}, "Did you mean 'guided'"),
        ((PLAIN_OU, 0, 0, 1), {"scheme": "milstein"}, "no meaning"),
        ((PLAIN_OU, 0, 0, 1), {"num_samples": 10**12}, "stream_bridges"),
        ((PLAIN_OU, 0, 0, 1), {"times": [0, 0.5, 0.5]}, r"times\[2\]"),
        ((PLAIN_OU, -8, 8, 0.01), {"method": "approximate", **SMALL}, "never met"),
    ],
)
def test_bad_input_names_the_cause(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        jb.sample_bridges(KEY, *inputs, **options)


@pytest.mark.parametrize("method", ["approximate", pytest.param("crossing", marks=pytest.mark.long)])
def test_ends_that_never_meet_are_flagged_and_spare_the_rest(method):
    with pytest.warns(jb.AccuracyWarning, match="16 of 32 bridges are missing"):
        bridges = jb.sample_bridges(KEY, PLAIN_OU, [-8, 0], [8, 0], [0.01, 1], method=method, **SMALL)
    assert np.isnan(bridges.paths[0]).all() and (bridges.status[0] == jb.Status.NO_MEETING).all()
    assert np.isfinite(bridges.paths[1]).all() and bridges.ok[1].all()


@pytest.mark.long
def test_under_jit_bad_intervals_are_nan_and_hard_ones_right():
    @jax.jit
    def draw(model, start, duration):
        return jb.sample_bridges(KEY, model, start, start, duration, num_samples=4000, num_steps=4)

    bridges = draw(PLAIN_OU, jnp.array([1.0, -6, jnp.nan, 0]), jnp.array([0.1, 10, 1, -1]))
    assert bridges.status[:, 0].tolist() == [0, 0, jb.Status.INVALID_INPUT, jb.Status.INVALID_INPUT]
    assert np.isnan(bridges.paths[2:]).all()
    for row, end, duration in [(0, 1, 0.1), (1, -6, 10)]:
        assert stats.kstest(bridges.paths[row, :, 2], ou_bridge_law(end, end, duration, duration / 2).cdf).pvalue > 1e-4


def test_a_plan_serves_nearby_problems_under_jit():
    plan = jb.plan_bridges(PLAIN_OU, 0, 1, 1, num_steps=4)
    draw = jax.jit(
        lambda model, end: jb.sample_bridges(KEY, model, 0, end, 1, num_samples=4000, num_steps=4, plan=plan)
    )
    paths = draw(PLAIN_OU.with_params(theta=0.7), 1.2).paths
    assert stats.kstest(paths[:, 2], ou_bridge_law(0, 1.2, 1, 0.5, theta=0.7).cdf).pvalue > 1e-4
    assert (draw(PLAIN_OU, 50.0).status == jb.Status.OUTSIDE_PLAN).all()
    wide = draw(PLAIN_OU.with_params(sigma=8), 1.0)
    assert (wide.status == jb.Status.OUTSIDE_PLAN).all() and np.isnan(wide.paths).all()


@pytest.mark.parametrize("method", ["guided", "lattice", pytest.param("crossing", marks=pytest.mark.long)])
@pytest.mark.parametrize("changes", [{"sigma": 1.3}, {"mu": -0.5}, {"sigma": 8}, {"mu": 40}], ids=str)
def test_a_plan_whose_range_is_too_narrow_says_so(method, changes):
    plan, model = jb.plan_bridges(PLAIN_OU, 0, 1, 2, num_steps=20, method=method), PLAIN_OU.with_params(changes)
    options = {"num_samples": 200_000, "num_steps": 20, "plan": plan}
    if max(changes.values()) > 2:
        with pytest.raises(ValueError, match="no longer fits"):
            jb.sample_bridges(KEY, model, 0, 1, 2, **options)
    else:
        paths = jb.sample_bridges(KEY, model, 0, 1, 2, **options).paths
        assert law_error(paths[:, 10], ou_bridge_law(0, 1, 2, 1, **changes)) < 1


def test_a_plan_overrides_no_option():
    plan = jb.plan_bridges(PLAIN_OU, 0, 1, 1, method="approximate")
    for options, message in [({"method": "guided"}, "contradicts the plan"), ({"weighted": True}, "no meaning")]:
        with pytest.raises(ValueError, match=message):
            jb.sample_bridges(KEY, PLAIN_OU, 0.0, 1.0, 1.0, plan=plan, **options, **SMALL)
    assert jb.sample_bridges(KEY, PLAIN_OU, 0.0, 1.0, 1.0, plan=plan, **SMALL).info.method == "approximate"


@pytest.mark.oldest
def test_keep_sees_the_steps_of_a_late_clock():
    times, model, weights = 1.7e9 + np.linspace(0, 60, 61), jb.models.Brownian(0, 1e-4), np.ones(61)

    def kept(keep, end=5.0):
        return jb.sample_bridges(KEY, model, 5.0, end, times=times, keep=keep, num_samples=16)

    def areas(end):
        return kept(lambda times, path: jnp.trapezoid(weights * path, times), end).paths

    for found in (areas(5.0), jax.jit(areas)(5.0)):
        np.testing.assert_allclose(found, 300, atol=5 * 1e-4 * np.sqrt(60**3 / 12))
    assert jax.grad(lambda end: areas(end).mean())(5.0) == pytest.approx(30, rel=1e-4)
    assert len(np.unique(kept(lambda times, path: times[jnp.argmax(path)] - 1.7e9).paths)) > 5
    with pytest.warns(jb.AccuracyWarning, match="float32"):
        kept(lambda times, path: times[jnp.argmax(path)])


@pytest.mark.long
def test_ea1_flags_points_that_it_has_no_room_for():
    """Under jit there is room for 48. A duration of 19 brings that many on average, and none of them rejects."""
    forms = jb.ClosedForms(potential_bounds=lambda p: jnp.array([0.0, 2.5]))
    model = jb.Diffusion(lambda x, p: 0.0, lambda x, p: 1.0, closed_forms=forms)
    options = {"method": "ea1", "num_samples": 8, "num_steps": 4, "max_tries": 1000}
    status = jax.jit(lambda duration: jb.sample_bridges(KEY, model, 0, 0, duration, **options).status)
    assert (status(1.0) == 0).all() and (status(19.0) == jb.Status.UNRESOLVED).all()


def test_under_jit_nothing_raises():
    draw = jax.jit(lambda end: jb.sample_bridges(KEY, PLAIN_CIR, 1, end, 1, **SMALL, method="approximate"))
    bridges = draw(jnp.array([1.0, -1.0]))
    assert bridges.status[:, 0].tolist() == [0, jb.Status.INVALID_INPUT]
    assert np.isfinite(bridges.paths).all((1, 2)).tolist() == [True, False]


def test_analytic_bridges_have_a_pathwise_gradient():
    def middle(end):
        return jb.sample_bridges(KEY, jb.models.OrnsteinUhlenbeck(0.5), 0, end, 1, **SMALL).paths[:, 10].mean()

    assert jax.jit(jax.grad(middle))(1.0) == pytest.approx(np.sinh(0.25) / np.sinh(0.5), rel=1e-4)
