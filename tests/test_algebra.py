"""The factored projections against dense ones, on every path through the code."""

import numpy as np
import pytest
from dense.jackknife import cross_fit_weights, hollow, projections
from samples import draw, dummies
from scipy import sparse

from ivtools import IVWarning, Model
from ivtools.algebra import cross_fit
from ivtools.algebra.jackknife_factored import recentred_operator


def awkward(seed):
    """Judges in two courts that never meet, two-way effects, local trends and repeated rows."""
    random = np.random.default_rng(seed)
    sample = draw(seed, n=1100, weights=True)
    kind = random.integers(500, size=1100)
    court, year = kind % 2, random.integers(6, size=500)[kind]
    judge = 2 * random.integers(25, size=500)[kind] + court
    sample.cells = 2 * random.integers(20, size=500)[kind] + court
    sample.z = dummies(judge)
    sample.w = np.column_stack(
        [dummies(2 * year + court), dummies(sample.cells % 8) * year[:, None]]
    )
    sample.weights = 1.0 + kind % 3
    return sample


@pytest.mark.parametrize("make", [awkward, lambda seed: draw(seed, n=400)], ids=["sparse", "dense"])
def test_products_leverages_and_pair_sums(make, path):
    sample = make(0)
    y, x, Z, W = sample.weighted()
    P, M_W = projections(Z, W)
    design = sample.model(as_sparse=True, controls=sparse.csr_array(sample.w))._regression.design
    found, columns = design.instruments, np.column_stack([y, x])
    assert (found.rank, design.controls.rank) == (round(P.trace()), round(len(y) - M_W.trace()))
    np.testing.assert_allclose(found @ columns, P @ columns, atol=1e-9)
    np.testing.assert_allclose(design.controls.residuals(columns), M_W @ columns, atol=1e-9)
    np.testing.assert_allclose(found.diagonal, np.diag(P), atol=1e-11)
    np.testing.assert_allclose(found.block(np.arange(40)), P[:40, :40], atol=1e-11)
    np.testing.assert_allclose(found.squared_times(y), P**2 @ y, atol=1e-10)
    np.testing.assert_allclose(found.pair_sums(columns), columns.T @ hollow(P) ** 2 @ columns)

    M = M_W - P
    A = P - M * np.linalg.solve(M**2, np.diag(P)) @ M
    operator = recentred_operator(found, design.full)
    np.testing.assert_allclose(operator.off_diagonal(columns), A @ columns, atol=1e-8)
    np.testing.assert_allclose(operator.pair_sums(columns), columns.T @ A**2 @ columns)


@pytest.mark.parametrize("path", ["factored"], indirect=True)
@pytest.mark.parametrize("goal", [1e-1, 1e-2, 1e-3])
@pytest.mark.parametrize("make", [awkward, lambda seed: draw(seed, n=600, k=30)])
def test_the_cross_fit_error_bound_holds(make, goal, path, monkeypatch):
    monkeypatch.setattr(cross_fit, "GOAL", goal)
    sample = make(1)
    y, x, Z, W = sample.weighted()
    columns = np.column_stack([y**2, x * y, np.ones(len(y))])
    expected = columns.T @ cross_fit_weights(projections(Z, W)[0]) @ columns
    P = sample.model(as_sparse=True)._regression.design.instruments
    found, bound = cross_fit.cross_fit_sums(P, columns)
    error = np.abs(found - expected)
    assert error.max() > 1e-11 * expected.max(), "the shortcut was not taken"
    assert (error <= np.outer(bound, bound)).all()
    assert (bound**2 <= 2 * goal * np.diag(expected)).all()
    np.testing.assert_allclose(cross_fit.cross_fit_sums(P, columns, exact=True)[0], expected, 1e-10)


def test_trends_in_raw_years_span_what_centred_ones_do(path):
    sample, rows = draw(n=900), np.arange(900)
    state, year = dummies(rows % 30), 1990.0 + rows // 30 % 15

    def fit(t):
        trends = np.column_stack([state * t[:, None], state * t[:, None] ** 2, t**3])
        model = sample.model(controls=sparse.csr_array(trends), fixed_effects=rows % 30)
        return model.diagnostics().n_controls, model.fit("2sls").params.iloc[0]

    assert fit(year) == pytest.approx(fit(year - 1997), rel=1e-6)
    assert fit(year)[0] == 91


def test_powers_of_dates_are_kept_or_else_named():
    sample, rows = draw(n=400), np.arange(400)
    date = 2000 + rows % 24 / 4
    powers = date[:, None] ** [1, 2, 3]
    assert sample.model(z=powers).diagnostics().n_instruments == 3
    quartic = (1990.0 + rows[:, None] % 20) ** [1, 2, 3, 4]
    assert sample.model(controls=quartic).diagnostics().n_controls == 5
    with pytest.warns(IVWarning, match="almost, but not exactly, collinear"):
        sample.model(controls=(1990.0 + rows[:, None] % 9) ** [1, 2, 3, 4]).fit("2sls")


def test_single_precision_rounding_is_not_an_instrument():
    sample = draw()
    shares = np.abs(sample.z) / np.abs(sample.z).sum(axis=1, keepdims=True)
    assert sample.model(z=shares.astype(np.float32)).diagnostics().n_instruments == 11


def test_more_instruments_than_rows_have_the_rank_of_the_rows():
    facts = draw(n=40, k=100).model().diagnostics()
    assert (facts.n_instruments, facts.n_controls, facts.f_tilde) == (37, 3, None)


def test_a_design_past_the_memory_limit_is_refused_with_the_estimate():
    random = np.random.default_rng(0)
    y, x, z = random.normal(size=(3, 200_000))
    model = Model(y, x, z, fixed_effects=random.integers(40_000, size=(200_000, 2)))
    with pytest.raises(ValueError, match=r"needs about \d+.* GB .* limit is 8 GB.* drop a set"):
        model.fit("2sls")
