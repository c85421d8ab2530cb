"""The course's conventions, its reruns, and proof that its checks can fail."""

import ast
import os
import re
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import pytest

from ivtools import ConfidenceSet, course
from tools import notebooks as tool

PATHS = sorted(tool.lessons(tool.NOTEBOOKS))
NO_DATA = """
from ivtools import datasets

def unavailable():
    raise datasets.DataUnavailable("Could not download the census.")

small = datasets.simulated_census(20_000)
datasets.angrist_krueger, datasets.simulated_census = unavailable, lambda: small
"""


def read(name):
    return nbformat.read(tool.find(name), 4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def printed(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    parts = [output.get("data", {"text/plain": output.get("text", "")}) for output in outputs]
    return "\n".join(each.get("text/markdown", each["text/plain"]) for each in parts)


def up_to(name, words):
    """The first code cells of a notebook, through the one that has these words."""
    notebook = read(name)
    cells = code_cells(notebook)
    notebook.cells = cells[: 1 + next(k for k, cell in enumerate(cells) if words in cell.source)]
    return notebook


def save(notebook, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)
    return path


def python(*arguments, cwd, **variables):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "CI": ""} | variables
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


def nbval(folder, *options, **variables):
    """Each notebook's outcomes under nbval and the course's conftest.py, and pytest's report."""
    shutil.copy(tool.NOTEBOOKS / "conftest.py", folder)
    flags = "--nbval", "--nbval-current-env", "-v", "-rs", "--color=no"
    report = python("-m", "pytest", *flags, *options, cwd=folder, **variables).stdout
    outcomes = {}
    for name, outcome in re.findall(r"(\w+)(?:\.|::)ipynb::Cell \d+ ([A-Z]+)", report):
        outcomes.setdefault(name, []).append(outcome)
    return outcomes, report


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
class TestEveryNotebook:
    def test_checks_each_parameter_first(self, path):
        first, second, *rest = code_cells(read(path.stem))
        assert tool.tagged(first, "parameters")
        assert not any(tool.tagged(cell, "parameters") for cell in [second, *rest])
        # literal_eval refuses a value derived from another, which papermill would leave stale.
        defaults = {
            line.targets[0].id: ast.literal_eval(line.value)
            for line in ast.parse(first.source).body
        }
        calls = [node for node in ast.walk(ast.parse(second.source)) if isinstance(node, ast.Call)]
        (start,) = [call for call in calls if ast.unparse(call.func) == "course.start"]
        assert {keyword.arg for keyword in start.keywords} == set(defaults)

    def test_is_stored_whole_and_clean(self, path):
        notebook = read(path.stem)
        cells = code_cells(notebook)
        assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
        for cell in cells:
            assert not re.search("nbval|raises.exception", cell.source + str(cell.metadata), re.I)
            assert all(output.get("name") != "stderr" for output in cell.outputs)
        assert not re.search(r"Not compared|/tmp/|/home/|it/s|\bnan\b", printed(notebook))
        assert not ("needs_data" in notebook.metadata and "SIMULATED" in printed(notebook))
        assert "jupyter.widget" not in path.read_text("utf-8")
        assert notebook.metadata.kernelspec.name == "python3"

    def test_reads_no_file_by_a_relative_path(self, path):
        code = "\n".join(cell.source for cell in code_cells(read(path.stem)))
        assert not re.search(r"""["']\.\./""", code)

    def test_links_lead_somewhere(self, path):
        notebook = read(path.stem)
        prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        links = re.findall(r"\]\(([\w./-]+\.\w+)[#)]", prose + printed(notebook))
        assert [link for link in links if not (path.parent / link).exists()] == []

    def test_solutions_are_not_needed_by_other_cells(self, path):
        known, hidden = set(), set()
        for cell in code_cells(read(path.stem)):
            nodes = list(ast.walk(ast.parse(cell.source)))
            names = [node for node in nodes if isinstance(node, ast.Name)]
            made = {name.id for name in names if isinstance(name.ctx, ast.Store)}
            made |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
            if tool.tagged(cell, "solution"):
                hidden |= made
            else:
                known |= made
                assert not {name.id for name in names} & (hidden - known)


def test_nbval_catches_each_kind_of_fault(tmp_path):
    def shortened():
        notebook = up_to("06", "course.compare")
        notebook.cells = [cell for cell in notebook.cells if "null_draws" not in cell.source]
        return notebook

    save(shortened(), tmp_path / "intact.ipynb")

    # Within the published tolerance, so that only the stored output can show it.
    library = shortened()
    library.cells[
        1
    ].source += (
        "\nexact = critical_value\ncritical_value = lambda *arguments: 1.001 * exact(*arguments)"
    )
    save(library, tmp_path / "library.ipynb")

    save(shortened(), tmp_path / "other" / "reference.ipynb")
    table = course.published("ayyar_critical_values")
    table.loc[(table.k == 10) & (table.tau == 20), "value"] *= 1.01
    (tmp_path / "other/data/published").mkdir(parents=True)
    table.to_csv(tmp_path / "other/data/published/ayyar_critical_values.csv", index=False)

    stripped = shortened()
    for cell in stripped.cells:
        cell.outputs, cell.execution_count = [], None
    save(stripped, tmp_path / "stripped.ipynb")

    outcomes, report = nbval(tmp_path)
    passed = ["PASSED"] * (len(stripped.cells) - 1)
    assert outcomes == {
        "intact": [*passed, "PASSED"],
        "library": [*passed, "FAILED"],
        "reference": [*passed, "FAILED"],
        "stripped": ["ERROR"] * len(stripped.cells),
    }, report
    for cause in ("Cell outputs differ", "Outside the tolerance", "No stored output"):
        assert cause in report


@pytest.mark.parametrize(("ci", "outcome"), [("", "SKIPPED"), ("true", "ERROR")])
def test_missing_data_skips_but_fails_in_ci(tmp_path, ci, outcome):
    (tmp_path / "no_data.py").write_text(NO_DATA)
    save(up_to("00", "course.start"), tmp_path / "census.ipynb")
    outcomes, report = nbval(tmp_path, "-p", "no_data", CI=ci)
    assert outcomes == {"census": [outcome] * 2}, report
    assert "needs real data. Could not download the census." in report


def test_run_without_data_says_so_first(tmp_path):
    startup = tmp_path / "ipython" / "profile_default" / "startup"
    startup.mkdir(parents=True)
    (startup / "no_data.py").write_text(NO_DATA)
    arguments = tool.__file__, "rerun", "00", "level=0.9", "instruments=30", "--out", "out"
    done = python(*arguments, cwd=tmp_path, IPYTHONDIR=str(tmp_path / "ipython"))
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("SIMULATED DATA")
    for words in ("Could not download", "20,000", "90% set", "00_start_here.html"):
        assert words in done.stdout
    assert "Not compared with Lim" in (tmp_path / "out/00_start_here.html").read_text("utf-8")


def test_plain_papermill_changes_the_results(tmp_path):
    def bias_and_formula(notebook):
        row = re.search(r"\| K = 50 \| (\S+) \| (\S+) \|", printed(notebook))
        return float(row[1]), float(row[2])

    source = save(up_to("01", "Our formula"), tmp_path / "source.ipynb")
    options = "-p", "rho", "-0.8", "-y", "concentration: 5e1"  # YAML leaves 5e1 as text
    done = python("-m", "papermill", source, "rerun.ipynb", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert bias_and_formula(read("01")) == pytest.approx((0.2, 0.2), abs=0.02)
    rerun = nbformat.read(tmp_path / "rerun.ipynb", 4)
    assert bias_and_formula(rerun) == pytest.approx((-0.4, -0.4), abs=0.02)


def test_plain_papermill_refuses_a_misspelt_parameter(tmp_path):
    done = python("-m", "papermill", tool.find("03"), "out.ipynb", "-p", "seeed", 2, cwd=tmp_path)
    assert done.returncode != 0
    assert "no parameter 'seeed'. Did you mean 'seed'?" in done.stderr
    ran = [cell.execution_count for cell in code_cells(nbformat.read(tmp_path / "out.ipynb", 4))]
    assert max(filter(None, ran)) == 3


def test_a_second_refresh_changes_no_byte(tmp_path, monkeypatch):
    path = save(up_to("01", "Our formula"), tmp_path / "notebooks" / "01_short.ipynb")
    monkeypatch.setattr(tool, "NOTEBOOKS", path.parent)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    tool.refresh([], tmp_path / "scratch")
    first = path.read_bytes()
    tool.refresh([], tmp_path / "scratch")
    assert b"image/png" in first
    assert path.read_bytes() == first


def test_a_notebook_is_found_by_number_or_name():
    names = "3", "03", "jackknife_tests", "notebooks/03_jackknife_tests.ipynb"
    assert {tool.find(name).stem for name in names} == {"03_jackknife_tests"}


@pytest.mark.parametrize(
    ("rule", "given", "value"),
    [
        (course.flag, "true", True),
        (course.flag, "False", False),
        (course.real(0, 1), "1e-3", 0.001),
        (course.whole(1), "800", 800),
        (course.one_of(180, 1530), "1530", 1530),
        (course.list_of(course.real()), ["1e-3", 2], [0.001, 2]),
        (course.list_of(course.text), "[clc, jive]", ["clc", "jive"]),
        (course.optional(course.whole()), "None", None),
        (course.optional(course.text), "None", None),
        (course.text, "2020", "2020"),
        (bool, "true", True),
        ((50, None), "800", 800),
        ((0.0, 1), "1e-3", 0.001),
        ([180, 1530], "1530", 1530),
        (course.optional(str), "None", None),
    ],
)
def test_text_becomes_the_value_it_stands_for(rule, given, value, monkeypatch):
    monkeypatch.setattr(course.parameters, "use_style", lambda: None)
    namespace = {"option": given}
    course.start(namespace, option=rule)
    assert namespace["option"] == value
    assert type(namespace["option"]) is type(value)


@pytest.mark.parametrize(
    ("rule", "given"),
    [
        (course.flag, 1),
        ((2, 50), 2.5),
        ((2, 50), 51),
        ((1.0, None), 0.5),
        (int, -1),
        (course.whole(1), True),
        (course.whole(1), 2.5),
        (course.whole(1), "many"),
        (course.real(0, 1), 95),
        (course.real(), "NaN"),
        (course.one_of(180, 1530), 181),
        (course.list_of(course.real()), []),
        (course.list_of(course.real(), 2), "[1, 2, 3]"),
    ],
)
def test_a_bad_value_is_refused_by_name(rule, given):
    with pytest.raises(ValueError, match="The parameter option must be"):
        course.start({"option": given}, option=rule)


@pytest.mark.parametrize(
    "ours",
    [
        (0.1, 0.203),
        (0.1, np.nan),
        0.1,
        ConfidenceSet([], "clc", 0.95, "x"),
        ConfidenceSet([(0.1, 0.2), (3.0, np.inf)], "clc", 0.95, "x"),
    ],
)
def test_side_by_side_tables_fail_on_a_difference(ours):
    course.compare({"set": ((0.1, 0.201), (0.1, 0.2))}, 0.002, source="a paper")
    with pytest.raises(AssertionError, match="Outside the tolerance of a paper: set"):
        course.compare({"set": (ours, (0.1, 0.2))}, 0.002, source="a paper")
    with pytest.raises(AssertionError, match="differ on: set"):
        course.agree({"set": (ours, (0.1, 0.2))})
