"""Subgroups, leaving out a judge, and other outcomes: each against a model made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ivtools
from ivtools import IVWarning, Model
from replication.leniency import Court

FORMULA = "guilty ~ priors | court | detained ~ judge"


@pytest.fixture(scope="module")
def cases():
    frame = ivtools.datasets.simulated_judges(3000)
    random = np.random.default_rng(1)
    extra = {"weight": random.uniform(0.5, 2, 3000), "day": random.integers(700, size=3000)}
    return frame.assign(**extra, half=random.choice(["a", "b"], 3000)).set_axis(range(9, 3009))


@pytest.fixture(scope="module")
def model(cases):
    return Model.from_formula(FORMULA, cases)


@pytest.mark.parametrize("options", [{}, {"cluster": "day", "weights": "weight"}])
def test_each_group_has_its_own_models_answer(cases, options):
    found = Model.from_formula(FORMULA, cases, **options).by("half", level=0.9)
    for group, rows in cases.groupby("half"):
        own = Model.from_formula(FORMULA, rows, **options)
        (ends,) = own.confidence_set(level=0.9).intervals
        assert_allclose(found.estimates.loc[group], [own.fit().params.item(), *ends, len(rows)])
    shuffled = cases.sample(frac=1, random_state=0).replace({"half": {"a": "z"}})
    again = Model.from_formula(FORMULA, shuffled, **options).by("half", level=0.9)
    assert again.difference().statistic == pytest.approx(found.difference().statistic, rel=1e-5)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_first_stages_are_regressions_on_the_measure(cases):
    model = Model.from_formula(FORMULA, cases, cluster="day", weights="weight")
    rows = cases.assign(measure=model.leniency().values).query("half == 'a'")
    formula = "detained ~ priors | court | measure ~ judge"
    fit = Model.from_formula(formula, rows, cluster="day", weights="weight").fit("ols")
    row = model.by("half").first_stages.loc["a"]
    assert row.estimate == pytest.approx(fit.params.item())
    assert 1 < row.std_error / fit.std_errors.item() < 1.01  # the residuals are scaled up


def test_judges_who_treat_one_group_the_other_way_round_are_found():
    random = np.random.default_rng(0)
    judge, group = random.integers(10, size=20_000), random.random(20_000) < 0.2
    x = random.random(20_000) < 0.5 + 0.06 * (judge - 4.5) * np.where(group, -1, 1)
    with pytest.warns(IVWarning, match="negative for group = False, group = True"):
        found = Model(random.normal(size=20_000), x, pd.Categorical(judge)).by(group)
    # The pooled leniency is 0.8 − 0.2 of the majority's.
    assert_allclose(found.first_stages.estimate, [1 / 0.6, -1 / 0.6], atol=0.2)
    assert_allclose(found.first_stages.outside, [-1, -1], atol=0.15)


def test_independent_groups_difference_is_the_least_sum_of_their_tests(cases, model):
    models = [Model.from_formula(FORMULA, rows) for _, rows in cases.groupby("half")]
    found = model.by("half").difference()

    def total(beta):
        return sum(stats.chi2.isf(each.test(beta0=beta).pvalue, 1) for each in models)

    best = found.details["common_value"]
    assert found.statistic == pytest.approx(total(best))
    assert found.statistic < min(total(best + step) for step in (-5, -0.01, 0.01, 5))


@pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
def test_shared_shocks_cancel_from_a_difference():
    """With strong instruments the test is Wald's, in a model where both effects are estimated."""
    random = np.random.default_rng(1)
    pair, group = np.divmod(np.arange(8000), 2)
    z, shock = random.normal(size=(2, 4000))[:, pair]
    x = 3 * z + random.normal(size=8000)
    y = x * (1 + 0.008 * group) + shock + 0.5 * random.normal(size=8000)
    split = np.column_stack([group, 1 - group])
    both = Model(y, x[:, None] * split, z[:, None] * split, controls=group, cluster=pair)
    found = Model(y, x, z, cluster=pair).by(group).difference()
    assert found.statistic == pytest.approx(both.fit("2sls").wald_test([1, -1]).statistic, rel=0.02)


@pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
def test_a_large_difference_is_found():
    court = Court(judges=8)
    assert court.rejects("difference", True, np.random.default_rng(0))


def test_a_group_without_an_answer_is_named_and_the_rest_go_on(cases, model):
    groups = cases.half.mask(cases.judge == cases.judge.iloc[0], "one judge")
    groups.iloc[1:4], groups.iloc[4] = "tiny", None
    groups = groups.astype(pd.CategoricalDtype(["a", "b", "empty", "one judge", "tiny"]))
    with pytest.warns(IVWarning) as caught:
        found = model.by(groups)
    for text in (
        "empty: not computed. It has no rows",
        "single judge",
        "It has 3 rows",
        "1 rows have no value",
    ):
        assert any(text in str(each.message) for each in caught) and text in " ".join(found.notes)
    assert found.estimates.estimate.notna().tolist() == [True, True, False, False, False]
    assert found.difference().details["df"] == 1 and "tiny" in found.to_latex()
    assert len(found.plot().axes[0].get_yticks()) == 5


def test_groups_that_share_no_judge_have_no_outside_leniency(cases, model):
    stages = model.by(cases.court.astype(int) > 2).first_stages
    assert stages.outside.isna().all() and stages.estimate.notna().all()


@pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("guilty ~ 1 | day | detained ~ judge", {"weights": "weight"}),
        (FORMULA, {"cluster": "day"}),
    ],
)
def test_leaving_out_a_judge_agrees_with_refits(cases, formula, options, monkeypatch):
    data = cases.iloc[:1500]
    model = Model.from_formula(formula, data, **options)
    exact = model.leave_one_out()
    for judge in data.judge.iloc[:3]:
        refit = Model.from_formula(formula, data[data.judge != judge], **options).fit()
        assert exact.estimates[judge] == pytest.approx(refit.params.item())
    monkeypatch.setattr("ivtools.reporting.subsamples.REFITTED_ROWS", 0)
    updated = model.leave_one_out()
    assert not exact.notes and updated.estimates.max() == exact.estimates.max()
    assert (updated.estimates - exact.estimates).std() < 0.2 * exact.estimates.std()
    assert_allclose(updated.plot().axes[0].lines[0].get_xdata(), np.sort(updated.estimates))


@pytest.mark.filterwarnings("ignore:The first stage is not clearly")
def test_the_bail_judges_puzzle_is_reported(judges):
    formula = "guilt ~ 1 | bailDate | jail3 ~ C(judge_pre)"
    model = Model.from_formula(formula, judges, cluster="bailDate")
    assert "outside the groups'" in model.by("fel").notes[-1]
    robbery = model.by("robbery").first_stages.loc[1]
    assert_allclose(robbery[["estimate", "std_error"]], [-0.22, 0.27], atol=0.005)


def test_an_outcome_by_name_drops_only_its_own_gaps(cases):
    data = cases.assign(later=cases.weight.where(cases.day > 9))
    model = Model.from_formula(FORMULA, data)
    assert model.with_outcomes("felony")._regression.design is model._regression.design
    with pytest.warns(IVWarning, match=f"Dropped {(data.day <= 9).sum()} of 3,000 rows.*later"):
        ours = model.with_outcomes("log(later)").fit()
        direct = Model.from_formula(FORMULA.replace("guilty", "log(later)"), data).fit()
    assert str(ours) == str(direct)


@pytest.mark.parametrize(
    ("terms", "warns"),
    [
        ("detained + detained:felony ~ judge", True),
        ("detained:C(felony) ~ judge", True),
        ("detained + by_hand ~ judge", True),
        ("detained + detained:felony ~ judge + judge:felony", False),
        ("detained + by_hand ~ weight + I(weight * felony)", False),
        ("detained + half + detained:half ~ judge", False),
        ("detained + long ~ judge", False),
    ],
)
def test_a_split_treatment_needs_split_instruments(cases, terms, warns, recwarn):
    data = (
        cases.assign(half=cases.day % 2)
        .eval("by_hand = detained * felony")
        .eval("long = detained * (weight > 1)")
    )
    Model.from_formula(f"guilty ~ felony | court | {terms}", data).fit("2sls")
    assert any("not interacted" in str(each.message) for each in recwarn) == warns


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, d: m.by("weight"), "too many"),
        (lambda m, d: m.by("felonie"), "Did you mean 'felony'"),
        (lambda m, d: m.by(["felony", "half"]), "one variable"),
        (lambda m, d: m.by(d.half.sort_values()), "index of groups differs"),
        (lambda m, d: m.by("judge"), "single judge"),
        (lambda m, d: m.by(0 * d.felony), "two or more groups"),
        (lambda m, d: m.with_outcomes("guilt"), "Did you mean 'guilty'"),
        (lambda m, d: Model(d.guilty, d.detained, d.judge).by("half"), "not made from a formula"),
        (lambda m, d: Model(d.guilty, d.detained, d.weight).leniency(), "leniency design"),
        (lambda m, d: Model(d.guilty, d.detained, d.felony).leave_one_out(), "leniency design"),
        (lambda m, d: Model(d.guilty, d.detained, d.half).leave_one_out(), "three or more"),
    ],
)
def test_bad_input_is_named(model, cases, call, message):
    with pytest.raises(ValueError, match=message):
        call(model, cases)
