"""Timing and printing, and the tests' reference cases, for all benchmarks."""

import platform
import re
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

from jaxbridge._bridges.planning.recent import forget_plans
from jaxbridge._runtime.devices import core_count

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent / "tests"))  # for `cases`, which the scripts import after this module

KEY = jax.random.key(0)


def peak_mebibytes():
    """Of this process. On Linux `ru_maxrss` would start from the peak of its parent."""
    if sys.platform == "linux":
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def seconds(function):
    """The time of a call, planning included."""
    forget_plans()
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def timed(function, repeats=4):
    """The time of a first call, the best of `repeats` more, and the result."""
    first, result = seconds(function)
    return first, min(seconds(function)[0] for _ in range(repeats)), result


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def markdown(header, rows):
    def cell(value):
        if not isinstance(value, float | np.floating):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def show(title, header, rows):
    print(f"\n{title}\n\n{markdown(header, rows)}", flush=True)


def show_hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    devices = jax.local_devices()
    print(
        f"{(names or [platform.machine()])[0]}, {core_count()} threads; "
        f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}"
    )
