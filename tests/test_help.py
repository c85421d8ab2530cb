"""Every public name has a full docstring, and the help on methods agrees with what they take."""

import contextlib
import inspect
import re
import subprocess
import sys
from functools import cached_property
from importlib import import_module
from typing import get_args

import numpy as np
import pytest
from samples import draw

import ivtools
from ivtools import methods
from ivtools.core.method import described_options
from ivtools.estimators.sandwich import StandardError

PACKAGES = ["", ".datasets", ".course", ".simulation", ".simulation.designs"]
METHODS = methods.ESTIMATORS | methods.TESTS


def public():
    """Each exported function and class, and each method and property that a class has from us."""
    found = {}
    for package in map(import_module, (f"ivtools{name}" for name in PACKAGES)):
        for name in package.__all__:
            thing = getattr(package, name)
            if inspect.isfunction(thing) or inspect.isclass(thing):
                found[thing] = name
            if inspect.isclass(thing):
                found |= {member: f"{name}.{key}" for key, member in members(thing)}
    return [pytest.param(thing, id=name) for thing, name in found.items()]


def members(kind):
    for name in dir(kind):
        member = getattr(kind, name, None)
        function = getattr(member, "fget", getattr(member, "func", member))
        ours = str(getattr(function, "__module__", "")).startswith("ivtools")
        hidden = name.startswith("_") or ":meta private:" in (member.__doc__ or "")
        if ours and inspect.isroutine(function) and not hidden:
            yield name, getattr(member, "__func__", member)


def sections(thing):
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "")
    assert len(set(parts[1::2])) == len(parts[1::2]), "a section stands twice"
    return {"Summary": parts[0]} | dict(zip(parts[1::2], parts[2::2], strict=True))


def described(text):
    headings = re.findall(r"(?m)^([\w*][\w*, ]*?)(?: :.*)?$", text)
    return {name.lstrip("*") for heading in headings for name in heading.split(", ")}


@pytest.mark.parametrize("thing", public())
def test_a_public_name_has_a_numpy_docstring(thing):
    doc = sections(thing)
    assert doc["Summary"].strip()
    if isinstance(thing, property | cached_property):
        return
    assert ">>>" in doc.get("Examples", "")
    if inspect.isclass(thing):
        is_result = thing.__module__.startswith("ivtools.results") or "Attributes" in doc
        if is_result or issubclass(thing, Exception):  # users do not construct these
            return
    signature = inspect.signature(thing)
    assert described(doc.get("Parameters", "")) == set(signature.parameters) - {"self", "cls"}
    if inspect.isfunction(thing) and signature.return_annotation is not None:
        assert "Returns" in doc


@pytest.mark.parametrize("name", METHODS)
def test_a_method_has_a_page(name, capsys):
    build = METHODS[name].build
    doc = sections(build)
    options = set(inspect.signature(build).parameters) - {"regression", "level"}
    assert described(doc.get("Parameters", "")) == options
    assert doc["Returns"] and re.search(r"\(\d{4}", doc["References"])
    assert f'("{name}"' in doc["Examples"]
    ivtools.describe(name)
    assert "Parameters" in capsys.readouterr().out or not options


@pytest.mark.parametrize(
    ("call", "table"),
    [("fit", methods.ESTIMATORS), ("test", methods.TESTS), ("confidence_set", methods.TESTS)],
)
def test_help_lists_every_method_with_its_options(call, table):
    doc = inspect.getdoc(getattr(ivtools.Model, call))
    entries = dict(re.findall(r'(?m)^"(\w+)"\n((?: +.*\n)+)', doc))
    assert list(entries) == list(table)
    for name, entry in entries.items():
        listed = re.findall(r"(\w+)=|\*\*(\w+)", entry.partition("Options:")[2])
        taken = list(inspect.signature(table[name].build).parameters)
        assert ["".join(each) for each in listed] == taken[1 if call == "fit" else 2 :]


@pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
def test_the_listed_standard_errors_are_those_that_work():
    sample = draw(strength=1, clusters=50)
    models = [sample.model(), sample.model(cluster=None), sample.model(cluster=None, lags=2)]
    y, x, *shares = np.random.default_rng(0).random((32, 100))
    models.append(ivtools.Model(y, x, shares[0], shares=np.transpose(shares)))
    for name, method in methods.ESTIMATORS.items():
        listed = described_options(inspect.getdoc(method.build)).get("se", "").partition("\n")[0]
        working = set()
        for se in get_args(StandardError):
            for model in models:
                with contextlib.suppress(ValueError):
                    model.fit(name, se=se)
                    working.add(se)
        assert set(re.findall(r'"(\w+)"', listed)) == working, name


def test_dir_lists_every_class_that_a_model_returns():
    for _, function in inspect.getmembers(ivtools.Model, inspect.isfunction):
        returned = inspect.signature(function).return_annotation
        for kind in get_args(returned) or [returned]:
            if getattr(kind, "__module__", "").startswith("ivtools"):
                assert kind.__name__ in dir(ivtools)
    assert all(hasattr(ivtools, name) for name in dir(ivtools))


def test_an_unknown_method_gets_a_hint():
    with pytest.raises(ValueError, match="Did you mean 'ujive'"):
        ivtools.describe("ujiv")


def test_the_library_loads_without_docstrings():
    subprocess.run([sys.executable, "-OO", "-c", "import ivtools"], check=True)
