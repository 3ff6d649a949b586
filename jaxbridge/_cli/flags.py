"""The command's flags, and how their values are written."""

import argparse
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from .._bridges import METHODS
from .._inference import INFERENCE_METHODS
from .._io import CODES
from .._sde import BOUNDARY_KINDS
from .._version import __version__

MODELS = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower().replace("fitz-", "fitz"): getattr(models, name)
    for name in models.__all__
    if name != "Langevin"  # its potential is a function
}
MODELS |= {"ou": models.OrnsteinUhlenbeck, "gbm": models.GeometricBrownian}


def _number(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.25 or 1/12") from None


def _numbers(text: str) -> Any:
    """A number, a list such as 1,2 or a matrix such as 1,2;3,4."""
    rows = [[_number(entry) for entry in row.split(",")] for row in text.split(";")]
    if len(set(map(len, rows))) > 1:
        raise argparse.ArgumentTypeError(f"the rows of {text!r} differ in length")
    return rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 else rows[0][0]


def _domain(text: str) -> tuple[float, ...]:
    """Two ends, such as 0,inf or -pi,pi."""
    named = {"inf": np.inf, "pi": np.pi, "2pi": 2 * np.pi}
    named |= {f"-{name}": -value for name, value in named.items()}
    if len(ends := text.replace(" ", "").split(",")) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOWER,UPPER")
    return tuple(named[end] if end in named else _number(end) for end in ends)


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, _numbers(value)


def _add_common(command: argparse.ArgumentParser, meaning: str) -> None:
    command.add_argument("--model", required=True, help=f"one of: {', '.join(MODELS)}")
    explained = f"{meaning}; repeat for more. A vector is written 1,2 and a matrix '1,2;3,4'"
    command.add_argument("--param", type=_assignment, action="append", default=[], metavar="NAME=VALUE", help=explained)
    command.add_argument(
        "--boundaries", metavar="KIND[,KIND]", help=f"{', '.join(BOUNDARY_KINDS)}; or one for each end of the domain"
    )
    command.add_argument(
        "--domain",
        type=_domain,
        metavar="LOWER,UPPER",
        help="in place of the model's own, such as 0,inf or --domain=-pi,pi",
    )
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--overwrite", action="store_true", help="replace an existing output")
    command.add_argument("--quiet", action="store_true", help="show no progress bar")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbridge", description="Exact diffusion bridges, and fits of SDEs to data.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="draw bridges, fit a model and save a picture")
    demo.add_argument("--output", type=Path, default=Path("jaxbridge-demo.png"))
    demo.add_argument("--num-samples", type=int, default=200_000)

    sample = commands.add_parser(
        "sample", help="write bridges to disk; repeat the command to resume", allow_abbrev=False
    )
    sample.add_argument("output", type=Path, help="a .npy file or a .zarr store")
    _add_common(sample, "a parameter of the model")
    for name in ("start", "end"):
        sample.add_argument(f"--{name}", type=_numbers, required=True, help=f"for several components, --{name}=-1,2")
    sample.add_argument("--duration", type=_number, required=True)
    sample.add_argument("--start-time", type=_number, help="the time at the start, 0 by default")
    sample.add_argument("--num-samples", type=_number, default=1000)
    sample.add_argument("--num-steps", type=int, default=100)
    sample.add_argument("--method", default="auto", choices=("auto", *METHODS))
    sample.add_argument("--chunk-size", type=int, help="bridges drawn and written at a time")
    sample.add_argument(
        "--force-resume", action="store_true", help="also finish a store from another release or device, or mend one"
    )

    fitting = commands.add_parser("fit", help="fit a model to the series in a CSV or .xlsx file", allow_abbrev=False)
    fitting.add_argument("file", type=Path)
    _add_common(fitting, "a starting value, which is seldom needed, or one to --fix")
    fitting.add_argument(
        "--fix", action="append", default=[], metavar="NAME", help="hold this parameter at its --param value"
    )
    fitting.add_argument(
        "--time-column", action="append", help="a name, or a position from 0; repeat for a year and its parts"
    )
    fitting.add_argument(
        "--no-time-column", dest="time_column", action="store_const", const=False, help="keep the order of the file"
    )
    fitting.add_argument(
        "--value-column", action="append", help="a name, or a position from 0; repeat for each component"
    )
    fitting.add_argument("--series-column", help="the column that names the series of a panel")
    fitting.add_argument(
        "--random",
        action="append",
        default=[],
        metavar="NAME",
        help="a parameter that varies at random among the series; repeat for more, or write a+b for correlated ones",
    )
    fitting.add_argument(
        "--known",
        action="append",
        default=[],
        metavar="NAME[=COLUMN]",
        help="a parameter that a column gives for each series; repeat for more",
    )
    fitting.add_argument("--each", action="store_true", help="fit every series by itself")
    fitting.add_argument("--sheet", help="of a workbook: a name, or a position from 0")
    fitting.add_argument("--table", type=int, help="of several, one below another: a position from 0")
    fitting.add_argument("--time-code", choices=CODES, help="what follows the year in times such as 200004")
    fitting.add_argument("--first", help="the earliest date or time to use")
    fitting.add_argument("--last", help="the latest date or time to use")
    fitting.add_argument(
        "--scale", type=_numbers, default=1.0, help="multiplies the values: 0.01 for per cent, or 1,0.01 by column"
    )
    fitting.add_argument(
        "--step", type=_number, help="a fixed time between rows, such as 1/12, in place of calendar years"
    )
    fitting.add_argument("--day-first", action="store_const", const=True, help="01/02/2000 is in February")
    fitting.add_argument("--month-first", dest="day_first", action="store_const", const=False, help="it is in January")
    fitting.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    fitting.add_argument("--encoding")
    fitting.add_argument(
        "--integrated",
        action="store_true",
        help="each value is a noisy integral over the interval that ends at its time",
    )
    fitting.add_argument("--averages", action="store_true", help="like --integrated, but each value is an average")
    fitting.add_argument(
        "--noise",
        nargs="?",
        const="normal",
        choices=("normal", "poisson", "none"),
        help="the state is hidden. The values have normal noise, whose deviation is the parameter noise; or are counts "
        "with the state as their mean; or have none, but gaps",
    )
    fitting.add_argument(
        "--observed",
        action="append",
        metavar="COMPONENT",
        help="with --noise: one that the values show; repeat for more",
    )
    fitting.add_argument(
        "--initial-mean", type=_numbers, help="with --noise: of the first state, if it is not stationary"
    )
    fitting.add_argument("--initial-deviation", type=_numbers, help="likewise; 0 by default")
    fitting.add_argument(
        "--plot",
        type=Path,
        help="save a picture of the smoothed path with the data, or with --random or --each of the series' parameters",
    )
    fitting.add_argument("--forecast", type=_number, metavar="DURATION", help="continue that picture for so long")
    fitting.add_argument(
        "--method", default="auto", choices=INFERENCE_METHODS, help="crossing is the paper's; approximate is inexact"
    )
    fitting.add_argument("--output", type=Path, help="save the fit as JSON")
    for command in (demo, sample, fitting):
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")
    return parser
