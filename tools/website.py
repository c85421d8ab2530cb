"""The site's Sphinx extension: each notebook as a lesson, and a page for each public name."""

import inspect
import re
import shutil
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from pkgutil import resolve_name
from textwrap import indent
from typing import NamedTuple

import nbformat
from docutils import nodes
from nbformat.v4 import new_markdown_cell
from sphinx.ext.napoleon import Config, NumpyDocstring

from ivtools import manual, methods
from ivtools.course.lessons import is_prose, tagged, without_prose
from ivtools.results.style import label

_TEX_TOKENS = re.compile(r"\\q?quad\b|\\(?:begin|end|left|right)\b|\\.|[{}]")
# Outside autodoc, Sphinx would print its "param" and "type" fields as they are.
PLAIN_FIELDS = Config(napoleon_use_param=False, napoleon_use_rtype=False)


def as_lesson(app, name, source):
    if not name.startswith("notebooks/"):
        return
    notebook = nbformat.reads(source[0], 4)
    title, _, opening = notebook.cells[0].source.partition("\n")
    download = f"{{download}}`Download this lesson as a notebook </{name}.ipynb>`"
    notebook.cells[0].source = f"{title}\n\n{download}\n{opening}"
    cells = []
    for is_solution, run in groupby(notebook.cells, lambda cell: tagged(cell, "solution")):
        shown = [_for_reading(cell) for cell in run]
        if is_solution:
            start = new_markdown_cell('<details class="solution"><summary>Solution</summary>')
            shown[0].source = shown[0].source.removeprefix("*Solution.* ")
            shown = [start, *shown, new_markdown_cell("</details>")]
        cells += shown
    notebook.cells = cells
    source[0] = nbformat.writes(notebook)


def _for_reading(cell):
    if is_prose(cell):
        cell.metadata = {"tags": ["remove-input"]}
    elif cell.cell_type == "code":
        cell.source = without_prose(cell.source)
        if tagged(cell, "setup") or "course.start(" in cell.source:
            cell.metadata = {"tags": ["hide-input"]}
    return cell


def let_equations_wrap(app, doctree):
    """Set equations that stand side by side as separate ones, which a narrow screen can stack."""
    for equation in list(doctree.findall(nodes.math_block)):
        parts = side_by_side(equation.astext())
        if len(parts) > 1 and not equation.get("label"):
            blocks = [nodes.math_block(tex, tex, **equation.attributes) for tex in parts]
            equation.replace_self(nodes.container("", *blocks, classes=["equations"]))


def side_by_side(tex):
    r"""The parts of a formula between each `\quad` or `\qquad` that stands in no group."""
    parts, depth, start = [], 0, 0
    for token in _TEX_TOKENS.finditer(tex):
        if token[0] in ("{", r"\begin", r"\left"):
            depth += 1
        elif token[0] in ("}", r"\end", r"\right"):
            depth -= 1
        elif token[0] == "\\\\" and depth == 0:
            return [tex]  # the author has chosen the lines
        elif token[0].endswith("quad") and depth == 0:
            parts.append(tex[start : token.start()])
            start = token.end()
    return [part.strip() for part in (*parts, tex[start:]) if part.strip()]


class Page(NamedTuple):
    name: str
    title: str
    doc: str
    body: str


def sections() -> dict[str, tuple[str, list[Page]]]:
    """The title and the pages of each part of the reference."""
    estimators = [_method(*row) for row in methods.ESTIMATORS.items()]
    tests = [_method(*row) for row in methods.TESTS.items()]
    models = sorted(_public("ivtools"), key=lambda page: page.title != "Model")
    return {
        "models": ("Models and results", models),
        "estimators": ("Estimators", estimators),
        "tests": ("Tests and confidence sets", tests),
        "datasets": ("Data sets", list(_public("ivtools.datasets"))),
        "simulation": (
            "Simulations",
            [*_public("ivtools.simulation"), *_public("ivtools.simulation.designs")],
        ),
        "course": ("Notebooks", list(_public("ivtools.course"))),
    }


def _method(name: str, method: methods.Method) -> Page:
    code = indent("\n".join(manual.calls(name)), "   ")
    doc = inspect.getdoc(method.build) or ""
    summary, _, rest = as_rst(doc).partition("\n\n")
    body = (
        f"{summary}\n\n.. code-block:: python\n   :class: call\n\n{code}\n\n"
        f"**Handles** {manual.abilities(method)}.\n\n"
        f"{str(NumpyDocstring(rest, PLAIN_FIELDS)).replace(':returns:', ':Returns:')}\n\n"
        f".. rubric:: Notation\n\n{_escaped(manual.NOTATION)}"
    )
    return Page(name, f"{label(name)} (`{name}`)", doc, body)


def _public(module: str) -> Iterator[Page]:
    for name in resolve_name(module).__all__:
        if not inspect.ismodule(resolve_name(f"{module}:{name}")):
            yield _named(module, name)


def _named(module: str, name: str) -> Page:
    thing = resolve_name(f"{module}:{name}")
    path, doc = f"{module}.{name}", inspect.getdoc(thing) or ""
    if inspect.isclass(thing):
        is_result = thing.__module__.startswith("ivtools.results")  # which users do not construct
        body = f".. autoclass:: {path}{'()' if is_result else ''}\n   :members:\n"
        body += "   :inherited-members: BaseException, tuple, dict\n"
    elif callable(thing):
        body = f".. autofunction:: {path}\n"
    else:  # a constant has no docstring of its own, so its module's Attributes describe it
        found = re.search(rf"(?m)^{name} : .*\n((?: +.*\n?)+)", resolve_name(module).__doc__ or "")
        doc = inspect.cleandoc(found[1]) if found else ""
        keys = ", ".join(f"`{key}`" for key in thing) if isinstance(thing, dict) else ""
        doc = doc or f"A table with the keys {keys}."
        body = f".. py:data:: {path}\n\n{indent(as_rst(doc), '   ')}\n"
    return Page(path, name, doc, body)


def as_rst(docstring: str) -> str:
    """Docstrings are plain text: outside backticks, stars, bars and underscores are mathematics.

    An indented paragraph before the first section is a formula, and keeps its lines.
    """
    lines, section, previous, in_formula = [], "", "", False
    for line in docstring.split("\n"):
        if re.fullmatch(r"-{3,}", line):
            section = previous
        is_free_text = section in ("", "Notes")
        if is_free_text and line.startswith("  ") and not previous.strip() and not in_formula:
            lines += ["::", ""]
            in_formula = True
        elif line and not line.startswith(" "):
            in_formula = False
        is_argument = section == "Parameters" and not line.startswith(" ")
        is_verbatim = in_formula or is_argument or section in ("Examples", "See Also")
        lines.append(line if is_verbatim else _escaped(line))
        previous = line
    return "\n".join(lines)


def _escaped(line: str) -> str:
    return re.sub(r"(`[^`]*`|^\s*\* )|([*|]|_\b)", lambda found: found[1] or "\\" + found[2], line)


def write_pages(app):
    folder = Path(app.srcdir, "docs", "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()

    def write(name, title, body):
        (folder / f"{name}.rst").write_text(f"{title}\n{'=' * len(title)}\n\n{body}\n", "utf-8")

    for section, (title, pages) in sections().items():
        table, tree = ".. list-table::\n\n", ".. toctree::\n   :hidden:\n\n"
        for page in pages:
            # `Table` and `table` must not share a file where names ignore case.
            name = f"{section}-{page.name.rpartition('.')[2]}"
            name += "-class" if name != name.lower() else ""
            write(name, page.title, page.body)
            summary = _escaped(" ".join(page.doc.split("\n\n")[0].split()))
            table += f"   * - :doc:`{name}`\n     - {summary}\n"
            tree += f"   {name}\n"
        write(section, title, f"{table}\n{tree}")


def plain_docstring(app, what, name, thing, options, lines):
    lines[:] = as_rst("\n".join(lines)).split("\n")


def setup(app):
    app.connect("source-read", as_lesson)
    app.connect("doctree-read", let_equations_wrap)
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", plain_docstring, priority=400)  # before napoleon
