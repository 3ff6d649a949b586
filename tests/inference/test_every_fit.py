"""Every kind of fit, in any units and from any start, against an exact maximum; and one meaning of `converged`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxbridge as jb

import boundary_references
from boundary_cases import BRANCHING, branching_panel
from cases import (
    PLAIN_CIR,
    PLAIN_OU,
    POSITIVE,
    assert_fit_matches,
    bang_bang_log_density,
    cir_log_density,
    covariances,
    exact_fit,
    exact_series,
    gaussian_series,
    maximum,
    regression_fit,
)
from hidden_cases import ou, with_tau

KEY, TIMES = jax.random.key(0), np.arange(161) / 4
POWERS = st.integers(-80, 80).map(lambda tenths: 10 ** (tenths / 10))
# The powers of the units of time and of the state in each parameter.
THETA, MU, SIGMA, ROOT_SIGMA, VARIANCE = (-1, 0), (0, 1), (-0.5, 1), (-0.5, 0.5), (0, 2)


def normal_log_density(values, mean, covariance):
    factor = linalg.cholesky(covariance, lower=True)
    return (
        stats.norm.logpdf(linalg.solve_triangular(factor, values - mean, lower=True)).sum()
        - np.log(np.diag(factor)).sum()
    )


@functools.cache
def linear():
    values = exact_series("ou", 0, TIMES, 1.0, 3.0, 0.5)
    model = jb.Diffusion(
        lambda x, p: p["theta"] * (p["mu"] - x),
        lambda x, p: p["sigma"],
        PLAIN_OU.params,
        PLAIN_OU.constraints,
        dimension=1,
    )
    return model, TIMES, values, regression_fit(values, 0.25), (THETA, MU, SIGMA), 160


def spliced():
    return PLAIN_OU, *linear()[1:]


@functools.cache
def guided():
    values, cir = exact_series("cir", 0, TIMES, 1.0, 3.0, 0.5), PLAIN_CIR
    model = jb.Diffusion(
        lambda x, p: p["theta"] * (p["mu"] - x),
        lambda x, p: p["sigma"] * jnp.sqrt(x),
        cir.params,
        cir.constraints,
        [POSITIVE],
        dimension=1,
    )
    return model, TIMES, values, exact_fit(cir_log_density, TIMES, values, [1, 3, 0.5]), (THETA, MU, ROOT_SIGMA), 160


@functools.cache
def jumping():
    coefficients = lambda x, p: -p["pull"] * jnp.sign(x), lambda x, p: p["sigma"], {"pull": 1.5, "sigma": 1.0}
    values = np.asarray(jb.simulate(KEY, jb.Diffusion(*coefficients), 0.1, TIMES)[0], float)
    best = exact_fit(bang_bang_log_density, TIMES, values, [1.5, 1])
    return jb.Diffusion(*coefficients, {"sigma": POSITIVE}, dimension=1), TIMES, values, best, ((-1, 1), SIGMA), 160


@functools.cache
def absorbed():
    times, panel = branching_panel(1, 12, 16, 0.5, -0.2, 1.0)
    starts, ends = (x[panel[:, :-1] > 0] for x in (panel[:, :-1], panel[:, 1:]))
    best = maximum(lambda *p: boundary_references.feller(starts, ends, 0.5, *p).sum(), [-0.2, 1])
    return BRANCHING, times, panel, best, (THETA, ROOT_SIGMA), np.sum(ends > 0)


@functools.cache
def noisy():
    values = exact_series("ou", 0, TIMES, 0.5, 3.0, 1.0) + 0.5 * np.random.default_rng(1).normal(size=161)

    def log_likelihood(theta, mu, sigma, tau):
        covariance = sigma**2 / (2 * theta) * np.exp(-theta * np.abs(TIMES[:, None] - TIMES))
        return normal_log_density(values, mu, covariance + tau**2 * np.eye(161))

    model = ou({"theta": 1.0, "mu": 1.0, "sigma": 1.0, "tau": 1.0})
    return model, TIMES, values, maximum(log_likelihood, [0.5, 3, 1, 0.5]), (THETA, MU, SIGMA, MU), 161


@functools.cache
def averaged():
    edges = np.arange(301.0)
    values = gaussian_series(0, edges, 0.2, 3.0, 0.5, 0.16)

    def log_likelihood(theta, mu, sigma, noise):
        return normal_log_density(
            values, mu, next(covariances(edges, edges[:1], theta, sigma)) + abs(noise) * np.eye(300)
        )

    return PLAIN_OU, edges, values, maximum(log_likelihood, [0.2, 3, 0.5, 0.16]), (THETA, MU, SIGMA, VARIANCE), 300


def kind(case, examples, tolerances, marks=pytest.mark.long, verb=jb.fit, **options):
    name = options.get("method", case.__name__)
    return pytest.param(case, functools.partial(verb, **options), examples, tolerances, id=name, marks=marks)


# Closed forms and the default EM have their own such tests in test_any_start.py. The tolerances are for the estimates,
# in standard errors, and for the standard errors: four times the Monte Carlo errors that each kind aims at.
EXACT, NOISY = (0.05, 0.03), (0.25, 0.2)
KINDS = [
    kind(linear, 6, EXACT, ()),
    kind(absorbed, 4, EXACT, fixed="immigration"),
    kind(noisy, 12, EXACT, (), observation=with_tau(), method="kalman"),
    kind(noisy, 3, EXACT, observation=with_tau(), method="lattice"),
    kind(noisy, 2, NOISY, observation=with_tau(), method="particles"),
    kind(guided, 2, NOISY),
    kind(spliced, 2, NOISY, method="crossing"),
    kind(averaged, 2, (0.3, 0.25), verb=jb.fit_integrated, averages=True),
    kind(jumping, 2, (0.4, 0.25), pytest.mark.study),
]


@pytest.mark.parametrize(("case", "fit", "examples", "tolerances"), KINDS)
def test_any_units_and_any_start_reach_the_maximum(case, fit, examples, tolerances):
    model, times, values, (estimates, errors, top), powers, count = case()

    # The units are far from one, so that all examples share their programs in float64.
    @settings(max_examples=examples)
    @given(time=POWERS, state=st.sampled_from([1e-8, 3e-7, 1e7, 4e8]), start=st.tuples(*[POWERS] * 4))
    def check(time, state, start):
        units = np.prod(np.array([time, state]) ** np.array(powers), 1)
        begun = model.with_params(dict(zip(list(model.params)[: len(powers)], start, strict=False)))
        result = fit(KEY, begun, time * times, state * values)
        assert_fit_matches(result, estimates * units, errors * units, top - count * np.log(state), *tolerances)
        # Monte Carlo error may feign a distance of twice its size in each direction.
        noise = result.history.monte_carlo_error[-1]
        assert result.history.distance[-1] < max(0.05, 4 * noise * len(units) ** 0.5) and noise < 0.15

    check()


@pytest.mark.long
@pytest.mark.parametrize("unit", [86_400, 1], ids=["days", "seconds"])
def test_a_house_is_fitted_from_all_ones(unit):
    """Its wall and its air exchange heat, and only the air is measured. In seconds, all ones forget at once."""
    seconds, random = 1800.0 * np.arange(200), np.random.default_rng(0)
    outside, heating = 15 + 4 * np.sin(seconds / 13_751), 1500.0 * np.repeat(random.integers(2, size=20), 10)

    def house(unit, params):
        cold, heat = (jb.Covariate(seconds / unit, x) for x in (outside, heating))

        def drift(t, x, p):
            flow = (x[1] - x[0]) / p["Ri"]
            return jnp.array([((cold(t) - x[0]) / p["Ro"] + flow) / p["Cw"], (heat(t) - flow) / p["Ci"]])

        positive = {name: POSITIVE for name in params if name != "x0"}
        return jb.Diffusion(
            drift, lambda t, x, p: jnp.array([[p["sw"]], [0]]), params, positive, dimension=2, time_dependent=True
        )

    truth = {
        "Ro": 0.018,
        "Ri": 0.002,
        "Cw": 1.5e7 / unit,
        "Ci": 1.6e6 / unit,
        "sw": 0.002 * unit**0.5,
        "sv": 0.03,
        "x0": 26.5,
    }
    seen = {
        "observation": jb.observe.Normal(lambda x, p: x[1], lambda x, p: p["sv"]),
        "initial": lambda p: (jnp.array([p["x0"], 26.7]), 0.01),
    }
    values, _ = jb.simulate_observed(KEY, house(unit, truth), seconds / unit, **seen)
    fit = jb.fit(KEY, house(unit, dict.fromkeys(truth, 1.0) | {"x0": 25.0}), seconds / unit, values, **seen)
    assert fit.converged and all(abs(fit.params[name] - truth[name]) < 4 * fit.standard_errors[name] for name in truth)
    assert all(fit.standard_errors[name] < 0.3 * truth[name] for name in truth)


@pytest.mark.long
@pytest.mark.parametrize("method", ["kalman", "lattice", "particles"])
def test_no_filter_finds_a_peak_in_white_noise(method):
    """Negative correlation leaves the process nothing to explain."""
    noise = np.random.default_rng(0).normal(size=162)
    model, values = noisy()[0].with_params(theta=1e-7, mu=0.0), 1e7 * (noise[1:] - 0.3 * noise[:-1])
    options = {"observation": with_tau(), "method": method, "fixed": ["theta", "mu"]}
    with pytest.warns(jb.AccuracyWarning, match="did not converge.*sigma"):
        fit = jb.fit(KEY, model, 1e7 * TIMES, values, **options)
    assert not fit.converged and np.isnan(fit.standard_errors["sigma"])


@pytest.mark.long
def test_newton_takes_its_steps_from_the_optimiser():
    model, times, values, best, *_ = guided()
    data = model.with_params(mu=3e7, sigma=1e3), times, 1e7 * values
    assert_fit_matches(
        jb.fit(KEY, *data, optimizer=optax.adam(0.1)),
        *(x * [1, 1e7, 1e3 * 10**0.5] for x in best[:2]),
        best[2] - 160 * np.log(1e7),
        *NOISY,
    )
    with pytest.warns(jb.AccuracyWarning, match="larger learning rate"):
        assert not jb.fit(KEY, *data, optimizer=optax.sgd(0.0)).converged
