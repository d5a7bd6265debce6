"""A scenario tree or lattice, with both dynamic risks on its nodes and the violations marked."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from rsmdp._core import Floats, check_count
from rsmdp._labels import counted
from rsmdp.plots._axes import axes, literal
from rsmdp.trees import Dynamic, Measures, Row, outline

_MOST_NODES, _LIMIT = 64, 400
_PLAIN = {"facecolor": "#eef3f9", "edgecolor": "#4c6a8c", "linewidth": 1.0}
_MARKED = {"facecolor": "#fdecea", "edgecolor": "#c62828", "linewidth": 2.2}
_LEAF = {"facecolor": "#ffffff", "edgecolor": "#9e9e9e", "linewidth": 0.8}


def tree(
    tree: Dynamic, measure: Measures = None, *, depth: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a tree with its conditional and nested risks, and mark where it is not consistent.

    Args:
        tree: A `ScenarioTree` or a `BinomialLattice`.
        measure: One measure, or one per step.
        depth: The last time to draw. By default, as many as fit; the risks are always those of
            the whole tree.
        ax: Where to draw. By default, a new figure of a suitable size.
    """
    if not isinstance(tree, Dynamic):
        raise ValueError(f"expected a ScenarioTree or a BinomialLattice, found {tree!r:.60}")
    depth = tree._fitting_depth(_MOST_NODES, 8) if depth is None else check_count("depth", depth)
    depth = min(depth, tree.depth)
    if (count := sum(len(tree._numbers(time)) for time in range(depth + 1))) > _LIMIT:
        raise ValueError(
            f"the tree has {count:,} nodes up to time {depth}, and at most {_LIMIT} can be drawn"
        )
    measure = list(measure) if hasattr(measure, "__next__") else measure  # type: ignore[arg-type]
    report = tree.consistency(measure)
    risks = tree.conditional_risk(measure), tree.nested_risk(measure)
    rows = outline(tree, *risks, report, depth)
    texts = [[_text(row) for row in level] for level in rows]
    if tree.depth and (cash := tree._total(0, np.zeros(1))[0]):
        texts[0][0] += f"\npays {_figure(cash)}"
    heights, total = _heights(tree, rows, texts)
    own, ax = ax is None, axes(ax)
    if own:
        size = max(2.0 * depth + 2.2, 7.5), max(0.165 * total + 1.9, 3.2)
        ax.figure.set_size_inches(size)  # type: ignore[union-attr]
    box = ax.get_position().transformed(ax.figure.transFigure)
    inches = np.array([box.width, box.height]) / ax.figure.dpi
    points = (
        9.0
        if own
        else float(np.clip(min(7 * inches[0] / (depth + 1), 60 * inches[1] / total), 3, 9))
    )

    for time in range(depth):
        _draw_branches(ax, tree, time, heights, points)
    for time, level in enumerate(rows):
        for row, text, y in zip(level, texts[time], heights[time], strict=True):
            style = _LEAF if row.is_leaf else _PLAIN if row.violation is None else _MARKED
            frame = {"boxstyle": "round,pad=0.3", **style}
            ax.text(time, y, text, ha="center", va="center", fontsize=points, bbox=frame, zorder=3)
    ax.set(xlim=(-0.55, depth + 0.45), ylim=(total, 0), yticks=[], xticks=range(depth + 1))
    ax.set_xlabel("time" + f" (the tree goes on to {tree.depth})" * (depth < tree.depth))
    ax.spines[["left", "right", "top"]].set_visible(False)
    found = len(report.violations)
    verdict = f"not time-consistent at {counted(found, 'node')}" if found else "time-consistent"
    ax.set_title(
        f"{literal(report._subject, 70)}: {verdict}", fontsize=points + 2, pad=2.8 * points
    )
    keys = [
        ("risk: a loss is positive", _PLAIN),
        ("payoff: opposite sign, a loss is negative", _LEAF),
    ]
    keys += [("conditional ≠ composed", _MARKED)] * bool(found)
    handles = [Patch(label=label, **style) for label, style in keys]  # type: ignore[arg-type]
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderpad": 0}
    ax.legend(handles=handles, ncols=3, frameon=False, fontsize=points - 1, **place)
    return ax


def _text(row: Row) -> str:
    name = [] if row.label is None else [literal(row.label, 18)]
    if row.is_leaf:
        return ": ".join([*name, _figure(row.payoff)])
    lines = [*name, f"conditional {_figure(row.conditional)}", f"nested {_figure(row.nested)}"]
    if row.violation is not None:
        lines.append(f"composed {_figure(row.violation.composed)}")
    return "\n".join(lines)


def _figure(number: float) -> str:
    return (f"{number:,.0f}" if 1e4 <= abs(number) < 1e9 else f"{number:.4g}").replace("-", "−")


def _heights(
    tree: Dynamic, rows: list[list[Row]], texts: list[list[str]]
) -> tuple[list[Floats], float]:
    """Return the height of each node, from the top, and of the whole, in lines of text."""
    needs = [np.array([text.count("\n") + 2.2 for text in level]) for level in texts]
    if not hasattr(tree, "n_leaves"):  # A lattice, with up moves upwards.
        pitch = max(need.max() for need in needs)
        total = pitch * len(rows)
        return [total / 2 - pitch * (np.arange(t + 1) - t / 2) for t in range(len(rows))], total
    parents = [tree._branches(time)[0] for time in range(len(rows) - 1)]
    below = [np.zeros(len(need)) for need in needs]
    for time in reversed(range(len(parents))):
        below[time] += np.bincount(parents[time], needs[time + 1], len(needs[time]))
        needs[time] = np.maximum(needs[time], below[time])
    heights = [needs[0] / 2]
    for time, parent in enumerate(parents):
        before = np.cumsum(below[time]) - below[time]
        tops = heights[time] - below[time] / 2 - before
        heights.append(tops[parent] + np.cumsum(needs[time + 1]) - needs[time + 1] / 2)
    return heights, float(needs[0][0])


def _draw_branches(ax: Axes, tree: Dynamic, time: int, heights: list[Floats], size: float) -> None:
    sources, targets, chances, cash = tree._branches(time)
    starts, ends = heights[time][sources], heights[time + 1][targets]
    lines = [[(time, start), (time + 1, end)] for start, end in zip(starts, ends, strict=True)]
    ax.add_collection(LineCollection(lines, colors="0.55", linewidths=1, zorder=1))
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
    style: dict[str, Any] = {
        "ha": "center",
        "va": "center",
        "fontsize": size - 1.5,
        "color": "0.3",
        "bbox": backing,
    }
    has_flows = tree._has_inner_cash()
    share = 0.5 if time + 1 < tree.depth else 0.62
    for start, end, chance, amount in zip(starts, ends, chances, cash, strict=True):
        text = f"{chance:.3g}" + f", pays {_figure(amount)}" * bool(has_flows and amount)
        ax.text(time + share, start + share * (end - start), text, zorder=2, **style)
