"""The manual's tables of size and power are the stored results, and bear out its claims."""

import pandas as pd
import pytest

from replication import page
from replication.user_designs import DESIGNS

RESULTS = {path.stem: pd.read_csv(path) for path in page.DOCS.parent.glob("data/replicated/*.csv")}
UNDECLARED = [
    "Two-way dependence, clustered by defendant only",
    "Two-way dependence, clustered by judge-month only",
    "Shift-share, sector shocks in the error",
]


@pytest.mark.parametrize(
    "name", ["size.md", "choosing.md", "leniency.md", "many-controls-and-clusters.md"]
)
def test_the_tables_are_those_of_the_stored_results(name):
    text = (page.DOCS / name).read_text(encoding="utf-8")
    stale = [key for key, block in page.PAGES[name](RESULTS).items() if block not in text]
    assert not stale, "Run `python -m replication page`."


def test_a_marked_set_holds_its_level_unless_dependence_was_not_declared():
    sizes = RESULTS["user_sizes"].query("method == 'recommended'").set_index("design")
    assert list(sizes.index) == list(DESIGNS) and (sizes["replications"] == 2000).all()
    marked = sizes.query("withheld == 0").drop(UNDECLARED)
    assert (marked["failed"] == 0).all() and marked["rejection"].max() <= 0.075
    assert all("judge clusters" in name for name in sizes.query("withheld > 0").index)
    text = (page.DOCS / "size.md").read_text(encoding="utf-8")
    assert f"at most {marked['rejection'].max():.1%} of true values" in text


def test_akm0_holds_its_level_where_state_clusters_fail():
    marked = RESULTS["shift_share"].query("withheld == 0")
    assert len(marked) >= 6 and marked["akm0"].max() <= 0.075 < marked["state_clusters"].min()


def test_the_leniency_checks_and_the_test_of_a_difference_hold_their_level():
    assert RESULTS["leniency"].query("not faulty").rejection.max() <= 0.075
