"""`python -m docs.builder` writes the site to build/docs, and fails on any fault in it."""

import sys
import tempfile
from pathlib import Path

from . import docstrings, pages

ROOT = Path(__file__).parents[2]

if faults := docstrings.faults():
    sys.exit("\n".join(faults))
with tempfile.TemporaryDirectory() as folder:
    pages.gather(ROOT, Path(folder))
    if not pages.render(Path(folder), ROOT / "build" / "docs"):
        sys.exit("The manual has the faults above.")
print("The manual is in build/docs/index.html")
