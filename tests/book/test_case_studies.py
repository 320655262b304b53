"""Each case study runs, with every number that its prose quotes, once its settings are edited."""

import os
import re
import socket
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cfmv
from cfmv.datasets import simulate_funds
from cfmv.simulation import Clinic

BOOK = Path(__file__).parents[2] / "book"
CLINIC, FUNDS, SUN = "07-appointments.md", "08-funds.md", "14-sun-and-wind.md"
FINDINGS = "## Findings on the real data"


@pytest.fixture
def run(monkeypatch):
    """Run a page with some settings replaced; return its variables and what it showed."""
    monkeypatch.setattr("cfmv.common.parallel._SECONDS_BEFORE_BAR", np.inf)

    def run(page, **settings):
        variables, shown, section = {}, [], "start"

        def display(thing):
            shown.append((section, thing._repr_html_()))

        monkeypatch.setattr("IPython.display.display", display)
        for cell in jupytext.read(BOOK / page).cells:
            prose = cell.source
            if cell.cell_type == "code":
                exec(compile(cell.source, page, "exec"), variables)
                if section == "## Settings" and settings:
                    assert settings.keys() <= variables.keys()
                    variables |= settings
                    settings = {}
                prose = cell.metadata.get("mystnb", {}).get("figure", {}).get("caption", "")
            else:
                section = [section, *re.findall(r"(?m)^## .*", prose)][-1]
            for expression in re.findall(r"\{eval\}`([^`]+)`", prose):
                assert "nan" not in str(eval(expression, variables)), expression
            for figure in map(plt.figure, plt.get_fignums()):
                shown.append((section, figure.get_suptitle() or figure.axes[0].get_title()))
            plt.close("all")
        return variables, shown

    with plt.rc_context(), pd.option_context("display.precision", 6, "display.max_colwidth", 50):
        yield run


def assert_labelled(outputs, label):
    """Every figure and every displayed table carries the label."""
    shown = [output.data for output in outputs if output.output_type == "display_data"]
    assert shown
    assert all(label in data.get("image/svg+xml", data.get("text/html")) for data in shown)


@pytest.mark.runs_page(CLINIC)
def test_what_the_clinic_chapter_says_of_its_simulated_days(published):
    page, outputs = published(
        "moment_table paths true_paths scores scale gain action regrets advice menu_table"
    )
    assert_labelled(outputs, "Simulated")
    table = page["moment_table"]
    assert table["Exact"].map("{:.2f}".format).equals(table["Paper"])
    assert (abs(table["Estimate"] - table["Exact"]) < 3 * table["Std. error"]).all()

    for paths in (page["paths"], page["true_paths"]):
        calls, observed, machine = (paths[n] for n in ["Staff calls", "Observed", "Automated"])
        shares = np.array([path.weights["open"] for path in (calls, observed, machine)])
        assert (np.diff(shares, axis=0) >= -1e-9).all()
        assert (np.diff(shares, axis=1) >= -1e-9).all()
        for other in (observed, machine):
            for mean, risk in zip(other.mean, other.risk, strict=True):
                assert ((calls.mean > mean) & (calls.risk < risk)).any()

    old_split = page["scores"]["Best for: Observed", "Staff calls"]
    lower, upper = page["scale"] * old_split.conf_int().loc["regret"]
    assert 0 < lower < upper < page["gain"].loc["mean", "lower"] / 3
    assert page["gain"].loc["risk", "upper"] < 0
    assert page["action"].startswith("Adopt")
    in_table = [cell.split()[0] for cell in list(page["regrets"]["Minimax regret"].values())[1:]]
    assert f"about {max(in_table, key=float)} slots a day" in " ".join(page["advice"].values())
    assert np.ptp(page["menu_table"]["Slots used, mean"]) < 1


def test_another_clinic_with_three_kinds_of_slot_and_three_policies(run, tmp_path):
    rng = np.random.default_rng(0)
    names = ["<b>walk-in", "booked", "video"]
    days = Clinic().sample(450, random_state=1).set_axis([*names[:2], "call", "rain"], axis=1)
    days["video"] = rng.beta(2, 1, len(days))
    days["reminder"] = np.where(days["call"], "call", rng.choice(["none", "text"], len(days)))
    days["site"] = rng.integers(30, size=len(days))
    rates = days[names].copy()
    days["booked"] *= 100
    days["video"] = (100 * days["video"]).map("{:.4f}%".format).str.replace(".", ",")
    days.to_csv(tmp_path / "days.csv", sep=";", decimal=",", index=False)
    page, shown = run(
        CLINIC,
        FILE=tmp_path / "days.csv",
        OUTCOMES=names,
        TREATMENT="reminder",
        POLICIES={"none": "Nothing", "call": "Calls", "text": "<b>Texts"},
        COVARIATES=["rain"],
        FIT_OPTIONS={"cluster": "site", "repeats": 1},
        RISK_TOLERANCE=0,
        CONSTRAINTS=[],
    )
    assert page["exact"] == {}
    np.testing.assert_allclose(page["days"][names], rates, atol=1e-6)
    assert not any("Exact" in text or "<b>" in text or "Simulated" in text for _, text in shown)
    assert list(page["hedge"].weights.index) == names
    # Texts do nothing in these days.
    assert page["action"].startswith("The data cannot tell")


@pytest.mark.parametrize(
    ("fixed", "settings", "message"),
    [
        ([12, 20, 17], {}, "'fixed' holds whole numbers up to 20, which may count patients"),
        ([0.8, 85, 0.9], {}, "from 0 to 1, but holds 85 in row 1"),
        ([80, -99, 90], {}, "from 0 to 100, but holds -99"),
        ([80, 70, 90], {"FULL": 1}, "from 0 to 1, but holds 80"),
        ([0.8, 0.7, 0.9], {"SLOTS_PER_DAY": 0}, "SLOTS_PER_DAY"),
        ([0.8, 0.7, 0.9], {"OUTCOMES": "open"}, "two or more columns"),
        ([0.8, 0.7, 0.9], {"POLICIES": {0: "Calls", 1: "Calls"}}, "different names"),
    ],
)
def test_clinic_settings_with_no_plain_meaning_are_named(run, tmp_path, fixed, settings, message):
    pd.DataFrame({"open": [0.5, 1.1, 0.7], "fixed": fixed}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=message):
        run(CLINIC, FILE=tmp_path / "a.csv", **settings)


@pytest.fixture
def two_splits(monkeypatch):
    """The fund chapter averages ten splits. Two do where a test is about its files and labels."""
    estimate = cfmv.estimate

    def quicker(*table, repeats=1, **options):
        return estimate(*table, repeats=min(repeats, 2), **options)

    monkeypatch.setattr(cfmv, "estimate", quicker)


@pytest.fixture
def no_network(run, monkeypatch):
    """Downloads are allowed, but every request goes to a closed port on loopback."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
            proxy = "" if name == "no_proxy" else f"http://127.0.0.1:{closed.getsockname()[1]}"
            monkeypatch.setenv(name, proxy)
            monkeypatch.setenv(name.upper(), proxy)
        monkeypatch.delenv("CFMV_OFFLINE")
        yield


@pytest.mark.usefixtures("two_splits")
def test_without_market_files_all_is_labelled_simulated_but_the_findings(
    run, no_network, tmp_path, monkeypatch, capfd, caplog
):
    monkeypatch.setenv("CFMV_DATA", str(tmp_path))
    page, shown = run(
        FUNDS,
        TICKERS=["AAA", "BBB"],
        SHOWN="AAA",
        START="2001-01",
        END="2008-12",
        TREATMENT="big_move",
        REGIMES={False: "calm", True: "moving"},
        NEW_COLUMNS={"big_move": lambda months: months["rate_change"].abs() > 0.015},
    )
    assert "running on SIMULATED data" in shown[0][1]
    assert "could not be reached" not in shown[0][1]
    assert not capfd.readouterr().err
    assert not caplog.records
    # The figure of the two specifications' effects falls back on the stored estimates.
    shown.remove(("## Covariates from the wrong month", "Real data, 2011 to 2020"))
    assert page["narrow"] < page["wide"] / 3
    for section, text in shown:
        assert ("Real data" if section == FINDINGS else "SIMULATED") in text
        assert ("VWEAX" not in text) or section == FINDINGS
    assert sum(section == FINDINGS for section, _ in shown) == 3
    found = page["found"]
    np.testing.assert_allclose(found["Lagged"], found["Planted"], rtol=1e-6)
    assert (found["Same month"] / found["Planted"]).abs().max() < 0.5


def test_other_real_funds_and_regimes_in_years_when_the_target_never_rose(run, capsys):
    folder = os.environ.get("CFMV_DATA")
    if not folder or not Path(folder, "VSMAX.csv").is_file():
        pytest.skip("CFMV_DATA does not hold the market files")
    page, shown = run(
        FUNDS,
        TICKERS=["VSMAX", "VBTLX", "VEIEX"],
        SHOWN="VBTLX",
        END="2015-10",
        TREATMENT="rate_regime",
        REGIMES={"flat": "no change", "cut": "cut"},
        RISK_TOLERANCE=0.05,
        BLOCK_LENGTH=3,
    )
    assert not any("SIMULATED" in text for _, text in shown)
    assert len(page["months"]) == 58
    assert "target_rise" in capsys.readouterr().out
    assert page["hedge"].weights.sum() == pytest.approx(1)


@pytest.mark.runs_page(SUN)
def test_what_the_sun_and_wind_chapter_says_of_miami(published):
    page, outputs = published(
        "advice raw by_clock fit physics shares variants rival main placebos errors windier"
    )
    assert_labelled(outputs, "Miami")
    printed = "".join(output.get("text", "") for output in outputs)
    # Only the last exercises, which leave out the clusters, may warn.
    assert "Warning" not in printed.partition(page["advice"][0])[0]
    raw, by_hour = page["raw"], page["by_clock"].loc[6:17]
    assert raw.loc["clear", "solar"] < raw.loc["overcast", "solar"]
    assert (by_hour["clear"] > by_hour["overcast"]).all()
    gaps = page["fit"].balance().loc["clear", "sun_above_air"]
    assert gaps["before"] < -0.4 and abs(gaps["after"]) < 0.1

    given, under, physics, corrected = page["physics"].to_numpy()
    assert under[0] / given[0] == pytest.approx(2, abs=0.1)
    assert (given < physics).all() and (physics < under).all()
    np.testing.assert_allclose(under, corrected, rtol=0.025)

    shares, variants = page["shares"], page["variants"]
    assert shares.loc["λ = 0", "upper"] < 0 < shares.loc["λ = 0.5", "lower"]
    assert shares.loc["λ = 0.5", "under"] == pytest.approx(0.58, abs=0.06)
    assert shares.loc["λ = 0.5", "given"] == pytest.approx(0.16, abs=0.01)
    assert 0.4 < page["rival"].weights["solar"] < page["main"]["under"]
    assert page["placebos"]["covered"].to_dict() == {"given": 0, "under": 4}
    assert abs(variants.loc["overcast", "difference"]) < page["main"]["difference"] / 3
    assert abs(variants.loc["overcast", "upper"]) < 0.04
    assert variants.loc["clear, by day", "given"] > 0.8
    assert variants.loc["clear, by day", "lower"] == pytest.approx(0, abs=0.01)

    inflation = page["errors"]["clustered"] / page["errors"]["independent"]
    assert 1 < inflation["solar"] < inflation["wind"]
    level = page["windier"].loc["+0.05"]
    assert level["best share"] == pytest.approx(page["main"][["under", "given"]].mean(), abs=0.05)
    assert level["mean"] < raw["wind"].drop("clear").min()


def test_another_site_with_three_sources_two_skies_and_no_benchmark(run, tmp_path):
    rng = np.random.default_rng(0)
    site = pd.DataFrame({"time of day": np.tile(np.arange(0, 24, 4), 300)})
    lit = site["time of day"].between(8, 16)
    site["$fog$"] = rng.binomial(1, np.where(lit, 0.7, 0.3))
    site["<b>roof $_$"] = lit * (1 - 0.5 * site["$fog$"]) * rng.uniform(0.6, 1, len(site))
    site[["tide", "wind"]] = rng.beta(1, 3, (len(site), 2))
    site.to_csv(tmp_path / "site.csv", sep=";", decimal=",", index=False)
    page, shown = run(
        SUN,
        FILE=tmp_path / "site.csv",
        OUTCOMES=["<b>roof $_$", "tide", "wind"],
        TREATMENT="$fog$",
        LEVEL=0,
        OPPOSITE=1,
        COVARIATES=["time of day"],
        CLOCK="time of day",
        FIT_OPTIONS={},
        RISK_TOLERANCE=0,
        BENCHMARK=None,
        DAYLIGHT=None,
        PLACEBO_DAYS=None,
    )
    assert all("Your site" in text and "<b>roof" not in text for _, text in shown)
    assert page["worlds"]["under"].mean.iloc[0] == pytest.approx(0.5 * 0.8, abs=0.02)


@pytest.mark.usefixtures("two_splits")
def test_folder_of_mixed_vendors_files_to_the_end_of_2025(run, tmp_path, monkeypatch, capsys):
    names = ["yahoo", "nasdaq", "stooq", "LONG1", "LONG2"]
    truth = simulate_funds(names, "2016-01", "2025-12")
    economy, prices = tmp_path / "economy", tmp_path / "prices"
    economy.mkdir()
    prices.mkdir()
    dated = truth.to_timestamp().rename_axis("DATE")
    dated.loc["2025-10", ["cpi", "unemployment"]] = np.nan  # As FRED has it.
    for code, name in {"FEDFUNDS": "rate", "CPIAUCSL": "cpi", "UNRATE": "unemployment"}.items():
        dated[name].rename(code).to_csv(economy / f"{code}.csv")
    factors = 100 * truth[["mkt_rf", "smb", "hml", "rmw", "cma"]].rename_axis(None)
    factors.rename(lambda month: month.strftime("%Y%m")).round(2).to_csv(
        economy / "F-F_Research_Data_5_Factors_2x3.csv"
    )
    monkeypatch.setenv("CFMV_DATA", str(economy))

    days = pd.bdate_range("2016-01-01", "2025-12-31", name="Date")
    close = 50 * (1 + truth[names]).cumprod().loc[days.to_period("M")].set_axis(days)
    # Prices that stood still all month would be reported as stale.
    close = close.mul(1 + 1e-4 * (days + pd.offsets.BMonthEnd(0) - days).days.to_numpy(), axis=0)
    close["yahoo"].rename("Adj Close").to_csv(prices / "yahoo.csv")
    nasdaq = close["nasdaq"][::-1].map(" ${:.8f}".format).to_frame("Close/Last").assign(Volume=9)
    nasdaq.to_csv(prices / "nasdaq.csv", date_format="%m/%d/%Y")
    bars = {"Otwarcie": 1.001, "Najwyzszy": 1.01, "Najnizszy": 0.99, "Zamkniecie": 1}
    stooq = pd.DataFrame({name: close["stooq"] * size for name, size in bars.items()})
    stooq.assign(Wolumen=1000).rename_axis("Data").to_csv(prices / "stooq.csv")
    long = close[names[3:]].melt(ignore_index=False, var_name="Symbol", value_name="Adj_Close")
    long.to_csv(prices / "long.csv.gz")

    page, shown = run(FUNDS, FILES=prices, START="2018-01", END="2025-12")
    np.testing.assert_allclose(page["months"][names], truth.loc["2018":, names], atol=1e-8)
    assert not any("SIMULATED" in text for _, text in shown)
    best = page["plans"]["under rise"]
    assert sorted(best.weights.index) == sorted(names)
    assert best.weights.sum() == pytest.approx(1)
    assert (page["shift"]["lower"] <= page["shift"]["upper"]).all()
    printed = capsys.readouterr().out
    assert "UNRATE has no value for 2025-10" in printed
    assert re.search("2025-12: (No check|Treat these shares as rough|Do not rely)", printed)
