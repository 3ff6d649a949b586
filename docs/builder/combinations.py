"""Writes the page of which features combine, by asking the library's own tables.

`python -m docs.builder.combinations` renews the page, and a test holds it to the tables.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxbridge as jb
from jaxbridge._inference.likelihoods import serving, simplest
from jaxbridge._inference.maximisers import FitOptions, maximiser_for
from jaxbridge._inference.problem import as_problem
from jaxbridge._inference.samplers import ChainOptions, sampler_for

PAGE = Path(__file__).parents[1] / "combinations.md"
_PARAMS = {"mu": 1.5}


def _model(drift: Callable[..., Any], **options: Any) -> jb.Diffusion:
    return jb.Diffusion(drift, lambda *_: 0.5, _PARAMS, **options)


# An example of each kind of model, and of each kind of observation with the share of its rows that is missing.
MODELS = {
    "One dimension, with a closed form": jb.models.OrnsteinUhlenbeck(1.0, 1.5, 0.5),
    "One dimension, nonlinear": _model(lambda x, p: jnp.tanh(p["mu"] - x)),
    "Absorbing ends": _model(lambda x, p: p["mu"] - x, domain=(0, None), boundaries="absorbing"),
    "Periodic": _model(lambda x, p: jnp.sin(p["mu"] - x), domain=(-np.pi, np.pi), boundaries="periodic"),
    "With time, linear": _model(lambda t, x, p: p["mu"] + jnp.sin(t) / 4 - x, time_dependent=True),
    "With time, nonlinear": _model(lambda t, x, p: jnp.tanh(p["mu"] + jnp.sin(t) / 4 - x), time_dependent=True),
    "With time, and ends that absorb, wrap or move": _model(
        lambda t, x, p: p["mu"] + jnp.sin(t) / 4 - x, domain=(0, None), boundaries="absorbing", time_dependent=True
    ),
    "With components, linear": _model(lambda x, p: jnp.array([x[1], p["mu"]]) - x, dimension=2),
    "With components, nonlinear": _model(lambda x, p: jnp.tanh(jnp.array([x[1], p["mu"]]) - x), dimension=2),
}
OBSERVATIONS = {
    "Exact values": None,
    "`Exact`, with gaps": jb.observe.Exact(),
    "`Exact`, of one component": jb.observe.Exact([0]),
    "`Normal`": jb.observe.Normal(lambda x, p: jnp.ravel(x)[0], 0.3),
    "`Poisson`, `Custom`": jb.observe.Poisson(lambda x, p: 5 + 4 * jnp.tanh(jnp.ravel(x)[0] - 1.5)),
    "`Integrated`": jb.observe.Integrated(lambda x, p: jnp.ravel(x)[0], 0.1),
}
_OPTIONS: dict[str, dict[str, Any]] = {
    '`"guided"`': {"method": "guided"},
    '`"lattice"`': {"method": "lattice"},
    '`"crossing"`, `"approximate"`': {"method": "crossing"},
    "`linear=`": {"linear": ("mu",)},
    "`num_steps=`": {"steps": 8},
}
_TEXT = """# Which features combine

`log_likelihood`, `plan_likelihood`, `fit`, `sample_posterior`, `smooth`, `forecast` and `residuals` take every model
and every observation below, unless its cell is a refusal, and all with [`known=` and `random=`](panels.md).
`fit` also takes `devices=` for all of them, and `e_step` and
`impute` take all exact values. This page is written from the tables by which the library itself chooses.

## Models and observations

A cell names the likelihood, then how `fit` climbs it, and then the sampler of the posterior. Where it names several
likelihoods, the later one serves if the earlier does not resolve the data. EM on a likelihood that draws nothing climbs
it directly. If a coefficient jumps, differences of values replace the gradient, except for Girsanov's weights.
A [hidden volatility](hidden-states.md#stochastic-volatility) takes a lattice in place of the particles. In one
dimension with time, the forward equation takes the place of guided proposals if the intervals are long.
[Trials](first-passage.md) have a likelihood of their own.

{}

## Options for exact values

`"guided"` and `"lattice"` are methods of `log_likelihood`, and `num_steps=` belongs to `sample_posterior`.

{}

## The refusals

{}
"""


def served_by(model: Any, observation: Any, method: str = "auto", linear: Any = (), steps: int | None = None) -> str:
    """The likelihoods, the maximiser and the sampler; or the ValueError with which the verbs refuse."""
    size = len(model.names)
    is_whole = observation is None or getattr(observation, "components", 0) is None
    values = np.ones((3, size) if is_whole and model.dimension else 3)
    values[0] = np.nan if isinstance(observation, jb.observe.Integrated) else 1
    initial = None if observation is None else (np.ones(size), 0.1)
    problem = simplest(as_problem(model, np.arange(3), values, observation, initial, method=method))
    rows = serving(problem, bool(linear))
    rows = rows if rows[0].name == "lattice" else rows[:1]
    maximisers = (maximiser_for(row, problem, FitOptions(1, linear=linear)).name for row in rows)
    sampler = sampler_for(rows[0], problem, ChainOptions(1, 0, 1, steps, False)).name
    return f"{' or '.join(row.name for row in rows)}; {' or '.join(dict.fromkeys(maximisers))}; {sampler}"


def page() -> str:
    refusals: list[str] = []

    def cell(model: Any, observation: Any, options: dict[str, Any]) -> str:
        try:
            found = served_by(model, observation, **options)
        except ValueError as error:
            refusal = str(error).partition(" simulate, ")[0]
            refusals.extend([refusal] * (refusal not in refusals))
            return f"refusal {refusals.index(refusal) + 1}"
        return "yes" if options else found

    def table(columns: dict[str, tuple[Any, dict[str, Any]]]) -> str:
        rows = [["Model", *columns], ["---"] * (len(columns) + 1)]
        rows += [[name, *(cell(model, *column) for column in columns.values())] for name, model in MODELS.items()]
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    observed = table({name: (law, {}) for name, law in OBSERVATIONS.items()})
    options = table({name: (None, chosen) for name, chosen in _OPTIONS.items()})
    return _TEXT.format(observed, options, "\n".join(f"{k}. {text}" for k, text in enumerate(refusals, 1)))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
