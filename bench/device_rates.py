"""The timings of `gpu_check.py`: each public function here prints a table."""

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, seconds, show, timed
from intervals import batches, matching_step

import jaxbridge as jb
from jaxbridge._runtime import on_cpu

import hidden_cases
from cases import PLAIN_OU, exact_series

COUNT = 2**14 if on_cpu() else 2**20


def one_pair():
    """Beside the rate at which the device could write the paths, if it did nothing else."""
    array, copy = jnp.ones(256 * COUNT), jax.jit(lambda x: x + 1)
    bandwidth = 2 * array.nbytes / timed(lambda: copy(array), 10)[1]
    rows = []
    for method, count in [("auto", COUNT), ("auto", 8 * COUNT), ("lattice", COUNT), ("approximate", COUNT)]:
        options = {"num_samples": count, "method": method, "progress": False}
        first, best, _ = timed(lambda own=options: jb.sample_bridges(KEY, PLAIN_OU, 0, 0, 1, **own).status)
        rows.append([method, f"{count:,}", first, 1000 * best, count / best, f"{404 * count / best / bandwidth:.1%}"])
    header = ["method", "bridges", "first call, s", "ms", "bridges/s", "of the bandwidth"]
    show(f"OU 0 → 0 in 100 steps, planning included. A copy moves {bandwidth / 1e9:,.0f} GB/s", header, rows)


def different_intervals():
    batches(COUNT, "vector.c" if on_cpu() else "vector.cu")


def bridge_matching():
    matching_step()


def likelihood():
    times = np.arange(COUNT // 100) / 10
    values = exact_series("ou", 0, times, 0.5, 0.0, 1.0)
    plan = jb.plan_likelihood(PLAIN_OU, times, values, num_samples=64)
    score = jax.jit(jax.grad(lambda model: jb.log_likelihood(KEY, model, times, values, plan=plan)))
    first, best, _ = timed(lambda: score(PLAIN_OU))
    show(f"A likelihood's gradient over {len(times):,} values", ["first call, s", "ms"], [[first, 1000 * best]])


def _filter(name, case):
    planning, score = seconds(lambda: hidden_cases.planned_score(case))
    first, best, _ = timed(lambda: score(case.model), 2)
    show(f"A likelihood's gradient by {name}", ["plan, s", "first call, s", "ms"], [[planning, first, 1000 * best]])


def kalmans_gradient():
    case = hidden_cases.noisy_double_well()
    model = hidden_cases.ou({"theta": 0.3, "mu": 0.0, "sigma": 0.7, "tau": 0.3})
    _filter("Kalman's filter, 600 rows", case._replace(model=model))


def lattices_gradient():
    _filter("the lattice, for the noisy double well, 600 rows", hidden_cases.noisy_double_well())


def volatilitys_gradient():
    days = 250 if on_cpu() else 2515
    _filter(f"the lattice, for Heston's model, {days:,} prices", hidden_cases.index_prices(days))


def particles_gradient():
    rows = 30 if on_cpu() else 300
    _filter(f"particles, for FitzHugh-Nagumo, {rows} rows", hidden_cases.neuron(rows=rows))
