import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import cfmv

OUTCOMES = [*"pqrst"]
LINEAR = {"outcome_model": "linear", "propensity_model": "linear", "covariance_model": "linear"}


def trial(n, shift=0.0, stretch=1.0, seed=0):
    rng = np.random.default_rng(seed)
    a = 1 * (rng.uniform(size=n) < 0.3)
    y = rng.normal(size=(n, 5)) + 0.5 * rng.normal(size=(n, 1))
    y[a == 1, 0] = stretch * y[a == 1, 0] + shift
    return pd.DataFrame(y, columns=OUTCOMES).assign(a=a, x=rng.normal(size=n))


def fitted(table, **options):
    return cfmv.estimate(table, **{"outcomes": OUTCOMES, "treatment": "a"} | LINEAR | options)


def amounts(moments):
    return moments.calibration.mean_intensity, moments.calibration.intensity


@pytest.mark.parametrize("units", [{}, {"block_length": 5}, {"cluster": ["town", "year"]}])
def test_it_matches_a_naive_implementation(units):
    row = np.arange(300)
    table = trial(300, 0.8, 2).assign(town=row // 5, year=row % 50)
    fit = fitted(table, **units)
    y, treated = table[OUTCOMES].to_numpy(), table["a"].to_numpy()

    def moments_and_influence(rows):
        share = rows / rows.sum()
        centred = y - share @ y
        outer = centred[:, :, None] * centred[:, None, :]
        cov = np.tensordot(share, outer, 1)
        return share @ y, cov, share[:, None] * centred, share[:, None, None] * (outer - cov)

    def whitener(cov):
        # Two-way variances are floored along each principal axis. Otherwise any root will do.
        if "cluster" not in units:
            return linalg.inv(linalg.sqrtm(cov))
        sd = np.sqrt(np.diag(cov))
        axes, sizes, _ = linalg.svd(cov / np.outer(sd, sd))
        return (axes / np.sqrt(sizes)).T / sd

    def variance(influence):
        values = pd.DataFrame(influence.reshape(300, -1))
        if not units:
            return (values**2).sum()
        sums = [values.groupby(unit).sum() for unit in (row // 5, row % 50, row)]
        towns, years, cells = (len(one) * one.var() for one in sums)
        return np.max([towns, years, towns + years - cells], 0) if "cluster" in units else towns

    def amount(gap, f, g):
        return (variance(f) + variance(f - g) - variance(g)).sum() / 2 / (gap**2).sum()

    mean, cov, f, big_f = moments_and_influence(treated)
    all_mean, all_cov, g, big_g = moments_and_influence(np.ones(300))
    own, observed = fit.given(1).calibrate().cov, fit.observed().calibrate().cov
    blended = own
    for _ in range(2):
        w = whitener(blended)
        on_cov = amount(*(w @ one @ w.T for one in (cov - all_cov, big_f, big_g)))
        blended = own + on_cov * (observed - own)
    w = whitener(blended)
    on_mean = amount(w @ (mean - all_mean), f @ w.T, g @ w.T)

    borrowed = fit.given(1).borrow()
    assert 0 < min(on_mean, on_cov) <= max(on_mean, on_cov) < 1
    assert_allclose(amounts(borrowed), [on_mean, on_cov])
    assert_allclose(borrowed.mean, mean + on_mean * (all_mean - mean))
    assert_allclose(borrowed.cov, blended)
    assert f"the mean {on_mean:.0%} and the covariance {on_cov:.0%}" in repr(borrowed)


def test_each_moment_borrows_much_if_it_is_unchanged_and_nothing_as_the_rows_grow():
    def typical(n, *effect):
        found = [amounts(fitted(trial(n, *effect, seed)).under(1).borrow()) for seed in range(5)]
        return np.mean(found, axis=0)

    assert (typical(4000, 0, 1) > 0.7).all()
    assert (typical(4000, 0.8, 2) < typical(200, 0.8, 2) / 5).all()
    on_mean, on_cov = typical(4000, 0, 2)
    assert on_mean > 0.7 > 0.1 > on_cov


def test_units_origins_and_cash_change_nothing():
    table, scale = trial(300, 0.5, 1.5), np.array([0.1, 1, 1, 100, 1])
    # The cash rate differs between the levels, so the observed world has risk in it.
    moved = table.assign(**table[OUTCOMES] * scale + 7, cash=0.01 + 0.02 * table["a"])

    def borrowed(fit):
        return fit.under(1).calibrate("guarded", intensity=0).borrow()

    plain, other = borrowed(fitted(table)), borrowed(fitted(moved, outcomes=[*OUTCOMES, "cash"]))
    assert_allclose(amounts(other), amounts(plain), rtol=1e-6)
    assert other.mean["cash"] == pytest.approx(0.03)
    assert not other.cov["cash"].any()
    assert_allclose(cfmv.optimize(other).resample(draws=5)["cash"], 1, atol=1e-4)


def test_selections_subgroups_and_splits_borrow_afresh_from_their_own_rows():
    table = trial(400, 0.5)
    table[OUTCOMES] += 5 * (table[["x"]].to_numpy() > 0)
    fit = fitted(table.assign(high=table["x"] > 0), covariates=["high"], repeats=2)
    plain, borrowed = fit.under(1), fit.under(1).borrow()
    for narrow in (lambda m: m.select(["t", "p"]), lambda m: m.subgroup(table["x"] > 0)):
        own, observed = narrow(plain).mean, narrow(fit.observed()).mean
        share = narrow(borrowed).calibration.mean_intensity
        assert share == narrow(plain).borrow().calibration.mean_intensity > 0
        assert_allclose(narrow(borrowed).mean, own + share * (observed - own))
    assert [one.calibration.method for one in borrowed.by_split()] == ["borrow"] * 2


def test_calibrating_or_borrowing_again_changes_nothing(confounded_fit):
    plain = confounded_fit.under(1)
    once = plain.borrow()
    for again in (once.borrow(), once.calibrate(), plain.calibrate().borrow()):
        assert again.mean.equals(once.mean)
        assert again.cov.equals(once.cov)
    observed = confounded_fit.observed()
    assert observed.borrow().cov.equals(observed.calibrate().cov)
    with pytest.raises(ValueError, match="no observed moments"):
        cfmv.Moments([0], [[1]]).borrow()


def test_intervals_and_scores_ignore_the_borrowing_but_the_repeated_choice_does_not():
    fit = fitted(trial(300))
    plain, borrowed = fit.under(1).calibrate(), fit.under(1).borrow()
    first, second = (cfmv.optimize(one, 1) for one in (plain, borrowed))
    assert_allclose(second.resample(draws=20), first.resample(draws=20))
    scores = [
        cfmv.evaluate(first.weights, one, 1, draws=50).conf_int() for one in (plain, borrowed)
    ]
    assert_allclose(*scores)

    # Borrowed shares follow the scenario's noise less, so they flatter themselves less.
    flattery = []
    for best in (first, second):
        utility = cfmv.evaluate(best, plain, draws=200).to_frame().loc["utility"]
        flattery.append(utility["naive"] - utility["estimate"])
    assert 0 < flattery[1] < 0.7 * flattery[0]


DESIGNS = {
    "plain": {},
    "survey": {"sample_weight": "count"},
    "two-way clusters": {"cluster": ["town", "year"]},
    "blank cells": {"missing": "model"},
    "dose": {"treatment": "dose", "continuous": True},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_scenario_and_objective_takes_borrowed_moments(design):
    table = trial(400, 0.3).assign(town=np.arange(400) // 20, year=np.arange(400) % 20)
    table = table.assign(count=1 + table["year"] % 3, dose=table["x"][::-1].to_numpy())
    if design == "blank cells":
        table.loc[::3, "q"] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = fitted(table, covariates=["x"], **DESIGNS[design])
        scenarios = [fit.shift(0.3)] if design == "dose" else [fit.under(1), fit.under(0, among=1)]
        if design == "plain":
            scenarios += [fit.tilt(3), fit.mixture({0: 0.2, 1: 0.8}), fit.under(1, method="ipw")]
        for plain in scenarios:
            moments = plain.borrow()
            assert max(amounts(moments)) > 0.2
            assert np.linalg.eigvalsh(moments.cov)[0] > 0.3
        chosen = [cfmv.optimize(moments, 1), cfmv.minimax_regret([moments, fit.observed()], 1)]
        if design == "plain":
            chosen += [cfmv.max_sharpe(moments, -1), cfmv.minimize_cvar(moments, 0.8)]
        for best in chosen:
            ends = best.summary(0.2, draws=12).table
            assert ends["weight"].between(ends["lower"], ends["upper"]).all()
            assert cfmv.compare(best, chosen[0]).conf_int(0.2, draws=12).notna().all(axis=None)
