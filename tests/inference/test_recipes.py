"""Other libraries on this one's likelihoods: the page of recipes, and NumPyro's sampler against quadrature."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import special, stats

import jaxbridge as jb
from jaxbridge.numpyro import DiffusionSeries

from cases import PLAIN_OU, exact_series, ou_log_density

KEY = jax.random.key(0)


def assert_draws_match(draws, values, weights):
    mean = np.sum(weights * values)
    variance, count = np.sum(weights * (values - mean) ** 2), effective_sample_size(np.asarray(draws)[None])
    assert abs(np.mean(draws) - mean) < 4 * np.sqrt(variance / count)
    squares = (np.asarray(draws) - mean) ** 2
    assert abs(squares.mean() - variance) < 4 * squares.std() / np.sqrt(effective_sample_size(squares[None]))


@pytest.mark.long
@pytest.mark.own_program
def test_the_recipes_give_the_right_answers():
    page = {}
    for block in re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/jax.md").read_text(), re.DOTALL):
        exec(block, page)
    values, (log_theta, mu) = page["values"], np.meshgrid(np.linspace(-8, 1.5, 120), np.linspace(0, 4, 200))
    logs = ou_log_density(values[0, :-1], values[0, 1:], 0.25, np.exp(log_theta)[..., None], mu[..., None], 0.5).sum(-1)
    weights = special.softmax(logs - log_theta**2 / 8 - mu**2 / 200)
    for draws in (np.log(page["by_numpyro"]["theta"]), page["by_blackjax"]["log_theta"]):
        assert_draws_match(draws, log_theta, weights)
    assert page["information"] == pytest.approx(199 * 8 * np.tanh(1 / 8), rel=1e-3)
    assert abs(page["population"]["centre"].mean() - values.mean()) < 0.03
    top = ou_log_density(values[:2, :-1], values[:2, 1:], 0.25, 1.0, 2.0, 0.5).sum()
    for name in ("by_equinox", "by_flax"):
        assert -1 < jb.log_likelihood(KEY, page[name], page["times"], values[:2]) - top < 10
    alone = jb.log_likelihood(KEY, page["model"], page["times"][:30], page["seen"], observation=page["counts"])
    assert np.isfinite(page["covered"]).all() and page["covered"][2] == pytest.approx(float(alone), abs=0.05)


@pytest.mark.long
@pytest.mark.own_program
def test_nuts_with_wide_priors_on_a_short_series_matches_quadrature():
    values = exact_series("ou", 0, times := np.arange(20) / 2, 1.0, 0.0, 0.8)

    def model():
        theta, sigma = (numpyro.sample(name, dist.LogNormal(0, 1.5)) for name in ("theta", "sigma"))
        numpyro.sample("x", DiffusionSeries(PLAIN_OU.with_params(theta=theta, mu=0.0, sigma=sigma), times), obs=values)

    (chain := MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)).run(KEY)
    grid = np.meshgrid(*[np.linspace(-7, 7, 400)] * 2)
    logs = ou_log_density(values[:-1], values[1:], 0.5, np.exp(grid[0])[..., None], 0, np.exp(grid[1])[..., None]).sum(
        -1
    )
    for name, logarithm in zip(("theta", "sigma"), grid, strict=True):
        assert_draws_match(
            np.log(chain.get_samples()[name]), logarithm, special.softmax(logs - np.sum(np.square(grid), 0) / 4.5)
        )


@pytest.mark.study
def test_a_hierarchy_of_double_wells_has_no_divergences():
    well = jb.Diffusion(lambda x, p: p["a"] * x - x**3, lambda x, p: p["sigma"], {"a": 1.0, "sigma": 0.8})
    times, depths = np.arange(30) / 4, np.exp(0.3 * np.random.default_rng(0).normal(size=50))
    values = np.asarray(DiffusionSeries(well, times, known={"a": depths}, start=1.0).sample(KEY))

    def model():
        centre, spread = numpyro.sample("centre", dist.Normal(0, 1)), numpyro.sample("spread", dist.HalfNormal(0.5))
        shared = well.with_params(sigma=numpyro.sample("sigma", dist.LogNormal(0, 1)))
        with numpyro.plate("series", 50):
            depth = jnp.exp(centre + spread * numpyro.sample("effect", dist.Normal()))
            numpyro.sample("x", DiffusionSeries(shared, times, known={"a": depth}), obs=values)

    (chain := MCMC(NUTS(model), num_warmup=200, num_samples=300, progress_bar=False)).run(KEY)
    assert not chain.get_extra_fields()["diverging"].any()
    for name, truth in {"centre": 0, "spread": 0.3, "sigma": 0.8}.items():
        assert abs((draws := chain.get_samples()[name]).mean() - truth) < 4 * draws.std()


def test_the_distribution_draws_and_weighs_batches():
    model, times = jb.models.OrnsteinUhlenbeck(1.0, 0.0, 0.5), np.array([0, 0.5, 2.0])

    def prior():
        with numpyro.plate("series", 2):
            numpyro.sample("x", DiffusionSeries(model, times, known={"mu": jnp.array([0.0, 3.0])}, start=1.0))

    draws = np.asarray(Predictive(prior, num_samples=2000, parallel=True)(KEY)["x"])
    law = stats.norm(3 - 2 * np.exp(-2), np.sqrt(-np.expm1(-4) / 8))
    assert draws.shape == (2000, 2, 3) and stats.kstest(draws[:, 1, 2], law.cdf).pvalue > 1e-3
    exact = ou_log_density(draws[:4, :, :-1], draws[:4, :, 1:], np.diff(times), 1.0, np.array([[0], [3]]), 0.5).sum(-1)
    np.testing.assert_allclose(
        DiffusionSeries(model, times, known={"mu": [0.0, 3.0]}).log_prob(draws[:4]), exact, atol=1e-4
    )
