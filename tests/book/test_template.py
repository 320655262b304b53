"""The chapter on your own data runs on any table once its settings cell is edited."""

import ast
import os
import re
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cfmv
from cfmv.checks.registry import QUESTIONS

PAGE = Path(__file__).parents[2] / "book" / "13-your-own-data.md"
QUICK = {"outcome_model": "linear", "propensity_model": "linear"}
NO_LINKS = {"CLUSTER": None, "FIT_OPTIONS": QUICK}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cfmv.common.parallel._SECONDS_BEFORE_BAR", np.inf)
    options = ["display.precision", 6, "display.max_colwidth", 50, "display.float_format", None]
    with plt.rc_context(), pd.option_context(*options):
        yield


def code_cells():
    return [cell.source for cell in jupytext.read(PAGE).cells if cell.cell_type == "code"]


def run(**settings):
    """Run every cell as a notebook would, with some settings replaced; return its variables."""
    cells = code_cells()
    assert sum(cell.startswith("FILE = ") for cell in cells) == 1
    variables = {}
    for source in cells:
        tree = ast.parse(source)
        last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
        exec(compile(tree, PAGE.name, "exec"), variables)
        if last is not None:
            shown = eval(compile(ast.Expression(last.value), PAGE.name, "eval"), variables)
            view = getattr(shown, "_repr_html_", str)()
            assert "<script>" not in view
            assert not re.search(r"\de\+\d", view)
        if source.startswith("FILE = "):
            assert settings.keys() <= variables.keys()
            variables |= settings
        # Only odd names can fail as late as this.
        if "план" in variables.get("data", ()):
            for number in plt.get_fignums():
                plt.figure(number).draw_without_rendering()
        plt.close("all")
    assert Path(variables["REPORT"]).stat().st_size > 0
    assert variables["best"].weights.sum() == pytest.approx(1)
    assert variables["gap"] < 1e-3
    assert not re.search(r"nan|e\+|give up -", variables["cost"])
    return variables


def snippet(word):
    """The one block of code with this word that the page shows without running it."""
    blocks = re.findall(r"(?s)```python\n(.*?)```", PAGE.read_text("utf-8"))
    (block,) = [block for block in blocks if word in block]
    return block


def test_the_prose_quotes_no_result():
    assert "{eval}" not in PAGE.read_text("utf-8")


def test_the_example_is_labelled_agrees_with_regression_and_runs_in_skfolio(capsys):
    page = run()
    assert "simulated data" in capsys.readouterr().out
    assert "SIMULATED" in page["source"].read_text("utf-8").splitlines()[0]
    assert "(simulated data)" in Path(page["REPORT"]).read_text("utf-8")
    # The design is linear, so a regression among the late weeks estimates the same means.
    shops = pd.read_csv(page["source"], sep=";", decimal=",", skiprows=2)
    x = pd.get_dummies(shops[page["COVARIATES"]], dtype=float).to_numpy()
    late = (shops["Opening hours"] == "late").to_numpy()
    means = x.mean(axis=0) @ np.linalg.lstsq(x[late], shops.loc[late, page["OUTCOMES"]])[0]
    assert (abs(page["moments"].mean - means) < page["moments"].mean_se).all()

    pytest.importorskip("skfolio")
    exec(snippet("skfolio"), page)
    assert len(page["portfolios"]) == 4


def test_the_snippet_for_a_weighted_trial_in_polars():
    pytest.importorskip("polars")
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["tea", "cake", "age"])
    data["offer"] = rng.binomial(1, 0.3, len(data))
    data["households"] = np.where(data["tea"] > 0, 4, 1)
    data.to_csv("trial.csv", index=False)
    page = {"cfmv": cfmv}
    exec(snippet("polars"), page)
    offered = data[data["offer"] == 1]
    means = np.average(offered[["tea", "cake"]], axis=0, weights=offered["households"])
    np.testing.assert_allclose(page["trial"].under(1, method="ipw").mean, means)


def test_every_check_of_the_verdict_has_its_remedy():
    section = PAGE.read_text("utf-8").partition("## The verdict")[2].partition("\n## ")[0]
    explained = [name.lower() for name in re.findall(r"(?m)^(\w+)\n: ", section)]
    assert explained == [name for names in QUESTIONS.values() for name in names]


def test_thirty_tiny_monthly_returns_with_constraints_in_a_workbook():
    rng = np.random.default_rng(1)
    names = [f"Fund {number}" for number in range(30)]
    returns = 1e-6 * (rng.normal(size=(120, 1)) + rng.normal(0.1, 1, (120, 30)))
    data = pd.DataFrame(returns, columns=names).assign(
        month=pd.date_range("2010-01-01", periods=120, freq="MS"),
        rise=rng.random(120) < 0.5,
        rate=rng.normal(size=120),
    )
    data.to_excel("months.xlsx", index=False)
    page = run(
        **NO_LINKS,
        FILE="months.xlsx",
        OUTCOMES=names,
        TREATMENT="rise",
        LEVEL=True,
        COVARIATES=["rate"],
        BLOCK_LENGTH=6,
        BOUNDS=(0, 0.2),
        CONSTRAINTS=[cfmv.GroupLimit(names[:10], lower=0.5)],
        RISK_TOLERANCE=1e-6,
        REPORT="report.csv",
    )
    assert page["best"].weights.max() <= 0.2 + 1e-9
    assert page["best"].weights[:10].sum() >= 0.5 - 1e-9
    assert len(page["shown"]) == 6


def test_three_arms_odd_names_no_covariates_and_millions(capsys):
    rng = np.random.default_rng(2)
    names = ["<script>", "$ per $", "Акции", "mean"]
    data = pd.DataFrame(rng.normal([3e6, 4e6, 5e6, 4e6], 1e6, (300, 4)), columns=names)
    data["план"] = rng.choice(["_old", "=new", "both"], 300)
    data.to_csv("plans.tsv", sep="\t", encoding="utf-16", index=False)
    page = run(
        **NO_LINKS,
        FILE="plans.tsv",
        OUTCOMES=names,
        TREATMENT="план",
        LEVEL="=new",
        COVARIATES=[],
        MIN_MEAN=4.3e6,
        RISK_TOLERANCE=0,
        CURRENT={"Акции": 250_000},
    )
    assert page["best"].mean == pytest.approx(4.3e6)
    assert "in variance" in page["cost"]
    assert "randomised" in page["checks"]
    assert not re.search(r"\de\+\d", capsys.readouterr().out)


def test_one_outcome_with_gaps_and_no_overlap(capsys):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"age": rng.normal(size=150), "use": rng.normal(size=150)})
    data["call"] = (data["age"] > 0).astype(int)
    data.loc[:4, "use"] = np.nan
    data.to_csv("calls.csv", index=False)
    page = run(
        FILE="calls.csv",
        OUTCOMES=["use"],
        TREATMENT="call",
        LEVEL=0,
        COVARIATES=["age"],
        CLUSTER=None,
        FIT_OPTIONS=QUICK | {"missing": "drop"},
    )
    printed = capsys.readouterr().out
    assert "Dropped 5 rows" in printed
    assert "OverlapWarning" in printed
    assert "simulated" not in printed
    assert page["checks"].heading.startswith("Do not rely")


def test_a_long_table_with_survey_weights(capsys):
    rng = np.random.default_rng(4)
    wide = pd.DataFrame(rng.normal([5, 6], [1, 2], (200, 2)).round(3), columns=["tea", "cake"])
    wide = wide.assign(day=rng.permutation(200), sale=rng.integers(2, size=200))
    wide["stands for"] = np.where(wide["tea"] > 5, 4, 1)
    long = wide.melt(["day", "sale", "stands for"], var_name="item", value_name="margin")
    long.assign(receipt=range(400)).to_csv("till.csv.gz", index=False)
    shape = {"decision": "day", "option": "item", "outcome": "margin"}
    page = run(
        **NO_LINKS,
        FILE="till.csv.gz",
        LONG=shape,
        OUTCOMES=["tea", "cake"],
        TREATMENT="sale",
        LEVEL=1,
        COVARIATES=[],
        SAMPLE_WEIGHT="stands for",
        REPORT="report.xlsx",
    )
    pd.testing.assert_frame_equal(page["data"][list(wide)], wide)
    assert "'receipt'" in capsys.readouterr().out
    on_sale = wide[wide["sale"] == 1]
    weighted = np.average(on_sale["tea"], weights=on_sale["stands for"])
    assert page["moments"].mean["tea"] == pytest.approx(weighted, abs=0.05)


def write_prices(folder, months=84):
    """Invented month-end prices of three funds; the last starts a year late."""
    rng = np.random.default_rng(6)
    days = pd.date_range("2012-12-01", periods=months + 1, freq="BME")
    returns = rng.normal(0.006, [0.04, 0.01, 0.02], (months + 1, 3))
    folder.mkdir()
    for name, column, start in zip("ABC", returns.T, [0, 0, 12], strict=True):
        prices = pd.DataFrame({"Date": days, "Adj Close": 100 * np.cumprod(1 + column)})
        prices[start:].to_csv(folder / f"{name}.csv", index=False)
    return pd.DataFrame(returns, days.to_period("M"), list("ABC"))[13:]


def fund_settings():
    settings = {}
    exec(snippet("PRICES"), {}, settings)
    return settings | {"FIT_OPTIONS": QUICK}


def test_fund_prices_become_a_borrowed_allocation_a_backtest_and_a_report(tmp_path):
    returns = write_prices(tmp_path / "prices")
    rng = np.random.default_rng(7)
    regimes = pd.DataFrame({"month": returns.index.astype(str), "rate_rise": [0, 1, 1] * 24})
    regimes.assign(mood=rng.normal(size=72))[::-1].to_csv("regimes.csv", index=False)
    changes = {"FILE": "regimes.csv", "COVARIATES": ["mood"], "CURRENT": [0.33, 0.33, 0.33]}
    page = run(**fund_settings() | changes)
    np.testing.assert_allclose(page["data"][list("ABC")], returns)
    assert page["data"]["rate_rise"].tolist() == [0, 1, 1] * 24
    assert page["moments"].calibration.method == "borrow"
    tilt = page["best"].weights - 1 / 3
    assert np.sqrt(tilt @ page["moments"].cov @ tilt) == pytest.approx(0.005)
    assert page["run"].failures.empty
    assert page["run"].settings["cost"] == 0.001
    np.testing.assert_allclose(page["run"].outcomes["equal shares"], returns[60:].mean(axis=1))
    report = Path(page["REPORT"]).read_text("utf-8")
    assert all(word in report for word in ["tracking error", "Borrow", "Backtest", "regimes.csv"])


def test_the_settings_shown_for_funds_run_on_real_prices():
    folder = Path(os.environ.get("CFMV_DATA", "absent"))
    if not (folder / "VFIAX.csv").is_file():
        pytest.skip("CFMV_DATA does not hold the funds' prices")
    files = [folder / f"{name}.csv" for name in ("VFIAX", "VEIEX", "VBTLX")]
    page = run(**fund_settings() | {"PRICES": files, "BACKTEST": None, "TRACKING_LIMIT": None})
    assert list(page["best"].weights.index) == ["VFIAX", "VEIEX", "VBTLX"]
    assert "inflation_lag2" in page["data"]


def write_panel():
    """Each unit of the dose adds 2 to tea. Rich farms get more, and cake has blanks."""
    rng = np.random.default_rng(8)
    farm, year = np.divmod(np.arange(400), 20)
    panel = pd.DataFrame({"farm": farm, "year": year, "rich": rng.normal(size=400)})
    panel["dose"] = 0.5 * panel["rich"] + rng.normal(size=400)
    panel["high"] = (panel["dose"] > 0).astype(int)
    panel["tea"] = 2 * panel["dose"] + panel["rich"] + rng.normal(0, 0.5, 400)
    panel["cake"] = np.where(rng.random(400) < 0.2, np.nan, rng.normal(size=400))
    panel.to_csv("panel.csv", index=False)
    roles = {"OUTCOMES": ["tea", "cake"], "COVARIATES": ["rich"], "CLUSTER": ["farm", "year"]}
    return panel, roles | {"FILE": "panel.csv", "FIT_OPTIONS": QUICK | {"missing": "model"}}


def test_a_dose_in_a_panel_with_blanks():
    panel, settings = write_panel()
    page = run(**settings, TREATMENT="dose", SHIFT=0.25)
    assert page["moments"].mean["tea"] == pytest.approx(panel["tea"].mean() + 0.5, abs=0.05)
    assert "missing" in page["checks"].table.index
    assert "farm, year" in Path(page["REPORT"]).read_text("utf-8")


def test_the_treated_rows_other_world_and_shares_that_break_a_bound():
    _, settings = write_panel()
    settings |= {"CURRENT": {"tea": 90, "cake": 10}, "BOUNDS": (0, 60), "REPORT": "report.csv"}
    page = run(**settings, TREATMENT="high", LEVEL=0, AMONG=1)
    assert page["moments"].mean.equals(page["fit"].under(0, among=1).mean)
    assert page["best"].weights.max() <= 0.6 + 1e-9
    assert (
        page["cost"] == "The current shares break a bound or a constraint, so they cannot be kept."
    )


@pytest.fixture
def typed():
    [source] = [cell for cell in code_cells() if cell.startswith("def number(")]
    page = {"np": np, "pd": pd}
    exec(source, page)
    return page


@pytest.mark.parametrize(
    "given",
    [[0.33] * 3, [33, 33, 33], ["33.3%"] * 3, {"c": 5e4, "a": 5e4, "b": 5e4}, (1 / 3,) * 3, None],
)
def test_thirds_are_taken_however_they_are_typed(typed, given):
    shares = typed["typed_shares"](given, list("abc"))
    assert shares.to_dict() == pytest.approx(dict.fromkeys("abc", 1 / 3))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([0.5, 0.2, 0.1], "adds up to 0.8,"),
        ({"a": 50, "b": 30}, "adds up to 80"),
        ([0.5, 0.5], "one share for each"),
        ({"A": 1}, "Choose from"),
        ({"a": "all"}, "not a number"),
    ],
)
def test_shares_whose_meaning_is_not_plain_are_refused(typed, given, message):
    with pytest.raises(ValueError, match=message):
        typed["typed_shares"](given, list("abc"))


@pytest.mark.parametrize(
    ("given", "read"),
    [
        ((0, 1), (0, 1)),
        ((5, 40), (0.05, 0.4)),
        ((-0.5, 1.5), (-0.5, 1.5)),
        ((-10, 50), (-0.1, 0.5)),
        ((0, None), (0, None)),
        ({"a": ("5%", "30%"), "b": (0, 20)}, {"a": (0.05, 0.3), "b": (0, 0.2)}),
    ],
)
def test_bounds_may_be_percentages(typed, given, read):
    assert typed["typed_bounds"](given) == read


def test_the_tennessee_class_size_experiment():
    file = Path(os.environ.get("CFMV_FORMATS", "absent"), "tennessee_star.csv")
    if not file.is_file():
        pytest.skip("CFMV_FORMATS does not hold tennessee_star.csv")
    page = run(
        FILE=str(file),
        OUTCOMES=["tmathssk", "treadssk"],
        TREATMENT="classk",
        LEVEL="small.class",
        COVARIATES=["sex", "freelunk", "race"],
        CLUSTER="schidkn",
        FIT_OPTIONS={},
    )
    # Classes were assigned at random, so adjusting should change little.
    pupils = pd.read_csv(file)
    plain = pupils.loc[pupils["classk"] == "small.class", page["OUTCOMES"]].mean()
    assert (abs(page["moments"].mean - plain) < page["moments"].mean_se).all()
    assert page["checks"].table.loc[["overlap", "balance"], "result"].eq("passed").all()
