"""Gathers the pages in one folder, laid out as in the repository so that their links hold, and renders them."""

import shutil
from pathlib import Path

from sphinx.cmd.build import build_main

from . import gallery, reference

# A page that is missing here fails the build.
CONTENTS = {
    "Start": ["docs/quickstart", "notebooks", "docs/coming-from"],
    "Guides": [
        "docs/which-method",
        "docs/bridge-matching",
        "docs/fitting",
        "docs/general-models",
        "docs/hidden-states",
        "docs/panels",
        "docs/jax",
        "docs/boundaries",
        "docs/first-passage",
        "docs/combinations",
        "docs/files",
        "docs/large-jobs",
        "docs/warnings",
    ],
    "Reference": ["docs/interface"],
    "Background": ["docs/mathematics", "docs/paper", "docs/benchmarks", "docs/references"],
    "Development": ["CONTRIBUTING", "docs/code-map"],
}


def gather(root: Path, folder: Path) -> None:
    shutil.copytree(root / "docs", folder / "docs", ignore=shutil.ignore_patterns("builder"))
    shutil.copy(root / "CONTRIBUTING.md", folder)
    gallery.write(root / "notebooks", folder)
    contents = CONTENTS | {"Reference": CONTENTS["Reference"] + reference.write(folder / "reference")}
    trees = "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(names) + "\n```\n"
        for caption, names in contents.items()
    )
    (folder / "index.md").write_text((root / "README.md").read_text(encoding="utf-8") + trees, encoding="utf-8")


def render(folder: Path, output: Path) -> bool:
    """Whether Sphinx found nothing to warn of, such as a link to a page, a heading or a picture that is not there."""
    shutil.rmtree(output, ignore_errors=True)
    settings, scratch = Path(__file__).parent, folder / ".build" / "doctrees"
    return not build_main(["-W", "-q", "-c", str(settings), "-d", str(scratch), str(folder), str(output)])
