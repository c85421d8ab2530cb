"""The manual's examples run, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from benchmarks import _page as performance
from benchmarks.harness import load_cases
from ivtools.course import replicated
from replication import evidence

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def links(page):
    """The file and the anchor of each link within the repository. Either may be empty."""
    code_or_formula = r"```.*?```|`[^`\n]*`|\$\$.*?\$\$|\$[^$\n]*\$"
    prose = re.sub(code_or_formula, "", page.read_text("utf-8"), flags=re.DOTALL)
    return re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", prose)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.filterwarnings("ignore::ivtools.errors.IVWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, real_data, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")  # Windows restricts links
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    for code in examples(page):
        real_data(exec, compile(code, page.name, "exec"), namespace)
    plt.close("all")
    assert "ivtools" in namespace or "simulation" in namespace or "Model" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    assert [file for file, _ in links(page) if not (page.parent / file).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    named = [(file or page.name, anchor) for file, anchor in links(page) if anchor]
    assert [link for link in named if link[1] not in anchors(page.parent / link[0])] == []


def test_the_tables_of_the_estimators_page_are_the_stored_results():
    blocks = evidence.of_estimators({"standard_errors": replicated("standard_errors")})
    text = (ROOT / "docs" / "estimators.md").read_text("utf-8")
    assert all(block in text for block in blocks.values()), "Run `python -m replication page`."


def test_the_performance_page_shows_the_stored_result_of_every_case():
    cases, results = load_cases(), performance.stored()
    assert set(results) == set(cases), "Run the new cases with `--write`."
    shown = performance.PAGE.read_text("utf-8")
    assert performance.text(results) == shown, "Run `python -m benchmarks page`."
