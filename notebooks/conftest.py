"""Closes the gaps through which a notebook could pass nbval without being checked."""

import os

import matplotlib.font_manager  # noqa: F401  (or the first kernel may print that it builds a cache)
import pytest

from ivtools import datasets

os.environ["TQDM_DISABLE"] = "1"
os.environ["PYTHONUTF8"] = "1"  # for the kernels: a result spells ∞ as its locale allows
_unavailable = {}


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if not hasattr(item, "cell"):
        return
    if item.cell.execution_count is None:
        pytest.fail("No stored output to compare with. Run `make notebooks`.", pytrace=False)
    if item.parent.timed_out:
        pytest.fail("An earlier cell timed out.", pytrace=False)  # nbval would excuse this one
    for loader in item.parent.nb.metadata.get("needs_data", []):
        if reason := _why_unavailable(loader):
            if os.environ.get("CI"):
                pytest.fail(reason, pytrace=False)
            pytest.skip(reason)


def _why_unavailable(loader):
    if loader not in _unavailable:
        try:
            getattr(datasets, loader)()
            _unavailable[loader] = None
        except datasets.DataUnavailable as error:
            _unavailable[loader] = f"needs real data. {error}"
    return _unavailable[loader]
