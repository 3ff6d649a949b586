"""Compiling and running the samplers in C and CUDA."""

import functools
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import HERE

MODELS = ["ornstein_uhlenbeck", "hyperbolic", "double_well", "cir"]  # in the order of vector.h
_TEMPORARY = tempfile.TemporaryDirectory()
FOLDER = Path(_TEMPORARY.name)


@functools.cache
def _program(source, model):
    flags = f"-O3 -DMODEL={MODELS.index(model)} -DHYPERBOLIC={int(model == 'hyperbolic')}"
    if source.endswith(".cu"):
        command = f"nvcc {flags} -use_fast_math -arch=native"
    else:
        command = f"cc {flags} -march=native -ffast-math -fopenmp"
        command += " -mprefer-vector-width=512" * (source == "vector.c" and platform.machine() == "x86_64")
    subprocess.run([*command.split(), HERE / source, "-o", program := FOLDER / f"{source}_{model}", "-lm"], check=True)
    return program


def run_c(source, model, *arguments):
    """The numbers that it prints, of which the first is its bridges a second."""
    return [float(word) for word in subprocess.check_output([_program(source, model), *map(str, arguments)]).split()]


def run_vector(model, start, end, duration, count, source="vector.c"):
    """Bridges a second, their mean at the midpoint, and the share given up."""
    np.stack(np.broadcast_arrays(start, end, duration), -1).astype(np.float32).tofile(FOLDER / "intervals")
    return run_c(source, model, FOLDER / "intervals", count)
