"""All benchmarks, or those named: python bench/run.py [speed waiting ...]."""

import subprocess
import sys

from common import HERE

PARTS = [
    "speed",
    "intervals",
    "waiting",
    "scale",
    "methods",
    "fitting",
    "panels",
    "integrated",
    "spacing",
    "general",
    "transitions",
    "hidden",
    "boundaries",
    "passage",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown parts: {', '.join(unknown)}. The choices are: {', '.join(PARTS)}.")
    # A process for each part keeps compile times honest, and leaves a GPU free for it.
    subprocess.run([sys.executable, "-c", "import common; common.show_hardware()"], cwd=HERE, check=True)
    for part in sys.argv[1:] or PARTS:
        subprocess.run([sys.executable, HERE / f"{part}.py"], check=True)
