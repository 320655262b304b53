"""Names from a user's table stay text in every HTML view, plot and export."""

import csv
import io
import warnings
import zipfile
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from hypothesis import given, settings
from hypothesis import strategies as st

import cfmv
from cfmv import export, plots, verdict

OUTCOMES = ["<script>a</script>", r"$\bad{$ fund", "=1+1", "_hidden", "Акции Ω", "#N/A"]
TREATMENT, LEVELS = "@<i>$arm", ["+<b>$", "-x$^$"]
COVARIATES = ["-<u>$a_$", "x;=2+2"]
OWN_TAGS = {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td", "ul", "li"}

pytestmark = pytest.mark.filterwarnings("ignore::cfmv.IntervalWarning")


@pytest.fixture(scope="module")
def results():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 8)), columns=OUTCOMES + COVARIATES)
    data[TREATMENT] = rng.choice(LEVELS, 200)
    fit = cfmv.estimate(
        data, outcomes=OUTCOMES, treatment=TREATMENT, covariates=COVARIATES, repeats=2, folds=2
    )
    first, second = (fit.under(level).calibrate() for level in LEVELS)
    limit = cfmv.GroupLimit(OUTCOMES[:2], upper=0.1, name="<img src=x>")
    best = cfmv.optimize(first, 0.5, constraints=[limit])
    return {
        "fit": fit,
        "moments": first,
        "allocation": best,
        "frontier": cfmv.frontier(first, [0, 1]),
        "comparison": cfmv.compare(best, cfmv.optimize(second, 0.5)),
        "evaluation": cfmv.evaluate(best, second, draws=50),
        "distribution": cfmv.distribution(first, OUTCOMES[1]),
        "sensitivity": cfmv.sensitivity(best, {OUTCOMES[0]: 1.0}, first),
        "cvar": cfmv.minimize_cvar(first, level=0.8),
        "minimax": cfmv.minimax_regret([first, second], 0.5),
    }


def test_html_views_hold_no_markup_or_mathematics_of_the_user_s(results):
    drawn = {"allocation", "comparison", "cvar", "minimax"}
    views = [*results.values(), verdict(results["allocation"], draws=50)]
    views += [
        one.summary(**({"alpha": 0.4, "draws": 5} if name in drawn else {}))
        for name, one in results.items()
    ]
    for view in views:
        page = BeautifulSoup(view._repr_html_(), "html.parser")
        assert {tag.name for tag in page.find_all()} <= OWN_TAGS
        assert "mathjax_ignore" in page.div["class"]
        assert TREATMENT in page.text or OUTCOMES[0] in page.text


def svg_text(ax):
    """What a viewer reads. Text set as mathematics would come out letter by letter."""
    stream = io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.simplefilter("error")
        ax.figure.savefig(stream, format="svg")
    texts = ElementTree.fromstring(stream.getvalue()).iterfind(".//{*}text")
    return "\n".join(text.text or "" for text in texts)


SCENARIO = f"{TREATMENT} = {LEVELS[0]}"
PLOTS = {
    "weights": (lambda r: plots.weights(r["frontier"]), [*OUTCOMES, SCENARIO]),
    "one weight": (lambda r: plots.weights(r["frontier"], outcomes=OUTCOMES[1]), OUTCOMES[1:2]),
    "labelled": (lambda r: plots.weights({"_$x^$": r["frontier"]}), [*OUTCOMES, "_$x^$"]),
    "frontiers": (lambda r: plots.frontiers(r["frontier"], outcomes=True), [*OUTCOMES, SCENARIO]),
    "densities": (lambda r: plots.densities(r["distribution"]), [OUTCOMES[1], SCENARIO]),
    "intervals": (lambda r: plots.intervals(r["allocation"], draws=50), [*OUTCOMES, SCENARIO]),
    "comparison": (lambda r: plots.intervals(r["comparison"], draws=50), OUTCOMES + LEVELS),
    "overlap": (lambda r: plots.overlap(r["fit"]), [TREATMENT, *LEVELS]),
    "balance": (lambda r: plots.balance(r["fit"]), COVARIATES),
    "skill": (lambda r: plots.skill(r["fit"]), OUTCOMES + LEVELS),
    "eigenvalues": (lambda r: plots.eigenvalues(r["moments"]), [SCENARIO]),
    "stability": (lambda r: plots.stability(r["allocation"]), OUTCOMES),
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots_print_names_as_they_are(results, name):
    draw, names = PLOTS[name]
    text = svg_text(draw(results))
    assert [one for one in names if one not in text] == []


def path_named(name):
    return cfmv.frontier(cfmv.Moments({name: 2, "b": 1}, np.eye(2)), [0, 1])


def test_a_legend_redrawn_by_the_caller_keeps_a_name_with_an_underscore():
    assert len(plots.weights(path_named("_a")).legend().get_texts()) == 2


def test_a_letter_missing_from_the_font_is_taken_from_another():
    # Of the fonts that come with matplotlib, only STIX has this Japanese letter.
    assert "の" in svg_text(plots.weights(path_named("の")))


def test_a_letter_that_no_font_has_is_kept_and_reported():
    name = "\U0001e800"
    if any(0x1E800 in plots.canvas._letters(one.fname) for one in installed_fonts()):
        pytest.skip("a font for Mende Kikakui is installed")
    with pytest.warns(cfmv.DataWarning, match="No installed font"):
        ax = plots.weights(path_named(name))
    assert ax.get_legend().get_texts()[0].get_text() == name


def installed_fonts():
    fonts = plots.canvas.font_manager.fontManager.ttflist
    return [font for font in fonts if "Last Resort" not in font.name]


def exported(results, file):
    chosen = {f"={name}": results[name] for name in ("allocation", "frontier", "comparison")}
    return export(chosen | {"<script>": "=株式 <script>"}, file, draws=50)


def test_a_workbook_has_every_name_as_text_and_no_formula(results, tmp_path):
    file = exported(results, tmp_path / "a.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(file) for row in sheet for cell in row]
    text = {cell.value for cell in cells if cell.data_type == "s"}
    assert {*OUTCOMES, *LEVELS, *COVARIATES, TREATMENT, "=株式 <script>"} <= text
    assert all(cell.quotePrefix for cell in cells if cell.value == "=1+1")
    with zipfile.ZipFile(file) as parts:
        assert not any(b"<f>" in parts.read(name) for name in parts.namelist())


def formulas(file):
    """Cells that a spreadsheet would evaluate, whichever separator its locale expects."""
    found = []
    for separator in ",;":
        with file.open(encoding="utf-8-sig", newline="") as stream:
            cells = [cell for line in csv.reader(stream, delimiter=separator) for cell in line]
        found += [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    return [cell for cell in found if pd.isna(pd.to_numeric(cell, errors="coerce"))]


def test_a_csv_file_has_no_formula(results, tmp_path):
    file = exported(results, tmp_path / "a.csv")
    assert formulas(file) == []
    lines = pd.read_csv(file, keep_default_na=False)
    assert {name.replace("=", "'=") for name in OUTCOMES} <= set(lines["row"])
    assert "'=株式 <script>" in set(lines["text"])


def test_an_exported_page_has_no_markup_of_the_user_s(results, tmp_path):
    page = BeautifulSoup(exported(results, tmp_path / "a.html").read_bytes(), "html.parser")
    layout = {"h1", "h2", "h3", "b", "span", "dl", "dt", "dd", "details", "summary"}
    charts = {"figure", "figcaption", "svg", "g", "path", "use", "text", "defs", "clippath", "rect"}
    assert {tag.name for tag in page.body.find_all()} <= OWN_TAGS | layout | charts
    assert {tag.text for tag in page.select("b")} <= {"Question.", "Answer.", "Verdict."}
    assert set(OUTCOMES) <= {tag.text.strip("\u200b") for tag in page.select("svg text")}
    assert all(name in page.text for name in [*OUTCOMES, *LEVELS, *COVARIATES, "=株式 <script>"])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.text("=+-@;,\"' \t\r\n\x07a株", min_size=1, max_size=6))
def test_no_name_becomes_a_formula_or_breaks_a_file(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("names")
    table = {name: pd.DataFrame({name: [-1.5]}, [name])}
    assert formulas(export(table, folder / "a.csv")) == []
    sheet = openpyxl.load_workbook(export(table, folder / "a.xlsx")).worksheets[0]
    assert [sheet[place].data_type for place in ("B3", "A4", "B4")] == ["s", "s", "n"]
