"""The exact sampler of Section 2.3 in plain NumPy, with switches for the two faults of the printed version.

It serves the Ornstein-Uhlenbeck process dX = -X/2 dt + dW, with exact steps, and shares no code with
the library. The tests use it as a sampler that they must reject, and `paper.py` to show the bias.
"""

import numpy as np

RATE = 0.5


def walk(random, first, steps, step):
    decay = np.exp(-RATE * step)
    path = np.empty((steps + 1, len(first)))
    path[0] = first
    for k in range(steps):
        path[k + 1] = decay * path[k] + np.sqrt((1 - decay**2) / (2 * RATE)) * random.standard_normal(len(first))
    return path


def meetings(random, one, other, step, between_points):
    products = (one - other)[:-1] * (one - other)[1:]
    return products <= (step * random.standard_exponential(products.shape) if between_points else 0)


def spliced(random, start, end, count, steps, between_points):
    kept = []
    while sum(map(len, kept)) < count:
        forward, backward = (walk(random, np.full(count, x), steps, 1 / steps) for x in (start, end))
        met = meetings(random, forward, backward[::-1], 1 / steps, between_points)
        path = np.where(np.arange(steps + 1)[:, None] <= met.argmax(0), forward, backward[::-1])
        kept.append(path.T[met.any(0)])
    return np.concatenate(kept)[:count]


def is_hit(random, paths, stationary_start, between_points):
    """Whether one auxiliary diffusion hits each path. As printed, it starts from p(end, ·)."""
    steps = paths.shape[1] - 1
    if stationary_start:
        first = random.standard_normal(len(paths)) / np.sqrt(2 * RATE)
    else:
        first = walk(random, paths[:, -1], 1, 1.0)[-1]
    return meetings(random, walk(random, first, steps, 1 / steps), paths.T, 1 / steps, between_points).any(0)


def chain_draws(seed, start, end, *, stationary_start, between_points, steps=20, chains=1000, draws=100, burn_in=60):
    """(chains * draws, steps + 1) paths of duration one, from pseudo-marginal chains."""
    random = np.random.default_rng(seed)
    paths = spliced(random, start, end, chains * (draws + burn_in), steps, between_points)
    counts, waiting = np.zeros(len(paths)), np.arange(len(paths))
    while len(waiting):
        counts[waiting] += 1
        waiting = waiting[~is_hit(random, paths[waiting], stationary_start, between_points)]
    held, kept = np.arange(chains), []
    for proposed in np.arange(len(paths)).reshape(-1, chains):
        held = np.where(random.random(chains) * counts[held] < counts[proposed], proposed, held)
        kept.append(held)
    return paths[np.concatenate(kept[burn_in:])]
