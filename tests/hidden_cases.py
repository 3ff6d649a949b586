"""Hidden diffusions, written as a user would, and their series."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxbridge as jb

REFERENCE = Path(__file__).parent / "reference"
FITS = json.loads((REFERENCE / "general_fits.json").read_text())
POSITIVE = (0, None)


class Case(NamedTuple):
    model: Any
    times: Any
    values: Any
    observation: Any
    initial: Any = None

    @property
    def data(self):
        return self.model, self.times, self.values

    @property
    def options(self):
        return {"observation": self.observation, "initial": self.initial}

    def off(self):
        """With each parameter wrong by a factor of two to four."""
        factors = np.resize([3, 1 / 2, 1 / 4, 2, 1 / 3], len(self.model.params))
        pairs = zip(self.model.params.items(), factors, strict=True)
        return self._replace(model=self.model.with_params({name: value * factor for (name, value), factor in pairs}))


def positive(*names):
    return dict.fromkeys(names, POSITIVE)


def with_tau():
    return jb.observe.Normal(lambda x, p: x, lambda x, p: p["tau"])


def first_with_tau():
    return jb.observe.Normal(lambda x, p: x[0], lambda x, p: p["tau"])


def ou(params):
    constraints = positive(*(set(params) - {"mu"}))
    return jb.Diffusion(lambda x, p: p["theta"] * (p["mu"] - x), lambda x, p: p["sigma"], params, constraints)


def nile():
    from statsmodels.datasets import nile

    values = nile.load_pandas().data["volume"].to_numpy()
    model = jb.Diffusion(lambda x, p: 0.0, lambda x, p: p["sigma"], FITS["nile"]["params"], positive("sigma", "tau"))
    return Case(model, np.arange(100.0), values, with_tau(), (1000.0, 1e5))


def sunspots(curved=False):
    """If `curved`, in the variables (x, v + (x - 2)²). x then starts at exactly 2."""
    from statsmodels.datasets import sunspots

    def drift(x, p):
        return jnp.array([x[1], p["k"] * (p["mu"] - x[0]) - p["c"] * x[1]])

    def curved_drift(x, p):
        v = x[1] - (x[0] - 2) ** 2
        return jnp.array([v, p["k"] * (p["mu"] - x[0]) - p["c"] * v + 2 * (x[0] - 2) * v])

    values = np.sqrt(sunspots.load_pandas().data["SUNACTIVITY"].to_numpy())
    model = jb.Diffusion(
        curved_drift if curved else drift,
        lambda x, p: jnp.array([[0], [p["sigma"]]]),
        FITS["sunspots"]["params"],
        positive("k", "c", "sigma", "tau"),
        dimension=2,
    )
    initial = np.array([2.0, 0]), np.diag([0.0 if curved else 1, 1])
    return Case(model, np.arange(len(values), dtype=float), values, first_with_tau(), initial)


def noisy_double_well():
    table = pd.read_csv(REFERENCE / "noisy_double_well.csv")
    params = FITS["noisy_double_well"]["params"]
    model = jb.Diffusion(
        lambda x, p: p["a"] * x - p["b"] * x**3, lambda x, p: p["sigma"], params, positive("b", "sigma", "tau")
    )
    return Case(model, table["time"].to_numpy(), table["value"].to_numpy(), with_tau())


def counted(values):
    counts = jb.observe.Poisson(lambda x, p: jnp.exp(x))
    return Case(ou(FITS["discoveries"]["params"]), np.arange(len(values), dtype=float), values, counts)


def volatile(prices):
    model = jb.Diffusion(
        lambda x, p: jnp.array([0, p["theta"] * (p["mu"] - x[1])]),
        lambda x, p: jnp.array([jnp.exp(x[1] / 2), p["sigma"]]),
        FITS["pound_dollar"]["params"],
        positive("theta", "sigma"),
        dimension=2,
    )
    return Case(model, np.arange(len(prices), dtype=float), prices, jb.observe.Exact([0]))


def simulated(model, times, observation, initial, seed):
    values, _ = jb.simulate_observed(jax.random.key(seed), model, times, observation=observation, initial=initial)
    return Case(model, times, values, observation, initial)


def index_prices(days=2515):
    truth = jb.models.Heston(-0.05, 3.5, 0.05, 0.5, -0.85)
    return simulated(truth, np.arange(days) / 252, jb.observe.Exact([0]), None, 0)


def neuron(seed=0, rows=300):
    """FitzHugh and Nagumo's model with noise only in the recovery, which is not seen."""

    def drift(x, p):
        return jnp.array([(x[0] - x[0] ** 3 - x[1]) / p["eps"], p["gamma"] * x[0] - x[1] + p["beta"]])

    params = {"eps": 0.1, "gamma": 1.5, "beta": 0.8, "sigma": 0.3, "tau": 0.05}
    model = jb.Diffusion(drift, lambda x, p: jnp.array([[0], [p["sigma"]]]), params, positive(*params), dimension=2)
    return simulated(model, np.arange(rows) / 10, first_with_tau(), (np.array([-0.8, -0.2]), 0.05), seed)


def epidemic(seed=0):
    """Three outbreaks, in which a share of the infected is counted each day."""
    model = jb.models.SIR(0.0005, 0.2).with_added_params({"share": 0.4}, {"share": (0, 1)})
    counts, initial = jb.observe.Poisson(lambda x, p: p["share"] * x[1]), (np.array([980.0, 20]), 0)
    cases = [simulated(model, np.arange(days), counts, initial, 3 * seed + i) for i, days in enumerate((40, 30, 35))]
    return Case(model, [own.times for own in cases], [own.values for own in cases], counts, initial)


def assert_fit_matches(fit, reference):
    assert fit.converged, fit.message
    for name, value in reference["params"].items():
        error = reference["standard_errors"][name]
        assert abs(fit.params[name] - value) < 0.2 * error, name
        assert abs(fit.standard_errors[name] / error - 1) < 0.15, name
    assert abs(fit.log_likelihood - reference["log_likelihood"]) < 0.7


def has_moments(draws, mean, deviation, worth=1):
    """Within 4.5 Monte Carlo errors everywhere, if each draw is `worth` so much of an independent one."""
    draws, error = np.asarray(draws, float), 4.5 / np.sqrt(len(draws) * worth)
    centred = np.all(np.abs(draws.mean(0) - mean) <= error * deviation + 1e-5)
    kurtosis = np.mean((draws - draws.mean(0)) ** 4, 0) / (draws.var(0) ** 2 + 1e-300)
    return bool(
        centred
        and np.all(np.abs(draws.std(0) - deviation) <= error * np.sqrt(abs(kurtosis - 1)) / 2 * deviation + 1e-5)
    )


def with_changed(case, **params):
    return case._replace(model=case.model.with_params(**params))


def height(case, **options):
    """The log-likelihood and its error."""
    result = jb.log_likelihood(jax.random.key(0), *case.data, **case.options, return_error=True, **options)
    return tuple(map(float, result))


def planned_score(case, **options):
    """The log-likelihood and its gradient, as a compiled function of the model."""
    plan = jb.plan_likelihood(*case.data, **case.options, **options)

    def value(model):
        return jb.log_likelihood(jax.random.key(0), model, case.times, case.values, **case.options, plan=plan)

    return jax.jit(jax.value_and_grad(value))
