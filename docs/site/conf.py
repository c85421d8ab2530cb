"""Sphinx's settings for `make site`. The README is the front page, and notebooks are not rerun."""

import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

from ivtools.course.lessons import THEORY, lessons
from tools.pages import MATHJAX
from tools.website import sections

project = html_title = "ivtools"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "tools.website",
]
root_doc = "README"
include_patterns = [
    "*.md",
    "data/*.md",
    "docs/*.md",
    "docs/reference/*.rst",
    "notebooks/??_*.ipynb",
]
default_role = "code"
smartquotes = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
nb_code_prompt_show, nb_code_prompt_hide = "Show the code", "Hide the code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
add_module_names = napoleon_google_docstring = napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"  # an example's prompts and output
copybutton_selector = "div.highlight pre:not(.cell_output pre)"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["style.css", str(MATHJAX)]
html_css_files = ["style.css"]
mathjax_path = MATHJAX.name

# Every page of docs/, by the reader's task and then in the order in which it is needed.
MANUAL = {
    "Analyse your data": "models choosing data formulas first-stage tables command-line migrating",
    "Allow for your design": "leniency effects-that-differ many-controls-and-clusters",
    "Look up a method": """estimators jackknife-tests jackknife-k homoskedastic-tests glossary
        bibliography""",
    "Learn and teach": "notebooks lecturers",
    "Check and simulate": "size simulation replication performance",
    "Contribute": "developing writing-lessons",
}


def contents():
    """The pages under each caption of the side bar."""
    first, *rest = (f"notebooks/{path.stem}" for path in lessons(ROOT / "notebooks"))
    theory = [name for name in rest if Path(name).name.startswith(THEORY)]
    pages = {
        "Course: theory": [first, *theory],
        "Course: practice": [name for name in rest if name not in theory],
    }
    placed = {name for names in MANUAL.values() for name in names.split()}
    if unplaced := {path.stem for path in (ROOT / "docs").glob("*.md")} - placed:
        raise ValueError(f"Give these pages a place in MANUAL: {', '.join(sorted(unplaced))}")
    pages |= {task: [f"docs/{name}" for name in names.split()] for task, names in MANUAL.items()}
    pages["Check and simulate"].append("data/README")
    pages["Contribute"] += [path.stem for path in ROOT.glob("*.md") if path.stem != root_doc]
    return pages | {"Reference": [f"docs/reference/{name}" for name in sections()]}


def add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in contents().items():
            lines = [
                "",
                "```{toctree}",
                f":caption: '{caption}'",
                ":hidden:",
                "",
                *pages,
                "```",
                "",
            ]
            source[0] += "\n".join(lines)


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
