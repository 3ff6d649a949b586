"""The tables of likelihoods, maximisers and samplers: a new row is served by every verb, and so is every cell."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbridge as jb
from docs.builder import combinations
from docs.builder.combinations import MODELS, OBSERVATIONS
from jaxbridge._inference.likelihoods import LIKELIHOODS, ExactLikelihood, Terms
from jaxbridge._runtime import record

from cases import PLAIN_CIR, PLAIN_OU, assert_fit_matches, assert_posterior_matches, exact_series, maximum

KEY, TIMES = jax.random.key(0), np.arange(41) / 2


@record
class Euler(ExactLikelihood):
    """One normal step for each interval. At this spacing it is far from the true likelihood."""

    name = "Euler"

    @classmethod
    def refuses(cls, problem):
        return "" if problem.model.dimension is None else "Euler's toy is for one dimension."

    def terms(self, seed, problem):
        model, intervals = problem.model, problem.intervals
        mean, deviation = model.drift(intervals.start) * intervals.duration, model.diffusion(intervals.start)
        logs = jax.scipy.stats.norm.logpdf(intervals.change, mean, deviation * jnp.sqrt(intervals.duration))
        return Terms(logs, jnp.zeros_like(logs))


def test_a_likelihood_from_outside_is_served_by_every_verb(request):
    LIKELIHOODS.insert(0, Euler)
    request.addfinalizer(lambda: LIKELIHOODS.remove(Euler))
    times, model = np.arange(201) / 2, PLAIN_OU.with_params(theta=0.7, mu=3.0, sigma=0.4)
    values = exact_series("ou", 0, times, 1.0, 3.0, 0.5)

    def euler(theta, mu, sigma):
        return stats.norm.logpdf(np.diff(values), theta * (mu - values[:-1]) / 2, sigma / 2**0.5).sum()

    assert jb.log_likelihood(KEY, model, times, values) == pytest.approx(euler(0.7, 3, 0.4), abs=1e-3)
    plan = jb.plan_likelihood(model, times, values)
    planned = jax.jit(jax.value_and_grad(lambda model, plan: jb.log_likelihood(KEY, model, times, values, plan=plan)))
    value, slopes = planned(model.with_params(mu=3.1), plan)
    assert value == pytest.approx(euler(0.7, 3.1, 0.4), abs=1e-3) and plan.renewed(model, times, values) is plan
    assert slopes.params["mu"] == pytest.approx((euler(0.7, 3.11, 0.4) - euler(0.7, 3.09, 0.4)) / 0.02, rel=1e-3)
    assert_fit_matches(jb.fit(KEY, PLAIN_OU, times, values), *maximum(euler, [1, 3, 0.5]), 0.05, 0.02)
    options = {"fixed": ["theta", "mu"], "priors": {"sigma": jb.NormalPrior(0.3, 0.05)}, "num_samples": 400}
    sigmas = np.linspace(0.3, 0.5, 100)
    logs = np.vectorize(euler)(0.7, 3, sigmas) - ((sigmas - 0.3) / 0.05) ** 2 / 2
    assert_posterior_matches(jb.sample_posterior(KEY, model, times, values, **options), {"sigma": sigmas}, logs)


def test_the_page_of_combinations_is_that_of_the_tables():
    page = combinations.PAGE.read_text(encoding="utf-8")
    assert page == combinations.page(), "Run python -m docs.builder.combinations."
    reasons = page.partition("## The refusals")[2].strip().splitlines()
    assert reasons and all("rests on" in reason for reason in reasons)


def cells():
    """Those with a filter that draws or solves, or with guided proposals, compile for a minute each."""
    for kind, model in MODELS.items():
        for seen, law in OBSERVATIONS.items():
            try:
                found = combinations.served_by(model, law)
            except ValueError:
                found = ""
            is_dear = any(name in found for name in ("lattice", "particles", "guided")) or (found and "time" in kind)
            is_repeat = "one component" in seen and not model.dimension
            marks = pytest.mark.study if is_dear or is_repeat else pytest.mark.long if found else ()
            yield pytest.param(model, law, bool(found), id=f"{kind}: {seen}", marks=marks)


@pytest.mark.parametrize(("model", "law", "is_served"), list(cells()))
def test_every_verb_serves_a_cell_or_refuses_it_with_a_reason(model, law, is_served):
    first = np.full(2, 1.5) if model.dimension else 1.5
    seen = {} if law is None else {"observation": law, "initial": (first, 0.01)}
    if not is_served:
        for verb in (jb.log_likelihood, jb.fit, jb.sample_posterior, jb.smooth, jb.residuals):
            with pytest.raises(ValueError, match="It rests on a (second component|lattice that never)"):
                verb(KEY, model, TIMES, np.append(np.nan, np.ones(40)), **seen)
        return
    values = np.array(
        jb.simulate_observed(KEY, model, TIMES, observation=law or jb.observe.Exact(), initial=(first, 0.01))[0], float
    )
    values[[7, 8, 30] if law else []] = np.nan
    data, fixed = (TIMES, values), set(model.params) - {"mu"}

    # The model is the one that made the data, so every verb must agree with it, and with the others.
    fit = jb.fit(KEY, model.with_params(mu=1.0), *data, **seen, fixed=fixed, devices=jax.devices())
    estimate, error = fit.params["mu"], fit.standard_errors["mu"]
    assert fit.converged and abs(estimate - 1.5) < 4 * error < 2
    plan = jb.plan_likelihood(fit.model, *data, **seen)
    assert jb.log_likelihood(KEY, fit.model, *data, **seen) == pytest.approx(fit.log_likelihood, abs=0.4)
    beside = (fit.model.with_params(mu=estimate + step * error) for step in (-1, 0, 1))
    logs = [jb.log_likelihood(KEY, there, *data, **seen, plan=plan) for there in beside]
    assert np.diff(logs) == pytest.approx([0.5, -0.5], abs=0.3)
    options = {"fixed": fixed, "num_chains": 2, "num_samples": 250, "burn_in": 50}
    draws = jb.sample_posterior(KEY, model, *data, **seen, **options).samples["mu"]
    assert abs(draws.mean() - estimate) < 0.5 * error and draws.std() == pytest.approx(error, rel=0.3)
    ranks = jb.residuals(KEY, model, *data, **seen)
    assert stats.kstest(ranks[np.isfinite(ranks)], "norm").pvalue > 1e-4
    smoothed = jb.smooth(KEY, model, *data, **seen, num_samples=200, num_steps=2)
    ahead = jb.forecast(KEY, model, *data, [21, 40], **seen, num_samples=200)
    assert smoothed.paths.shape[:2] == (200, 81) and np.abs(smoothed.mean - 1.5).max() < 2
    assert np.abs(ahead.mean[-1] - 1.5).max() < 0.4
    if law is None:
        assert np.allclose(jb.impute(KEY, model, *data, num_samples=200, num_steps=2).paths[:, ::2], values, atol=1e-5)
        stepped = jb.m_step(jb.e_step(KEY, model.with_params(mu=estimate + error), *data), fixed=fixed)
        assert abs(stepped.params["mu"] - estimate) < 0.2 * error


@pytest.mark.parametrize("model", [MODELS["Periodic"], MODELS["With components, linear"]])
def test_options_are_refused_as_the_page_says(model):
    data = TIMES, np.random.default_rng(0).normal(1.5, 0.3, (41, *[2] * bool(model.dimension)))
    with pytest.raises(ValueError, match="linear= rests on"):
        jb.fit(KEY, model, *data, linear="mu")
    with pytest.raises(ValueError, match="num_steps= rests on"):
        jb.sample_posterior(KEY, model, *data, num_steps=8)
    with pytest.raises(ValueError, match="rests on paths that are reversible"):
        jb.e_step(KEY, model, *data, method="crossing")


def test_dates_count_in_years_for_a_model_without_time():
    dates = pd.date_range("2001-03-01", periods=5, freq="73D")
    paths = (jb.simulate(KEY, PLAIN_CIR, 1.0, times) for times in (dates, np.arange(5) * 73 / 365.25))
    np.testing.assert_allclose(*paths, rtol=1e-5)
