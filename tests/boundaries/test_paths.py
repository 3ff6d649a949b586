"""Free paths and bridges against closed forms. A share may be four standard errors off."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxbridge as jb

import boundary_references as exact
from boundary_cases import BARRIER, BRANCHING, KEY, NEUTRAL, ROTOR
from cases import law_error, marginal_error

COUNT = 100_000


def paths(model, start, times, **options):
    return np.asarray(jb.simulate(KEY, model, start, times, num_samples=COUNT, **options), float)


def bridges(model, start, end, duration, steps=20):
    result = jb.sample_bridges(KEY, model, start, end, duration, num_samples=COUNT, num_steps=steps)
    assert result.ok.all() and np.all(np.float32(end) == result.paths[..., -1].T)
    return np.asarray(result.paths, float)


@pytest.mark.oldest
@pytest.mark.parametrize("scheme", ["auto", "euler"])
def test_hits_between_the_times_count_and_absorbed_paths_stay(scheme):
    drawn, law = (
        paths(BARRIER.with_params(mu=-1.0), 1.0, [0, 0.5, 2], scheme=scheme, substeps=1),
        exact.passage_time(1, -1),
    )
    assert exact.score(drawn[:, 1] == 0, law.cdf(0.5)) < 4 and exact.score(drawn[:, 2] == 0, law.cdf(2)) < 4
    assert not drawn[drawn[:, 1] == 0, 2].any()
    states, widths = exact.cells(0, 6)
    assert (
        exact.tabulated_error(
            drawn[drawn[:, 1] > 0, 1], states, np.exp(exact.killed_brownian(1, states, 0.5, -1)) * widths
        )
        < 1
    )
    # Looking only at the times misses many.
    assert exact.score(np.random.default_rng(0).normal(0.5, 0.5**0.5, COUNT) < 0, law.cdf(0.5)) > 40


@pytest.mark.parametrize(("rate", "immigration"), [(0.5, 0), (-1, 0), (-1, 0.4)])
def test_fellers_extinction_probability(rate, immigration):
    drawn = paths(BRANCHING.with_params(rate=rate, immigration=immigration), 1.0, [0, 3])[:, 1]
    assert exact.score(drawn == 0, np.exp(exact.feller(1.0, np.float64(0), 3, rate, 1, immigration))) < 4


def test_wright_fisher_loses_its_heterozygosity_and_keeps_its_mean():
    drawn, times = paths(NEUTRAL, 0.1, [0, 0.5, 2])[:, 1:], np.array([0.5, 2])
    for values, truth in ((drawn * (1 - drawn), 0.09 * np.exp(-times)), (drawn, 0.1)):
        assert np.all(np.abs(values.mean(0) - truth) < 4 * values.std(0) / COUNT**0.5)
    assert all(exact.score(drawn[:, 1] == end, exact.wright_fisher(0.1, np.float64(end), 2.0)) < 4 for end in (0, 1))


def test_an_absorbed_price_is_a_martingale_and_a_reflected_one_is_not():
    model = jb.models.CEV(0, 1, 0.25, boundaries="absorbing")
    drawn = paths(model, 0.5, [0, 2])[:, 1]
    assert abs(drawn.mean() - 0.5) < 4 * drawn.std() / COUNT**0.5
    assert jb.simulate(KEY, model.with_boundaries("reflecting"), 0.5, [0, 2], num_samples=2000)[:, 1].mean() > 0.75


def test_mutation_makes_one_end_of_the_catalogues_wright_fisher_reflect():
    model = jb.models.WrightFisher(mutation_in=0.1)
    drawn = paths(model, 0.1, [0, 2])[:, 1]
    assert model.boundaries == ("reflecting", "absorbing") and drawn.min() > 0 and drawn.max() == 1
    assert abs(drawn.mean() - (1 - 0.9 * np.exp(-0.2))) < 4 * drawn.std() / COUNT**0.5


@pytest.mark.parametrize(("w", "k"), [(2.0, 0.0), (3.0, 2.0)])
def test_angles_wrap(w, k):
    drawn, (states, widths) = paths(ROTOR.with_params(w=w, k=k), 2.0, [0, 1.5])[:, 1], exact.cells(-np.pi, np.pi)
    density = exact.on_circle(lambda x: w - k * np.sin(x), np.ones_like, 1.5)
    assert exact.tabulated_error(drawn, states, density(2.0, states) * widths) < 1


@pytest.mark.oldest
def test_a_surviving_brownian_bridge_is_a_bessel_bridge_whatever_its_drift():
    drawn = bridges(BARRIER.with_params(mu=-1.0), 1e-4, 1e-4, 1.0)
    assert drawn.min() > 0
    for point in (1, 10, 19):
        assert law_error(drawn[:, point], stats.maxwell(scale=(point * (20 - point)) ** 0.5 / 20)) < 1
    # Nor would a reflected bridge pass.
    assert law_error(np.abs(np.random.default_rng(0).normal(0, 0.5, COUNT)), stats.maxwell(scale=0.5)) > 10


@pytest.mark.long
def test_points_too_close_for_the_lattice_still_follow_the_bessel_bridge():
    times = np.array([0, 1e-5, 2e-5, 0.5, 1])
    drawn = jb.sample_bridges(KEY, BARRIER, 1e-6, 1e-6, times=times, num_samples=COUNT).paths
    assert all(law_error(drawn[:, i], stats.maxwell(scale=np.sqrt(times[i] * (1 - times[i])))) < 1 for i in (1, 2, 3))


def test_a_batch_of_bridges_to_the_boundary_on_it_and_far_from_it():
    model, law = BARRIER.with_params(mu=-1.0), exact.passage_time(1, -1)
    dying, dead, far = bridges(model, [1.0, 0, 9], [0.0, 0, 8], 1.0)
    assert not dead.any() and law_error(far[:, 10], stats.norm(8.5, 0.5)) < 1
    assert np.all(np.diff(dying == 0).sum(1) == 1)
    assert all(exact.score(dying[:, point] == 0, law.cdf(point / 20) / law.cdf(1)) < 4 for point in (3, 10, 19))
    states, widths = exact.cells(0, 5)
    masses = np.exp(exact.killed_brownian(1, states, 0.3, -1)) * exact.passage_time(states, -1).cdf(0.7) * widths
    assert exact.tabulated_error(dying[dying[:, 6] > 0, 6], states, masses) < 1


def test_wright_fisher_bridges_to_fixation_and_through_a_long_survival():
    (fixing, lasting), (states, widths) = bridges(NEUTRAL, 0.1, [1.0, 0.5], [2.0, 150.0]), exact.cells(0, 1, 1000)
    assert fixing.min() > 0
    assert (
        exact.score(
            fixing[:, 15] == 1,
            exact.wright_fisher(0.1, np.float64(1), 1.5) / exact.wright_fisher(0.1, np.float64(1), 2.0),
        )
        < 4
    )
    masses = exact.wright_fisher(0.1, states, 1.0) * exact.wright_fisher(states, np.float64(1), 1.0) * widths
    assert exact.tabulated_error(fixing[fixing[:, 10] < 1, 10], states, masses) < 1
    assert law_error(lasting[:, 10], stats.beta(2, 2)) < 1


def test_bridges_draw_their_winding():
    short, long = np.unwrap(bridges(ROTOR.with_params(w=1.0), 3.0, -3.0, [0.1, 6.0], 40))
    assert marginal_error(short[:, 20], np.pi, 0.025**0.5, stats.norm(np.pi, 0.025**0.5).ppf([0.05, 0.5, 0.95])) < 1
    moves = -6 + 2 * np.pi * np.arange(-3, 7)
    odds = stats.norm.pdf(moves, 6, 6**0.5)
    for move, share in zip(moves[4:7], (odds / odds.sum())[4:7], strict=True):
        assert exact.score(np.abs(long[:, -1] - 3 - move) < 1, share) < 4


def test_a_rotors_bridge_matches_fourier_collocation():
    drawn, (states, widths) = bridges(ROTOR.with_params(w=2.0, k=1.5), 2.0, -1.0, 2.0, 40), exact.cells(-np.pi, np.pi)
    early, late = (exact.on_circle(lambda x: 2 - 1.5 * np.sin(x), np.ones_like, t) for t in (0.5, 1.5))
    below = np.cumsum(early(2.0, states) * late(states, -1.0) * widths)
    # The law straddles the seam, so its median lies in a trough and says little. Kolmogorov's distance judges it.
    assert stats.kstest(drawn[:, 10], lambda x: np.interp(x, states + widths / 2, below / below[-1])).pvalue > 1e-3


@pytest.mark.long
@pytest.mark.parametrize("planned", [False, True])
def test_under_jit_paths_and_bridges_are_absorbed_and_bad_ends_are_marked(planned):
    model, law, ends = BARRIER.with_params(mu=-1.0), exact.passage_time(1, -1), np.array([0.0, 0.5])
    options = {"num_samples": 20_000, "num_steps": 10}
    plan = jb.plan_bridges(BARRIER, np.ones(2), ends, 1.0, **options) if planned else None
    drawn = jax.jit(lambda model, start: jb.sample_bridges(KEY, model, start, ends, 1.0, plan=plan, **options))(
        model, np.array([1.0, 0])
    )
    assert drawn.ok[0].all() and np.all(drawn.status[1] == jb.Status.INVALID_INPUT)
    assert exact.score(drawn.paths[0, :, 5] == 0, law.cdf(0.5) / law.cdf(1)) < 4
    free = jax.jit(lambda model: jb.simulate(KEY, model, 1.0, [0, 1], num_samples=20_000))(model)
    assert exact.score(free[:, 1] == 0, law.cdf(1)) < 4


def test_reflecting_ends_where_the_noise_vanishes_keep_the_beta_law():
    drawn = paths(jb.models.WrightFisher(0, 0.3, 0.2), 0.1, [0, 14])[:, 1]
    assert stats.kstest(drawn, stats.beta(0.6, 0.4).cdf).statistic < 0.01


@pytest.mark.long
def test_noise_that_grows_so_fast_that_infinity_is_a_wall():
    # In Lamperti space, 2 / √X is the distance of a four-dimensional Brownian motion, here within a ball.
    model, zeros = jb.models.CEV(0, 1, 1.5, domain=(0.5, None), boundaries="absorbing"), special.jn_zeros(1, 50)
    terms = special.j1(zeros * 0.5**0.5) / (zeros * special.jv(2, zeros)) * np.exp(-(zeros**2) / 16)
    truth = 1 - 2 * terms.sum() / 0.5**0.5
    assert abs(jb.first_passage(model, 1.0, 1.0).cdf - truth) < 1e-3
    assert exact.score(paths(model, 1.0, [0, 1])[:, 1] == 0.5, truth) < 4
