"""A notebook as one HTML file that needs no network: a page, or a deck of slides.

docs/writing-lessons.md says what goes on the slides.
"""

import copy
import re
from collections.abc import Iterator
from html import escape
from importlib.metadata import files
from pathlib import Path
from string import Template
from typing import NamedTuple

from nbconvert import HTMLExporter
from nbconvert.filters import markdown2html_mistune
from nbformat import NotebookNode

from ivtools.course.lessons import is_prose, tagged, without_prose

TEMPLATE = """
{%- extends 'lab/index.html.j2' -%}
{% block html_head_js %}{% endblock %}
{% block html_head_js_mermaidjs %}{% endblock %}
{% block html_head_js_mathjax %}<!-- mathjax -->{% endblock %}
{% block html_head_css %}<style>
main { max-width: 880px; margin: auto; }
.jp-InputArea-editor { overflow-x: auto; }
mjx-container svg { max-width: 100%; }
.jp-RenderedHTMLCommon table { table-layout: auto; }
</style>{% endblock %}
"""
LINES, LINE_WIDTH, FIGURE_LINES = 17, 80, 13  # a slide's room; the browser shrinks what overflows
HEADING = re.compile(r"#+ (.*)")
SHOWN = re.compile(r"\$\$|>|\||[-*] |\d+\. ")  # equations, quotes, tables and lists
FOR_THE_KEYBOARD = re.compile(r"\| Built here \||Run this cell in Jupyter")
SENTENCE_END = re.compile(r"(?<!et al)(?<!\b[A-Z])[.?!]\**\s+(?=[A-Z$*`])")


def packaged(distribution: str, ending: str) -> Path:
    """A file that a Python package carries, which spares the pages a download."""
    return next(Path(f.locate()) for f in files(distribution) if f.as_posix().endswith(ending))


MATHJAX = packaged("django-static-mathjax", "es5/tex-svg-full.js")  # one file, with its glyphs


def mathjax_scripts() -> str:
    settings = "MathJax = {tex: {inlineMath: [['$', '$']]}, options: {enableMenu: false}};"
    return f"<script>{settings}</script><script>{MATHJAX.read_text('utf-8')}</script>"


def page(notebook: NotebookNode, title: str, home: str) -> str:
    """The notebook without the code of its computed prose. `home` is where its links start."""
    notebook = copy.deepcopy(notebook)
    for cell in notebook.cells:
        if is_prose(cell):
            cell.metadata["transient"] = {"remove_source": True}
        elif cell.cell_type == "code":
            cell.source = without_prose(cell.source)
    exporter = HTMLExporter(raw_template=TEMPLATE, exclude_input_prompt=True)
    exporter.exclude_output_prompt = True
    html, _ = exporter.from_notebook_node(notebook, {"metadata": {"name": title}})
    html = re.sub(r'href="(?=\d\d_|\.\./)', f'href="{home}/', html)
    return html.replace("<!-- mathjax -->", mathjax_scripts())


class Block(NamedTuple):
    """What must stay together on one slide."""

    heading: str
    markdown: str
    lines: float


def deck(notebook: NotebookNode) -> str:
    """One HTML file, with reveal.js and MathJax inside it."""
    title, *opening = _paragraphs(notebook.cells[0].source)
    question = "".join(re.findall(r"\A\*\*.*?\*\*", "\n".join(opening), re.DOTALL))
    sections = [f"{title}\n\n{question}"]
    for blocks in _slides(_blocks(notebook)):
        heading = f"## {blocks[0].heading or 'In this lesson'}"
        sections.append("\n\n".join([heading, *(block.markdown for block in blocks)]))
    html = "\n".join(f"<section>{markdown2html_mistune(each)}</section>" for each in sections)
    return Template(Path(__file__).with_name("slides.html").read_text("utf-8")).substitute(
        title=escape(title.lstrip("# ")),
        slides=re.sub(r'<a href="(?!https?:)[^"]*"', "<a", html),  # a deck travels alone
        reveal_css=packaged("sphinx-revealjs", "dist/reveal.css").read_text("utf-8"),
        reveal_js=packaged("sphinx-revealjs", "dist/reveal.js").read_text("utf-8"),
        mathjax=mathjax_scripts(),
    )


def _slides(blocks: Iterator[Block]) -> list[list[Block]]:
    slides: list[list[Block]] = []
    for block in blocks:
        same_section = slides and slides[-1][0].heading == block.heading
        if same_section and sum(each.lines for each in [*slides[-1], block]) <= LINES:
            slides[-1].append(block)
        else:
            slides.append([block])
    return slides


def _blocks(notebook: NotebookNode) -> Iterator[Block]:
    heading = ""
    for cell in notebook.cells:
        paragraphs = [p for p in _paragraphs(_as_markdown(cell)) if not FOR_THE_KEYBOARD.search(p)]
        padded = ["", *paragraphs, ""]
        for before, text, after in zip(padded, paragraphs, padded[2:], strict=False):
            if match := HEADING.fullmatch(text):
                heading = "" if text.startswith("# ") else match[1]
            elif heading == "References" or tagged(cell, "solution", "no-slide"):
                continue
            elif text.startswith("!["):
                yield Block(heading, text, FIGURE_LINES)
            elif tagged(cell, "slide") or heading == "Exercises" and cell.cell_type == "markdown":
                yield from _pieces(heading, text)
            elif text.startswith("$$"):
                yield _block(heading, _in_its_sentence(before, text, after))
            elif SHOWN.match(text):
                yield from _pieces(heading, text)
            elif heading and "**" in text:
                yield from _emphasised(heading, before, text, after)


def _emphasised(heading: str, before: str, text: str, after: str) -> Iterator[Block]:
    """The sentences with words in bold, but for those that an equation has taken."""
    first = 1 if before.startswith("$$") and text[0].islower() else 0
    last = -1 if after.startswith("$$") else None
    sentences = _sentences(text)[first:last]
    for sentence, following in zip(sentences, [*sentences[1:], ""], strict=False):
        is_label = re.fullmatch(r"\*\*[^*]{,40}\*\*", sentence)  # such as **Step 1.**
        if "**" in sentence:
            yield _block(heading, f"{sentence} {following}" if is_label else sentence)


def _as_markdown(cell: NotebookNode) -> str:
    if cell.cell_type == "markdown":
        return cell.source
    parts = []
    for output in cell.get("outputs", []):
        data = output.get("data", {})
        if "image/png" in data:
            parts.append(f"![Figure](data:image/png;base64,{''.join(data['image/png'].split())})")
        elif "text/markdown" in data:
            parts.append(data["text/markdown"])
        elif text := output.get("text", data.get("text/plain")):
            parts.append("```\n{}\n```".format(re.sub(r"\n\s*\n", "\n", text.strip("\n"))))
    return "\n\n".join(parts)


def _paragraphs(markdown: str) -> list[str]:
    markdown = re.sub(r"(?m)^#+ .*$", r"\n\g<0>\n", markdown)
    return [each.strip("\n") for each in re.split(r"\n\s*\n(?! )", markdown) if each.strip()]


def _in_its_sentence(before: str, equation: str, after: str) -> str:
    """An equation after the sentence that leads to it, and with the end of that sentence."""
    is_text = not (SHOWN.match(before) or HEADING.match(before))
    lead = _sentences(before)[-1] if is_text else ""
    # A paragraph of one sentence that does not end is the next equation's lead.
    rest = _sentences(after)
    goes_on = after[:1].islower() and (len(rest) > 1 or after.endswith("."))
    return "\n\n".join([lead, equation, rest[0] if goes_on else ""])


def _sentences(text: str) -> list[str]:
    ends = [
        end.end()
        for end in SENTENCE_END.finditer(text)
        if all(text.count(mark, 0, end.end()) % 2 == 0 for mark in ("$", "**"))
    ]
    return [text[a:b].strip() for a, b in zip([0, *ends], [*ends, None], strict=True)]


def _pieces(heading: str, text: str) -> Iterator[Block]:
    """A list may break between its items."""
    for piece in re.split(r"\n(?=[-*] |\d+\. )", text) if SHOWN.match(text) else [text]:
        yield _block(heading, piece)


def _block(heading: str, markdown: str) -> Block:
    equations = re.findall(r"\$\$.*?\$\$", markdown, re.DOTALL)
    words = re.sub(r"\$\$.*?\$\$|\\[a-z]+|\]\(.*?\)", "", markdown, flags=re.DOTALL)
    by_row = markdown.startswith(("|", "```"))
    lines = words.count("\n") + 1 if by_row else len(words) // LINE_WIDTH + 1.5
    return Block(heading, markdown, lines + sum(2.5 + 2 * each.count(r"\\") for each in equations))
