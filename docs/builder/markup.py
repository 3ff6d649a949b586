"""A Sphinx extension: mathematics as MathML, plain signatures, and public names as links to the reference."""

import inspect
import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

from .docstrings import signature_of

_PREFIXES = "jaxbridge.", "jaxbridge.models.", "jaxbridge.observe.", "jaxbridge.kernels."
_OTHER_NAMES = "docs/coming-from", "docs/code-map"  # their bare words name other packages' calls, or files


def setup(app: Sphinx) -> dict[str, bool]:
    # Browsers typeset MathML themselves, so the site needs no script from elsewhere, and works offline.
    app.add_html_math_renderer("mathml", (_inline_formula, None), (_displayed_formula, None))
    app.connect("autodoc-process-signature", _plain_signature)
    app.connect("doctree-resolved", _link_names)
    app.connect("doctree-resolved", _link_references)
    return {"parallel_read_safe": True}


def _mathml(latex: str, display: str) -> str:
    # The font's primes are raised already, so as superscripts they would all but vanish.
    return convert(latex.replace("''", "″").replace("'", "′"), display=display)


def _inline_formula(writer: Any, node: nodes.math) -> None:
    writer.body.append(_mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def _displayed_formula(writer: Any, node: nodes.math_block) -> None:
    writer.body.extend(_mathml(line, "block") for line in node.astext().split("\n\n") if line.strip())
    raise nodes.SkipNode


def _plain_signature(app: Sphinx, kind: str, name: str, value: Any, *others: Any) -> tuple[str, None] | None:
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    is_result = inspect.isclass(value) and "Args:" not in (value.__doc__ or "")
    return ("" if is_result else re.sub(r"<function .*? at \w+>", "...", str(signature_of(value)))), None


def _link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Link `fit`, `jb.fit`, `Fit.summary`, `CIR` and the like, except where the word names an argument."""
    objects = app.env.domains["py"].data["objects"]
    arguments = {name.astext() for one in tree.findall(addnodes.desc_parameter) for name in one.children[:1]}
    for literal in list(tree.findall(nodes.literal)):
        word = literal.astext().partition("(")[0]
        if word in arguments or isinstance(literal.parent, nodes.reference | nodes.title):
            continue
        if page in _OTHER_NAMES and not word.startswith("jb."):
            continue
        word = word.removeprefix("jb.").removeprefix("jaxbridge.")
        # Words such as `step` and `paths` mean a function of a module only after its name.
        prefixes = _PREFIXES if word[:1].isupper() else _PREFIXES[:1]
        target = next((objects[prefix + word] for prefix in prefixes if prefix + word in objects), None)
        if target and target.docname != page:
            literal.replace_self(make_refnode(app.builder, page, target.docname, target.node_id, literal.deepcopy()))


def _link_references(app: Sphinx, tree: nodes.document, page: str) -> None:
    """A docstring gives only authors and years, so its heading leads to the full list."""
    for heading in tree.findall(nodes.rubric):
        if heading.astext() == "References":
            heading[:] = [make_refnode(app.builder, page, "docs/references", None, nodes.Text("References"))]
