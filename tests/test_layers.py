"""Each layer imports only from those above it, through their ``__init__``, and in no circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import rsmdp

ROOT = Path(rsmdp.__file__).parents[1]
LAYERS = {
    "rsmdp": "_core _files _labels _environments measures policies model trees solutions checking "
    "certificates solvers gym io simulation stats learning plots sweeps cli __main__",
    "rsmdp.solvers": "operators linalg algorithms criteria",
}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in (ROOT / "rsmdp").rglob("*.py")}


def imports(path):
    """Every module of rsmdp that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            for each in node.names if node.module in MODULES else ():
                yield inner if (inner := f"{node.module}.{each.name}") in MODULES else node.module


EDGES = sorted({(name, other) for name, path in MODULES.items() for other in imports(path)})


@pytest.mark.parametrize("parent", LAYERS)
def test_each_layer_imports_only_from_above(parent):
    order = [f"{parent}.{layer}" for layer in LAYERS[parent].split()]

    def depth(module):
        return next(
            (i for i, each in enumerate(order) if f"{module}.".startswith(f"{each}.")), None
        )

    packages = {name for name, path in MODULES.items() if path.name == "__init__.py"}
    assert {name for name in packages if name.rpartition(".")[0] == parent} <= set(order)
    ranked = [(a, b) for a, b in EDGES if depth(a) is not None and depth(b) is not None]
    assert len(ranked) > 20
    assert [(a, b) for a, b in ranked if depth(b) > depth(a)] == []


def test_packages_use_each_other_through_their_init():
    """A module may import what lies directly in its own package, or in one that encloses it."""
    assert [
        (a, b)
        for a, b in EDGES
        if not f"{a}.".startswith(b.rpartition(".")[0] + ".") and b != "rsmdp"
    ] == []


def test_there_is_no_circle():
    graph = graphlib.TopologicalSorter()
    for module, other in EDGES:
        if module != "rsmdp":  # It imports each name only when that is first used.
            graph.add(module, other)
    assert len(list(graph.static_order())) > 100


def test_the_catalogue_and_the_experiments_use_only_the_public_interface():
    root = Path(__file__).resolve().parents[1]
    for path in [*root.glob("envs/**/*.py"), *root.glob("experiments/**/*.py")]:
        assert [name for name in imports(path) if "._" in name] == [], path


def test_proofs_are_checked_and_proposed_without_any_solver():
    def reached_from(package):
        reached = {name for name in MODULES if name.startswith(package)}
        while more := {other for name, other in EDGES if name in reached} - reached - {"rsmdp"}:
            reached |= more
        return {".".join(name.split(".")[:2]) for name in reached}

    assert "rsmdp.model" in reached_from("rsmdp.checking")
    assert not reached_from("rsmdp.checking") & {"rsmdp.solvers", "rsmdp.certificates"}
    assert "rsmdp.solvers" not in reached_from("rsmdp.certificates")
