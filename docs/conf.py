"""Sphinx's settings. The sources stay in place, so their links also work in the repository."""

import importlib.metadata
import re
from typing import Any

project = "cesjax"
release = importlib.metadata.version("cesjax")
html_title, html_theme, html_show_copyright = f"cesjax {release}", "furo", False
html_static_path, html_css_files = ["static"], ["wide.css"]

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs", "docs/*", "notebooks", "notebooks/*.ipynb"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks

default_role = "literal"
autodoc_typehints = "none"  # the docstrings say it in words, where ArrayLike would fill a line
autodoc_preserve_defaults = True
napoleon_use_ivar = True

_CONTENTS = {
    "Start": "notebooks/1_start problems check notebooks/0_rounds",
    "Guides": "simulators jax random pest likelihoods forecasts reuse fields populations",
    "Examples": "notebooks/[6-9]_* notebooks/10_* notebooks/[2-5]_*",
    "Reference": "api reference files glossary julia ./CHANGELOG",
    "Methods and figures": "methods figures speed",
    "Development": "contributing architecture",
}


def _add_contents(app: Any, name: str, source: list[str]) -> None:
    """Give the README the site's sidebar, which would only clutter it in the repository."""
    for caption, pages in _CONTENTS.items() if name == root_doc else ():
        paths = "\n".join(x.removeprefix("./") if "/" in x else f"docs/{x}" for x in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{paths}\n```\n"


def _as_rst(app: Any, kind: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, an indented paragraph is a formula, and a bar is an absolute value."""
    in_formula = False
    for index, line in enumerate(lines):
        in_formula = line.startswith("    ") and (in_formula or not lines[index - 1])
        if in_formula and not lines[index - 1]:
            lines[index - 1] = "\0"
        elif not in_formula and not re.match(r"\s*(>>>|\.\.\.)", line):
            lines[index] = line.replace("|", r"\|")
    lines[:] = "\n".join(lines).replace("\0", "\n::\n").split("\n")


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _as_rst, priority=400)  # before napoleon's
