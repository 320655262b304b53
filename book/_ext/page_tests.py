"""A pytest plugin in which nbmake runs each page, with every number that its prose quotes.

Starting a kernel and importing the library take longer than many a page, so the pages of one
pytest worker share a kernel. It is emptied for each page, and replaced after one that fails.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import jupytext
import nbformat
import pytest
from cfmv_book import prepare_kernels
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient
from nbformat import NotebookNode, v4
from nbmake.nb_result import NotebookError, NotebookResult
from nbmake.nb_run import NotebookRun
from nbmake.pytest_items import NotebookFailedException, NotebookItem

BOOK = Path(__file__).parents[1]

_EMPTY_THE_KERNEL = """\
import os, sys, warnings
os.chdir({folder!r})
if "pandas" in sys.modules:
    with warnings.catch_warnings(action="ignore"):  # Some options may be deprecated.
        sys.modules["pandas"].reset_option("^display")
%reset -f
"""


class PageRunner:
    """Runs pages one after another, each in a folder of its own."""

    def __init__(self) -> None:
        self._kernel: AsyncKernelManager | None = None
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)

    @mock.patch.dict(os.environ)
    def run(self, page: Path, last_cell: str = "") -> NotebookResult:
        prepare_kernels()
        folder = tempfile.mkdtemp(dir=self._folder.name)
        notebook = jupytext.read(page)
        notebook.cells = [
            v4.new_code_cell(_EMPTY_THE_KERNEL.format(folder=folder)),
            *_with_quoted_expressions(notebook.cells),
            v4.new_code_cell(last_cell),
        ]
        file = Path(folder, "page.ipynb")
        nbformat.write(notebook, file)
        result = None
        try:
            with mock.patch("nbmake.nb_run.NotebookClient", self._client):
                result = NotebookRun(file, default_timeout=600).execute()
        finally:
            if result is None or result.error:  # The kernel may be dead, or still busy.
                self._stop_kernel()
        return NotebookResult(nb=result.nb, error=result.error or _bad_output(result.nb))

    def close(self) -> None:
        self._stop_kernel()
        self._folder.cleanup()

    def _client(self, notebook: NotebookNode, **options: Any) -> NotebookClient:
        self._kernel = self._kernel or AsyncKernelManager()
        client = NotebookClient(notebook, km=self._kernel, **options)
        # A client leaves its channels open unless the kernel is its own.
        client.on_notebook_complete = lambda notebook: (
            client.kc.stop_channels() if client.kc else None
        )
        return client

    def _stop_kernel(self) -> None:
        if self._kernel is not None and self._kernel.has_kernel:
            run_sync(self._kernel.shutdown_kernel)(now=True)
        self._kernel = None


def _with_quoted_expressions(cells: list[NotebookNode]) -> Iterator[NotebookNode]:
    """After each cell, one that evaluates what its prose or its caption quotes."""
    for cell in cells:
        yield cell
        caption = cell.metadata.get("mystnb", {}).get("figure", {}).get("caption", "")
        prose = cell.source if cell.cell_type == "markdown" else caption
        if quoted := re.findall(r"\{eval\}`([^`]+)`", prose):
            lines = ["print(({}))".format(code.replace("\n", " ")) for code in quoted]
            yield v4.new_code_cell("\n".join(lines), metadata={"quoted": True})


def _bad_output(notebook: NotebookNode) -> NotebookError | None:
    for index, cell in enumerate(notebook.cells):
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                fault = "wrote to stderr"
            elif cell.metadata.get("quoted") and re.search(r"\bnan\b", output.get("text", "")):
                fault = "put nan in the prose"
            else:
                continue
            trace = f"{cell.source}\n\n{fault}:\n{output.text}"
            return NotebookError(f"A cell {fault}", trace, index)
    return None


_RUNNER = pytest.StashKey[PageRunner]()


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "runs_page(name): the test is this page's run by nbmake")
    config.stash[_RUNNER] = runner = PageRunner()
    config.add_cleanup(runner.close)


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.File | None:
    """Collect each executable page for nbmake, which by itself takes only .ipynb."""
    is_page = file_path.suffix == ".md" and BOOK in file_path.parents
    if is_page and re.match(r"---\n(?:.+\n)*?kernelspec:", file_path.read_text(encoding="utf-8")):
        return Page.from_parent(parent, path=file_path)
    return None


class Page(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        yield PageItem.from_parent(self, filename=str(self.path))


class PageItem(NotebookItem):
    def runtest(self) -> None:
        result = self.config.stash[_RUNNER].run(self.path)
        if result.error:
            raise NotebookFailedException(result)


@pytest.hookimpl(trylast=True)  # after -k has chosen the tests
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """A page that a test has nbmake run, to check what it says, is not run a second time."""
    covered = {mark.args[0] for item in items for mark in item.iter_markers("runs_page")}
    items[:] = [one for one in items if not (type(one) is PageItem and one.path.name in covered)]


@pytest.fixture
def published(request: pytest.FixtureRequest, tmp_path: Path) -> Any:
    """Runs the page in the test's `runs_page` mark; returns the named variables and the outputs."""
    (mark,) = request.node.iter_markers("runs_page")
    file = tmp_path / "variables.pickle"

    def run(names: str) -> tuple[dict[str, Any], list[NotebookNode]]:
        variables = ", ".join(f"{name}={name}" for name in names.split())
        save = f"__import__('joblib').dump(dict({variables}), {str(file)!r})"
        result = request.config.stash[_RUNNER].run(BOOK / mark.args[0], save)
        if result.error:
            pytest.fail(result.error.trace, pytrace=False)
        outputs = [output for cell in result.nb.cells for output in cell.get("outputs", [])]
        return joblib.load(file), outputs

    return run
