import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfmv
from cfmv.common.arrays import unpack
from cfmv.optimization.wald import weight_influence


def widths(interval):
    return interval["upper"] - interval["lower"]


@pytest.mark.parametrize(
    ("options", "binding"),
    [
        ({}, []),
        ({"min_mean": 0.75}, ["min_mean"]),
        ({"bounds": {"q": (0, 0.1)}}, []),
        ({"constraints": [cfmv.Linear([1, 2, 4], upper=1.9)]}, ["constraint 1 (Linear)"]),
    ],
)
def test_the_closed_form_derivative_equals_finite_differences(
    table, confounded_fit, options, binding
):
    best = cfmv.optimize(confounded_fit.observed(), 0.5, **options)
    assert best.binding == binding
    y = table[["p", "q", "r"]]

    def weights(row, step):
        mass = 1 + step * (table.index == row)
        mean = pd.Series(np.average(y, axis=0, weights=mass), y.columns)
        moments = cfmv.Moments(mean, np.cov(y.T, aweights=mass, ddof=0))
        return cfmv.optimize(moments, 0.5, **options).weights

    slopes = [(weights(row, 1e-3) - weights(row, -1e-3)) / 2e-3 for row in range(10)]
    assert_allclose(weight_influence(best.problem.region, 0.5)[:10], slopes, atol=1e-9)


def test_the_derivative_uses_the_aipw_influence_values(confounded_fit):
    moments = confounded_fit.under(1)
    estimate = moments.source.estimate
    on_cov = unpack(estimate.cov_influence(np.arange(10)))

    def weights(row, step):
        mean = moments.mean + step * estimate.mean_influence()[row]
        return cfmv.optimize(cfmv.Moments(mean, moments.cov + step * on_cov[row]), 0.5).weights

    slopes = [(weights(row, 1e-3) - weights(row, -1e-3)) / 2e-3 for row in range(10)]
    assert_allclose(
        weight_influence(cfmv.optimize(moments, 0.5).problem.region, 0.5)[:10], slopes, atol=1e-9
    )


def test_the_three_methods_agree_in_the_interior(table, columns):
    fit = cfmv.estimate(
        table, **columns, outcome_model="linear", propensity_model="linear", folds=2
    )
    best = cfmv.optimize(fit.under(1), 0.2)
    wald = widths(best.conf_int(method="wald"))
    assert_allclose(widths(best.conf_int(draws=4000)), wald, rtol=0.2)
    assert_allclose(2 * 1.96 * best.resample("refit", 80).std(), wald, rtol=0.3)


def test_at_a_bound_wald_collapses_and_says_so_but_the_bootstrap_does_not(confounded_fit):
    path = cfmv.frontier(confounded_fit.under(1))
    best = path.at(path.risk_tolerance[path.weights["p"] == 0][0])
    with pytest.warns(cfmv.IntervalWarning, match="At a bound: 'p'"):
        assert widths(best.conf_int(method="wald"))["p"] == 0
    assert best.conf_int().loc["p", "upper"] > 0.05
    assert "At a bound: 'p'" in best.summary()


def test_intervals_contain_a_heavily_shrunk_estimate(confounded_fit):
    best = cfmv.optimize(confounded_fit.observed().calibrate(target="identity", intensity=1))
    interval = best.conf_int()
    assert list(interval) == ["lower", "upper"]
    assert best.weights.between(interval["lower"], interval["upper"]).all()


@pytest.mark.parametrize("method", ["bootstrap", "wald"])
@pytest.mark.parametrize("estimator", ["plugin", "ipw"])
def test_intervals_that_ignore_the_fitted_models_say_so(confounded_fit, estimator, method):
    with pytest.warns(cfmv.IntervalWarning, match="ignore the error of the fitted models"):
        cfmv.optimize(confounded_fit.under(1, method=estimator)).conf_int(method=method)


def test_bands_match_single_intervals_and_simultaneous_ones_enclose_them(confounded_fit):
    path = cfmv.frontier(confounded_fit.under(1), [0, 0.5, 1])
    bands, joint = path.conf_int(), path.conf_int(simultaneous=True)
    for tolerance in (0, 0.5, 1):
        assert_allclose(bands.loc[tolerance], path.at(tolerance).conf_int())
    # With few draws, several tolerances are solved in one call.
    assert_allclose(path.conf_int(0.2, draws=12).loc[1], path.at(1).conf_int(0.2, draws=12))
    assert (joint["lower"] <= bands["lower"]).all()
    assert (widths(joint) > widths(bands)).all()


def test_draws_that_cannot_reach_the_minimum_mean_are_kept_and_reported(confounded_fit):
    moments = confounded_fit.under(1)
    best = cfmv.optimize(moments, min_mean=moments.mean.max() - 0.01)
    with pytest.warns(cfmv.IntervalWarning, match="no allocation met the estimated constraints"):
        drawn = best.resample(draws=200)
    assert len(drawn.dropna()) == 200
    assert_allclose(drawn.sum(axis=1), 1)
    assert 0.3 < (drawn.max(axis=1) > 1 - 1e-6).mean() < 0.7


@pytest.mark.parametrize("option", [{"block_length": 10}, {"cluster": "original"}])
def test_copying_every_row_ten_times_leaves_a_grouped_interval_alone(table, columns, option):
    copies = table.loc[table.index.repeat(10)].reset_index(names="original")
    plain, grouped, naive = (
        widths(
            cfmv.optimize(
                cfmv.estimate(data, outcomes=[*"pqr"], treatment="a", **options).observed()
            ).conf_int()
        )
        for data, options in [(table, {}), (copies, option), (copies, {})]
    )
    assert_allclose(grouped, plain, rtol=0.15)
    assert (naive < grouped / 2.5).all()
