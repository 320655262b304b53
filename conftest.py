"""Run the docstrings' examples and the book's pages as a reader would, with no network."""

import os
import sys

import matplotlib
import pytest

pytest_plugins = ["page_tests"]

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
