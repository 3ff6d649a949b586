import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbridge as jb

ROOT = Path(__file__).parents[1]
LAYERS = ["_numerics", "models", "_paths", "_bridges", "_inference", "_edges"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_each_layer_imports_only_from_those_before_it():
    for rank, layer in enumerate(LAYERS):
        for file in (ROOT / "jaxbridge" / layer).glob("*.py"):
            imports = [
                n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom) and n.level == 2
            ]
            used = {(node.module or node.names[0].name).split(".")[0] for node in imports}
            assert used <= {*LAYERS[:rank], "_version"}, file


def test_importing_changes_no_setting_and_float64_works():
    script = """
import jax, numpy as np
before = dict(jax.config.values)
import jaxbridge as jb
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_enable_x64", True)
model = jb.Diffusion(lambda x, p: -0.5 * (x - 1e9), lambda x, p: 1.0)
paths = jb.sample_bridges(jax.random.key(0), model, 1e9, 1e9 + 2, 1, num_samples=10000, num_steps=4).paths
assert paths.dtype == np.float64 and abs(paths[:, 2].mean() - 1e9 - 0.9695) < 0.02
for method in ("approximate", "crossing", "mcwm", "ea1"):
    def draw(key):
        return jb.kernels.draw(key, jb.models.Hyperbolic(), np.zeros(2), 1, 1, method=method, num_steps=5)[0]
    assert jax.eval_shape(draw, jax.random.key(0)).dtype == np.float64
"""
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": str(ROOT)}).returncode == 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert names["jb"] is jb


def test_the_docs_name_only_what_exists_and_all_that_does():
    text = "".join(page.read_text() for page in PAGES)
    for dotted in set(re.findall(r"\bjb\.(\w+(?:\.\w+)?)", text)):
        first, _, second = dotted.partition(".")
        assert hasattr(jb, first) and (not second or hasattr(getattr(jb, first), second)), dotted
    interface = (ROOT / "docs" / "interface.md").read_text()
    public = [*jb.__all__, *jb.models.__all__, *jb.kernels.__all__, *jb.plot.__all__]
    assert not [name for name in public if not re.search(rf"\b{name}\b", interface)]
