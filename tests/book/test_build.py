"""Build tiny books with the project's own Makefile, settings and extension."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup
from cfmv_book.checks import remote_requests
from cfmv_book.examples import end_blocks
from cfmv_book.publishing import github_repository
from cfmv_book.running import surroundings
from cfmv_book.search import readable
from nbclient import NotebookClient
from print_edition import find_browser
from pypdf import PdfReader
from sphinx.errors import ConfigError

ROOT = Path(__file__).parents[2]
SAMPLE = (Path(__file__).parent / "sample_chapter.md").read_text("utf-8")
HEADER = SAMPLE[: SAMPLE.index("(ch-sample)=")]
TOOLS = Path(sys.executable).parent


def scratch_book(folder, pages, repository=""):
    for name in ("_ext", "_static"):
        shutil.copytree(ROOT / "book" / name, folder / "book" / name)
    for name in (
        "Makefile",
        "conftest.py",
        "pyproject.toml",
        "README.md",
        "LICENSE",
        "book/references.bib",
    ):
        shutil.copy(ROOT / name, folder / name)
    settings = (ROOT / "_config.yml").read_text("utf-8")
    settings = re.sub(r"(?m)^  url: .*", f'  url: "{repository}"', settings)
    (folder / "_config.yml").write_text(settings, "utf-8")
    for name, text in {"index": "# Welcome\n", **pages}.items():
        (folder / f"book/{name}.md").write_text(text, "utf-8")
    listing = ", ".join(f"{{file: book/{name}}}" for name in pages)
    contents = (
        f"root: book/index\nparts: [{{caption: Part, numbered: true, chapters: [{listing}]}}]"
    )
    (folder / "_toc.yml").write_text(f"format: jb-book\n{contents}\n", "utf-8")
    return folder


def run(folder, *command):
    result = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    return result.returncode, re.sub(r"\x1b\[[\d;]*m", "", result.stdout + result.stderr)


def make(folder, *target):
    if shutil.which("make") is None:
        pytest.skip("make is not installed")
    # With no stamp to bring up to date, make uses this environment and installs nothing.
    return run(folder, "make", *target, f"BIN={TOOLS}", "READY=", "NOTEBOOKS=_build/notebooks")


def page_with(code, prose=""):
    return f"{HEADER}# Page\n\n```{{code-cell}} ipython3\n{code}\n```\n\n{prose}\n"


def html(site, name):
    return BeautifulSoup((site / f"_build/html/book/{name}.html").read_bytes(), "html.parser")


def exported(site, version):
    (file,) = (site / "_build/notebooks" / version).iterdir()
    return nbformat.read(file, 4)


def text_of(notebook, kind):
    return "\n".join(cell.source for cell in notebook.cells if cell.cell_type == kind)


LONG_LINE = " + ".join(["a_long_name"] * 20) + " + the_last_word"
LATER = (
    f"# Later\n\nSee {{ref}}`ch-sample`.\n\n```python\n{LONG_LINE}\n```\n\n```{{install}}\n```\n"
)
# Tables whose labels span rows, each starting a little lower on its page than the one before.
# Each has a title, as a result's summary does, and a caption, without which no header strands.
SPANNING = "".join(
    f"<p style='break-before: page; height: {drop}mm'></p>\n"
    "<div class='cfmv-result'><p>Title</p><table><caption>Caption</caption>"
    "<thead><tr><th></th><th>Heading</th>"
    f"</tr></thead><tbody><tr><th rowspan='14'>Label</th>{'<td>Cell</td></tr><tr>' * 13}"
    "<td>Cell</td></tr></tbody></table></div>\n\n"
    for drop in (200, 235)
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pages = {
        "sample": SAMPLE,
        "later": f"{LATER}\n{SPANNING}",
        "bibliography": (ROOT / "book/reference/bibliography.md").read_text("utf-8"),
    }
    folder = scratch_book(tmp_path_factory.mktemp("site"), pages, "https://github.com/owner/name")
    status, log = make(folder, "notebooks")
    assert status == 0, log
    assert "WARNING" not in log
    return folder


def test_one_page_runs_alone_and_none_keeps_results_that_no_longer_hold(tmp_path, monkeypatch):
    library, runs = tmp_path / "library/cfmv/__init__.py", tmp_path / "runs.txt"
    library.parent.mkdir(parents=True)
    library.write_text("answer = 42")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "library"))
    outside = tmp_path / "outside.txt"
    outside.touch()
    code = f"import cfmv\nopen({str(outside)!r}).close()\n"
    code += f"with open({str(runs)!r}, 'a') as log:\n    log.write('NAME ')"
    prose = "It is {eval}`cfmv.answer`."
    pages = {name: page_with(code.replace("NAME", name), prose) for name in ("one", "two")}
    # Sphinx reads in parallel only beyond five pages.
    scratch_book(tmp_path, pages | {f"filler{i}": "# Filler\n" for i in range(4)})

    def pages_run(*target):
        runs.write_text("")
        status, log = make(tmp_path, *target)
        assert status == 0, log
        return sorted(runs.read_text().split())

    assert pages_run("book") == ["one", "two"]
    page = html(tmp_path, "one")
    assert page.select("a[href$='without-solutions/one.ipynb']")
    assert not page.select("a[href$='.pdf']"), "no PDF was made"
    assert not page.select("a[href*=colab], a[href*=mybinder]"), "no repository is set"

    assert pages_run("page", "PAGE=book/one.md") == ["one"]
    assert "It is 42." in html(tmp_path, "two").get_text()

    library.write_text("answer = 6 * 9")
    assert pages_run("page", "PAGE=one") == ["one"]
    assert "It is 54." in html(tmp_path, "one").get_text()
    assert "It is [not run]." in html(tmp_path, "two").get_text()
    assert "This page was not run" in html(tmp_path, "two").get_text()

    status, log = make(tmp_path, "page", "PAGE=three")
    assert status != 0
    assert "PAGE=three matches no page" in log

    # A cell starts to fail, though its page, the library and the settings are unchanged.
    outside.unlink()
    status, log = make(tmp_path, "book")
    assert status != 0
    assert re.search(r"(?s)one\.md.*FileNotFoundError", log)


def test_results_rest_on_the_data_folder_the_settings_and_the_packages(tmp_path, monkeypatch):
    monkeypatch.setenv("CFMV_DATA", str(tmp_path))
    digests = [surroundings()]
    assert surroundings() == digests[0]
    (tmp_path / "FEDFUNDS.csv").write_text("date,rate")
    digests.append(surroundings())
    monkeypatch.setenv("CFMV_OFFLINE", "0")
    digests.append(surroundings())
    (tmp_path / "extra-1.dist-info").mkdir()
    (tmp_path / "extra-1.dist-info/METADATA").write_text("Name: extra\nVersion: 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    digests.append(surroundings())
    assert len(set(digests)) == 4


def test_the_pdf_has_contents_bookmarks_links_solutions_and_whole_lines(site):
    try:
        find_browser()
    except SystemExit as error:
        pytest.skip(str(error))
    status, log = make(site, "pdf", "MAKE=true")  # The book is built already.
    assert status == 0, log
    link = html(site, "later").select_one(".dropdown-download-buttons a[href$='.pdf']")
    pdf = PdfReader(site / "_build/html/book" / link["href"])
    texts = [" ".join(page.extract_text().split()) for page in pdf.pages]
    for words in ("By symmetry", "the_last_word", "Figure 1.1"):
        assert words in " ".join(texts)
    assert r"\sigma" not in " ".join(texts), "formulas are typeset"
    for frame in ("Correlation = -1", "Correlation = 1"):
        assert frame in " ".join(texts), "a slider is laid out as frames"
    assert "def draw(rho)" in " ".join(texts), "folded code that is tagged for print"
    assert "np.linspace" not in " ".join(texts), "other folded code"
    for top in ("Title", "Heading"):
        assert ["Cell" in text for text in texts if top in text] == [True, True]

    chapters = [item for item in pdf.outline[-1] if not isinstance(item, list)]
    sample, later = map(pdf.get_destination_page_number, chapters[:2])
    assert "the_last_word" in texts[later]
    assert f"2. Later {later + 1} " in texts[1], "the contents give its page"
    (reference,) = (note.get_object()["/Dest"] for note in pdf.pages[later].annotations)
    assert pdf.get_destination_page_number(pdf.named_destinations[reference]) == sample


def test_each_breach_of_the_rules_is_reported(tmp_path):
    pages = {
        "noisy": page_with("import warnings\nwarnings.warn('thin overlap')"),
        "misquoted": page_with("import matplotlib.pyplot as plt\nplt.plot();", "{eval}`absent`"),
        "remote": '# Remote\n\n<script src="https://example.invalid/x.js"></script>\n',
    }
    status, log = make(scratch_book(tmp_path, pages), "book")
    assert status != 0
    for problem in (
        r"noisy\.md.*stderr",
        r"misquoted\.md.*no caption",
        r"misquoted\.md.*no alternative text",
        r"misquoted\.md.*NameError",
        r"remote\.html requests https://example\.invalid/x\.js",
    ):
        assert re.search(problem, log), log

    # Under pytest, pages run in the order of their names and share a kernel.
    for name, text in {
        "a_fatal": page_with("import os\nos._exit(1)"),
        "a_sound": page_with("import pathlib\nleft = pathlib.Path('left')\nleft.touch()"),
        "b_apart": page_with("import os\nassert 'left' not in [*dir(), *os.listdir()]"),
        "c_blank": page_with("share = float('nan')", "It is {eval}`f'{share:.0%}'`."),
    }.items():
        (tmp_path / f"book/{name}.md").write_text(text, "utf-8")
    status, log = run(tmp_path, sys.executable, "-m", "pytest")
    assert "4 failed, 2 passed" in log
    for problem in ("put nan in the prose", "wrote to stderr", "NameError"):
        assert problem in log


def test_notebook_prose_is_plain_markdown_with_everything_resolved(site):
    prose = text_of(exported(site, "with-solutions"), "markdown")
    assert not re.search(r"```\{|\{[\w:]+\}`|:label:|\0", prose)
    for words in (
        "In these 500 simulated rows",
        "Following Markowitz (1952), put a share $w$",
        r"\rho \sigma_1 \sigma_2 . \tag{1.1}",
        "Figure 1.1 Simulated data",
        "Check Theorem 1.1 by",
        "Solution to Exercise 1.3",
        "- **Mix**\n\n  A share",
        "Portfolio selection. The Journal of Finance",
    ):
        assert words in prose


def test_the_students_notebook_has_no_solution_and_runs(site, tmp_path):
    student, full = exported(site, "without-solutions"), exported(site, "with-solutions")
    nbformat.validate(student)
    for secret in ("every mix has that same outcome", "By symmetry", "best_on_grid", "away from"):
        assert secret in nbformat.writes(full)
        assert secret not in nbformat.writes(student)
    assert text_of(student, "code").count("# Your answer") == 3
    assert "Exercise 1.3" in text_of(student, "markdown")

    install = next(cell for cell in student.cells if cell.cell_type == "code")
    assert "git+https://github.com/owner/name@main" in install.source
    NotebookClient(student, resources={"metadata": {"path": tmp_path}}).execute()
    assert install.outputs == [], "the install cell acts only on Colab"
    assert "cfmv-slider" in nbformat.writes(student)


def test_buttons_lead_to_notebooks_that_exist(site):
    page, root = html(site, "sample"), site / "_build/html"
    downloads = page.select(".dropdown-download-buttons a[href$='.ipynb']")
    assert [(root / "book" / link["href"]).is_file() for link in downloads] == [True, True]

    colab = page.select_one("a[href*=colab]")["href"]
    assert (root / colab.partition("/github/owner/name/blob/gh-pages/")[2]).is_file()
    binder = urlsplit(page.select_one("a[href*=mybinder]")["href"])
    pull = parse_qs(urlsplit(parse_qs(binder.query)["urlpath"][0]).query)
    assert binder.path == "/v2/gh/owner/name/main"
    assert (root / pull["urlpath"][0].removeprefix("lab/tree/site/")).is_file()


def test_the_wheel_is_linked_whole_and_is_named_in_each_notebooks_first_cell(site, tmp_path):
    (wheel,) = (site / "_build/notebooks").glob("*.whl")
    links = html(site, "later").select(f"a[href$='{wheel.name}']")
    assert [(site / "_build/html/book" / link["href"]).is_file() for link in links] == [True, True]
    for version in ("with-solutions", "without-solutions"):
        assert f'pip install "{wheel.name}[notebooks]"' in exported(site, version).cells[0].source
    modules = {path.relative_to(ROOT).as_posix() for path in (ROOT / "cfmv").rglob("*.py")}
    assert modules <= set(zipfile.ZipFile(wheel).namelist())


def test_the_search_index_has_each_section_in_plain_words(site):
    script = (site / "_build/html/sections.js").read_text("utf-8")
    sections = {one["address"]: one for one in json.loads(script[script.index("[") : -2])}
    variance = sections["book/sample.html#the-variance-of-a-mix"]
    assert "If ρ = 0, the variance is least at w = σ₂² / (σ₁² + σ₂²)." in variance["text"]
    assert "linspace" in variance["code"] and "linspace" not in variance["text"]
    assert "By symmetry" in sections["book/sample.html#ex-sample-equal"]["text"]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (r"\hat\mu_t \hat{\mu}^\top", "μ̂ₜμ̂ᵀ"),
        (r"\tfrac12 \le \frac{a}{\sqrt n}", "1/2≤a/√n"),
        (r"\mathbb{E}[Y^{-1} \mid X]\,\operatorname{sd}", "E[Y⁻¹∣X]sd"),
        (r"\varphi^\Sigma \unknown{x}", "φ^Σx"),
    ],
)
def test_formulas_become_plain_characters(formula, words):
    assert readable(formula).replace(" ", "") == words


def test_an_example_ends_its_blocks_as_the_prompt_needs():
    block, call = [">>> def f(x):", "...     return x"], [">>> f(", "...     1)"]
    lines = ["Examples", "", *block, *call, *block, "...", *block]
    end_blocks(lines)
    assert lines == ["Examples", "", *block, "...", *call, *block, "...", *block, "..."]


def test_figures_are_described_and_formulas_are_typeset_locally(site):
    page = html(site, "sample")
    assert page.select_one("figure img")["alt"].startswith("A U-shaped curve")
    assert re.search(r"least near 0\.\d\d\.", page.select_one("figcaption").get_text())
    mathjax = page.select_one("script[src*=mathjax]")["src"].partition("?")[0]
    assert (site / "_build/html/book" / mathjax).is_file()


@pytest.mark.parametrize(
    ("markup", "requests"),
    [
        ('<img src="//example.invalid/a">', 1),
        ('<link rel="stylesheet" href="https://example.invalid/a">', 1),
        ("<style>@import 'https://example.invalid/a';</style>", 1),
        ('<p style="background: url(http://example.invalid/a)">', 1),
        ('<script>import("https://example.invalid/a")</script>', 1),
        ('<a href="https://example.invalid/a"><img src="../a.svg"></a>', 0),
    ],
)
def test_remote_requests_are_told_from_links(markup, requests):
    assert len(remote_requests(markup)) == requests


def test_the_repository_setting_takes_the_usual_spellings():
    for ending in ("", "/", ".git"):
        assert github_repository(f"https://github.com/owner/name{ending}") == "owner/name"
    with pytest.raises(ConfigError, match="OWNER/NAME"):
        github_repository("owner/name")
