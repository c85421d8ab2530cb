"""The choice of the quick tests, one locale, and a clean place for docstrings' examples."""

import os

import pytest

NEED_JUPYTER = ("test_course.py", "test_notebooks.py")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="no tests that need real data or Jupyter")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("quick") and collection_path.name in NEED_JUPYTER:
        return True


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        items[:] = [item for item in items if "real_data" not in getattr(item, "fixturenames", ())]


@pytest.fixture(autouse=True)
def _any_symbol(monkeypatch):
    """A result spells ∞ as the locale allows. The tests expect one spelling everywhere."""
    monkeypatch.setattr("locale.getpreferredencoding", lambda do_setlocale=True: "utf-8")


@pytest.fixture(autouse=True)
def _tidy_doctest(request):
    """An example leaves no file, figure or style behind."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    import matplotlib.pyplot as plt

    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    plt.switch_backend("agg")
    with plt.rc_context():
        yield
    plt.close("all")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """An example that lacks its data is skipped, as the tests are, except in CI."""
    from ivtools.datasets import DataUnavailable

    try:
        return (yield)
    except Exception as failure:
        for each in getattr(failure, "failures", [failure]):
            cause = getattr(each, "exc_info", [None, None])[1]
            if isinstance(cause, DataUnavailable) and not os.environ.get("CI"):
                pytest.skip(str(cause))
        raise
