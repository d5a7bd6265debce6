"""Every Python block of the README and the docs runs, and prints what the page says."""

import doctest
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def trains(block):
    return "sb3_contrib" in block or "stable_baselines3" in block


def examples():
    """Blocks that train run apart, under the marker rl. A tutorial's later blocks need theirs."""
    for page in PAGES:
        blocks = python_blocks(page)
        training = list(filter(trains, blocks))
        if training and page.parent.name == "tutorials":
            training = blocks
        others = [block for block in blocks if block not in training]
        if others:
            yield pytest.param(page, others, id=page.name)
        if training:
            yield pytest.param(page, training, id=f"{page.name}-rl", marks=pytest.mark.rl)


@pytest.mark.parametrize(("page", "blocks"), list(examples()))
def test_examples_run(page, blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for block in blocks:
        if ">>>" in block:
            test = doctest.DocTestParser().get_doctest(block, namespace, page.name, str(page), 0)
            assert runner.run(test, clear_globs=False).failed == 0
            namespace = test.globs
        else:
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_equations_survive_markdown(page):
    """A repository's page reads Markdown first, which drops a backslash before punctuation."""
    prose = re.sub(r"(?ms)^```.*?^```|`[^`]*`", "", page.read_text("utf-8"))
    equations = re.findall(r"(?s)\$\$.*?\$\$|\$[^$\n]+\$", prose)
    assert [equation for equation in equations if re.search(r"\\[^a-zA-Z]", equation)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
