"""Fill the manual's tables and figures of simulation results from the CSV files."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from ivtools.simulation import STUDIES
from replication import (
    calibration,
    common,
    computed,
    evidence,
    leniency,
    repairs,
    robust_tests,
    shift_share,
    tables,
)
from replication.figures import figures

DOCS = Path(__file__).resolve().parent.parent / "docs"
PAGES = {
    "leniency.md": leniency.blocks,
    "replication.md": tables.blocks,
    "many-controls-and-clusters.md": evidence.of_variants,
    "size.md": lambda results: (
        evidence.of_repairs(results) | shift_share.blocks(results) | calibration.blocks(results)
    ),
    "choosing.md": evidence.of_comparison,
    "estimators.md": evidence.of_estimators,
    "homoskedastic-tests.md": robust_tests.blocks,
}


def write(source: Path, folder: Path) -> Path:
    """A page keeps its prose. What stands between two `<!-- name -->` lines is replaced."""
    names = [*STUDIES, *common.STUDIES, *repairs.STUDIES, *computed.STUDIES]
    names += ["robust_tests", "shift_share", "standard_errors", "leniency", "calibration"]
    if missing := [name for name in names if not (source / f"{name}.csv").exists()]:
        raise ValueError(f"The pages need every study. Run first: {' '.join(missing)}")
    results = {name: pd.read_csv(source / f"{name}.csv") for name in names}
    for page, blocks in PAGES.items():
        text = (DOCS / page).read_text(encoding="utf-8")
        for name, block in blocks(results).items():
            mark = f"<!-- {name} -->\n"
            before, _, after = text.split(mark)
            text = f"{before}{mark}\n{block}\n\n{mark}{after}"
        (folder / page).write_text(text, encoding="utf-8")

    (folder / "figures").mkdir(exist_ok=True)
    for name, figure in figures(results):
        figure.savefig(folder / "figures" / f"{name}.png", dpi=80)
        plt.close(figure)
    return folder
