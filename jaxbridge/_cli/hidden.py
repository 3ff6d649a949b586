"""The flags of `jaxbridge fit` for hidden states."""

import argparse
import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._inference import forecast, smooth
from .._observations import INITIAL_REMEDY, Exact, Normal, Poisson
from .._plot import by_series, component_place, hidden_path

NOISE = "noise"
_FORECAST_POINTS = 100


def check_flags(arguments: argparse.Namespace) -> None:
    needs = {"observed": "noise", "initial_mean": "noise", "initial_deviation": "initial_mean", "forecast": "plot"}
    for flag, other in needs.items():
        if getattr(arguments, flag) is not None and getattr(arguments, other) is None:
            raise ValueError(f"--{flag} needs --{other}.".replace("_", "-"))
    if (arguments.integrated or arguments.averages) and (arguments.noise or arguments.plot):
        raise ValueError("--integrated and --averages have a noise of their own, and take neither --noise nor --plot.")
    if arguments.plot and arguments.series_column and (arguments.forecast or not (arguments.random or arguments.each)):
        raise ValueError(
            "--plot shows one series. Leave out --series-column, or plot in Python. With --random or --each, and no "
            "--forecast, it shows the parameters by series."
        )
    for flag in (flag for flag in ("random", "known", "each") if getattr(arguments, flag)):
        if not arguments.series_column:
            raise ValueError(
                f"--{flag} is for several series. Name the column that tells them apart with --series-column."
            )
        if arguments.integrated or arguments.averages:
            raise ValueError(f"--{flag} does not go with --integrated or --averages. Use observe.Integrated in Python.")
    if arguments.each and (arguments.random or arguments.method != "auto"):
        raise ValueError("--each gives every series its own parameters, and takes neither --random nor --method.")
    if arguments.forecast is not None and arguments.forecast <= 0:
        raise ValueError(f"--forecast must be a positive duration, not {arguments.forecast:g}.")


def observed_places(model: Any, given: list[str] | None) -> list[int]:
    if given is None:
        return list(range(len(model.names)))
    return [component_place(model.names, int(word) if word.isdecimal() else word) for word in given]


def seen_through(arguments: argparse.Namespace, model: Any, deviation: Any, values: list[Any]) -> tuple[Any, dict]:
    """The model with any parameter of the noise, and the options `observation` and `initial`."""
    if arguments.noise is None:
        return model, {}
    places = tuple(observed_places(model, arguments.observed))

    def shown(x: Any, _: Any) -> Any:
        return x.ravel()[np.array(places) if len(places) > 1 else places[0]]

    observation: Any = Poisson(shown) if arguments.noise == "poisson" else Exact(places)
    if arguments.noise == "normal":
        if deviation is None:
            deviation = np.nan_to_num(np.nanstd(np.concatenate(values), 0)) / 4 + 1e-30
        if np.size(deviation) not in (1, len(places)):
            raise ValueError(f"--param {NOISE} must be one number, or one for each of the {len(places)} columns.")
        deviation = np.broadcast_to(deviation, len(places)).squeeze()
        model = model.with_added_params({NOISE: deviation}, {NOISE: (0, None)})
        observation = Normal(shown, lambda x, p: p[NOISE])
    mean, spread = arguments.initial_mean, np.square(arguments.initial_deviation or 0.0)
    return model, {"observation": observation, "initial": None if mean is None else (mean, spread)}


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        remedy = "Give the first state's law with --initial-mean and --initial-deviation."
        raise ValueError(str(error).replace(INITIAL_REMEDY, remedy)) from None


def save_picture(arguments: argparse.Namespace, key: Any, result: Any, seen: dict[str, Any]) -> None:
    import matplotlib  # slow to import

    matplotlib.use("Agg")
    if arguments.series_column:
        np.ravel(by_series(result))[0].figure.savefig(arguments.plot, dpi=150)
        return
    ((times, values),), ahead = result.data, None
    if arguments.forecast is not None:
        future = times[-1] + np.linspace(0, arguments.forecast, _FORECAST_POINTS)
        ahead = forecast(key, result.model, times, values, future, **seen)
    drawn = smooth(key, result.model, times, values, num_samples=400, num_steps=2, **seen)
    np.ravel(hidden_path(drawn, forecast=ahead))[0].figure.savefig(arguments.plot, dpi=150)
