"""Trees from lists, parent arrays and JSON."""

import io
import json
import pickle

import numpy as np
import pytest

from rsmdp import ModelError
from rsmdp.measures import ExpectedShortfall
from rsmdp.trees import ScenarioTree
from tests.trees import oracle

ES = ExpectedShortfall(tail=0.6)
nested, parents, read = ScenarioTree.from_nested, ScenarioTree.from_parents, ScenarioTree.from_json


@pytest.mark.parametrize(
    ("payoffs", "probabilities", "expected"),
    [
        ([[1, 2], [3, 4, 5]], None, [1 / 4, 1 / 4, 1 / 6, 1 / 6, 1 / 6]),
        ([[1, 2], [3, 4]], [[0.1, 0.2], [0.3, 0.4]], [0.1, 0.2, 0.3, 0.4]),
        (np.array([[1, 2], [3, 4]]), [0.1, 0.2, 0.3, 0.4], [0.1, 0.2, 0.3, 0.4]),
        ([[1, 2], [3, 4]], [[0.2, 0.8], ["1/4", "75%"]], [0.1, 0.4, 0.125, 0.375]),
        ([[1, 2], [3, 4]], [[0, 0], [0.5, 0.5]], [0, 0, 0.5, 0.5]),
        ([np.array([1, 2]), 3], [[0.5, 0.5], 0.2], [0.4, 0.4, 0.2]),
        ([{"payoff": 1, "probability": 0.6}, 2, (3,)], None, [0.6, 0.2, 0.2]),
    ],
)
def test_probabilities(payoffs, probabilities, expected):
    tree = nested(payoffs, probabilities)
    assert tree.probabilities == pytest.approx(expected)
    assert tree.payoffs.tolist() == list(range(1, len(expected) + 1))


def test_parents_in_any_order():
    tree = parents(
        [3, 3, 4, 4, -1],
        [1, 2, 7, 10, 100],
        [0.25, 0.75, 0.5, 0.5, 1],
        names=["a", "b", "c", "d", "e"],
    )
    assert [level.tolist() for level in tree.nodes] == [[4], [2, 3], [0, 1]]
    assert tree.names == [["e"], ["c", "d"], ["a", "b"]]
    assert tree.leaves.tolist() == [0, 1, 2]
    assert tree.payoffs.tolist() == [111, 112, 107]
    assert tree.probabilities.tolist() == [0.125, 0.375, 0.5]
    assert parents([None, 0, 0], [5, 6]).payoffs.tolist() == [5, 6]


def test_trees_share_nothing_with_the_caller():
    payoffs = np.array([1.0, 2])
    trees = nested(payoffs), parents([-1, 0, 0], payoffs)
    payoffs[:] = 0
    for tree in trees:
        for array in (
            tree.payoffs,
            tree.probabilities,
            tree.leaves,
            *tree.nodes,
            *tree.nested_risk(),
        ):
            array[:] = 0
        assert (tree.payoffs.tolist(), tree.leaves.tolist()) == ([1, 2], [1, 2])
        with pytest.raises(AttributeError):
            tree.depth = 3


def test_round_trips(tmp_path):
    for seed in range(5):
        root = oracle.random_tree(np.random.default_rng(seed)) | {"name": "année"}
        tree = nested(root)
        text = tree.to_json(tmp_path / "tree.json")
        sources = (
            text,
            tmp_path / "tree.json",
            str(tmp_path / "tree.json"),
            io.StringIO(json.dumps(root)),
        )
        for twin in (*map(read, sources), pickle.loads(pickle.dumps(tree))):
            oracle.assert_levels(twin.nested_risk(ES), tree.nested_risk(ES), 0)
            assert (twin.payoffs.tolist(), twin.names) == (tree.payoffs.tolist(), tree.names)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_encodings(encoding):
    tree = read('{"name": "café €",\r\n "children": [1, 2]}\r\n'.encode(encoding))
    assert (tree.names[0], tree.payoffs.tolist()) == (["café €"], [1, 2])


def test_no_recursion_limit():
    depth = 3000
    text = '{"cash_flow": 1, "children": [' * depth + "[2 , 2]" + "]}" * depth
    assert read(text).payoffs.tolist() == [depth + 2] * 2
    for broken in (text[:-1], text + "]", text.replace("2]", "2,]"), text.replace("2 ,", "{1},")):
        with pytest.raises(ModelError, match="not valid JSON"):
            read(broken)
    chain = parents(np.arange(depth) - 1, np.ones(depth))
    assert chain.nested_risk(ES)[0] == chain.conditional_risk(ES)[0] == [-depth]


def cyclic():
    node = [1]
    node.append(node)
    return node


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nested([]), "the root: the list is empty"),
        (lambda: nested([[1], [2, []]]), r"\[1\]\[1\]: the list is empty"),
        (lambda: nested([[1, np.nan]]), r"\[0\]\[1\]: the (payoff|value) is nan"),
        (lambda: nested(np.array([[1, np.inf]])), r"\[0\]\[1\]: the payoff is inf"),
        (lambda: nested([1, None]), "is None"),
        (lambda: nested([1, True]), "is True"),
        (lambda: nested([np.nan, 10**400]), "finite"),
        (lambda: nested(["1,5"]), "'1,5', expected a finite number"),
        (lambda: nested({"childs": [1]}), "did you mean 'children'"),
        (lambda: nested([{"name": "a"}]), "children or a payoff"),
        (
            lambda: nested({"name": "a", "children": [{"payoff": 1, "probability": 0.5}]}),
            "'a'.*0.5",
        ),
        (lambda: nested({"payoff": 1e308, "children": [1e308]}), "add up"),
        (lambda: nested([[1, 2], [3]], [[0.5], [0.25, 0.25]]), r"\[0\] has 1 branches where 2"),
        (lambda: nested([[1, 2], [3, 4]], [[0.5, 0.4], [0.5, 0.5]]), r"\[0\].*sum to 0.9"),
        (lambda: nested([[1, 2], [3, 4]], [0.5, 0.5]), "has 2 entries, expected 4"),
        (lambda: nested([1, 2], [1.5, -0.5]), r"\[1\]: the probability is -0.5"),
        (lambda: nested(cyclic()), "contains itself"),
        (lambda: nested(np.broadcast_to(0.0, (2,) * 30)), "more than 16,777,216 nodes"),
        (lambda: parents([], []), "one entry per node"),
        (lambda: parents([-1, 2, 1], [0, 0, 0]), "cycle: node 1"),
        (lambda: parents([0, 0], [0, 0]), "none has it"),
        (lambda: parents([-1, -1], [0, 0]), "nodes 0 and 1"),
        (lambda: parents([-1, 7], [0, 0]), "node 1: the parent is 7"),
        (lambda: parents([-1, 0, 0], [1]), "one per leaf"),
        (lambda: parents([-1, 0, 0], [1, 2], [1, 0.5, 0.6]), "node 0.*sum to 1.1"),
        (lambda: read(b""), "line 1, column 1"),
        (lambda: read("[1,\n 2,,]"), "line 2"),
        (lambda: read("[1, NaN]"), "nan"),
        (lambda: read('{"payoff": 1, "payoff": 2}'), "appears twice"),
        (lambda: read('{"payoffs": [1], "probs": [1]}'), "unknown key 'probs'"),
        (lambda: read('{"parents": [-1]}'), "'payoffs' is missing"),
        (lambda: read([1, 2]), "from_nested"),
    ],
)
def test_bad_trees(build, message):
    with pytest.raises(ModelError, match=message):
        build()
