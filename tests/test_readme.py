"""The README's figures are those that the library and the stored results give."""

import json
import re
from pathlib import Path

from ivtools import Model

ROOT = Path(__file__).resolve().parent.parent
README = (ROOT / "README.md").read_text(encoding="utf-8")
CENSUS, EXAMINERS = re.findall(r'"(l\w+ ~ [^"]+)"', README)


def test_the_census_report(census):
    (shown,) = re.findall(r"(?s)```text\n(.*?)```", README)
    assert str(Model.from_formula(CENSUS, census).report()) == shown.rstrip()


def test_the_examiners_set(examiners):
    report = Model.from_formula(EXAMINERS, examiners).report()
    assert report.sets[report.recommended].to_text() in README
    assert f"{report.diagnostics.n_controls:,} fixed effects" in README


def test_the_share_of_cells_that_reproduce():
    page = (ROOT / "docs" / "replication.md").read_text(encoding="utf-8")
    assert re.search(r"\| \*\*All\*\* \| (.+?) \|", page)[1] in README


def test_each_time_and_memory_is_a_stored_benchmark():
    stored = json.loads((ROOT / "benchmarks" / "results.json").read_text(encoding="utf-8"))
    figures = {f"{each['seconds']:.1f} s, {each['gigabytes']:.1f} GB" for each in stored.values()}
    shown = re.findall(r"[\d.]+ s, [\d.]+ GB", README)
    assert shown and set(shown) <= figures
