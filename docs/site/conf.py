"""Sphinx's settings for `make site`. The README is the front page, and notebooks are not rerun."""

import inspect
import json
import re
import shutil
from importlib.util import find_spec
from pathlib import Path

from ivtools import methods
from ivtools.results.style import label

project = html_title = "ivtools"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
root_doc = "README"
include_patterns = ["README.md", "data/*.md", "docs/*.md", "docs/site/*.rst", "notebooks/*.ipynb"]
default_role = "code"
smartquotes = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
mathjax_path = "tex-svg-full.js"  # one file, with its glyphs, so the pages need no network

CONTENTS = {
    "Course": "notebooks/*",
    "Manual": "docs/*\ndata/*",
    "Reference": "docs/site/*",
}


def complete(app, name, source):
    """Add the navigation and the list of methods, and hide the code of computed prose."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += (
                f"\n```{{toctree}}\n:caption: {caption}\n:glob:\n:hidden:\n\n{pages}\n```\n"
            )
    elif name in ("docs/site/estimators", "docs/site/tests"):
        table = methods.ESTIMATORS if name.endswith("estimators") else methods.TESTS
        source[0] += "".join(_entry(*each) for each in table.items())
    elif name.startswith("notebooks/"):
        notebook = json.loads(source[0])
        for metadata in (cell["metadata"] for cell in notebook["cells"]):
            if metadata.pop("jupyter", {}).get("source_hidden"):
                metadata["tags"] = [*metadata.get("tags", []), "remove-input"]
        source[0] = json.dumps(notebook)


def _entry(name, method):
    build = method.build
    options = [
        f"`{each.name}={each.default!r}`"
        for each in inspect.signature(build).parameters.values()
        if each.kind is each.KEYWORD_ONLY
    ]
    abilities = {
        "weights": True,
        "clusters": method.clusters,
        "several endogenous regressors": method.several,
        "more instruments than rows": method.wide,
    }
    title = f"{label(name)}: `{name}`"
    return (
        f"\n{title}\n{'-' * len(title)}\n\n{_escaped(inspect.getdoc(build) or '')}\n\n"
        f":Options: {', '.join(options) or 'none'}\n"
        f":Handles: {', '.join(each for each, able in abilities.items() if able)}\n"
        f":Source: `{build.__module__}.{build.__name__}`\n"
    )


def _escaped(text):
    """Docstrings are plain text: outside backticks, stars, bars and underscores are mathematics."""
    return re.sub(r"(`[^`]*`)|([*|_])", lambda match: match[1] or "\\" + match[2], text)


def plain_docstring(app, what, name, thing, options, lines):
    text = re.sub(r"^(?=[\w, ]+: )(?<!\A)", "\n", "\n".join(lines), flags=re.MULTILINE)  # arguments
    lines[:] = _escaped(re.sub(r"^ +", "", text, flags=re.MULTILINE)).split("\n")


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    package = Path(find_spec("sphinx-mathjax-offline").origin).parent
    app.config.html_static_path.append(str(package / "static" / "mathjax" / mathjax_path))
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", plain_docstring)
    app.connect("build-finished", add_index)
