"""Every example in the pages and the docstrings runs as written, alone and in an empty folder."""

import doctest
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxbridge as jb
from docs.builder.docstrings import documented

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]
DOCSTRINGS = {name: value.__doc__ for name, value in documented().items() if ">>>" in (value.__doc__ or "")}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.pages
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert names["jb"] is jb


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_the_example_of_a_docstring_prints_what_it_shows(name, tmp_path, monkeypatch):
    if name == "jaxbridge.enable_compilation_cache":  # it must outlast neither the test nor its folder
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    example, report = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {}, name, None, 0), []
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert attempted and not failed, "".join(report)
