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


def plane_bridges(drift, noise, box, count, starts, ends, duration, fastest):
    """For each pair of ends: the log density, and the mean and the deviation halfway.

    `drift` takes (nodes, 2) states, and is cut off at `fastest`, far from any bridge. The matrix `noise` is constant.
    """
    white = np.linalg.inv(noise).T
    corners = np.stack(np.meshgrid(*box), -1).reshape(-1, 2) @ white
    axes = np.linspace(corners.min(0), corners.max(0), count).T
    nodes, widths = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2) @ noise.T, axes[:, 1] - axes[:, 0]
    velocity = np.clip(np.asarray(drift(nodes), float), -fastest, fastest) @ white
    first, second = (sparse.diags_array(x, offsets=range(-3, 4), shape=(count, count)) for x in (_FIRST, _SECOND))
    one, generator = sparse.eye_array(count), 0
    for i, order in enumerate((1, -1)):
        generator += sparse.diags_array(velocity[:, i] / widths[i]) @ sparse.kron(*[first, one][::order])
        generator += sparse.kron(*[second, one][::order]) / 2 / widths[i] ** 2
    generator.eliminate_zeros()
    leaving, arriving = (np.stack([np.kron(*map(_delta, axes, x @ white)) for x in side], 1) for side in (starts, ends))
    law = _evolved(generator.T.tocsr(), leaving, duration / 2) * _evolved(generator.tocsr(), arriving, duration / 2)
    total = law.sum(0)
    mean, cell = law.T @ nodes / total[:, None], np.prod(widths) * abs(np.linalg.det(noise))
    return np.log(total / cell), mean, np.sqrt(law.T @ nodes**2 / total[:, None] - mean**2)
