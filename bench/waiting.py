"""The first calls of the README's example, with nothing cached, beside an earlier commit's.

python bench/waiting.py [COMMIT] compares with release 0.2.0 by default. It needs the git history.
"""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np
from common import HERE, show

ROUNDS = 5
EXAMPLE = """
import json, time, jax, numpy as np, jaxbridge as jb

def timed(call):
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    seconds.append(time.perf_counter() - began)
    return result

key, seconds = jax.random.key(0), []
for samples, length in [(10_000, 1000), (13_000, 1040)]:
    well = jb.Diffusion(lambda x, p: p["a"] * x - x**3, lambda x, p: p["sigma"], {"a": 1.0, "sigma": 0.8})
    timed(lambda: jb.sample_bridges(key, well, -1.0, 1.0, 2.0, num_samples=samples, progress=False))
    times = np.arange(length) / 10
    values = jb.simulate(key, well, 1.0, times)[0]
    timed(lambda: jb.fit(key, well.with_params(a=2.0, sigma=2.0), times, values, progress=False))
print(json.dumps(seconds))
"""
CALLS = [
    "first bridges",
    "first fit",
    "bridges again, with new lambdas and another count",
    "fit again, on 1,040 values",
]


def seconds_in(folder):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return json.loads(subprocess.check_output([sys.executable, "-c", EXAMPLE], cwd=folder, env=environment))


if __name__ == "__main__":
    commit = sys.argv[1] if len(sys.argv) > 1 else "fc877f8"
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "jaxbridge"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        turns = np.array([[seconds_in(folder) for folder in (HERE.parent, earlier)] for _ in range(ROUNDS)])
    columns = *np.median(turns, axis=0), np.median(turns[:, 0] / turns[:, 1], axis=0)
    show("Seconds, the median of five turns", ["call", "now", commit, "ratio"], list(zip(CALLS, *columns, strict=True)))
