"""Sphinx's settings."""

from importlib.resources import files

import jaxbridge

project = html_title = "jaxbridge"
release = jaxbridge.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "docs.builder.markup",
]
exclude_patterns = [".build", "notebooks/downloads"]
default_role = "literal"
smartquotes_action = "D"  # dashes only: "auto" and the like are copied into code

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # make gallery stores the outputs
nb_merge_streams = True
nb_code_prompt_show = "Show how to install"

autodoc_typehints = "none"
autosummary_generate = False
napoleon_numpy_docstring = napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
# Not every system has a font for mathematics. ziamath ships STIX Two Math.
html_static_path = ["static", str(files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf")]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
