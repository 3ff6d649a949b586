"""Install the last commit as a user would, in an empty environment outside the checkout, and run every example."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(folder: Path, source: str, jax: str | None) -> None:
    def run(program: str, *arguments: object) -> None:
        subprocess.run([folder / "venv" / "bin" / program, *map(str, arguments)], cwd=folder, check=True)

    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    package = "git+" + ROOT.as_uri().replace("///", "//localhost/", 1)  # pip 23 wants a host in `name @ url`
    if source == "wheel":
        run("pip", "wheel", "-q", "--no-deps", package)
        package = next(folder.glob("*.whl")).as_uri()
    pin = [f"jax=={jax}"] if jax else []
    run("pip", "install", "-q", package, *pin)
    run("python", "-c", "import jax, jaxbridge; print('JAX', jax.__version__, jaxbridge.__file__)")

    # These two must work before any extra is installed.
    run("jaxbridge", "demo", "--no-cache")
    run("python", "-c", "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)))

    run("pip", "install", "-q", f"jaxbridge[test,notebooks] @ {package}", *pin)
    for name in ("docs", "notebooks"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / "tests").mkdir()
    for name in ("README.md", "pyproject.toml", "tests/conftest.py", "tests/test_examples.py"):
        shutil.copy(ROOT / name, folder / name)
    run("pytest", "-q", "-n", 2, "-m", "not study")
    run("python", "notebooks/run.py")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", choices=["wheel", "git"], default="wheel")
    parser.add_argument("--jax", help="a version; by default the newest for this Python")
    with tempfile.TemporaryDirectory() as name:
        check(Path(name), **vars(parser.parse_args()))
