"""Likelihoods and smoothed states by methods that share nothing with the library, in float64."""

import numpy as np
from scipy import linalg, stats


def joint_law(slope, level, noise, times, mean, covariance):
    """The mean and the covariance of all the states of dx = (slope x + level) dt + noise dW, one after another."""
    slope, noise, size = np.atleast_2d(slope), np.atleast_2d(noise), np.size(level)
    means, total = [np.atleast_1d(mean)], np.zeros((len(times) * size,) * 2)
    total[:size, :size] = covariance
    for k, step in enumerate(np.diff(times), 1):
        moved = linalg.expm(np.block([[slope, np.reshape(level, (-1, 1))], [np.zeros((1, size + 1))]]) * step)
        loan = linalg.expm(np.block([[-slope, noise @ noise.T], [0 * slope, slope.T]]) * step)
        transition, here, before = moved[:-1, :-1], slice(k * size, (k + 1) * size), slice((k - 1) * size, k * size)
        means.append(transition @ means[-1] + moved[:-1, -1])
        total[here] = transition @ total[before]
        total[:, here] = total[here].T
        total[here, here] = transition @ total[before, before] @ transition.T + transition @ loan[:size, size:]
    return np.concatenate(means), total


def normal_answer(law, rows, values, variances):
    """The log density of `values = rows @ states + noise`, and the states' means and covariance given them."""
    (mean, covariance), seen = law, ~np.isnan(np.ravel(values))
    rows, values = rows[seen], np.ravel(values)[seen]
    spread = rows @ covariance @ rows.T + np.diag(np.resize(variances, len(seen))[seen])
    gain, misfit = linalg.solve(spread, rows @ covariance, assume_a="sym").T, values - rows @ mean
    height = -(np.linalg.slogdet(2 * np.pi * spread)[1] + misfit @ np.linalg.solve(spread, misfit)) / 2
    return height, mean + gain @ misfit, covariance - gain @ rows @ covariance


def on_grid(first, kernel, fits):
    """The log-likelihood and the smoothed laws. `kernel(k)` leads to row k, where the data have `fits[k]`."""
    laws, height = [], 0.0
    for k, fit in enumerate(fits):
        law = (laws[-1] @ kernel(k) if k else first) * fit
        laws.append(law / law.sum())
        height += np.log(law.sum())
    ahead = np.ones(len(first))
    for k in range(len(fits) - 1, 0, -1):
        ahead = kernel(k) @ (ahead * fits[k])
        ahead /= ahead.sum()
        laws[k - 1] = laws[k - 1] * ahead / (laws[k - 1] @ ahead)
    return height, np.array(laws)


def ou_on_grid(p, times, log_fits, points=600):
    """For a stationary OU process. `log_fits(grid)` is (times, points). Also gives the grid."""
    spread = p["sigma"] / np.sqrt(2 * p["theta"])
    grid = p["mu"] + spread * np.linspace(-7, 7, points)

    def kernel(k):
        decay = np.exp(-p["theta"] * (times[k] - times[k - 1]))
        mean = p["mu"] + decay * (grid[:, None] - p["mu"])
        return stats.norm.pdf(grid, mean, spread * np.sqrt(1 - decay**2)) * (grid[1] - grid[0])

    first = stats.norm.pdf(grid, p["mu"], spread) * (grid[1] - grid[0])
    return *on_grid(first, kernel, np.exp(np.nan_to_num(log_fits(grid)))), grid


def cir_on_grid(theta, mu, sigma, step, log_fits, top, points=1500):
    """Likewise for the stationary CIR process at even times, on cells up to `top` that are even in the root."""
    edges = np.linspace(0, np.sqrt(top), points + 1) ** 2
    grid, shape, decay = (edges[1:] + edges[:-1]) / 2, 2 * theta * mu / sigma**2, np.exp(-theta * step)
    scale = sigma**2 * (1 - decay) / (4 * theta)
    matrix = np.diff(stats.ncx2.cdf(edges / scale, 2 * shape, grid[:, None] * decay / scale))
    first = np.diff(stats.gamma.cdf(edges, shape, scale=mu / shape))
    return *on_grid(first, lambda _: matrix, np.exp(np.nan_to_num(log_fits(grid)))), grid


def grid_moments(laws, grid):
    mean = laws @ grid
    return mean, np.sqrt(laws @ grid**2 - mean**2)


def volatility_height(p, prices, points=120):
    """Of dR = exp(H / 2) dB at unit times, with a stationary OU process H. Within a step H is a Brownian bridge."""
    spread, decay = p["sigma"] / np.sqrt(2 * p["theta"]), np.exp(-p["theta"])
    grid = p["mu"] + spread * np.linspace(-6, 6, points)
    moves = stats.norm.pdf(grid, p["mu"] + decay * (grid[:, None] - p["mu"]), spread * np.sqrt(1 - decay**2))
    variance = np.exp((grid + grid[:, None]) / 2 + (grid - grid[:, None]) ** 2 / 24 + p["sigma"] ** 2 / 12)
    law, height = stats.norm.pdf(grid, p["mu"], spread) * (grid[1] - grid[0]), 0.0
    moves *= (grid[1] - grid[0]) / np.sqrt(2 * np.pi * variance)
    for change in np.diff(prices):
        law = law @ (moves * np.exp(-(change**2) / (2 * variance)))
        law, height = law / law.sum(), height + np.log(law.sum())
    return height


def slopes_of(height, params, nudge=1e-4):
    def at(name, sign):
        return height({**params, name: params[name] + sign * nudge})

    return {name: (at(name, 1) - at(name, -1)) / (2 * nudge) for name in params}


def maximum_of(height, start):
    """By Newton's method on differences, from near it. It has the form of a reference fit."""
    params = dict(start)
    for _ in range(4):
        slopes = np.array(list(slopes_of(height, params).values()))
        columns = slopes_of(lambda p: np.array(list(slopes_of(height, p).values())), params, 1e-3)
        covariance = np.linalg.inv(-np.array(list(columns.values())))
        params = dict(zip(params, np.array(list(params.values())) + covariance @ slopes, strict=True))
    assert slopes @ covariance @ slopes < 1e-3
    errors = dict(zip(params, np.sqrt(np.diag(covariance)), strict=True))
    return {"params": params, "standard_errors": errors, "log_likelihood": height(params)}


def _heston_exponents(p, u, last, step):
    """A and B of E exp(i u R + last V') = exp(A + B V), from Riccati's equation."""
    pull, square = p["kappa"] - 1j * u * p["rho"] * p["sigma"], p["sigma"] ** 2
    root = np.sqrt(pull**2 + square * (u**2 + 1j * u))
    low, high = (pull - root) / square, (pull + root) / square
    fading = (ratio := (low - last) / (high - last)) * np.exp(-root * step)
    level = p["kappa"] * p["theta"] * (low * step - 2 / square * (np.log1p(-fading) - np.log1p(-ratio)))
    return 1j * u * p["mu"] * step + level, (low - high * fading) / (1 - fading)


def heston_pairs(p, steps, returns, tilts=(0, 0), points=700):
    """The densities of pairs of successive returns, from a stationary variance, by Fourier inversion.

    With `tilts` they are weighed by exp(tilt V), for the variance between the returns and that after them.
    """
    spacings = 2 * np.pi / (40 * np.sqrt(p["theta"] * np.asarray(steps)))
    first, second = (spacing * (np.arange(-points, points) + 0.5) for spacing in spacings)
    later, slope = _heston_exponents(p, second, tilts[1], steps[1])
    level, slope = _heston_exponents(p, first[:, None], slope + tilts[0], steps[0])
    scale = p["sigma"] ** 2 / (2 * p["kappa"])
    transform = np.exp(later + level - p["theta"] / scale * np.log1p(-scale * slope))
    left, right = (np.exp(-1j * x[:, None] * u) for x, u in zip(returns.T, (first, second), strict=True))
    return np.sum(left @ transform * right, 1).real * np.prod(spacings) / (2 * np.pi) ** 2


def heston_prices(p, times, count, seed, substeps=40):
    """Exact variances, and the trapezoid rule for their integrals."""
    random, square = np.random.default_rng(seed), p["sigma"] ** 2
    variance, prices = random.gamma(2 * p["kappa"] * p["theta"] / square, square / (2 * p["kappa"]), count), [0]
    for step in np.repeat(np.diff(times) / substeps, substeps):
        scale, before = square * -np.expm1(-p["kappa"] * step) / (4 * p["kappa"]), variance
        degrees = 4 * p["kappa"] * p["theta"] / square
        variance = scale * random.noncentral_chisquare(degrees, before * np.exp(-p["kappa"] * step) / scale)
        area = (before + variance) * step / 2
        shared = p["rho"] * (variance - before - p["kappa"] * (p["theta"] * step - area)) / p["sigma"]
        own = np.sqrt((1 - p["rho"] ** 2) * area) * random.normal(size=count)
        prices.append(prices[-1] + p["mu"] * step - area / 2 + shared + own)
    return np.array(np.broadcast_arrays(*prices[::substeps])).T
