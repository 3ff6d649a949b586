"""Compile the library's accelerator programs for a T4, print what they would cost, and fail if one exceeds its limits.

python bench/gpu_audit.py [NAME ...] audits only the programs named. `make gpu-audit` sets up the compiler.
"""

import functools
import math
import sys
from typing import NamedTuple

import numpy as np
from common import KEY, show
from gpu_costs import cost_on_t4

import jaxbridge as jb
from jaxbridge._runtime import shaped_for

from cases import PLAIN_OU

MILLION, TIMES = 10**6, np.arange(10_001) / 10


class Limits(NamedTuple):
    launches: int
    waits: int
    depth: int = 0
    moved: float = math.inf  # this and the next are in multiples of the output
    scratch: float = math.inf
    overhead: float = 1  # the share of launches and waits in the implied time


def bridges(method, model=PLAIN_OU, end=0.0, samples=MILLION, steps=100):
    def draw(key):
        drawn = jb.sample_bridges(key, model, 0.0, end, 1.0, num_samples=samples, num_steps=steps, method=method)
        return drawn.paths, drawn.status

    return draw, KEY


def traced_bridges(planned):
    plan = jb.plan_bridges(PLAIN_OU, 0.0, 0.0, 1.0, num_samples=MILLION) if planned else None
    return (
        lambda key, model: jb.sample_bridges(key, model, 0.0, 0.0, 1.0, num_samples=MILLION, plan=plan).paths,
        KEY,
        PLAIN_OU,
    )


PROGRAMS = {
    "default": (functools.partial(bridges, "auto"), Limits(1000, 4, moved=10, scratch=4)),
    "default, traced model, plan": (functools.partial(traced_bridges, True), Limits(1000, 4, moved=10, scratch=4)),
    "default, traced model, no plan": (functools.partial(traced_bridges, False), Limits(1000, 4, 1)),
    "default, 4,096 intervals of 10,000 steps": (
        functools.partial(bridges, "auto", end=np.linspace(-1, 1, 4096), samples=1, steps=10_000),
        Limits(1000, 4, scratch=4),
    ),
    "analytic": (functools.partial(bridges, "analytic", jb.models.OrnsteinUhlenbeck(0.5)), Limits(1000, 4, scratch=4)),
    "lattice": (functools.partial(bridges, "lattice"), Limits(1500, 4, scratch=4)),
    "lattice, 64 intervals": (
        functools.partial(bridges, "lattice", end=np.linspace(-1, 1, 64), samples=1000),
        Limits(1500, 4),
    ),
    "approximate": (functools.partial(bridges, "approximate"), Limits(3000, 20, 1, scratch=4, overhead=0.25)),
    "crossing": (functools.partial(bridges, "crossing"), Limits(30000, 200, 2, scratch=4, overhead=0.25)),
    "mcwm, 10,000": (functools.partial(bridges, "mcwm", samples=10_000), Limits(30000, 200, 2)),
    "ea1": (functools.partial(bridges, "ea1", jb.models.Hyperbolic()), Limits(30000, 200, 2, scratch=4)),
}


def audit(name):
    """A row of the table, and the limits that the program exceeds."""
    make, limits = PROGRAMS[name]
    with shaped_for("gpu"):
        function, *inputs = make()
    cost = cost_on_t4(function, *inputs)
    overhead = cost.overhead_seconds / cost.seconds
    found = Limits(
        cost.launches, cost.waits, cost.depth, cost.moved / cost.output, cost.scratch / cost.output, overhead
    )
    faults = [
        f"{name}: {k} is {x:,.2f}, over {most}"
        for k, x, most in zip(Limits._fields, found, limits, strict=True)
        if x > most
    ]
    faults += [f"{name}: an open loop stands inside a loop over time"] * cost.open_in_time
    sizes = [x / 2**20 for x in (cost.output, cost.scratch, cost.moved)]
    return [name, *found[:3], *sizes, 1000 * cost.seconds, f"{overhead:.0%}"], faults


if __name__ == "__main__":
    rows, faults = zip(*(audit(name) for name in PROGRAMS if name in (sys.argv[1:] or PROGRAMS)), strict=True)
    header = [
        "program",
        "launches",
        "host waits",
        "open depth",
        "output MiB",
        "scratch MiB",
        "moved MiB",
        "implied ms",
        "overhead",
    ]
    show("Compiled for a T4, not measured", header, rows)
    sys.exit("\n".join(sum(faults, [])) or 0)
