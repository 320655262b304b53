"""The real yfinance and pandas-datareader, with every address turned to a server on loopback."""

import contextlib
import copy
import io
import json
import re
import runpy
import socket
import sys
import threading
import zipfile
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from unittest import mock
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd
import pytest

import cfmv
from cfmv.common.errors import DataWarning
from cfmv.datasets import (
    FUNDS,
    MissingDataError,
    add_economy,
    clients,
    download,
    download_market_data,
    fetch_funds,
    fetch_vanguard,
)
from cfmv.datasets.folder import Source

yfinance = pytest.importorskip("yfinance")
pytest.importorskip("pandas_datareader")
pytestmark = pytest.mark.filterwarnings("error::cfmv.common.errors.DataWarning")

WINDOW = ("2020-01", "2020-06")
FACTORS = "F-F_Research_Data_5_Factors_2x3"
SCRIPT = Path(__file__).parents[2] / "data_scripts" / "download_market_data.py"
PAGE = "<!DOCTYPE html>\n<html lang='en'>\n<p>Sign in, please</p>\n<p>Thanks</p>\n</html>"
NOT_FOUND = {"chart": {"result": None, "error": {"code": "Not Found", "description": "No data"}}}
FAULTS = {
    "limit": (429, "Too Many Requests"),
    "page": (200, PAGE),
    "busy": (503, "Busy"),
    "busy page": (503, PAGE),
    "denied": (401, json.dumps({"finance": {"error": {"description": "Invalid Crumb"}}})),
    "broken": (500, json.dumps(NOT_FOUND)),
}


def chart(prices, kind="MUTUALFUND"):
    """Yahoo's reply for a table with Close and any of Adj Close, dividends and capitalGains."""
    opening = (prices.index + pd.Timedelta("9h30min")).tz_localize("America/New_York")
    stamps, close = [int(day.timestamp()) for day in opening], prices["Close"].tolist()
    quote = {**dict.fromkeys(["open", "high", "low", "close"], close), "volume": [0] * len(close)}
    indicators = {"quote": [quote]}
    if "Adj Close" in prices:
        indicators["adjclose"] = [{"adjclose": prices["Adj Close"].tolist()}]
    events = {
        name: {t: {"date": t, "amount": x} for t, x in zip(stamps, paid, strict=True) if x}
        for name, paid in prices.filter(["dividends", "capitalGains"]).items()
    }
    meta = {"currency": "USD", "instrumentType": kind, "exchangeTimezoneName": "America/New_York"}
    result = {"meta": meta, "timestamp": stamps, "indicators": indicators, "events": events}
    return json.dumps({"chart": {"result": [result], "error": None}})


@pytest.fixture(scope="module", autouse=True)
def read_once(published):
    """Nearly every test here reads the same eleven files, some of them twice. Parse each once."""
    load, known = Source.load, {}

    def remembered(source, file):
        key = source, file.read_bytes()
        if source.name not in published or key not in known:
            known[key] = load(source, file)
        return copy.deepcopy(known[key])

    with mock.patch.object(Source, "load", remembered):
        yield


@pytest.fixture
def web(monkeypatch, published, daily_prices):
    """The publishers. ``faults`` maps part of an address to what it answers, ``times`` in all."""
    import requests
    from curl_cffi import requests as curl

    answers = {**published, **dict.fromkeys(FUNDS, chart(daily_prices))}
    answers["DFEDTAR"] = "DATE,DFEDTAR\n2008-12-15,1\n"
    web = SimpleNamespace(answers=answers, faults={}, times=np.inf, asked=[])
    finished = threading.Event()

    def fault(address):
        found = next((kind for part, kind in web.faults.items() if part in address), None)
        return found if web.times > 0 else None

    def answer(address):
        parts = urlsplit(address)
        name = parse_qs(parts.query).get("id", [parts.path.split("/")[-1]])[0]
        if "/chart/" in address:
            return (200, answers[name]) if name in answers else (404, json.dumps(NOT_FOUND))
        if name.endswith(".zip"):
            stream = io.BytesIO()
            with zipfile.ZipFile(stream, "w") as archive:
                archive.writestr("factors.csv", answers[FACTORS])
            return 200, stream.getvalue()
        if name in answers:
            return 200, answers[name]
        return (200, "crumb") if name == "getcrumb" else (404, "")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            kind = fault(self.path)
            web.times -= kind is not None
            if kind == "hang":
                finished.wait(60)
            if kind in ("hang", "drop"):
                return
            status, body = FAULTS.get(kind) or answer(self.path)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body if isinstance(body, bytes) else body.encode())

        def log_message(self, *arguments):
            pass

    def redirect(client):
        original = client.request

        def request(session, method, url, **options):
            web.asked.append(url)
            port = (closed if fault(url) == "refuse" else server.socket).getsockname()[1]
            local = re.sub(r"^https?://", f"http://127.0.0.1:{port}/", url)
            return original(session, method, local, **options)

        monkeypatch.setattr(client, "request", request)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        redirect(curl.Session)
        redirect(requests.Session)
        # Should a client find another way out, it ends at a closed port.
        for name in ("http_proxy", "https_proxy", "all_proxy"):
            for spelling in (name, name.upper()):
                monkeypatch.setenv(spelling, f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("CFMV_OFFLINE")
        monkeypatch.setattr(download, "FIRST_PAUSE_SECONDS", 0)
        # yfinance starts as in a new process on a new machine.
        monkeypatch.setattr(yfinance.data.SingletonMeta, "_instances", {})
        monkeypatch.setattr(yfinance.base, "_tz_info_fetch_ctr", 0)
        nothing = SimpleNamespace(lookup=lambda key: None, store=lambda key, value: None)
        monkeypatch.setattr(yfinance.cache, "get_tz_cache", lambda: nothing)
        monkeypatch.setattr(yfinance.cache, "get_cookie_cache", lambda: nothing)
        yield web
        finished.set()
        server.shutdown()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def cut(folder, name, pattern):
    file = folder / f"{name}.csv"
    file.write_text(re.sub(pattern + r".*\n", "", file.read_text()))


def run_suggested_calls(error):
    calls = re.findall(r"cfmv\.datasets\.\w+\(.*?\)", str(error))
    assert calls
    for call in calls:
        eval(call, {"cfmv": cfmv})


def test_downloads_give_the_table_of_the_published_files_and_happen_once(web, folder):
    expected = fetch_vanguard(*WINDOW, folder)
    assert not web.asked
    for _ in range(2):
        web.asked.clear()
        pd.testing.assert_frame_equal(fetch_vanguard(*WINDOW, folder / "new" / "data"), expected)
    assert not web.asked
    assert len(contents(folder / "new" / "data")) == 11


def test_own_returns_need_only_the_economy(web, folder):
    expected = fetch_vanguard(*WINDOW, folder)
    pd.testing.assert_frame_equal(add_economy(expected[FUNDS], folder / "new"), expected)
    assert not any("yahoo" in address for address in web.asked)


CAUSES = {
    "refuse": "could not be reached",
    "drop": "could not be reached",
    "hang": "did not answer in time",
    "limit": "is limiting requests",
    "page": "sent an HTML page",
    "busy": "answered with HTTP error 503",
    "busy page": "answered with HTTP error 503",
    "denied": "answered with HTTP error 401",
    "broken": "answered with HTTP error 500",
}


@pytest.mark.parametrize(
    ("host", "publisher", "kind"),
    [
        *(("yahoo", "Yahoo Finance", kind) for kind in CAUSES),
        *(("fred", "FRED", kind) for kind in ["refuse", "drop", "hang", "limit", "page", "busy"]),
        *(("tuck", "Kenneth.*", kind) for kind in ["page", "busy page"]),
    ],
)
def test_failing_host_gives_one_plain_cause_and_no_output(
    web, tmp_path, monkeypatch, capfd, caplog, recwarn, host, publisher, kind
):
    web.faults[host] = kind
    tickers = FUNDS if host == "yahoo" else []
    if kind == "hang":
        monkeypatch.setattr(clients, "TIMEOUT_SECONDS", 0.2)
    with pytest.raises(MissingDataError) as caught:
        download_market_data(tickers, tmp_path / "a")
    assert re.fullmatch(f"{publisher} {CAUSES[kind]}[^.]*\\.", str(caught.value).splitlines()[0])
    asked = [address for address in web.asked if host in address]
    assert not any(name in address for name in [*FUNDS[1:], "UNRATE"] for address in asked)
    if host != "yahoo":
        assert len(asked) == {"limit": 1, "page": 1, "hang": 2}.get(kind, 3)
    assert (capfd.readouterr(), caplog.records, list(recwarn)) == (("", ""), [], [])


def test_silent_network_costs_under_thirty_seconds_of_waiting(web, tmp_path, monkeypatch):
    timeout = clients.TIMEOUT_SECONDS
    monkeypatch.setattr(clients, "TIMEOUT_SECONDS", 0.1)
    web.faults[""] = "hang"
    with pytest.raises(MissingDataError, match=r"^Yahoo Finance did not answer"):
        fetch_vanguard(data_home=tmp_path)
    assert len(web.asked) * timeout < 25


@pytest.mark.parametrize("kind", ["refuse", "limit", "page"])
def test_printed_calls_work_once_the_host_is_back(web, tmp_path, kind):
    web.faults["yahoo"], folder = kind, tmp_path / "Ann's data"
    with pytest.raises(MissingDataError) as caught:
        fetch_funds(["VSMAX"], *WINDOW, folder)
    assert not re.search("curl|/history|spelling", str(caught.value))
    assert yfinance.config.debug.hide_exceptions
    assert not yfinance.utils.get_yf_logger().disabled
    web.faults.clear()
    run_suggested_calls(caught.value)
    assert len(fetch_funds(["VSMAX"], *WINDOW, folder, download_if_missing=False)) == 6


@pytest.mark.parametrize("kind", ["broken", "denied", "drop"])
@pytest.mark.parametrize("part", ["VSMAX", "UNRATE"])
def test_passing_fault_is_tried_again(web, tmp_path, part, kind):
    web.faults[part], web.times = kind, 2
    assert len(fetch_funds(["VSMAX"], *WINDOW, tmp_path)) == 6
    assert web.times == 0


def test_one_late_answer_is_tried_again(web, folder, monkeypatch):
    monkeypatch.setattr(clients, "TIMEOUT_SECONDS", 1)
    web.answers["LATE"] = web.answers["VSMAX"]
    web.faults["LATE"], web.times = "hang", 1
    assert len(fetch_funds(["LATE"], *WINDOW, folder)) == 6


def test_mistyped_tickers_do_not_stop_the_others(web, tmp_path):
    with pytest.raises(MissingDataError) as caught:
        download_market_data(["TYPO", "OOPS", "SLIP", "VFIAX"], tmp_path)
    lines = str(caught.value).splitlines()
    assert [line[:4] for line in lines] == ["TYPO", "OOPS", "SLIP"]
    assert all("spelling" in line and "limit" not in line for line in lines)
    assert "VFIAX.csv" in contents(tmp_path)


def paying_fund(dividend, gain, listed):
    """Prices of a fund that pays on one day, adjusted for what Yahoo lists; and true returns."""
    days = pd.bdate_range("2019-11-01", "2020-06-30")
    growth = pd.Series(np.random.default_rng(0).normal(1.0003, 0.003, len(days)), days)
    payday = days == "2020-03-17"
    close = 100 * (growth * (1 - (dividend + gain) * payday)).cumprod()
    before = close.shift().fillna(0) * payday
    prices = pd.DataFrame({"Close": close, "dividends": listed * before})
    prices["capitalGains"] = gain * before
    prices["Adj Close"] = close * np.where(days < "2020-03-17", 1 - listed - gain, 1)
    return prices, growth.groupby(days.to_period("M")).prod()["2020-01":] - 1


@pytest.mark.parametrize(
    ("dividend", "gain", "listed"),
    [
        (0.012, 0.055, 0.067),  # The dividend includes the gain, which so counts twice.
        (0, 0.055, 0.055),
        (0, 0.001, 0.001),
        (0.012, 0.055, 0.012),  # Listed rightly: yfinance's own repair divides by zero.
        (0.04, 0.03, 0.04),
        (0.02, 0, 0.02),
    ],
)
def test_capital_gain_counts_once(web, folder, dividend, gain, listed):
    prices, true_returns = paying_fund(dividend, gain, listed)
    web.answers["GAIN"] = chart(prices)
    told = pytest.warns(DataWarning, match=r"GAIN twice.*2020-03-17 by -\d")
    with told if listed > dividend else contextlib.nullcontext():
        found = fetch_funds("GAIN", *WINDOW, folder)["GAIN"]
    np.testing.assert_allclose(found, true_returns, atol=1e-9)


@pytest.mark.parametrize("doubled", [False, True])
def test_a_funds_payments_are_judged_together(doubled):
    """One payment in three or four would be misjudged alone: its gain is one day's noise."""
    rng, payday = np.random.default_rng(0), np.arange(1000) % 20 == 10
    close = pd.Series(100 * (rng.normal(1, 0.01, 1000) * (1 - 0.022 * payday)).cumprod())
    listed = (0.022 if doubled else 0.012) * payday
    prices = pd.DataFrame({"Close": close, "Dividends": listed * close.shift()})
    prices["Capital Gains"] = 0.01 * payday * close.shift()
    prices["Adj Close"] = close / (1 - listed - 0.01 * payday).cumprod()
    with pytest.warns(DataWarning) if doubled else contextlib.nullcontext():
        mended = prices["Adj Close"] * clients._undo_double_counting(prices, "GAIN")
    true = close / (1 - 0.022 * payday).cumprod()
    np.testing.assert_allclose(mended.pct_change(), true.pct_change(), atol=1e-12)


def test_the_repair_agrees_with_that_of_yfinance_where_that_works(web, folder):
    web.answers["GAIN"] = chart(paying_fund(0.012, 0.055, 0.067)[0])
    with pytest.warns(DataWarning):
        download_market_data("GAIN", folder)
    theirs = yfinance.Ticker("GAIN").history(period="max", auto_adjust=False, repair=True)
    np.testing.assert_allclose(pd.read_csv(folder / "GAIN.csv")["Adj Close"], theirs["Adj Close"])


@pytest.mark.parametrize(("kind", "paid"), [("MUTUALFUND", 0.02), ("ETF", 0), ("EQUITY", 0.02)])
def test_reply_without_adjusted_close_warns_at_every_reading(web, folder, kind, paid):
    web.answers["BOND"] = chart(paying_fund(paid, 0, paid)[0].drop(columns="Adj Close"), kind)
    for _ in range(2):
        with pytest.warns(DataWarning, match="BOND.*dividends"):
            fetch_funds("BOND", *WINDOW, folder)
    assert folder / "BOND.csv" in download_market_data("BOND", folder, refresh=True)


def test_reply_without_dividends_never_replaces_a_file_with_them(web, folder):
    prices = paying_fund(0.02, 0, 0.02)[0]
    prices[["Close", "Adj Close"]].rename_axis("Date").to_csv(folder / "BOND.csv")
    web.answers["BOND"] = chart(prices.drop(columns="Adj Close"))
    with pytest.raises(MissingDataError, match="leaves out dividends, so the old file was kept"):
        download_market_data("BOND", folder, refresh=True)


def test_stock_that_pays_nothing_is_not_doubted(web, folder):
    prices, true_returns = paying_fund(0, 0, 0)
    web.answers["GROW"] = chart(prices, "EQUITY")
    np.testing.assert_allclose(fetch_funds("GROW", *WINDOW, folder)["GROW"], true_returns)


STALE = [
    ("VEIEX", "2020-0[56]"),
    ("VEIEX", "2020-06-[23]"),
    ("FEDFUNDS", "2020-06"),
    ("UNRATE", "2020-06"),
    (FACTORS, "202006"),
]


@pytest.mark.parametrize(("name", "pattern"), [*STALE, ("DFEDTARU", "2020-0[4-6]")])
def test_file_that_ends_too_soon_is_renewed_alone(web, folder, name, pattern):
    expected = fetch_vanguard(*WINDOW, folder)
    cut(folder, name, pattern)
    fetch_vanguard("2020-01", "2020-03", folder)
    assert not web.asked
    before = contents(folder)
    pd.testing.assert_frame_equal(fetch_vanguard(*WINDOW, folder), expected)
    assert {name for name, _ in contents(folder).items() - before.items()} == {f"{name}.csv"}


@pytest.mark.parametrize(("name", "pattern"), STALE)
@pytest.mark.parametrize("allowed", [False, True])
def test_file_that_was_not_renewed_names_a_call_that_mends_it(web, folder, name, pattern, allowed):
    cut(folder, name, pattern)
    web.faults[""] = "refuse"
    with pytest.raises(ValueError, match="2020-06") as caught:
        fetch_vanguard(*WINDOW, folder, allowed)
    assert isinstance(caught.value, MissingDataError) == bool(web.asked) == allowed
    web.faults.clear()
    run_suggested_calls(caught.value)
    assert len(fetch_vanguard(*WINDOW, folder, False)) == 6


def test_months_that_the_publisher_lacks_bring_no_advice_to_refresh(web, folder):
    with pytest.raises(ValueError, match=r"runs from 2019-12 to 2020-06. Choose other dates.$"):
        fetch_vanguard("2020-01", "2020-07", folder)
    assert Counter(urlsplit(address).path for address in web.asked)["/v8/finance/chart/VSMAX"] == 0


def test_month_that_fred_leaves_blank_names_the_option_that_works(web, folder, save):
    save(re.sub("(2020-02-01,).*", r"\1", web.answers["UNRATE"]), "UNRATE.csv")
    with pytest.raises(ValueError, match="allow_missing_covariates=True") as caught:
        fetch_vanguard(*WINDOW, folder)
    assert "refresh" not in str(caught.value)
    with pytest.warns(DataWarning, match="UNRATE has no value for 2020-02"):
        table = fetch_vanguard(*WINDOW, folder, allow_missing_covariates=True)
    assert table["unemployment"].isna().sum() == 1
    assert not web.asked


@pytest.mark.parametrize("answer", ["", PAGE, "DATE,UNRATE\n", "DATE,UNRATE\n2020-01-01,4\n"])
def test_bad_answer_never_replaces_a_good_file(web, folder, answer):
    before = contents(folder)
    web.answers["UNRATE"] = answer
    with pytest.raises(MissingDataError, match=r"UNRATE could not|FRED sent an HTML page"):
        download_market_data(["VFIAX"], folder, refresh=True)
    assert contents(folder)["UNRATE.csv"] == before["UNRATE.csv"]
    assert set(contents(folder)) <= {*before, "DFEDTAR.csv"}


def test_interrupted_write_leaves_the_folder_as_it_was(web, folder, monkeypatch):
    def interrupt(table, file):
        Path(file).write_text("Date,Adj")
        raise KeyboardInterrupt

    before = contents(folder)
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupt)
    with pytest.raises(KeyboardInterrupt):
        download_market_data(["VFIAX"], folder, refresh=True)
    assert contents(folder) == before


def test_refresh_mends_a_damaged_file(web, folder, save):
    save("", "VFIAX.csv")
    download_market_data(["VFIAX"], folder, refresh=True)
    assert fetch_vanguard(*WINDOW, folder)["VFIAX"].tolist() == pytest.approx([0.01] * 6)


def test_file_as_the_first_release_saved_it_still_opens(web, folder):
    expected = fetch_vanguard(*WINDOW, folder)
    options = {"period": "max", "auto_adjust": False, "progress": False, "threads": False}
    yfinance.download("VFIAX", **options).to_csv(folder / "VFIAX.csv")
    assert (folder / "VFIAX.csv").read_text().startswith("Price,Adj Close")
    pd.testing.assert_frame_equal(fetch_vanguard(*WINDOW, folder, False), expected)


def test_failure_of_the_target_costs_only_its_column(web, folder):
    (folder / "DFEDTARU.csv").unlink()
    web.faults["fred"] = "limit"
    with pytest.warns(DataWarning, match="DFEDTARU.csv.*FRED is limiting"):
        assert fetch_vanguard(*WINDOW, folder)["target_rise"].isna().all()


def test_nothing_is_requested_when_downloads_are_off_or_impossible(web, tmp_path, monkeypatch):
    with pytest.raises(MissingDataError, match="download_if_missing"):
        fetch_vanguard(data_home=tmp_path, download_if_missing=False)
    monkeypatch.setitem(sys.modules, "yfinance", None)
    with pytest.raises(MissingDataError, match="pip install yfinance"):
        fetch_vanguard(data_home=tmp_path)
    monkeypatch.setenv("CFMV_OFFLINE", "1")
    with pytest.raises(MissingDataError, match="CFMV_OFFLINE"):
        download_market_data(data_home=tmp_path)
    assert not web.asked


def test_command(web, tmp_path, capsys):
    main = runpy.run_path(str(SCRIPT))["main"]
    assert main(["VFIAX", "--data-home", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count("Wrote") == 7
    assert main(["TYPO", "--data-home", str(tmp_path)]) == 1
    assert "TYPO could not be downloaded" in capsys.readouterr().err
