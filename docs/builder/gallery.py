"""The gallery: the notebooks with their stored outputs, and a page with a picture from each."""

import base64
import json
from pathlib import Path


def write(notebooks: Path, folder: Path) -> None:
    (folder / "notebooks").mkdir()
    files = sorted(notebooks.glob("*.ipynb"), key=lambda file: (len(file.stem.partition("_")[0]), file.stem))
    cards = "\n".join(_card(file, folder / "notebooks") for file in files)
    contents = "".join(f"notebooks/{file.stem}\n" for file in files)
    (folder / "notebooks.md").write_text(
        "# Gallery\n\nDownload a notebook to run it; on Colab, tell its first cell where to install from. The "
        f"outputs here come from two CPU threads.\n\n:::::{{container}} gallery\n{cards}:::::\n\n"
        f"```{{toctree}}\n:hidden:\n\n{contents}```\n",
        encoding="utf-8",
    )


def _card(file: Path, folder: Path) -> str:
    """Copy a notebook, with a link to download it, and give its entry in the gallery."""
    notebook = json.loads(file.read_text(encoding="utf-8"))
    code = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]
    pictures = [output["data"]["image/png"] for output in outputs if "image/png" in output.get("data", {})]
    if not pictures or not all(cell["execution_count"] for cell in code):
        raise SystemExit(f"{file.name} has a cell that has not been run, or no picture. Run make gallery.")
    (folder / f"{file.stem}.png").write_bytes(base64.b64decode("".join(pictures[0])))
    (folder / "downloads").mkdir(exist_ok=True)
    (folder / "downloads" / file.name).write_bytes(file.read_bytes())
    opening = notebook["cells"][0]["source"]
    opening.append(f"\n\n{{download}}`Download this notebook <downloads/{file.name}>`")
    (folder / file.name).write_text(json.dumps(notebook), encoding="utf-8")
    title = opening[0].strip("# \n")
    return f"[![](notebooks/{file.stem}.png){title}](notebooks/{file.name})\n"
