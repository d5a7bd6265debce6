"""Random trees as nested dictionaries, and their risks by plain recursion."""

import numpy as np


def random_tree(rng, depth=4, cash=True, zeros=True):
    """Branches vary in number, leaves in depth, and some branches are impossible."""
    node = {"payoff": float(rng.normal(0, 3)) if cash or depth == 0 else 0.0}
    if depth:
        weights = rng.exponential(size=rng.integers(1, 4))
        weights[1:] *= rng.random(len(weights) - 1) > 0.15 * zeros
        depths = [depth - 1 if k == 0 or rng.random() < 0.8 else 0 for k in range(len(weights))]
        node["children"] = [
            random_tree(rng, below, cash, zeros) | {"probability": weight / weights.sum()}
            for below, weight in zip(depths, weights, strict=True)
        ]
    return node


def levels(root):
    """Return (node, cash received before it) for each node of each time."""
    result = [[(root, 0.0)]]
    while True:
        below = [
            (child, past + node["payoff"])
            for node, past in result[-1]
            for child in node.get("children", ())
        ]
        if not below:
            break
        result.append(below)
    return result


def frontier(node, past, steps=-1):
    """Return (node, cash before it, probability) after ``steps`` steps, or at the leaves."""
    if steps == 0 or "children" not in node:
        return [(node, past, 1.0)]
    return [
        (end, cash, child["probability"] * p)
        for child in node["children"]
        for end, cash, p in frontier(child, past + node["payoff"], steps - 1)
    ]


def conditional(node, past, measure):
    ends = frontier(node, past)
    return measure.risk([cash + end["payoff"] for end, cash, _ in ends], [p for *_, p in ends])


def composed(node, past, measure, steps):
    ends = frontier(node, past, steps)
    values = [-conditional(end, cash, measure) for end, cash, _ in ends]
    return measure.risk(values, [p for *_, p in ends])


def nested(node, past, measures):
    if "children" not in node:
        return -(past + node["payoff"])
    ends = frontier(node, past, 1)
    values = [-nested(end, cash, measures[1:]) for end, cash, _ in ends]
    return measures[0].risk(values, [p for *_, p in ends])


def assert_levels(found, expected, tol=1e-11):
    assert len(found) == len(expected)
    for mine, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=tol, atol=tol)
