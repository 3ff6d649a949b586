"""Choosing a filter: Kalman's where it is exact, the lattice where it resolves the data, and else guided particles."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._general import pieces_for
from ..._observations import Hidden
from ..._runtime import Array, check_choice, float_type, is_traced, select_rows, warn
from ..._sde import check_serves_boundaries, is_general, is_linear, reflects
from .clouds import Trusts, rough_cloud, route_of
from .exact import Kalman
from .guided import along
from .interface import Filter, intervals_between
from .kalman import is_exact
from .lattice import Lattice
from .lattice_plans import planned_chain, planned_lattice, window_for_modes
from .particles import island_score
from .piloting import COLLAPSED, PILOT_LANES, Pilot, Pilots
from .timeline import Rows, layout_of, nodes_of

METHODS = ("auto", "kalman", "lattice", "particles")
_BLIND_PIECES = 16
_LARGE_STEP_ERROR = 0.5  # for 1,000 rows


class Choice(NamedTuple):
    filter: Filter
    pilot: Pilot | None = None
    doubts: tuple[str, ...] = ()


def check_method(hidden: Hidden, method: str) -> None:
    check_choice("method for hidden states", method, METHODS)
    check_serves_boundaries(hidden.model, method)
    if hidden.exact_places and not reflects(hidden.model):
        raise ValueError(
            "With absorbing or periodic boundaries, this call cannot take observe.Exact. Drop the rows of NaN, and "
            "leave out observation=: irregular times are fine."
        )
    if method == "kalman" and not is_exact(hidden):
        raise ValueError('Kalman\'s filter needs a linear model with linear, normal observations. Use method="auto".')
    if method == "lattice" and (is_general(hidden.model) or hidden.exact_places):
        raise ValueError('The lattice is for one dimension without time, seen with noise. Use method="auto".')


def pieces_of(hidden: Hidden, rows: Rows) -> tuple[int, tuple[str, ...]]:
    """In how many a linear model's coefficients are followed through an interval, and any doubt about that."""
    if not (is_linear(hidden.model) and hidden.model.time_dependent) or (not is_traced(rows) and rows.opens.all()):
        return 1, ()
    if is_traced(hidden, rows):
        return _BLIND_PIECES, ()
    pieces, _, status = pieces_for(hidden.model, select_rows(intervals_between(hidden, rows), ~rows.opens))
    doubt = "The coefficients change too fast in time to be followed between the observations. Add rows of NaN there."
    return pieces, (doubt,) * bool(status.any())


def choose(
    hidden: Hidden,
    rows: Rows,
    method: str = "auto",
    samples: int | None = None,
    known: Choice | None = None,
    settle: bool = True,
    steady: bool = False,
) -> Choice:
    """It builds on a choice that is `known` nearby. Unless it is to `settle`, the step stays unchecked."""
    pieces, doubts = pieces_of(hidden, rows)
    if is_exact(hidden) and method in ("auto", "kalman"):
        return Choice(
            Kalman(layout_of(hidden.model, rows, 1), pieces, pieces > 1 and is_traced(hidden, rows)), None, doubts
        )
    moments, modes, cells = [], None, getattr(known and known.filter, "cells", 0)
    if not is_general(hidden.model) and not hidden.exact_places and method != "particles":
        cloud, is_normal = rough_cloud(hidden, rows, pieces)
        moments = [own[cloud.layout.arrivals, 0].reshape(len(rows)) for own in (cloud.centre, cloud.covariance)]
        if not reflects(hidden.model):
            return Choice(planned_chain(hidden, rows, moments[0], moments[1], cells, steady and not settle))
        modes = window_for_modes(hidden, rows, moments[0], moments[1])
        if (is_normal or modes) and (
            lattice := planned_lattice(hidden, rows, moments[0], moments[1], cells, modes=modes)
        ):
            return Choice(lattice)
    pilots = Pilots(hidden, rows, pieces)
    pilot, step_error = None if method == "lattice" else pilots.best(known and known.pilot), 0.0
    is_hard = moments and (pilot is None or not pilots.is_good(pilot))
    if is_hard and (lattice := planned_lattice(hidden, rows, moments[0], moments[1], cells, True, modes)):
        return Choice(lattice)
    if pilot is None:
        raise ValueError('No lattice resolves these steps and observations. Use method="auto".')
    if modes is not None:
        doubts += (
            "A row of data points to several states, and no lattice resolves them. The particles may miss one, and the "
            "error would not show it. Give the model a domain or an initial= that leaves only one.",
        )
    if settle and np.isfinite(pilot.merit):
        pilot, step_error = pilots.settled(pilot)
    if step_error > _LARGE_STEP_ERROR * rows.thousands:
        doubts += (
            f"The step between observations still makes an error of {step_error:.2g} in the log-likelihood. The model "
            "may be stiff or chaotic at these parameters, or its paths may meet a boundary.",
        )
    return Choice(
        along(hidden, rows, pilot, pieces, min(step_error, float(np.finfo(float_type()).max) ** 0.25), samples, steady),
        pilot,
        doubts,
    )


def unsound(choice: Choice, hidden: Hidden, rows: Rows) -> str:
    """Why a filter that was made for these very parameters fails."""
    if isinstance(choice.filter, Lattice):
        row = choice.filter.impossible_row(hidden, rows)
        return ("" if row is None else f"{rows.name_of(row)} is impossible after the rows before it. ") + (
            "No lattice resolves the likelihood, so the result is not to be trusted. The model can hardly give these "
            "data at these parameters, or the noise or the steps are tiny against the range of the state. Check "
            "initial= and the parameters; leave out observation= if the noise is negligible."
        )
    if choice.pilot is None or not np.isfinite(choice.pilot.heights).all():
        return "The likelihood is not finite. Check the parameters, the noise levels, and the model's domain."
    place = rows.name_of(choice.pilot.cloud.layout.row[np.argmin(choice.pilot.sizes)])
    cause = f"collapse, worst near {place}" if choice.pilot.sizes.min() < 2 * COLLAPSED else "disagree from run to run"
    return (
        f"The particles {cause}, so the result is not to be trusted. The model can hardly give these data at these "
        "parameters. Check that row and initial=, try other parameters, or raise num_samples."
    )


def sound_filter(seed: Array, hidden: Hidden, rows: Rows, method: str) -> Filter:
    """The one for these very parameters. It warns of any doubt."""
    choice = choose(hidden, rows, method)
    for doubt in (
        *choice.doubts,
        *(() if choice.filter.height(seed, hidden, rows).sound else [unsound(choice, hidden, rows)]),
    ):
        warn(doubt)
    return choice.filter


def compile_score(hidden: Hidden, rows: Rows) -> None:
    """Compile the particles' gradient for the shapes that this model's steps will most likely have."""
    pieces = pieces_of(hidden, rows)[0]
    cloud = rough_cloud(hidden, rows, pieces)[0]
    nodes = nodes_of(rows, dataclasses.replace(cloud.layout, count=np.int32(1)))
    island_score(np.zeros(2, np.uint32), hidden, nodes, route_of(hidden, rows, cloud, Trusts()), pieces, PILOT_LANES)
