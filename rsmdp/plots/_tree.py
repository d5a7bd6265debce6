"""A scenario tree or lattice, with both dynamic risks on its nodes and the violations marked."""

from collections.abc import Iterator
from typing import NamedTuple, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from rsmdp._core import Floats, check_count, internals
from rsmdp._labels import counted
from rsmdp.plots._axes import axes, figure_of, literal
from rsmdp.trees import BinomialLattice, Consistency, Dynamic, Measures, Row, outline

# By default, the most nodes and steps that are drawn.
_USUAL_NODES = 64
_USUAL_STEPS = 8
# The most nodes that a ``depth`` may ask for.
_MOST_NODES = 400
# The sizes of text, in points.
_LARGEST_FONT = 9.0
_SMALLEST_FONT = 3.0


class _Style(TypedDict):
    facecolor: str
    edgecolor: str
    linewidth: float


_PLAIN = _Style(facecolor="#eef3f9", edgecolor="#4c6a8c", linewidth=1.0)
_MARKED = _Style(facecolor="#fdecea", edgecolor="#c62828", linewidth=2.2)
_LEAF = _Style(facecolor="#ffffff", edgecolor="#9e9e9e", linewidth=0.8)


class _Heights(NamedTuple):
    """Distances from the top, in lines of text: of the nodes of each time, and of the bottom."""

    nodes: list[Floats]
    total: float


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

    Returns:
        The axes.

    Raises:
        ValueError: The first argument is not a tree or a lattice, the measure is unknown, or there
            are too many nodes up to ``depth`` to draw.

    Examples:
        >>> import rsmdp
        >>> tree = rsmdp.ScenarioTree.from_nested([[-10, 12, 14], [-20, 22, 22]])
        >>> rsmdp.plots.tree(tree, "es:2/3").get_xlabel()
        'time'
    """
    if not isinstance(tree, Dynamic):
        raise ValueError(f"expected a ScenarioTree or a BinomialLattice, found {tree!r:.60}")
    depth = _drawn_depth(tree, depth)
    if isinstance(measure, Iterator):  # It is read three times.
        measure = list(measure)
    report = tree.consistency(measure)
    rows = outline(tree, tree.conditional_risk(measure), tree.nested_risk(measure), report, depth)

    texts = [[_text(row) for row in level] for level in rows]
    root_cash = internals(tree).root_cash
    if tree.depth and root_cash:
        texts[0][0] += f"\npays {_figure(root_cash)}"
    heights = _heights(tree, texts)

    if ax is None:
        ax = axes(None)
        width = max(2.0 * depth + 2.2, 7.5)
        height = max(0.165 * heights.total + 1.9, 3.2)
        figure_of(ax).set_size_inches(width, height)
        font = _LARGEST_FONT
    else:
        ax = axes(ax)
        font = _fitting_font(ax, depth, heights.total)

    for time in range(depth):
        _draw_branches(ax, tree, time, heights.nodes, font)
    for time, level in enumerate(rows):
        for row, text, y in zip(level, texts[time], heights.nodes[time], strict=True):
            frame = {"boxstyle": "round,pad=0.3", **_style(row)}
            ax.text(time, y, text, ha="center", va="center", fontsize=font, bbox=frame, zorder=3)

    ax.set(xlim=(-0.55, depth + 0.45), ylim=(heights.total, 0), yticks=[], xticks=range(depth + 1))
    ax.set_xlabel(f"time (the tree goes on to {tree.depth})" if depth < tree.depth else "time")
    ax.spines[["left", "right", "top"]].set_visible(False)
    _write_verdict(ax, report, font)
    return ax


def _drawn_depth(tree: Dynamic, depth: int | None) -> int:
    """Return the last time to draw, or refuse a ``depth`` with too many nodes."""
    inside = internals(tree)
    if depth is None:
        depth = inside.fitting_depth(_USUAL_NODES, _USUAL_STEPS)
    depth = min(check_count("depth", depth), tree.depth)
    count = sum(len(inside.numbers(time)) for time in range(depth + 1))
    if count > _MOST_NODES:
        raise ValueError(
            f"the tree has {count:,} nodes up to time {depth}, and at most {_MOST_NODES} can be "
            "drawn; pass a lower depth="
        )
    return depth


def _fitting_font(ax: Axes, depth: int, n_lines: float) -> float:
    """Return the size of text at which the tree fits the axes."""
    box = ax.get_position().transformed(ax.figure.transFigure)
    width = box.width / ax.figure.dpi
    height = box.height / ax.figure.dpi
    fitting = min(7 * width / (depth + 1), 60 * height / n_lines)
    return float(np.clip(fitting, _SMALLEST_FONT, _LARGEST_FONT))


def _write_verdict(ax: Axes, report: Consistency, font: float) -> None:
    """Write the title, and under it the key to the nodes' colours."""
    keys = [
        Patch(label="risk: a loss is positive", **_PLAIN),
        Patch(label="payoff: opposite sign, a loss is negative", **_LEAF),
    ]
    verdict = "time-consistent"
    if len(report.violations):
        verdict = f"not time-consistent at {counted(len(report.violations), 'node')}"
        keys.append(Patch(label="conditional ≠ composed", **_MARKED))

    subject = literal(internals(report).subject, 70)
    ax.set_title(f"{subject}: {verdict}", fontsize=font + 2, pad=2.8 * font)
    ax.legend(
        handles=keys,
        ncols=3,
        frameon=False,
        fontsize=font - 1,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderpad=0,
    )


def _style(row: Row) -> _Style:
    if row.is_leaf:
        return _LEAF
    return _PLAIN if row.violation is None else _MARKED


def _text(row: Row) -> str:
    name = [] if row.label is None else [literal(row.label, 18)]
    if row.is_leaf:
        return ": ".join([*name, _figure(row.payoff)])
    lines = [*name, f"conditional {_figure(row.conditional)}", f"nested {_figure(row.nested)}"]
    if row.violation is not None:
        lines.append(f"composed {_figure(row.violation.composed)}")
    return "\n".join(lines)


def _figure(number: float) -> str:
    text = f"{number:,.0f}" if 1e4 <= abs(number) < 1e9 else f"{number:.4g}"
    return text.replace("-", "−")


def _heights(tree: Dynamic, texts: list[list[str]]) -> _Heights:
    # Each node needs its lines of text, and room for its frame and a gap.
    needs = [np.array([text.count("\n") + 2.2 for text in level]) for level in texts]
    if isinstance(tree, BinomialLattice):
        return _lattice_heights(needs)
    return _tree_heights(tree, needs)


def _lattice_heights(needs: list[Floats]) -> _Heights:
    """Space the nodes evenly around the middle, with up moves upwards."""
    pitch = max(need.max() for need in needs)
    total = pitch * len(needs)
    nodes = [total / 2 - pitch * (np.arange(time + 1) - time / 2) for time in range(len(needs))]
    return _Heights(nodes, total)


def _tree_heights(tree: Dynamic, needs: list[Floats]) -> _Heights:
    """Give each node the room that its subtree needs, and centre its children on it."""
    parents = [internals(tree).branches(time).sources for time in range(len(needs) - 1)]
    children_need = [np.zeros(len(need)) for need in needs]
    for time in reversed(range(len(parents))):
        children_need[time] += np.bincount(parents[time], needs[time + 1], len(needs[time]))
        needs[time] = np.maximum(needs[time], children_need[time])

    nodes = [needs[0] / 2]
    for time, parent in enumerate(parents):
        # The children of all nodes are stacked, and each family is then moved to its parent.
        stacked = np.cumsum(needs[time + 1])
        earlier_families = np.cumsum(children_need[time]) - children_need[time]
        shifts = nodes[time] - children_need[time] / 2 - earlier_families
        nodes.append(shifts[parent] + stacked - needs[time + 1] / 2)
    return _Heights(nodes, float(needs[0][0]))


def _draw_branches(ax: Axes, tree: Dynamic, time: int, heights: list[Floats], font: float) -> None:
    """Draw the branches that leave one time, each with its probability and any cash."""
    branches = internals(tree).branches(time)
    starts = heights[time][branches.sources]
    ends = heights[time + 1][branches.targets]
    lines = [[(time, start), (time + 1, end)] for start, end in zip(starts, ends, strict=True)]
    ax.add_collection(LineCollection(lines, colors="0.55", linewidths=1, zorder=1))

    shows_cash = internals(tree).has_inner_cash()
    along = 0.5 if time + 1 < tree.depth else 0.62  # Leaves are narrow, and leave more room.
    places = starts + along * (ends - starts)
    for y, chance, cash in zip(places, branches.probabilities, branches.cash, strict=True):
        text = f"{chance:.3g}"
        if shows_cash and cash:
            text += f", pays {_figure(cash)}"
        ax.text(
            time + along,
            y,
            text,
            zorder=2,
            ha="center",
            va="center",
            fontsize=font - 1.5,
            color="0.3",
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.6},
        )
