import math
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser

import docx
import maketables
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose
from samples import draw

import ivtools
from ivtools import ConfidenceSet, Estimate
from ivtools.results.display import number, one_line

INF = math.inf
NAMES = [
    r"a_b & 50% of $x$ #1 {c} ~d^ \input{e}",
    "<b>bold</b> | *star* `tick` [link](there) &amp; <!--",
    '[1] "Zürich" -- β² ≤ ∞',
    "* item",
    "1. item",
]
RAYS = ConfidenceSet([(-INF, -1.5), (0.25, INF)], "jackknife_ar", 0.95, "x")


def estimate(value, error, method="2sls", name="x", se_type="robust"):
    cov = pd.DataFrame([[error * abs(error)]], [name], [name])
    return Estimate(method, pd.Series({name: value}, name="estimate"), cov, se_type, 1200, "y")


@cache
def report(**options):
    return draw(n=300, **options).model().report()


class Page(HTMLParser):
    """What a browser would show: the text of each cell, paragraph and list item."""

    def __init__(self, html):
        super().__init__()
        self.texts, self.tags = [], set()
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts += [text.strip()] * bool(text.strip())


def rows(table):
    return {row[0]: row[1:] for section in table.sections for row in section if row[0]}


def awkward_table(name):
    column = [estimate(0.5, 0.1, name=name), replace(RAYS, name=name)]
    return ivtools.table({name: column}, title=name, notes=name, labels={"y": name})


def test_estimates_and_sets_stand_side_by_side():
    table = ivtools.table(estimate(0.0712, 0.0031, "ols"), [estimate(1234.4, -1), RAYS])
    assert table.header == ["", "(1)", "(2)"]
    assert table.sections[0] == [["x", "0.0712", "1234.40"], ["", "(0.0031)", "(–)"]]
    assert rows(table)["Jackknife AR, 95% set"] == ["", "(-∞, -1.50] ∪ [0.25, ∞)"]
    assert rows(table)["Estimator"] == ["OLS", "2SLS"]
    assert r"$(-\infty, -1.50]$" in table.to_latex()
    assert r"${}\cup [0.25, \infty)$" in table.to_latex()


def test_reports_bring_their_own_figures_and_kinds_of_error():
    reports = {"Plain": report(), "Clustered": report(clusters=40, seed=1)}
    table = ivtools.table(reports, methods=["liml", "ols", "jackknife_lm"], decimals=3)
    found = rows(table)
    assert list(found)[:3] == ["LIML", "OLS", "Jackknife LM, 95% set"]
    assert found["LIML"] == [f"{each.fits['liml'].params['x']:.3f}" for each in reports.values()]
    assert found["Clusters"] == ["", "40"] and found["Instruments"] == ["12", "12"]
    assert f"Clustered: {reports['Clustered'].fits['ols'].se_type}" in table.notes[0]


def test_the_f_is_named_and_suits_the_errors_and_the_instruments():
    reports = [report(k=2, clusters=60), report(), report(k=2, endog=2)]
    table, (few, many, several) = ivtools.table(reports), (each.diagnostics for each in reports)
    found = rows(table)
    assert found["Effective F"] == [number(few.effective_f, 3), "", ""]
    assert found["F̃"] == ["", number(many.f_tilde, 3), ""]
    assert found["Kleibergen–Paap F"] == ["", "", number(several.robust_f, 3)]
    assert "First-stage F" not in found and "(1), Effective F: clustered." in table.notes
    chosen = ivtools.table(reports[0], statistics=["first_stage_f"])
    assert rows(chosen)["Homoskedastic F"] == [number(few.first_stage_f, 3)]
    assert "Effective F" not in rows(chosen)


def test_panels_controls_and_tests_hold_the_models_own_figures():
    model = draw(n=300, k=2, clusters=60).model()
    fit, j = model.fit("2sls"), model.overidentification()
    control, instrument = fit.control_params.index[1], model.first_stage().params.index[1]
    options = {"controls": control, "first_stage": True, "reduced_form": instrument, "decimals": 4}
    table = ivtools.table(model.fit("ols"), [fit, j], **options)
    _, _, controls, first, reduced, _ = table.sections
    assert [row[2] for row in controls] == [
        f"{fit.control_params[control]:.4f}",
        f"({fit.control_std_errors[control]:.4f})",
    ]
    assert first[0][0] == "First stage: x" and len(first) == 7
    assert first[3] == [instrument, "", f"{model.first_stage().params[instrument]:.4f}"]
    assert first[5] == ["F of the instruments", "", number(model.diagnostics().robust_f, 3)]
    assert reduced[2] == ["", "", f"({model.reduced_form().std_errors[instrument]:.4f})"]
    assert rows(table)["p-value"] == ["", f"{j.pvalue:.3f}"]


def test_a_panel_takes_the_estimates_kind_of_error():
    model = draw(k=2).model()
    table = ivtools.table(model.fit("2sls", se="homoskedastic"), first_stage=True)
    assert rows(table)["F of the instruments"] == [number(model.diagnostics().first_stage_f, 3)]
    assert table.notes[0] == "Standard errors in parentheses: homoskedastic."


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("2sls", {"controls": "age"}, "Unknown control 'age'"),
        ("2sls", {"first_stage": ["qob"]}, "Unknown instrument 'qob'"),
        ("2sls", {"first_stage": 1}, "True, False or a list of names"),
        ("2sls", {"statistics": "robust"}, "Did you mean 'robust_f'"),
        ("2sls", {"statistics": "robust_f"}, "report or model.diagnostics"),
        ("ujive", {"controls": True}, "one of the estimators"),
        ("ols", {"reduced_form": True}, "needs a column with an IV estimate"),
    ],
)
def test_what_a_table_cannot_add_is_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        ivtools.table(draw().model().fit(method), **options)


def test_rounding_hides_neither_an_error_nor_a_width():
    narrow = replace(RAYS, intervals=[(0.50001, 0.50004)])
    table = ivtools.table([[estimate(0.5, 0.0002), narrow]], decimals=2)
    assert [row[1] for row in table.sections[0]] == ["0.50", "(0.0002)"]
    assert table.sections[1][0][1] == "[0.50001, 0.50004]"


def test_a_set_cut_off_by_its_bounds_says_so():
    cut = replace(RAYS, intervals=[(0.0, 1.0)], bounds=(-1.0, 1.0))
    assert "may go on beyond" in ivtools.table(cut).to_latex()
    assert not ivtools.table(replace(cut, bounds=(-2.0, 2.0))).notes


def test_a_region_is_projected_on_each_regressor():
    model = draw(n=200, endog=2, strength=0.8).model()
    table = ivtools.table({"Both": [model.fit("2sls"), model.confidence_set("ar")]})
    assert {"x1", "x2", "Anderson–Rubin: x2, 95% set"} <= set(rows(table))
    assert any("projections" in note for note in table.notes)


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text_in_html_and_markdown(name):
    table = awkward_table(name)
    markdown = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    for page in Page(table.to_html()), Page(markdown.render(table.to_markdown())):
        assert page.texts.count(name) == 5  # title, heading, regressor, outcome and note
        assert page.tags <= {
            "div",
            "p",
            "strong",
            "table",
            "thead",
            "tbody",
            "tr",
            "th",
            "td",
            "ul",
            "li",
        }


def test_a_line_break_in_a_name_does_not_end_a_row():
    table = awkward_table("two\n\nlines\x1b")
    for text in table.to_text(), table.to_markdown(), table.to_latex():
        assert text.count("two lines") == 5 and "\x1b" not in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_booktabs_alone_and_fits_the_page(tmp_path):
    tables = [awkward_table(name).to_latex() for name in ["[a]", "*", *NAMES[3:]]]
    tables += [ivtools.table(RAYS, title=name, notes=name).to_latex() for name in NAMES]
    tables += [ivtools.table(estimate(1e-15, 1e-16), estimate(1e15, -1)).to_latex()]
    tables += [report().to_latex(label="tab:main"), report(strength=0.02).to_latex()]
    tables += [ivtools.table(report(), report(strength=0.02), stars=True).to_latex()]
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    source = start + "\\clearpage\n".join(tables) + r"\end{document}"
    (tmp_path / "paper.tex").write_text(source, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    log = (tmp_path / "paper.log").read_text(errors="replace")
    assert done.returncode == 0, log[-2000:]
    assert "Overfull" not in log and "Missing character" not in log


def test_latex_spells_special_characters():
    latex = ivtools.table(RAYS, notes=[NAMES[0], "F̃ ± β₀"]).to_latex()
    assert r"a\_b \& 50\% of \$x\$ \#1 \{c\}" in latex and r"\textbackslash{}input\{e\}" in latex
    assert r"$\tilde{F}$ $\pm$ $\beta$" in latex and latex.isascii()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ivtools.table(), "at least one"),
        (lambda: ivtools.table(draw().model()), r"holds a Model.*report\(\)"),
        (lambda: ivtools.table({"A": [RAYS, RAYS]}), "Column A has two results"),
        (lambda: ivtools.table(RAYS, methods=["jacknife_ar"]), "Did you mean 'jackknife_ar'"),
        (lambda: ivtools.table(RAYS, rows={"a": [1, 2]}), "list of 1 cells"),
        (lambda: ivtools.table(RAYS, stars=[10, 5]), "levels such as"),
        (lambda: ivtools.table(RAYS, decimals=-1), "decimals"),
        (lambda: ivtools.table(RAYS, title="T").to_latex(label="a}b"), "label"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_maketables_takes_estimates():
    fits = [estimate(0.5, 0.125), estimate(0.25, 0.5, "liml", se_type="clustered")]
    table = maketables.ETable(fits, coef_fmt="b:.3f* (se:.3f) ci95u:.3f")
    cells = table.df.to_numpy().tolist()
    assert cells[0] == ["0.500*** (0.125) 0.745", "0.250 (0.500) 1.230"]
    assert cells[1:] == [["2SLS", "LIML"], ["robust", "clustered"], ["1,200", "1,200"]]
    assert "0.125" in table.make(type="tex")


def test_maketables_shows_fixed_effects_beside_those_of_pyfixest():
    import pyfixest

    men = ivtools.datasets.simulated_census(1500)
    ours = [
        ivtools.Model.from_formula(f"lwage ~ black {effects} | education ~ qob", men).fit("2sls")
        for effects in ("| yob + smsa^married", "| division", "")
    ]
    theirs = pyfixest.feols("lwage ~ education | yob", men)
    rows = maketables.ETable([theirs, *ours]).df.loc["fe"]
    assert ["".join(row) for row in rows.to_numpy()] == ["--x-", "-x--", "xx--"]
    assert rows.index.tolist() == ["division", "smsa^married", "yob"]


@cache
def hearings():
    cases = ivtools.datasets.simulated_judges(800)
    random = np.random.default_rng(0)
    extra = {"day": random.integers(60, size=800), "weight": random.uniform(1, 3, 800)}
    return cases.assign(**extra, z=cases.judge.cat.codes % 5, court=cases.court.astype(int))


def test_a_table_describes_each_columns_sample():
    cases, formula = hearings(), "guilty ~ 1 | {} | detained ~ judge"
    plain = ivtools.Model.from_formula(formula.format("court"), cases).report()
    other = ivtools.Model.from_formula(
        formula.format("court + felony"), cases, cluster="day", weights="weight"
    )
    own = {"Sample": "All", "Share": [0.25, None]}
    labels = {"judge": "Judges", "Clusters": "Days"}
    found = rows(ivtools.table(plain, other.fit("2sls"), rows=own, labels=labels, decimals=3))
    means = cases.guilty.mean(), np.average(cases.guilty, weights=cases.weight)
    assert found["Mean of the outcome"] == [f"{mean:.3f}" for mean in means]
    assert found["Judges"] == ["40", "40"] and found["Days"] == ["", "60"]
    assert found["court fixed effects"] == ["Yes", "Yes"]
    assert found["felony fixed effects"] == ["No", "Yes"]
    assert found["Over-identification, p-value"] == [f"{plain.overidentification.pvalue:.3f}", ""]
    assert found["Sample"] == ["All", "All"] and found["Share"] == ["0.250", ""]


def test_two_counts_of_observations_get_their_reason():
    cases = hearings()
    model = ivtools.Model(cases.guilty, cases.detained, pd.Categorical(np.r_[9, 8, cases.z[2:]]))
    with pytest.warns(ivtools.IVWarning, match="dropped 2"):
        table = ivtools.table([[model.fit("2sls"), model.fit("ujive", partial_out=True)]])
    assert rows(table)["Observations"] == ["800; 798"]
    assert "UJIVE: 798 observations. It drops 2 alone in a cell." in table.notes


def test_stars_follow_the_p_values():
    fits = [estimate(t, 1.0) for t in (1.64, -1.65, 1.97, 2.58)] + [estimate(9.0, -1)]
    table = ivtools.table(fits, stars=True)
    assert [cell.count("*") for cell in rows(table)["x"]] == [0, 1, 2, 3, 0]
    assert "$2.58{}^{***}$" in table.to_latex() and r"2.58\*\*\*" in table.to_markdown()
    cells = rows(ivtools.table(fits, stars=[0.01, 0.05]))["x"]
    assert [cell.count("*") for cell in cells] == [0, 0, 1, 2, 0]


@pytest.mark.parametrize("name", [*NAMES, "two\nlines\x1b"])
def test_a_word_file_holds_every_cell_and_note(name, tmp_path):
    table = awkward_table(name)
    table.to_docx(tmp_path / "table.docx")
    file, name = docx.Document(tmp_path / "table.docx"), one_line(name)
    cells = [[cell.text for cell in row.cells] for row in file.tables[0].rows]
    assert cells == [list(map(one_line, row)) for row in sum(table.sections, [table.header])]
    assert file.paragraphs[0].text == file.paragraphs[-1].text == name


@pytest.mark.parametrize("effects", ["", "| court", "| day", "| day + felony"])
@pytest.mark.parametrize(
    ("vcov", "cluster", "se"),
    [("iid", None, "homoskedastic"), ("hetero", None, None), ({"CRV1": "day"}, "day", None)],
)
def test_the_small_sample_factor_gives_pyfixests_numbers(effects, vcov, cluster, se):
    import pyfixest

    formula, cases = f"guilty ~ priors {effects} | detained ~ z", hearings()
    theirs = pyfixest.feols(formula, cases, vcov=vcov)
    ours = ivtools.Model.from_formula(formula, cases, cluster=cluster).fit("2sls", se=se)
    ours = ours.small_sample()
    assert_allclose(ours.tidy().loc["detained"], theirs.tidy().loc["detained"], rtol=1e-5)
    assert_allclose(ours.control_std_errors["priors"], theirs.se()["priors"], rtol=1e-5)
    shared = maketables.ETable([theirs, ours]).df.loc["coef"]
    assert shared.iloc[:, 0].tolist() == shared.iloc[:, 1].tolist()


def test_nested_effects_can_be_counted_as_dummies_are():
    fits = [
        ivtools.Model.from_formula(f"guilty ~ {w} | detained ~ z", hearings(), cluster="day")
        for w in ("1 | day", "C(day)")
    ]
    absorbed, dummies = (model.fit("2sls") for model in fits)
    assert_allclose(absorbed.small_sample(count_nested=True).cov, dummies.small_sample().cov)
    with pytest.raises(ValueError, match="already"):
        absorbed.small_sample().small_sample()
    with pytest.raises(ValueError, match="is for ols, 2sls"):
        fits[0].fit("jive").small_sample()
