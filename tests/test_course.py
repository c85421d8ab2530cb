"""The ways to open the course: a written copy, sliders, pages and slides."""

import ast
import re
import shutil
import sys

import matplotlib
import nbformat
import pytest
from jupyter_client.manager import run_kernel
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from ivtools import course
from ivtools.cli import main
from ivtools.course.lessons import HOME, is_prose, lessons, tagged, without_prose
from tools import pages, website

PATHS = lessons(HOME / "notebooks")


def test_the_order_of_reading(tmp_path):
    for number in range(21):
        (tmp_path / f"{number:02}_topic.ipynb").touch()
    order = [int(path.name[:2]) for path in lessons(tmp_path)]
    assert order == [0, 18, *range(1, 8), 19, *range(8, 18), 20]


def test_a_copy_differs_from_the_course_only_in_its_links(tmp_path):
    assert main(["course", str(tmp_path)]) == 0
    for path in PATHS:
        copy = (tmp_path / path.name).read_text("utf-8")
        assert copy == path.read_text("utf-8").replace("](../", "](")
    manual = (tmp_path / "docs" / "notebooks.md").read_text("utf-8")
    assert "[Start here](../00_start_here.ipynb)" in manual
    guide = (tmp_path / "docs" / "writing-lessons.md").read_text("utf-8")
    assert "`[lesson 3](03_jackknife_tests.ipynb)`" in guide


def test_handouts_keep_the_exercises_and_drop_the_solutions(tmp_path):
    course.write(tmp_path, handouts=True)
    for path in PATHS:
        whole, handout = nbformat.read(path, 4), nbformat.read(tmp_path / path.name, 4)
        nbformat.validate(handout)
        kept = [cell.id for cell in handout.cells if cell.source != "# Your answer"]
        assert kept == [cell.id for cell in whole.cells if not tagged(cell, "solution")]
        marks = "".join("s" if tagged(cell, "solution") else " " for cell in whole.cells)
        assert len(handout.cells) - len(kept) == len(marks.split())
        assert "*Solution" not in nbformat.writes(handout)


def test_a_second_copy_keeps_a_students_work(tmp_path, capsys):
    first, second, *_ = course.write(tmp_path)
    assert main(["course", str(tmp_path)]) == 0
    first.write_text("my answers")
    second.unlink()
    assert main(["course", str(tmp_path)]) == 1
    assert first.name in capsys.readouterr().err
    assert first.read_text() == "my answers" and not second.exists()
    assert main(["course", str(tmp_path), "--overwrite"]) == 0
    assert nbformat.read(first, 4).cells


def test_the_originals_and_files_are_refused_as_folders(tmp_path):
    with pytest.raises(ValueError, match="holds the originals"):
        course.write(HOME / "notebooks")
    (tmp_path / "notes").touch()
    with pytest.raises(NotADirectoryError, match="is a file"):
        course.write(tmp_path / "notes")


def test_tables_load_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(course.published("lim_census")) > 0
    with pytest.raises(FileNotFoundError, match="Did you mean 'chao_tables'"):
        course.replicated("chao_table")


SLIDER = """
from ivtools import course
seen = []
course.slider(lambda K=70, rho=0, n=5: seen.append((K, rho, n)), K=(1, 50), rho=(-.9, .9), n=[1, 9])
"""
MOVE = """
import gc, ipywidgets
(box,) = [each for each in gc.get_objects() if type(each) is ipywidgets.interactive]
box.children[1].value = 0.5
assert seen[-1] == (70, 0.5, 5), seen
"""


def test_a_slider_is_a_widget_only_for_a_front_end():
    def shown(code, front_end):
        messages = []
        reply = kernel.execute_interactive(code, allow_stdin=front_end, output_hook=messages.append)
        assert reply["content"]["status"] == "ok", reply["content"]
        return str([each["content"] for each in messages if each["msg_type"] == "display_data"])

    with run_kernel() as kernel:
        still = shown(SLIDER + "assert seen == [(70, 0, 5)]", front_end=False)
        assert "widget" not in still and "Run this cell in Jupyter" in still
        assert "widget-view" in shown(SLIDER, front_end=True)
        shown(MOVE, front_end=True)


@pytest.mark.parametrize("ranges", [{"k": (1, 2)}, {"K": (2, 1)}, {"K": 3}])
def test_a_bad_slider_fails_without_a_front_end_too(ranges):
    with pytest.raises(ValueError, match="needs an argument k|Give K as"):
        course.slider(lambda K=1: None, **ranges)


def test_computed_prose_is_shown_once():
    verdict = 'if F > 10:\n    say(f"{F} is large")\nelse:\n    course.say("small")'
    assert is_prose(new_code_cell(verdict))
    assert without_prose(f'F = 3\nsay(f"""{{F}}\nis F""")\n{verdict}') == "F = 3"
    assert without_prose("for F in Fs:\n    say(f'{F}')\n    G = F") == "for F in Fs:\n    G = F"
    assert without_prose("F = 3\nverdict = 'large' if F > 10 else 'small'") == "F = 3"
    shown = without_prose("try:\n    fit()\nexcept ValueError:\n    say(\n'x')")
    assert shown == "try:\n    fit()\nexcept ValueError:\n    ...  # a remark for the reader"
    for code in ("model.fit?", "F = 3; say('x')"):
        assert without_prose(code) == code


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_no_lesson_shows_a_computed_paragraph_as_code(path):
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "code" and not is_prose(cell):
            assert not re.search(r"\bsay\(\s*f", shown := without_prose(cell.source))
            ast.parse(shown.replace("?", ""))  # what is left can be copied and run


def test_equations_part_only_outside_groups():
    assert website.side_by_side(r"a = \{1\}, \qquad b \rightarrow 2") == [
        r"a = \{1\},",
        r"b \rightarrow 2",
    ]
    for tex in (r"\left(a \quad b\right)", r"\begin{cases} a \quad b \end{cases}", r"{a \quad b}"):
        assert website.side_by_side(tex) == [tex]


def test_pages_and_decks_fetch_nothing():
    notebook = nbformat.read(PATHS[3], 4)
    for html in (pages.page(notebook, "A lesson", ".."), pages.deck(notebook)):
        assert "MathJax" in html
        assert not re.search(r"<(script|link|img)[^>]*(src|href)=\"(?!data:)", html)


def test_a_deck_takes_results_and_figures_and_leaves_the_rest():
    figure = new_output("display_data", {"image/png": "AAAA"})
    cells = [
        new_markdown_cell("# Title\n\n**The question?** Opening words."),
        new_markdown_cell(
            "## Bias\n\nAn aside. By Lim et al. It is\n\n$$\nb\n$$\n\nwhere b. More."
        ),
        new_markdown_cell("> **Result.** It grows."),
        new_code_cell("draw()", outputs=[figure]),
        new_markdown_cell("Chosen words.", metadata={"tags": ["slide"]}),
        new_markdown_cell("- Unwanted", metadata={"tags": ["no-slide"]}),
        new_markdown_cell("- Answer", metadata={"tags": ["solution"]}),
        new_markdown_cell("## References\n\n- Bekker"),
    ]
    html = pages.deck(new_notebook(cells=cells))
    shown = html[html.index("<section>") : html.index("</section>\n</div>")]
    for words in ("The question?", "By Lim et al. It is", "where b.", "It grows", "AAAA", "Chosen"):
        assert words in shown
    for words in ("Opening", "aside", "More", "draw", "Unwanted", "Answer", "Bekker"):
        assert words not in shown


def test_what_jupyterlab_leaves_behind_is_no_part_of_the_course(tmp_path, monkeypatch):
    clean = [path.name for path in course.write(tmp_path / "clean")]
    home = tmp_path / "clone"
    for name in ("notebooks", "docs", "data"):
        shutil.copytree(HOME / name, home / name)
    for name in (
        "notebooks/Untitled1.ipynb",
        "notebooks/00_start_here-Copy1.ipynb",
        "docs/untitled.md",
        "docs/figures/.ipynb_checkpoints/lim_a1-checkpoint.png",
        "data/.ipynb_checkpoints/mine-checkpoint.csv",
        "data/published/Untitled Folder/Untitled.ipynb",
    ):
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).write_bytes(b"{}")
    monkeypatch.setattr("ivtools.course.lessons.HOME", home)
    assert [path.name for path in course.write(tmp_path / "out", handouts=True)] == clean
    out, expected = ({x.name for x in (tmp_path / name).rglob("*")} for name in ("out", "clean"))
    assert out == expected


def test_parameters_are_read_without_yaml(monkeypatch):
    monkeypatch.setitem(sys.modules, "yaml", None)
    given = {"a": "[ar, 'c, d', two words]", "b": "yes", "c": "[1e-3, null]", "d": "[no,TRUE]"}
    numbers = course.list_of(course.optional(float))
    with matplotlib.rc_context():
        course.start(given, a=course.list_of(str), b=bool, c=numbers, d=course.list_of(bool))
    assert list(given.values()) == [["ar", "c, d", "two words"], True, [1e-3, None], [False, True]]
