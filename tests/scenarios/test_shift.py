"""A shifted dose, against closed forms and against the same doses taken as levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression

import cfmv

ROLES = {"outcomes": ["p", "q"], "treatment": "dose", "covariates": ["x"], "continuous": True}
LINEAR = ROLES | {"outcome_model": "linear", "propensity_model": "linear"}


def sample(n):
    x, luck, first, second = np.random.default_rng(0).normal(size=(4, n))
    dose = x + luck
    return pd.DataFrame({"p": dose + x + first, "q": 2 * x - dose + second, "dose": dose, "x": x})


@pytest.fixture(scope="module")
def fit():
    return cfmv.estimate(sample(500), **LINEAR)


@pytest.mark.parametrize(
    "wrong",
    [
        {},
        {"propensity_model": DummyClassifier()},
        {"propensity_model": LinearRegression(), "outcome_model": DummyRegressor()},
        {"outcome_model": DummyRegressor(), "covariance_model": DummyRegressor()},
    ],
)
def test_either_model_may_be_wrong(wrong):
    moments = cfmv.estimate(sample(6000), **LINEAR | wrong, folds=2).shift(0.5)
    assert (abs(moments.mean - [0.5, -0.5]) < 3 * moments.mean_se).all()
    assert (abs(moments.cov - np.array([[6, 1], [1, 3]])) < 3 * moments.cov_se).all(axis=None)
    assert moments.mean_se.max() < 0.05


def test_the_factors_are_the_ratio_of_normal_densities():
    data = sample(6000)
    ratio = cfmv.estimate(data, **LINEAR, folds=2).shift(0.5).source.estimate.weighting.own
    exact = np.exp(0.5 * (data.dose - data.x) - 0.5**2 / 2)
    assert np.mean((ratio - exact) ** 2) < 0.01 * exact.var()


def test_whole_doses_give_the_answer_of_their_levels():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=4000)
    dose = rng.binomial(3, 0.35 + 0.3 * x)
    data = pd.DataFrame({"y": rng.normal((dose - 1) ** 2 + x, 1 + dose / 3), "dose": dose, "x": x})
    roles = {"outcomes": ["y"], "treatment": "dose", "covariates": ["x"], "folds": 2}
    shifted = cfmv.estimate(data, **roles, continuous=True).shift(1, limit=3)
    levels = cfmv.estimate(data, **roles, outcome_model="linear", propensity_model="linear")
    parts = [levels.under(min(level + 1, 3), among=level) for level in range(4)]
    shares = np.bincount(dose) / len(dose)
    means = np.array([one.mean["y"] for one in parts])
    variance = shares @ ([one.cov.iloc[0, 0] for one in parts] + (means - shares @ means) ** 2)
    assert abs(shifted.mean["y"] - shares @ means) < 0.5 * shifted.mean_se["y"]
    assert abs(shifted.cov.iloc[0, 0] - variance) < 0.5 * shifted.cov_se.iloc[0, 0]


@pytest.mark.parametrize("preset", ["auto", "smooth"])
def test_a_shift_asks_the_fit_s_own_means_about_the_new_doses(preset, monkeypatch):
    data = sample(400).eval("p = p + dose ** 2")
    fit = cfmv.estimate(data, **ROLES, outcome_model=preset, folds=2)
    refitted = pickle.loads(pickle.dumps(fit)).shift(0.5)  # A stored fit keeps no model.
    monkeypatch.delattr(type(fit.cross_fit.plan.outcome.estimator), "fit")
    assert_allclose(fit.shift(0.5).mean, refitted.mean)
    assert_allclose(fit.shift(0.5).cov, refitted.cov)


def test_no_shift_is_the_observed_world(fit):
    assert_allclose(fit.shift(0).cov, sample(500)[["p", "q"]].cov(ddof=0))
    assert_allclose(fit.shift(0).mean_se, fit.observed().mean_se)


def test_the_doses_unit_and_origin_do_not_matter(fit):
    data = sample(500)
    moved = cfmv.estimate(data.assign(dose=1000 - 50 * data.dose), **LINEAR).shift(-25)
    assert_allclose(moved.mean, fit.shift(0.5).mean, atol=1e-6)


def test_survey_weights_clusters_blanks_and_refits_combine_with_it():
    data = sample(3000).assign(site=np.arange(3000) // 10)
    data["count"] = np.exp(0.5 * data.x)  # This moves x by 0.5, and so the dose too.
    data["q"] = data.q.mask(np.random.default_rng(1).uniform(size=3000) < 0.2 + 0.3 * (data.x > 0))
    options = {"cluster": "site", "sample_weight": "count", "missing": "model", "folds": 2}
    moments = cfmv.estimate(data, **LINEAR, **options).shift(0.5)
    assert (abs(moments.mean - [1.5, 0]) < 3 * moments.mean_se).all()
    best = cfmv.optimize(moments.calibrate())
    assert_allclose(best.resample("refit", draws=2)["p"], 2 / 7, atol=0.1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.shift(20), "beyond those seen"),
        (lambda fit: fit.shift("more"), "finite number"),
        (lambda fit: fit.under(1), "no levels"),
        (lambda fit: fit.tilt(2), "no levels"),
        (lambda fit: fit.mixture({1: 1}), "no levels"),
        (lambda _: cfmv.estimate(sample(99), **ROLES | {"continuous": False}), "continuous=True"),
        (lambda _: cfmv.estimate(sample(99), **ROLES, levels=[1]), "Leave levels out"),
        (lambda _: cfmv.estimate(sample(99).assign(dose="low"), **ROLES), "finite numbers"),
        (lambda _: cfmv.estimate(sample(99).assign(dose=1), **ROLES), "doses that differ"),
    ],
)
def test_impossible_questions_are_refused(fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit)


def test_levels_cannot_be_shifted(confounded_fit):
    with pytest.raises(ValueError, match="continuous=True"):
        confounded_fit.shift(1)


def test_the_diagnostics_describe_the_dose(fit):
    # The dose is x plus a standard normal, so x explains half of its variance.
    row, doses = fit.overlap().loc["dose"], sample(500)["dose"]
    assert_allclose(row[["rows", "lowest", "highest"]], [500, doses.min(), doses.max()])
    assert row["unexplained_sd"] == pytest.approx(1, abs=0.1)
    assert fit.skill().loc["propensity"].squeeze() == pytest.approx(0.5, abs=0.1)
    with pytest.raises(ValueError, match="no levels"):
        fit.balance()


def test_doses_that_went_to_whole_days_are_noticed():
    rng = np.random.default_rng(0)
    day = np.repeat(np.arange(40), 15)
    dose, shock = rng.normal(size=(2, 40))[:, day]
    x, first, second = rng.normal(size=(3, 600))
    data = pd.DataFrame({"p": dose + shock + first, "q": x + second, "dose": dose, "x": x})
    best = cfmv.optimize(cfmv.estimate(data, **LINEAR).shift(0.1).calibrate())
    found = cfmv.verdict(best, draws=50).table.loc["dependence"]
    assert found["result"] != "passed"
    assert "doses went to whole groups" in found["finding"]
