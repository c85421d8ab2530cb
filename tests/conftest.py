"""Real data for tests. The frames are shared by the whole run: copy one before changing it."""

import os

import pytest

from ivtools import datasets

# The sizes above which the way changes, and not the answer.
SWITCHES = ("SMALL", "SMALL_MATRIX", "CHEAP_AS_DENSE", "WORTH_REUSING", "TOO_LARGE_TO_COPY")


@pytest.fixture(scope="session")
def real_data():
    """`real_data(loader, *args)` calls a loader. Without its files the test skips; in CI, fails."""

    def load(loader, *args, **kwargs):
        try:
            return loader(*args, **kwargs)
        except datasets.DataUnavailable as error:
            reason = f"needs real data. {error}"
        if os.environ.get("CI"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)

    return load


@pytest.fixture(scope="session")
def census(real_data):
    return real_data(datasets.angrist_krueger)


@pytest.fixture(scope="session")
def examiners(real_data):
    return real_data(datasets.patent_examiners)


@pytest.fixture(scope="session")
def judges(real_data):
    return real_data(datasets.bail_judges)


@pytest.fixture(scope="session")
def movies(real_data):
    return real_data(datasets.gilchrist_sands)


@pytest.fixture(params=["small", "factored"])
def path(request, monkeypatch):
    """Runs a test as it is, and again with a small design sent down the paths of a large one."""
    if request.param == "factored":
        for name in (*SWITCHES, "DENSE"):
            monkeypatch.setattr(f"ivtools.algebra.limits.{name}", 0)
        monkeypatch.setattr("ivtools.algebra.cross_fit.TILE", 16)
