"""Instruments and options that are seldom what was meant: leave-out means, codes, panels' lags."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from ivtools import IVWarning, Model
from ivtools.cli import main

FORMULA = "y ~ age | court^year | x ~ z"


def docket(judges=60, n=3000, dose=False, spread=0.06):
    """Judges with unequal caseloads, under a name that does not give them away."""
    random = np.random.default_rng(3)
    loads = random.lognormal(0, 0.5, judges)
    bench = random.choice(judges, n, p=loads / loads.sum())
    cases = pd.DataFrame({"bench": bench, "court": bench // 4, "y": random.normal(size=n)})
    for name, count in {"year": 4, "age": 50, "person": n // 2}.items():
        cases[name] = random.integers(count, size=n)
    cases["date"] = pd.to_datetime((2001 + cases.year).astype(str)) + pd.to_timedelta(
        cases.age, "D"
    )
    cases["w"], cases["remarks"] = random.lognormal(size=n), [[]] * n
    rate = 0.5 + spread * random.normal(size=judges)[bench]
    cases["x"] = rate + cases.court % 3 + random.normal(size=n) if dose else random.random(n) < rate
    return cases.astype({"x": float})


def leave_out(cases, by, residualised=False, weighted=False):
    x = cases.x - residualised * cases.groupby(["court", "year"]).x.transform("mean")
    w = cases.w if weighted else cases.w * 0 + 1
    others = [v.groupby([cases[g] for g in by]).transform("sum") - v for v in (w * x, w)]
    return (others[0] / others[1]).fillna(x.mean())


def said(build):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("dose", [False, True])
@pytest.mark.parametrize("by", [["bench"], ["bench", "year"]])
@pytest.mark.parametrize("form", [{}, {"residualised": True}, {"weighted": True}])
def test_a_leave_out_mean_is_recognised_with_its_groups(dose, by, form):
    cases = docket(dose=dose)
    cases["z"] = (2 - 9 * leave_out(cases, by, **form)).astype("float32")
    for rows in (cases, cases.sample(frac=0.7, random_state=0), cases.sort_values("z")):
        message = said(lambda rows=rows: Model.from_formula(FORMULA, rows))
        assert sorted(re.findall(r"C\((\w+)\)", message)) == by


def test_it_gets_no_answer_but_a_formula_that_does(monkeypatch):
    monkeypatch.setattr("ivtools.core.mistakes.SCREENED", 1000)
    cases = docket().drop(columns="year")
    cases["z"] = leave_out(cases.assign(year=cases.date.dt.year), ["bench", "year"])
    cases.loc[::7, "y"] = np.nan
    with warnings.catch_warnings(action="ignore"):
        model = Model.from_formula("y ~ 1 + [x ~ z]", cases)
        report = model.report()
        assert report.withheld and report.confidence_set is None and report.pvalue is None
        (formula,) = re.findall(r'write "(.+)"', report.notes[0])
        assert "C(bench)" in formula and "C(date.dt.year)" in formula
        assert not Model.from_formula(formula, cases).report().withheld
    assert "leave-out" in said(model.confidence_set)


def test_arrays_are_searched_by_their_clusters():
    cases = docket()
    z = leave_out(cases, ["bench"])
    assert "leave-out" in said(lambda: Model(cases.y, cases.x, z, cluster=cases.bench))
    assert not said(lambda: Model(cases.y, cases.x, z, cluster=cases.person))


def test_the_command_line_finds_the_judge_outside_the_formula(tmp_path, capsys):
    cases = docket().drop(columns="remarks")
    cases.assign(z=leave_out(cases, ["bench"])).to_csv(tmp_path / "cases.csv", index=False)
    main(["report", str(tmp_path / "cases.csv"), FORMULA])
    assert "C(bench)" in capsys.readouterr().out


@pytest.mark.parametrize("sign", [1, -1])
def test_proper_instruments_are_not_accused(sign):
    cases, earlier = docket(dose=True), docket(n=2000)
    noise = np.random.default_rng(0).normal(size=len(cases))
    from_other_cases = cases.bench.map(earlier.groupby("bench").x.mean()) + 0.01 * noise
    regional = sign * (cases.x + noise) + 4 * np.sin(cases.court)
    for z in (from_other_cases, regional):
        assert not said(lambda z=z: Model.from_formula(FORMULA, cases.assign(z=z)))


def test_the_real_judges(examiners, judges):
    def warning(formula, data):
        return said(lambda: Model.from_formula(formula, data))

    assert "leave-out" not in warning(
        "ln_all_cites5 ~ 1 | ind_year | dallowed ~ lenience", examiners
    )
    assert "C(judge_pre)" in warning("guilt ~ 1 | jail3 ~ judge_pre", judges)
    for count in ("priorCases", "I(age // 1)"):
        assert not warning(f"guilt ~ 1 | jail3 ~ {count}", judges)


def test_codes_are_told_by_their_first_stage_or_their_name():
    with pytest.warns(IVWarning, match=r"x ~ C\(bench\)"):
        report = Model.from_formula("y ~ 1 | x ~ bench", docket(spread=0.15)).report()
    assert "C(bench)" in str(report) and not report.withheld
    alike = docket(spread=0).rename(columns={"bench": "judge"})
    assert "C(judge)" in said(lambda: Model.from_formula("y ~ 1 | x ~ judge", alike))


@pytest.mark.parametrize(
    "curve", [lambda a: 0 * a, np.log1p, lambda a: (a - 25) ** 2 / 300, lambda a: a > 30]
)
def test_an_age_is_no_code_whatever_its_curve(curve):
    cases = docket()
    cases["x"] += curve(cases.age)
    assert not said(lambda: Model.from_formula("y ~ 1 | x ~ age", cases))


@pytest.mark.parametrize("order", [["state", "year"], ["year", "state"]])
@pytest.mark.parametrize("formula", ["y ~ 1 | x ~ z", "y ~ 1 | state | x ~ z"])
def test_lags_without_time_warn_in_a_panel_and_not_in_one_series(order, formula):
    values = np.random.default_rng(0).normal(size=(3, 240))
    rows = pd.DataFrame(dict(zip("yxz", values, strict=True)))
    panel = rows.assign(state=rows.index // 40, year=rows.index % 40).sort_values(order)
    assert "time=" in said(lambda: Model.from_formula(formula, panel, lags=2))
    assert not said(lambda: Model.from_formula(formula, panel, lags=2, time="year"))
    assert "time=" in said(lambda: Model(*values, fixed_effects=panel.state.to_numpy(), lags=2))
    series = rows.assign(year=rows.index // 4, quarter=rows.index % 4)
    assert not said(lambda: Model.from_formula("y ~ 1 | quarter | x ~ z", series, lags=2))
