"""The manual says all that there is and nothing else, and its build refuses what it should."""

import ast
import dataclasses
import json
import re
from pathlib import Path

import pytest

import jaxbridge as jb
from docs.builder import docstrings, gallery, reference

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
SOURCES = [ast.parse(file.read_text()) for file in ROOT.glob("jaxbridge/**/*.py")]


def texts_in(tree):
    return [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)]


def test_the_pages_name_only_what_exists_and_all_that_does():
    text = "".join(page.read_text() for page in PAGES)
    for dotted in set(re.findall(r"\bjb\.(\w+(?:\.\w+)?)", text)):
        first, _, second = dotted.partition(".")
        assert hasattr(jb, first) and (not second or hasattr(getattr(jb, first), second)), dotted
    interface = (ROOT / "docs" / "interface.md").read_text()
    public = [name for module in docstrings.MODULES for name in module.__all__]
    assert not [name for name in public if not re.search(rf"\b{name}\b", interface)]
    grouped = " ".join(reference.GROUPS.values()).split()
    assert sorted(grouped) == sorted(name for name in jb.__all__ if callable(getattr(jb, name)))


def test_the_page_of_warnings_quotes_the_library_and_misses_no_status_or_plain_warning():
    page = (ROOT / "docs" / "warnings.md").read_text()
    assert not [status for status in jb.Status if f"| `{status.name}` | {status.value} |" not in page]
    quotes, texts = re.findall(r"“(.*?)”", page), [text for tree in SOURCES for text in texts_in(tree)]
    assert quotes and not [quote for quote in quotes if not any(quote in text for text in texts)]
    calls = [node for tree in SOURCES for node in ast.walk(tree) if isinstance(node, ast.Call)]
    messages = ["".join(texts_in(call)) for call in calls if getattr(call.func, "id", "") == "warn"]
    assert not [text for text in messages if text.count(" ") > 5 and not any(quote in text for quote in quotes)]


def test_every_work_that_a_docstring_cites_is_listed():
    listed = (ROOT / "docs" / "references.md").read_text().split("\n- ")
    for value in docstrings.documented().values():
        for author, year in re.findall(r"([A-Z][\w-]+)\s+\((\d{4})\)", value.__doc__):
            assert any(author in entry and f"({year})" in entry for entry in listed), (author, year)


def test_all_public_names_are_documented():
    assert {"jaxbridge.fit", "jaxbridge.Diffusion.with_params", "jaxbridge.Fit.aic"} <= set(docstrings.documented())
    assert docstrings.faults() == []


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (jb.residuals.__doc__, "", "has no docstring"),
        (" model:", " modle:", "does not describe model under Args"),
        (" model:", " gone:", "describes gone, which it does not take"),
        ("Returns:", "Gives:", "has no Returns"),
        ("Raises:", "Errors:", "has no Raises"),
        (">>>", "", "has no Example"),
    ],
    ids=range(6),
)
def test_a_gap_in_a_docstring_is_found(old, new, fault, monkeypatch):
    monkeypatch.setattr(jb.residuals, "__doc__", jb.residuals.__doc__.replace(old, new))
    assert f"jaxbridge.residuals {fault}." in docstrings.faults()


def test_a_new_public_name_without_a_docstring_is_found(monkeypatch):
    monkeypatch.setattr(jb, "Result", dataclasses.make_dataclass("Result", ["size"]), raising=False)
    monkeypatch.setattr(jb, "__all__", [*jb.__all__, "Result"])
    assert "jaxbridge.Result does not describe size under Attributes." in docstrings.faults()


@pytest.mark.parametrize(
    ("link", "sound"),
    [
        ("[a](other.md#a-part)", True),
        ("[a](other.md#no-part)", False),
        ("[a](#no-part)", False),
        ("[a](missing.md)", False),
        ("![a](missing.png)", False),
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # between Sphinx and its extensions
def test_a_broken_link_fails_the_build(link, sound, tmp_path):
    pages = pytest.importorskip("docs.builder.pages", exc_type=ModuleNotFoundError)
    (tmp_path / "index.md").write_text(f"# Home\n\n{link} $x^2$\n\n```{{toctree}}\nother\n```\n")
    (tmp_path / "other.md").write_text("# Other\n\n## A part\n")
    assert pages.render(tmp_path, tmp_path / "site") == sound
    assert "<msup>" in (tmp_path / "site" / "index.html").read_text()


def test_the_gallery_refuses_a_notebook_that_has_not_been_run(tmp_path):
    notebook = json.loads(next(ROOT.glob("notebooks/*.ipynb")).read_text())
    next(cell for cell in notebook["cells"] if cell["cell_type"] == "code")["execution_count"] = None
    (tmp_path / "fresh.ipynb").write_text(json.dumps(notebook))
    with pytest.raises(SystemExit, match="make gallery"):
        gallery.write(tmp_path, tmp_path)


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.name)
def test_a_notebook_stores_no_path_or_address(file):
    outputs = [output for cell in json.loads(file.read_text())["cells"] for output in cell.get("outputs", [])]
    text = json.dumps([output.get("text") or output["data"]["text/plain"] for output in outputs])
    assert outputs and not re.search(r"/\w+/\w+|://", text)
