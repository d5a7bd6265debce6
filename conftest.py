"""What the examples in docstrings need. The fixtures of the tests are in tests/conftest.py."""

import os
import re
import sys

import pytest

# The tests' models are small, so left to itself the library would hardly ever run compiled code.
os.environ.setdefault("RSMDP_COMPILE_AT_ONCE", "1")


@pytest.fixture(autouse=True)
def _example_as_a_user_runs_it(request):
    """An example has only the names that it imports, and leaves no file or figure behind."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return

    example = request.node.dtest
    example.globs.clear()
    example.globs["__name__"] = "__main__"
    if re.search(r">>> import pandas", example.docstring):
        pytest.importorskip("pandas")
    monkeypatch = request.getfixturevalue("monkeypatch")
    monkeypatch.chdir(request.getfixturevalue("tmp_path"))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
