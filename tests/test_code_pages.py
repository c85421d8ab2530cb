"""Printing a result never fails where the console or a file lacks its symbols."""

import dataclasses
import importlib
import inspect
import io
import pkgutil

import numpy as np
import pandas as pd
import pytest

import ivtools
from ivtools.results.display import output_encoding
from ivtools.results.tables import Shown


@pytest.fixture(scope="module")
def results():
    rng = np.random.default_rng(0)
    y, x = (pd.Series(rng.normal(size=200), name=name) for name in ("賃金", "Δ schooling"))
    model = ivtools.Model(y, x, rng.normal(size=(200, 10)))
    fit = model.fit("2sls")
    sets = model.confidence_set("ar")
    return [model, fit, ivtools.table([fit]), model.test("ar", 0), sets, model.diagnostics()] + [
        model.report()
    ]


def use(monkeypatch, console, files):
    stream = io.TextIOWrapper(io.BytesIO(), console)
    monkeypatch.setattr("sys.stdout", stream)
    monkeypatch.setattr("locale.getpreferredencoding", lambda _=True: files)
    return stream


@pytest.mark.parametrize(
    ("console", "files"),
    [("cp1252", "cp1252"), ("utf-8", "cp1252"), ("cp437", "cp1252"), ("cp932", "utf-8")],
)
def test_results_print_to_the_console_and_to_a_file(results, monkeypatch, console, files):
    streams = use(monkeypatch, console, files), io.TextIOWrapper(io.BytesIO(), files)
    for stream in streams:
        print(*results, results, file=stream, flush=True)
        assert b"(-inf, inf)" in stream.buffer.getvalue() or console == "cp932"
        assert b"Jackknife" in stream.buffer.getvalue()


def test_unicode_stays_where_it_can(results, monkeypatch):
    use(monkeypatch, "utf-8", "UTF-8")
    assert "Δ schooling" in str(results[1])
    use(monkeypatch, "cp1252", "cp1252")
    assert "Delta schooling" in str(results[1])
    monkeypatch.setattr("sys.stdout", None)  # as under pythonw
    assert output_encoding() == "cp1252"


def test_no_other_result_writes_its_own_repr():
    """A new result inherits from `Shown`, and so is safe."""
    own = set()
    for found in pkgutil.walk_packages(ivtools.results.__path__, "ivtools.results."):
        for name, kind in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            generated = dataclasses.is_dataclass(kind) and kind.__dataclass_params__.repr
            writes = {"__repr__", "__str__"} & set(vars(kind))
            helper = (generated and not issubclass(kind, Shown)) or issubclass(kind, tuple)
            if kind.__module__ == found.name and writes and not helper:
                own.add(name)
    assert own <= {"Shown", "Table", "Report"}
