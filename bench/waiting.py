"""The first calls of the README's example, with nothing cached.

python bench/waiting.py COMMIT sets an earlier commit's beside them, which needs the git history.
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
    with tempfile.TemporaryDirectory() as earlier:
        folders = {"s": HERE.parent}
        for commit in sys.argv[1:2]:
            archive = subprocess.check_output(["git", "archive", commit, "jaxbridge"], cwd=HERE.parent)
            subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
            folders[commit] = earlier
        turns = [[seconds_in(folder) for folder in folders.values()] for _ in range(ROUNDS)]
    show("The median of five turns", ["call", *folders], list(zip(CALLS, *np.median(turns, axis=0), strict=True)))
