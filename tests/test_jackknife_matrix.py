"""The factored jackknife matrix and its shortcuts, against the dense one and on awkward data."""

import numpy as np
import pytest
from dense.jackknife import projections
from samples import dummies
from scipy import sparse

from ivtools import Model
from ivtools.algebra import limits
from ivtools.algebra.jackknife import DenseJackknife
from ivtools.algebra.jackknife_factored import FactoredJackknife
from ivtools.algebra.solver import Equation
from ivtools.core.jackknife import jackknife_matrix
from ivtools.core.validity import NOTICEABLE_BIAS
from ivtools.reporting.plan import plan

pytestmark = pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
CLUSTERS = ["rows", "small", "large", "two-way", "large two-way"]


@pytest.fixture
def limit(monkeypatch):
    def set_limits(**values):
        for name, value in values.items():
            monkeypatch.setattr(limits, name, value)

    return set_limits


def courts(
    n, clusters, seed=0, cell_size=20, pairs_of_rows=20, noisy=1, crossed=False, weighted=False,
    shuffle=None,
):  # fmt: skip
    """Judges in cells, some of only two rows, whose errors are `noisy` times as large."""
    random, rows = np.random.default_rng(seed), np.arange(n)
    small = rows < 2 * pairs_of_rows
    judge, cell = random.integers(max(n // 100, 8), size=n), random.permutation(n) // cell_size
    cell[small] = n + rows[small] // 2
    person, place, day = (random.integers(count, size=n) for count in (n // 2, 25, n // 6))
    w, (u, v) = random.normal(size=(n, 2)), random.normal(size=(2, n))
    x = 0.4 * random.normal(size=n)[judge] + 0.6 * u + 0.8 * v
    y, weights = x + u * np.where(small, noisy, 1), np.exp(random.normal(size=n) * weighted)
    groupings = {
        "rows": [],
        "small": [person],
        "large": [place],
        "two-way": [person, day],
        "large two-way": [person, place],
        "judge by period": [4 * judge + cell % 4],
    }[clusters]
    effects = [cell, random.integers(n // 25, size=n)] if crossed else [cell]
    order, names = rows, np.arange(2 * n)
    if shuffle:
        order, names = map(np.random.default_rng(shuffle).permutation, (n, 2 * n))
    return Model(
        y[order],
        x[order],
        names[judge[order]].astype(str),
        controls=w[order],
        fixed_effects=[names[codes[order]] for codes in effects],
        weights=weights[order],
        cluster=[names[codes[order]] for codes in groupings] or None,
    )


def sums_of(A, columns):
    found = [A.pair_sums(columns)]
    if A.controls is not None:
        found.append(A.unbiased_sums(columns, A @ columns)[0])
    return found


def back_ends(model, many_controls, exact):
    design = model._regression.design
    given = design.instruments, design.dependence.pairs, design.controls if many_controls else None
    return DenseJackknife(*given, True), FactoredJackknife(*given, exact)


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "unlisted"])
@pytest.mark.parametrize("many_controls", [False, True])
@pytest.mark.parametrize("clusters", CLUSTERS)
def test_the_factored_back_end_equals_the_dense_one(clusters, many_controls, listed, path, limit):
    if not listed:
        limit(PAIRS_PER_ROW=0, FEW_PAIRS=0)
    model = courts(300, clusters, crossed=True, weighted=True)
    dense, factored = back_ends(model, many_controls, exact=True)
    columns = model._regression.standardised
    np.testing.assert_allclose(factored @ columns, dense @ columns, atol=1e-9)
    for found, expected in zip(sums_of(factored, columns), sums_of(dense, columns), strict=True):
        assert not found.errors
        np.testing.assert_allclose(found.values, expected.values, atol=1e-7 * expected.values.max())


@pytest.mark.parametrize("path", ["factored"], indirect=True)
@pytest.mark.parametrize("noisy", [1, 10])
@pytest.mark.parametrize("many_controls", [False, True])
@pytest.mark.parametrize("clusters", CLUSTERS)
def test_probes_are_within_their_stated_error(clusters, many_controls, noisy, path, limit):
    """Every shortcut is forced, and the tolerance is loose so that the probes are kept."""
    limit(LARGE=0, DENSE_IF_ENTANGLED=0, FEW_PAIRS=0, PROBE_TOLERANCE=0.05)
    limit(ROWS_IF_UNSETTLED=0, MOST_PROBES=32)
    model = courts(700, clusters, noisy=noisy)
    dense, factored = back_ends(model, many_controls, exact=False)
    columns = model._regression.standardised
    for found, expected in zip(sums_of(factored, columns), sums_of(dense, columns), strict=True):
        assert found.errors or not (many_controls or "two-way" in clusters)
        for e in np.array([[1, 0], [0, 1], [1, -0.5], [1, 2]]):
            ratio = (found.values @ e @ e @ e @ e) / (expected.values @ e @ e @ e @ e)
            assert abs(ratio - 1) < 3 * found.relative_error(e) + 1e-9
            assert noisy > 1 or found.relative_error(e) < 0.15


@pytest.mark.parametrize(
    ("clusters", "seed"), [("rows", 0), ("small", 0), ("small", 1), ("small", 2), ("two-way", 0)]
)
def test_the_default_is_near_exact_when_a_few_small_cells_are_noisy(clusters, seed):
    model = courts(3200, clusters, seed=seed, noisy=10, crossed=clusters == "rows")
    default, exact = (
        model.test("jackknife_ar", 1, many_controls=clusters != "two-way", exact=exact)
        for exact in (False, True)
    )
    assert exact.details["error_bound"] == 0
    missed = abs((exact.statistic / default.statistic) ** 2 - 1)
    assert missed <= 3 * default.details["error_bound"] + 1e-9 < 0.06


@pytest.mark.parametrize("path", ["factored"], indirect=True)
@pytest.mark.parametrize("clusters", ["rows", "small"])
@pytest.mark.parametrize("tolerance", [1e-1, 1e-5], ids=["stands in", "refined"])
def test_the_equation_states_its_residual(clusters, tolerance, path, limit):
    limit(LARGE=0, DENSE_IF_ENTANGLED=0, LARGE_IF_CROSSED=0, SOLVER_TOLERANCE=tolerance)
    regression = courts(1200, clusters, crossed=True, noisy=10)._regression
    pairs, H, e = regression.dependence.pairs, regression.design.controls, regression.partialled
    target = (e[pairs.first, 0] * e[pairs.second, 0])[None]
    (theta,), error = Equation.of(H, pairs).solve(target, exact=False)
    M = H.annihilate(np.eye(1200))
    left = (M @ (pairs.matrix(theta) @ M))[pairs.first, pairs.second] - target
    assert error / 10 < np.abs(left).sum() / np.abs(target).sum() < 4 * error <= 4 * tolerance


SWITCHES = [name for name in vars(limits) if name.isupper() and "TOLERANCE" not in name]


@pytest.mark.parametrize("name", sorted(set(SWITCHES) - {"MOST_PROBES", "DEFAULT_LIMIT_GB"}))
@pytest.mark.parametrize("clusters", ["rows", "large"])
def test_both_sides_of_every_switch_agree(name, clusters, limit):
    def statistics(value):
        limit(**{"FEW_PAIRS": 0, "SMALL_MATRIX": 0, "CHEAP_AS_DENSE": 0, name: value})
        model = courts(160, clusters, crossed=True, weighted=True)
        options = {"many_controls": True, "exact": True}
        return [
            model.test("jackknife_lm", 3, variance="heterogeneous", **options).statistic,
            model.test("jackknife_ar", 3, exact=True).statistic,
            model.test("jackknife_k", 3, rho="constant", many_controls=True).statistic,
        ]

    np.testing.assert_allclose(statistics(0), statistics(10**9), rtol=1e-6)


@pytest.mark.parametrize(
    ("n", "tolerance", "cell_size"),
    [(800, 1e-7, 10), (800, 1e-7, 14), (3100, 0.01, 20)],  # the second is a close call
)
@pytest.mark.parametrize("clusters", CLUSTERS)
def test_the_order_of_rows_and_the_labels_change_nothing(clusters, n, tolerance, cell_size):
    chosen, sets = set(), []
    for shuffle in (None, 1, 2):
        model = courts(n, clusters, cell_size=cell_size, shuffle=shuffle, pairs_of_rows=0)
        test, options = next(iter(plan(model._regression).tests.items()))
        chosen.add((test, str(options)))
        sets.append(model.confidence_set(test, **options).intervals)
    assert len(chosen) == 1
    np.testing.assert_allclose(sets, [sets[0]] * 3, atol=tolerance * np.ptp(sets[0]))


def test_cr2_residuals_of_large_clusters_are_exact_with_leverage_near_one():
    """Each cluster holds all but a row or two of some cells, where a short series falls short."""
    random, n = np.random.default_rng(0), 2200
    cluster, cell = np.arange(n) // 1100, np.arange(n) // 275
    cell[:4], cell[-2:] = [4, 5, 6, 6], [0, 1]
    y, x, z, w = random.normal(size=(4, n))
    model = Model(y, x, z, controls=w, fixed_effects=cell, cluster=cluster)
    regression = model._regression
    M = projections(z[:, None], np.column_stack([w, dummies(cell)]))[1]
    for rows in (slice(0, 1100), slice(1100, n)):
        values, vectors = np.linalg.eigh(M[rows, rows])
        root = vectors[:, values > 1e-8] / values[values > 1e-8] ** 0.25
        expected = root @ root.T @ regression.partialled[rows]
        np.testing.assert_allclose(regression.cr2_residuals[rows], expected, atol=1e-7)


@pytest.mark.parametrize("clusters", ["large", "judge by period", "large two-way"])
def test_the_cr2_form_removes_the_bias_whatever_the_shocks(clusters, limit):
    """The mean of e′Ae in standard units, with cells as small as the report takes this form for."""
    limit(FEW_PAIRS=0)
    model = courts(900, clusters, cell_size=8, pairs_of_rows=0)
    design = model._regression.design
    M, same = design.controls.annihilate(np.eye(900)), design.dependence.pairs.times(np.eye(900))
    judge = sparse.hstack(design.sample.z.parts).toarray()
    cluster = design.dependence.pairs.parts[0][1].times(np.eye(900))
    shocks = [np.eye(900), cluster, same * (judge @ judge.T)]
    biases = {}
    for form in (False, "cr2"):
        A = M @ (jackknife_matrix(design, form) @ M)
        biases[form] = max(abs(np.vdot(A, S)) / (2 * np.vdot(A @ S, S @ A)) ** 0.5 for S in shocks)
    assert biases["cr2"] < NOTICEABLE_BIAS / 2 and biases[False] > 2 * NOTICEABLE_BIAS


def test_the_report_takes_the_cr2_form_for_large_clusters_and_it_is_near_the_exact_one():
    model = courts(3100, "large")
    report = model.report()
    assert report.options["many_controls"] == "cr2"
    quick = model.confidence_set(report.recommended, **report.options)
    whole = model.confidence_set(report.recommended, **report.options | {"many_controls": True})
    np.testing.assert_allclose(quick.intervals, whole.intervals, atol=0.02 * whole.length)
    with pytest.raises(ValueError, match="With exact=True, pass True"):
        model.test("jackknife_lm", 0, many_controls="cr2", exact=True)


@pytest.mark.parametrize("clusters", ["small", "large"])
def test_exact_sums_that_would_exhaust_memory_are_refused_with_the_size(clusters, monkeypatch):
    model = courts(4000, clusters)
    model.fit("2sls")
    monkeypatch.setenv("IVTOOLS_MEMORY_GB", "0.005")
    with pytest.raises(ValueError, match=r"[\d,]{5,} .* needs about [\d.]+ GB"):
        model.test("jackknife_ar", 0, many_controls=True, exact=True)
