import numpy as np

from jaxbridge._inference.samplers.emulation import Emulator


def emulated(function):
    """The errors of its answers at draws like a chain's proposals, and how often it asked the function."""
    calls, points = [], np.random.default_rng(0).standard_t(5, (4000, 3))
    emulator = Emulator(lambda x: calls.append(x) or function(x), lambda x: x)
    truth = np.array([function(x) for x in points])
    return np.abs([emulator(x) for x in points] - truth)[truth > truth.max() - 8], len(calls)


def skewed(x):
    return 100 * np.sum(x / 10 - np.expm1(x / 10)) + 0.05 * x[0] * np.sin(x[1] / 3) * x[2]


def test_a_smooth_likelihood_is_seldom_asked_and_hardly_missed():
    errors, calls = emulated(skewed)
    assert calls < 1000 and np.sqrt(np.mean(errors**2)) < 0.004 and errors.max() < 0.05


def test_a_rough_one_is_always_asked():
    errors, calls = emulated(lambda x: skewed(x) + 0.05 * np.sin(40 * x[0]))
    assert calls == 4000 and not errors.any()
