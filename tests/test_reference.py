"""The reference covers every public name, and each function says what it returns and raises."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import rsmdp

PAGES = sorted((Path(__file__).resolve().parents[1] / "docs" / "reference").glob("*.md"))
TEXT = "\n".join(page.read_text("utf-8") for page in PAGES)
PACKAGES = ["rsmdp", "rsmdp.learning", "rsmdp.plots", "rsmdp.stats", "rsmdp_envs"]
RAISE_NOTHING = {"rsmdp_envs.catalogue"}


def find(path):
    package, _, name = path.rpartition(".")
    return getattr(importlib.import_module(package), name)


def public_objects():
    return {
        f"{package}.{name}": find(f"{package}.{name}")
        for package in PACKAGES
        for name in importlib.import_module(package).__all__
    }


def public_functions():
    """The functions, and the methods that build an instance of their class."""
    functions = {}
    for path, found in public_objects().items():
        if not inspect.isclass(found):
            functions[path] = found
            continue
        for name in vars(found):
            if name.startswith("from_"):
                functions[f"{path}.{name}"] = getattr(found, name)
    return functions


def sections(documented):
    return set(re.findall(r"(?m)^(\w+):$", inspect.getdoc(documented)))


def test_each_public_name_has_one_entry():
    entries = [find(path) for path in re.findall(r"(?m)^::: (\S+)$", TEXT)]
    public = public_objects()
    assert [path for path, found in public.items() if entries.count(found) != 1] == []
    assert [entry for entry in entries if entry not in public.values()] == []


@pytest.mark.parametrize("name", ["MDP", "TimedMDP", "ScenarioTree"])
def test_a_list_of_members_leaves_none_out(name):
    listed = re.search(rf"(?s)::: [\w.]+\.{name}\n.*? members: \[(.*?)\]", TEXT)[1]
    members = [member for member in dir(getattr(rsmdp, name)) if not member.startswith("_")]
    assert sorted(re.findall(r"\w+", listed)) == members


def test_each_function_has_an_example_and_says_what_it_returns_and_raises():
    missing = []
    for path, function in public_functions().items():
        needed = {"Returns", "Raises", "Examples"}
        if inspect.signature(function).return_annotation is None:
            needed.remove("Returns")
        if path in RAISE_NOTHING:
            needed.remove("Raises")
        missing += [f"{path}: {section}" for section in sorted(needed - sections(function))]
        if ">>> " not in function.__doc__:
            missing.append(f"{path}: >>>")
    assert missing == []


def test_no_example_stands_outside_its_section():
    """The site would show it as a quotation, all on one line."""
    documented = public_objects() | public_functions()
    before_examples = {
        path: inspect.getdoc(found).partition("\nExamples:\n")[0]
        for path, found in documented.items()
    }
    assert [path for path, text in before_examples.items() if ">>>" in text] == []
