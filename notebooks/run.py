"""Run notebooks from top to bottom, each in an empty folder. JAXBRIDGE_SMALL=1 shrinks them."""

import argparse
import functools
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path, store: bool) -> None:
    began, notebook = time.perf_counter(), nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    if store:
        nbformat.write(tidied(notebook), path)
    print(f"{path.name} ran in {time.perf_counter() - began:.0f} s", flush=True)


def tidied(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Of what went to stderr only the warnings stay, without their paths: the rest is progress bars."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                output.text = "".join(re.findall(r"\w+Warning: .*\n", output.text))
                if not output.text:
                    cell.outputs.remove(output)
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="keep the outputs; one runs at a time, for true timings")
    arguments = parser.parse_args()
    if os.environ.get("JAXBRIDGE_SMALL"):  # small runs are all compilation, so spend little on it
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")
    with ProcessPoolExecutor(1 if arguments.store else 2) as pool:
        list(pool.map(functools.partial(run, store=arguments.store), arguments.paths))
