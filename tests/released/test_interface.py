"""Every call that a release accepted is still accepted, with the same defaults."""

import importlib
import json
import pkgutil
from pathlib import Path

import gymnasium
import pytest

from tests.released.interface import describe, flags

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """List the ways in which a call to the parameters ``old`` could fail against ``new``."""
    (old_kinds, old_defaults), (kinds, defaults) = map(_split, (old, new))
    found = []
    for place, (name, kind) in enumerate(old_kinds.items()):
        if kind.startswith("var_"):
            if kind not in kinds.values():
                found.append(f"{name} is gone")
        elif name not in kinds:
            found.append(f"{name} is gone")
        elif kind != "keyword_only" and (kinds[name], list(kinds).index(name)) != (kind, place):
            found.append(f"{name} has moved")
        elif name in old_defaults and defaults.get(name) != old_defaults[name]:
            found.append(f"the default of {name} has changed")
    required = {name for name, kind in kinds.items() if not kind.startswith("var_")} - set(defaults)
    return found + [f"{name} is new and required" for name in sorted(required - set(old_kinds))]


def _split(parameters):
    parts = [(*head.split(), value) for head, _, value in (p.partition("=") for p in parameters)]
    return {n: kind for n, kind, _ in parts}, {n: value for n, _, value in parts if value}


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (["a positional_or_keyword", "b keyword_only=1", "c keyword_only=2"], []),
        (["a positional_or_keyword=0", "b positional_or_keyword=1"], []),
        (["a positional_or_keyword"], ["b is gone"]),
        (["a keyword_only", "b keyword_only=1"], ["a has moved"]),
        (["a positional_or_keyword", "b keyword_only=2"], ["the default of b has changed"]),
        (
            ["a positional_or_keyword", "b keyword_only=1", "c keyword_only"],
            ["c is new and required"],
        ),
    ],
)
def test_what_counts_as_a_break(new, expected):
    assert breaks(["a positional_or_keyword", "b keyword_only=1"], new) == expected


def test_names_are_where_they_were(released):
    for module_name, names in released["exports"].items():
        module = importlib.import_module(module_name)
        assert set(names) <= set(module.__all__), module_name
        assert [name for name in names if not hasattr(module, name)] == []


def test_signatures_take_the_same_calls(released):
    problems = []
    for path, old in released["signatures"].items():
        new = describe(pkgutil.resolve_name(path))
        for member, parameters in old.items():
            if member not in new:
                problems.append(f"{path}.{member} is gone")
            elif parameters is not None:
                problems += [f"{path}.{member}: {each}" for each in breaks(parameters, new[member])]
    assert problems == []


def test_flags_and_environments_remain(released):
    now = flags()
    for command, options in released["flags"].items():
        assert set(options) <= set(now[command]), command
    assert set(released["environments"]) <= set(gymnasium.registry)
