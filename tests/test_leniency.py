"""The checks of a leniency design: published values, outcomes built by hand, and known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense.jackknife import Linked
from numpy.testing import assert_allclose
from samples import draw
from scipy import stats

import ivtools
from ivtools import IVWarning, Model

FORMULA = "guilty ~ 1 | court | detained ~ judge"
PAIR = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def cases():
    frame = ivtools.datasets.simulated_judges(1200)
    random = np.random.default_rng(1)
    frame["weight"], frame["days"] = random.uniform(0.5, 2, 1200), random.exponential(size=1200)
    return frame.set_axis(random.permutation(1200) + 7)


@pytest.fixture(scope="module")
def model(cases):
    return Model.from_formula(FORMULA, cases)


@pytest.mark.filterwarnings("ignore:.*dropped 1,920 of")
def test_the_examiners_give_the_reference_values(examiners):
    formula = "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ examiner"
    model, c = Model.from_formula(formula, examiners), "ln_rounds_before_patent_APP"
    found = [
        model.balance(c).estimates.loc[c, PAIR],
        model.compliers(c).estimates.loc[c, PAIR],
        model.monotonicity().estimates.loc[("treated", "0"), PAIR],
    ]
    expected = [[-0.0238321, 0.0347529], [0.0820249, 0.0178768], [0.5377656, 0.0444706]]
    assert_allclose(found, expected, atol=5e-8)


@pytest.mark.filterwarnings("ignore:.*(depends on the levels|ropped 1 of)")
@pytest.mark.parametrize("weights", [None, "weight"])
def test_each_row_is_ujive_on_an_outcome_built_by_hand(cases, weights, path):
    data = cases.assign(judge=cases.judge.astype(int))
    data.iloc[3, data.columns.get_loc("judge")] = 99  # a judge with one case
    data.iloc[5, [data.columns.get_loc(name) for name in ("days", "priors")]] = np.nan
    formula = "{} ~ felony | court | {} ~ C(judge)"
    model = Model.from_formula(formula.format("days", "detained"), data, weights=weights)
    used = data.dropna()
    c, D = used.priors, used.detained

    def check(row, a, b):
        fit = Model.from_formula(formula.format("a", "b"), used.assign(a=a, b=b), weights=weights)
        assert_allclose(row[PAIR], fit.fit("ujive").tidy().loc["b", PAIR], rtol=1e-8)

    check(model.balance("priors").estimates.loc["priors"], c, D)
    for among, T in {"all": 2 * D - 1, "treated": D, "untreated": 1 - D}.items():
        row = model.compliers("priors", among=among).estimates.loc["priors"]
        check(row, c * T, T)
    kept = used[used.judge != 99]
    assert row["mean"] == pytest.approx(np.average(kept.priors, weights=kept.get(weights)))
    shares = model.monotonicity([0.5, 2]).estimates
    for among, T in {"treated": D, "untreated": 1 - D}.items():
        check(shares.loc[among].iloc[1], used.days.between(0.5, 2) * T, T)
        assert shares.loc[among].estimate.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:The instruments may be weak")
@pytest.mark.parametrize("ways", [1, 2])
def test_clustered_checks_equal_dense_matrices(ways):
    sample = draw(n=120, k=6, strength=0.6, cells=8, weights=True, clusters=60)
    if ways == 2:
        sample.cluster = np.column_stack([sample.cluster, np.arange(120) // 2])
    row = sample.model().balance(sample.y).estimates.iloc[0]
    form = Linked(sample, row.estimate, many_controls=True)
    A, M, e, x = form.A, form.M_W - form.P, form.e, form.x
    cells = np.all([np.equal.outer(c, c) for c in np.atleast_2d(sample.cluster.T)], axis=0)
    values, vectors = np.linalg.eigh(M * cells)
    enlarged = (vectors / np.sqrt(values)) @ vectors.T @ M
    scores = (enlarged @ e) * (A @ x) + (enlarged @ x) * (A @ e)
    assert form.score == pytest.approx(0, abs=1e-6)
    assert row.std_error == pytest.approx(np.sqrt(scores @ form.links @ scores) / (x @ A @ x))


def court(seed, n=1500, sorting=0.0, defiers=False, together=1):
    """Compliers have u from 0.2 to 0.8, and there c has a mean of one half.

    `together` rows share a defendant: the judge, u and the covariate, though not the day.
    """
    random = np.random.default_rng(seed)
    defendant = np.arange(n) // together
    judge, u, noise = (
        each[defendant] for each in (random.integers(30, size=n), *random.random((2, n)))
    )
    strictness = 0.2 + 0.6 * judge / 29
    c = np.where(u < 0.2, 2.0, 0.5) + 2 * noise - 1 + sorting * strictness
    contrary = defiers & (noise < 0.2)
    D = u < np.where(contrary, 1 - strictness, strictness)
    y = np.where(contrary, 2, random.random(n) < 0.3 + 0.3 * D)
    day = random.integers(n // 10, size=n)
    return Model(
        y, D, pd.Categorical(judge), fixed_effects=day, cluster=defendant if together > 1 else None
    ), c


@pytest.mark.filterwarnings("ignore:.*(dropped|instruments may be weak)")
@pytest.mark.parametrize("together", [1, 3])
def test_intervals_cover_the_truth(together):
    errors = []
    for seed in range(25):
        model, c = court(seed, n=600, together=together)
        rows = [model.balance(c), model.compliers(c)]
        rows = pd.concat([each.estimates for each in rows])
        errors.append((rows.estimate - [0, 0.5]) / rows.std_error)
    # Three standard errors of the mean and of the spread of 25 standard normals.
    assert np.abs(np.mean(errors, axis=0)).max() < 0.6
    assert np.abs(np.std(errors, axis=0) - 1).max() < 0.42


@pytest.mark.filterwarnings("ignore:.*dropped")
def test_sorting_and_defiers_are_found():
    model, c = court(0, n=10_000)
    assert not model.balance(c).reject and not model.monotonicity().reject
    model, c = court(0, n=10_000, sorting=0.5)
    row = model.balance(c).estimates.iloc[0]
    assert model.balance(c).reject and row.lower < 0.5 < row.upper
    check = court(0, n=10_000, defiers=True)[0].monotonicity()
    row = check.estimates.loc[("treated", "2")]
    assert check.reject and row.lower < -0.2 / (0.8 - 0.2) < row.upper < 0
    assert 1 <= check.pvalue / check.estimates.pvalue.min() < 6


def test_covariates_can_be_named_or_given(cases, model):
    expected = model.balance(["priors", "felony"]).estimates
    table = cases[["priors", "felony"]]
    plain = Model(cases.guilty, cases.detained, cases.judge, fixed_effects=cases.court)
    for given in (table, table.to_numpy(), [table.priors, table.felony], dict(table.items())):
        assert_allclose(plain.balance(given).estimates, expected)
    assert_allclose(model.balance("priors + felony").estimates, expected)
    assert_allclose(
        model.with_outcomes(cases.days, cases.detained).balance(table).estimates, expected
    )
    assert model.compliers("court").estimates.estimate.sum() == pytest.approx(1)


def test_changing_the_data_later_does_not_move_the_covariates(cases, model):
    data = cases.reset_index(drop=True)
    before = Model.from_formula(FORMULA, data)
    data["priors"] = data.priors.to_numpy()[::-1]
    assert_allclose(before.balance("priors").estimates, model.balance("priors").estimates)


def test_ranges_and_shares_without_error(cases, model):
    y = cases.detained * np.where(cases.days < 1, 1, cases.days)
    rows = model.with_outcomes(y, cases.detained).monotonicity(4).estimates
    assert list(rows.loc["untreated"].index[:2]) == ["0", "1"]
    assert_allclose(rows.loc["untreated", PAIR], [[1, 0], [0, 0], [0, 0]], atol=1e-12)
    assert (rows.loc["untreated"].pvalue == 1).all()
    assert len(model.with_outcomes(cases.days, cases.detained).monotonicity().estimates) == 20


def test_cautions(cases):
    small = Model.from_formula("guilty ~ days | court | detained ~ judge", cases)
    with pytest.warns(IVWarning, match="level of 'I.priors . 2000.' adds noise"):
        small.balance("I(priors + 2000)")
    small.balance("center(priors + 2000)")
    with pytest.warns(IVWarning, match="instruments may be weak"):
        small.with_outcomes(cases.guilty, cases.felony).monotonicity()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, d: m.with_outcomes(d.guilty, d.priors).compliers("days"), "coded 0 or 1"),
        (lambda m, d: m.with_outcomes(d.guilty, d.detained + 1).monotonicity(), "the value 2"),
        (lambda m, d: m.with_outcomes(d.guilty, d[["detained", "days"]]).balance("priors"), "one "),
        (lambda m, d: m.balance(d.days * np.nan), "a gap or a zero for 'days'"),
        (lambda m, d: m.balance(d.days / 0), "infinite"),
        (lambda m, d: m.balance("court"), r"explain 'court\[1\]'.* exactly"),
        (lambda m, d: m.balance("prior"), "Did you mean 'priors'"),
        (lambda m, d: m.balance([]), "at least one"),
        (lambda m, d: m.compliers(0 * d.days), "zero for 'days'"),
        (lambda m, d: m.balance(d.days.sort_index()), "index of covariates differs"),
        (lambda m, d: m.balance(d.days.to_numpy()[1:]), "1,199 rows"),
        (lambda m, d: m.compliers("days", among="treat"), "Did you mean 'treated'"),
        (lambda m, d: m.monotonicity([2, 1]), "increasing"),
        (lambda m, d: m.monotonicity([5]), "one range"),
        (lambda m, d: m.monotonicity(1), "from 2 up"),
        (lambda m, d: m.monotonicity(level=95), "level"),
        (lambda m, d: Model(d.guilty, d.detained, d.judge).balance("days"), "not made from a"),
        (
            lambda m, d: Model.from_formula(FORMULA, d, time="priors", lags=2).monotonicity(),
            "serially",
        ),
        (lambda m, d: Model.from_formula(FORMULA, d, cluster="judge").monotonicity(), "clusters"),
    ],
)
def test_bad_input_is_named(model, cases, call, message):
    with pytest.raises(ValueError, match=message):
        call(model, cases)


def test_tables_and_figures_show_the_estimates(model):
    names = ["priors", "felony"]
    for check in (model.balance(names), model.compliers(names), model.monotonicity()):
        first = check.estimates.iloc[0]
        for text in (repr(check), check._repr_html_(), check.to_table().to_latex()):
            assert f"{first.std_error:#.4g}"[:-1] in text
        drawn = check.plot().axes[0].collections[0].get_segments()[0][:, 0]
        scale = first.std_error if "Balance" in repr(check) else 1
        assert_allclose(drawn * scale, first[["lower", "upper"]])


def test_gaps_and_controls_cost_no_other_covariate(cases, model):
    table = cases[["priors", "felony"]].assign(priors=cases.priors.where(cases.days < 2))
    known = Model.from_formula(FORMULA, cases[cases.days < 2])
    for check in ("balance", "compliers"):
        with pytest.warns(IVWarning, match=f"Missing in {(cases.days >= 2).sum()} of 1,200 rows"):
            rows = getattr(model, check)(table).estimates
        expected = [getattr(known, check)("priors"), getattr(model, check)("felony")]
        assert_allclose(rows, pd.concat([each.estimates for each in expected]))
    with pytest.warns(IVWarning, match="explain 'court"):
        assert model.balance("court + priors").pvalue == model.balance("priors").pvalue
    with pytest.warns(IVWarning, match="'days'. The others allow no check"):
        rows = model.balance([cases.priors, cases.days.where(cases.days.rank() < 3)])
    assert list(rows.estimates.index) == ["priors"]


def test_the_joint_test_depends_only_on_the_covariates_span(cases, model):
    a, b, c = cases.priors, cases.felony, cases.days
    mixed = np.column_stack([a + b, 1e6 * (a - c), c - 1, b, 1 - b])
    with warnings.catch_warnings(action="ignore", category=IVWarning):
        assert model.balance(mixed).pvalue == pytest.approx(model.balance([a, b, c]).pvalue)


@pytest.mark.filterwarnings("ignore:The instruments may be weak")
def test_the_joint_test_equals_dense_matrices():
    sample = draw(n=120, k=6, strength=0.6, cells=8, weights=True)
    form = Linked(sample, 0.0, many_controls=True)
    c, x, A, free = form.e, form.x, form.A, np.diag(form.M_W)
    variance = np.sum((A @ x * c) ** 2 / free) + max(np.sum((A @ x) * (A @ c) * x * c / free), 0)
    with warnings.catch_warnings(action="ignore", category=IVWarning):
        pvalue = sample.model().balance(sample.y).pvalue
    assert pvalue == pytest.approx(stats.chi2.sf((c @ A @ x) ** 2 / variance, 1))


@pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
def test_standard_errors_allow_for_cells_of_two():
    random = np.random.default_rng(0)
    judge, cell = random.integers(6, size=600), np.arange(600) // 2
    model = Model(*random.normal(size=(2, 600)), pd.Categorical(judge), fixed_effects=cell)
    x = random.random(600) < 0.1 + 0.16 * judge
    rows = model.with_outcomes(random.normal(size=600), x).balance(random.normal(size=(600, 150)))
    # Without the allowance the spread is √2. Three standard errors of it are 0.17.
    assert np.std(rows.estimates.estimate / rows.estimates.std_error) == pytest.approx(1, abs=0.17)


@pytest.mark.filterwarnings("ignore:.*dropped")
def test_compliers_differ_from_the_sample_and_an_impossible_share_is_flagged():
    model, c = court(0, n=10_000)
    row = model.compliers(c).estimates.iloc[0]
    assert row.difference == pytest.approx(0.5 - 0.8, abs=0.07) and row.pvalue < 0.001
    model = court(0, n=10_000, defiers=True)[0]
    with pytest.warns(IVWarning, match="impossible.*fails"):
        model.compliers(model._sample.y == 2)


def test_leniency_is_the_leave_out_mean(cases):
    found = Model(cases.guilty, cases.detained, cases.judge).leniency()
    x, caseload, n = cases.detained, cases.groupby("judge").detained, len(cases)
    own = (caseload.transform("sum") - x) / (caseload.transform("size") - 1)
    assert_allclose(found.values, (own - (x.sum() - x) / (n - 1)) * (n - 1) / n, atol=1e-12)
    assert found.values.index.equals(cases.index)
    assert found.first_stage.estimate == pytest.approx(np.polyfit(found.values, x, 1)[0])
    point, width = found.curve.index[10], 0.15 * np.ptp(found.curve.index)
    kernel = stats.norm.pdf(found.values, point, width)
    line = np.polyfit(found.values - point, x, 1, w=np.sqrt(kernel))
    assert found.curve.estimate.iloc[10] == pytest.approx(line[1])
    assert_allclose(found.plot().axes[1].lines[0].get_ydata(), found.curve.estimate)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_leniency_leaves_out_the_whole_cluster(cases, weights):
    data = cases.assign(day=np.arange(1200) // 4)
    changed = data.assign(detained=data.detained.where(data.day > 0, 1 - data.detained))
    before, after = (
        Model.from_formula(FORMULA, each, cluster="day", weights=weights).leniency().values
        for each in (data, changed)
    )
    assert_allclose(before.iloc[:4], after.iloc[:4], atol=1e-7)
    assert abs(before - after).max() > 1e-3
