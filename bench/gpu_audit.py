"""Compile the accelerator's programs for a T4, print their costs, and fail if one exceeds its limits.

Run it by `make gpu-audit`, which fetches the compiler.
"""

import argparse
import contextlib
import functools
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from common import KEY, show
from gpu_costs import cost_on_t4

import jaxbridge as jb
from jaxbridge._general import batches, pilots
from jaxbridge._inference.em import weighing
from jaxbridge._inference.samplers import gibbs
from jaxbridge._inference.smoothing import block_sampler, smoother
from jaxbridge._observations import Integrated, Series
from jaxbridge._runtime import shaped_for

from boundary_cases import BRANCHING, NEUTRAL, branching_panel
from cases import PLAIN_CIR, PLAIN_OU, exact_series
from general_cases import LOG_LINEAR, log_linear_series
from hidden_cases import index_prices, neuron, noisy_double_well, sunspots
from passage_cases import LAPSE, MONKEY

MILLION, TIMES = 10**6, np.arange(10_001) / 10
PREDATION, PAIR = (jb.models.LotkaVolterra(), [71, 79], [97, 72], 1.0), jb.models.MultivariateOU()


class Limits(NamedTuple):
    """With each open loop counted for one round."""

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


def different_intervals(model, traced=True):
    """With ends that are known only when the program runs, or with ends that it is compiled for."""
    columns = np.random.default_rng(0).uniform(0.1, 2, (3, MILLION)).astype(np.float32)

    def draw(key, given):
        drawn = jb.sample_bridges(key, model, *(given if traced else columns), num_samples=1)
        return drawn.paths, drawn.status

    return draw, KEY, columns


class _Caught(BaseException):
    """Ends a call once the program wanted has been seen."""


def first_call(module, name, verb):
    """The first call that `verb()` makes of a compiled function, as a function of its arrays and those arrays."""
    original = getattr(module, name)
    with mock.patch.object(module, name, side_effect=_Caught) as spy, contextlib.suppress(_Caught):
        verb()
    leaves, structure = jax.tree.flatten(spy.call_args.args)
    places = [i for i, leaf in enumerate(leaves) if hasattr(leaf, "dtype")]

    def run(*arrays):
        given = dict(zip(places, arrays, strict=True))
        return original(*jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return run, *(leaves[i] for i in places)


def series():
    return TIMES, exact_series("ou", 0, TIMES, 0.5, 0.0, 1.0)


def likelihood_gradient():
    data = series()
    plan = jb.plan_likelihood(PLAIN_OU, *data, num_samples=64)
    return jax.grad(lambda model, key: jb.log_likelihood(key, model, *data, plan=plan)), PLAIN_OU, KEY


def unplanned_gradient():
    values = exact_series("cir", 0, TIMES, 0.5, 2.0, 0.7)
    return jax.grad(lambda model: jb.log_likelihood(KEY, model, TIMES, values)), PLAIN_CIR


def e_step(part):
    return first_call(weighing, part, lambda: jb.m_step(jb.e_step(KEY, PLAIN_OU, *series())))


def gibbs_sweep():
    run, *inputs = first_call(gibbs, "run_sweeps", lambda: jb.sample_posterior(KEY, PLAIN_OU, *series()))
    return run, *inputs[:-2], inputs[-2][:1], inputs[-1]


def integrated_sweep(count):
    edges = np.arange(count + 1.0)
    values = jb.simulate_integrated(KEY, PLAIN_OU, edges, noise_variance=0.1, num_steps=4)[0]
    data = Integrated(lambda x, p: x, 0.1**0.5).table([Series(edges, values)])
    _, hidden = smoother.prepare(PLAIN_OU, np.float32(0.1), data, 8, "auto")
    own, offsets = jax.jit(block_sampler.approximation)(hidden), np.zeros((64, *hidden.centre.shape), np.float32)
    state = block_sampler.Blocks(offsets, offsets[..., 0])
    return block_sampler._sweep, np.zeros(2, np.uint32), own, state, np.float32(11), np.float32(0)


def general_bridges(model, *interval, traced=False):
    options = {"num_samples": MILLION, "num_steps": 20}
    plan = jb.plan_bridges(model, *interval, **options) if traced else None

    def draw(key, given):
        drawn = jb.sample_bridges(key, given if traced else model, *interval, plan=plan, **options)
        return drawn.paths, drawn.status

    return draw, KEY, model


def general_gradient(model, times, values):
    plan = jb.plan_likelihood(model, times, values, num_samples=256)
    return jax.grad(lambda model, key: jb.log_likelihood(key, model, times, values, plan=plan)), model, KEY


def hidden_gradient(make):
    case = make()
    plan = jb.plan_likelihood(*case.data, **case.options)

    def height(model, key):
        return jb.log_likelihood(key, model, *case.data[1:], **case.options, plan=plan)

    return jax.grad(height), case.model, KEY


def survey_block(module, name):
    return first_call(module, name, lambda: jb.plan_bridges(jb.models.FitzHughNagumo(), [0, 0], [0, 0.1], 0.05))


def general_paths():
    return lambda key: jb.simulate(key, PREDATION[0], PREDATION[1], TIMES[:21], num_samples=MILLION, substeps=2), KEY


def absorbed_paths():
    return lambda key: jb.simulate(key, NEUTRAL, 0.1, np.linspace(0, 2, 21), num_samples=MILLION), KEY


def absorbed_bridges():
    return lambda key: jb.sample_bridges(key, NEUTRAL, 0.1, 1.0, 2.0, num_samples=MILLION).paths, KEY


def absorbed_gradient():
    data = branching_panel(0, 500, 21, 0.5, -0.1, 1.0)
    plan = jb.plan_likelihood(BRANCHING, *data)
    return jax.grad(lambda model: jb.log_likelihood(KEY, model, *data, plan=plan)), BRANCHING


def trials_gradient():
    known = {"coh": np.random.default_rng(0).uniform(0, 0.5, 2600)}
    trials = jax.device_get(jb.simulate_passage(KEY, MONKEY, 0.0, known=known, delay="delay"))
    options = {"observation": jb.observe.Passage(0.0, delay="delay", lapse=LAPSE), "known": known}
    plan = jb.plan_likelihood(MONKEY, *trials, **options)
    return jax.grad(lambda model: jb.log_likelihood(KEY, model, *trials, **options, plan=plan)), MONKEY


def simulated_trials():
    return lambda key: jb.simulate_passage(key, MONKEY, 0.0, num_samples=MILLION), KEY


def program(make, *inputs, **options):
    return functools.partial(make, *inputs, **options)


# The limits that are no promises leave a third of room.
LONG_PATHS = {"end": np.linspace(-1, 1, 4096), "samples": 1, "steps": 10_000}  # by default they read the table
PROGRAMS = {
    "default": (program(bridges, "auto"), Limits(1000, 4, moved=10, scratch=4)),
    "default, traced model and a plan": (program(traced_bridges, True), Limits(1000, 4, moved=10, scratch=4)),
    "default, traced model and no plan": (program(traced_bridges, False), Limits(2800, 7, 1, scratch=4)),
    "default, 4,096 paths of 10,000 steps": (program(bridges, "auto", **LONG_PATHS), Limits(480, 0, scratch=4)),
    "guided, the same": (program(bridges, "guided", **LONG_PATHS), Limits(85, 0, scratch=4)),
    "different intervals, OU": (program(different_intervals, PLAIN_OU), Limits(2000, 4)),
    "different intervals, double well": (program(different_intervals, jb.models.DoubleWell()), Limits(2000, 4)),
    "different intervals, CIR": (program(different_intervals, PLAIN_CIR), Limits(2000, 4)),
    "different intervals, fixed ends": (program(different_intervals, PLAIN_CIR, traced=False), Limits(2000, 4)),
    "analytic": (program(bridges, "analytic", jb.models.OrnsteinUhlenbeck(0.5)), Limits(440, 0, scratch=4)),
    "lattice": (program(bridges, "lattice"), Limits(1500, 4, scratch=4)),
    "lattice, 64 intervals of 1,000": (
        program(bridges, "lattice", end=np.linspace(-1, 1, 64), samples=1000),
        Limits(1500, 4),
    ),
    "approximate": (program(bridges, "approximate"), Limits(410, 3, 1, scratch=4, overhead=0.25)),
    "crossing": (program(bridges, "crossing"), Limits(1400, 16, 2, scratch=4, overhead=0.25)),
    "mcwm, 256": (program(bridges, "mcwm", samples=256), Limits(3900, 6, 2)),
    "ea1": (program(bridges, "ea1", jb.models.Hyperbolic()), Limits(1330, 6, 2, scratch=4)),
    "likelihood gradient": (likelihood_gradient, Limits(225, 0)),
    "likelihood gradient, CIR with no plan": (unplanned_gradient, Limits(3500, 6)),
    "E-step, geometry": (program(e_step, "geometry_and_slopes"), Limits(35, 0)),
    "E-step, 16 bridges an interval": (program(e_step, "_over_tiles"), Limits(24, 0)),
    "Gibbs sweep": (gibbs_sweep, Limits(310, 0)),
    "integrated sweep, 1,000": (program(integrated_sweep, 1000), Limits(140, 0)),
    "integrated sweep, 10,000": (program(integrated_sweep, 10_000), Limits(165, 0)),
    "linear, two components": (program(general_bridges, PAIR, [0, 0], [1, 1], 1.0), Limits(730, 0)),
    "particles, traced model and a plan": (program(general_bridges, *PREDATION, traced=True), Limits(2600, 0)),
    "particles, guides": (program(survey_block, batches, "_guide_block"), Limits(910, 0)),
    "particles, pilot that moves routes": (program(survey_block, pilots, "_pilot_block"), Limits(520, 0)),
    "particles, likelihood gradient": (
        program(general_gradient, LOG_LINEAR, *log_linear_series(500, 0.1)),
        Limits(2900, 0),
    ),
    "linear, likelihood gradient": (program(general_gradient, PAIR, *log_linear_series(500, 0.1)), Limits(950, 0)),
    "simulate, two components": (general_paths, Limits(550, 0)),
    "hidden, Kalman's gradient": (program(hidden_gradient, sunspots), Limits(2000, 0)),
    "hidden, lattice's gradient": (program(hidden_gradient, noisy_double_well), Limits(2000, 0)),
    "hidden, volatility's gradient": (program(hidden_gradient, index_prices), Limits(2000, 0)),
    "hidden, particles' gradient": (program(hidden_gradient, neuron), Limits(120_000, 3, 1)),
    "absorbed, simulate": (absorbed_paths, Limits(820, 0)),
    "absorbed, bridges": (absorbed_bridges, Limits(2850, 0)),
    "absorbed, likelihood gradient": (absorbed_gradient, Limits(78_000, 27, 1)),
    "trials, likelihood gradient": (trials_gradient, Limits(49_000, 0)),
    "trials, simulate": (simulated_trials, Limits(200, 2, 1)),
}
UNCOUNTED = ["absorbed, likelihood gradient"]  # Its open loop is inside a float64 call, where rounds cannot be counted.


def audit(name, with_rounds):
    """A row of the table, and the limits that the program exceeds."""
    make, limits = PROGRAMS[name]
    with shaped_for("gpu"):
        function, *inputs = make()
    once, cost = cost_on_t4(function, inputs, with_rounds and name not in UNCOUNTED)
    ratios = once.moved / once.output, once.scratch / once.output, once.overhead_seconds / once.seconds
    found = zip(Limits._fields, (once.launches, once.waits, once.depth, *ratios), limits, strict=True)
    faults = [f"{name}: {field} is {value:,.2f}, over {most}" for field, value, most in found if value > most]
    faults += [f"{name}: an open loop stands inside a loop over time"] * once.open_in_time
    sizes = [size / 2**20 for size in (cost.output, cost.scratch, cost.moved)]
    share = f"{cost.overhead_seconds / cost.seconds:.0%}"
    return [name, cost.launches, cost.waits, cost.depth, *sizes, 1000 * cost.seconds, share], faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROGRAMS), help="the programs to audit; all by default")
    parser.add_argument("--one-round", action="store_true", help="count open loops once, which needs no CPU run")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(functools.partial(audit, with_rounds=not arguments.one_round), arguments.names)
    rows, faults = zip(*results, strict=True)
    sizes = [f"{name} MiB" for name in ("output", "scratch", "moved")]
    header = ["program", "launches", "host waits", "open depth", *sizes, "implied ms", "overhead"]
    show("Compiled for a T4 and estimated, not measured", header, rows)
    sys.exit("\n".join(sum(faults, [])) or 0)
