"""The shortcuts for large designs, forced on small ones and compared with dense matrices."""

import numpy as np
import pytest
from dense.jackknife import projections
from ivtools.algebra.recentred import recentred
from samples import dummies

from ivtools import Model
from ivtools.algebra import linked_system, sketch, squares

N = 1200
pytestmark = pytest.mark.parametrize("path", ["factored"], indirect=True)


@pytest.fixture(autouse=True)
def large(path, monkeypatch):
    monkeypatch.setattr("ivtools.algebra.operators.LARGE", 0)
    monkeypatch.setattr("ivtools.algebra.operators.LARGE_IF_CROSSED", 0)
    monkeypatch.setattr("ivtools.algebra.absorbed.NARROW", 20)


def courts(cell_size, crossed, judges, weighted=False, cluster=None):
    """The model with its dense P and M_W. The errors' variance differs by judge."""
    random = np.random.default_rng(cell_size)
    counts = [N // cell_size, 12, 40] if crossed else [N // cell_size]
    effects = [random.integers(count, size=N) for count in counts]
    judge, w = random.integers(judges, size=N), random.normal(size=(N, 2))
    u, v = random.normal(size=(2, N)) * random.uniform(0.8, 1.2, judges)[judge]
    x = 0.7 * random.normal(size=judges)[judge] + 0.6 * u + 0.8 * v
    weights = np.exp(random.normal(size=N) * weighted)
    labels = np.char.add("j", judge.astype(str))
    model = Model(
        x + u, x, labels, controls=w, fixed_effects=effects, weights=weights, cluster=cluster
    )
    W = np.column_stack([w, *map(dummies, effects)])
    return model, *projections(*(np.sqrt(weights)[:, None] * m for m in (dummies(judge), W)))


DESIGNS = [(20, False, 30), (20, True, 10), (4, True, 40, True)]


@pytest.mark.parametrize("settings", DESIGNS, ids=str)
def test_exact_and_approximate_sums_against_dense_ones(settings):
    model, P, M = courts(*settings)
    design = model._regression.design
    np.testing.assert_allclose(design.instruments.diagonal, np.diag(P), atol=1e-10)
    np.testing.assert_allclose(design.controls.diagonal, 1 - np.diag(M), atol=1e-10)
    y, x = model._regression.partialled.T
    np.testing.assert_allclose(
        design.full.squared_times(y), (np.eye(N) - M + P) ** 2 @ y, atol=1e-9
    )

    products = np.column_stack([y * y, x * y, x * x])
    solved = np.linalg.solve(M**2 + 1e-12 * np.eye(N), np.column_stack([np.diag(P), products]))
    A = P - M * solved[:, 0] @ M
    expected = solved[:, 1:].T @ A**2 @ solved[:, 1:]
    for exact in (True, False):
        kernel = recentred(design.instruments, design.controls, exact)
        proxies = design.controls.estimate_squared(products, exact)
        sums, error = kernel.estimate_pair_sums(proxies.value)
        error += proxies.error
        assert (error == 0) == exact
        assert error < 0.015
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        assert np.abs((sums - expected) / scale).max() <= max(3 * error, 1e-7)
        missed = np.linalg.norm(kernel.off_diagonal(x) - A @ x) / np.linalg.norm(A @ x)
        assert missed <= max(kernel.error, 1e-8)


def test_a_poor_model_of_the_squares_is_noticed_and_refined(monkeypatch):
    model, P, M = courts(4, True, 60)
    monkeypatch.setattr(squares, "TOLERANCE", 1e-5)
    theta, error = model._regression.design.controls.estimate_squared(np.diag(P), exact=False)
    residual = np.linalg.norm(M**2 @ theta - np.diag(P)) / np.linalg.norm(np.diag(P))
    assert error == pytest.approx(residual, rel=1e-3)
    assert error < 1e-5


def test_probes_state_their_error_and_give_way_to_the_exact_sum(monkeypatch):
    model, P, _ = courts(20, True, 100)
    found, columns = model._regression.design.instruments, model._regression.partialled**2
    expected = columns.T @ (P**2 - np.diag(np.diag(P) ** 2)) @ columns
    monkeypatch.setattr(sketch, "TOLERANCE", 0.1)
    sums, error = sketch.projection_pair_sums(found, columns)
    assert error / 30 < np.abs(sums / expected - 1).max() < 3 * error
    np.testing.assert_array_equal(sums, sketch.projection_pair_sums(found, columns).value)
    monkeypatch.setattr(sketch, "TOLERANCE", 1e-6)
    sums, error = sketch.projection_pair_sums(found, columns)
    assert error == 0
    np.testing.assert_allclose(sums, expected)


DEFENDANTS = np.random.default_rng(3).integers(N, size=N)
SAME = DEFENDANTS[:, None] == DEFENDANTS


@pytest.mark.parametrize("settings", DESIGNS, ids=str)
def test_linked_entries_and_sums_between_clusters_against_dense_ones(settings, monkeypatch):
    model, P, M = courts(*settings, cluster=DEFENDANTS)
    design, columns = model._regression.design, model._regression.partialled
    links = design.dependence.links
    np.testing.assert_allclose(links.of(design.instruments), P[SAME], atol=1e-10)
    np.testing.assert_allclose(links.of(design.controls), (np.eye(N) - M)[SAME], atol=1e-10)

    images = [(P * ~SAME) @ (np.outer(a, b) * SAME) for a in columns.T for b in columns.T]
    expected = [[np.vdot(images[k].T, each) for each in images] for k in (0, 2, 1, 3)]
    for tolerance in (0.1, 1e-9):  # probes, and the exact sums that they give way to
        monkeypatch.setattr(sketch, "TOLERANCE", tolerance)
        sums, error = (each.reshape(4, 4) for each in design.unlinked.pair_sums(columns))
        assert error.any() == (tolerance == 0.1)
        assert (np.abs(sums - expected) <= 3 * error + 1e-7).all()


@pytest.mark.parametrize(("settings", "stands_in"), [((20, False, 30), True), (DESIGNS[2], False)])
def test_the_equation_on_links_states_its_residual(settings, stands_in, monkeypatch):
    """With rare crossed effects the first-order solution is poor, and has to be refined."""
    monkeypatch.setattr(linked_system, "COSTLY", 0)
    model, P, M = courts(*settings, cluster=DEFENDANTS)
    design = model._regression.design
    system = linked_system.LinkedSystem(design.dependence.links, design.controls)
    if stands_in:
        monkeypatch.delattr(linked_system.LinkedSystem, "_exact")
    values, error = system.solve(P[SAME], exact=False)
    left = (M @ (system.links.matrix(values) @ M) - P)[SAME]
    assert error / 10 < np.abs(left).sum() / np.abs(P[SAME]).sum() < 3 * error < 3e-3


@pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
@pytest.mark.parametrize("cluster", [None, DEFENDANTS], ids=["rows", "defendants"])
def test_approximate_sets_state_an_error_and_are_within_a_hundredth(cluster, monkeypatch):
    model = courts(20, False, 30, cluster=cluster)[0]
    options = {"many_controls": True, "variance": "heterogeneous"}
    dense = model.confidence_set("jackknife_lm", exact=True, **options)
    monkeypatch.setattr(linked_system, "COSTLY", 0)
    monkeypatch.setattr("ivtools.algebra.traces.DENSE", 0)
    model = courts(20, False, 30, cluster=cluster)[0]
    exact, found = (model.confidence_set("jackknife_lm", exact=e, **options) for e in (True, False))
    np.testing.assert_allclose(exact.intervals, dense.intervals, rtol=1e-8)
    assert exact.details["error_bound"] == 0 < found.details["error_bound"] < 0.02
    assert model.fit("jive", many_controls=True).details["error_bound"] > 0
    moved = np.abs(np.subtract(found.intervals, exact.intervals)).max()
    assert 0 < moved < 0.01 * np.ptp(exact.intervals)
