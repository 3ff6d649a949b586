import ast
import collections
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxbridge"
LAYERS = [
    *["_version", "_runtime", "_numerics", "_sde", "_scalar", "_boundaries", "_tables", "_general"],
    *["_marching", "_passage", "models", "_paths"],
    *["_bridges/methods", "_bridges/planning", "_bridges/execution", "_bridges", "_observations"],
    *(
        f"_inference/{name}"
        for names in (
            "filtering volatility problem trials densities local panels splicing results fits em gibbs",
            "smoothing search residuals misfit imputation likelihoods profiles maximisers samplers verbs",
        )
        for name in names.split()
    ),
    "_inference",
    *["_io", "_plot", "plot", "observe", "kernels", "numpyro", "_cli"],
]
# What the folders inside a layer share. These come before those folders.
SHARED = {"_bridges/request", "_inference/parameters", "_inference/rounding", "_inference/unbounded"}


def rank(module):
    """The place of the innermost layer that holds `module`, a path inside the package."""
    layer = max((name for name in LAYERS if f"{module}/".startswith(f"{name}/")), key=len)
    inner = [index for index, name in enumerate(LAYERS) if name.startswith(f"{layer}/")]
    return inner[0] - 0.5 if module in SHARED else LAYERS.index(layer)


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            folder = file.parents[node.level - 1].relative_to(PACKAGE)
            yield from ((folder / (node.module or name.name).replace(".", "/")).as_posix() for name in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "jaxbridge" not in ast.unparse(node), file


def test_each_layer_imports_only_from_those_before_it():
    folders = {file.parent.relative_to(PACKAGE).as_posix() for file in PACKAGE.rglob("__init__.py")}
    assert folders - {"."} <= set(LAYERS)
    for file in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*.py")):
        own = rank(file.relative_to(PACKAGE).with_suffix("").as_posix())
        assert not [module for module in imports_of(file) if rank(module) > own], file


def test_no_two_classes_have_one_name():
    nodes = (node for file in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(file.read_text())))
    names = collections.Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert len(names) > 200 and not [name for name, count in names.items() if count > 1]


def test_no_verb_or_driver_asks_what_kind_of_model_it_has():
    files = [file for name in ("verbs", "maximisers", "samplers") for file in PACKAGE.glob(f"_inference/{name}/*.py")]
    asks = re.compile(r"\b(is_general|is_linear|reflects|may_jump)\(|\.(closed_forms|dimension)\b")
    assert len(files) > 20 and not [file.name for file in files if asks.search(file.read_text())]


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
