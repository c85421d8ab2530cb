"""The line that long calls show, and interrupting them."""

import inspect
import threading
import time

import pytest
from samples import draw

from ivtools import Model
from ivtools.algebra import progress
from ivtools.core import jackknife


@pytest.fixture
def slow_step(monkeypatch):
    """Sets what happens in the middle of a jackknife test, with no delay before the line shows."""
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr("_pytest.capture.CaptureIO.isatty", lambda self: True)
    monkeypatch.setattr(progress, "REFRESH", 0.01)
    real = jackknife.cross_fit_sums

    def install(action):
        def sums(*arguments):
            for step in progress.progress(range(2), "Step"):
                action(step)
            return real(*arguments)

        monkeypatch.setattr(jackknife, "cross_fit_sums", sums)

    return install


def test_a_long_call_names_its_step_and_clears_the_line(slow_step, capsys):
    shown = []

    def wait_until_shown(step):
        for _ in range(3000):
            shown.append(capsys.readouterr().err)
            if f"test: Step {step + 1}/2" in shown[-1]:
                return
            time.sleep(0.01)
        pytest.fail("no progress was shown")

    slow_step(wait_until_shown)
    draw().model().test("jackknife_ar", 1)
    out, err = capsys.readouterr()
    assert out == ""
    assert "\n" not in "".join(shown) + err
    assert err.endswith(" \r")


def test_a_log_gets_no_line(slow_step, monkeypatch, capsys):
    slow_step(lambda step: time.sleep(0.1))
    monkeypatch.setattr("_pytest.capture.CaptureIO.isatty", lambda self: False)
    draw().model().test("jackknife_ar", 1)
    assert capsys.readouterr() == ("", "")


def test_short_calls_and_tqdm_disable_show_nothing(slow_step, monkeypatch, capsys):
    slow_step(lambda step: time.sleep(0.1))
    monkeypatch.setenv("TQDM_DISABLE", "1")
    draw().model().test("jackknife_ar", 1)
    monkeypatch.delenv("TQDM_DISABLE")
    monkeypatch.setattr(progress, "DELAY", 60)
    draw().model().test("jackknife_ar", 1)
    assert capsys.readouterr() == ("", "")


def test_an_interrupted_call_leaves_no_thread_and_can_be_repeated(slow_step):
    def interrupt(step):
        raise KeyboardInterrupt

    model, threads = draw().model(), set(threading.enumerate())
    slow_step(interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.test("jackknife_ar", 1)
    assert set(threading.enumerate()) <= threads
    slow_step(lambda step: None)
    assert model.test("jackknife_ar", 1).pvalue == draw().model().test("jackknife_ar", 1).pvalue


def test_an_interrupt_cancels_the_parts_that_have_not_begun():
    begun = []

    def work(part):
        begun.append(part)
        if part == 0:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with progress._blas().limit(limits=2), pytest.raises(KeyboardInterrupt):
        progress.each(work, range(1000))
    assert len(begun) < 500


def test_methods_keep_their_signatures():
    assert "level" in inspect.signature(Model.report).parameters
    assert "cluster" in inspect.signature(Model.from_formula).parameters
