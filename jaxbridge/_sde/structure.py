"""All of a model but its parameters' values, and what tracing its functions shows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime import ByProgram, as_numbers, float_type, is_traced
from .boundaries import REFLECTING
from .breaks import find_breaks
from .closed_forms import ClosedForms
from .coefficients import Coefficient, noise_shape, trace
from .covariates import on_clock
from .dates import first_year, in_years
from .degrees import AFFINE, CONSTANT, MAY_JUMP, degree
from .domain_functions import fixed_ends
from .parameters import Bounds


class GivenBreaks(NamedTuple):
    times: bytes  # of float64 numbers, since a structure must be hashable
    year: int | None  # from whose 1 January they count, if they were dates


@dataclasses.dataclass(frozen=True)
class Structure:
    """What compiled code is keyed on. The fields from `noise_shape` on follow from the functions."""

    drift: Coefficient
    diffusion: Coefficient
    state_shape: tuple[int, ...]
    names: tuple[str, ...] | None
    constraints: tuple[tuple[str, Bounds], ...]
    domain: Any
    closed_forms: ClosedForms
    order: Any  # of the parameters' names
    given_breaks: GivenBreaks | None
    boundaries: tuple[str, str] = (REFLECTING, REFLECTING)
    period: Bounds | None = None  # with which the coefficients repeat. It outlasts the domain in `unrolled`.
    ends: Coefficient | None = None  # if the domain was given as a function. `domain` then only holds it.
    noise_shape: tuple[int, ...] = ()  # of the diffusion coefficient: a number, a diagonal or a matrix
    additive: bool = False
    affine: bool = False
    may_jump: bool = False
    breaks: bytes = b""
    lacks_breaks: bool = False
    moves: tuple[bool, ...] = (False, False)  # whether each end follows the time or the parameters
    is_constant: bool = False  # whether neither the coefficients nor the ends depend on the state or the time

    @property
    def functions(self) -> list[ByProgram]:
        coefficients = filter(None, (self.drift, self.diffusion, self.ends))
        return [*(one.function for one in coefficients), *filter(None, vars(self.closed_forms).values())]


def as_breaks(breaks: Any, time_dependent: bool) -> GivenBreaks | None:
    if breaks is None:
        return None
    if not time_dependent:
        raise ValueError("breaks= are times at which a coefficient jumps or bends. Pass time_dependent=True as well.")
    if is_traced(breaks):
        raise ValueError("breaks must be concrete numbers or dates. Make them outside jit.")
    breaks = list(breaks) if np.ndim(breaks) == 1 else list(np.ravel(breaks))
    year = first_year(breaks)
    return GivenBreaks(np.unique(as_numbers("breaks", in_years(breaks, year))).tobytes(), year)


def retraced(structure: Structure, params: Any) -> Structure:
    """For the functions as they are now."""
    shape, place = structure.state_shape, int(structure.drift.takes_time)
    (drift, of_drift), (diffusion, of_noise) = (
        trace(name, getattr(structure, name), shape, params) for name in ("drift", "diffusion")
    )
    degrees = degree(of_drift.jaxpr, place), degree(of_noise.jaxpr, place)
    with_time = [of_drift, of_noise] * drift.takes_time
    if structure.ends is not None:
        ends, of_ends = trace("domain", structure.ends, (), params)
        hull, moves = fixed_ends(ends, params)
        structure = dataclasses.replace(structure, ends=ends, domain=hull, moves=moves)
        with_time.append(of_ends)
    breaks, is_complete = find_breaks(with_time, drift.epoch)
    if (given := structure.given_breaks) is not None:
        breaks = np.union1d(breaks, on_clock(np.frombuffer(given.times), given.year, drift.epoch))
    return dataclasses.replace(
        structure,
        drift=drift,
        diffusion=diffusion,
        closed_forms=_traced_forms(structure.closed_forms, params),
        noise_shape=noise_shape(of_drift, of_noise, shape, place),
        additive=degrees[1] == CONSTANT,
        affine=degrees[0] <= AFFINE,
        may_jump=MAY_JUMP in degrees,
        breaks=breaks.tobytes(),
        lacks_breaks=given is None and not is_complete,
        is_constant=max(*degrees, *(degree(program.jaxpr, 0) for program in with_time)) == CONSTANT,
    )


def _traced_forms(forms: ClosedForms, params: Any) -> ClosedForms:
    row, rows = (jax.ShapeDtypeStruct(shape, float_type()) for shape in ((2,), (3, 2)))

    def traced(name: str, function: ByProgram) -> ByProgram:
        if function.is_fixed:
            return function
        key = jax.eval_shape(jax.random.key, 0)
        inputs = {
            "sample_stationary": (key, (2,)),
            "log_transition_density": (row, row, row),
            "step": (key, row, row),
            "bridge": (rows, rows, row, row),
            "potential_bounds": (),
            "spectral_gap": (),
        }
        try:
            return function.traced(*inputs.get(name, (row,)), params)[0]
        except (TypeError, ValueError, LookupError):  # It may still serve outside `jit`, where nothing is kept.
            return function

    given = {name: form for name, form in vars(forms).items() if form is not None}
    return ClosedForms(
        **{name: traced(name, form if isinstance(form, ByProgram) else ByProgram(form)) for name, form in given.items()}
    )
