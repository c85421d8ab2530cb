import io
import json
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from samples import draw

import ivtools
from ivtools.cli import main

FORMULA = "y ~ w | x ~ z1 + z2"


@pytest.fixture
def frame(tmp_path, monkeypatch):
    """A sample, which is also data.csv in the working folder."""
    monkeypatch.chdir(tmp_path)
    sample = draw(n=120, k=2, strength=0.8, weights=True, clusters=30)
    frame = pd.DataFrame(sample.z, columns=["z1", "z2"]).assign(
        y=sample.y, x=sample.x, w=sample.w[:, 0], size=sample.weights, town=sample.cluster
    )
    frame.assign(unused=[*range(119), "oops"]).to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def run(frame, capsys):
    def run(*flags, file="data.csv", formula=FORMULA):
        try:
            status = main(["report", file, formula, *flags])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def expected(frame, formula=FORMULA, level=0.95, **options):
    return ivtools.Model.from_formula(formula, frame, **options).report(level=level)


def test_the_command_gives_the_librarys_report(run, frame):
    status, out, err = run(*shlex.split("--cluster town --weights size --level 0.9 --format json"))
    assert (status, err) == (0, "")
    assert json.loads(out) == expected(frame, level=0.9, cluster="town", weights="size").to_dict()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--time town --lags 2", {"time": "town", "lags": 2}),
        ("--cluster 'town + year'", {"cluster": ["town", "year"]}),
    ],
)
@pytest.mark.filterwarnings("ignore::ivtools.errors.IVWarning")
def test_the_rest_of_a_papers_table(run, frame, flags, options):
    frame = frame.assign(year=np.arange(120) % 40)
    frame.to_csv("data.csv", index=False)
    model = ivtools.Model.from_formula(FORMULA, frame, **options)
    flags = shlex.split(f"{flags} --first-stage --reduced-form --control w --test clr")
    found = json.loads(run(*flags, "--format", "json")[1])
    assert [stage["f"] for stage in found["stages"]] == pytest.approx(
        [model.first_stage().f, model.reduced_form().f]
    )
    assert found["controls"][0]["std_error"] == pytest.approx(
        model.fit("2sls").control_std_errors["w"]
    )
    ends = np.array(found["further_sets"][0]["intervals"], dtype=float)
    assert ends == pytest.approx(np.array(model.confidence_set("clr").intervals))
    status, out, _ = run(*flags, "--statistic", "robust_f", "--format", "latex")
    assert status == 0 and out.count(r"\begin{table}") == 2 and "Paap F" in out


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--time town", 2, "--time needs --lags"),
        ("--robust", 2, "need --test"),
        ("--lags 2 --cluster town", 1, "Pass --cluster, or --time and --lags, but not both"),
        ("--control age", 1, "Unknown control 'age'"),
        ("--test ar --parameter w", 1, "Unknown endogenous regressor 'w'"),
    ],
)
def test_mistakes_in_the_flags_for_a_paper(run, flags, status, message):
    found, _, err = run(*flags.split())
    assert found == status and message in err


@pytest.mark.parametrize("form", ["text", "markdown", "latex", "html"])
def test_each_format(run, frame, form):
    status, out, _ = run("--format", form)
    written = getattr(expected(frame), f"to_{form}")().strip()
    if form == "html":
        written = written.encode("ascii", "xmlcharrefreplace").decode()
    assert status == 0 and written in out


@pytest.mark.parametrize(
    "control", ["np.log(size)", "scale(w, center=True)", "{w.map(lambda v: v)}"]
)
@pytest.mark.parametrize("file", ["data.csv", "data.parquet"])
def test_names_in_a_formula_need_not_be_columns(run, frame, control, file):
    frame.to_parquet("data.parquet")
    formula = f"y ~ {control} | x ~ z1 + z2"
    assert run(file=file, formula=formula) == (0, f"{expected(frame, formula)}\n", "")


@pytest.mark.parametrize(
    ("flags", "given", "status", "message"),
    [
        ([], {"file": "absent.csv"}, 1, "Cannot open absent.csv"),
        ([], {"file": "."}, 1, "Cannot open"),
        ([], {"formula": "y ~ x"}, 1, "model with instruments"),
        ([], {"formula": "y ~ w + | x ~ z1"}, 1, "Cannot read"),
        ([], {"formula": "y ~ sise | x ~ z1"}, 1, "Did you mean 'size'"),
        ([], {"formula": "y ~ nolog(w) | x ~ z1"}, 1, "Cannot evaluate"),
        ([], {"formula": "y ~ unused | x ~ z1"}, 1, "row 121.*--missing oops.*out of the formula"),
        (["--cluster", "twon"], {}, 1, "Did you mean 'town'"),
        (["--weights", "w"], {}, 1, "negative"),
        (["--header", "0"], {}, 1, "--header is a row number"),
        (["--sep", ";;"], {}, 1, "--sep is the one character"),
        (["--level", "95"], {}, 2, "such as 0.95"),
        (["--format", "word"], {}, 2, "invalid choice"),
    ],
)
def test_a_mistake_gets_a_message_and_an_exit_code(run, flags, given, status, message):
    found, out, err = run(*flags, **given)
    assert (found, out) == (status, "")
    assert re.search(f"error: .*{message}", err)


@pytest.mark.parametrize("word", ["no answer", "don't know", "-x", "a$b", 'say "no"'])
def test_the_flag_that_a_message_names_can_be_pasted(run, frame, word):
    frame.assign(y=[word, *frame.y[1:]]).to_csv("data.csv", index=False)
    flag = re.search(r"set (--missing.*?) if that means", run()[2])[1]
    status, out, err = run(*shlex.split(flag))
    assert status == 0 and "Rows: 119" in out
    assert re.fullmatch(r"ivtools: warning: [^\n]*\n", err) and ".py" not in err


def test_a_faulty_value_is_named_by_its_row_in_the_file(run, frame):
    frame.assign(y=[np.inf, *frame.y[1:]]).to_csv("data.csv", index=False)
    assert "row 2." in run()[2]


def test_the_reading_flags_reach_the_reader(run, frame):
    text = frame.assign(Łódź=frame.town).to_csv(index=False, sep=":", decimal=",")
    with open("odd.txt", "w", encoding="cp1250") as file:
        file.write(f"a:b:c:d:e:f:g:h\n{text}The end\n")
    flags = "--encoding cp1250 --sep : --decimal , --header 2 --footer 1 --categorical Łódź"
    _, out, err = run(*flags.split(), file="odd.txt", formula="y ~ Łódź | x ~ z1 + z2")
    assert (out, err) == (f"{expected(frame, 'y ~ C(town) | x ~ z1 + z2')}\n", "")


def test_the_plot_is_saved(run, tmp_path):
    assert run("--plot", "sets.pdf")[0] == 0
    assert (tmp_path / "sets.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("path", ["absent/sets.png", "data.csv", "sets"])
def test_a_plot_that_cannot_be_written_does_not_lose_the_report(run, frame, path):
    status, out, err = run("--plot", path)
    assert (status, out) == (3, f"{expected(frame)}\n") and "plot was not written" in err
    assert os.listdir() == ["data.csv"] and len(pd.read_csv("data.csv")) == 120


def test_a_report_without_its_recommended_set_is_not_a_success(run, monkeypatch):
    def fail(*_):
        raise ValueError("No set.")

    monkeypatch.setattr("ivtools.reporting.build.inverted", fail)
    status, out, err = run()
    assert status == 3 and "2SLS" in out and "could not be computed" in err


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
@pytest.mark.parametrize("form", ["text", "markdown"])
def test_output_survives_a_narrow_encoding(frame, monkeypatch, encoding, form):
    frame.rename(columns={"y": "płaca"}).to_csv("data.csv", index=False)
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(content := io.BytesIO(), encoding))
    assert main(["report", "data.csv", "płaca ~ w | x ~ z1 + z2", "--format", form]) == 0
    if form == "text":
        assert "Effective F =" in content.getvalue().decode(encoding)
    else:
        assert "płaca" in content.getvalue().decode("utf-8")


def test_a_closed_pipe_is_no_error(frame):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "ivtools", "report", "data.csv", FORMULA]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_help_warns_that_a_formula_is_code(run):
    status, out, _ = run("--help")
    assert status == 0 and "A formula is code" in out and "exit codes" in out


def test_check_adds_a_calibrated_simulation_or_says_why_not(run, frame, monkeypatch):
    monkeypatch.setitem(ivtools.simulation.check.__kwdefaults__, "replications", 5)
    found = ivtools.simulation.check(ivtools.Model.from_formula(FORMULA, frame), level=0.9)
    status, out, _ = run("--check", "--level", "0.9")
    assert status == 0 and out.endswith(f"\n\n{found.to_text()}\n")
    _, out, _ = run("--check", "--level", "0.9", "--format", "json")
    assert json.loads(out)["check"] == found.to_dict()
    status, out, err = run("--check", "--lags", "2")
    assert status == 3 and out == run("--lags", "2")[1] and "serially correlated" in err
