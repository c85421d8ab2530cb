"""The Angrist–Krueger census, against a separate implementation and the published tables."""

import numpy as np
import pytest

from ivtools import Model

CONTROLS = "lwage ~ black + married + smsa | yob + sob + division | education ~ "
INSTRUMENTS = {180: "qob:C(yob) + qob:sob", 1530: "I(qob != 'Q4'):qob:C(yob):sob"}


@pytest.fixture(scope="module")
def models(census):
    return {k: Model.from_formula(CONTROLS + z, census) for k, z in INSTRUMENTS.items()}


@pytest.mark.parametrize(
    "k, rank, f, f_tilde, tsls, liml, jive, jive_se",
    [
        (180, 180, 2.4276484, 13.421813, 0.083146857, 0.095325508, 0.098988308, 0.017013506),
        (1530, 1525, 1.2422402, 6.319411, 0.065042623, 0.07463935, 0.084120151, 0.024713780),
    ],
)
def test_diagnostics_and_estimates(models, k, rank, f, f_tilde, tsls, liml, jive, jive_se):
    model = models[k]
    facts = model.diagnostics()
    assert (facts.n, facts.n_instruments, facts.n_controls) == (329_509, rank, 71)
    assert (facts.first_stage_f, facts.f_tilde) == pytest.approx((f, f_tilde), rel=2e-7)
    found = [model.fit(name).params["education"] for name in ("2sls", "liml", "jive")]
    found.append(model.fit("jive").std_errors["education"])
    assert found == pytest.approx([tsls, liml, jive, jive_se], rel=1e-7)


@pytest.mark.parametrize(
    "test, options, with_180, with_1530",
    [
        ("wald", {"estimator": "jive"}, (0.06564, 0.13233), (0.03568, 0.13256)),
        ("jackknife_ar", {}, (0.007703, 0.201096), (-0.035080, 0.219880)),
        ("jackknife_lm", {}, (0.066490, 0.134579), (0.035578, 0.138359)),
        ("two_step", {}, (0.05941, 0.13857), (-0.051376, 0.242279)),
        ("jackknife_ar", {"variance": "standard"}, (0.007725, 0.201101), (-0.035275, 0.220050)),
        ("jackknife_lm", {"variance": "standard"}, (0.066501, 0.134565), (0.035599, 0.138273)),
    ],
)
def test_sets(models, test, options, with_180, with_1530):
    for model, expected in zip(models.values(), (with_180, with_1530), strict=True):
        assert model.confidence_set(test, **options).intervals == [
            pytest.approx(expected, abs=2e-5)
        ]


@pytest.mark.parametrize("strength", ["pp", "krs"])
@pytest.mark.parametrize("k, published", [(180, (0.067, 0.128)), (1530, (0.037, 0.133))])
def test_clc_matches_lim_wang_and_zhang(models, k, published, strength):
    found = models[k].confidence_set("clc", bounds=(-0.5, 0.5), strength=strength)
    assert found.intervals == [pytest.approx(published, abs=0.004)]
    distant = models[k].test("clc", -0.5, bounds=(-0.5, 0.5), strength=strength)
    assert distant.reject and np.isfinite(distant.details["mu_d"])


def test_orthogonal_lm_has_its_blind_spot(models):
    assert len(models[180].confidence_set("orthogonal_lm", bounds=(-0.5, 0.5)).intervals) == 2


@pytest.mark.parametrize(
    "z, rank, f_tilde",
    [("I(qob != 'Q1'):qob:C(yob):sob", 1527, 5.327), ("qob:C(yob):sob", 1973, 5.356)],
)
def test_other_codings_of_the_interactions(census, z, rank, f_tilde):
    facts = Model.from_formula(CONTROLS + z, census).diagnostics()
    assert (facts.n_instruments, facts.f_tilde) == (rank, pytest.approx(f_tilde, abs=5e-4))
