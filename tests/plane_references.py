"""Bridges in the plane from Kolmogorov's equations, by sixth-order differences, with no code of the library's."""

import numpy as np
from scipy import sparse

_FIRST = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / 180


def _delta(nodes, x):
    """Lagrange's weights on the six nearest nodes."""
    near, weights = np.argsort(np.abs(nodes - x))[:6], np.zeros(len(nodes))
    weights[near] = [np.prod([(x - nodes[j]) / (nodes[i] - nodes[j]) for j in near if j != i]) for i in near]
    return weights


def _evolved(matrix, values, duration):
    steps = int(duration * abs(matrix).sum(1).max() / 2.5) + 20
    for _ in range(steps):
        total = values
        for order in (4, 3, 2, 1):
            total = values + matrix @ total * (duration / steps / order)
        values = total
    return values


def plane_bridges(drift, covariance, box, count, starts, ends, duration, fastest=np.inf):
    """For each pair of ends: the log density, and the mean and the deviation halfway.

    `drift` takes (nodes, 2) states, and is cut off at `fastest`, far from any bridge. The noise's `covariance` is constant.
    """
    axes = [np.linspace(*side, count) for side in box]
    nodes, widths = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2), [x[1] - x[0] for x in axes]
    velocity = np.clip(np.asarray(drift(nodes), float), -fastest, fastest)
    first, second = (sparse.diags_array(x, offsets=range(-3, 4), shape=(count, count)) for x in (_FIRST, _SECOND))
    one = sparse.eye_array(count)
    generator = sparse.kron(first, first) * covariance[0][1] / np.prod(widths)
    for i, order in enumerate((1, -1)):
        generator += sparse.diags_array(velocity[:, i] / widths[i]) @ sparse.kron(*[first, one][::order])
        generator += covariance[i][i] / 2 / widths[i] ** 2 * sparse.kron(*[second, one][::order])
    leaving, arriving = (np.stack([np.kron(*map(_delta, axes, x)) for x in side], 1) for side in (starts, ends))
    law = _evolved(generator.T.tocsr(), leaving, duration / 2) * _evolved(generator.tocsr(), arriving, duration / 2)
    total = law.sum(0)
    mean = law.T @ nodes / total[:, None]
    return np.log(total / np.prod(widths)), mean, np.sqrt(law.T @ nodes**2 / total[:, None] - mean**2)
