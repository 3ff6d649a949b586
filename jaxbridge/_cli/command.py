"""The `jaxbridge` command."""

import argparse
import contextlib
import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._bridges import sample_bridges
from .._inference import fit, fit_each, fit_integrated
from .._io import read_series, save_bridges, save_fit
from .._runtime import check_choice, enable_compilation_cache
from .._sde import Status
from . import hidden
from .flags import MODELS, make_parser

_NOT_CONVERGED = 3


def _model(arguments: argparse.Namespace, params: dict[str, Any], dimension: int | None = None) -> Any:
    """`dimension` is that of the data, for a model that can have any."""
    check_choice("model", name := arguments.model.lower().replace("_", "-"), MODELS)
    accepted = set(inspect.signature(MODELS[name]).parameters)
    for parameter, value in params.items():
        check_choice("parameter", parameter, accepted - {"domain", "dimension", "boundaries"})
        if "dimension" not in accepted:
            _check_single(f"--param {parameter}", value, name)
    kinds = arguments.boundaries and arguments.boundaries.replace(" ", "").split(",")
    given = {"domain": arguments.domain, "boundaries": kinds and (kinds if len(kinds) > 1 else kinds[0])}
    options = {flag: value for flag, value in given.items() if value is not None}
    if options and "boundaries" not in accepted:
        raise ValueError(f"--{next(iter(options))} is for one-dimensional models without time, which {name} is not.")
    return MODELS[name](**params, **options, **({"dimension": dimension} if "dimension" in accepted else {}))


def _check_single(flag: str, value: Any, model: str) -> None:
    if np.ndim(value):
        raise ValueError(f"{flag} must be one number for {model}. Write decimals with a point.")


def _value_columns(model: Any, names: Sequence[str], given: list[str] | None) -> Any:
    """By default, those that bear the `names` of the components that are seen."""
    if model.dimension is None or (len(names) == 1 < model.dimension and len(given or ()) < 2):
        return given and given[-1]
    if given is not None and len(given) != len(names):
        raise ValueError(f"Give --value-column once for each of {', '.join(names)}, in that order.")
    return given or list(names)


def _for(arguments: argparse.Namespace, *functions: Callable[..., Any]) -> dict[str, Any]:
    """The flags that have the name of an argument of these functions."""
    names = {name for function in functions for name in inspect.signature(function).parameters} - {"model"}
    return {name: value for name, value in vars(arguments).items() if name in names}


def _demo(arguments: argparse.Namespace) -> int:
    from .demo import run_demo  # matplotlib is slow to import

    run_demo(arguments.output, arguments.num_samples)
    return 0


def _sample(arguments: argparse.Namespace) -> int:
    model = _model(arguments, dict(arguments.param), np.size(arguments.start))
    options = _for(arguments, save_bridges, sample_bridges)
    for name in ("start", "end") if model.dimension is None else ():
        _check_single(f"--{name}", options[name], arguments.model)
    stored = save_bridges(
        arguments.output, jax.random.key(arguments.seed), model, **options, progress=not arguments.quiet
    )
    print(f"Wrote {arguments.output}: paths {stored.paths.shape} of {model!r}")
    if flagged := np.count_nonzero(stored.status[:] != Status.OK):
        print(f"{flagged} of them are missing or doubtful: see the status array beside it.", file=sys.stderr)
    return 0


def _fit(arguments: argparse.Namespace) -> int:
    for path in (arguments.output, arguments.plot):
        if path is not None and path.exists() and not arguments.overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
    hidden.check_flags(arguments)
    integrated, given = arguments.integrated or arguments.averages, dict(arguments.param)
    if unset := [name for name in arguments.fix if name not in given]:
        raise ValueError(f"--fix {unset[0]} needs a value: add --param {unset[0]}=VALUE.")
    noise = given.pop("noise_variance", 1.0) if integrated else 0.0
    deviation = given.pop(hidden.NOISE, None) if arguments.noise == "normal" else None
    size = None if arguments.observed else arguments.value_column and len(arguments.value_column)
    model = _model(arguments, given, size)
    names = [model.names[place] for place in hidden.observed_places(model, arguments.observed)]
    reading = _for(arguments, read_series) | {"value_column": _value_columns(model, names, arguments.value_column)}
    sources = {name: column or name for name, _, column in (text.partition("=") for text in arguments.known)}
    try:
        keeps = integrated or arguments.noise is not None
        reading |= {"keep_missing": keeps, "calendar": model.time_dependent, "constants": list(sources.values())}
        times, values, constants = read_series(arguments.file, **reading)
    except ValueError as error:
        if model.dimension and arguments.value_column is None and str(error).startswith("Unknown column"):
            raise ValueError(f"{error} Give --value-column once for each of {', '.join(names)}.") from None
        raise
    times, values = (times, values) if arguments.series_column else ([times], [values])
    key = jax.random.key(arguments.seed)
    options = {"fixed": arguments.fix, "method": arguments.method, "progress": not arguments.quiet}
    if (count := sum(map(len, times))) < 3:
        raise ValueError(f"Too few points: {arguments.file} has {count}.")
    if integrated:
        # The first interval is taken to be as long as the second.
        edges = [np.append(2 * t[0] - t[1], t) for t in times if len(t) > 1]
        values = [x for x in values if len(x) > 1]
        result: Any = fit_integrated(key, model, edges, values, noise, averages=arguments.averages, **options)
    else:
        model, seen = hidden.seen_through(arguments, model, deviation, values)
        with hidden.naming_flags():
            result = _fitted(arguments, key, model, times, values, known=_known(constants, sources), **seen, **options)
    print(result.summary(rows=len(result)) if arguments.each else result.summary())
    if arguments.random:
        print(result.effects.to_string())
    if arguments.output is not None:
        save_fit(result, arguments.output, overwrite=arguments.overwrite)
    if arguments.plot is not None:
        hidden.save_picture(arguments, key, result, seen)
    return 0 if np.all(result.converged) else _NOT_CONVERGED


def _known(constants: Any, sources: dict[str, str]) -> Any:
    """The columns under their parameters' names. Even without any, the index names the series."""
    if len(constants.columns) != len(sources):
        raise ValueError("--known names one column twice. Give each parameter a column of its own.")
    return constants.set_axis(list(sources), axis=1)


def _fitted(arguments: argparse.Namespace, *inputs: Any, method: str, **options: Any) -> Any:
    if arguments.each:
        return fit_each(*inputs, **options)
    random = [tuple(word.split("+")) for text in arguments.random for word in text.replace(" ", "").split(",")]
    return fit(*inputs, random=random, method=method, **options)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    if arguments.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        with contextlib.suppress(OSError):  # a read-only home only makes the command slower
            enable_compilation_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        # One thread may read a program while another writes it. JAX then compiles it, and nothing is wrong.
        warnings.filterwarnings("ignore", "Error reading persistent compilation cache entry")
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return {"demo": _demo, "sample": _sample, "fit": _fit}[arguments.command](arguments)
        except (ValueError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
