"""The checks of `gpu_check.py`: each public function here sets part of the library against an independent answer.

The slowest come first, so that they overlap with the others.
"""

import functools
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY
from scipy import special, stats

import jaxbridge as jb
from jaxbridge._runtime import in_float64, on_cpu

import boundary_cases
import boundary_references
import cases
import general_cases
import hidden_cases
import hidden_references
import interval_cases
import passage_cases
from cases import PLAIN_OU, law_error, ou_bridge_law

warnings.simplefilter("error", jb.AccuracyWarning)
DRAWS = 100_000 if on_cpu() else 400_000
TIMES = np.arange(300) / 4
SERIES = cases.exact_series("ou", 0, TIMES, 1.0, 3.0, 0.5)
TRUE_OU = PLAIN_OU.with_params(theta=1.0, mu=3.0, sigma=0.5)


def _check(function):
    """The function yields errors as multiples of their tolerances."""

    @functools.wraps(function)
    def run():
        errors = [float(error) for error in function()]
        assert errors and all(error < 1 for error in errors), errors
        print(f"{max(errors):.2f}")

    return run


def _on_device(function):
    """Small problems would else go to the CPU."""

    @functools.wraps(function)
    def run(*inputs):
        with jax.default_device(jax.devices()[0]):
            yield from function(*inputs)

    return run


def _draw(*problem, **options):
    return jb.sample_bridges(KEY, *problem, **{"num_samples": DRAWS, "num_steps": 20, **options})


def _reference_error(name, method):
    bridges = _draw(*cases.problem(case := cases.find(name)), method=method)
    assert bridges.ok.all() and method in ("auto", bridges.info.method)
    return cases.reference_error(np.asarray(bridges.paths), case)


def _fit_error(fit, estimates, errors, log_likelihood, within=0.1):
    assert fit.converged, fit.message
    found, spreads = (np.array([own[name] for name in fit.names]) for own in (fit.params, fit.standard_errors))
    shift, stretch = np.abs((found - estimates) / errors).max(), np.abs(spreads / errors - 1).max()
    return max(shift / within, stretch / within, abs(fit.log_likelihood - log_likelihood) / 0.5)


def _ou_fit_error():
    exact = cases.exact_fit(cases.ou_log_density, TIMES, SERIES, [1, 3, 0.5])
    return _fit_error(jb.fit(KEY, PLAIN_OU, TIMES, SERIES), *exact)


def _moments_error(draws, mean, deviation):
    """For normal draws, in units of 4.5 Monte Carlo errors."""
    scores = (np.asarray(draws, float) - mean) / deviation
    return max(np.abs(scores.mean(0)).max(), np.abs(scores.std(0) - 1).max() * 2**0.5) * len(scores) ** 0.5 / 4.5


@_on_device
def _general_errors(name):
    case = general_cases.find(name)
    problem, clock = general_cases.problem(case), {"start_time": case["start_time"]}
    yield general_cases.reference_error(np.asarray(_draw(*problem, num_samples=20_000, **clock).paths), case)
    yield abs(jb.log_transition_density(KEY, *problem, num_samples=100_000, **clock) - case["log_density"]) / 0.05


@_on_device
def _filter_errors(method):
    params, times = hidden_cases.FITS["discoveries"]["params"], np.arange(40.0)
    values = np.random.default_rng(0).poisson(3, len(times)).astype(float)
    expected = hidden_references.ou_on_grid(params, times, lambda x: stats.poisson.logpmf(values[:, None], np.exp(x)))
    value, error = hidden_cases.height(hidden_cases.counted(values), method=method)
    yield abs(value - expected[0]) / (4.5 * error + 0.005)
    yield error / 0.05


@_check
def integrated_data():
    edges, params = np.arange(41.0), {"theta": 0.5, "mu": 0.0, "sigma": 1.0}
    values = cases.gaussian_series(0, edges, **params, noise=0.05)
    sample = jb.smooth_integrated(KEY, PLAIN_OU, edges, values, noise_variance=0.05, num_samples=1024)
    mean, variance = cases.gaussian_smoother(edges, values, sample.times, **params, noise=0.05)
    yield _moments_error(sample.paths, mean, np.sqrt(variance))


@_check
def particle_bridges():
    yield from _general_errors("bent_oscillator")


@_check
@_on_device
def grid_guide():
    case = general_cases.TRANSITIONS["muller_brown_warm"]
    paths = _draw(*general_cases.transition(case), num_samples=20_000).paths
    yield general_cases.reference_error(np.asarray(paths), case)


@_check
def mean_field_guide():
    model = jb.Diffusion(lambda x, p: x - x**3, lambda x, p: 0.8, dimension=8)
    states, half = interval_cases.STATES, interval_cases.kernels("double_well")(round(3 / interval_cases.TICK))
    paths = _draw(model, np.full(8, states[280]), np.full(8, states[440]), 6, num_samples=2000).paths
    laws = np.tile(half[280] * half[440] / np.sum(half[280] * half[440]), (8, 1))
    yield interval_cases.standardised_error(np.asarray(paths[:, 10]).T, states, laws)


@_check
def particle_filter():
    yield from _filter_errors("particles")


@_check
def filters_gradients():
    """Planned on the CPU, and run in the accelerator's own way."""
    case = hidden_cases.counted(np.random.default_rng(0).poisson(3, 150).astype(float))
    case = hidden_cases.with_changed(case, theta=0.5, sigma=0.6)

    def log_fits(x):
        return stats.poisson.logpmf(case.values[:, None], np.exp(x))

    def exact(params):
        return hidden_references.ou_on_grid(params, case.times, log_fits)[0]

    params = jax.tree.map(float, dict(case.model.params))
    expected = hidden_references.slopes_of(exact, params)
    for method, within in (("lattice", 0.005), ("particles", 0.05)):
        value, slopes = hidden_cases.planned_score(case, method=method)(case.model)
        yield abs(value - exact(params)) / (5 * within)
        yield from (abs(slopes.params[name] / slope - 1) / within for name, slope in expected.items())


@_check
def small_fits_on_the_cpu():
    yield _ou_fit_error()
    yield (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 2**16


@_check
@_on_device
def posterior():
    yield cases.posterior_error("ou", "auto")[1]


@_check
@_on_device
def kalman_filter():
    model, times = hidden_cases.ou({"theta": 1.0, "mu": 3.0, "sigma": 0.5}), TIMES[:42]
    values, options = np.append(SERIES[:40], [np.nan] * 2), {"observation": jb.observe.Normal(lambda x, p: x, 0.2)}
    law = hidden_references.joint_law(-1.0, 3.0, 0.5, times, 3.0, 0.125)
    expected, mean, covariance = hidden_references.normal_answer(law, np.eye(42), values, 0.04)
    data, deviation = (model, times[:40], values[:40]), np.sqrt(np.diag(covariance))
    yield abs(jb.log_likelihood(KEY, *data, **options) - expected) / 1e-3
    yield _moments_error(jb.smooth(KEY, *data, **options, num_steps=1).paths, mean[:40], deviation[:40])
    yield _moments_error(jb.forecast(KEY, *data, times[40:], **options).paths, mean[40:], deviation[40:])


@_check
def lattice_filter():
    yield from _filter_errors("lattice")


@_check
@_on_device
def volatility_filter():
    params, times = {"mu": 0.05, "kappa": 3.0, "theta": 0.05, "sigma": 0.4, "rho": -0.8}, np.arange(3) / 52
    prices, options = hidden_references.heston_prices(params, times, 100, 0), {"observation": jb.observe.Exact([0])}
    value = jb.log_likelihood(KEY, jb.models.Heston(**params), times, list(prices), **options, method="lattice")
    yield abs(value - np.log(hidden_references.heston_pairs(params, np.diff(times), np.diff(prices))).sum()) / 0.05


@_check
@_on_device
def fit():
    yield _ou_fit_error()


@_check
def likelihood_gradient():
    def exact(params):
        return cases.ou_log_density(SERIES[:-1], SERIES[1:], 0.25, **params).sum()

    params = {"theta": 1.3, "mu": 2.8, "sigma": 0.55}
    plan = jb.plan_likelihood(model := PLAIN_OU.with_params(params), TIMES, SERIES)
    value, slopes = jax.jit(jax.value_and_grad(lambda own: jb.log_likelihood(KEY, own, TIMES, SERIES, plan=plan)))(
        model
    )
    yield abs(value - exact(params)) / 0.1
    for name, slope in hidden_references.slopes_of(exact, params).items():
        yield abs(slopes.params[name] / slope - 1) / 0.03


@_check
def likelihood_without_a_plan():
    """The second point needs the lattice."""
    values = cases.exact_series("cir", 0, TIMES, 0.5, 2.0, 0.7)
    score = jax.jit(jax.value_and_grad(lambda model: jb.log_likelihood(KEY, model, TIMES, values)))

    def exact(params):
        return cases.cir_law(values[:-1], 0.25, **params).logpdf(values[1:]).sum()

    for params in ({"theta": 1.0, "mu": 1.5, "sigma": 0.6}, {"theta": 1.0, "mu": 1.0, "sigma": 2.5}):
        value, slopes = score(cases.PLAIN_CIR.with_params(params))
        yield abs(value - exact(params)) / 0.3
        for name, slope in hidden_references.slopes_of(exact, params).items():
            yield abs(slopes.params[name] / slope - 1) / 0.03


@_check
def panels():
    values = [cases.exact_series("ou", seed, TIMES[:60], 1.0, seed / 4, 0.5) for seed in range(12)]
    fits = jb.fit_each(KEY, PLAIN_OU, TIMES[:60], values)
    yield _fit_error(fits[11], *cases.exact_fit(cases.ou_log_density, TIMES[:60], values[11], [1, 3, 0.5]))
    fit = jb.fit(KEY, PLAIN_OU, TIMES[:60], values, random=["mu"])
    (theta, centre, sigma, deviation), z = (fit.params[name] for name in fit.names), np.linspace(-6, 6, 601)
    logs = [cases.ou_log_density(x[:-1], x[1:], 0.25, theta, centre + deviation * z[:, None], sigma) for x in values]
    assert fit.converged, fit.message
    yield abs(special.logsumexp(np.sum(logs, 2), 1, stats.norm.pdf(z) / 50).sum() - fit.log_likelihood) / 0.05


@_check
def residuals_and_imputation():
    exact = cases.ou_residuals(SERIES[:-1], SERIES[1:], 0.25, 1.0, 3.0, 0.5)
    yield np.abs(stats.norm.cdf(jb.residuals(KEY, TRUE_OU, TIMES, SERIES)) - stats.norm.cdf(exact)).max() / 0.12
    law = ou_bridge_law(SERIES[:-1], SERIES[1:], 0.25, 0.125, 1.0, 3.0, 0.5)
    paths = jb.impute(KEY, TRUE_OU, TIMES, SERIES, num_samples=1000, num_steps=2).paths
    yield _moments_error(paths[:, 1::2], law.mean(), law.std())


@_check
def table():
    first, last, ticks = interval_cases.on_nodes(0, 2000, (20, 40, 160))
    columns = interval_cases.STATES[first], interval_cases.STATES[last], ticks * interval_cases.TICK
    laws = interval_cases.point_laws(interval_cases.kernels("double_well"), first, last, ticks // 4, 3 * ticks // 4)
    paths = _draw(interval_cases.WELL, *columns, num_samples=32).paths
    yield interval_cases.standardised_error(paths[..., 5], interval_cases.STATES, laws)


@_check
def own_times_and_drifts_under_jit():
    model, *columns = interval_cases.cir_intervals(0, 2000)
    start, end, duration = columns

    @jax.jit
    def both(start, end, duration):
        bridges = jb.sample_bridges(KEY, model, start, end, duration, at=duration[:, None] / 5, num_samples=32)
        return bridges.paths[..., 0], jb.bridge_drift(KEY, model, start, end, duration)

    (points, drifts), (states, laws) = (
        both(*columns),
        interval_cases.cir_point_laws(start, end, duration / 5, 0.8 * duration),
    )
    yield interval_cases.standardised_error(np.sqrt(points), np.sqrt(states), laws)
    up, down = (
        interval_cases.cir_log_density(start * own, end, duration, **interval_cases.NEAR_FELLER)
        for own in (1.0001, 0.9999)
    )
    exact = 0.5 * (1 - start) + 0.95**2 * (up - down) / 2e-4
    yield np.max(np.abs(drifts - exact) * np.sqrt(duration / start) / (0.02 * 0.95))


@_check
def bridge_gradient():
    def truth(a):
        half = interval_cases.kernels("double_well", a)(20)
        return np.average(interval_cases.STATES**2, weights=half[280] * half[420])

    def found(model):
        return _draw(model, -1.0, 0.75, 1.0, num_steps=4).expectation(lambda path: path[2] ** 2)

    slope = jax.jit(jax.grad(found))(interval_cases.WELL).params["a"]
    yield abs(slope * 2e-3 / (truth(1.001) - truth(0.999)) - 1) / 0.05


@_check
def barrier():
    found = jb.barrier_probability(jb.models.GeometricBrownian(0.05, 0.3), 100, 105, 0.5, lower=85)
    yield abs(found - np.exp(-2 * np.log(100 / 85) * np.log(105 / 85) / 0.045)) / 1e-3


@_check
def crossing():
    yield _reference_error("ornstein_uhlenbeck 0 to 2", "crossing")


@_check
def mcwm():
    bridges, law = _draw(PLAIN_OU, 0, 1, 1, method="mcwm", num_samples=2000), ou_bridge_law(0, 1, 1, 0.5)
    yield abs(bridges.paths[:, 10].mean() - law.mean()) / (4.5 * law.std() / bridges.info.effective_sample_size**0.5)


@_check
def lattice():
    yield _reference_error("double_well -1 to 1 in 4", "lattice")


@_check
def absorbing_and_periodic():
    model, law = boundary_cases.BARRIER.with_params(mu=-1.0), boundary_references.passage_time(1, -1)
    yield boundary_references.score(np.asarray(_draw(model, 1, 0, 1).paths)[:, 10] == 0, law.cdf(0.5) / law.cdf(1)) / 4
    yield (
        boundary_references.score(
            np.asarray(jb.simulate(KEY, model, 1, [0, 2], num_samples=DRAWS))[:, 1] == 0, law.cdf(2)
        )
        / 4
    )
    angles = np.asarray(_draw(boundary_cases.ROTOR, 3, -3, 0.1).paths)[:, 10] % (2 * np.pi)
    yield law_error(angles, stats.norm(np.pi, 0.025**0.5))


@_check
def first_passage():
    model, times = boundary_cases.BARRIER.with_params(mu=-1.0), np.array([0.1, 1, 5])
    exact = boundary_references.passage_time(1, -1).logpdf(times)
    yield np.abs(jb.first_passage(model, 1.0, times).log_density - exact).max() / 0.005


@_check
def moving_ends():
    model, times, law = passage_cases.SLOPING, np.array([0.02, 0.3, 1, 8]), passage_cases.sloping_passage()
    yield np.abs(jb.first_passage(model, 0.0, times).log_density - law.logpdf(times)).max() / 0.005
    slope = jax.jit(jax.grad(lambda model: jb.first_passage(model, 0.0, times).log_density.sum()))(model).params["mu"]
    yield abs(slope - np.sum(1.5 - times) / 1.44) / 0.01
    # The law's kurtosis is 17. So many draws make the tolerance of its deviation seven standard errors.
    yield law_error(np.asarray(jb.simulate_passage(KEY, model, 0.0, num_samples=1_000_000).times), law)
    absorbed = np.asarray(_draw(model, 0, 0.8, 1).paths)[:, 10] > 1.1499
    yield boundary_references.score(absorbed, law.cdf(0.5) / law.cdf(1)) / 4


@_check
def linear_bridges():
    yield from _general_errors("rotating_ou")


@_check
def guided():
    yield _reference_error("cir 0.3 to 4", "guided")


@_check
def analytic_and_ea1():
    yield law_error(_draw(jb.models.OrnsteinUhlenbeck(0.5), 0, 1, 1).paths[:, 10], ou_bridge_law(0, 1, 1, 0.5))
    yield _reference_error("hyperbolic -1 to 2", "ea1")


@_check
def approximate():
    rate = _draw(PLAIN_OU, 0, 1, 1, method="approximate", num_steps=100).info.rejection_rate
    yield abs(rate - 0.41) / 0.015  # the paper's Table 1


@_check
def simulate():
    for count in (2000, DRAWS):
        states = jb.simulate(KEY, PLAIN_OU, 2.0, [0, 0.3, 1], num_samples=count)[:, 2]
        yield _moments_error(states, 2 * np.exp(-0.5), np.sqrt(-np.expm1(-1))) * min(1, (20_000 / count) ** 0.5)


@_check
def matrix_products():
    """Eight cells near 300. With products rounded to ten bits, their differences spread twice too wide."""
    coupling = np.float32(5 * (np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0) - 2 * np.eye(8)))
    model = jb.Diffusion(lambda x, p: jnp.asarray(coupling) @ x, lambda x, p: 0.05, domain=(0, None), dimension=8)
    states = np.asarray(jb.simulate(KEY, model, np.full(8, 300.0), [0, 1], num_samples=20_000)[:, 1], float)
    covariance = general_cases.linear_moments(coupling.astype(float), 0.05 * np.eye(8), 1.0)[1]
    exact = np.sqrt(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
    yield abs(np.std(states[:, 0] - states[:, 1]) / exact - 1) / 0.04


@_check
def streams_and_stores():
    with tempfile.TemporaryDirectory() as folder:
        options = {"num_samples": DRAWS, "num_steps": 20, "chunk_size": DRAWS // 2}
        jb.save_bridges(f"{folder}/paths.npy", KEY, PLAIN_OU, 0, 1, 1, **options)
        stored = np.array(jb.load_bridges(f"{folder}/paths.npy", verify=True).paths)
    streamed = np.concatenate([chunk.bridges.paths for chunk in jb.stream_bridges(KEY, PLAIN_OU, 0, 1, 1, **options)])
    yield law_error(stored[:, 10], ou_bridge_law(0, 1, 1, 0.5))
    yield np.abs(stored - streamed).max() / 1e-4


@_check
def float64():
    with in_float64():
        paths = _draw(jb.Diffusion(lambda x, p: -0.5 * (x - 1e9), lambda x, p: 1.0), 1e9, 1e9 + 1, 1).paths
    yield law_error(np.asarray(paths)[:, 10] - 1e9, ou_bridge_law(0, 1, 1, 0.5))


@_check
def the_cpu_beside_the_device():
    with jax.default_device(cpu := jax.devices("cpu")[0]):
        (chunk,) = jb.stream_bridges(KEY, PLAIN_OU, 0, 1, 1, num_samples=DRAWS, num_steps=20)
        late = {"times": 1.7e9 + np.arange(3.0), "keep": lambda times, path: times[-1] - times[0]}
        durations = jb.sample_bridges(KEY, jb.models.Brownian(), 0, 0, **late).paths
    assert chunk.bridges.paths.devices() == durations.devices() == {cpu} and np.all(np.asarray(durations) == 2)
    yield law_error(chunk.bridges.paths[:, 10], ou_bridge_law(0, 1, 1, 0.5))


@_check
def a_large_result_stands_once():
    count = 2**17 if on_cpu() else 2**23
    paths = jb.sample_bridges(KEY, jb.models.Brownian(), 0, 0, 1, num_samples=count).paths
    yield (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / (1.9 * paths.nbytes)
    yield law_error(paths[-DRAWS:, 50], stats.norm(0, 0.5))
