"""Run the docstrings' examples and the book's pages as a reader would."""

import os
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jupytext
import matplotlib
import nbformat
import pytest
from cfmv_book import prepare_kernels
from nbmake.nb_result import NotebookError, NotebookResult
from nbmake.nb_run import NotebookRun
from nbmake.pytest_items import NotebookFailedException, NotebookItem

BOOK = Path(__file__).parent / "book"

# No test, example or page may reach a real host. Tests of downloads unset this, on loopback.
os.environ["CFMV_OFFLINE"] = "1"
matplotlib.use("agg")  # Nor may one open a window.


@pytest.fixture(autouse=True)
def figures():
    """No test or example leaves its figures to the next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_itemcollected(item):
    """An example is pasted into a new Python, which has none of its module's names."""
    if isinstance(item, pytest.DoctestItem):
        item.dtest.globs = {"__name__": "__main__"}


@pytest.hookimpl(trylast=True)  # after -k has chosen the tests
def pytest_collection_modifyitems(items):
    """A page that some test runs as it stands, to check what it says, is not run a second time."""
    covered = {mark.args[0] for item in items for mark in item.iter_markers("runs_page")}
    items[:] = [one for one in items if not (type(one) is PageItem and one.path.name in covered)]


def pytest_collect_file(file_path, parent):
    """Collect each executable page for nbmake, which by itself takes only .ipynb."""
    is_page = file_path.suffix == ".md" and BOOK in file_path.parents
    if is_page and re.match(r"---\n(?:.+\n)*?kernelspec:", file_path.read_text(encoding="utf-8")):
        return Page.from_parent(parent, path=file_path)
    return None


class Page(pytest.File):
    def collect(self):
        yield PageItem.from_parent(self, filename=str(self.path))


class PageItem(NotebookItem):
    @mock.patch.dict(os.environ)
    def runtest(self):
        prepare_kernels()
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            file = Path(folder) / "page.ipynb"
            nbformat.write(with_quoted_expressions(jupytext.read(self.filename)), file)
            result = NotebookRun(file, default_timeout=600).execute()
        error = result.error or stray_stderr(result.nb)
        if error:
            raise NotebookFailedException(NotebookResult(nb=result.nb, error=error))


def with_quoted_expressions(notebook):
    """Make a cell of each expression that the prose or a caption quotes, so that it runs too."""
    cells = []
    for cell in notebook.cells:
        caption = cell.metadata.get("mystnb", {}).get("figure", {}).get("caption", "")
        prose = cell.source if cell.cell_type == "markdown" else caption
        quoted = re.findall(r"\{eval\}`([^`]+)`", prose)
        cells += [cell, *(nbformat.v4.new_code_cell(code.replace("\n", " ")) for code in quoted)]
    notebook.cells = cells
    return notebook


def stray_stderr(notebook):
    for index, cell in enumerate(notebook.cells):
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                trace = f"{cell.source}\n\nwrote to stderr:\n{output.text}"
                return NotebookError("A cell wrote to stderr", trace, index)
    return None
