import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import (
    HuberRegressor,
    LassoCV,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

import cfmv
from cfmv.models.smooth import RidgePath, SmoothLogistic, SmoothRidge


@pytest.mark.parametrize(
    "model",
    [
        "linear",
        "forest",
        "super_learner",
        SVR(),
        HuberRegressor(),
        LassoCV(cv=2, alphas=3),
        PoissonRegressor(),
        GradientBoostingRegressor(n_estimators=5),
        GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=2),
        make_pipeline(StandardScaler(), Ridge()),
        make_pipeline(SelectKBest(f_regression, k=1), Ridge()),
        make_pipeline(make_column_transformer((StandardScaler(), ["x"])), Ridge()),
    ],
    ids=lambda model: str(model)[:40],
)
def test_any_regressor_gives_about_the_same_answer(table, columns, confounded_fit, model):
    table[["p", "q", "r"]] += 10
    moments = cfmv.estimate(table, **columns, outcome_model=model, folds=2, levels=[1]).under(1)
    expected = confounded_fit.under(1)
    assert (abs(moments.mean - 10 - expected.mean) < expected.mean_se).all()
    assert (abs(moments.cov - expected.cov) < 1.5 * expected.cov_se).all(axis=None)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({"outcome_model": "forrest"}, "'forest'"),
        ({"outcome_model": LinearRegression}, r"instance: LinearRegression\(\)"),
        ({"outcome_model": LogisticRegression()}, "is a classifier"),
        ({"propensity_model": LinearRegression()}, "predict_proba"),
        ({"outcome_model": PoissonRegressor()}, "outcome_model could not be fitted"),
    ],
)
def test_unsuitable_models_are_refused(table, columns, models, message):
    with pytest.raises(ValueError, match=message):
        cfmv.estimate(table, **columns, **models)


def test_leave_one_out_errors_equal_scikit_learns():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 5)), rng.normal(size=(40, 2))
    path = RidgePath(x, y)
    oracle = RidgeCV(path.penalties, store_cv_results=True).fit(x, y)
    assert_allclose(path.errors, oracle.cv_results_.mean(axis=0).T)
    assert_allclose(path.coefficients(np.array([3.0, 3.0])), Ridge(3).fit(x, y).coef_.T)


@pytest.mark.parametrize("groups", [None, np.arange(3000) // 10], ids=["rows", "groups"])
def test_the_default_learners_find_curves_and_interactions(groups):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, size=(3000, 3))
    signal = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2
    predicted = SmoothRidge().fit(x, signal + rng.normal(size=3000), groups=groups).predict(x)
    assert np.mean((predicted - signal) ** 2) < 0.03
    chance = 1 / (1 + np.exp(-signal))
    model = SmoothLogistic().fit(x, rng.binomial(1, chance), groups=groups)
    assert np.abs(model.predict_proba(x)[:, 1] - chance).mean() < 0.04


@pytest.mark.parametrize("seed", range(4))
def test_the_default_learners_stay_calm_on_120_rows_of_noise(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_t(4, size=(120, 10))).assign(a=rng.integers(2, size=120))
    fit = cfmv.estimate(data, outcomes=[0, 1, 2], treatment="a", covariates=range(3, 10))
    assert (fit.overlap()["effective_rows"] > 0.6 * fit.overlap()["rows"]).all()
    assert (abs(fit.under(1).mean - fit.given(1).mean) < fit.given(1).mean_se).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("covariates", [[], ["block"]])
def test_a_perfectly_balanced_trial_gives_even_propensities(covariates):
    data = pd.DataFrame({"a": [0, 1] * 40, "block": [0, 0, 1, 1] * 20, "y": range(80)})
    roles = {"outcomes": ["y"], "treatment": "a", "covariates": covariates}
    fit = cfmv.estimate(data, **roles, folds=np.arange(80) // 16)
    assert_allclose(fit.predictions().propensity, 0.5)


def test_the_default_propensity_weights_better_than_akaikes_on_a_hundred_rows(monkeypatch):
    def weight_error():
        rng, errors = np.random.default_rng(5), []
        for _ in range(150):
            x = rng.normal(size=(600, 4))
            chance = 1 / (1 + np.exp(x @ [0.5, -0.25, 0.125, 0.05]))
            model = SmoothLogistic().fit(x[:96], rng.binomial(1, chance[:96]))
            fitted = np.maximum(model.predict_proba(x)[:, 1], 0.01)
            errors.append(np.mean((chance * (1 / fitted - 1 / chance) ** 2)[96:]))
        return np.mean(errors)

    ours = weight_error()
    monkeypatch.setattr("cfmv.models.smooth._COST_OF_FREEDOM", 1)
    assert ours < 0.8 * weight_error()
