"""The reference cases as plain models, and the checks that a sampler must pass on them."""

import contextlib
import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, signal, special, stats

import jaxbridge as jb

REFERENCE = Path(__file__).parent / "reference"
BRIDGES = json.loads((REFERENCE / "bridges.json").read_text())
FITS = json.loads((REFERENCE / "fits.json").read_text())

_COEFFICIENTS = {
    "ornstein_uhlenbeck": (lambda x, p: -0.5 * x, lambda x, p: 1.0),
    "hyperbolic": (lambda x, p: -x / jnp.sqrt(1 + x**2), lambda x, p: 1.0),
    "hyperbolic_fast": (lambda x, p: -4 * x / jnp.sqrt(1 + x**2), lambda x, p: 2.0),
    "cir": (lambda x, p: 0.5 * (2 - x), lambda x, p: 0.8 * jnp.sqrt(x)),
    "double_well": (lambda x, p: x - x**3, lambda x, p: 0.7),
    "jacobi": (lambda x, p: 2 * (0.3 - x), lambda x, p: 0.8 * jnp.sqrt(x * (1 - x))),
    "no_closed_lamperti": (lambda x, p: 1 - x, lambda x, p: 0.6 + 0.4 * jnp.exp(-(x**2))),
}


@functools.cache
def plain_model(name):
    domain = next(case["domain"] for case in BRIDGES if case["model"] == name)
    return jb.Diffusion(*_COEFFICIENTS[name], domain=tuple(domain))


def label(case):
    return f"{case['model']} {case['start']:g} to {case['end']:g} in {case['duration']:g}"


def find(text):
    (case,) = [case for case in BRIDGES if label(case).startswith(text)]
    return case


def problem(case):
    return plain_model(case["model"]), case["start"], case["end"], case["duration"]


def marginal_error(draws, mean, sd, quantiles):
    """The worst error as a multiple of its tolerance: 0.03 sd, 1.5 % and 0.06 sd."""
    draws = np.asarray(draws, np.float64)
    return max(
        abs(draws.mean() - mean) / (0.03 * sd),
        abs(draws.std() / sd - 1) / 0.015,
        np.abs(np.quantile(draws, [0.05, 0.5, 0.95]) - quantiles).max() / (0.06 * sd),
    )


def reference_error(paths, case):
    steps = paths.shape[-1] - 1
    return max(
        marginal_error(paths[:, round(m["fraction"] * steps)], m["mean"], m["sd"], m["quantiles_5_50_95"])
        for m in case["marginals"]
    )


POSITIVE = (0, np.inf)
PLAIN_OU = jb.Diffusion(
    lambda x, p: p["theta"] * (p["mu"] - x),
    lambda x, p: p["sigma"],
    {"theta": 0.5, "mu": 0.0, "sigma": 1.0},
    {"theta": POSITIVE, "sigma": POSITIVE},
)
PLAIN_CIR = jb.Diffusion(
    lambda x, p: p["theta"] * (p["mu"] - x),
    lambda x, p: p["sigma"] * jnp.sqrt(x),
    {"theta": 0.5, "mu": 2.0, "sigma": 0.8},
    {"theta": POSITIVE, "mu": POSITIVE, "sigma": POSITIVE},
    POSITIVE,
)


def without_closed_forms(model):
    return jb.Diffusion(model.drift, model.diffusion, model.params, model.constraints, model.domain)


def ou_bridge_law(start, end, duration, time, theta=0.5, mu=0.0, sigma=1.0):
    before, after = (-np.expm1(-2 * theta * t) for t in (time, duration - time))
    whole = -np.expm1(-2 * theta * duration)
    mean = (start - mu) * np.exp(-theta * time) * after + (end - mu) * np.exp(-theta * (duration - time)) * before
    return stats.norm(mu + mean / whole, sigma * np.sqrt(before * after / (2 * theta * whole)))


def law_error(draws, law):
    return marginal_error(draws, law.mean(), law.std(), law.ppf([0.05, 0.5, 0.95]))


def ou_log_density(start, end, duration, theta, mu, sigma):
    deviation = sigma * np.sqrt(-np.expm1(-2 * theta * duration) / (2 * theta))
    return stats.norm.logpdf(end, mu + (start - mu) * np.exp(-theta * duration), deviation)


def cir_law(start, duration, theta, mu, sigma):
    scale = sigma**2 * -np.expm1(-theta * duration) / (4 * theta)
    return stats.ncx2(4 * theta * mu / sigma**2, start * np.exp(-theta * duration) / scale, scale=scale)


def cir_log_density(start, end, duration, theta, mu, sigma):
    return cir_law(start, duration, theta, mu, sigma).logpdf(end)


def cir_bridge_error(draws, start, end, duration, time, **params):
    """`marginal_error` against the product of two closed-form densities, on quantiles of the first."""
    states = np.maximum(cir_law(start, time, **params).ppf((np.arange(20000) + 0.5) / 20000), 1e-30)
    weights = cir_law(states, duration - time, **params).pdf(end)
    weights /= weights.sum()
    mean = weights @ states
    quantiles = np.interp([0.05, 0.5, 0.95], np.cumsum(weights), states)
    return marginal_error(draws, mean, np.sqrt(weights @ (states - mean) ** 2), quantiles)


def exact_series(kind, seed, times, theta, mu, sigma):
    """A series from NumPy's generator and the closed-form transitions."""
    random, values = np.random.default_rng(seed), [mu]
    for step in np.diff(times):
        decay = np.exp(-theta * step)
        if kind == "ou":
            values.append(random.normal(mu + (values[-1] - mu) * decay, sigma * np.sqrt((1 - decay**2) / (2 * theta))))
        else:
            scale = sigma**2 * (1 - decay) / (4 * theta)
            values.append(scale * random.noncentral_chisquare(4 * theta * mu / sigma**2, values[-1] * decay / scale))
    return np.array(values)


def ou_residuals(start, end, duration, theta, mu, sigma):
    deviation = sigma * np.sqrt(-np.expm1(-2 * theta * duration) / (2 * theta))
    return (end - mu - (start - mu) * np.exp(-theta * duration)) / deviation


def autoregression(seed, r, count):
    return signal.lfilter([1], [1, -r], np.random.default_rng(seed).standard_normal(count))


def regression_fit(values, step):
    """The exact OU estimates, standard errors and log-likelihood for evenly spaced values."""
    centre, count = values[:-1].mean(), len(values) - 1
    before, after = values[:-1] - centre, values[1:] - centre
    r, shift = before @ after / (before @ before), after.mean()
    variance = np.mean((after - shift - r * before) ** 2)

    def params(r, shift, variance):
        return np.array([-np.log(r) / step, shift / (1 - r), np.sqrt(-2 * np.log(r) / step * variance / (1 - r**2))])

    # The three regression estimates are uncorrelated. Complex steps carry their errors over.
    point = np.array([r, shift, variance])
    errors = np.sqrt(variance * np.array([1 / (before @ before), 1 / count, 2 * variance / count]))
    slopes = np.array([params(*(point + 1e-9j * change)).imag / 1e-9 for change in np.diag(errors)])
    top = -count / 2 * (np.log(2 * np.pi * variance) + 1)
    return params(*point) + [0, centre, 0], np.linalg.norm(slopes, axis=0), top


def maximum(log_likelihood, guess):
    """The maximiser, its standard errors and the maximum, by SciPy in float64."""
    guess = np.array(guess, float)
    best = optimize.minimize(
        lambda u: -log_likelihood(*(guess * u)), np.ones(len(guess)), method="Nelder-Mead", tol=1e-7
    )
    point = guess * best.x
    steps = np.diag(1e-3 * point)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(i * j * log_likelihood(*(point + i * a + j * b)) for i, j in signs) for a in steps] for b in steps]
    return point, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4))) * np.abs(np.diag(steps)), -best.fun


def exact_fit(log_density, times, values, guess):
    return maximum(lambda *p: log_density(values[:-1], values[1:], np.diff(times), *p).sum(), guess)


def assert_fit_matches(fit, estimates, errors, log_likelihood, within=0.1, errors_within=0.1):
    assert fit.converged
    assert np.all(np.abs([fit.params[name] for name in fit.names] - np.array(estimates)) < within * np.array(errors))
    np.testing.assert_allclose([fit.standard_errors[name] for name in fit.names], errors, rtol=errors_within)
    assert abs(fit.log_likelihood - log_likelihood) < 0.5


@contextlib.contextmanager
def no_compilation():
    events = []

    def listen(name, *_, **__):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    assert not [name for name in events if "jaxpr_to_mlir" in name]


def covariances(edges, times, theta, sigma):
    """Of the stationary OU process's integrals with each other, and with its values at `times`."""
    lags, gaps = np.abs(edges[:, None] - edges), times[:, None] - edges
    twice = (np.exp(-theta * lags) + theta * lags) / theta**2
    once = np.sign(gaps) * np.expm1(-theta * np.abs(gaps)) / theta
    return (sigma**2 / (2 * theta) * x for x in (-np.diff(np.diff(twice), axis=0), np.diff(once)))


def gaussian_series(seed, edges, theta, mu, sigma, noise):
    among, _ = covariances(edges, edges, theta, sigma)
    return np.random.default_rng(seed).multivariate_normal(mu * np.diff(edges), among + noise * np.eye(len(among)))


def gaussian_smoother(edges, values, times, theta, mu, sigma, noise):
    """The mean and the variance of the stationary OU process at `times`, given noisy integrals."""
    (among, across), seen = covariances(edges, times, theta, sigma), ~np.isnan(values)
    gain = np.linalg.solve(among[seen][:, seen] + noise * np.eye(seen.sum()), across[:, seen].T).T
    mean = mu + gain @ (values - mu * np.diff(edges))[seen]
    return mean, sigma**2 / (2 * theta) - np.sum(gain * across[:, seen], axis=1)


def posterior_error(kind, method):
    """A posterior, and the worst error of its means and deviations against quadrature, over four Monte Carlo errors."""
    times, centres, widths = np.arange(101) / 2, np.array([1.0, 3.0, 0.5]), np.array([0.3, 1.0, 0.3])
    values = exact_series(kind, 3, times, *centres)
    model, log_density = (PLAIN_OU, ou_log_density) if kind == "ou" else (PLAIN_CIR, cir_log_density)
    priors = {"theta": jb.NormalPrior(1.0, 0.3), "mu": jb.NormalPrior(3.0, 1.0), "sigma": _sigma_prior}
    options = {"priors": priors, "num_samples": 1500, "method": method}
    posterior = jb.sample_posterior(jax.random.key(0), model.with_params(theta=2, mu=1), times, values, **options)

    axes = np.linspace(0.05, 2.5, 30), np.linspace(2, 4, 50), np.linspace(0.3, 0.8, 30)
    grid, errors = np.stack(np.meshgrid(*axes)).reshape(3, -1), []
    logs = log_density(values[:-1, None], values[1:, None], 0.5, *grid).sum(0)
    weights = special.softmax(logs + stats.norm.logpdf(grid.T, centres, widths).sum(1))
    for name, nodes in zip(priors, grid, strict=True):
        mean, draws = weights @ nodes, posterior.samples[name]
        deviation, noise = np.sqrt(weights @ (nodes - mean) ** 2), 4 / np.sqrt(posterior.effective_sample_size[name])
        errors += [abs(draws.mean() - mean) / (noise * deviation), abs(draws.std() / deviation - 1) / noise]
    return posterior, max(errors)


def _sigma_prior(sigma):
    return -(((sigma - 0.5) / 0.3) ** 2) / 2


def bang_bang_log_density(start, end, step, pull, sigma):
    """By reflection and Girsanov's theorem, for the drift -pull sign(x)."""
    theta, x, y = pull / sigma, start / sigma, end / sigma
    free = np.exp(theta * (abs(x) - abs(y)) - theta**2 * step / 2) * stats.norm(x, step**0.5).pdf(y)
    returning = theta * np.exp(-2 * theta * abs(y)) * stats.norm(theta * step, step**0.5).sf(abs(x) + abs(y))
    return np.log((free + returning) / sigma)


def assert_posterior_matches(posterior, grids, log_density):
    """Its means and deviations, within four Monte Carlo errors of those by quadrature on these grids, by name."""
    weights = np.exp(log_density - np.max(log_density))
    for name, grid in grids.items():
        mean, draws, size = (
            np.average(grid, weights=weights),
            posterior.samples[name],
            posterior.effective_sample_size[name],
        )
        deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert size > 150 and abs(draws.mean() - mean) < 4 * deviation / size**0.5
        assert abs(draws.std() / deviation - 1) < 4 / size**0.5
