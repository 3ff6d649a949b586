"""Run every notebook from top to bottom, in an empty folder. JAXBRIDGE_SMALL=1 shrinks them."""

import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path):
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(nbformat.read(path, 4), timeout=900, resources={"metadata": {"path": folder}}).execute()
    print(f"{path.name} ran in {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    if os.environ.get("JAXBRIDGE_SMALL"):  # small runs are all compilation, so spend little on it
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")
    with ProcessPoolExecutor(2) as pool:
        list(
            pool.map(
                run,
                map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(Path(__file__).parent.glob("*.ipynb")),
            )
        )
